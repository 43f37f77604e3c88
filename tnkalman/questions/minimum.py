"""A global search for a function's least value within a box.

With all other inputs held, a train is a function of one site's features, so that input can be
searched whole on a grid. Sweeps of that from many starts leave most local valleys behind. A
gradient method then finishes the best of them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from tnkalman.bases.protocol import Basis, compute_features
from tnkalman.bases.reach import inputs_beyond
from tnkalman.bases.slopes import slopes_in_inputs
from tnkalman.questions.ground import RowTest, warn_if_beyond, warn_if_unknown
from tnkalman.questions.sites import input_of_each_site, inputs_of_sites, mixing
from tnkalman.trains.sums import TrainSum
from tnkalman.validation import Floats, as_bounds

N_SAMPLES, N_STARTS = 2048, 64
LEAST_GRID, GRID_PER_FEATURE = 129, 8
MOST_SWEEPS = 12
N_FINISHED, N_FINISHED_WITHOUT_SWEEPS = 3, 24


class Minimum(NamedTuple):
    """What `TrainFunction.minimize` gives. For draws, each has one more axis, the last.

    Attributes:
        x: The inputs at the least value that was found, of shape (n_inputs,).
        fun: That value.
    """

    x: Floats
    fun: Floats


def minimize(
    basis: Basis, weights: TrainSum, bounds: Any, is_unknown_at: RowTest | None
) -> Minimum:
    if isinstance(bounds, optimize.Bounds):
        bounds = np.column_stack(
            np.broadcast_arrays(bounds.lb, bounds.ub, range(basis.n_inputs))[:2]
        )
    low, high = as_bounds(bounds, basis.n_inputs).T
    search = _BoxSearch(basis, weights.sizes, low, high)
    warn_if_beyond(inputs_beyond(basis, search.at(search.grid)).mean(axis=0), "the box")
    warn_if_unknown(is_unknown_at, search.at(search.sample), "the box")
    values = weights.values_in_tiles(search.sample_features)
    found = [search.run(weights.take(k), own) for k, own in enumerate(values.T)]
    return Minimum(*(np.stack(each, axis=-1) for each in zip(*found)))


class _BoxSearch:
    """Points are held in coordinates that run from 0 to 1 across the box."""

    def __init__(self, basis: Basis, sizes: list[int], low: Floats, high: Floats) -> None:
        self.basis, self.sizes, self.low, self.high = basis, sizes, low, high
        steps = np.linspace(0, 1, max(LEAST_GRID, GRID_PER_FEATURE * max(sizes)))
        self.grid = np.broadcast_to(steps[:, None], (len(steps), len(low)))
        self.sample = np.random.RandomState(0).uniform(size=(N_SAMPLES, len(low)))
        self.grid_features, self.sample_features = map(self.features, (self.grid, self.sample))
        feeds = inputs_of_sites(basis, self.at(self.sample))
        self.inputs = None if mixing(feeds) else input_of_each_site(feeds)

    def at(self, points: Floats) -> Floats:
        return np.clip(self.low + points * (self.high - self.low), self.low, self.high)

    def features(self, points: Floats) -> list[Floats]:
        return compute_features(self.basis, self.at(points), self.sizes)

    def run(self, weights: TrainSum, on_sample: Floats) -> tuple[Floats, Floats]:
        """Search one function, given its values on the sample."""
        best = self.sample[np.argsort(on_sample)]
        if self.inputs is None:
            starts = best[:N_FINISHED_WITHOUT_SWEEPS]
        else:  # the best points of the sample may all lie in one wide valley
            starts = np.vstack([best[: N_STARTS // 2], self.sample[: N_STARTS // 2]])
            starts = self._sweep(weights, starts)[:N_FINISHED]
        spread = float(on_sample.std()) or 1.0
        points = np.array([self._descend(weights, start, spread) for start in starts])
        values = weights.values(self.features(points))[:, 0]
        return self.at(points[values.argmin()]), values.min()

    def _sweep(self, weights: TrainSum, points: Floats) -> Floats:
        """The distinct points at which sweeps from these come to rest, the lowest first."""
        assert self.inputs is not None
        for _ in range(MOST_SWEEPS):
            before, features = points.copy(), self.features(points)
            for site, section in enumerate(weights.sections(features)):
                if self.inputs[site] >= 0:
                    lowest = (section[..., 0] @ self.grid_features[site].T).argmin(axis=1)
                    points[:, self.inputs[site]] = self.grid[lowest, 0]
                    features[site] = self.grid_features[site][lowest]
            if np.array_equal(points, before):
                break
        points = np.unique(points, axis=0)
        return points[np.argsort(weights.values(self.features(points))[:, 0])]

    def _descend(self, weights: TrainSum, start: Floats, spread: float) -> Floats:
        def value_and_slope(point: Floats) -> tuple[float, Floats]:
            features = self.features(point[None])
            sections = list(weights.sections(features))
            slope = slopes_in_inputs(self.basis, self.at(point[None]), sections)[0, :, 0]
            value = features[0][0] @ sections[0][0, :, 0]
            return value / spread, slope * (self.high - self.low) / spread

        options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 200}
        box = [(0.0, 1.0)] * len(start)
        found = optimize.minimize(
            value_and_slope, start, jac=True, method="L-BFGS-B", bounds=box, options=options
        )
        return found.x
