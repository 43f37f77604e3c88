"""The rows that wait for their block, and the Gaussian that they condition."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import VarianceParts
from tnkalman.filters.information.conditioning import Conditioned
from tnkalman.filters.information.outliers import Deviations
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.settings import TILE
from tnkalman.filters.prediction import Prediction
from tnkalman.validation import Floats

OutlierRule = Callable[[Deviations, int], Floats]


class Waiting(NamedTuple):
    settled: Conditioned
    """What answered before these rows."""
    current: Conditioned
    """The same, given these rows too."""
    rows: WhitenedRows
    parts: VarianceParts
    deviations: Deviations
    """From `settled`. Those of some earlier rows come first, to compare with."""
    batches: tuple[int, ...] = ()
    """The sizes in which the rows came. Given again in those, they leave the same rounding."""

    @classmethod
    def none(cls, settled: Conditioned, sizes: Sequence[int], earlier: Deviations) -> "Waiting":
        parts = VarianceParts(*np.empty((len(VarianceParts._fields), 0)))
        return cls(settled, settled, WhitenedRows.zeros(sizes), parts, earlier)

    @property
    def y(self) -> Floats:
        return self.rows.y

    @property
    def own_deviations(self) -> Deviations:
        return Deviations(*(each[len(each) - len(self.y) :] for each in self.deviations))

    @property
    def screened_rows(self) -> WhitenedRows:
        """With the noise of the outliers among them raised."""
        return self.rows.with_noise(self.rows.noise + self.deviations.added_noise(len(self.y)))

    def with_rows(
        self, ops: Backend, rows: WhitenedRows, rule: OutlierRule, rounding: float = 0.0
    ) -> tuple["Waiting", Prediction]:
        """With these rows waiting too; and the prediction of each from all before it. Their
        covariance may be off by the share `rounding` of their noise."""
        after, made = self, []
        for tile in rows.tiles(TILE):
            after, prediction = after._with_tile(ops, tile, rule, rounding * rows.noise.min())
            made.append(prediction)
        return after, Prediction(*np.hstack(made))

    def anew_with_rows(
        self, ops: Backend, rows: WhitenedRows, rule: OutlierRule, rounding: float = 0.0
    ) -> tuple["Waiting", Prediction]:
        """The same, with the rows that already wait taken again, as one batch with these."""
        earlier = Deviations(*(each[: len(each) - len(self.y)] for each in self.deviations))
        none = self.none(self.settled, [site.shape[1] for site in rows.features], earlier)
        after, made = none.with_rows(ops, concatenate_rows(self.rows, rows), rule, rounding)
        return after, Prediction(*(each[len(self.y) :] for each in made))

    def _with_tile(
        self, ops: Backend, rows: WhitenedRows, rule: OutlierRule, tolerance: float
    ) -> tuple["Waiting", Prediction]:
        explained = self.current.explain(ops, rows.features, jointly=True, tolerance=tolerance)
        mean, variance = self.current.prediction(explained, n_given=len(self.settled.whitened))
        parts, count = explained.moments.parts, len(rows.y)
        own = Deviations.of(rows.y, mean, variance, rows.noise, parts.prior)
        deviations = self.deviations.followed_by(own)
        current, made = self.current.observe(
            explained, rows.y, rows.noise + rule(deviations, count)
        )
        rows, parts = (
            concatenate_rows(self.rows, rows),
            VarianceParts(*np.hstack([self.parts, parts])),
        )
        return Waiting(self.settled, current, rows, parts, deviations, (*self.batches, count)), made
