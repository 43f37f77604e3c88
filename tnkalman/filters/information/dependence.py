"""Tests whether one component still describes the rows, which makes a step about twice as quick.

One Kronecker product is right if the sites vary independently. In the eigenvectors of a site's
moments, the product of two different coordinates of a row has zero mean. If the sites are
independent, so has the product of two sites' such scores, even when one of them drifts. One more
score, the row's centred fit to the site's moments, sees rows that avoid a corner of their box.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs.information_catalog import ROTATION
from tnkalman.trains.stacking import each_site, stack, stack_features
from tnkalman.validation import Floats

N_SCORES = 2
"""The number of products that are scored at each site. Two see a dependence that is symmetric, as
on a ring."""
THRESHOLD = 6.0
"""The threshold of the test, in standard errors. It is high because every pair of sites is tested
in every block."""
ROUNDING = 1e-20
"""The rounding error of a squared sum of scores. At a site that is constant, they are all
rounding errors."""
LEAST_ROWS = 256
"""Shorter blocks could not show a dependence, so they are taken to have one."""


def are_dependent(moments: Sequence[Floats], units: Sequence[Floats], masses: Floats) -> bool:
    """Whether rows with these unit features and masses contradict the one component given."""
    if len(masses) < LEAST_ROWS:
        return True
    spectra = [NUMPY.eigh(own[0]) for own in moments]
    values, vectors = (stack([each[..., ::-1] for each in part]) for part in zip(*spectra))
    rotated = each_site(NUMPY, ROTATION, stack_features(units).array, vectors).mT
    fits, weights = values[:, None] @ rotated**2, masses / masses.max()
    products = rotated[:, :1] * rotated[:, 1 : 1 + N_SCORES]
    scores = np.concatenate([products, fits - (fits @ weights / weights.sum())[..., None]], axis=1)
    weighted = scores.reshape(-1, len(weights)) * np.sqrt(weights)
    sites = np.arange(len(units)).repeat(scores.shape[1])
    sums, variances = weighted @ weighted.T, weighted**2 @ (weighted**2).T
    return bool(
        (sums**2 > THRESHOLD**2 * variances + ROUNDING)[np.not_equal.outer(sites, sites)].any()
    )
