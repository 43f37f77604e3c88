"""All that only old checkpoints need. Each version's file turns its records into the next's.

An old file's inner classes arrive here as dicts of their fields.
"""

from typing import Any

from tnkalman.storage.migrations import version_1, version_2

INNER_KINDS = {
    *("Anchors", "Calibration", "Dense", "Learner", "Memory", "Model", "Options", "Posterior"),
    *("Prior", "Profile", "Rows", "Schedule", "TensorPart"),
    *("Columns", "Features", "Horizons", "Identified", "Lags", "Range", "Samples", "Selection"),
    *("Signals", "Simulator", "Trial"),
}


def upgraded(version: int, kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a public class, as the present version has them."""
    for upgrades in (version_1.UPGRADES, version_2.UPGRADES)[version - 1 :]:
        fields = upgrades.get(kind, dict)(fields)
    return fields
