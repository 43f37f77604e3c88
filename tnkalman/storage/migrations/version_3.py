"""From format version 3 to version 4."""

from tnkalman.storage.migrations import lazily

UPGRADES = {
    "TensorGPRegressor": lazily("version_3_regressor", "regressor"),
    "RiverRegressor": lazily("version_3_regressor", "river"),
    "NARX": lazily("version_3_narx", "narx"),
}
