"""From format version 5 to version 6."""

from typing import Any

from tnkalman.migrations import Record

TRAIN_FIELDS = {"plane", "noise", "misfit", "filter"}


def without_labels(record: Record) -> Record:
    """Filters and bases did not know the names of their columns."""
    return record | {"labels": ()}


def with_current_roots(value: Any) -> Any:
    """The square root of a regressor's filter had learnt every row that its mean had."""
    if isinstance(value, dict):
        fields = {name: with_current_roots(item) for name, item in value.items()}
        return fields | {"root_is_current": True} if fields.keys() == TRAIN_FIELDS else fields
    return type(value)(map(with_current_roots, value)) if type(value) in (list, tuple) else value


UPGRADES = {
    **dict.fromkeys(("ExactFilter", "KalmanFilter", "TNIF", "TNKF", "TNSRKF"), without_labels),
    **dict.fromkeys(("LearntBasis", "MercerBasis"), without_labels),
    **dict.fromkeys(("NARX", "RiverRegressor", "TensorGPRegressor"), with_current_roots),
}
