"""Fits one candidate train to a sample, and scores it on rows that are held out."""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import shortfall
from tnkalman.filters.information.components import adding_rows
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.rows import LARGEST, WhitenedRows
from tnkalman.filters.information.settings import FIRST_RANK, InformationSettings
from tnkalman.filters.information.step import Estimate, prior_estimate, start_for
from tnkalman.filters.information.tuning.noise import CLIP
from tnkalman.filters.information.tuning.retuning import Tuned, retune, with_answer_ranks
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.least_squares import Objective, Problem, Sweeper, values
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.stacking import StackedFeatures, stack, stack_features
from tnkalman.validation import Floats, Integers, Mask

HELD_OUT_EVERY, N_RUNS = 16, 4
"""One row in so many is held out alone, and as many again in a few runs. Along a path, the first
show the noise and the second how the train does away from its rows."""
PLAIN_ROUNDS, MOST_ROUNDS, PATIENCE = 2, 20, 3
LEAST_GAIN = 0.02
"""Rounds end when so many in a row have not lowered the held-out loss by this share."""
N_PASSES, N_STEPS = 2, 4
"""A round's passes over the sites, and its steps of conjugate gradients at each."""


class Sample(NamedTuple):
    rows: Measurements
    """A row's noise is 0 if it is to be learnt."""
    fading: Floats
    """The share of each row's information that counts."""
    is_outlier: Mask
    shares: Floats
    """The factor of `fading` that is for sharing an error with adjacent rows."""

    @classmethod
    def of(cls, rows: Measurements, fading: Floats) -> "Sample":
        """Independent rows without outliers."""
        return cls(rows, fading, np.zeros(len(fading), dtype=bool), np.ones(len(fading)))

    @property
    def size(self) -> int:
        return len(self.fading)

    @property
    def effort(self) -> float:
        """That of the rows' features."""
        return effort(2500 * self.rows.X.size, self.rows.X.shape[1] / 2)

    def take(self, which: Integers) -> "Sample":
        rows, fading, is_outlier, shares = self
        return Sample(rows.take(which), fading[which], is_outlier[which], shares[which])

    @property
    def ordinary(self) -> Integers:
        return np.flatnonzero(~self.is_outlier)

    @property
    def alone(self) -> Integers:
        rows = self.ordinary
        return rows[np.random.RandomState(0).permutation(len(rows)) % HELD_OUT_EVERY == 0]

    @property
    def held_out(self) -> Integers:
        rows = self.ordinary
        runs = np.arange(len(rows)) * HELD_OUT_EVERY * N_RUNS // len(rows)
        return np.union1d(self.alone, rows[runs % HELD_OUT_EVERY == HELD_OUT_EVERY - 2])

    @property
    def fitted(self) -> Integers:
        return np.setdiff1d(np.arange(self.size), self.held_out)

    def whitened(self, basis: Basis, noise: float) -> WhitenedRows:
        """The whitened rows, with this noise for those that have none."""
        return self._with_noise(basis, np.where(self.rows.noise > 0, self.rows.noise, noise))

    def weighted(self, basis: Basis, misfit: float) -> WhitenedRows:
        """The rows as sweeps weigh them: none is taken to be more precise than the train is."""
        return self._with_noise(basis, np.maximum(self.rows.noise, misfit))

    def noise(self, basis: Basis, misfit: float) -> Floats:
        """The noise of the `weighted` rows."""
        missed = shortfall(basis, self.rows.X).variance
        return np.maximum(self.rows.noise, misfit) + LARGEST * self.is_outlier + missed

    def test_weights(self, basis: Basis, misfit: float) -> Floats:
        """The weights of the held-out rows' squared errors. Their mean is 1."""
        weights = (self.fading / self.noise(basis, misfit))[self.held_out]
        return weights / weights.mean()

    def _with_noise(self, basis: Basis, noise: Floats) -> WhitenedRows:
        rows, _ = FeatureMap.of(basis).rows(*self.rows[:2], noise + LARGEST * self.is_outlier)
        return rows._replace(fading=self.fading)


class TrainTrial(NamedTuple):
    tuned: Tuned
    """The basis and the estimate from the rows that are not held out."""
    misfit: float
    """The squared error to expect of a row, by which the rows were weighed."""
    losses: Floats
    """The losses on the held-out rows."""


