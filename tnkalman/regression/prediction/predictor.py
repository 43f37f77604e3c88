"""Every answer comes from here: the linear trend, the train and the GP on the kept rows, blended
and calibrated."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tnkalman.likelihood.kernel import Points
from tnkalman.likelihood.noise_profile import Errors
from tnkalman.pauses import Work, effort
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.neighbours import LONGEST_HORIZON, Hidden
from tnkalman.regression.kernels.prior import LinearTrend, Prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.blend import Blend, Parts
from tnkalman.regression.prediction.calibration import Calibration, capped_mean
from tnkalman.regression.prediction.gp import (
    FUNCTION,
    MEASUREMENT,
    ExactGP,
    KeptGP,
    NearestGP,
    Weights,
)
from tnkalman.regression.prediction.train import MeanFunction, Train
from tnkalman.validation import Floats, Integers

QUERY_ROWS = 6
"""The queries that are taken at once. Their neighbourhoods' matrices fit in the cache."""
PIECE_ROWS = 100


class Fit(NamedTuple):
    """All that has been fitted to the rows."""

    prior: Prior
    train: Train | MeanFunction | None
    blends: tuple[Blend, Blend]
    calibrations: tuple[Calibration, Calibration]
    """Both pairs have one entry for the FUNCTION and one for a MEASUREMENT."""

    @property
    def trend(self) -> LinearTrend:
        return self.prior.linear_trend

    @classmethod
    def of(cls, prior: Prior) -> "Fit":
        return cls(prior, None, (Blend.at_prior(),) * 2, (Calibration.none(),) * 2)

    def gp_on(self, rows: Rows, options: Options) -> KeptGP:
        kind = ExactGP if options.is_exact_for(rows.size) else NearestGP
        return kind(self.prior.kernel, self.points(rows))

    def points(self, rows: Rows) -> Points:
        return self.trend.points(rows, self.train is not None)

    def adapt(self, predictions: tuple["HeldOut", "HeldOut"]) -> tuple["Fit", float]:
        """Adapt to a stream's latest errors. Also return their size over the expected size."""
        blends, calibrations = [], []
        for made, blend, calibration in zip(predictions, self.blends, self.calibrations):
            errors = made.errors(blend(made.parts))
            factor = calibration.factor(errors.covariates)
            variance = factor * made.variance
            blends.append(blend.update(made.parts, made.y, variance) if self.train else blend)
            calibrations.append(calibration.update(errors))
        fit = self._replace(
            blends=(blends[0], blends[1]), calibrations=(calibrations[0], calibrations[1])
        )
        return fit, capped_mean(errors.ratios / factor)


class Moments(NamedTuple):
    mean: Floats
    latent: Floats
    noise: Floats
    """`latent` and `noise` are variances."""


class HeldOut(NamedTuple):
    """Predictions of rows whose y is known, less the trend, and before any calibration."""

    parts: Parts
    y: Floats
    variance: Floats
    linear_trend: Floats
    z: Floats

    def errors(self, mean: Floats) -> Errors:
        return Errors(
            np.column_stack([self.linear_trend + mean, self.z]),
            (self.y - mean) ** 2 / self.variance,
        )


