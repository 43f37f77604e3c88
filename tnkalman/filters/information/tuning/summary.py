"""What a TNIF has learnt, as text."""

from collections.abc import Sequence

import numpy as np

from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.spectra import as_measured
from tnkalman.tables import Text, table

HEADER = "input", "site", "relevance", "length scale", "features", "next rank", "low", "high"


def summarize(tuned: Tuned, n_rows: int, noise: float, ranks: Sequence[int]) -> Text:
    basis = tuned.basis
    head = f"A TNIF after {n_rows:,} rows. The noise's standard deviation is {noise**0.5:.4g}."
    if not isinstance(basis, LearntBasis):
        return Text(f"{head}\nIts basis is {basis!r}, and its ranks are {tuple(ranks)}.")
    next_ranks: list[int | str] = [*ranks, ""]
    described = zip(
        as_measured(basis, tuned.estimate), range(basis.n_inputs), basis.n_basis, next_ranks
    )
    rows = sorted(_describe(*each) for each in described)
    return Text(f"{head} The prior mean is {basis.level:.4g}.\n\n{table(HEADER, rows)}")


def _describe(site: LearntSite, place: int, size: int, rank: int | str) -> list[float | str]:
    """The length scale is in the input's own units, at its median."""
    relevance = round(site.relevance, 3)
    lengthscale = site.lengthscale / float(
        site.axis.slope(np.median(site.sample, keepdims=True))[0]
    )
    return [
        *(site.input, place, relevance, lengthscale if relevance else ""),
        *(size, rank, float(site.axis.low), float(site.axis.high)),
    ]
