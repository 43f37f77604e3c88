"""Counts the directions across each bond that stand out from the noise."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.tuning.spectra import Spectrum
from tnkalman.trains.canonical import clip_ranks

LEAST_SPARE, SPARE_SHARE = 2, 0.25
"""Spare ranks look for more. A single one is taken up by its own neighbours' noise, and never finds
an interaction between distant sites."""
GAP = 4.0
"""If the weakest direction found is this many times the noise, the function has just that rank.
Otherwise its directions fade into the noise, and the spare ranks hold some of them."""


class Ranks(NamedTuple):
    """Each field has a value for each inner bond."""

    whole: tuple[int, ...]
    answer: tuple[int, ...]
    """The ranks without the spare ones, which hold only noise."""


def choose_ranks(spectra: Sequence[Spectrum], highest: int | Sequence[int]) -> Ranks:
    """Noise alone would give singular values up to sqrt(p) + sqrt(q), for the degrees of freedom p
    and q on a bond's two sides (Marchenko and Pastur, 1967)."""
    whole, answer = [], []
    for (left, right), most in zip(pairwise(spectra), np.broadcast_to(highest, len(spectra) - 1)):
        weighted = np.sqrt(left.information) * left.coefficients
        values = np.linalg.svd(weighted.reshape(-1, present := weighted.shape[2]), compute_uv=False)
        noise = np.sqrt(left.freedom.max(axis=2).sum()) + np.sqrt(right.freedom.max(axis=0).sum())
        found = max(int(np.sum(values > noise)), 1)
        wanted = found + max(LEAST_SPARE, int(SPARE_SHARE * found))
        wanted += wanted % 2  # each rank has plans of its own
        has_gap = values[found - 1] > GAP * noise
        whole.append(min(wanted if has_gap else max(wanted, present), int(most)))
        answer.append(min(found, whole[-1]) if has_gap else whole[-1])
    sizes = [each.coefficients.shape[1] for each in spectra]
    return Ranks(clip_ranks(whole, sizes, "rank")[1:-1], tuple(answer))
