"""Two tanks in cascade: a pump fills the upper one, which drains into the lower one."""

from typing import NamedTuple

import numpy as np

from tnkalman.validation import Floats, integer

SAMPLE_SECONDS = 4.0
SUBSTEPS = 4
BRIM = 10.0
PUMP, UPPER_OUTLET, LOWER_OUTLET = 0.043, 0.05, 0.052  # a second, with levels in volts
SPILL_SHARE = 0.6
"""Of the upper tank's overflow, this much lands in the lower tank."""


class TanksData(NamedTuple):
    """Two separate experiments on the cascaded tanks. Each series is in volts, of shape (samples,).

    Attributes:
        u_train: The pump's voltage in the training experiment.
        y_train: The lower tank's level in the training experiment.
        u_test: The pump's voltage in the test experiment.
        y_test: The lower tank's level in the test experiment.

    Example:
        >>> from tnkalman.datasets import simulate_tanks
        >>> u_train, y_train, u_test, y_test = simulate_tanks(100)
        >>> y_test.shape
        (100,)
    """

    u_train: Floats
    y_train: Floats
    u_test: Floats
    y_test: Floats


def simulate_tanks(n_samples: int = 1024, *, seed: int = 0, noise_std: float = 0.02) -> TanksData:
    """Simulate two experiments on tanks with square-root outflow, which overflow at 10 V.

    Args:
        n_samples: The length of each experiment. Samples are 4 s apart.
        seed: The seed of the pump's voltage and of the noise.
        noise_std: The standard deviation of the noise on the level, in volts.

    Returns:
        A `TanksData`, with four series of shape (n_samples,).

    Raises:
        ValueError: If `n_samples` is below 1, or `noise_std` is negative.

    Example:
        >>> from tnkalman.datasets import simulate_tanks
        >>> simulate_tanks(200, seed=1).y_train.shape
        (200,)
    """
    n_samples = integer(n_samples, "n_samples")
    if not 0 <= noise_std < np.inf:
        raise ValueError(f"noise_std must be finite and not negative, got {noise_std!r}")
    random, series = np.random.default_rng(seed), []
    for _ in range(2):
        u = _pump_voltage(n_samples, random)
        series += [u, _lower_level(u) + noise_std * random.standard_normal(n_samples)]
    return TanksData(*series)


def _pump_voltage(n_samples: int, random: np.random.Generator) -> Floats:
    """Sines of random phase, with periods from one minute to half an hour."""
    periods = np.geomspace(60, 1800, 24)
    angles = np.outer(SAMPLE_SECONDS * np.arange(n_samples), 2 * np.pi / periods)
    waves = np.sin(angles + random.uniform(0, 2 * np.pi, len(periods))).sum(axis=1)
    return np.clip(2.9 + 1.1 * waves / np.sqrt(len(periods) / 2), 0.0, None)


def _lower_level(u: Floats) -> Floats:
    tanks, levels = (5.0, 5.0), []
    for voltage in u.tolist():
        levels.append(tanks[1])
        tanks = next_levels(*tanks, voltage)
    return np.array(levels)


def next_levels(upper: float, lower: float, voltage: float) -> tuple[float, float]:
    """After one sample."""
    dt = SAMPLE_SECONDS / SUBSTEPS
    for _ in range(SUBSTEPS):
        drained = min(dt * UPPER_OUTLET * upper**0.5, upper)
        upper += dt * PUMP * voltage - drained
        spilt, upper = max(upper - BRIM, 0.0), min(upper, BRIM)
        lower += drained + SPILL_SHARE * spilt - dt * LOWER_OUTLET * lower**0.5
        lower = min(max(lower, 0.0), BRIM)
    return upper, lower
