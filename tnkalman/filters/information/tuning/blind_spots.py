"""The functions that the rows cannot tell from zero, because of how the rows lie.

If two inputs were always equal, no row shows whether y depends on their difference. Nor do rows
show anything that vanishes along their path, or outside a hole among them. A learnt prior describes
the function only where the rows were, and would rule such terms out with confidence.

So a second GP is kept, on polynomials of low degree in all inputs, under a prior that is not
learnt. Of its posterior, only the directions that the rows have left open count. If the rows fill
their box there are none, and this costs nothing. It is fitted to the filter's residuals, so its
mean is what the rows faintly show and the filter has missed. That counts as a variance too.
"""

from itertools import combinations, product
from math import comb
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array
from tnkalman.bases.axis import Axis
from tnkalman.bases.learnt import EDGE, LearntBasis
from tnkalman.filters.information.settings import TILE
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import Work, effort
from tnkalman.validation import Floats, Integers

MOST_TERMS, ROWS_PER_TERM, HIGHEST_DEGREE = 256, 3, 12
"""With fewer rows for each term, even rows that fill their box would leave directions open."""
DECAY = 0.5
"""A term's prior variance is twice that of y, times this to the power of its degree."""
OPEN, MANY_ROWS = 20.0, 1000
"""A direction is open if it keeps this many times the variance that evenly spread rows would leave,
counting no more than so many."""
LEAST_NOISE = 1e-10
"""The least noise beside the variance of y, which keeps the factorisations accurate."""


class Polynomials(NamedTuple):
    """Products of Chebyshev polynomials, along an axis for each input."""

    axes: Axis
    inputs: Integers
    degrees: Integers
    """Both have shape (terms, factors). A term with fewer factors is padded by the degree 0."""

    @property
    def n_degrees(self) -> int:
        return int(self.degrees.max(initial=0)) + 1

    @np.errstate(over="ignore")
    def of_each_input(self, X: Array, xp: Any = np) -> Array:
        """Shape (rows, inputs, degrees)."""
        angles = xp.arccos(xp.minimum(xp.maximum(self.axes(X, xp), -EDGE), EDGE))
        return xp.cos(angles[..., None] * np.arange(self.n_degrees))

    def __call__(self, X: Floats) -> Floats:
        """Shape (rows, terms)."""
        return self.of_each_input(X)[:, self.inputs.T, self.degrees.T].prod(axis=1)


