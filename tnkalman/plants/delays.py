"""When each input starts to act: its dead time, and whether it acts within the same sample."""

from typing import NamedTuple

import numpy as np
from scipy.signal import correlate

from tnkalman.backends import NUMPY
from tnkalman.plants.feedback import (
    PROBE_ORDER,
    PROBE_ROWS,
    SIGNIFICANT,
    follows_the_outputs,
    regress_out,
)
from tnkalman.plants.lags import Lags, Listed
from tnkalman.plants.samples import Samples, evenly_spaced
from tnkalman.plants.simulator import Features
from tnkalman.validation import Floats, Integers, Mask

CLEARLY_LATE, FURTHEST = 30.0, 10
"""A lag past the window matters if it explains this many times the noise's variance. Such lags are
searched up to that many times the window."""


class Delays(NamedTuple):
    first_lags: Listed
    """Each input's first lag, which is 1 if no dead time shows."""
    cautions: tuple[str, ...]
    """What the user should be warned of."""


def find_delays(samples: Samples, times: Integers, window: int, max_lag: int) -> Delays:
    times, first_lags, cautions = times[evenly_spaced(len(times), PROBE_ROWS)], [], []
    for k in range(samples.u.shape[1]):
        strengths = _cross_correlations(samples, k, max(FURTHEST * window, 100))
        matters = _lags_that_matter(samples, times, k, window)
        if matters is None:  # too few samples to weigh all lags at once
            matters = strengths[: window + 1] > SIGNIFICANT
        if matters[0] and follows_the_outputs(samples, k):
            matters[0] = False
            cautions.append(
                f"Input {k} moves with y within one sample, but it also follows y, as in a closed "
                "loop. Lag 0 would then model the controller, so it is left out. If the plant "
                "does respond at once, list 0 in input_lags."
            )
        if (late := int(strengths.argmax())) > window and strengths[late] > CLEARLY_LATE:
            advice = "Raise max_lag" if late > max_lag else "The record is too short for max_lag"
            cautions.append(
                f"Input {k} seems to act after {late} samples, but lags were tried only up to "
                f"{window}. {advice}, or list that lag in input_lags."
            )
        first_lags.append(int(np.argmax(matters)) if matters.any() else 1)
    return Delays(tuple(first_lags), tuple(cautions))


def _lags_that_matter(samples: Samples, times: Integers, k: int, window: int) -> Mask | None:
    """Find the lags at which the input or its square clearly adds to a linear model."""
    near, n_inputs = tuple(range(1, min(PROBE_ORDER, window) + 1)), samples.u.shape[1]
    X = Lags(near, tuple(near * (other != k) for other in range(n_inputs))).table(samples, times)
    known, own = Features.linear(X)(X), samples.u[times[:, None] - np.arange(window + 1), k]
    own, y = own - own.mean(), samples.y[times]
    if len(y) < 2 * (known.shape[1] + 2 * own.shape[1] + y.shape[1]):
        return None
    gains = _gains(known, own, y), _gains(np.hstack([known, own]), own**2, y)
    return np.maximum(*gains).max(axis=1) > SIGNIFICANT


def _gains(known: Floats, tried: Floats, y: Floats) -> Floats:
    """What each tried column explains of each y, beyond the known ones and those after it."""
    columns, n_tried = np.hstack([known, tried[:, ::-1], y]), tried.shape[1]
    # Row by row, R tells what each column adds to those before it.
    squares = NUMPY.triangle(columns)[known.shape[1] :, -y.shape[1] :] ** 2
    noise = squares[n_tried:].sum(axis=0) / max(len(y) - columns.shape[1], 1)
    return squares[:n_tried][::-1] / np.maximum(noise, 1e-24 * y.var(axis=0) + 1e-300)


def _cross_correlations(samples: Samples, k: int, furthest: int) -> Floats:
    """For each lag, the squared z-score between what is new in the input, or in its square, and
    what is new in an output. Each lag is weighed alone, so a short record suffices."""
    order = tuple(range(1, PROBE_ORDER + 1))
    times = np.flatnonzero(samples.usable(PROBE_ORDER))
    if len(times) < 4 * PROBE_ORDER:
        return np.zeros(furthest + 1)

    def innovations_of(signal: Floats) -> Floats:
        past = np.column_stack([np.ones(len(times)), signal[times[:, None] - order]])
        innovations = np.zeros(samples.size)
        innovations[times] = regress_out(past, signal[times])
        return innovations / max(
            np.linalg.norm(innovations), 1e-9 * np.linalg.norm(signal[times]), 1e-300
        )

    u, result = samples.u[:, k] - samples.u[times, k].mean(), np.zeros(furthest + 1)
    for effect in map(innovations_of, samples.y.T):
        for cause in map(innovations_of, (u, u**2)):
            sums, chance = (
                correlate(effect**p, cause**p)[samples.size - 1 :][: furthest + 1] for p in (1, 2)
            )
            scores = sums**2 / np.maximum(chance, 1 / len(times))
            result[: len(scores)] = np.maximum(result[: len(scores)], scores)
    return result
