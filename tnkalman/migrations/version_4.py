"""From format version 4 to version 5."""

import numpy as np

from tnkalman.migrations import Record


def tnif(record: Record) -> Record:
    """Its history held the prior's variance `inside` the tangent space, and not the posterior's.
    It had no y, for which the errors stand in. What it had `predicted` is worked out again."""
    state = {name: value for name, value in record["state"].items() if name != "predicted"}
    old = state["history"]
    errors, noise, tangent = old["errors"], old["noise"], old["unexplained"] * old["inside"]
    with np.errstate(all="ignore"):  # a corrupt file is refused later, by name
        history = {
            "surprises": abs(errors) / np.sqrt(tangent + noise),
            "y": errors,
            "errors": errors,
            "prior_stds": np.sqrt(old["inside"] + old["outside"] + noise),
            "noise": noise,
            "novelty": tangent / (tangent + noise),
            "tangent": tangent,
            "outside": old["outside"],
            "prior": old["inside"] + old["outside"],
            "far": old["unexplained"] ** 2 * old["outside"],
        }
    count = len(state["waiting"]["y"])
    batches = np.array([count] if count else [], dtype=np.int64)
    return record | {"state": state | {"history": history, "batches": batches}}


UPGRADES = {"TNIF": tnif}
