"""A TNIF's whole state: the estimate as of the last block, and the rows that wait for the next.

Waiting rows count by an exact GP update, under the estimate's variances and the prior's
correlation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, compiled
from tnkalman.filters.information.calibration import (
    Marginals,
    fit_scales,
    marginals,
    update_share,
)
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows, pad_features
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate, step
from tnkalman.filters.information.tangent_space import FEW_ROWS, TangentSpace
from tnkalman.filters.prediction import Prediction
from tnkalman.graphs.information_catalog import WAITING_KERNEL
from tnkalman.graphs.operands import Operands
from tnkalman.trains.norms import squared_norms
from tnkalman.validation import Floats

JITTER = 1e-12
"""The share of a waiting row's variance that is added to its noise, to outweigh rounding."""


class InformationPosterior(NamedTuple):
    estimate: Estimate
    tangent_space: TangentSpace
    scales: Floats
    waiting: WhitenedRows
    predicted: Marginals
    """What the estimate says of the waiting rows."""
    origins: tuple[str, ...]
    """A random name for each stream whose rows it holds, so that none is merged in twice."""

    @classmethod
    def of(cls, ops: Backend, estimate: Estimate, origins: Sequence[str]) -> "InformationPosterior":
        """With no row waiting."""
        return cls(
            estimate,
            TangentSpace.of(ops, estimate.mean, estimate.components),
            fit_scales(estimate.history),
            WhitenedRows.zeros([core.shape[1] for core in estimate.mean]),
            Marginals(*np.empty((3, 0))),
            tuple(origins),
        )

    def advance(
        self, ops: Backend, settings: InformationSettings, new: WhitenedRows
    ) -> tuple["InformationPosterior", Prediction]:
        """The posterior after as many rows as the block has room for, and each one's prediction
        from before it."""
        size, waited = settings.block_after(self.estimate.n_rows), len(self.waiting.y)
        new = new.first(size - waited)
        rows = concatenate_rows(self.waiting, new)
        if len(rows.y) < size:
            fresh = self._marginals(ops, new.features)
            predicted = Marginals(*map(np.concatenate, zip(self.predicted, fresh)))
            root, whitened = _factorize(ops, rows, predicted)
            after = self._replace(waiting=rows, predicted=predicted)
        else:  # the block is seen whole, so that the step cannot depend on how it arrived
            mean, parts = self.tangent_space.at(ops, rows.features)
            share = self.estimate.independent_share
            predicted = marginals(mean, parts, self.scales, share)
            root, whitened = _factorize(ops, rows, predicted)
            share = update_share(share, whitened, root.diagonal() ** 2, parts, self.scales)
            estimate = step(ops, settings, self.estimate, rows, mean, parts, self.scales)
            after = self.of(ops, estimate._replace(independent_share=share), self.origins)
        own = Marginals(*(each[waited:] for each in predicted))
        return after, _condition(own, np.tril(root, -1)[waited:].T, whitened)

    def absorb_waiting(self, ops: Backend, settings: InformationSettings) -> Estimate:
        """The estimate with the waiting rows taken in, as a short block."""
        if not len(self.waiting.y):
            return self.estimate
        predicted = self.tangent_space.at(ops, self.waiting.features)
        return step(ops, settings, self.estimate, self.waiting, *predicted, self.scales)

    def predict(self, ops: Backend, features: Sequence[Floats]) -> Prediction:
        own = self._marginals(ops, features)
        return _condition(own, *self._explain(ops, features, own))

    def covariance(self, ops: Backend, features: Sequence[Floats]) -> Floats:
        own = self._marginals(ops, features)
        explained, _ = self._explain(ops, features, own)
        shares = [_with_variances(features, part) for part in (own.correlated, own.independent)]
        result = sum(_kernel(ops, each, each) for each in shares) - explained.T @ explained
        np.fill_diagonal(result, _condition(own, explained, np.zeros(len(explained))).variance)
        return (result + result.T) / 2

    def _marginals(self, ops: Backend, features: Sequence[Floats]) -> Marginals:
        mean, parts = self.tangent_space.at(ops, features)
        return marginals(mean, parts, self.scales, self.estimate.independent_share)

    def _explain(
        self, ops: Backend, features: Sequence[Floats], own: Marginals
    ) -> tuple[Floats, Floats]:
        """C^-1 times the waiting rows' covariance with these rows, and times their errors."""
        if not len(self.waiting.y):
            return np.empty((0, len(own.mean))), np.empty(0)
        root, whitened = _factorize(ops, self.waiting, self.predicted)
        waiting = _with_variances(self.waiting.features, self.predicted.correlated)
        cross = _kernel(ops, _with_variances(features, own.correlated), waiting)
        return NUMPY.solve_lower(root, cross.T), whitened


def _factorize(ops: Backend, rows: WhitenedRows, predicted: Marginals) -> tuple[Floats, Floats]:
    """The Cholesky factor C of the covariance of the rows' errors, and C^-1 times those errors."""
    features = _with_variances(rows.features, predicted.correlated)
    covariance = _kernel(ops, features, features)
    noise = rows.noise + predicted.independent
    np.fill_diagonal(covariance, (1 + JITTER) * predicted.correlated + noise)
    root = NUMPY.cholesky(covariance)
    return root, NUMPY.solve_lower(root, rows.y - predicted.mean)


def _condition(own: Marginals, explained: Floats, whitened: Floats) -> Prediction:
    left = np.maximum(own.correlated - (explained**2).sum(axis=0), 0.0)
    return Prediction(own.mean + whitened @ explained, left + own.independent)


def _with_variances(features: Sequence[Floats], variances: Floats) -> list[Floats]:
    """Features whose kernel has the prior's correlation and these variances."""
    prior = squared_norms(features)
    factors = np.sqrt(variances / np.where(prior > 0, prior, 1.0))
    return [factors[:, None] * features[0], *features[1:]]


def _kernel(ops: Backend, first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
    """Both are padded to lengths of which there are few, since each has plans of its own."""
    counts = len(first[0]), len(second[0])
    lengths = [max(2 ** (count - 1).bit_length(), FEW_ROWS) for count in counts]
    kernel = compiled(ops, _inner_products, ops)(*map(pad_features, (first, second), lengths))
    return np.array(np.asarray(kernel)[: counts[0], : counts[1]])


def _inner_products(ops: Backend, first: Sequence[Array], second: Sequence[Array]) -> Array:
    trains = {"psi": ops.sites(first), "Psi": ops.sites(second)}
    return Operands(ops, "dp", frozenset({"psi"}), **trains).number(WAITING_KERNEL)
