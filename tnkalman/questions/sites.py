"""How the inputs of a basis relate to its sites and to its range."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.volterra import VolterraBasis
from tnkalman.validation import Floats, Integers, Mask

N_PROBES = 16

Result = TypeVar("Result")


class ValuesOnly(NamedTuple):
    """A `DerivativeBasis` with fused sites, without its last column."""

    whole: DerivativeBasis

    @property
    def n_inputs(self) -> int:
        return self.whole.basis.n_inputs

    def features(self, X: Array) -> list[Array]:
        return on_values(self.whole.features, X)

    def prior_factors(self) -> list[Floats]:
        return self.whole.prior_factors()


def on_values(function: Callable[[Array], Result], X: Array) -> Result:
    """Calls a function of a `DerivativeBasis`'s rows, with the last column that marks values."""
    xp = X.__array_namespace__()
    return function(xp.concatenate([X, xp.full_like(X[..., :1], VALUE)], axis=-1))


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
