"""Searches for rivals of the running filter on the kept rows, and decides which goes on.

One rival learns all kept rows. If the errors have risen, another learns only the rows since then.
That one always does best at the present place of a path. So it wins only if earlier rows contradict
it at the same inputs, and if it errs less over all the ground that the filter has seen.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import (
    SEARCHES,
    USUAL_RANK,
    InformationSettings,
)
from tnkalman.filters.information.tuning.coverage import is_off_ground
from tnkalman.filters.information.tuning.evidence import find_step
from tnkalman.filters.information.tuning.kept_rows import KeptRows, n_remembered
from tnkalman.filters.information.tuning.search import Found, refined, search
from tnkalman.filters.information.tuning.set_aside import (
    find_outliers,
    from_median,
    has_missed_structure,
    screen,
)
from tnkalman.filters.information.tuning.state import Tuning
from tnkalman.filters.information.tuning.trials import Sample, run_trial
from tnkalman.pauses import Work, effort
from tnkalman.trains.rank_choice import clearly_below
from tnkalman.validation import Floats, Mask

LEAST_REVISITED = 0.25
"""The share of the earlier rows that later ones must lie among, to tell of a change."""
CONTRADICTION, LEAST_GAIN = 1.5, 0.25
"""Where rows contradict each other, a fit to all has this many times the squared error of a fit to
the later ones. And the latter gains on the filter to beat by this share of the former's."""
FAILED, LEAST_COMPARED = 2.0, 16
"""A search has failed if it has this many times the running filter's squared error, on so many
rows or more."""
NEARLY_ALL = 0.8
"""A sample that tells this share of what all rows told can stand for them."""
AGREEMENT = 3.0
"""The rival bears out a mean that lies within this many of its standard deviations."""


class Winner(NamedTuple):
    found: Found
    kept: KeptRows
    """The rows to keep, with their outliers as the search found them."""
    n_rows: int
    """How many rows of the stream it stands for."""
    is_change: bool = False


