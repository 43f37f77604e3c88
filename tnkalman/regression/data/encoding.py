"""Turns X into the features z. Categories are expanded, and missing values are imputed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers, Mask

MOST_INDICATORS = 12
LEAST_COUNT = 8
"""In a column with many categories, one with fewer rows than this counts as unseen."""
NUMBER, MEAN_OF_Y = -1.0, -2.0
"""These stand in place of a category's code, for the features that indicate none."""
RIDGE = 1e-3


class Categories(NamedTuple):
    """One column's features: indicators of its commonest categories, and if it has more than
    those, each one's mean of y."""

    column: int
    codes: Floats
    """The categories' codes, sorted."""
    table: Floats
    """Each category's features, with shape (codes, features)."""
    indicated: Floats

    @classmethod
    def fit(cls, column: int, values: Floats, y: Floats) -> "Categories":
        present = ~np.isnan(values)
        codes, indices, counts = np.unique(values[present], return_inverse=True, return_counts=True)
        sums = np.bincount(indices, (y - y.mean())[present], len(codes))
        known = counts >= (1 if len(codes) <= MOST_INDICATORS else LEAST_COUNT)
        codes, counts, sums = codes[known], counts[known], sums[known]
        indicated = codes[np.argsort(-counts, kind="stable")[:MOST_INDICATORS]]
        table = 1.0 * (codes[:, None] == indicated)
        if len(codes) > MOST_INDICATORS:
            table = np.column_stack([table, sums / (counts + LEAST_COUNT)])
            indicated = np.r_[indicated, MEAN_OF_Y]
        return cls(column, codes, table, indicated)

    def __call__(self, X: Floats) -> Floats:
        """NaN for an unseen category, which thus counts as a missing value."""
        if not len(self.codes):
            return np.empty((len(X), 0))
        indices = np.minimum(np.searchsorted(self.codes, X[:, self.column]), len(self.codes) - 1)
        return np.where(
            (self.codes[indices] == X[:, self.column])[:, None], self.table[indices], np.nan
        )


class Encoding(NamedTuple):
    """The features are the columns of numbers, in their own units, and then the categories'.
    A column that had no value at all has no feature."""

    n_inputs: int
    numeric: Integers
    categories: tuple[Categories, ...]
    center: Floats
    scale: Floats
    correlation: Floats
    """The correlation of the numeric columns, by which a missing value is imputed."""

    @classmethod
    def fit(cls, X: Floats, y: Floats, categorical: tuple[int, ...]) -> "Encoding":
        observed = np.flatnonzero(~np.isnan(X).all(axis=0))
        numeric = np.setdiff1d(observed, categorical)
        categories = tuple(Categories.fit(k, X[:, k], y) for k in categorical if k in observed)
        unscaled = cls(X.shape[1], numeric, categories, *[np.empty(0)] * 3)
        center, scale = center_and_scale(raw := unscaled._expand(X))
        z = np.nan_to_num((raw - center) / scale)[:, : len(numeric)]
        z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
        correlation = z.T @ z
        np.fill_diagonal(correlation, 1 + RIDGE)
        return unscaled._replace(center=center, scale=scale, correlation=correlation)

    @property
    def sources(self) -> list[tuple[int, float]]:
        """Each feature's column of X, and the category that it indicates."""
        of_categories = [(c.column, code) for c in self.categories for code in c.indicated.tolist()]
        return [(k, NUMBER) for k in self.numeric.tolist()] + of_categories or [(0, NUMBER)]

    def __call__(self, X: Floats) -> tuple[Floats, Floats]:
        """The features, and the variance of each imputed one. If no value is missing, the
        variances have no columns."""
        z = self._expand(X)
        if not (is_missing := np.isnan(z)).any():
            return z, np.empty((len(X), 0))
        standard, missing_variance = np.nan_to_num((z - self.center) / self.scale), 1.0 * is_missing
        for rows, missing, gain, left in self._patterns(is_missing):
            standard[np.ix_(rows, missing)] = standard[rows, : len(self.numeric)] @ gain
            missing_variance[np.ix_(rows, missing)] = left
        return np.where(
            is_missing, self.center + standard * self.scale, z
        ), missing_variance * self.scale**2

    def slopes_in_inputs(self, X: Floats, in_features: Floats) -> Floats:
        """Apply the chain rule. A missing value and a category have a slope of zero."""
        n, is_missing = len(self.numeric), np.isnan(X[:, self.numeric])
        standard, result = in_features[:, :n] * self.scale[:n], np.zeros(X.shape)
        for rows, missing, gain, _ in self._patterns(is_missing):
            standard[rows] += standard[np.ix_(rows, missing)] @ gain.T
        result[:, self.numeric] = ~is_missing * standard / self.scale[:n]
        return result

    def overlooks(self, X: Floats) -> bool:
        """Whether these rows have an input, or often a category, that came after it."""
        unseen = [X[~np.isin(X[:, c.column], c.codes), c.column] for c in self.categories]
        counts = [np.unique(each[~np.isnan(each)], return_counts=True)[1] for each in unseen]
        unused = np.delete(X, [*self.numeric, *(c.column for c in self.categories)], axis=1)
        return not np.isnan(unused).all() or any(c.max(initial=0) >= LEAST_COUNT for c in counts)

    def _expand(self, X: Floats) -> Floats:
        if len(self.numeric) == self.n_inputs:
            return X[:, : self.n_inputs]
        z = np.hstack([X[:, self.numeric], *(each(X) for each in self.categories)])
        return z if z.shape[1] else np.zeros((len(X), 1))  # X may be nothing but ids

    def _patterns(self, is_missing: Mask) -> Iterator[tuple[Integers, Integers, Floats, Floats]]:
        """For each pattern of missing numbers: its rows and columns, and the Gaussian
        regression of those columns on the others, with the variance that it leaves."""
        is_missing = is_missing[:, : len(self.numeric)]
        incomplete = np.flatnonzero(is_missing.any(axis=1))
        precision = np.linalg.inv(self.correlation)
        patterns, groups = np.unique(is_missing[incomplete], axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            missing = np.flatnonzero(pattern)
            left = np.linalg.inv(precision[np.ix_(missing, missing)])
            gain = -precision[:, missing] @ left * ~pattern[:, None]
            yield incomplete[groups.ravel() == k], missing, gain, left.diagonal()
