"""Independent inputs as an integral needs them: the mean and covariance of each site's features."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import inputs_beyond, within_domain
from tnkalman.bases.spread import periods_of
from tnkalman.errors import warn
from tnkalman.questions.expansion import Expansion
from tnkalman.questions.quadrature import Rule, quantile_function, rule_for
from tnkalman.questions.sites import input_of_each_site, inputs_of_sites, mixing, warn_if_beyond
from tnkalman.reading import Labels, read_per_input, read_rows
from tnkalman.validation import Floats, Integers

MOST_IN_FAR_TAILS = 0.01
"""With this share of a mean square in the far tails, about a tenth of that is missed."""
PIECE_ROWS, SAMPLE_ROWS = 4096, 4
N_BINS, LEAST_INFORMATION, SIGNIFICANCE = 4, 0.02, 1e-4
"""Two columns clearly depend on each other if their quartiles share that many nats, as normal ones
do at a correlation of about 0.25, and chance would show it in no more than that share of tables."""


class Marginals(NamedTuple):
    """The first three fields have a value for each site."""

    inputs: Integers
    """The site's input, or -1 if it has none."""
    means: Sequence[Floats]
    covariances: Sequence[Floats]
    typical: Floats
    """A row that is drawn from the inputs' distributions."""

    @classmethod
    def at(cls, point: Floats, features: Sequence[Floats]) -> "Marginals":
        """The marginals with each input fixed. The features have shape (1, I_d)."""
        zeros = [np.zeros((site.size, site.size)) for site in features]
        return cls(np.full(len(features), -1), [site[0] for site in features], zeros, point)

    @classmethod
    def of(cls, expansion: Expansion, rule: Rule, held: int = -1) -> "Marginals":
        """The marginals of a rule with a column for each input. The input `held` is not integrated
        over, so its own distribution need not suit the basis."""
        basis = expansion.basis
        beyond = (rule.weights * inputs_beyond(basis, rule.nodes)).sum(axis=0)
        nodes, random = within_domain(basis, rule.nodes), np.random.RandomState(0)
        columns = [random.choice(x, SAMPLE_ROWS, p=p) for x, p in zip(nodes.T, rule.weights.T)]
        sample, ends = np.column_stack(columns), [nodes.min(axis=0), nodes.max(axis=0)]
        feeds = inputs_of_sites(basis, np.vstack([*ends, *ends, sample]))
        if cause := mixing(feeds):
            raise ValueError(
                f"this integral needs each input on a site of its own, but {cause}. Learn with a "
                "HilbertBasis, a MercerBasis without rotated axes, or a TNIF's own basis"
            )
        warn_if_beyond(beyond * (np.arange(len(beyond)) != held), "the distribution")
        own = input_of_each_site(feeds)
        by_site = Rule(nodes, rule.weights[:, own], rule.far_weights[:, own])
        means, covariances, far_shares = _feature_moments(expansion, by_site, sample[0])
        for index in own[(far_shares > MOST_IN_FAR_TAILS) & (own != held)][:1]:
            raise ValueError(
                f"the distribution of input {index} has such heavy tails that the function's "
                "variance is infinite, or too slow to converge. Truncate the distribution"
            )
        return cls(own, means, covariances, sample[0])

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


def read_inputs(inputs: Any, basis: Basis, known: Sequence[Labels]) -> Rule:
    """Distributions and fixed numbers, or a table, as a rule with a column for each input."""
    n_inputs = basis.n_inputs
    if quantile_function(inputs):
        raise ValueError("inputs must list a distribution for each input, but is a single one")
    if not _has_entry_for_each_input(inputs, n_inputs):
        nodes = _table(inputs, n_inputs, known)
        return Rule(nodes, *(np.broadcast_to(each, nodes.shape) for each in (1 / len(nodes), 0.0)))
    entries = list(read_per_input(inputs, "inputs", known)[0])
    if len(entries) != n_inputs:
        raise ValueError(
            f"inputs must have a distribution for each of the {n_inputs} inputs, but has "
            f"{len(entries)}"
        )
    keys = list(zip(map(id, entries), periods_of(basis).tolist()))
    rules: dict[tuple[int, float], Rule] = {}
    for index, (entry, key) in enumerate(zip(entries, keys)):
        rules[key] = rules.get(key) or rule_for(entry, f"inputs[{index}]", key[1])
    count = max(len(rule.nodes) for rule in rules.values())
    return Rule(*map(np.column_stack, zip(*(rules[key].padded(count) for key in keys))))


def _has_entry_for_each_input(inputs: Any, n_inputs: int) -> bool:
    """For a function of one input, a longer vector of numbers is a table."""
    entries = list(inputs.values()) if isinstance(inputs, Mapping) else inputs
    if not (isinstance(entries, Sequence) or getattr(entries, "ndim", 0) == 1):
        return False
    are_fixed = len(entries) == n_inputs and all(isinstance(each, Real) for each in entries)
    return are_fixed or any(map(quantile_function, entries))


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
    expansion: Expansion, rule: Rule, typical: Floats
) -> tuple[list[Floats], list[Floats], Floats]:
    """Each site's mean and covariance, and the far tails' share of its mean square. The weights
    have a column for each site. The sums are taken about a typical row's features, so that a
    constant feature has a variance of exactly zero."""
    origins = [site[0] for site in expansion.features(typical[None])]
    shifts, squares = [0 * each for each in origins], [0 * np.outer(each, each) for each in origins]
    in_far_tails = np.zeros(len(origins))
    for first in range(0, len(rule.nodes), PIECE_ROWS):
        nodes, weights, far_weights = (each[first : first + PIECE_ROWS] for each in rule)
        for d, features in enumerate(expansion.features(nodes)):
            offsets = features - origins[d]
            shifts[d] += weights[:, d] @ offsets
            squares[d] += offsets.T * weights[:, d] @ offsets
            in_far_tails[d] += far_weights[:, d] @ np.vecdot(offsets, offsets)
    covariances = [square - np.outer(shift, shift) for square, shift in zip(squares, shifts)]
    totals = [square.trace() + origin @ origin or 1.0 for square, origin in zip(squares, origins)]
    return list(map(np.add, origins, shifts)), covariances, in_far_tails / totals