class BlindSpots(NamedTuple):
    polynomials: Polynomials
    root: Floats
    """The square root of the weights' second moment about zero, as of the last block. It has a
    column for each open direction, and then one for their mean. A row's loadings q are its terms
    times this."""
    explained: Floats
    """W, by which the waiting rows leave a row the variance |q|^2 - |W q|^2."""
    least_noise: float

    @classmethod
    def none(cls) -> "BlindSpots":
        nothing = np.empty((0, 0), dtype=np.int64)
        axes = Axis(*np.empty((4, 0)))
        return cls(Polynomials(axes, nothing, nothing), np.empty((0, 0)), np.empty((0, 0)), 0.0)

    @classmethod
    def of(cls, basis: LearntBasis, rows: Measurements) -> Work["BlindSpots"]:
        """Those of some rows, whose y is the filter's residual."""
        sites, X = sorted(basis._sites, key=lambda site: site.input), rows.X
        axes, n_values = Axis.side_by_side([site.axis for site in sites]), map(np.unique, X.T)
        low, high = (np.clip(end, axes.low, axes.high) for end in (X.min(axis=0), X.max(axis=0)))
        low, high = np.where(axes(low) < axes(high), (low, high), axes[:2])
        terms = _lowest_terms([*map(len, n_values)], min(MOST_TERMS, len(X) // ROWS_PER_TERM))
        polynomials = Polynomials(axes._replace(low=low, high=high), *terms)
        stds = basis._spread * np.sqrt(2 * DECAY ** polynomials.degrees.sum(axis=1))
        root = np.c_[np.diag(stds), 0 * stds]
        prior = cls(polynomials, root, root[:0], LEAST_NOISE * basis._spread**2)
        return (yield from prior.after(rows, len(X)))

    @property
    def are_open(self) -> bool:
        return self.root.shape[1] > 1

    def loadings(self, X: Floats) -> Floats:
        return self.polynomials(X) @ self.root if self.are_open else np.empty((len(X), 0))

    def after(self, rows: Measurements, n_rows: int) -> Work["BlindSpots"]:
        """Those that these rows leave, which bring the count to `n_rows`. Their y is the filter's
        residual."""
        if not self.are_open or not len(rows.y):
            return self._replace(explained=self.explained[:0])
        gram, stds = np.eye(self.root.shape[1]), np.sqrt(np.maximum(rows.noise, self.least_noise))
        for first in range(0, len(stds), TILE):
            tile = slice(first, first + TILE)
            design = self.loadings(rows.X[tile])
            design[:, -1] = rows.y[tile] - design[:, -1]
            design /= stds[tile, None]
            gram += design.T @ design
            yield effort(len(design) * self.root.size)
        factor = NUMPY.cholesky(gram[:-1, :-1])
        root = NUMPY.solve_lower(factor, self.root[:, :-1].T).T
        mean = self.root[:, -1] + root @ NUMPY.solve_lower(factor, gram[:-1, -1])
        variances, directions = np.linalg.eigh(root.T @ root)
        yield effort(8 * len(variances) ** 3)
        is_open = variances > OPEN * np.median(stds) ** 2 / min(n_rows, MANY_ROWS)
        root = root @ directions[:, is_open]
        root = np.c_[root, root @ (mean @ root / variances[is_open])]
        return self._replace(root=root, explained=root[:0])

    def variance(self, loadings: Floats) -> Floats:
        explained = loadings @ self.explained.T
        return np.maximum(np.vecdot(loadings, loadings) - np.vecdot(explained, explained), 0.0)

    def with_waiting(self, loadings: Floats, noise: float) -> tuple["BlindSpots", Floats]:
        """Those with these rows waiting too, and each row's variance given the rows before it. A
        row that would explain next to nothing is passed over."""
        noise, variance = max(noise, self.least_noise), self.variance(loadings)
        telling = np.flatnonzero(np.vecdot(loadings, loadings) > OPEN / MANY_ROWS * noise)
        if not len(telling):
            return self, variance
        own = loadings[telling]
        left = own - own @ self.explained.T @ self.explained
        new = NUMPY.solve_lower(NUMPY.cholesky(left @ own.T + noise * np.eye(len(own))), left)
        by_earlier = (loadings @ new.T) * (telling < np.arange(len(loadings))[:, None])
        after = self._replace(explained=np.concatenate([self.explained, new]))
        return after, np.maximum(variance - np.vecdot(by_earlier, by_earlier), 0.0)

    @property
    def present_root(self) -> Floats:
        """The square root of the weights' covariance, given the waiting rows too."""
        if not len(self.explained):
            return self.root
        shares, directions = np.linalg.eigh(self.explained.T @ self.explained)
        return self.root @ directions * np.sqrt(np.maximum(1 - shares, 0.0))


def _lowest_terms(n_values: list[int], most: int) -> tuple[Integers, Integers]:
    """The inputs and the degrees of at most so many terms, in whole groups of one degree and one
    number of factors. An input's degree stays below its number of values, since the prior that was
    learnt tells what lies between those."""
    varying = [k for k, count in enumerate(n_values) if count > 1]
    terms: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), ())]
    for degree in range(1, HIGHEST_DEGREE + 1):
        for n_factors in range(1, degree + 1):
            if len(terms) + comb(len(varying), n_factors) * comb(degree - 1, n_factors - 1) > most:
                break
            cuts = combinations(range(1, degree), n_factors - 1)
            splits = [tuple(np.diff([0, *each, degree]).tolist()) for each in cuts]
            terms += [
                (inputs, degrees)
                for inputs, degrees in product(combinations(varying, n_factors), splits)
                if all(own < n_values[k] for k, own in zip(inputs, degrees))
            ]
    width = max(len(inputs) for inputs, _ in terms) or 1
    padded = np.array([[own + (0,) * (width - len(own)) for own in term] for term in terms])
    return padded[:, 0], padded[:, 1]
