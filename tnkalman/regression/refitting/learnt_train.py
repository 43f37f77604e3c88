"""A train on a prior that is read off the train itself, as a TNIF learns its own.

It finds structure that no stationary kernel shows, such as a sum over many inputs. The regressor
has searched for a kernel already, so the tuning starts from a plain smooth one and searches for
none.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.settings import (
    AUTO,
    EXACT_ROWS,
    TILE,
    InformationSettings,
)
from tnkalman.filters.information.tuning.first_basis import smooth_basis
from tnkalman.filters.information.tuning.search import reorder
from tnkalman.filters.information.tuning.trials import Sample, TrainTrial, go_on, run_trial
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.filters.smoothing.whitening import change_weights
from tnkalman.pauses import Work
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import Prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.train import Train, make_filter
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.least_squares import values
from tnkalman.validation import Floats

SETTINGS = InformationSettings(AUTO, None, TILE, 1.0, learns_basis=True, learns_noise=True)
RIVAL_ROWS = 2048
FIRST_MISFIT = 0.3
"""The misfit that a first trial assumes, as a share of the variance of y."""
_OF_THE_TRAIN = (
    *("kernel", "lengthscale", "signal_variance", "basis_tolerance", "max_basis"),
    *("mean_rank", "sqrt_rank", "forgetting", "criterion"),
)


class LearntRival(NamedTuple):
    """A candidate for the train, after its trial on some of the rows."""

    prior: Prior
    sample: Sample
    """All rows that miss no value."""
    first: LearntBasis
    trial: TrainTrial

    @classmethod
    def of(cls, prior: Prior, rows: Rows) -> Work["LearntRival"]:
        points = prior.linear_trend.points(rows := _complete(rows))
        noise = prior.kernel.noise_of(points)
        measured = Measurements(prior.encoding(rows.X)[0], points.y, np.zeros(rows.size))
        sample = Sample.of(measured, np.median(noise) / noise)
        first = smooth_basis(measured.X, variance := float(np.mean(points.y**2)) or 1.0)
        trial = yield from run_trial(SETTINGS, first, _some_of(sample), FIRST_MISFIT * variance)
        return cls(prior, sample, first, trial)

    def errors_on(self, rows: Rows) -> Floats:
        trend, (basis, estimate) = self.prior.linear_trend, self.trial.tuned
        z = trend.encoding(rows.X)[0]
        return (
            rows.y - trend.at(z) - values(NUMPY, estimate.answer, FeatureMap.of(basis).features(z))
        )

    def train(self, rows: Rows, options: Options) -> Work[Train]:
        """The train, tuned and fitted on all rows."""
        misfit = FIRST_MISFIT * self.first._spread**2
        trial = yield from reorder(SETTINGS, self.first, _some_of(self.sample), misfit, self.trial)
        basis, estimate = yield from go_on(SETTINGS, trial, self.sample)
        mean, noise = estimate.answer, trial.misfit / rows.typical_share
        kf = make_filter(basis, trial.misfit, inner_ranks(mean), options)
        train = Train(self.prior.linear_trend, noise, 0.0, kf)
        train = train.counting(rows.size, change_weights(mean, kf.state.prior))
        some = rows.take(slice(RIVAL_ROWS))
        return (yield from train.learn_and_smooth(rows.take(slice(0)), some, options, 1))


def may_learn_prior(options: Options, rows: Rows) -> bool:
    """The prior is not learnt if the user has set any part of the kernel or the train."""
    is_free = all(getattr(options, name) == Options._field_defaults[name] for name in _OF_THE_TRAIN)
    return is_free and _complete(rows).size >= EXACT_ROWS


def _complete(rows: Rows) -> Rows:
    return rows.take(~np.isnan(rows.X).any(axis=1))


def _some_of(sample: Sample) -> Sample:
    count = sample.size
    return sample.take(np.linspace(0, count - 1, min(count, RIVAL_ROWS)).astype(int))
