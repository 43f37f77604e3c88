"""Between a filter's weights w and the weights z of a standard normal prior, with w = F z."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.graphs import smoothing_catalog as graphs
from tnkalman.graphs.operands import Operands
from tnkalman.trains.canonical import Cores
from tnkalman.validation import Floats

SMALLEST_PRIOR_STD = 1e-6
"""The smallest prior standard deviation that counts, as a share of a site's largest. Below it, the
filter's mean holds only what truncation left."""


class Whitening:
    def __init__(self, prior: Sequence[Floats], keeps_order: bool = False) -> None:
        """`keeps_order` is for diagonal factors, and leaves each feature in its place."""
        self.roots, self.inverses = [], []
        for factor in prior:
            if keeps_order:
                vectors, stds = np.eye(len(factor)), factor.diagonal()
            else:  # any F with the same F F^T serves, so it is made square
                vectors, stds, _ = np.linalg.svd(factor)
                stds = np.pad(stds, (0, len(vectors) - len(stds)))
            self.roots.append(vectors * stds)
            gains = stds / (stds**2 + (SMALLEST_PRIOR_STD * stds.max()) ** 2)
            self.inverses.append((vectors * gains).T)

    def features(self, phi: Sequence[Floats], ops: Backend = NUMPY) -> list[Floats]:
        """Row by row, so that a row's features do not depend on the length of its batch."""
        trains = {
            "prior_root": [np.broadcast_to(F, (len(phi[0]), *F.shape)) for F in self.roots],
            "Phi_n": [site[:, None] for site in phi],
        }
        merged = Operands(ops, frozenset(trains), **trains).train(graphs.FEATURES)
        return [core.reshape(site.shape) for core, site in zip(merged, phi)]

    def whiten(self, w: Cores, ops: Backend = NUMPY) -> Cores:
        return tuple(Operands(ops, prior_inverse=self.inverses, mean=w).train(graphs.WHITENED))

    def unwhiten(self, z: Cores, ops: Backend = NUMPY) -> Cores:
        return change_weights(z, self.roots, ops)


def change_weights(cores: Cores, matrices: Sequence[Floats], ops: Backend = NUMPY) -> Cores:
    """Each core with a matrix applied to its features' axis."""
    return tuple(Operands(ops, prior_root=matrices, whitened=cores).train(graphs.UNWHITENED))
