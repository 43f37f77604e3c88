"""The location and the spread of a table's columns."""

import numpy as np

from tnkalman.validation import Floats


def center_and_scale(columns: Floats) -> tuple[Floats, Floats]:
    """NaN is passed over. A constant column is scaled by its own size, or by 1 if that is zero."""
    counts = np.maximum((~np.isnan(columns)).sum(axis=0), 1)
    center = np.nansum(columns, axis=0) / counts
    spread = np.sqrt(np.nansum((columns - center) ** 2, axis=0) / counts)
    fallback = np.where(center == 0, 1.0, abs(center))
    return center, np.where(spread > 1e-13 * abs(center), spread, fallback)