class Contest(NamedTuple):
    """All that a search depends on. The running filter's waiting rows are among the kept ones."""

    settings: InformationSettings
    tuning: Tuning
    running: InformationPosterior

    def run(self) -> Work[Winner | None]:
        kept = self.tuning.kept.remembered(self.settings.forgetting)
        errors, variances = yield from _errors_of(self._basis, self.running, kept)
        is_outlier = screen(kept, errors, variances, self.tuning.unseen_variance(kept.X))
        yield effort(200 * kept.X.size + 3000 * kept.size)
        sample = self._sample(screened := kept._replace(is_outlier=is_outlier))
        rival = yield from search(self.settings, self._basis, sample)

        remaining = self.tuning.kept.take(slice(-kept.size)).followed_by(screened)
        has_all = kept.size >= min(self.running.n_rows, n_remembered(self.settings.forgetting))
        takes_over = has_all and not self._has_failed(rival, sample, errors)

        # A change raises the errors as it comes. Much later, it is the earlier rows that fit worse.
        rows, noise = sample.ordinary, self.tuning.noise
        step = find_step(rows, kept.errors, noise) or find_step(rows, errors, noise, upward=False)
        if step and len(rival.errors):
            held_out = np.full(kept.size, np.nan)
            held_out[sample.held_out] = rival.errors
            to_beat = (yield from _errors_of_rival(rival, kept))[0] if takes_over else errors
            if winner := (yield from self._after_change(kept, step.onset, to_beat, held_out)):
                return winner
        if has_all:
            return Winner(rival, remaining, self.running.n_rows) if takes_over else None

        lacks_rows = (kept.is_outlier & ~is_outlier).any() and has_missed_structure(kept)
        if not (lacks_rows or (yield from self._is_better(rival, sample, errors))):
            return None
        if self._stands_for(sample) * NEARLY_ALL > 1:
            sample = yield from self._with_pseudo_rows(rival, screened, errors)
            rival = yield from refined(self.settings, rival, sample)
        n_told = int(self._persistence * sample.fading.sum())
        n_rows = min(max(n_told, remaining.size, SEARCHES[-1]), self.running.n_rows)
        return Winner(rival, remaining, n_rows)

    def _after_change(
        self, kept: KeptRows, onset: int, to_beat: Floats, of_all: Floats
    ) -> Work[Winner | None]:
        """The rival of the rows from this one on, if the function changed there. The arrays have
        the errors of the filter to beat, and the held-out ones of the rival of all rows."""
        is_earlier, later = np.arange(kept.size) < onset, kept.take(slice(onset, None))
        is_off, weights = is_earlier & is_off_ground(kept.X, later.X), self._weights(kept)
        earlier = weights * (is_earlier & ~kept.is_outlier)
        if (revisited := earlier @ ~is_off) <= LEAST_REVISITED * earlier.sum():
            return None
        later = later._replace(is_outlier=find_outliers(later, from_median(later)))
        rival = yield from search(self.settings, self._basis, sample := self._sample(later))
        if not len(rival.errors):
            return None
        of_later, held = (yield from _errors_of_rival(rival, kept))[0], onset + sample.held_out
        # The later rows may begin with some that belong to the earlier ones.
        step = find_step(onset + sample.ordinary, of_later, rival.noise, upward=False)
        if step and (winner := (yield from self._after_change(kept, step.onset, to_beat, of_all))):
            return winner
        of_later[held] = rival.errors

        def mean_square(errors: Floats, rows: Mask) -> float:
            own = weights[rows] * np.isfinite(errors[rows])
            return float(own @ np.nan_to_num(errors[rows]) ** 2 / (own.sum() or 1.0))

        def losses(errors: Floats) -> Floats:
            """Later rows stand for the ground that they revisit, and earlier ones for the rest."""
            own = weights[held] / weights[held].mean()
            return revisited * own * errors[held] ** 2 + (earlier * is_off) @ errors**2

        is_held = np.isin(np.arange(kept.size), held)
        alone, together = mean_square(of_later, is_held), mean_square(of_all, ~is_off)
        on_revisited = mean_square(of_later, (earlier > 0) & ~is_off)
        is_change = (
            min(together, on_revisited) > CONTRADICTION * alone
            and mean_square(to_beat, is_held) - alone > LEAST_GAIN * together
            and clearly_below(losses(of_later), losses(to_beat))
        )
        later = later._replace(errors=np.where(later.is_outlier, later.errors, of_later[onset:]))
        return Winner(rival, later, later.size, True) if is_change else None

    def _has_failed(self, rival: Found, sample: Sample, errors: Floats) -> bool:
        """Whether a rival errs far more on the waiting rows, which neither filter had learnt."""
        first, ordinary = sample.size - self.running.waiting.n_rows, sample.ordinary
        losses = rival.errors[sample.held_out[: len(rival.errors)] >= first] ** 2
        if len(losses) < LEAST_COMPARED:
            return False
        own = max(np.mean(errors[rows] ** 2) for rows in (ordinary, ordinary[ordinary >= first]))
        return clearly_below(np.full(len(losses), FAILED * own), losses)

    def _is_better(self, rival: Found, sample: Sample, errors: Floats) -> Work[bool]:
        """The running filter has learnt the rows that the rival held out, so its errors there
        flatter it. That is fair if it knows more rows, and one standard error is then enough. But
        on a dense path the sample holds nearly all that they told. Only the priors then differ, so
        the running one gets a trial too."""
        if not len(rival.errors):
            return False
        weights, held = sample.test_weights(self._basis, rival.noise), sample.held_out
        losses = weights * rival.errors**2
        gains = weights * errors[held] ** 2 - losses
        if gains.mean() > gains.std() / len(gains) ** 0.5:
            return True
        # A few held-out runs can favour a rival that is blind to the detail along the path.
        is_blind = rival.noise > FAILED**2 * np.mean(errors[sample.ordinary] ** 2)
        if is_blind or self._stands_for(sample) * NEARLY_ALL > 1:
            return False
        trial = yield from run_trial(self.settings, self._basis, sample, rival.noise, USUAL_RANK)
        return bool(losses.sum() < trial.losses.sum())

    def _with_pseudo_rows(self, rival: Found, kept: KeptRows, errors: Floats) -> Work[Sample]:
        """Where the rival bears the running filter out, that one's mean stands in for the rows that
        came between the kept ones."""
        of_rival, variances = yield from _errors_of_rival(rival, kept)
        agrees = (errors - of_rival) ** 2 < AGREEMENT**2 * variances
        sample, gaps = self._sample(kept), np.diff(kept.number, prepend=kept.number[0] - 1)
        n_told = gaps * min(self.running.n_rows / gaps.sum(), 1.0) / self._persistence
        factors = np.where(agrees, np.maximum(n_told, 1.0), 1.0)
        rows = sample.rows._replace(y=kept.y - (1 - 1 / factors) * errors)
        return sample._replace(rows=rows, fading=factors * sample.fading)

    def _stands_for(self, sample: Sample) -> float:
        """How many times what the sample tells the running filter has been told."""
        n_rows = min(self.running.n_rows, self.settings.memory)
        return n_rows / self._persistence / sample.fading.sum()

    @property
    def _basis(self) -> Basis:
        return self.tuning.feature_map.basis

    @property
    def _persistence(self) -> float:
        return self.tuning.usual_persistence

    def _sample(self, kept: KeptRows) -> Sample:
        fading, shares = kept.fading(self.settings.forgetting), kept.shares(self._persistence)
        return Sample(kept.rows, fading * shares, kept.is_outlier, shares)

    def _weights(self, kept: KeptRows) -> Floats:
        return kept.shares(self._persistence) / self.tuning.noise_of(kept.noise)


def _errors_of(
    basis: Basis, posterior: InformationPosterior, kept: KeptRows
) -> Work[tuple[Floats, Floats]]:
    """A filter's errors on these rows, and its variances, as of its last block."""
    feature_map, settled, found = FeatureMap.of(basis), posterior.waiting.settled, []
    for first in range(0, kept.size, tile := settled.gaussian.tile):
        X, y, _ = kept.rows.take(slice(first, first + tile))
        rows, missed = feature_map.rows(X, y, 0.0)
        mean, variance = settled.predict(NUMPY, rows.features)
        found.append((rows.y - mean, variance + missed.variance))
        yield settled.gaussian.effort_of(len(y))
    errors, variances = np.concatenate(found, axis=1)
    return errors, variances


def _errors_of_rival(rival: Found, kept: KeptRows) -> Work[tuple[Floats, Floats]]:
    basis, estimate = rival.tuned
    posterior = yield from InformationPosterior.building(NUMPY, estimate, ())
    return (yield from _errors_of(basis, posterior, kept))
