"""Carries a TNIF's components over to other features."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs.information_catalog import CHANGE
from tnkalman.trains.information_term import Components
from tnkalman.trains.stacking import each_site
from tnkalman.validation import Floats


def change_moments(components: Components, matrices: Sequence[Floats]) -> Components:
    """The components of the same rows, once each site's features are multiplied by its matrix."""
    masses, moments = components.masses, []
    for own, T in zip(components.moments, matrices):
        changed = each_site(NUMPY, CHANGE, T[None], own[None])[0]
        traces = changed.trace(axis1=1, axis2=2)
        masses = masses * traces
        moments.append(changed / np.where(traces > 0, traces, 1.0)[:, None, None])
    return Components(masses, tuple(map(np.ascontiguousarray, moments)))
