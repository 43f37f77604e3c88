"""The functions that the rows cannot tell from zero, because of how the rows lie.

If two inputs were always equal, no row shows whether y depends on their difference. Nor do rows
show anything that vanishes along their path, or outside a hole among them. A learnt prior describes
the function only where the rows were, and would rule such terms out with confidence.

So a second GP is kept, on the `Probes` and under a prior that is not learnt. Of its posterior, only
the directions that the rows have left open count. If the inputs vary independently there are
hardly any. It is fitted to the filter's residuals, so its mean is what the rows faintly show and
the filter has missed. That counts as a variance too.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array
from tnkalman.bases.axis import Axis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.series import Series
from tnkalman.filters.information.settings import TILE
from tnkalman.filters.information.tuning.probes import Probes
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import Work, effort
from tnkalman.validation import Floats

DECAY = 0.7
"""A polynomial's prior variance is twice that of y, times this to the power of its degree."""
BUMP_SLOPE = 4.0
"""A bump's prior std is that of y, times this and the knots' spacing along axes from -1 to 1."""
BUMP_WEIGHT = 30.0
"""For the bumps, a row counts so many times. They are many, and what the noise leaves of them would
outweigh the filter's own variance among the rows."""
OPEN, MANY_ROWS = 100.0, 1000
"""A direction is open if it keeps this many times the variance that independent inputs would
leave, counting no more than so many rows."""
CLEAR = 3.0
"""The standard errors by which the mean must exceed what noise would give."""
LEAST_NOISE, JITTER = 1e-8, 1e-6
"""The least noise beside the variance of y, and the share of its own variance that a waiting row's
noise gains. They keep the factorisations accurate."""
SEEN = 0.05
"""A bump is not needed where the polynomials have this share of the variance of y."""


