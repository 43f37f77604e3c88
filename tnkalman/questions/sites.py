"""How the inputs of a basis relate to its sites and to its range."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.volterra import VolterraBasis
from tnkalman.errors import warn
from tnkalman.validation import Floats, Integers, Mask

N_PROBES = 16
MOST_BEYOND = 0.01
"""The probability that an input may have beyond the basis."""


class ValuesOnly(NamedTuple):
    """A `DerivativeBasis` with fused sites, without its last column."""

    whole: DerivativeBasis

    @property
    def n_inputs(self) -> int:
        return self.whole.basis.n_inputs

    def features(self, X: Array) -> list[Array]:
        xp = X.__array_namespace__()
        return self.whole.features(xp.concatenate([X, xp.full_like(X[..., :1], VALUE)], axis=-1))

    def prior_factors(self) -> list[Floats]:
        return self.whole.prior_factors()


def basis_of_values(basis: Basis) -> Basis:
    """The basis itself, unless its rows can be derivatives."""
    if not isinstance(basis, DerivativeBasis):
        return basis
    has_fused_sites = len(basis.prior_factors()) < len(basis.basis.prior_factors())
    return ValuesOnly(basis) if has_fused_sites else basis.basis


def inputs_of_sites(basis: Basis, X: Floats) -> Mask:
    """Which inputs feed each site, with shape (sites, inputs). A user's basis does not say, so each
    input is varied over X."""
    known: Any = basis
    if type(basis) in (HilbertBasis, LearntBasis, MercerBasis, VolterraBasis):
        return known._inputs_of_sites()
    rows = np.random.RandomState(0).randint(len(X), size=(2, N_PROBES, X.shape[1]))
    first, second = (np.take_along_axis(X, each, axis=0) for each in rows)
    before, found = basis.features(first), []
    for is_varied in np.eye(X.shape[1], dtype=bool):
        after = basis.features(np.where(is_varied, second, first))
        found.append([not np.array_equal(a, b) for a, b in zip(before, after)])
    return np.transpose(found)


def mixing(feeds: Mask) -> str:
    """What keeps the sites from having one input each, or else nothing."""
    for site in np.flatnonzero(feeds.sum(axis=1) > 1)[:1]:
        return f"site {site} mixes the inputs {np.flatnonzero(feeds[site]).tolist()}"
    for index in np.flatnonzero(feeds.sum(axis=0) > 1)[:1]:
        return f"input {index} feeds the sites {np.flatnonzero(feeds[:, index]).tolist()}"
    return ""


def input_of_each_site(feeds: Mask) -> Integers:
    """Each site's input, for sites that do not mix inputs. It is -1 where the features are
    constant."""
    return np.where(feeds.any(axis=1), feeds.argmax(axis=1), -1)


def warn_if_beyond(shares: Floats, what: str) -> None:
    """`shares` has each input's probability beyond the basis."""
    if shares.max() > MOST_BEYOND:
        warn(
            f"For input {shares.argmax()}, {shares.max():.0%} of {what} lies beyond the range of "
            "the basis, where the function is not known. So the answer may be wrong. Keep to the "
            "range, or learn with a basis or bounds that cover it."
        )
