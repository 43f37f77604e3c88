"""All that only old checkpoints need. Each version's file turns its records into the next's.

An old file's inner classes arrive here as dicts of their fields.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from tnkalman.storage.archive import VERSION

Record = dict[str, Any]

INNER_KINDS = {
    *("Anchors", "Calibration", "Dense", "Learner", "Memory", "Model", "Options", "Posterior"),
    *("Prior", "Profile", "Rows", "Schedule", "TensorPart"),
    *("Columns", "Features", "Horizons", "Identified", "Lags", "Range", "Samples", "Selection"),
    *("Signals", "Simulator", "Trial"),
}


def upgrade(version: int, kind: str, fields: Record) -> Record:
    """The fields of a public class, as the present version has them."""
    for old in range(version, VERSION):
        upgrades = import_module(f"{__name__}.version_{old}").UPGRADES
        fields = upgrades.get(kind, dict)(fields)
    return fields


def lazily(module: str, function: str) -> Callable[[Record], Record]:
    """An upgrade that imports the estimators only when one of their files is opened."""
    return lambda record: getattr(import_module(f"{__name__}.{module}"), function)(record)
