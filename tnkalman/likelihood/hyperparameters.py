"""A kernel's free numbers as one vector of order 1, with weak priors, for an optimiser to move.

Each number enters by its logarithm, in units of the data's own scales. The axes are
diag(exp(s)) (I + B) for standardised features, where B has a zero diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.likelihood.kernel import SQUARED_EXPONENTIAL, Kernel, Points
from tnkalman.validation import Floats


class Span(NamedTuple):
    """A log-normal prior's median, which is also the start, and the bounds."""

    typical: float
    low: float
    high: float


SPANS = {
    "smooth": Span(0.5, 1e-8, 1e3),
    "rough": Span(0.05, 1e-8, 1e2),
    "roughness": Span(1.0, 1e-2, 1e2),
    "level": Span(0.1, 1e-2, 1e2),  # never off, so that the nearest rows can always mend an offset
    "slope": Span(0.1, 1e-6, 1e2),
    "noise": Span(0.05, 1e-7, 1e1),
    "drift": Span(0.05, 1e-6, 1e1),
    "drift_rate": Span(0.1, 1e-3, 1.0),
    "speed": Span(5e-5, 1e-8, 1.0),
}
AXIS_BOUNDS = 1e-3, 1e4
PRECISION, AXIS_PRECISION, ROTATION_PRECISION = 0.05, 0.3, 2.0
"""The precisions of the priors on the numbers, on s, and (times the number of features) on B."""
STRICT_PRECISION = 1.0
SLOWEST_BESIDE_A_CLOCK = 0.05


class Units(NamedTuple):
    """The data's own scales."""

    features: Floats
    variance: float
    """The variance of y."""
    share: float
    """A typical row's, so that the weights' own scale does not matter."""
    step: float
    """The typical time between rows, which is 0 for a table."""
    has_clock: bool = False
    """Whether an input runs with time. A slow change is then that input's, so that a prediction
    for an earlier time does not have the level of today."""

    def of(self, name: str) -> float:
        if name in ("drift_rate", "speed"):
            return 1 / self.step if self.step else 0.0
        return {"roughness": 1.0, "noise": self.variance / self.share}.get(name, self.variance)


class Hyperparameters(NamedTuple):
    """All that a search needs to know of the data and the options."""

    form: str
    units: Units
    fixed: dict[str, Any]
    is_strict: bool = False
    """A few held-out blocks pin a kernel down only loosely, so the priors must then say more."""

    @property
    def may_rotate(self) -> bool:
        """Whether the axes may be other than the features' own."""
        is_free = "axes" not in self.fixed and self.form == SQUARED_EXPONENTIAL
        return is_free and len(self.units.features) > 1

    def typical(self) -> Kernel:
        scale = self.units.features
        numbers = {name: span.typical * self.units.of(name) for name, span in SPANS.items()}
        axes = np.diag(1 / scale / len(scale) ** 0.5)
        return self.replace_free(Kernel(self.form, axes, scale, step=self.units.step, **numbers))

    def shorten_scales(self, kernel: Kernel, points: Points) -> Kernel:
        """Shorten the scale of any feature along which y varies finely, as over the hours of
        many days. A search from long scales would take that for noise."""
        rates, y = kernel.axes.diagonal().copy(), points.y.reshape(len(points.y), -1)
        lags = 2 ** np.arange(max(len(y) // 32, 1).bit_length())
        for d, order in enumerate(np.argsort(points.z, axis=0, kind="stable").T):
            z, along = points.z[order, d], y[order]
            unexplained = np.array([np.mean((along[lag:] - along[:-lag]) ** 2) / 2 for lag in lags])
            is_lost = unexplained > y.var() / 2
            if is_lost.any() and not is_lost[0]:
                lag = lags[is_lost.argmax()]
                rates[d] = max(rates[d], 1 / (np.median(z[lag:] - z[:-lag]) or np.inf))
        return self.replace_free(kernel, axes=np.diag(rates))

    def replace_free(self, kernel: Kernel, **fields: Any) -> Kernel:
        """Replace these fields, except for those that the user has fixed."""
        return kernel._replace(**fields | self.fixed)


class Coordinates:
    """The optimiser's coordinates around a kernel. Its terms that are off stay off; and unless it
    `rotates`, B stays."""

    def __init__(self, space: Hyperparameters, start: Kernel, rotates: bool) -> None:
        self.start, self.scale = start, space.units.features
        self.names = [name for name in SPANS if getattr(start, name) and name not in space.fixed]
        self.units = np.array([space.units.of(name) for name in self.names])
        n = len(self.scale)
        self.n_rates = n * ("axes" not in space.fixed)
        self.is_off_diagonal = ~np.eye(n, dtype=bool) & (rotates and space.may_rotate)
        rates = start.axes.diagonal() * self.scale
        self.rotation = start.axes * (self.scale / rates)[:, None]

        counts = len(self.names), self.n_rates, int(self.is_off_diagonal.sum())
        self._splits = np.cumsum(counts)[:-1]
        spans = [SPANS[name] for name in self.names] + [(n**-0.5, *AXIS_BOUNDS)] * counts[1]
        logs = np.log(np.reshape(spans, (-1, 3)))
        self.center, self.low, self.high = np.r_[logs, np.tile([0, -1e3, 1e3], (counts[2], 1))].T
        self.precision = np.repeat([PRECISION, AXIS_PRECISION, ROTATION_PRECISION * n], counts)
        if space.units.has_clock and "drift_rate" in self.names:
            self.low[self.names.index("drift_rate")] = np.log(SLOWEST_BESIDE_A_CLOCK)
        if space.is_strict:
            self.precision[np.repeat([False, True, False], counts)] = STRICT_PRECISION
            for k in np.flatnonzero(np.array(self.names) == "smooth"):
                self.precision[k], self.center[k] = STRICT_PRECISION, 0.0
        numbers = np.array([getattr(start, name) for name in self.names]) / self.units
        vector = np.r_[
            np.log(numbers), np.log(rates[: counts[1]]), self.rotation[self.is_off_diagonal]
        ]
        self.vector = np.clip(vector, self.low, self.high)

    def per_group(self, numbers: float, rates: float, rotations: float) -> Floats:
        counts = np.diff(self._splits, prepend=0, append=len(self.vector))
        return np.repeat([numbers, rates, rotations], counts)

    def kernel(self, vector: Floats) -> Kernel:
        numbers, rates, rotations = np.split(vector, self._splits)
        fields: dict[str, Any] = dict(zip(self.names, (np.exp(numbers) * self.units).tolist()))
        if self.n_rates:
            rotation = self.rotation.copy()
            rotation[self.is_off_diagonal] = rotations
            fields["axes"] = (np.exp(rates) / self.scale)[:, None] * rotation
        return self.start._replace(**fields)

    def gradient(self, kernel: Kernel, slopes: dict[str, Any]) -> Floats:
        """Turn the result of `Kernel.slopes_in_fields` into the gradient in the vector."""
        by_rate = np.vecdot(slopes["axes"], kernel.axes)[: self.n_rates]
        by_rotation = (slopes["axes"] * kernel.axes.diagonal()[:, None])[self.is_off_diagonal]
        return np.concatenate([[slopes[name] for name in self.names], by_rate, by_rotation])

    def penalty(self, vector: Floats) -> tuple[float, Floats]:
        """The priors' negative log density, and its gradient."""
        gradient = self.precision * (vector - self.center)
        return float(0.5 * gradient @ (vector - self.center)), gradient
