"""When a TNIF tunes what. Everything goes by counts of rows, so nothing depends on the batching.

While the stream is short, its rows are kept, and each search fits everything to them anew. Between
and after the searches, the variances and the ranks are retuned from the train alone, whenever the
stream has grown by a share. The noise follows every block, and the basis widens whenever rows leave
its range.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.reach import shortfall
from tnkalman.filters.information.calibration import Scales
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import SEARCHES, InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.new_ground import LEAST_ROWS, widen
from tnkalman.filters.information.tuning.noise import LEAST_NOISE, noise_from_fit
from tnkalman.filters.information.tuning.retuning import Tuned, retune, with_spread_of
from tnkalman.filters.information.tuning.search import search
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import run_to_end
from tnkalman.trains.least_squares import values
from tnkalman.validation import Floats

FORGOTTEN = 0.01
"""A search leaves out the rows whose information has faded to this share."""
GROWTH = 0.12
JUMP = 6.0
"""A block whose noise is this many standard errors off takes the estimate halfway there."""
NOISE_MEMORY = 0.25
"""The noise is a running mean over this share of the stream, or over the errors that are kept."""


class Tuning(NamedTuple):
    """What a TNIF's posterior rests on. Unless the filter tunes itself, none of it changes."""

    feature_map: FeatureMap
    noise: float
    rows: Measurements
    """Rows as the user gave them, with a noise of 0 where it is to be learnt. They are all rows
    until the last search, and after it the waiting ones."""
    ground: Ground
    """Where the rows up to the last block lie, if the basis is learnt."""
    searched_at: int = 0
    n_novel: int = 0
    """The rows since the last retuning that were no mere repeats."""

    @classmethod
    def first(cls, feature_map: FeatureMap, noise: float) -> "Tuning":
        none = np.empty((0, feature_map.basis.n_inputs))
        rows = Measurements(none, np.empty(0), np.empty(0))
        return cls(feature_map, noise, rows, Ground.none(none.shape[1]))

    @property
    def is_searching(self) -> bool:
        return self.searched_at < SEARCHES[-1]

    def noise_of(self, declared: Floats) -> Floats:
        return np.where(declared > 0, declared, self.noise)

    def with_rows(self, rows: Measurements) -> "Tuning":
        return self._replace(rows=Measurements(*map(np.concatenate, zip(self.rows, rows))))

    def without_rows(self) -> "Tuning":
        """The tuning with no search left, for a posterior that holds rows which it cannot
        have back."""
        return self._replace(rows=latest(self.rows, 0), searched_at=SEARCHES[-1])

    def after_block(
        self, settings: InformationSettings, count: int, has_new_axes: bool = False
    ) -> "Tuning":
        """The tuning once the last `count` rows wait no longer."""
        after, basis = self, self.feature_map.basis
        if settings.learns_basis and count:
            assert isinstance(basis, LearntBasis)
            X = latest(self.rows, count).X
            after = self._replace(ground=self.ground.with_rows(basis, X, has_new_axes))
        return after if self.is_searching else after.without_rows()


def end_block(
    ops: Backend, settings: InformationSettings, tuning: Tuning, posterior: InformationPosterior
) -> tuple[Tuning, Estimate, str]:
    """Take in the full block that waits. The text is any complaint of rows beyond the basis."""
    count = posterior.waiting.n_rows
    n_rows, block = posterior.estimate.n_rows + count, latest(tuning.rows, count)
    has_new_axes = any(tuning.searched_at < each <= n_rows for each in SEARCHES)
    if has_new_axes:
        tuning, estimate = _search(settings, tuning, n_rows)
    else:
        if settings.widens:
            narrow = tuning
            tuning, posterior = _widen(ops, settings, tuning, posterior, block)
            has_new_axes = tuning is not narrow
        estimate = posterior.absorb_waiting(ops, settings)
        is_exact = posterior.waiting.settled.gaussian.space is None
        if settings.learns_noise and not is_exact:
            noise = _next_noise(settings, tuning, posterior, estimate)
            if settings.forgetting < 1 and noise > tuning.noise:
                # A change of the function passes for noise at first. Old rows must not outweigh it.
                components = estimate.components.discount(tuning.noise / noise)
                estimate = estimate._replace(components=components)
            tuning = tuning._replace(noise=noise)
        if settings.changes_its_train and not is_exact:
            tuning, estimate = _retune_if_due(settings, tuning, estimate, posterior.gaussian.scales)
    complaint = _beyond_widened(tuning, block.X) if settings.widens else ""
    return tuning.after_block(settings, count, has_new_axes), estimate, complaint


