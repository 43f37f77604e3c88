"""A global search for a function's least value within a box.

With all other inputs held, a train is a function of one site's features, so that input can be
searched whole on a grid. Sweeps of that from many starts leave most local valleys behind. A
gradient method then finishes the best of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from tnkalman.bases.reach import inputs_beyond
from tnkalman.bases.spread import spread_over
from tnkalman.questions.expansion import Expansion
from tnkalman.questions.sites import input_of_each_site, inputs_of_sites, mixing, warn_if_beyond
from tnkalman.validation import Floats, Integers

N_SAMPLES, N_STARTS = 2048, 64
LEAST_GRID, GRID_PER_FEATURE = 129, 8
EVEN_STEPS = 4
"""The grid follows each input's own axis. Every so many steps of an even one join it, which reach
the parts of the box that the basis does not."""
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


def minimize(expansion: Expansion, box: Floats, known_rows: Floats) -> Minimum:
    """`box` has the lows and the highs. The known rows, moved into it, join the sample."""
    basis, n_inputs = expansion.basis, box.shape[1]
    steps = np.linspace(0, 1, max(LEAST_GRID, GRID_PER_FEATURE * max(expansion.own.sizes)))
    shares = np.broadcast_to(steps[:, None], (len(steps), n_inputs))
    even = box[0] + shares * (box[1] - box[0])
    warn_if_beyond(inputs_beyond(basis, even).mean(axis=0), "the box")
    grid = np.sort(np.vstack([spread_over(basis, box, shares), even[::EVEN_STEPS]]), axis=0)
    grid = np.clip(grid, *box)
    sample = spread_over(basis, box, np.random.RandomState(0).uniform(size=(N_SAMPLES, n_inputs)))
    sample = np.vstack([sample[: max(N_SAMPLES - len(known_rows), N_SAMPLES // 2)], known_rows])
    sample = np.clip(sample, *box)

    expansion, feeds = expansion.near(grid), inputs_of_sites(basis, sample)
    inputs = None if mixing(feeds) else input_of_each_site(feeds)
    search = _BoxSearch(expansion, grid, expansion.features(grid), inputs)
    values = [
        expansion.weights.values(expansion.features(X)) for X in expansion.weights.tiles(sample)
    ]
    found = [
        search._replace(expansion=expansion.take(k)).run(sample, own)
        for k, own in enumerate(np.concatenate(values).T)
    ]
    return Minimum(*(np.stack(each, axis=-1) for each in zip(*found)))


class _BoxSearch(NamedTuple):
    """The search for one function's minimum."""

    expansion: Expansion
    grid: Floats
    """Each input's values, from its low to its high."""
    grid_features: list[Floats]
    inputs: Integers | None
    """Each site's input, unless the sites mix them."""

    def run(self, sample: Floats, on_sample: Floats) -> tuple[Floats, Floats]:
        best = sample[np.argsort(on_sample)]
        if self.inputs is None:
            starts = best[:N_FINISHED_WITHOUT_SWEEPS]
        else:  # the best points of the sample may all lie in one wide valley
            swept = self._sweep(np.vstack([best[: N_STARTS // 2], sample[: N_STARTS // 2]]))
            starts, values = (each[:N_FINISHED] for each in self._lowest_first(swept))
            if on_sample.min() < values[0]:  # a valley that is narrower than the grid
                starts = np.vstack([best[:1], starts])
        spread = float(on_sample.std()) or 1.0
        ends = [self._descend(start, spread) for start in starts]
        points, values = self._lowest_first(np.array([*ends, starts[0]]))
        return points[0], values[0]

    def _lowest_first(self, points: Floats) -> tuple[Floats, Floats]:
        points = np.unique(points, axis=0)
        values = self.expansion.weights.values(self.expansion.features(points))[:, 0]
        return points[np.argsort(values)], np.sort(values)

    def _sweep(self, points: Floats) -> Floats:
        """The points at which sweeps from these come to rest."""
        assert self.inputs is not None
        features, weights = self.expansion.features(points), self.expansion.weights
        for _ in range(MOST_SWEEPS):
            before = points.copy()
            for site, section in enumerate(weights.sections(features)):
                if (index := self.inputs[site]) >= 0:
                    lowest = (section[..., 0] @ self.grid_features[site].T).argmin(axis=1)
                    points[:, index] = self.grid[lowest, index]
                    features[site] = self.grid_features[site][lowest]
            if np.array_equal(points, before):
                break
        return points

    def _descend(self, start: Floats, spread: float) -> Floats:
        """Each input moves in units of the grid's spacing near the start, times its length."""
        expansion, weights, grid = self.expansion, self.expansion.weights, self.grid
        near = (grid < start).sum(axis=0) + np.c_[[-EVEN_STEPS, EVEN_STEPS]]
        spans = np.ptp(np.take_along_axis(grid, near.clip(0, len(grid) - 1), axis=0), axis=0)
        units = np.where(spans > 0, spans * len(grid) / (2 * EVEN_STEPS), 1.0)
        bounds = ((grid[[0, -1]] - start) / units).T

        def at(move: Floats) -> Floats:
            inner = np.where(move <= bounds[:, 0], grid[0], start + move * units)
            return np.clip(np.where(move >= bounds[:, 1], grid[-1], inner), grid[0], grid[-1])

        def value_and_slope(move: Floats) -> tuple[float, Floats]:
            features = expansion.features(X := at(move)[None])
            sections = list(weights.sections(features))
            value = features[0][0] @ sections[0][0, :, 0]
            return value / spread, expansion.slopes(X, sections)[0, :, 0] * units / spread

        options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 200}
        found = optimize.minimize(
            value_and_slope, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return at(found.x)
