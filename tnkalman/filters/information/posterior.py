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
from tnkalman.filters.information.waiting import OutlierRule, Waiting
from tnkalman.filters.prediction import Prediction
from tnkalman.pauses import Work, effort, run_to_end
from tnkalman.trains.stacking import stack_features
from tnkalman.validation import Floats

CLEARLY = 3.0
"""The standard errors by which the train must beat the exact GP to answer in its place."""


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
        return run_to_end(cls.building(ops, estimate, origins))

    @classmethod
    def building(
        cls, ops: Backend, estimate: Estimate, origins: Sequence[str]
    ) -> Work["InformationPosterior"]:
        gaussian = yield from estimate.gaussian(ops)
        settled, earlier = Conditioned(gaussian), estimate.history.deviations
        if estimate.keeps_rows and estimate.n_rows < EXACT_ROWS:
            exact, deviations = yield from exact_gp(ops.host, estimate.kept)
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
        """The posterior with these rows waiting, and each row's prediction from before it. It
        spares work if the waiting rows have `explained` these already."""
        ops, in_turn = ops.host, _in_turn(settings)
        fills = len(new.y) + self.waiting.n_rows == settings.block_after(self.estimate.n_rows)
        if not self.estimate.n_rows:  # only later rows can show that a first one is an outlier
            made = self.waiting.current.predict(ops, new.features)
            waiting, _ = run_to_end(self.waiting.whole_with(ops, [new], Deviations.added_noise))
        elif fills and 2 * len(new.y) > self.waiting.n_rows:  # which spares `seen_whole` its work
            waiting, made = run_to_end(self.waiting.whole_with(ops, [new], in_turn))
        elif explained:
            waiting, made = self.waiting.with_explained(new, explained, in_turn)
        else:
            waiting, made = run_to_end(self.waiting.with_rows(ops, new, in_turn))
        return InformationPosterior(self.estimate, self.gaussian, waiting, self.origins), made

    def seen_whole(
        self, ops: Backend, settings: InformationSettings, *new: WhitenedRows
    ) -> Work["InformationPosterior"]:
        """The posterior with the waiting rows and any new ones taken as one batch, so that their
        step cannot depend on how they arrived. Nor does the effort."""
        if not new and (self.waiting.is_whole or not self.waiting.n_rows):
            yield from self.waiting.efforts_of(self.waiting.n_rows)
            return self
        waiting, _ = yield from self.waiting.whole_with(ops.host, new, _in_turn(settings))
        return self._replace(waiting=waiting)

    def absorb_waiting(self, ops: Backend, settings: InformationSettings) -> Estimate:
        return run_to_end(self.absorbing(ops, settings))

    def absorbing(
        self, ops: Backend, settings: InformationSettings, added: Floats | None = None
    ) -> Work[Estimate]:
        """The estimate with the waiting rows taken in, as a block. `added` is the noise to add to
        each, if the caller knows its outliers better."""
        if not self.waiting.n_rows:
            return self.estimate
        before, scales, train = self.estimate, self.gaussian.scales, self.waiting
        given, added = train.rows, train.added_noise(settings) if added is None else added
        rows = given.with_noise(given.noise + added)
        if train.settled.gaussian.space is None:  # the train is calibrated while it does not answer
            none = Waiting.none(Conditioned(self.gaussian), train.sizes, before.history.deviations)
            train, _ = yield from none.with_rows(ops.host, rows, Deviations.added_noise)
        deviations = self.waiting.own_deviations._replace(errors=train.own_deviations.errors)
        errors = ErrorHistory.of(ops.host, given, deviations, train.parts)
        if added.any():  # an error code must not crowd out the rows that show it to be one
            errors.novelty[(added > 0) & np.isin(rows.y, before.history.y)] = 0.0
        yield effort(n_calls=10 + len(train.sizes))
        after = yield from step(
            ops, settings, before, rows, errors._replace(noise=rows.noise), scales
        )
        variances = train.current.root.diagonal() ** 2
        return after._replace(
            independent_share=update_share(scales, train.parts, train.current.whitened, variances),
            n_outliers=before.n_outliers + int(np.count_nonzero(added)),
        )


def _in_turn(settings: InformationSettings) -> OutlierRule:
    return partial(Deviations.added_noise_in_turn, burst=settings.longest_burst)


def exact_gp(ops: Backend, rows: WhitenedRows) -> Work[tuple[Conditioned, Deviations]]:
    """The prior given these rows, and each one's deviation from its prediction by those before."""
    exact = Conditioned(Gaussian())
    for tile in rows.tiles(TILE):
        noise = tile.noise / np.maximum(tile.fading, 1 / LARGEST)
        explained = exact.explain(ops, stack_features(tile.features), jointly=True)
        exact, _ = exact.observe(explained, tile.y, noise)
        yield exact.gaussian.effort_of(len(tile.y))
    errors, prior_stds = exact.root.diagonal() * exact.whitened, np.linalg.norm(exact.root, axis=1)
    return exact, Deviations(abs(exact.whitened), rows.y, errors, prior_stds)


def _errs_clearly_less(history: ErrorHistory, errors: Floats, noise: Floats) -> bool:
    """Whether the errors in the history are clearly below as many of the latest of these."""
    if (count := len(history.errors)) < 2:
        return False
    own = np.log1p(history.errors**2 / history.noise)
    other = np.log1p(errors**2 / noise)[-count:]
    return bool(other.mean() - own.mean() > CLEARLY * np.sqrt((own.var() + other.var()) / count))
