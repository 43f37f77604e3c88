"""Independent inputs as an integral needs them: the mean and covariance of each site's features."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from tnkalman.bases.protocol import Basis, compute_features
from tnkalman.bases.reach import inputs_beyond, within_domain
from tnkalman.errors import warn
from tnkalman.questions.ground import warn_if_beyond
from tnkalman.questions.sites import input_of_each_site, inputs_of_sites, mixing
from tnkalman.reading import Labels, read_per_input, read_rows
from tnkalman.validation import Floats, Integers

N_PANELS, NODES_IN_A_PANEL, N_TAIL_PANELS = 128, 8, 14
PIECE_ROWS, SAMPLE_ROWS = 4096, 256
N_BINS, LEAST_INFORMATION, SIGNIFICANCE = 4, 0.02, 1e-4
"""Two columns clearly depend on each other if their quartiles share that many nats, as normal ones
do at a correlation of about 0.25, and chance would show it in no more than that share of tables."""


class Marginals(NamedTuple):
    """The first three fields have a value for each site."""

    inputs: Integers
    """The site's input, or -1 if it has none."""
    means: Sequence[Floats]
    covariances: Sequence[Floats]
    sample: Floats
    """Some rows that are drawn from the inputs' distributions."""

    @classmethod
    def at(cls, point: Floats, features: Sequence[Floats]) -> "Marginals":
        """The marginals with each input fixed. The features have shape (1, I_d)."""
        zeros = [np.zeros((site.size, site.size)) for site in features]
        return cls(np.full(len(features), -1), [site[0] for site in features], zeros, point[None])

    @classmethod
    def of(
        cls,
        basis: Basis,
        sizes: Sequence[int],
        inputs: Any,
        known: Sequence[Labels],
        held: int = -1,
    ) -> "Marginals":
        """The marginals of distributions or of a table. The input `held` is not integrated over, so
        its own distribution need not suit the basis."""
        if _lists_distributions(inputs):
            distributions, _ = read_per_input(inputs, "inputs", known)
            nodes, weights = _quadrature(distributions, basis.n_inputs)
        else:
            nodes = _table(inputs, basis.n_inputs, known)
            weights = np.broadcast_to(1 / len(nodes), nodes.shape)
        beyond = (weights * inputs_beyond(basis, nodes)).sum(axis=0)
        nodes, random = within_domain(basis, nodes), np.random.RandomState(0)
        columns = [random.choice(x, SAMPLE_ROWS, p=p) for x, p in zip(nodes.T, weights.T)]
        feeds = inputs_of_sites(basis, sample := np.column_stack(columns))
        if cause := mixing(feeds):
            raise ValueError(
                f"this integral needs each input on a site of its own, but {cause}. Learn with a "
                "HilbertBasis, a MercerBasis without rotated axes, or a TNIF's own basis"
            )
        warn_if_beyond(beyond * (np.arange(len(beyond)) != held), "the distribution")
        own = input_of_each_site(feeds)
        return cls(own, *_feature_moments(basis, sizes, nodes, weights[:, own], sample[0]), sample)

    def standardize(self) -> tuple[list[Floats], "Marginals"]:
        """Orthonormal features with the constant first: the matrices that take weights to those,
        and their marginals."""
        roots, means, covariances = [], [], []
        for mean, covariance in zip(self.means, self.covariances):
            variances, directions = np.linalg.eigh(covariance)
            roots.append(np.vstack([mean, (directions * np.sqrt(variances.clip(0))).T]))
            means.append(np.eye(len(mean) + 1)[0])
            covariances.append(np.diag(1 - means[-1]))
        return roots, self._replace(means=means, covariances=covariances)

    @property
    def second_moments(self) -> list[Floats]:
        return [C + np.outer(mean, mean) for mean, C in zip(self.means, self.covariances)]


def _lists_distributions(inputs: Any) -> bool:
    if _quantile_function(inputs):
        raise ValueError("inputs must list a distribution for each input, but is a single one")
    inputs = list(inputs.values()) if isinstance(inputs, Mapping) else inputs
    is_list = isinstance(inputs, Sequence) or (getattr(inputs, "dtype", None) == np.dtype(object))
    return is_list and any(map(_quantile_function, inputs))


def _quantile_function(distribution: Any) -> Any:
    """scipy's frozen distributions call it `ppf`, and its newer ones `icdf`."""
    found = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    return found if callable(found) else None


