"""The slopes of a train's values Psi_n^T z, row by row.

The value is linear in each core and in each site's features, so a slope is the graph of the value
with that node left out. These are the slices that a smoothing sweep runs, with each row's own.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs.block_catalog import SITE_DESIGN
from tnkalman.graphs.column import column
from tnkalman.graphs.smoothing_catalog import GRADIENT
from tnkalman.trains.canonical import Cores
from tnkalman.validation import Floats


def slopes_in_cores(cores: Cores, features: Sequence[Floats]) -> Floats:
    """Shape (rows, the entries of all cores)."""
    designs = [_design(half, far) for half, far in _sides(cores, features)]
    return np.hstack([design.reshape(len(design), -1) for design in designs])


def _design(half: Floats, far: Floats) -> Floats:
    shapes = half.shape, far.shape
    found = column(SITE_DESIGN, SITE_DESIGN.tensors, shapes, None, True)
    return NUMPY.bind_tall(found.merge)(half, far)


def _sides(cores: Cores, features: Sequence[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """For each site, the left environment times the features, and the right environment."""

    def plans(site: int, rightward: bool) -> tuple[Callable[..., Floats], ...]:
        shapes = (features[site].shape,), cores[site].shape
        found = column(GRADIENT, GRADIENT.tensors, *shapes, rightward)
        return NUMPY.bind_tall(found.half), NUMPY.bind_tall(found.advance)

    fars = [near := np.ones((len(features[0]), 1))]
    for site in range(len(cores) - 1, 0, -1):
        half, advance = plans(site, False)
        fars.append(advance(half(fars[-1], features[site]), cores[site], features[site]))
    for site, far in enumerate(fars[::-1]):
        half, advance = plans(site, True)
        yield (product := half(near, features[site])), far
        near = advance(product, cores[site], features[site])
