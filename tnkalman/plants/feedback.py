"""Whether a record was made under a controller, and whether a free run can then score a model."""

import numpy as np
from scipy.linalg import lstsq

from tnkalman.backends import NUMPY
from tnkalman.plants.free_runs import Range
from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import Samples, Segments, evenly_spaced
from tnkalman.plants.simulator import Features
from tnkalman.plants.training import Trainer
from tnkalman.validation import Floats, Integers

PROBE_ORDER, PROBE_ROWS = 4, 4000
SIGNIFICANT = 14.0
"""A lag matters if it explains this many times the noise's variance, summed over the samples."""
FED_BACK_SHARE = 0.005
LONG_ORDER, SAMPLES_PER_COLUMN = 20, 8
"""The lags of a model that is to leave nothing linear unexplained, if the samples allow them."""
SMOOTH, NOISELESS = 0.03, 1e-6
"""An input is so if, at some high frequency, its spectrum is below this share of its variance."""
INCOHERENT = 0.3
HIGH_FREQUENCIES = np.linspace(np.pi / 2, np.pi, 32)
ARX_ORDERS = 1, 2, 3, 4, 6, 10
LONGEST_RUN = 1000
TOO_FEW_LAGS = 30.0
"""A model has too few lags if its error one step ahead is this many times the least."""
POOR_RUN, RUNAWAY = 0.7, 1.5
"""A free run's RMSE, over the output's standard deviation."""


def follows_the_outputs(samples: Samples, k: int) -> bool:
    """Whether input k may be a controller's answer to the outputs of the same sample."""
    if not _is_granger_caused_by_outputs(samples, k):
        return False
    # Past outputs also predict a smooth input that is measured with noise, as they tell of its
    # true values. The two differ where the input is weakest. A controller puts the outputs' noise
    # there, whereas the noise of the input's own sensor is unrelated to them.
    floor, coherence = _measure_floor(samples, k)
    return floor > SMOOTH or coherence > INCOHERENT


def is_noise_fed_back(samples: Samples, times: Integers, window: int) -> bool:
    """Whether a notable share of every input is a controller's answer to that sample's noise."""
    if not samples.u.shape[1]:
        return False
    times, near = (
        times[evenly_spaced(len(times), PROBE_ROWS)],
        tuple(range(1, min(PROBE_ORDER, window) + 1)),
    )
    X = Lags(near, (near,) * samples.u.shape[1]).table(samples, times)
    y_innovations, u_innovations = (
        regress_out(Features.linear(X)(X), each[times]) for each in (samples.y, samples.u)
    )
    for k, innovations in enumerate(u_innovations.T):
        answer = innovations.var() - regress_out(y_innovations, innovations).var()
        is_clear = answer > max(FED_BACK_SHARE * samples.u[times, k].var(), innovations.var() / 20)
        if not (is_clear and follows_the_outputs(samples, k)):
            return False
    return True


def needs_feedback_to_be_stable(samples: Samples, window: int, limits: Range) -> bool:
    """Whether the outputs stay in their range only by feedback, as an unstable plant's do. A free
    run lacks that feedback, so even the true model's run leaves the record.

    The sign is that most linear models which predict one step well run away, and none runs well.
    """
    inputs = range(samples.u.shape[1])
    if not any(_is_granger_caused_by_outputs(samples, k) for k in inputs):
        return False
    follows = [follows_the_outputs(samples, k) for k in inputs]
    longest, times = _long_past(samples, len(follows) + samples.y.shape[1])
    spread = np.maximum(samples.y[times].std(axis=0), 1e-9 * limits.width)
    trainer = Trainer(samples, Segments.within(samples.usable(window), LONGEST_RUN), limits)
    errors, noises = [], []
    for past in (longest[:order] for order in ARX_ORDERS if order <= min(window, len(longest))):
        lags = Lags(past, tuple(past if is_late else (0, *past) for is_late in follows))
        model = trainer.fit_one_step(lags, Features.linear(trainer.table(lags)[0]), 1.0)
        squares = trainer.errors(model)[trainer.segments.inside] ** 2
        errors.append(np.max(np.sqrt(squares.mean(axis=0)) / spread))
        noises.append(np.max(np.sqrt(model.noise) / spread))
    # Where no input shows a controller, any model that runs well speaks for an open loop.
    most_noise = TOO_FEW_LAGS * min(noises) if any(follows) else np.inf
    apt = np.array(errors)[np.array(noises) <= most_noise]
    return bool(apt.min() > POOR_RUN and np.median(apt) > RUNAWAY)


