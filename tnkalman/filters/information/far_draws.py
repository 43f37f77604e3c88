"""Draws for the part of the variance that a train below full rank has far from all rows.

That part is no quadratic form of the features, so no train has it exactly. It stands for the
functions of the prior about which the rows say nothing. Those are found among the sums of the
kernel at some far places, and are scaled to the variance that is due there.
"""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.spread import domain_of, spread_over
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.gaussian import Gaussian
from tnkalman.filters.information.kernel import kernel, site_kernels
from tnkalman.graphs.information_catalog import WHITENING
from tnkalman.trains.information_term import Components
from tnkalman.trains.stacking import StackedFeatures, each_site, stack
from tnkalman.trains.sums import Summand
from tnkalman.validation import Floats

N_PLACES, MOST_INPUTS = 256, 12
"""Among more inputs, so few places would cover nothing."""
NOTABLE = 0.2
"""A place is far if the part is this share of its variance."""
RESOLVED = 1e-8
"""The least eigenvalue of the places' kernel matrix that counts, as a share of the largest."""


def far_trains(
    gaussian: Gaussian,
    components: Components,
    feature_map: FeatureMap,
    count: int,
    random: np.random.Generator,
) -> tuple[Summand, ...]:
    """The trains of `count` draws, if any of some random places is far."""
    box = domain_of(basis := feature_map.basis)
    if gaussian.nearby is None or box is None or basis.n_inputs > MOST_INPUTS:
        return ()
    places = feature_map.features(spread_over(basis, box, random.random((N_PLACES, len(box.T)))))
    scaled = gaussian.scales.apply(gaussian.marginals(NUMPY, places)[1])
    due = scaled.whole - scaled.linear - scaled.independent
    if not len(far := np.flatnonzero(due > NOTABLE * scaled.whole)):
        return ()
    places = StackedFeatures(places.array[:, far], places.sizes)
    values, vectors = np.linalg.eigh(gram := kernel(NUMPY, places, places))
    is_resolved = values > RESOLVED * values[-1]
    orthonormal = vectors[:, is_resolved] / np.sqrt(values[is_resolved])
    information, directions = np.linalg.eigh(
        orthonormal.T @ _information(components, places.array) @ orthonormal
    )
    root = orthonormal @ directions / (1 + information.clip(0))
    # Where the components contradict the variance, a large factor would spoil the known ground.
    root /= max(np.square(gram @ root).sum() / due[far].sum(), 1.0) ** 0.5
    return (Summand.of_products(places, root @ random.standard_normal((root.shape[1], count))),)


def _information(components: Components, features: Floats) -> Floats:
    """Psi_m^T Lambda Psi_n, from stacked features."""
    masses, moments = components.in_use()
    total = np.zeros((features.shape[1],) * 2)
    for mass, *own in zip(masses, *moments):
        weighted = each_site(NUMPY, WHITENING, stack(own), features)
        total += mass * site_kernels(NUMPY, weighted, features).prod(axis=0)
    return total
