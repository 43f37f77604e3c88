"""From format version 3 to version 4."""

from tnkalman.migrations import lazily

UPGRADES = {
    "TNSRKF": lambda record: record | {"state": record["state"] | {"peak_variance": 0.0}},
    "TensorGPRegressor": lazily("version_3_regressor", "regressor"),
    "RiverRegressor": lazily("version_3_regressor", "river"),
    "NARX": lazily("version_3_narx", "narx"),
}
