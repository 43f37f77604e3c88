"""From format version 6 to version 7."""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.backends.ordering import BUILT_IN, DEFAULT
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.forecasts import Forecaster
from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.information.tuning.state import Reason
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.likelihood.noise_profile import Profile
from tnkalman.migrations import Record
from tnkalman.pauses import run_to_end
from tnkalman.storage.schema import to_plain
from tnkalman.trains.least_squares import values


def learnt_basis(record: Record) -> Record:
    """An axis was an array, and had no gaps and no period."""
    names = "low", "high", "center", "scale"
    axes = [dict(zip(names, site["axis"].tolist(), strict=True)) for site in record["sites"]]
    sites = [
        site | {"axis": axis | {"gaps": (), "period": 0.0}}
        for site, axis in zip(record["sites"], axes)
    ]
    return record | {"sites": sites}


def tnif(record: Record) -> Record:
    """It counted every row and no outlier, ended each block at once, and followed no drift."""
    forecaster = to_plain(Forecaster.first(record["basis"].n_inputs))
    state = record["state"] | {"n_outliers": 0, "n_uncounted": 0}
    state |= {"later": None, "forecaster": forecaster}
    if "tuning" in state:
        state["tuning"] = _tuning(record)
    return with_known_optimizer(record | {"state": state})


def with_known_optimizer(record: Record) -> Record:
    """It could name one of cotengra's, which need not be installed where the file is opened."""
    if record["options"].get("optimizer", DEFAULT).lower() in BUILT_IN:
        return record
    return record | {"options": record["options"] | {"optimizer": DEFAULT}}


def _tuning(record: Record) -> Record:
    """Its `rows` were the first ones and the waiting ones, or after its last search the waiting
    ones alone. The mean at its landmarks then stands in for the rows that are gone, so that a later
    search does not lose their ground."""
    state, basis = record["state"], record["basis"]
    old = {name: value for name, value in state["tuning"].items() if name != "n_novel"}
    rows, searched_at, landmarks = (
        old.pop("rows"),
        old.pop("searched_at"),
        old["ground"]["landmarks"],
    )
    count = len(rows["y"]) - len(state["waiting"]["y"])
    kept = {name: column[:count] for name, column in rows.items()}
    if not count and len(landmarks):
        y = basis.level + values(NUMPY, state["mean"], FeatureMap.of(basis).features(landmarks))
        given = 0.0 if "noise_variance" in old["learns"] else record["noise_variance"]
        kept = {"X": landmarks, "y": y, "noise": np.full(len(y), given)}
    size = len(kept["y"])
    errors = np.full(size, record["noise_variance"] ** 0.5)
    search = {"n_rows": searched_at, "reason": Reason.MORE_ROWS.name, "n_lost": 0}
    spots = BlindSpots.none()
    if "basis" in old["learns"] and size:
        spots = run_to_end(BlindSpots.of(basis, Measurements(kept["X"], 0 * errors, errors**2)))
    return old | {
        "blind_spots": to_plain(spots),
        "waiting": {name: column[count:] for name, column in rows.items()},
        "kept": kept | {"number": np.arange(size), "errors": errors, "is_outlier": np.zeros(size)},
        "last_search": search | {"landmarks": landmarks, "effort": 0.0},
        "persistence": 1.0,
        "usual_persistence": 1.0,
        "profile": to_plain(Profile.flat()),
        "n_repeats": 0,
    }


UPGRADES = {"LearntBasis": learnt_basis, "TNIF": tnif, "TNSRKF": with_known_optimizer}
