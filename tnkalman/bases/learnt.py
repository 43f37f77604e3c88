"""The basis that a TNIF learns: series in each input, with a prior variance for each."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.axis import Axis
from tnkalman.bases.immutable import Immutable, freeze
from tnkalman.bases.protocol import for_namespace, inputs_and_namespace
from tnkalman.bases.series import Series, terms_at
from tnkalman.reading import Labels, check_labels
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers, Mask, positive

FAINT = 1e-3
"""An input of less relevance has a long length scale, since its wiggles are mostly noise."""
POWER = 0.25
"""The power of a feature's variance that stands in the prior factor. See `nystrom.POWER`."""


class LearntSite(NamedTuple):
    input: int
    axis: Axis
    sample: Floats
    """Evenly spaced quantiles of the input."""
    coefficients: Floats
    """The coefficients of the series' terms, with a column for each feature."""
    variances: Floats
    """The prior variances of the features' weights."""

    def whitened(self, x: Floats, derivative: bool = False) -> Floats:
        """The features whose weights have a variance of 1, or their slopes along the axis."""
        terms = terms_at(self.axis(x), len(self.coefficients), self.axis.period > 0, derivative)
        return terms @ (self.coefficients * np.sqrt(self.variances))

    @property
    def relevance(self) -> float:
        """The share of the prior's variance that varies with this input, over its sample."""
        features = self.whitened(self.sample)
        return float(features.var(axis=0).sum() / (np.mean(features**2, axis=0).sum() or 1.0))

    @property
    def lengthscale(self) -> float:
        """The spread of the prior's functions over their typical slope, along the axis. It is at
        most 1, since the sample cannot show a longer one."""
        features, slopes = self.whitened(self.sample), self.whitened(self.sample, True)
        faint = FAINT * np.mean(features**2, axis=0).sum()
        spread, slope = features.var(axis=0).sum() + faint, np.mean(slopes**2, axis=0).sum() + faint
        is_measured = self.sample[0] < self.sample[-1] and spread < slope
        return float(np.sqrt(spread / slope)) if is_measured else 1.0


