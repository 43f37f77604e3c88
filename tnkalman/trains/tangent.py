"""The slopes of a train's values Psi_n^T z in its cores, row by row.

The value is linear in each core, so a slope is the graph of the value with that node left out.
These are the slices that a smoothing sweep runs, with each row's own.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.smoothing_catalog import GRADIENT, SITE_DESIGN
from tnkalman.trains.canonical import Cores
from tnkalman.validation import Floats


def slopes_in_cores(cores: Cores, features: Sequence[Floats]) -> Floats:
    """Shape (rows, the entries of all cores)."""
    designs = [
        slice_function(NUMPY, SITE_DESIGN, "merge", (half.shape, far.shape))(half, far)
        for half, far in design_factors(cores, features)
    ]
    return np.hstack([design.reshape(len(design), -1) for design in designs])


def design_factors(cores: Cores, features: Sequence[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """For each site, the left environment times the features, and the right environment."""

    def plans(site: int, rightward: bool) -> list[Callable[..., Floats]]:
        shapes = (features[site].shape,), cores[site].shape
        names = "half", "advance"
        return [slice_function(NUMPY, GRADIENT, name, *shapes, rightward) for name in names]

    fars = [near := np.ones((len(features[0]), 1))]
    for site in range(len(cores) - 1, 0, -1):
        half, advance = plans(site, False)
        fars.append(advance(half(fars[-1], features[site]), cores[site], features[site]))
    for site, far in enumerate(fars[::-1]):
        half, advance = plans(site, True)
        yield (product := half(near, features[site])), far
        near = advance(product, cores[site], features[site])
