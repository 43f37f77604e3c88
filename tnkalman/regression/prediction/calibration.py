"""Scales the model's variance to the errors that it makes: by input, and as time goes on."""

from typing import NamedTuple

import numpy as np

from tnkalman.likelihood.noise_profile import CAP, Errors, Profile
from tnkalman.validation import Floats

RECENT = 350
"""A stream's errors that set the scale."""
QUANTILE, ITS_SQUARE = 0.95, 1.96**2
LEEWAY = 0.6, 1.5
"""How far the variance may be from the mean squared error, so that 95% intervals hold 95%."""


class Calibration(NamedTuple):
    profile: Profile
    recent: Floats
    """The latest ratios, over the profile."""
    scale: float = 1.0

    @classmethod
    def none(cls) -> "Calibration":
        return cls(Profile.flat(), np.empty(0))

    @classmethod
    def fit(cls, errors: Errors, by_input: bool, n_recent: int) -> "Calibration":
        profile = Profile.fit(errors) if by_input else Profile.flat()
        return cls(profile, np.empty(0)).update(errors, n_recent)

    def update(self, errors: Errors, n_recent: int = RECENT) -> "Calibration":
        recent = np.r_[self.recent, errors.ratios / self.profile(errors.covariates)][-n_recent:]
        mean = capped_mean(recent)
        scale = np.clip(np.quantile(recent, QUANTILE) / ITS_SQUARE, *np.multiply(LEEWAY, mean))
        # The part of its distance from 1 that chance could explain is left out.
        log, chance = np.log(max(scale, 0.01)), 2 / len(recent) ** 0.5
        shrunk = log * (1 - (chance / max(abs(log), chance)) ** 2)
        return Calibration(self.profile, recent, float(np.exp(shrunk)))

    def factor(self, covariates: Floats) -> Floats:
        return self.scale * self.profile(covariates)


def capped_mean(ratios: Floats) -> float:
    return float(np.minimum(ratios, CAP * max(np.quantile(ratios, 0.98) / 5, 0.01)).mean())
