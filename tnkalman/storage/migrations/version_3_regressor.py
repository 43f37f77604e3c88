"""A regressor and a river adapter, from format version 3 to version 4."""

import numpy as np

from tnkalman.storage.migrations import Record


def regressor(record: Record) -> Record:
    if "model" not in record:
        return record
    options = record["model"]["learners"][0]["memory"]["options"]
    return record | {"undecided": (), "has_old_codes": bool(options["categorical"])}


def river(record: Record) -> Record:
    """Only the first row's features had means. The later ones stay zero where they are absent."""
    names, means = tuple(record["names"]), record["means"]
    is_first, counts = np.arange(len(names)) < len(means), np.full(len(names), record["count"])
    features = {
        "names": names,
        "categorical": tuple(record["categorical"]),
        "has_old_codes": bool(record["categorical"]),
        "means": np.pad(means, (0, len(names) - len(means))),
        "n_values": counts,
        "n_rows": counts,
        "is_dense": is_first | np.isin(np.arange(len(names)), record["categorical"]),
        "has_been_zero": ~is_first,
    }
    return {"regressor": record["regressor"], "model": record["model"], "features": features}
