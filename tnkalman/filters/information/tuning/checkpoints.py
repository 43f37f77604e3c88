"""What a TNIF that tunes itself adds to its checkpoint."""

from typing import Any

import numpy as np

from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.kept_rows import KeptRows
from tnkalman.filters.information.tuning.state import LastSearch, Reason, Tuning
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.likelihood.noise_profile import N_KNOTS, Profile
from tnkalman.storage import require_shapes
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.validation import choice, integer, positive


def tuning_arrays(tuning: Tuning) -> dict[str, Any]:
    return {
        "waiting": tuning.waiting._asdict(),
        "kept": tuning.kept._asdict(),
        "ground": tuning.ground._asdict(),
        "blind_spots": to_plain(tuning.blind_spots),
        "last_search": tuning.last_search._asdict() | {"reason": tuning.last_search.reason.name},
        "persistence": tuning.persistence,
        "usual_persistence": tuning.usual_persistence,
        "profile": to_plain(tuning.profile),
        "n_repeats": tuning.n_repeats,
    }


def tuning_from(saved: dict[str, Any], first: Tuning, n_rows: int, n_waiting: int) -> Tuning:
    """The inverse of `tuning_arrays`. `first` has the saved basis and noise, and no rows."""
    waiting, kept = Measurements(**saved["waiting"]), KeptRows(**saved["kept"])
    ground, last = Ground(**saved["ground"]), LastSearch(**saved["last_search"])
    width = first.kept.X.shape[1]
    require_rows(waiting, n_waiting, width)
    require_rows(kept, kept.size, width)
    profile = from_plain(Profile, saved["profile"])
    require_shapes(
        "the noise's profile", *((each, (len(profile.used), N_KNOTS)) for each in profile[1:])
    )
    if not (set(profile.used) <= set(range(width + 1)) and np.isfinite(profile[1:]).all()):
        raise ValueError("the noise's profile is not finite, or is of an input that does not exist")
    if (np.diff(kept.number, prepend=-1, append=n_rows - n_waiting) < 1).any():
        raise ValueError("the filter's counts of rows do not agree")
    require_shapes(
        "the filter's landmarks",
        *((each, (len(each), width)) for each in (ground.landmarks, last.landmarks)),
        (ground.box, (2 * bool(len(ground.landmarks)), width)),
    )
    return first._replace(
        waiting=waiting,
        kept=kept._replace(is_outlier=kept.is_outlier > 0),
        ground=ground,
        blind_spots=_blind_spots_from(saved["blind_spots"], width),
        last_search=LastSearch(
            integer(last.n_rows, "the row of the last search", 0),
            Reason[choice(last.reason, "the reason for a search", Reason.__members__)],
            integer(last.n_lost, "n_lost", 0),
            last.landmarks,
            float(last.effort),
        ),
        persistence=positive(saved["persistence"], "persistence"),
        usual_persistence=positive(saved["usual_persistence"], "usual_persistence"),
        profile=profile,
        n_repeats=integer(saved["n_repeats"], "n_repeats", 0),
    )


def _blind_spots_from(saved: dict[str, Any], width: int) -> BlindSpots:
    spots = from_plain(BlindSpots, saved)
    if (
        spots.are_open
        and not np.isfinite(spots.variance(spots.loadings(np.zeros((1, width))))).all()
    ):
        raise ValueError("the filter's blind spots are not finite")
    return spots


def require_rows(rows: Measurements | KeptRows, count: int, width: int) -> None:
    shapes = [(count, width)] + [(count,)] * (len(rows) - 1)
    require_shapes("the rows that the filter keeps", *zip(rows, shapes))
    if not (np.isfinite(rows.X).all() and np.isfinite(rows.y).all()) or (rows.noise < 0).any():
        raise ValueError("a row that the filter keeps is not finite, or has a negative noise")
