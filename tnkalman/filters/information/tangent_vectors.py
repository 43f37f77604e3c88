"""Vectors of a train's tangent space, each as a change of every core: shape (vectors, R, I_d, R').

The vector is the sum over the sites of the train with that site's change in the place of its core,
left frames before it and right frames after it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.site_covariance import Factors, SiteCovariance, one_column
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.information_catalog import SHARED
from tnkalman.graphs.smoothing_catalog import CENTER
from tnkalman.trains.canonical import Cores
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.trains.sums import Summand
from tnkalman.validation import Floats


def drawn_vectors(space: TangentSpace, count: int, random: np.random.Generator) -> list[Floats]:
    """From the Gaussian on the space."""

    def roots(d: int, site: SiteCovariance) -> Floats:
        return site.without_shared(NUMPY, random.standard_normal((count, len(site.whitening))))

    return _from_roots(space, count, roots)


def gain_vectors(space: TangentSpace, rows: Sequence[Factors], factors: Floats) -> list[Floats]:
    """Sums of the Gaussian's covariances with these rows, by factors of shape (rows, vectors)."""
    return _from_roots(
        space, factors.shape[1], lambda d, site: factors.T @ site.roots(NUMPY, rows[d])
    )


def project(space: TangentSpace, summand: Summand) -> list[Floats]:
    """For each function, the part of these trains that lies within the space."""

    def run(name: str, d: int, rightward: bool, *arguments: Floats) -> Floats:
        core, shape = summand.cores[d], space.left_frames[d].shape
        batched = frozenset(CENTER.tensors)
        function = slice_function(NUMPY, CENTER, name, (core.shape[1:],), shape, rightward, batched)
        return function(*arguments, core)

    last, changes = len(summand.cores) - 1, []
    fars = [near := np.ones((summand.n_trains, 1, 1))]
    for d in range(last, 0, -1):
        fars.append(run("extend", d, False, fars[-1], space.right_frames[d]))
    for d, frame in enumerate(space.left_frames):
        of_trains = run("solve", d, True, half := run("half", d, True, near), fars.pop())
        change = np.moveaxis(summand.weigh(np.moveaxis(of_trains, 0, -1)), -1, 0)
        if d < last:  # what lies along the frame is the next site's change too
            change, near = change - _along(frame, change), run("advance", d, True, half, frame)
        changes.append(change)
    return changes


def as_trains(space: TangentSpace, changes: Sequence[Floats]) -> Cores:
    """Trains of twice the rank. The first half of a bond is for terms with their change ahead."""
    cores = []
    for left, change, right in zip(space.left_frames, changes, space.right_frames):
        count, height, size, width = change.shape
        core = np.zeros((count, 2 * height, size, 2 * width))
        core[:, :height, :, :width], core[:, height:, :, width:] = left, right
        core[:, :height, :, width:] = change
        cores.append(core)
    cores[0] = cores[0][:, :1].copy()
    cores[-1] = cores[-1][..., 1:].copy()
    return tuple(cores)


def _from_roots(
    space: TangentSpace, count: int, roots_at: Callable[[int, SiteCovariance], Floats]
) -> list[Floats]:
    changes = [np.zeros((count, *frame.shape)) for frame in space.left_frames]
    for d, (site, change) in enumerate(zip(space.sites, changes)):
        if site is not None:
            shape = left, size, right = change.shape[1:]
            gains = site.gains(NUMPY, roots_at(d, site)).mT.reshape(count, left, size, right)
            change[:] = [rotate_core(Site(NUMPY, shape, True), g, *site.rotations) for g in gains]
    return changes


def _along(frame: Floats, changes: Floats) -> Floats:
    Q = frame.reshape(1, -1, frame.shape[-1])
    columns = changes.reshape(len(changes), *Q.shape[1:]).mT
    projected = one_column(NUMPY, SHARED, Q, columns.reshape(1, -1, Q.shape[1]))
    return projected.reshape(columns.shape).mT.reshape(changes.shape)
