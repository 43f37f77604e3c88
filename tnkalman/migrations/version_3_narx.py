"""A NARX, from format version 3 to version 4."""

from tnkalman.estimators.identification import KEPT_SAMPLES
from tnkalman.migrations import Record
from tnkalman.plants.plant import Calibrated
from tnkalman.plants.samples import Samples
from tnkalman.plants.search import Selection, mask_outliers
from tnkalman.storage.schema import from_plain, to_plain


def narx(record: Record) -> Record:
    """Its plant's model gains what it warns by, from the samples that it was fitted to. A file that
    began in version 1 lacks those, and warns of nothing until its next search."""
    if len(record) == 1:
        return record
    fitted = record["fitted"] | {"is_record_closed": False}
    if "chosen" not in (old := fitted["selection"] or {}):
        return record | {"fitted": fitted}
    history = from_plain(Samples, fitted["history"])
    is_whole = history.size >= min(fitted["n_samples"], KEPT_SAMPLES)
    n_fitted = max(history.size - (fitted["n_samples"] - fitted["n_searched"]), 0)
    added = {"excitation": None, "unstable_pole": None}
    if is_whole and n_fitted:
        chosen = from_plain(Calibrated, old["chosen"])
        linear = from_plain(Calibrated, old["linear"]) if old["linear"] else None
        samples = mask_outliers(history.take(slice(n_fitted)))
        selection = Selection.assess(chosen, linear, (), samples)
        added = {name: to_plain(getattr(selection, name)) for name in added}
    return record | {"fitted": fitted | {"selection": old | added}}
