"""Shrinks the parts of a TNIF's mean that hold mostly noise.

A core has a function of its input for each pair of bond directions, and a Kronecker prior gives all
of them the same freedom. Yet a sum of one function of each input needs only one in four. The others
fit noise, and far from the mean of y, where a search for an optimum looks, their errors multiply.
So each is shrunk by the rule of James and Stein, which leaves a clear one nearly as it is.
"""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.tangent_space import environments
from tnkalman.trains.canonical import Cores, canonical, move_center
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.least_squares import is_complete
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.validation import Floats

NOISE_SHARE = 0.5
"""The prior has shrunk the coefficients already, and discounted rows understate their information.
So only this share of the noise's energy is taken off."""


def shrink(mean: Cores, components: Components) -> Cores:
    """Both means are canonical at the first site. One of full rank is the exact GP's, and stays as
    it is. So does one with several components, whose information is no Kronecker product."""
    masses, moments = components.in_use()
    if len(masses) > 1 or is_complete(mean):
        return mean
    rights, left = environments(NUMPY, mean, moments, rightward=False), masses[:, None, None]
    for d, (own, right) in enumerate(zip(moments, rights)):
        site = Site(NUMPY, mean[d].shape, True)
        mean = (*mean[:d], _shrunk(site, mean[d], left[0], own[0], right[0]), *mean[d + 1 :])
        if d + 1 < len(mean):
            mean = move_center(mean, d, d + 1)
            left = extend_environment(site, left, mean[d], own, mean[d])
    return canonical(mean, 0)


def _shrunk(site: Site, core: Floats, left: Floats, moments: Floats, right: Floats) -> Floats:
    """A coefficient with the information h that is only noise has the energy (h / (1 + h))^2 on
    average. The first feature is nearly constant and passes the other sites on, so it stays."""
    (a, U), (b, V), same = np.linalg.eigh(left), np.linalg.eigh(right), np.eye(len(moments))
    rotated = rotate_core(site, core, U.T, same, V.T)
    h = a.clip(0)[:, None, None] * moments.diagonal()[1:, None] * b.clip(0)
    energy, noise = (h * rotated[:, 1:] ** 2).sum(axis=1), ((h / (1 + h)) ** 2).sum(axis=1)
    rotated[:, 1:] *= (np.maximum(energy - NOISE_SHARE * noise, 0.0) / (energy + TINY))[:, None]
    return rotate_core(site, rotated, U, same, V)