def _quadrature(distributions: Sequence[Any], n_inputs: int) -> tuple[Floats, Floats]:
    """Nodes and weights, with a column for each input."""
    if len(distributions) != n_inputs:
        raise ValueError(
            f"inputs must have a distribution for each of the {n_inputs} inputs, but has "
            f"{len(distributions)}"
        )
    rules = [_rule_for(each, index) for index, each in enumerate(distributions)]
    nodes, weights = map(np.column_stack, zip(*rules))
    return nodes, weights


def _rule_for(distribution: Any, index: int) -> tuple[Floats, Floats]:
    (probabilities, weights), quantiles = _rule_on_probabilities(), _quantile_function(distribution)
    try:
        nodes = np.asarray(quantiles(probabilities), dtype=float)
    except (TypeError, ValueError):
        nodes = np.array(np.nan)
    if nodes.shape != weights.shape or not np.isfinite(nodes).all():
        raise ValueError(
            f"inputs[{index}] must be a frozen scipy.stats distribution of one variable with valid "
            f"parameters, such as stats.uniform(-1, 2), got {distribution!r}"
        )
    atoms, firsts = np.unique(nodes, return_index=True)
    if 2 * len(atoms) < len(nodes):  # it is discrete, so its own probabilities are exact
        weights = np.zeros(len(nodes))
        weights[firsts] = np.diff(distribution.cdf(atoms), prepend=0.0)
    return nodes, weights / weights.sum()


@cache
def _rule_on_probabilities() -> tuple[Floats, Floats]:
    """Gauss-Legendre on panels of (0, 1). They shrink toward the ends, where quantiles diverge."""
    tail = 4.0 ** np.arange(-N_TAIL_PANELS, 0) / N_PANELS
    edges = np.r_[0, tail, np.arange(1, N_PANELS) / N_PANELS, 1 - tail[::-1], 1]
    points, weights = np.polynomial.legendre.leggauss(NODES_IN_A_PANEL)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


def _table(inputs: Any, n_inputs: int, known: Sequence[Labels]) -> Floats:
    wanted = "inputs must list a distribution for each input, or be a table of at least two rows"
    try:
        table, _ = read_rows(inputs, n_inputs, known, "a table")
    except ValueError as error:
        raise ValueError(f"{wanted}; and {error}") from None
    if len(table) < 2:
        raise ValueError(wanted)
    if pair := _dependent_columns(table):
        warn(
            f"Columns {pair[0]} and {pair[1]} of inputs clearly depend on each other, but are "
            "taken as independent. So the answer counts combinations of them that do not occur."
        )
    return table


def _dependent_columns(table: Floats) -> tuple[int, int] | None:
    """Find a dependent pair by a G-test on each pair's quartiles. Equal values share a quartile."""
    count, width = table.shape
    joint = np.zeros((width * N_BINS,) * 2)
    columns = zip(np.sort(table.T), table.T)
    twice_ranks = [s.searchsorted(x) + s.searchsorted(x, "right") for s, x in columns]
    bins = N_BINS * np.transpose(twice_ranks) // (2 * count)
    for first in range(0, count, PIECE_ROWS):
        members = np.eye(N_BINS)[bins[first : first + PIECE_ROWS]].reshape(-1, len(joint))
        joint += members.T @ members / count
    entropies = -xlogy(joint, joint).reshape(width, N_BINS, width, N_BINS).sum(axis=(1, 3))
    information = np.triu(entropies.diagonal()[:, None] + entropies.diagonal() - entropies, 1)
    most = information.max()
    chance = width * (width - 1) / 2 * chdtrc((N_BINS - 1) ** 2, 2 * count * most)
    is_clear = most > LEAST_INFORMATION and chance < SIGNIFICANCE
    return divmod(int(information.argmax()), width) if is_clear else None


def _feature_moments(
    basis: Basis, sizes: Sequence[int], nodes: Floats, weights: Floats, typical: Floats
) -> tuple[list[Floats], list[Floats]]:
    """`weights` has a column for each site. The sums are taken about a typical row's features, so
    that a constant feature has a variance of exactly zero."""
    origins = [site[0] for site in compute_features(basis, typical[None], sizes)]
    shifts, squares = [np.zeros(size) for size in sizes], [np.zeros((size, size)) for size in sizes]
    for first in range(0, len(nodes), PIECE_ROWS):
        rows = slice(first, first + PIECE_ROWS)
        for d, features in enumerate(compute_features(basis, nodes[rows], sizes)):
            offsets = features - origins[d]
            shifts[d] += weights[rows, d] @ offsets
            squares[d] += offsets.T * weights[rows, d] @ offsets
    covariances = [square - np.outer(shift, shift) for square, shift in zip(squares, shifts)]
    return list(map(np.add, origins, shifts)), covariances
