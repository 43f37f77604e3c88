"""How large each coefficient of a train is, and how well the rows have measured it.

With the train canonical at a site, that site's core is turned into the eigenvectors of its two
bonds' Gram matrices. A coefficient g then has about the information h, beside the prior's 1. If it
is only noise, h g^2 is gamma^2 times a chi-square with one degree of freedom, for gamma = h / (1 +
h).
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tangent_space import site_moments
from tnkalman.trains.canonical import Cores, move_center
from tnkalman.trains.information_term import Components, gram_matrices
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.validation import Floats


class Spectrum(NamedTuple):
    """Both fields have the shape of the site's core."""

    coefficients: Floats
    """g, the core's coefficients."""
    information: Floats
    """h, the information on each coefficient."""

    @property
    def energy(self) -> float:
        """The function's sum of squares over the rows, in units of the noise."""
        return float(np.sum(self.information * self.coefficients**2))

    @property
    def freedom(self) -> Floats:
        """gamma, each coefficient's share of a degree of freedom."""
        return self.information / (1 + self.information)


def spectra_of(mean: Cores, components: Components) -> list[Spectrum]:
    """`mean` is canonical at its first site."""
    (masses, moments), cores, centers = components.in_use(), mean, [mean[0]]
    for site in range(1, len(mean)):
        cores = move_center(cores, site - 1, site)
        centers.append(cores[site])
    found = []
    for core, own in zip(centers, site_moments(NUMPY, cores, mean, moments)):
        left, middle, right = gram_matrices(NUMPY, masses[:, None, None] * own.left, *own[1:])
        (a, U), (b, V) = (np.linalg.eigh(gram / (gram.trace() + TINY)) for gram in (left, right))
        information = a.clip(0)[:, None, None] * middle.diagonal()[:, None] * b.clip(0)
        rotated = rotate_core(Site(NUMPY, core.shape, True), core, U.T, np.eye(len(middle)), V.T)
        found.append(Spectrum(rotated, information))
    return found


def as_measured(basis: LearntBasis, estimate: Estimate) -> list[LearntSite]:
    """For each input, a site whose features are the mean's own slices along it, each weighed by
    the rows. Its relevance and its length scale are then the learnt function's."""
    found = []
    for site, (g, h) in zip(basis._sites, spectra_of(estimate.mean, estimate.components)):
        weighted = g * np.sqrt(h / (h.sum(axis=(0, 2), keepdims=True) + TINY))
        slices = weighted.transpose(1, 0, 2).reshape(len(site.variances), -1)
        series = site.coefficients * np.sqrt(site.variances) @ slices
        found.append(site._replace(coefficients=series, variances=np.ones(series.shape[1])))
    return found
