"""A TNIF's posterior: the estimate as of the last block, its Gaussian, and the rows that wait for
the next block, on which that Gaussian is conditioned.

On few rows a train has little to go on, and the exact GP is cheap. So the first rows all condition
the prior itself, until there are too many or the train has become clearly better.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import update_share
from tnkalman.filters.information.conditioning import Conditioned, Explained
from tnkalman.filters.information.gaussian import Gaussian
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.outliers import Deviations
from tnkalman.filters.information.rows import LARGEST, WhitenedRows
from tnkalman.filters.information.settings import EXACT_ROWS, TILE, InformationSettings
from tnkalman.filters.information.step import Estimate, step
from tnkalman.filters.information.waiting import Waiting
from tnkalman.filters.prediction import Prediction
from tnkalman.trains.stacking import stack_features
from tnkalman.validation import Floats

CLEARLY = 3.0
"""The standard errors by which the train must beat the exact GP to answer in its place."""
BLOCK_ROUNDING = 1e-4
"""The share of the noise by which a full block's covariance may be off. It is soon dropped."""


class InformationPosterior(NamedTuple):
    estimate: Estimate
    gaussian: Gaussian
    """The Gaussian around the train. The waiting rows condition it, or else the exact GP on
    the kept rows."""
    waiting: Waiting
    origins: tuple[str, ...]
    """A random name for each stream whose rows it holds, so that none is merged in twice."""

    @classmethod
    def of(cls, ops: Backend, estimate: Estimate, origins: Sequence[str]) -> "InformationPosterior":
        """The posterior of an estimate, with no row waiting."""
        gaussian = estimate.gaussian(ops)
        settled = Conditioned(gaussian)
        if estimate.keeps_rows and estimate.n_rows < EXACT_ROWS:
            exact, errors = _exact_gp(ops.host, estimate.kept)
            if not _errs_clearly_less(estimate.history, errors, estimate.kept.noise):
                settled = exact
        return cls(estimate, gaussian, _no_rows_waiting(settled, estimate), tuple(origins))

    def room(self, settings: InformationSettings) -> int:
        """How many rows the present block still lacks."""
        return settings.block_after(self.estimate.n_rows) - self.waiting.n_rows

    def with_rows(
        self,
        ops: Backend,
        settings: InformationSettings,
        new: WhitenedRows,
        explained: Explained | None = None,
    ) -> tuple["InformationPosterior", Prediction]:
        """The posterior with as many of these rows waiting as the block has room for, and
        each row's prediction from before it. It spares work if the waiting rows have
        `explained` these already."""
        ops, room, in_turn = ops.host, self.room(settings), Deviations.added_noise_in_turn
        if not self.estimate.n_rows:  # only later rows can show that a first one is an outlier
            made = self.waiting.current.predict(ops, new.first(1).features)
            waiting, _ = self.waiting.anew_with_rows(ops, new.first(1), Deviations.added_noise)
        elif len(new.y) < room and explained:
            waiting, made = self.waiting.with_explained(new, explained, in_turn)
        elif len(new.y) < room:
            waiting, made = self.waiting.with_rows(ops, new, in_turn)
        else:  # the block is seen whole, so that the step cannot depend on how it arrived
            waiting, made = self.waiting.anew_with_rows(
                ops, new.first(room), in_turn, BLOCK_ROUNDING
            )
        return InformationPosterior(self.estimate, self.gaussian, waiting, self.origins), made

    def absorb_waiting(self, ops: Backend, settings: InformationSettings) -> Estimate:
        """The estimate with the waiting rows taken in, as a block."""
        if not self.waiting.n_rows:
            return self.estimate
        rows, scales, train = self.waiting.screened_rows, self.gaussian.scales, self.waiting
        if train.settled.gaussian.space is None:  # the train is calibrated while it does not answer
            none = _no_rows_waiting(Conditioned(self.gaussian), self.estimate)
            train, _ = none.with_rows(ops.host, rows, Deviations.added_noise)
        deviations = self.waiting.own_deviations._replace(errors=train.own_deviations.errors)
        errors = ErrorHistory.of(ops.host, self.waiting.rows, deviations, train.parts)
        after = step(ops, settings, self.estimate, rows, errors._replace(noise=rows.noise), scales)
        variances = train.current.root.diagonal() ** 2
        share = update_share(scales, train.parts, train.current.whitened, variances)
        return after._replace(independent_share=share)


def _no_rows_waiting(settled: Conditioned, estimate: Estimate) -> Waiting:
    sizes = [core.shape[1] for core in estimate.mean]
    return Waiting.none(settled, sizes, estimate.history.deviations)


def _exact_gp(ops: Backend, rows: WhitenedRows) -> tuple[Conditioned, Floats]:
    """The prior given these rows, and the error of each one's prediction from those before it."""
    exact = Conditioned(Gaussian())
    for tile in rows.tiles(TILE):
        noise = tile.noise / np.maximum(tile.fading, 1 / LARGEST)
        explained = exact.explain(ops, stack_features(tile.features), jointly=True)
        exact, _ = exact.observe(explained, tile.y, noise)
    return exact, exact.root.diagonal() * exact.whitened


def _errs_clearly_less(history: ErrorHistory, errors: Floats, noise: Floats) -> bool:
    """Whether the errors in the history are clearly below as many of the latest of these."""
    if (count := len(history.errors)) < 2:
        return False
    own = np.log1p(history.errors**2 / history.noise)
    other = np.log1p(errors**2 / noise)[-count:]
    return bool(other.mean() - own.mean() > CLEARLY * np.sqrt((own.var() + other.var()) / count))
