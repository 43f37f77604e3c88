"""A TNIF's posterior: the estimate as of the last block, its Gaussian, and the rows that wait for
the next block, on which that Gaussian is conditioned.

On few rows a train has little to go on, and the exact GP is cheap. So the first rows all condition
the prior itself, until there are too many or the train has become clearly better.
"""

from collections.abc import Sequence
from functools import partial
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
        settled, earlier = Conditioned(gaussian), estimate.history.deviations
        if estimate.keeps_rows and estimate.n_rows < EXACT_ROWS:
            exact, deviations = exact_gp(ops.host, estimate.kept)
            if not _errs_clearly_less(estimate.history, deviations.errors, estimate.kept.noise):
                settled, earlier = exact, earlier if len(earlier.y) else deviations
        sizes = [core.shape[1] for core in estimate.mean]
        return cls(estimate, gaussian, Waiting.none(settled, sizes, earlier), tuple(origins))

    @property
    def n_rows(self) -> int:
        return self.estimate.n_rows + self.waiting.n_rows

    def n_outliers(self, settings: InformationSettings) -> int:
        """How many rows are set aside as outliers, with those that wait."""
        return self.estimate.n_outliers + int(np.count_nonzero(self.waiting.added_noise(settings)))

    def room(self, settings: InformationSettings) -> int:
        """How many more rows end the present block. It may have grown past its size, if the
        settings have changed."""
        return max(settings.block_after(self.estimate.n_rows) - self.waiting.n_rows, 1)

    def is_full(self, settings: InformationSettings) -> bool:
        return self.waiting.n_rows >= settings.block_after(self.estimate.n_rows)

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
        ops, room = ops.host, self.room(settings)
        in_turn = partial(Deviations.added_noise_in_turn, burst=settings.longest_burst)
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

    def absorb_waiting(
        self, ops: Backend, settings: InformationSettings, added: Floats | None = None
    ) -> Estimate:
        """The estimate with the waiting rows taken in, as a block. `added` is the noise to add to
        each, if the caller knows its outliers better."""
        if not self.waiting.n_rows:
            return self.estimate
        before, scales, train = self.estimate, self.gaussian.scales, self.waiting
        given, added = train.rows, train.added_noise(settings) if added is None else added
        rows = given.with_noise(given.noise + added)
        if train.settled.gaussian.space is None:  # the train is calibrated while it does not answer
            none = Waiting.none(Conditioned(self.gaussian), train.sizes, before.history.deviations)
            train, _ = none.with_rows(ops.host, rows, Deviations.added_noise)
        deviations = self.waiting.own_deviations._replace(errors=train.own_deviations.errors)
        errors = ErrorHistory.of(ops.host, given, deviations, train.parts)
        if added.any():  # an error code must not crowd out the rows that show it to be one
            errors.novelty[(added > 0) & np.isin(rows.y, before.history.y)] = 0.0
        after = step(ops, settings, before, rows, errors._replace(noise=rows.noise), scales)
        variances = train.current.root.diagonal() ** 2
        return after._replace(
            independent_share=update_share(scales, train.parts, train.current.whitened, variances),
            n_outliers=before.n_outliers + int(np.count_nonzero(added)),
        )


def exact_gp(ops: Backend, rows: WhitenedRows) -> tuple[Conditioned, Deviations]:
    """The prior given these rows, and each one's deviation from its prediction by those before."""
    exact = Conditioned(Gaussian())
    for tile in rows.tiles(TILE):
        noise = tile.noise / np.maximum(tile.fading, 1 / LARGEST)
        explained = exact.explain(ops, stack_features(tile.features), jointly=True)
        exact, _ = exact.observe(explained, tile.y, noise)
    errors, prior_stds = exact.root.diagonal() * exact.whitened, np.linalg.norm(exact.root, axis=1)
    return exact, Deviations(abs(exact.whitened), rows.y, errors, prior_stds)


def _errs_clearly_less(history: ErrorHistory, errors: Floats, noise: Floats) -> bool:
    """Whether the errors in the history are clearly below as many of the latest of these."""
    if (count := len(history.errors)) < 2:
        return False
    own = np.log1p(history.errors**2 / history.noise)
    other = np.log1p(errors**2 / noise)[-count:]
    return bool(other.mean() - own.mean() > CLEARLY * np.sqrt((own.var() + other.var()) / count))
