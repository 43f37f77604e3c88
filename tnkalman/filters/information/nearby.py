"""How much of the rows' information lies near a place."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.kernel import in_pieces
from tnkalman.graphs.information_catalog import FIT
from tnkalman.trains.information_term import Components
from tnkalman.trains.stacking import each_site, runs_of, stack
from tnkalman.validation import Floats

MOST_IN_A_RUN = 2**16


class NearbyMass(NamedTuple):
    masses: Floats
    runs: tuple[tuple[slice, Floats], ...]
    """The components' moments, stacked for each run of sites. They are scaled so that a component's
    own rows fit it by 1 on average."""

    @classmethod
    def of(cls, components: Components) -> "NearbyMass":
        masses, moments = components
        runs = []
        for run in runs_of([site.shape for site in moments], MOST_IN_A_RUN):
            stacked = stack(moments[run])
            usual = np.square(stacked).sum(axis=(2, 3), keepdims=True)
            runs.append((run, stacked / (usual + TINY)))
        return cls(masses, tuple(runs))

    def at(self, ops: Backend, features: Floats, prior: Floats) -> Floats:
        """For each row, the mass of the components that it fits as well as their own rows do. One
        that it fits less well counts by the square of that. The features are stacked, and `prior`
        has their squared norms."""
        fits = 1 / (prior + TINY)
        for run, moments in self.runs:
            forms = partial(_forms, ops, features[run, :, : moments.shape[2]], moments)
            fits = fits * in_pieces(ops, forms, features.shape[1], moments[..., 0].size // 4).T
        return self.masses @ ops.xp.minimum(fits, 1.0) ** 2


def _forms(ops: Backend, features: Floats, moments: Floats, rows: slice) -> Floats:
    """Psi_n^T M_k Psi_n over a run of sites, of shape (rows, components)."""
    return each_site(ops, FIT, features[:, rows], moments).prod(axis=0)
