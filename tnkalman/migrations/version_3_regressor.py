"""A regressor and a river adapter, from format version 3 to version 4."""

import numpy as np

from tnkalman.migrations import Record


def regressor(record: Record) -> Record:
    if "model" not in record:
        return record
    options = record["model"]["learners"][0]["memory"]["options"]
    kinds = {"undecided": (), "has_old_codes": bool(options["categorical"])}
    return record | kinds | {"model": _model(record["model"])}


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
    model = record["model"] and _model(record["model"])
    return {"regressor": record["regressor"], "model": model, "features": features}


def _model(model: Record) -> Record:
    """Its clock keeps the user's unit, and it pools no rows until its next refit."""
    for learner in model["learners"]:
        fits = learner["memory"]["fit"], learner["job"] and learner["job"]["order"]["fit"]
        for fit in filter(None, fits):
            fit["prior"]["pools"] = False
    return model | {"clock": model["clock"] | {"unit": 1.0, "first_times": (), "first_number": 0}}
