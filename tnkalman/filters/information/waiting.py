"""The rows that wait for their block, and the Gaussian that they condition."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import VarianceParts
from tnkalman.filters.information.conditioning import Conditioned, Explained
from tnkalman.filters.information.outliers import LEAST_SURPRISE, Deviations
from tnkalman.filters.information.per_row import any_of, joined, per_row
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.prediction import Prediction
from tnkalman.pauses import Work
from tnkalman.trains.stacking import stack_features
from tnkalman.validation import Floats

BLOCK_ROUNDING = 1e-4
"""The share of the noise by which a full block's covariance may be off. It is soon dropped."""

OutlierRule = Callable[[Deviations, int], Floats]


class Arrival(NamedTuple):
    """Rows that came together."""

    rows: WhitenedRows
    parts: VarianceParts
    deviations: Deviations
    """The rows' deviations from the Gaussian that answered before any row waited."""


class Waiting(NamedTuple):
    settled: Conditioned
    """What answered before these rows."""
    current: Conditioned
    """That Gaussian, given the waiting rows too."""
    sizes: Sequence[int]
    """Each site's number of features."""
    earlier: Deviations
    """The deviations of some earlier rows, to compare with."""
    arrivals: tuple[Arrival, ...] = ()
    """The batches of waiting rows. They are joined only when needed, so that a row does not copy
    all before it."""
    has_outlier: bool = False
    """Whether a row was taken for an outlier as it arrived."""
    is_whole: bool = False
    """Whether the rows were taken as the one batch that their step needs."""

    @classmethod
    def none(cls, settled: Conditioned, sizes: Sequence[int], earlier: Deviations) -> "Waiting":
        return cls(settled, settled, sizes, earlier)

    @property
    def n_rows(self) -> int:
        return len(self.current.whitened) - len(self.settled.whitened)

    @property
    def batches(self) -> tuple[int, ...]:
        """The sizes in which the rows came. Given again in those, they leave the same rounding."""
        if self.is_whole:
            return (self.n_rows,)
        return tuple(len(each.rows.y) for each in self.arrivals)

    @property
    def rows(self) -> WhitenedRows:
        if not self.arrivals:
            return WhitenedRows.zeros(self.sizes)
        return concatenate_rows(*(each.rows for each in self.arrivals))

    @property
    def parts(self) -> VarianceParts:
        return VarianceParts(*map(joined, zip(*(each.parts for each in self.arrivals))))

    @property
    def own_deviations(self) -> Deviations:
        return Deviations.followed_by(*(each.deviations for each in self.arrivals))

    def added_noise(self, settings: InformationSettings) -> Floats:
        """The squared error of each waiting row that is an outlier, and 0 for the others."""
        return self._deviations().added_noise(self.n_rows, settings.longest_burst)

    def efforts_of(self, n_rows: int) -> list[float]:
        """The effort of each tile, if so many rows come at once."""
        gaussian, tile = self.settled.gaussian, self.settled.gaussian.tile
        return [gaussian.effort_of(min(n_rows - done, tile)) for done in range(0, n_rows, tile)]

    def with_rows(
        self, ops: Backend, rows: WhitenedRows, rule: OutlierRule, rounding: float = 0.0
    ) -> Work[tuple["Waiting", Prediction]]:
        """Let these rows wait too, and predict each from all before it. Their covariance may be off
        by the share `rounding` of their noise."""
        after, made, tolerance = self, [], rounding * rows.noise.min()
        for tile, spent in zip(
            rows.tiles(self.settled.gaussian.tile), self.efforts_of(len(rows.y))
        ):
            features = stack_features(tile.features)
            explained = after.current.explain(ops, features, len(tile.y) > 1, tolerance)
            after, prediction = after.with_explained(tile, explained, rule)
            made.append(prediction)
            yield spent
        return after, Prediction(*map(joined, zip(*made)))

    def whole_with(
        self, ops: Backend, rows: Sequence[WhitenedRows], rule: OutlierRule
    ) -> Work[tuple["Waiting", Prediction]]:
        """Take the rows that wait again, as one batch with these."""
        none = self.none(self.settled, self.sizes, self.earlier)
        whole = concatenate_rows(*(each.rows for each in self.arrivals), *rows)
        after, made = yield from none.with_rows(ops, whole, rule, BLOCK_ROUNDING)
        return after._replace(is_whole=True), Prediction(*(each[self.n_rows :] for each in made))

    def with_explained(
        self, rows: WhitenedRows, explained: Explained, rule: OutlierRule
    ) -> tuple["Waiting", Prediction]:
        """Let up to a tile of rows wait, which `current` has explained already."""
        mean, variance = self.current.prediction(explained, len(self.settled.whitened))
        parts, y, noise = explained.moments.parts, per_row(rows.y), per_row(rows.noise)
        own = Deviations.of(y, mean, variance, noise, parts.prior)
        has_outlier = self.has_outlier
        if any_of(own.surprises > LEAST_SURPRISE):
            added = rule(self._deviations(own), len(rows.y))
            noise, has_outlier = noise + per_row(added), has_outlier or bool(added.any())
        current, made = self.current.observe(explained, y, noise)
        arrivals = *self.arrivals, Arrival(rows, parts, own)
        return Waiting(self.settled, current, self.sizes, self.earlier, arrivals, has_outlier), made

    def _deviations(self, *later: Deviations) -> Deviations:
        return self.earlier.followed_by(*(each.deviations for each in self.arrivals), *later)
