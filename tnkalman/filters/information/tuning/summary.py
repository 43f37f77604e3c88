"""What a TNIF has learnt, as text."""

from collections.abc import Sequence

import numpy as np

from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tuning.spectra import as_measured
from tnkalman.filters.information.tuning.state import Tuning
from tnkalman.tables import Text, table

HEADER = "input", "site", "relevance", "length scale", "features", "next rank", "low", "high"
NOTABLE_PERSISTENCE = 2.0


def summarize(
    settings: InformationSettings,
    tuning: Tuning,
    posterior: InformationPosterior,
    n_rows: int,
    ranks: Sequence[int],
    is_busy: bool,
) -> Text:
    basis, last, std = tuning.feature_map.basis, tuning.last_search, tuning.noise**0.5
    lines = [f"A TNIF after {n_rows:,} rows. The noise's standard deviation is {std:.4g}."]
    if n_outliers := posterior.n_outliers(settings):
        lines.append(f"Rows set aside as outliers: {n_outliers:,}.")
    if tuning.n_repeats:
        lines.append(f"Rows passed over as repeats of the one before: {tuning.n_repeats:,}.")
    if (persistence := tuning.usual_persistence) >= NOTABLE_PERSISTENCE:
        lines.append(f"Adjacent rows share their error, so {persistence:.0f} count as one.")
    if last.n_rows:
        outcome = " It found nothing better." * bool(last.n_lost)
        lines.append(f"It last searched at row {last.n_rows:,}, because {last.reason}.{outcome}")
    if is_busy:
        lines.append("The work on its last full block is still under way.")
    if not isinstance(basis, LearntBasis):
        return Text(
            "\n".join([*lines, f"Its basis is {basis!r}, and its ranks are {tuple(ranks)}."])
        )
    next_ranks: list[int | str] = [*ranks, ""]
    described = zip(
        as_measured(basis, posterior.estimate), range(basis.n_inputs), basis.n_basis, next_ranks
    )
    rows = sorted(_describe(*each) for each in described)
    return Text(
        "\n".join([*lines, f"The prior mean is {basis.level:.4g}.", "", table(HEADER, rows)])
    )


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
