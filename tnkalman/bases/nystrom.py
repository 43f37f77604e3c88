"""A one-dimensional kernel's eigenfunctions under a sample, by the Nystrom method."""

from typing import NamedTuple

import numpy as np

from tnkalman.bases import kernels
from tnkalman.limits import require_memory
from tnkalman.validation import Floats

FIRST_LANDMARKS = 200
SMALLEST_EIGENVALUE = 1e-13
LEAST_TOLERANCE = 1e-11
"""Rounding hides a smaller share."""
CHECKED_VALUES = 4000
POWER = 0.25


class Eigenfunctions(NamedTuple):
    landmarks: Floats
    projection: Floats
    """From the kernel's values at the landmarks to the features."""
    stds: Floats
    """Of the weights' prior."""
    missed: float
    """The share of the kernel's variance that the features miss, on average over the sample."""


def eigenfunctions(
    x: Floats, kernel: str, lengthscale: float, tolerance: float, max_basis: int
) -> Eigenfunctions:
    """Enough of them to miss about `tolerance`, unless that takes more than `max_basis`.

    The landmarks are doubled for as long as it is their spacing that falls short.
    """
    distinct, count = np.unique(x), FIRST_LANDMARKS
    while True:
        has_all = len(distinct) <= count
        landmarks = distinct if has_all else _landmarks(x, distinct, count)
        found = _on_landmarks(x, landmarks, kernel, lengthscale, tolerance, max_basis)
        if has_all:
            return found
        missed = _missed_on_sample(x, found, kernel, lengthscale)
        # The eigenvalues that are left out may take the tolerance, and the spacing as much again.
        if missed <= 2 * max(tolerance, LEAST_TOLERANCE) or found.missed > max(
            tolerance, LEAST_TOLERANCE
        ):
            return found._replace(missed=missed)
        count *= 2


def _on_landmarks(
    x: Floats, landmarks: Floats, kernel: str, lengthscale: float, tolerance: float, max_basis: int
) -> Eigenfunctions:
    """Each landmark stands for the values of x that are nearest to it, also in what is missed."""
    require_memory(
        6 * len(landmarks) ** 2,
        f"A Mercer basis on {len(landmarks):,} landmarks",
        "Lower max_basis, or raise the tolerance or the length scale",
    )
    nearest = np.searchsorted((landmarks[1:] + landmarks[:-1]) / 2, x)
    roots = np.sqrt(np.bincount(nearest, minlength=len(landmarks)) / len(x))
    gram = kernels.factor(kernel, landmarks, landmarks, lengthscale) * np.outer(roots, roots)
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    missed_without = np.cumsum(values[::-1])[::-1]
    wanted = (missed_without > tolerance) & (values > SMALLEST_EIGENVALUE)
    size = min(max(int(wanted.sum()), 1), max_basis)
    values, vectors, missed = values[:size], vectors[:, :size], float(values[size:].sum())
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(size)])
    # Any split of an eigenvalue between feature and prior gives the same kernel, but the split
    # sets the norm in which trains are truncated. Half on each side does well on most data.
    stds = values**POWER
    projection = np.ascontiguousarray(roots[:, None] * vectors / (values**0.5 * stds))
    return Eigenfunctions(landmarks, projection, stds, missed)


def _landmarks(x: Floats, distinct: Floats, count: int) -> Floats:
    """Values of x: quantiles for where the data are dense, and evenly spread ones for the tails."""
    shares = np.linspace(0, 1, count // 2)
    spread = np.searchsorted(distinct[:-1], distinct[0] + shares * np.ptp(distinct))
    return np.union1d(np.quantile(x, shares, method="nearest"), distinct[spread])


def _missed_on_sample(x: Floats, found: Eigenfunctions, kernel: str, lengthscale: float) -> float:
    """At evenly spaced quantiles of x, which fall between the landmarks as x does."""
    count = min(len(x), max(CHECKED_VALUES, 4 * len(found.landmarks)))
    checked = np.sort(x)[(2 * np.arange(count) + 1) * len(x) // (2 * count)]
    whitening, expressed = found.projection * found.stds, 0.0
    for part in np.array_split(checked, -(-count // FIRST_LANDMARKS)):
        features = kernels.factor(kernel, part, found.landmarks, lengthscale) @ whitening
        expressed += float(np.vdot(features, features))
    return 1 - expressed / count
