"""Vectors of a train's tangent space, each as a change of every core: shape (vectors, R, I_d, R').

The vector is the sum over the sites of the train with that site's change in the place of its core,
left frames before it and right frames after it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.site_covariance import SiteCovariance
from tnkalman.filters.information.tangent_space import ProjectedRows, TangentSpace
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.information_catalog import SHARED
from tnkalman.graphs.smoothing_catalog import CENTER
from tnkalman.trains.canonical import Cores
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.trains.stacking import each_site
from tnkalman.trains.sums import Summand
from tnkalman.validation import Floats


def drawn_vectors(space: TangentSpace, count: int, random: np.random.Generator) -> list[Floats]:
    """Draw tangent vectors from the Gaussian on the space."""

    def roots(k: int, run: SiteCovariance) -> Floats:
        shape = len(run.shapes), count, math.prod(run.whitening.shape[1:4])
        return run.without_shared(NUMPY, random.standard_normal(shape))

    return _from_roots(space, count, roots)


def gain_vectors(space: TangentSpace, rows: ProjectedRows, factors: Floats) -> list[Floats]:
    """Sums of the Gaussian's covariances with these rows, by factors of shape (rows, vectors)."""
    return _from_roots(
        space, factors.shape[1], lambda k, run: factors.T @ run.roots(NUMPY, rows.designs[k])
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
    for k, (at, run) in enumerate(space.runs):
        right, left, size = run.whitening.shape[1:4]
        gains = run.gains(NUMPY, roots_at(k, run)).mT.reshape(-1, count, left, size, right)
        for d, (cores, change) in enumerate(zip(gains, changes[at])):
            if run.rotations:
                site, vectors = Site(NUMPY, cores.shape[1:], True), [U[d] for U in run.rotations]
                cores = np.array([rotate_core(site, core, *vectors) for core in cores])
            change[:] = cores[tuple(map(slice, change.shape))]
    return changes


def _along(frame: Floats, changes: Floats) -> Floats:
    Q = frame.reshape(1, -1, frame.shape[-1])
    columns = changes.reshape(len(changes), *Q.shape[1:]).mT
    projected = each_site(NUMPY, SHARED, Q[None], columns.reshape(1, 1, -1, Q.shape[1]))
    return projected.reshape(columns.shape).mT.reshape(changes.shape)