def _beyond_widened(tuning: Tuning, X: Floats) -> str:
    """A complaint, if more than a few rows lie beyond a basis that has had its chance to widen."""
    missed = shortfall(tuning.feature_map.basis, X)
    return "" if np.count_nonzero(missed.variance) < LEAST_ROWS else missed.complaint


def _search(settings: InformationSettings, tuning: Tuning, n_rows: int) -> tuple[Tuning, Estimate]:
    fading = settings.forgetting ** np.arange(n_rows, 0.0, -1)
    fading = fading[-max(int(np.sum(fading > FORGOTTEN)), 1) :]
    rows, basis = latest(tuning.rows, len(fading)), tuning.feature_map.basis
    (basis, estimate), noise = run_to_end(search(settings, basis, rows, fading))
    keeps_rows = len(fading) == n_rows < settings.most_kept
    estimate = estimate._replace(n_rows=n_rows, kept=estimate.kept.first(keeps_rows * n_rows))
    noise = noise if settings.learns_noise else tuning.noise
    return Tuning(FeatureMap.of(basis), noise, tuning.rows, tuning.ground, n_rows), estimate


def _widen(
    ops: Backend,
    settings: InformationSettings,
    tuning: Tuning,
    posterior: InformationPosterior,
    block: Measurements,
) -> tuple[Tuning, InformationPosterior]:
    """If the basis widens, the block waits anew, now with features that can express it."""
    basis = tuning.feature_map.basis
    assert isinstance(basis, LearntBasis)
    before = Tuned(with_spread_of(basis, block.y - basis.level), posterior.estimate)
    if (after := widen(before, tuning.ground.box, block.X)) is before:
        return tuning, posterior
    tuning, estimate = adopt(settings, tuning, after)
    rows, _ = tuning.feature_map.rows(block.X, block.y, tuning.noise_of(block.noise))
    posterior = InformationPosterior.of(ops, estimate, posterior.origins)
    return tuning, posterior.with_rows(ops, settings, rows)[0]


def _next_noise(
    settings: InformationSettings, tuning: Tuning, posterior: InformationPosterior, after: Estimate
) -> float:
    """Estimate the noise from the block's ordinary rows: those within the basis that are no
    outliers. Rows with a noise of their own count only if all have one."""
    rows = posterior.waiting.screened_rows
    declared = latest(tuning.rows, len(rows.y)).noise
    is_ordinary = rows.noise == tuning.noise_of(declared)
    rows = rows.take(np.flatnonzero(is_ordinary & (declared.all() | (declared == 0))))
    if not len(rows.y):
        return tuning.noise
    means = posterior.estimate.mean, after.mean
    errors, residuals = (rows.y - values(NUMPY, mean, rows.features) for mean in means)
    found = noise_from_fit(errors, residuals, float(rows.noise.mean()))
    share = min(len(rows.y) / min(NOISE_MEMORY * after.n_rows, settings.most_errors), 1.0)
    if abs(np.log(found / tuning.noise)) > JUMP * np.sqrt(2 / len(rows.y)):
        share = max(share, 0.5)
    return max(tuning.noise + share * (found - tuning.noise), LEAST_NOISE * float(np.var(rows.y)))


def _retune_if_due(
    settings: InformationSettings, tuning: Tuning, estimate: Estimate, scales: Scales
) -> tuple[Tuning, Estimate]:
    """Repeats do not count, or a long rest of the inputs would fit the prior to one point."""
    n_novel = tuning.n_novel + estimate.n_novel
    if n_novel < GROWTH * min(estimate.n_rows, settings.memory):
        return tuning._replace(n_novel=n_novel), estimate
    history = estimate.history
    base = Scales().variance(history.parts) + history.noise
    trust = float(np.mean(base / (scales.variance(history.parts) + history.noise)))
    basis, estimate = retune(
        settings, Tuned(tuning.feature_map.basis, estimate), trust, will_sweep=False
    )
    return adopt(settings, tuning._replace(n_novel=0), Tuned(basis, estimate))


def adopt(settings: InformationSettings, tuning: Tuning, tuned: Tuned) -> tuple[Tuning, Estimate]:
    """Rows that the estimate keeps get the new features, if their inputs are still known."""
    feature_map, estimate = FeatureMap.of(tuned.basis), tuned.estimate
    settings.require_room(feature_map.sizes)
    if settings.learns_basis:
        kept = estimate.kept.first(len(estimate.kept.y) * tuning.is_searching)
        features = feature_map.features(tuning.rows.X[: len(kept.y)])
        estimate = estimate._replace(kept=kept._replace(features=features))
    return tuning._replace(feature_map=feature_map), estimate


def latest(rows: Measurements, count: int) -> Measurements:
    return Measurements(*(column[len(column) - count :] for column in rows))