class BlindSpots(NamedTuple):
    probes: Probes
    root: Floats
    """The square root of the probes' weights' covariance as of the last block, with a column for
    each open direction. One more column has as much of their mean as is clear."""
    scores: Floats
    """The whole mean, as a coefficient for each open direction."""
    explained: Floats
    """W, by which the waiting rows leave a row with the loadings q the variance |q|^2 - |W q|^2."""
    least_noise: float

    @classmethod
    def none(cls) -> "BlindSpots":
        probes = Probes(
            Axis(*np.empty((4, 0))),
            Series.of(np.zeros(1, bool), [0]),
            0,
            *np.empty((2, 0, 0), dtype=np.int64),
        )
        return cls(probes, np.empty((0, 1)), np.empty(0), np.empty((0, 1)), 0.0)

    @classmethod
    def of(cls, basis: LearntBasis, rows: Measurements) -> Work["BlindSpots"]:
        """Those of some rows, whose y is the filter's residual."""
        probes, spread = Probes.of(basis._axes_by_input, rows.X), basis._spread
        yield effort(2000 * rows.X.size, 10)
        none = cls.none()._replace(probes=probes, least_noise=LEAST_NOISE * spread**2)
        is_bump, each, count = probes.is_bump, np.eye(len(probes.inputs)), len(rows.y)

        stds = spread * np.sqrt(2 * DECAY ** probes.factors[~is_bump].sum(axis=1))
        smooth = yield from none._with_root(each[:, ~is_bump] * stds, 0 * stds).after(rows, count)
        # A corner that the inputs' own distributions leave empty is not for the polynomials to see.
        shuffled = probes(np.random.default_rng(0).permuted(rows.X, axis=0)[: 4 * TILE])
        loadings = shuffled @ smooth._directions
        yield effort(2 * len(shuffled) * smooth.root.size)
        smooth = yield from smooth._open_by(loadings / len(shuffled) ** 0.5, rows.noise, count)

        is_seen = (np.vecdot(loadings, loadings) - SEEN * spread**2) @ shuffled > 0
        root = each[:, is_bump & ~is_seen] * spread * BUMP_SLOPE * 2 / (probes.n_knots - 1)
        precise = Measurements(rows.X, 0 * rows.y, rows.noise / BUMP_WEIGHT)
        local = yield from none._with_root(root, np.zeros(root.shape[1])).after(precise, count)

        root = np.hstack([smooth._directions, local._directions])
        scores, is_used = np.append(smooth.scores, local.scores), root.any(axis=1)
        return none._replace(probes=probes.take(is_used))._with_root(root[is_used], scores)

    @property
    def are_open(self) -> bool:
        return len(self.scores) > 0

    def loadings(self, X: Array, xp: Any = np) -> Array:
        """q, the probes' values times the root."""
        return self.probes(X, xp) @ self.root if self.are_open else X[:, :0]

    def after(self, rows: Measurements, n_rows: int) -> Work["BlindSpots"]:
        """Those that these rows leave, which bring the count to `n_rows`. Their y is the filter's
        residual."""
        if not self.are_open:
            return self
        precision, pull = np.eye(len(self.scores)), self.scores
        for first in range(0, len(rows.y), TILE):
            X, y, noise = rows.take(slice(first, first + TILE))
            design = self.probes(X) @ self._directions
            weighted = design.T / np.maximum(noise, self.least_noise)
            precision, pull = precision + weighted @ design, pull + weighted @ y
            yield effort(2 * len(y) * self.root.size)
        factor = NUMPY.cholesky(precision)
        root = NUMPY.solve_lower(factor, self._directions.T).T
        after = self._with_root(root, NUMPY.solve_lower(factor, pull))
        return (yield from after._open_by(root, rows.noise, n_rows))

    def variance(self, loadings: Array, xp: Any = np) -> Array:
        explained = loadings @ self.explained.T
        return xp.maximum(xp.vecdot(loadings, loadings) - xp.vecdot(explained, explained), 0.0)

    def with_waiting(self, loadings: Floats, noise: float) -> tuple["BlindSpots", Floats]:
        """Those with these rows waiting too, and each row's variance given the rows before it. A
        row that would explain next to nothing is passed over."""
        noise, variance = max(noise, self.least_noise), self.variance(loadings)
        telling = np.flatnonzero(
            (prior := np.vecdot(loadings, loadings)) > OPEN / MANY_ROWS * noise
        )
        if not len(telling):
            return self, variance
        own = loadings[telling]
        left = own - own @ self.explained.T @ self.explained
        covariance = left @ own.T + np.diag(noise + JITTER * prior[telling])
        new = NUMPY.solve_lower(NUMPY.cholesky(covariance), left)
        by_earlier = (loadings @ new.T) * (telling < np.arange(len(loadings))[:, None])
        after = self._replace(explained=np.concatenate([self.explained, new]))
        return after, np.maximum(variance - np.vecdot(by_earlier, by_earlier), 0.0)

    def given_waiting(self, loadings: Floats) -> Floats:
        """Loadings whose products are the covariance given the waiting rows too."""
        if not len(self.explained):
            return loadings
        shares, directions = np.linalg.eigh(self.explained.T @ self.explained)
        return loadings @ directions * np.sqrt(np.maximum(1 - shares, 0.0))

    def _open_by(self, root: Floats, noise: Floats, n_rows: int) -> Work["BlindSpots"]:
        """Only the directions that are open, as another root with these columns measures them."""
        variances, directions = np.linalg.eigh(root.T @ root)
        yield effort(8 * len(variances) ** 3)
        least = OPEN * max(np.median(noise), self.least_noise) / min(n_rows, MANY_ROWS)
        kept = directions[:, variances > least]
        return self._with_root(self._directions @ kept, self.scores @ kept)

    @property
    def _directions(self) -> Floats:
        return self.root[:, :-1]

    def _with_root(self, directions: Floats, scores: Floats) -> "BlindSpots":
        """The mean is shrunk as by James and Stein."""
        count, energy = len(scores), scores @ scores
        by_chance = count + CLEAR * (2 * count) ** 0.5
        share = 1 - by_chance / energy if energy > by_chance else 0.0
        root = np.column_stack([directions, directions @ (share * scores)])
        return self._replace(root=root, scores=scores, explained=root[:0])
