"""From format version 2 to version 3."""

from tnkalman.migrations import lazily

UPGRADES = {
    "MercerBasis": lambda record: record | {"axes": None},
    "TensorGPRegressor": lazily("version_2_regressor", "regressor"),
    "RiverRegressor": lazily("version_2_regressor", "river"),
    "NARX": lazily("version_2_narx", "narx"),
}