class LearntBasis(Immutable):
    """What `TNIF.basis` gives if the filter learns its own. Any other filter can take it.

    Each site has one input, in an order that was learnt. Beyond an input's range the features stay
    as they are at its edge, and a TNIF's variance grows with the distance. A periodic input's
    features repeat, and it has no edge.

    Attributes:
        level: The prior mean of y. Filters add it to what their weights give.
    """

    def __init__(
        self, sites: Sequence[LearntSite], level: float, spread: float, labels: Labels = ()
    ) -> None:
        self._column_labels = labels
        self._sites = [LearntSite(site.input, site.axis, *freeze(site[2:])) for site in sites]
        self.level, self._spread = float(level), float(spread)

    @property
    def n_inputs(self) -> int:
        """The number of columns of X."""
        return len(self._sites)

    @property
    def n_basis(self) -> tuple[int, ...]:
        """The number of features at each site."""
        return tuple(len(site.variances) for site in self._sites)

    def features(self, X: Array) -> list[Array]:
        """Compute each site's features.

        Args:
            X: The inputs, of shape (..., n_inputs), as a numpy or a jax array.

        Returns:
            An array of shape (..., I_d) for each site, with I_d from `n_basis`.

        Raises:
            ValueError: If X has the wrong number of columns.
        """
        x, xp = self._by_site(X)
        return self._combine(self._terms(self._coordinates(x, xp), xp), xp)

    def prior_factors(self) -> list[Floats]:
        """Give the weights' prior standard deviations.

        Returns:
            A diagonal matrix of shape (I_d, I_d) for each site.
        """
        return [np.diag(site.variances**POWER) for site in self._sites]

    def _slopes(self, X: Array, direction: Array) -> list[Array]:
        """The derivative of each site's features along each row's `direction`."""
        x, xp = self._by_site(X)
        rates = self._by_site(direction)[0] * for_namespace(xp, self._axes).slope(x, xp)
        slopes = self._combine(self._terms.slopes(self._coordinates(x, xp), xp), xp)
        return [slope * rates[..., site, None] for site, slope in enumerate(slopes)]

    def _inputs_of_sites(self) -> Mask:
        return self._inputs[:, None] == np.arange(self.n_inputs)

    def _along_axes(self, X: Floats) -> Floats:
        """Each site's coordinate, which lies in [-1, 1] within its input's range."""
        with np.errstate(over="ignore"):
            return self._coordinates(X.take(self._inputs, axis=1), np)

    def _coordinates(self, x: Array, xp: Any) -> Array:
        """The coordinates that `Axis` gives, without warping the ends of the range each time."""
        axes, (low, half_width) = for_namespace(xp, (self._axes, self._warped_range))
        return (axes.warp(axes.wrap(x, xp), xp) - low) / half_width - 1

    def _is_surely_within(self, X: Floats) -> bool:
        axes = self._axes_by_input
        x = axes.wrap(X)
        return not np.count_nonzero((x < axes.low) | (x > axes.high))

    def _distances_beyond(self, X: Floats) -> Floats:
        """For each row and site, the signed distance from the range, in length scales."""
        u = self._along_axes(X)
        beyond = np.clip(u - np.clip(u, -1, 1), -1e3, 1e3)
        return beyond / self._lengthscales if beyond.any() else beyond

    def _with_sites(self, sites: Sequence[LearntSite]) -> "LearntBasis":
        return LearntBasis(sites, self.level, self._spread)

    def _with_labels(self, labels: Labels) -> "LearntBasis":
        return LearntBasis(self._sites, self.level, self._spread, labels)

    def _by_site(self, X: Array) -> tuple[Array, Any]:
        X, xp = inputs_and_namespace(X, self)
        return X.take(for_namespace(xp, self._inputs), axis=-1), xp

    def _combine(self, terms: Array, xp: Any) -> list[Array]:
        """Row by row, so that a row's features do not depend on the length of its batch."""
        return [
            (terms[..., None, start:stop] @ for_namespace(xp, matrix))[..., 0, :]
            for (start, stop), matrix in zip(pairwise(self._term_bounds), self._matrices)
        ]

    @cached_property
    def _inputs(self) -> Integers:
        return freeze(np.array([site.input for site in self._sites]))

    @cached_property
    def _axes(self) -> Axis:
        return Axis.side_by_side([site.axis for site in self._sites])

    @cached_property
    def _warped_range(self) -> tuple[Floats, Floats]:
        return self._axes.warp(self._axes.low), self._axes.half_width

    @cached_property
    def _lengthscales(self) -> Floats:
        return freeze(np.array([site.lengthscale for site in self._sites]))

    @cached_property
    def _trends(self) -> tuple[Floats, Floats, Floats]:
        """For each site: its length scale, its input's std, and the std of that input's effect."""
        samples = np.array([site.sample for site in self._sites])
        logs = sum(np.log(site.variances.sum()) for site in self._sites) - 2 * np.log(self._spread)
        shares = np.array([site.relevance for site in self._sites]) * np.exp(min(logs, 30.0))
        effects = self._spread * np.sqrt(np.minimum(shares, 1.0)) * (np.ptp(samples, axis=1) > 0)
        return freeze((self._lengthscales, center_and_scale(samples.T)[1], effects))

    @cached_property
    def _terms(self) -> Series:
        return Series.of(self._axes.period > 0, [len(site.coefficients) for site in self._sites])

    @cached_property
    def _term_bounds(self) -> tuple[int, ...]:
        return 0, *accumulate(len(site.coefficients) for site in self._sites)

    @cached_property
    def _matrices(self) -> list[Floats]:
        """They take each site's terms to its features."""
        return [site.coefficients * site.variances ** (0.5 - POWER) for site in self._sites]

    @cached_property
    def _axes_by_input(self) -> Axis:
        return Axis.side_by_side([self._sites[site].axis for site in np.argsort(self._inputs)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_sites", "level", "_spread", "_column_labels")}

    def _record(self) -> dict[str, Any]:
        sites = [site._asdict() | {"axis": site.axis._asdict()} for site in self._sites]
        return {
            "sites": sites,
            "level": self.level,
            "spread": self._spread,
            "labels": self._column_labels,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        sites = [LearntSite(**each | {"axis": Axis(**each["axis"])}) for each in record["sites"]]
        if sorted(site.input for site in sites) != list(range(len(sites))):
            raise ValueError("a learnt basis must have one site for each input")
        for _, axis, sample, coefficients, variances in sites:
            if not (axis.low < axis.high and axis.scale > 0 and (variances > 0).all()):
                raise ValueError("a learnt basis has an empty range, or a variance of zero or less")
            if axis.period and (axis.low, axis.high) != (0, axis.period):
                raise ValueError("a periodic input's range must be its period")
            gaps: Floats = np.array(axis.gaps, dtype=np.float64).reshape(-1, 3)
            if (np.diff(gaps[:, :2].ravel()) < 0).any() or (gaps[:, 2] <= 0).any():
                raise ValueError(
                    "the gaps in a learnt basis's range are out of order, or have no length"
                )
            if coefficients.shape[1:] != variances.shape or sample.ndim != 1:
                raise ValueError("the arrays of a learnt basis do not fit together")
        labels = check_labels(record["labels"], len(sites))
        return cls(sites, record["level"], positive(record["spread"], "spread"), labels)

    def __repr__(self) -> str:
        return f"LearntBasis(n_basis={self.n_basis}, level={self.level:g})"
