"""The coordinate on which a learnt basis sees one input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array

Gaps = tuple[tuple[Any, Any, Any], ...]


class Axis(NamedTuple):
    """Maps an input's range onto [-1, 1], through asinh((x - center) / scale). A large scale makes
    that a straight line, and a small one a logarithm. Arrays as fields stand for several inputs."""

    low: Any
    high: Any
    center: Any
    scale: Any
    gaps: Gaps = ()
    """The start, the end and the factor of each stretch without rows that is shortened, in order.
    Ground that lies far apart would otherwise leave few features for each part."""
    period: Any = 0.0
    """If it is not 0, the range is from 0 to this, and all values are wrapped into that."""

    @classmethod
    def side_by_side(cls, axes: Sequence["Axis"]) -> "Axis":
        count = max(len(axis.gaps) for axis in axes)
        gaps = [[*own, *[(high, high, 1.0)] * (count - len(own))] for _, high, _, _, own, _ in axes]
        stacked = np.reshape(gaps, (len(axes), count, 3)).transpose(1, 2, 0).tolist()
        low, high, center, scale = np.transpose([axis[:4] for axis in axes]).copy()
        periods = np.array([axis.period for axis in axes])
        return cls(low, high, center, scale, tuple((*np.array(gap),) for gap in stacked), periods)

    def __call__(self, x: Array, xp: Any = np) -> Array:
        return (self.warp(self.wrap(x, xp), xp) - self.warp(self.low)) / self.half_width - 1

    def wrap(self, x: Array, xp: Any = np) -> Array:
        if not np.count_nonzero(self.period):
            return x
        return xp.where(self.period > 0, x % np.where(self.period > 0, self.period, 1.0), x)

    def slope(self, x: Array, xp: Any = np) -> Array:
        result = 1 / (xp.hypot(self.offset(x, xp), self.scale) * self.half_width)
        for start, end, factor in self.gaps:
            result = xp.where((start < x) & (x < end), factor * result, result)
        return result

    def inverse(self, u: Array | float) -> Array:
        return self.at_offset(self.scale * np.sinh((u + 1) * self.half_width + self.warp(self.low)))

    @property
    def half_width(self) -> Array:
        return (self.warp(self.high) - self.warp(self.low)) / 2

    def warp(self, x: Array, xp: Any = np) -> Array:
        return xp.arcsinh(self.offset(x, xp) / self.scale)

    def offset(self, x: Any, xp: Any = np) -> Array:
        """x - center, with the gaps shortened. It is summed stretch by stretch, since taking a vast
        gap off the difference would leave no digits."""
        if not self.gaps:
            return x - self.center

        def within(start: Any, end: Any) -> Array:
            return xp.clip(x, start, end) - np.clip(self.center, start, end)

        total, below = 0.0, -np.inf
        for start, end, factor in self.gaps:
            total, below = total + within(below, start) + factor * within(start, end), end
        return total + within(below, np.inf)

    def at_offset(self, offset: Array | float) -> Array:
        """The inverse of `offset`."""
        gaps = tuple((self.offset(a), self.offset(b), 1 / factor) for a, b, factor in self.gaps)
        return self.center + self._replace(center=0.0, gaps=gaps).offset(offset)
