"""A few hundred fixed functions of all inputs, by which to see where rows are missing.

Each is a product of one factor for each of a few inputs. Polynomials of low degree see rows that
keep to a surface or a path. They cannot vanish among the rows and yet be large in a hole, so inputs
with a hole get bumps, which are zero away from their knot of a grid.
"""

from itertools import combinations, product
from math import comb
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.axis import Axis
from tnkalman.bases.series import Series
from tnkalman.filters.information.tuning.sites import MARGIN
from tnkalman.validation import Floats, Integers, Mask

N_DEGREES = 9
MOST_POLYNOMIALS, ROWS_PER_POLYNOMIAL = 256, 8
"""With fewer rows for each, chance would leave some sums of them small at all rows."""
GRIDS, MOST_GRID_INPUTS = (17, 9, 5), 16
"""The knots along each input, finest first. With more inputs, their pairs are too many."""
MOST_BUMPS, LEAST_MISSING = 300, 12
"""A bump counts as empty only if evenly spread rows would have put so many in it."""

Probe = tuple[tuple[int, int], ...]
"""Pairs of an input and its factor."""


class Probes(NamedTuple):
    axes: Axis
    """One for each input, side by side."""
    terms: Series
    n_knots: int
    inputs: Integers
    factors: Integers
    """Both have shape (probes, most factors). A factor is that term of its axis's series,
    or from `N_DEGREES` on the bump at a knot. The degree 0 pads."""

    @property
    def is_constant(self) -> bool:
        """To jax, whose program holds them whole."""
        return True

    @classmethod
    def of(cls, axes: Axis, X: Floats) -> "Probes":
        """As many as these rows allow, on the part of the axes that they span with a margin."""
        ends, terms = _ends(axes, X), Series.of(axes.period > 0, [N_DEGREES] * X.shape[1])
        low, high = axes.inverse(ends + MARGIN * (ends - ends[::-1]))
        low, high = np.where((axes(low) < axes(high)) & ~terms.is_periodic, (low, high), axes[:2])
        n_values = [len(np.unique(x)) for x in X.T]
        result = cls(
            axes._replace(low=low, high=high), terms, 0, *np.empty((2, 0, 0), dtype=np.int64)
        )
        chosen = _polynomials(n_values, min(MOST_POLYNOMIALS, len(X) // ROWS_PER_POLYNOMIAL))
        for n_knots in GRIDS if len(n_values) <= MOST_GRID_INPUTS else ():
            if len(X) >= LEAST_MISSING * ((n_knots - 1) / 2) ** 2:
                bumps = _bumps(on_grid := result._replace(n_knots=n_knots), X, n_values)
                if len(bumps) <= MOST_BUMPS:
                    result, chosen = on_grid, chosen + bumps
                    break
        width = max(map(len, chosen)) or 1
        padded = np.array([probe + ((0, 0),) * (width - len(probe)) for probe in chosen])
        return result._replace(inputs=padded[..., 0], factors=padded[..., 1])

    @property
    def is_bump(self) -> Mask:
        return self.factors[:, 0] >= N_DEGREES

    def take(self, which: Mask) -> "Probes":
        n_knots = self.n_knots if self.is_bump[which].any() else 0
        return Probes(self.axes, self.terms, n_knots, self.inputs[which], self.factors[which])

    @np.errstate(over="ignore")
    def of_each_input(self, X: Array, xp: Any = np) -> Array:
        """Shape (rows, inputs, factors)."""
        u = xp.minimum(xp.maximum(self.axes(X, xp), -1.0), 1.0)
        polynomials = self.terms(u, xp).reshape(*u.shape, N_DEGREES)
        if not self.n_knots:
            return polynomials
        offsets = abs((u[..., None] + 1) * (self.n_knots - 1) / 2 - np.arange(self.n_knots))
        around = np.where(self.terms.is_periodic, self.n_knots - 1, 2 * self.n_knots)[:, None]
        offsets = xp.minimum(offsets, around - offsets)
        return xp.concatenate([polynomials, xp.maximum(1 - offsets**2, 0.0) ** 2], axis=-1)

    def __call__(self, X: Array, xp: Any = np) -> Array:
        """Shape (rows, probes)."""
        places = self.inputs.T * (N_DEGREES + self.n_knots) + self.factors.T
        return self.of_each_input(X, xp).reshape(len(X), -1).take(places, axis=1).prod(axis=1)


def _ends(axes: Axis, X: Floats) -> Floats:
    """The least and the greatest coordinate of each input. A periodic one has its whole turn."""
    ends = np.clip(axes(np.array([X.min(axis=0), X.max(axis=0)])), -1, 1)
    return np.where(axes.period > 0, np.c_[[-1.0, 1.0]], ends)


def _polynomials(n_values: list[int], most: int) -> list[Probe]:
    """At most so many, in whole groups of one degree and one number of factors. An input's degree
    stays below its number of values, since the learnt prior tells what lies between those."""
    varying = [k for k, count in enumerate(n_values) if count > 1]
    found: list[Probe] = [()]
    for degree in range(1, N_DEGREES):
        for n_factors in range(1, degree + 1):
            if len(found) + comb(len(varying), n_factors) * comb(degree - 1, n_factors - 1) > most:
                break
            cuts = combinations(range(1, degree), n_factors - 1)
            splits = [np.diff([0, *each, degree]).tolist() for each in cuts]
            group = (
                tuple(zip(*each)) for each in product(combinations(varying, n_factors), splits)
            )
            found += [probe for probe in group if all(own < n_values[k] for k, own in probe)]
    return found


def _bumps(probes: Probes, X: Floats, n_values: list[int]) -> list[Probe]:
    """All bumps of each input, and of each pair, in which some bump is empty. Those that rows touch
    are needed too, since their sums can vanish along a track. An input with few values has none."""
    ends = _ends(probes.axes, X)
    n_knots, evenly = probes.n_knots, probes.axes.inverse(np.linspace(ends[0], ends[1], 256))
    touches, spans = (
        1.0 * (probes.of_each_input(rows)[..., N_DEGREES:] > 0).reshape(len(rows), -1)
        for rows in (X, evenly)
    )
    counts, inputs = touches.T @ touches, np.arange(X.shape[1]).repeat(n_knots)
    shares = spans.mean(axis=0) * (np.take(n_values, inputs) > 2 * n_knots)
    is_met = counts.diagonal() > 0
    is_due = len(X) * np.outer(shares * is_met, shares * is_met) >= LEAST_MISSING
    holes = inputs[np.argwhere((counts == 0) & is_due & (inputs[:, None] < inputs))]
    gaps = inputs[~is_met & (len(X) * shares >= LEAST_MISSING), None]
    groups = sorted({*map(tuple, gaps.tolist()), *map(tuple, holes.tolist())})
    factors = range(N_DEGREES, N_DEGREES + n_knots)
    return [tuple(zip(own, at)) for own in groups for at in product(factors, repeat=len(own))]
