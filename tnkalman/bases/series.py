"""The terms of a series on an axis from -1 to 1, each of which is cos(degree * angle - phase).

With the angle arccos(u), they are the Chebyshev polynomials. On a periodic axis the angle is pi u,
and they are 1 and then the sine and the cosine of each degree.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.protocol import for_namespace
from tnkalman.validation import Floats, Integers, Mask

EDGE = 1 - 1e-12
"""Coordinates are clipped just inside [-1, 1], where the slope of arccos is still finite."""


class Series(NamedTuple):
    """The terms of several axes, side by side. All fields but the first have a value for each."""

    is_periodic: Mask
    axes: Integers
    degrees: Floats
    phases: Floats

    @classmethod
    def of(cls, is_periodic: Mask, counts: list[int]) -> "Series":
        axes = np.repeat(np.arange(len(counts)), counts)
        k, is_wave = np.concatenate(list(map(np.arange, counts))), is_periodic[axes]
        degrees = np.where(is_wave, (k + 1) // 2, k).astype(float)
        return cls(is_periodic, axes, degrees, np.pi / 2 * is_wave * (k % 2))

    def __call__(self, u: Array, xp: Any = np) -> Array:
        """Shape (..., terms), from coordinates of shape (..., axes)."""
        return xp.cos(self._arguments(self._angles(u, xp), xp))

    def slopes(self, u: Array, xp: Any = np) -> Array:
        """Their slopes in u, which are 0 beyond the ends."""
        angles, (is_periodic, axes, degrees, _) = self._angles(u, xp), for_namespace(xp, self)
        rates = xp.where(
            is_periodic, -np.pi, (abs(u) < 1) / xp.sin(xp.where(is_periodic, 1, angles))
        )
        return degrees * xp.sin(self._arguments(angles, xp)) * rates.take(axes, axis=-1)

    def _angles(self, u: Array, xp: Any) -> Array:
        angles = xp.arccos(xp.minimum(xp.maximum(u, -EDGE), EDGE))
        if not np.count_nonzero(self.is_periodic):
            return angles
        return xp.where(for_namespace(xp, self).is_periodic, np.pi * u, angles)

    def _arguments(self, angles: Array, xp: Any) -> Array:
        _, axes, degrees, phases = for_namespace(xp, self)
        return degrees * angles.take(axes, axis=-1) - phases


def terms_at(u: Floats, count: int, is_periodic: bool, derivative: bool = False) -> Floats:
    """Shape (values, count), on one axis."""
    terms = Series.of(np.array([is_periodic]), [count])
    return terms.slopes(u.clip(-EDGE, EDGE)[:, None]) if derivative else terms(u[:, None])
