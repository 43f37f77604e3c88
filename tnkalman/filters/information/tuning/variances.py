"""Reads the prior's variances off the train: each follows its feature's share of the energy.

The evidence would weigh all of a core's coefficients alike, most of which belong to spare ranks,
and so it drives the interactions to zero. The energy weighs each by what it adds to the function.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.tuning.spectra import Spectrum
from tnkalman.validation import Floats, Mask

OVER_BONDS = 0, 2
SIGNIFICANCE = 2.0
"""The standard deviations of noise that are taken off a feature's energy, beside its mean."""
LEAST_FREEDOM = 0.3
"""The shrinkage of a feature's coefficients is undone as if gamma were at least this."""
RELEVANCE_POWER, SMOOTHNESS_POWER = 0.5, 0.6
"""The powers on an input's share of the energy, and on each feature's share of that. Powers below 1
leave room for what the train has not found yet, above all for interactions."""
TRIAL_DECAY = 0.1
"""A feature on trial gets at most this share of the variances before it."""
LEAST_MET, NOTABLE, SMALLEST = 0.3, 1e-3, 1e-14
CLEAR, MEAN_SQUARE = 16.0, 3.0
"""The prior is scaled until the coefficients with this much energy have that mean square. Fainter
ones hold mostly noise, which would widen the prior without end."""
WIDEST = 1000.0
"""The most prior variance, in variances of y."""
DAMPING, LARGEST_STEP = 0.7, 1.5
"""The damping of a change in the logarithm of a variance, and the largest such change."""


def variance_factors(
    variances: Sequence[Floats], spectra: Sequence[Spectrum], y_variance: float
) -> list[Floats]:
    """What each feature's prior variance is to be multiplied by."""
    factors = []
    for own, spectrum in zip(variances, spectra):
        present = own / own[0]
        steps = DAMPING * np.log(_wanted(present, spectrum) / present)
        factors.append(np.exp(steps.clip(-LARGEST_STEP, LARGEST_STEP)))
    total = sum(np.log(own @ by) for own, by in zip(variances, factors))
    step = min(_step_of_scale(spectra), np.log(WIDEST * y_variance) - total)
    return [by * np.exp(step / len(factors)) for by in factors]


def _step_of_scale(spectra: Sequence[Spectrum]) -> float:
    """MacKay's update of the whole prior's variance, as a logarithm."""
    squares = freedom = 1.0
    for spectrum in spectra:
        (g, h), gamma = spectrum, spectrum.freedom
        is_clear = h * g**2 > CLEAR
        squares += np.sum(gamma * g**2, where=is_clear) / MEAN_SQUARE
        freedom += np.sum(gamma, where=is_clear)
    return float(np.clip(np.log(squares / freedom), -LARGEST_STEP, LARGEST_STEP))


def energy_shares(variances: Floats, spectrum: Spectrum) -> Floats:
    """Each feature's share of the function's mean square, or 0 if noise could explain it."""
    (g, h), gamma = spectrum, spectrum.freedom
    energies, noise = np.sum(h * g**2, OVER_BONDS), gamma**2
    excess = (
        energies - noise.sum(OVER_BONDS) - SIGNIFICANCE * np.sqrt(2 * np.sum(noise**2, OVER_BONDS))
    )
    signals = excess / np.maximum(gamma.max(OVER_BONDS), LEAST_FREEDOM) ** 2
    found = np.where(signals > 1, signals, 0.0)
    return found / _met(variances, spectrum) / max(spectrum.energy, 1.0)


def serves_other_ground(variances: Floats, spectrum: Spectrum) -> Mask:
    """Whether each feature lies mostly on ground without rows, and has much of the variance."""
    return (_met(variances, spectrum) < LEAST_MET) & (variances > NOTABLE * variances.sum())


def _met(variances: Floats, spectrum: Spectrum) -> Floats:
    """Each feature's mean square on the rows, as a share of the largest."""
    squares = spectrum.information.sum(OVER_BONDS) / variances + TINY
    return np.maximum(squares / squares.max(), SMALLEST)


def _wanted(present: Floats, spectrum: Spectrum) -> Floats:
    """The variances of one site, as shares of its first feature's."""
    shares = energy_shares(present, spectrum)
    relevance = shares[1:].sum() + TINY
    wanted = (
        min(relevance, 1.0) ** RELEVANCE_POWER * (shares / relevance).clip(0, 1) ** SMOOTHNESS_POWER
    )

    # A feature that is not found is on trial, at no more than the variance where the rows could
    # just show it. One that lies mostly on ground without rows is not lowered below that.
    just_visible = present / np.maximum(spectrum.information.max(OVER_BONDS), 1e-100)
    least = np.where(_met(present, spectrum) < LEAST_MET, present, 0.0)
    wanted[0] = 1.0
    for i in np.flatnonzero(shares[1:] == 0) + 1:
        trial = TRIAL_DECAY * wanted[max(i - 2, 0) : i].max()
        wanted[i] = min(just_visible[i], max(least[i], trial, SMALLEST))
    return wanted