def regress_out(known: Floats, y: Floats) -> Floats:
    """The residuals of least squares."""
    return y - known @ lstsq(known, y, 1e-10, lapack_driver="gelsy")[0]


def _is_granger_caused_by_outputs(samples: Samples, k: int) -> bool:
    """Within one sample, cause and effect look alike. But in an open loop, past outputs tell
    nothing of an input that its own past does not (Granger, 1969)."""
    own, times = _long_past(samples, samples.u.shape[1])
    X = Lags((), (own,) * samples.u.shape[1]).table(samples, times)
    outputs = Lags(own[:2], ((),) * samples.u.shape[1]).table(samples, times)
    u, y, known = samples.u[times, k, None], samples.y[times], Features.linear(X)(X)
    if not np.ptp(u):
        return False
    left = regress_out(known, np.hstack([u, outputs]))
    # A linear controller with a fixed set point leaves no trace but that y mirrors u exactly. So
    # does a linear plant without noise, and only an input that is white, held or without any
    # noise of its own tells them apart.
    without_u, with_u = (
        regress_out(np.hstack([known, outputs, *now]), y).var(axis=0) for now in ([], [u])
    )
    if ((with_u < 1e-12 * y.var(axis=0)) & (with_u < 1e-6 * without_u)).any():
        is_white = left[:, 0].var() > u.var() * (1 - (SIGNIFICANT + 2 * X.shape[1]) / len(u))
        is_held = np.mean(u[:, 0] == samples.u[times - 1, k]) > 0.3
        return not (is_white or is_held or _measure_floor(samples, k)[0] < NOISELESS)
    before, after = left[:, 0].var(), regress_out(left[:, 1:], left[:, :1]).var()
    return bool(
        (before - after) * len(u)
        > (SIGNIFICANT + 2 * outputs.shape[1]) * max(after, 1e-12 * u.var())
    )


def _measure_floor(samples: Samples, k: int) -> tuple[float, float]:
    """At the high frequency where input k is weakest: its spectrum over its variance, and the share
    of that which is coherent with the outputs."""
    n_signals = 1 + samples.y.shape[1]
    past, times = _long_past(samples, n_signals)
    signals = np.column_stack([samples.u[:, k], samples.y])
    signals = signals / np.maximum(signals[times].std(axis=0), 1e-300)
    X = signals[times[:, None] - past].reshape(len(times), -1)
    features = Features.linear(X)
    weights = lstsq(features(X), signals[times])[0]
    slopes, errors = features.whitening @ weights[1:], signals[times] - features(X) @ weights

    # The signals' joint spectrum is roots @ roots^H, by their vector autoregression.
    shifts = np.exp(-1j * np.outer(HIGH_FREQUENCIES, past))
    polynomial = (shifts @ slopes.reshape(len(past), -1)).reshape(-1, n_signals, n_signals).mT
    noise = NUMPY.triangle(errors).T / np.sqrt(len(times))
    roots = np.linalg.pinv(np.eye(n_signals) - polynomial) @ noise
    spectrum = np.sum(abs(roots[:, 0]) ** 2, axis=1)
    floor, weakest = spectrum.min(), roots[spectrum.argmin()]
    unrelated = np.sum(abs(regress_out(weakest[1:].T, weakest[0])) ** 2)
    return float(floor), float(1 - unrelated / max(floor, 1e-300))


def _long_past(samples: Samples, n_signals: int) -> tuple[tuple[int, ...], Integers]:
    """As many lags of each signal as the samples afford, and times that have them all."""
    for order in range(LONG_ORDER, 0, -1):
        times = np.flatnonzero(samples.usable(order))
        if len(times) >= SAMPLES_PER_COLUMN * n_signals * (order - 1):
            break
    return tuple(range(1, order + 1)), times[evenly_spaced(len(times), PROBE_ROWS)]
