"""How far each of a query's neighbours counts, so that the mean is smooth as they come and go.

A neighbour fades out between two radii, which hold fixed numbers of points. The distances of the
points of those ranks would serve, but they have a kink wherever two points swap ranks. So each
radius is the one at which a smoothed count of the points reaches its rank.
"""

from functools import cache

import numpy as np

from tnkalman.validation import Floats

RANKS, BAND = np.array([0.64, 0.9]), 0.25
"""As shares of the neighbours: the radii's ranks, and how far around each a guess averages."""
NEWTON_STEPS = 2


def n_candidates(n_neighbours: int) -> int:
    """How many of the nearest points `taper` needs to see."""
    return round((RANKS[1] + BAND) * n_neighbours) + 1


def taper(squares: Floats, n_neighbours: int) -> Floats:
    """Weights from 1 down to 0, for the first neighbours in each row of sorted squared
    distances."""
    squares, ranks = squares - squares[..., :1], RANKS * n_neighbours
    radii = squares @ _first_guess(n_neighbours)
    width = np.maximum(radii[..., 1:] - radii[..., :1], 1e-200)
    least_density = (ranks[1] - ranks[0]) / 2
    for _ in range(NEWTON_STEPS):
        inside = _within_unit((radii[..., None] - squares[..., None, :]) / width[..., None] + 0.5)
        density = np.maximum(6 * np.vecdot(inside, 1 - inside), least_density)
        radii = radii + (ranks - _step(inside).sum(axis=-1)) / density * width
    outer = np.maximum(radii[..., 1:], squares[..., n_neighbours // 2, None])
    outer = np.minimum(outer, squares[..., n_neighbours, None])
    width = np.maximum(outer - radii[..., :1], width / 4)
    # In a tight cluster of more points than that, the nearest must still be fully present.
    width = np.maximum(np.minimum(width, outer), 1e-200)
    return _step(_within_unit((outer - squares[..., :n_neighbours]) / width))


def _within_unit(x: Floats) -> Floats:
    return np.minimum(np.maximum(x, 0.0), 1.0)


def _step(x: Floats) -> Floats:
    return x * x * (3 - 2 * x)


@cache
def _first_guess(n_neighbours: int) -> Floats:
    """Weights that average the sorted distances around each rank."""
    offsets = np.arange(n_candidates(n_neighbours))[:, None] / n_neighbours - RANKS
    weights = np.cos(np.pi / 2 * np.clip(offsets / BAND, -1, 1)) ** 2
    return weights / weights.sum(axis=0)
