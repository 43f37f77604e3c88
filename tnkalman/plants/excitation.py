"""How a record moved each input, and whether a new input asks for more than that.

No band can hold the errors there. A saturation that the record never reached, or the effect of an
input that never moved, leaves no trace in the model's variance.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lstsq

from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import Samples
from tnkalman.plants.simulator import Features
from tnkalman.storage import require_shapes
from tnkalman.validation import Floats

N_LEVELS = 65
TAIL_SHARE, TAIL_MARGIN = 0.1, 1.5
"""A new draw passes the record's extremes by more, the further its outermost levels spread."""
LEAST_MARGIN, MOST_MARGIN = 0.15, 0.5
"""The margin's bounds, as shares of the input's range."""
NOTABLE_SHARE, FAR = 0.02, 3.0
"""An input is new if that share of it is past the margin, or any of it is this many margins out."""
ORDER, SAMPLES_PER_COLUMN = 3, 8
SURPRISE = 3.0
"""An input moves in a new way if its residual is this many times the record's largest."""
ROUNDING = 1e-6
FIRST_MOVE = "reaches {:.4g}, but in the training record it never moved from {:.4g}"


class Excitation(NamedTuple):
    """The last axis of each field is over the inputs."""

    levels: Floats
    """Values that each input took, in order, from its lowest to its highest."""
    margins: Floats
    """How far from those a value may be."""
    weights: Floats
    """Predict each input from a constant, its own latest values and the other inputs'."""
    tolerances: Floats
    """How large that prediction's residual may be."""

    @classmethod
    def measure(cls, samples: Samples) -> Self | None:
        """None for a record without inputs, or without a whole sample."""
        u = samples.u[samples.usable(0)]
        if not u.size:
            return None
        distinct = [np.unique(column) for column in u.T]
        shares = np.linspace(0, 1, N_LEVELS)
        levels = np.column_stack([np.quantile(own, shares, method="nearest") for own in distinct])
        inner = np.column_stack(
            [np.quantile(own, [TAIL_SHARE, 1 - TAIL_SHARE]) for own in distinct]
        )
        tails, widths = abs(levels[[0, -1]] - inner).max(axis=0), np.ptp(levels, axis=0)
        margins = np.clip(TAIL_MARGIN * tails, LEAST_MARGIN * widths, MOST_MARGIN * widths)
        rounding = ROUNDING * abs(levels).max(axis=0)
        weights, largest = _fit_predictors(samples)
        return cls(levels, margins + rounding, weights, SURPRISE * largest + 10 * rounding)

    def require_inputs(self, n_inputs: int) -> None:
        """Check one from a file."""
        n_lags = max((len(self.weights) - 1) // max(n_inputs, 1), 1)
        shapes = (N_LEVELS, n_inputs), (n_inputs,), (1 + n_lags * n_inputs, n_inputs), (n_inputs,)
        require_shapes("the record of its inputs", *zip(self, shapes))

    def find_novelties(self, samples: Samples) -> dict[int, str]:
        """For each input that the record did not excite like this, a phrase that says how."""
        found = {k: self._describe_level(k, u[~np.isnan(u)]) for k, u in enumerate(samples.u.T)}
        if any(found.values()):  # such an input also spoils the predictions of the others
            return {k: phrase for k, phrase in found.items() if phrase}
        n_inputs = len(self.margins)
        X, u = _tabulate(samples, (len(self.weights) - 1) // n_inputs - 1)
        is_new = (abs(u - self.weights[0] - X @ self.weights[1:]) > self.tolerances).any(axis=0)
        phrase = "moves in a way that it never did in the training record: faster, or at other "
        phrase += "frequencies" + ", or apart from the other inputs" * (n_inputs > 1)
        return {int(k): phrase for k in np.flatnonzero(is_new)}

    def _describe_level(self, k: int, u: Floats) -> str:
        levels, margin = self.levels[:, k], self.margins[k]
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, u)]
        distances = abs(u - nearest)
        is_often = np.sum(distances > margin) > NOTABLE_SHARE * len(u)
        if not (is_often or (distances > FAR * margin).any()):
            return ""
        value, low, high = u[distances.argmax()], levels[0], levels[-1]
        if low == high:
            return FIRST_MOVE.format(value, low)
        if low < value < high:
            record = f"it came no nearer to that than {nearest[distances.argmax()]:.4g}"
        else:
            record = f"it stayed between {low:.4g} and {high:.4g}"
        return f"reaches {value:.4g}, but in the training record {record}"


def find_first_moves(record: Samples, samples: Samples) -> dict[int, str]:
    """As `find_novelties`, for only the inputs that never moved. This needs no fit."""
    found = {}
    for k, (old, new) in enumerate(zip(record.u.T, samples.u.T)):
        if (level := np.fmin.reduce(old)) == np.fmax.reduce(old):
            moved = new[abs(new - level) > ROUNDING * abs(level)]
            if len(moved):
                found[k] = FIRST_MOVE.format(moved[abs(moved - level).argmax()], level)
    return found


def _fit_predictors(samples: Samples) -> tuple[Floats, Floats]:
    """The weights, and each input's largest residual. That is infinite for too few samples."""
    n_inputs = samples.u.shape[1]
    for order in range(ORDER, -1, -1):
        X, u = _tabulate(samples, order)
        if len(X) >= SAMPLES_PER_COLUMN * X.shape[1]:
            break
    else:
        return np.zeros((1 + n_inputs, n_inputs)), np.full(n_inputs, np.inf)
    weights = np.zeros((1 + X.shape[1], n_inputs))
    for k in range(n_inputs):
        known = np.arange(X.shape[1]) != k * (order + 1)
        weights[0, k] = u[:, k].mean()
        if known.any():
            features = Features.linear(X[:, known])
            slopes = features.whitening @ lstsq(features(X[:, known]), u[:, k])[0][1:]
            weights[0, k] -= features.offset @ slopes
            weights[1:][known, k] = slopes
    return weights, abs(u - weights[0] - X @ weights[1:]).max(axis=0)


def _tabulate(samples: Samples, order: int) -> tuple[Floats, Floats]:
    """Each input at the lags from 0 to `order`, and the inputs now, where none is missing."""
    times = np.flatnonzero(samples._replace(y=samples.y[:, :0]).usable(order))
    lags = Lags((), (tuple(range(order + 1)),) * samples.u.shape[1])
    return lags.input_columns(samples.u, times), samples.u[times]