def run_trial(
    settings: InformationSettings, basis: Basis, sample: Sample, misfit: float, rank: int = 0
) -> Work[TrainTrial]:
    """Fit a train from a mean of zero. With a `rank`, the prior stays as it is, and else it
    is retuned."""
    yield effort(n_calls=3 * basis.n_inputs)  # for the basis, which the caller has just made
    rows, fitted, held = sample.weighted(basis, misfit), sample.fitted, sample.held_out
    yield sample.effort
    estimate = yield from new_estimate(settings, rows.take(fitted), rank or FIRST_RANK)
    tuned, trials = Tuned(basis, estimate), list[TrainTrial]()
    test_weights, alone = sample.test_weights(basis, misfit), np.searchsorted(held, sample.alone)
    while True:
        mean = yield from sweep(settings, rows.take(fitted), tuned.estimate.mean)
        tuned, test = tuned._replace(estimate=tuned.estimate._replace(mean=mean)), rows.take(held)
        squares = (test.y - values(NUMPY, mean, test.features)) ** 2
        trials.append(TrainTrial(tuned, misfit, test_weights * squares))
        totals = [trial.losses.sum() for trial in trials]
        earlier = min(totals[:-PATIENCE], default=np.inf)
        if (
            len(trials) == (PLAIN_ROUNDS if rank else MOST_ROUNDS)
            or min(totals[-PATIENCE:]) > (1 - LEAST_GAIN) * earlier
        ):
            best = trials[int(np.argmin(totals))]
            best = best._replace(tuned=with_answer_ranks(settings, best.tuned))
            yield effort(n_calls=2 * len(mean))
            return best
        if not rank:
            before = rows.precisions.sum()
            basis, estimate = yield from retune(settings, tuned)
            misfit = _misfit(squares[alone], test.take(alone), misfit)
            rows = _rescaled(rows, tuned.basis, basis).with_noise(sample.noise(basis, misfit))
            components = estimate.components.discount(rows.precisions.sum() / before)
            tuned = Tuned(basis, estimate._replace(components=components))


def go_on(settings: InformationSettings, trial: TrainTrial, sample: Sample) -> Work[Tuned]:
    """One more round, on all rows of a larger sample that is spread like the trial's own."""
    basis, estimate = trial.tuned
    rows = sample.weighted(basis, trial.misfit)
    mass = float(rows.precisions @ squared_norms(rows.features))
    components = estimate.components.discount(mass / estimate.components.masses.sum())
    mean = yield from sweep(settings, rows, estimate.mean)
    estimate = estimate._replace(mean=mean, components=components)
    return (yield from retune(settings, Tuned(basis, estimate)))


def new_estimate(
    settings: InformationSettings, rows: WhitenedRows, rank: int = FIRST_RANK
) -> Work[Estimate]:
    """An estimate with these rows' components, and a mean of zero from which sweeps can start."""
    prior = prior_estimate(settings, [site.shape[1] for site in rows.features], rank)
    components = yield from adding_rows(
        NUMPY, prior.components, rows.features, rows.precisions, settings.tile(1)
    )
    return prior._replace(mean=start_for(rows, prior.mean), components=components)


def sweep(settings: InformationSettings, rows: WhitenedRows, mean: Cores) -> Work[Cores]:
    """All passes run one way and on the step's tiles, so that they share its plans."""
    problem = Problem(rows.features, rows.y, rows.precisions)
    objective = Objective.of(NUMPY, problem, mean, settings.tile(len(rows.y)))
    for _ in range(N_PASSES):
        sweeper = Sweeper(NUMPY, objective, mean, N_STEPS)
        yield effort(len(rows.y) * sum(core.size for core in mean), len(mean) / 2)
        yield from sweeper.half_sweep()
        mean = canonical(sweeper.cores, 0)
    return mean


def _rescaled(rows: WhitenedRows, old: Basis, new: Basis) -> WhitenedRows:
    """The rows on a basis that differs only in its variances, which spares their features."""
    if new is old:
        return rows
    assert isinstance(old, LearntBasis) and isinstance(new, LearntBasis)
    ratios = [after.variances / before.variances for before, after in zip(old._sites, new._sites)]
    array = stack_features(rows.features).array * np.sqrt(stack(ratios))[:, None]
    return rows._replace(features=StackedFeatures(array, new.n_basis))


def _misfit(squares: Floats, rows: WhitenedRows, before: float) -> float:
    """Rows count by their precision, so that noisy ones do not drown the precise ones."""
    clipped = np.minimum(squares, CLIP * rows.noise)
    return max(float(np.average(clipped, weights=rows.precisions**2)), before / CLIP)
