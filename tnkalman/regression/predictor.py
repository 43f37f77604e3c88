"""Every answer comes from here: the plane, the train and the GP on the kept rows, blended and
calibrated."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tnkalman.regression.blend import Blend, Parts
from tnkalman.regression.calibration import Calibration, Errors
from tnkalman.regression.gp import FUNCTION, MEASUREMENT, ExactGP, KeptGP, NearestGP, Weights
from tnkalman.regression.kernel import Points
from tnkalman.regression.neighbours import Hidden
from tnkalman.regression.options import Options
from tnkalman.regression.prior import Prior
from tnkalman.regression.rows import Rows
from tnkalman.regression.train import Surface, Train
from tnkalman.validation import Floats, Integers

QUERY_ROWS = 6
"""Their neighbourhoods' matrices fit in the cache."""


class Fit(NamedTuple):
    """All that has been fitted to the rows."""

    prior: Prior
    train: Train | Surface | None
    blend: Blend
    calibrations: tuple[Calibration, Calibration]
    """For the FUNCTION and for a MEASUREMENT."""

    @classmethod
    def of(cls, prior: Prior) -> "Fit":
        return cls(prior, None, Blend.leaning(), (Calibration.none(),) * 2)

    def gp_on(self, rows: Rows, options: Options) -> KeptGP:
        kind = ExactGP if options.is_exact_for(rows.size) else NearestGP
        return kind(self.prior.kernel, self.points(rows))

    def points(self, rows: Rows) -> Points:
        return self.prior.plane.points(rows, self.train is not None)


class Moments(NamedTuple):
    mean: Floats
    latent: Floats
    noise: Floats
    """These two are variances."""


class Replayed(NamedTuple):
    """Predictions of rows whose y is known, less the plane, and before any calibration."""

    parts: Parts
    y: Floats
    variance: Floats
    plane: Floats
    z: Floats

    def errors(self, mean: Floats) -> Errors:
        return Errors(
            np.column_stack([self.plane + mean, self.z]), (self.y - mean) ** 2 / self.variance
        )


class Predictor(NamedTuple):
    fit: Fit
    gp: KeptGP
    now: float
    """The time of the latest row."""
    bounds: tuple[float, float] = (0.0, np.inf)
    """On the calibration's factor."""
    train_at_one: Callable[[Floats], float] | None = None
    """The train at a single x, remembered: a row is often forecast just before it arrives."""
    as_released: Callable[[Floats, Floats | None], Moments] | None = None
    """A model from an old checkpoint gives its old answers until it learns a row."""

    def mean(self, X: Floats, times: Floats | None = None) -> Floats:
        return self.moments(X, times).mean

    def moments(self, X: Floats, times: Floats | None = None) -> Moments:
        """Of a forecast for these times; or without them, of the function of x alone."""
        if self.as_released:
            return self.as_released(X, None if times is None else times - self.now)
        kind, queries = FUNCTION if times is None else MEASUREMENT, self.queries(X, times)
        parts, latent = self._parts(queries)[kind]
        mean = self._plane(queries) + self.fit.blend(parts)
        factor = np.clip(
            self.fit.calibrations[kind].factor(np.column_stack([mean, queries.z])), *self.bounds
        )
        # Errors near the rows say nothing of the prior, which holds far from them.
        kernel = self.gp.kernel
        unknown = np.minimum(latent / (kernel.signal + kernel.drift * kind), 1.0)
        latent = latent * (unknown + (1 - unknown) * factor) + factor * (
            kernel.of_holes(queries) + queries.known
        )
        return Moments(mean, latent, factor * (kernel.noise + kernel.drift * (kind == FUNCTION)))

    def gradient(self, X: Floats) -> Floats:
        (a, b), (plane, train) = self.fit.blend.shares, (self.fit.prior.plane, self.fit.train)
        if self.as_released and train:
            return train.gradient(X)
        queries = self.queries(X)
        local = np.vstack(
            [self.gp.slopes(queries.take(part), 1 - b, b - a) for part in self.chunks(len(X))]
        )
        if train is None:
            return plane.encoding.slopes_in_inputs(X, local + plane.slopes)
        return plane.encoding.slopes_in_inputs(
            X, local + (1 - a) * plane.slopes
        ) + a * train.gradient(X)

    def replayed(self, queries: Points, hidden: Hidden | None) -> tuple[Replayed, Replayed]:
        """For the FUNCTION and for a MEASUREMENT."""
        kernel, (function, measurement) = self.gp.kernel, self._parts(queries, hidden)
        noise, rest = kernel.noise_of(queries), (self._plane(queries), queries.z)
        return (
            Replayed(function[0], queries.y, function[1] + noise + kernel.drift, *rest),
            Replayed(measurement[0], queries.y, measurement[1] + noise, *rest),
        )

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

    def _plane(self, queries: Points) -> Floats:
        plane = self.fit.prior.plane
        return plane.level + np.vecdot(queries.z, plane.slopes)

    def _parts(self, queries: Points, hidden: Hidden | None = None) -> list[tuple[Parts, Floats]]:
        """With the latent variance, for each kind of answer."""
        nearest, nearby, variance = np.empty((3, len(queries.y), 2))
        for part, weights in self.weights(queries, hidden):
            nearest[part], nearby[part] = (
                weights.of(weights.near.y),
                weights.of(weights.near.fitted),
            )
            variance[part] = weights.variance
        kinds = FUNCTION, MEASUREMENT
        return [(Parts(nearest[:, k], queries.fitted, nearby[:, k]), variance[:, k]) for k in kinds]


def hidden_for(places: Integers, gp: KeptGP, options: Options) -> Hidden:
    """What a kept row's own prediction must not see."""
    if gp.kernel.moves:
        return Hidden.future(places, gp.size)
    return Hidden.around(places, gp.size, options.in_blocks)
