"""From format version 2 to version 3. The estimators are imported only for their own files."""

from importlib import import_module
from typing import Any

Record = dict[str, Any]


def _by(module: str, function: str) -> Any:
    return lambda record: getattr(import_module(f"{__package__}.{module}"), function)(record)


UPGRADES = {
    "MercerBasis": lambda record: record | {"axes": None},
    "TensorGPRegressor": _by("version_2_regressor", "regressor"),
    "RiverRegressor": _by("version_2_regressor", "river"),
    "NARX": _by("version_2_narx", "narx"),
}