class Predictor(NamedTuple):
    fit: Fit
    gp: KeptGP
    now: float
    """The time of the latest row."""
    bounds: tuple[float, float] = (0.0, np.inf)
    """The bounds on the calibration's factor."""
    train_at_one: Callable[[Floats], float] | None = None
    """The train at a single x, remembered: a row is often forecast just before it arrives."""
    as_released: Callable[[Floats, Floats | None], Moments] | None = None
    """A model from an old checkpoint gives its old answers until it learns a row."""

    def mean(self, X: Floats, times: Floats | None = None) -> Floats:
        return self.moments(X, times).mean

    def moments(self, X: Floats, times: Floats | None = None) -> Moments:
        """The moments of a forecast for these times. Without times, they are those of the function
        of x alone."""
        if self.as_released:
            return self.as_released(X, None if times is None else times - self.now)
        kind, queries = FUNCTION if times is None else MEASUREMENT, self.queries(X, times)
        parts, latent = self._parts(queries)[kind]
        mean, kernel = self._blend(parts, kind)[0], self.gp.kernel
        if times is not None and kernel.drift:  # past the forecasts that its blend was fitted to
            beyond = np.maximum(times - self.now - LONGEST_HORIZON * kernel.step, 0.0)
            if beyond.any():
                mean += np.expm1(-kernel.drift_rate * beyond) * (
                    mean - self._blend(parts, FUNCTION)[0]
                )
        mean += self._trend_at(queries)
        factor = np.clip(
            self.fit.calibrations[kind].factor(np.column_stack([mean, queries.z])), *self.bounds
        )
        # Errors near the rows say nothing of the prior, which holds far from them.
        unknown = np.minimum(latent / (kernel.signal + kernel.drift * kind), 1.0)
        if isinstance(train := self.fit.train, Train) and train.has_learnt_prior:
            unknown *= train.share_beyond_range(X)  # it knows far more than the kernel implies
        jitter, of_inputs = self.fit.prior.jitter, kernel.imputation_noise(queries) + queries.known
        latent = latent * (unknown + (1 - unknown) * factor) + factor * (of_inputs + jitter)
        noise = kernel.noise - jitter + kernel.passing_drift * (kind == FUNCTION)
        return Moments(mean, latent, factor * noise)

    def gradient(self, X: Floats) -> Floats:
        trend, train, a = (
            self.fit.trend,
            self.fit.train,
            self.fit.blends[FUNCTION].shares[0],
        )
        queries, local = self.queries(X), np.empty((len(X), len(trend.slopes)))
        b = self._blend(self._parts(queries)[FUNCTION][0], FUNCTION)[1][:, None]
        for part in self.chunks(len(X)):
            local[part] = self.gp.slopes(queries.take(part), 1 - b[part], b[part] - a)
        if train is None:
            return trend.encoding.slopes_in_inputs(X, local + trend.slopes)
        return trend.encoding.slopes_in_inputs(
            X, local + (1 - a) * trend.slopes
        ) + a * train.gradient(X)

    def predict_held_out(self, queries: Points, hidden: Hidden | None) -> tuple[HeldOut, HeldOut]:
        """Predict rows of known y, once for the FUNCTION and once for a MEASUREMENT."""
        kernel, (function, measurement) = self.gp.kernel, self._parts(queries, hidden)
        noise, rest = kernel.noise_of(queries), (self._trend_at(queries), queries.z)
        return (
            HeldOut(function[0], queries.y, function[1] + noise + kernel.passing_drift, *rest),
            HeldOut(measurement[0], queries.y, measurement[1] + noise, *rest),
        )

    def predict_held_out_in_pieces(
        self, queries: Points, hidden: Hidden | None
    ) -> Work[tuple[HeldOut, HeldOut]]:
        pieces = []
        for part in (slice(k, k + PIECE_ROWS) for k in range(0, len(queries.y), PIECE_ROWS)):
            pieces.append(self.predict_held_out(queries.take(part), hidden and hidden.take(part)))
            yield effort()

        def joined(predictions: tuple[HeldOut, ...]) -> HeldOut:
            parts, *others = zip(*predictions)
            return HeldOut(Parts(*map(np.concatenate, zip(*parts))), *map(np.concatenate, others))

        function, measurement = map(joined, zip(*pieces))
        return function, measurement

    def queries(self, X: Floats, times: Floats | None = None) -> Points:
        rows = Rows.table(X, np.zeros(len(X)))
        rows = rows._replace(time=np.full(len(X), self.now) if times is None else times)
        if self.fit.train:
            fitted = (
                [self.train_at_one(X[0])]
                if self.train_at_one and len(X) == 1
                else self.fit.train(X)
            )
            rows = rows._replace(fitted=np.asarray(fitted))
        return self.fit.points(rows)

    def weights(
        self, queries: Points, hidden: Hidden | None = None
    ) -> Iterator[tuple[slice, Weights]]:
        for part in self.chunks(len(queries.y)):
            yield part, self.gp.weigh(queries.take(part), hidden and hidden.take(part))

    def chunks(self, count: int) -> list[slice]:
        size = QUERY_ROWS * (32 if isinstance(self.gp, ExactGP) else 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _blend(self, parts: Parts, kind: int) -> tuple[Floats, Floats]:
        kernel, shared = self.gp.kernel, self.fit.prior.shared_drift
        shrinkage = shared / (shared + kernel.noise + kernel.drift) * (1 - kernel.lasting_share)
        applies = kind == FUNCTION and bool(self.fit.train)
        return self.fit.blends[kind].shrink(parts, kernel.drift, shrinkage * applies)

    def _trend_at(self, queries: Points) -> Floats:
        trend = self.fit.trend
        return trend.level + np.vecdot(queries.z, trend.slopes)

    def _parts(self, queries: Points, hidden: Hidden | None = None) -> list[tuple[Parts, Floats]]:
        """The parts and the latent variance, for each kind of answer."""
        nearest, nearby, variance = np.empty((3, len(queries.y), 2))
        for part, weights in self.weights(queries, hidden):
            nearest[part], nearby[part] = (
                weights.of(weights.near.y),
                weights.of(weights.near.fitted),
            )
            variance[part] = weights.variance
        kinds = FUNCTION, MEASUREMENT
        return [(Parts(nearest[:, k], queries.fitted, nearby[:, k]), variance[:, k]) for k in kinds]


def choose_hidden(indices: Integers, gp: KeptGP, options: Options) -> Hidden:
    """What a kept row's own prediction must not see."""
    if gp.kernel.moves:
        return Hidden.future(indices, gp.size)
    return Hidden.around(indices, gp.size, options.in_blocks)
