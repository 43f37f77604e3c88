"""The bounded sample of its stream that a filter keeps, so that it can search again."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.filters.information.outliers import starts_a_run
from tnkalman.filters.information.tuning.coverage import representative
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers, Mask

MOST_KEPT = 3072
N_LATEST, N_EARLIER, N_SET_ASIDE = 512, 1536, 128
"""More than `MOST_KEPT` rows are thinned to so many latest ones, earlier ones that represent the
rest, and earlier outliers, which further rows may yet show to be real."""
FORGOTTEN = 0.01
"""A row whose information has faded to this share is forgotten."""
JITTER = 0.02
"""A share of an input's spread."""
BY_CHANCE = 1e-3
"""A run of equal rows that is less likely than this comes from a frozen feed."""


def n_remembered(forgetting: float) -> float:
    """How many of a stream's latest rows are not yet forgotten."""
    return np.inf if forgetting == 1 else max(np.log(FORGOTTEN) // np.log(forgetting), 1.0)


class KeptRows(NamedTuple):
    """Rows in the order of their arrival. X has shape (rows, n_inputs), and the others (rows,)."""

    X: Floats
    y: Floats
    noise: Floats
    """As the user gave it, or 0 where it is to be learnt."""
    number: Integers
    """The count of the stream's rows before it."""
    errors: Floats
    """Its error when it arrived, scaled to that of a row with the filter's own noise."""
    is_outlier: Mask

    @classmethod
    def of(cls, rows: Measurements, n_rows: int, errors: Floats, is_outlier: Mask) -> "KeptRows":
        """The latest rows of a stream that has had `n_rows`."""
        return cls(*rows, np.arange(n_rows - len(errors), n_rows), errors, is_outlier)

    @classmethod
    def none(cls, n_inputs: int) -> "KeptRows":
        empty = np.empty(0)
        return cls.of(Measurements(np.empty((0, n_inputs)), empty, empty), 0, empty, empty > 0)

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Measurements:
        return Measurements(*self[:3])

    def take(self, which: Any) -> "KeptRows":
        return KeptRows(*(column[which] for column in self))

    def followed_by(self, *later: "KeptRows") -> "KeptRows":
        return KeptRows(*map(np.concatenate, zip(self, *later)))

    def fading(self, forgetting: float) -> Floats:
        """The share of each row's information that is not yet forgotten."""
        return forgetting ** (self.number[-1] + 1.0 - self.number)

    def remembered(self, forgetting: float) -> "KeptRows":
        return self.take(self.number > self.number[-1] - n_remembered(forgetting))

    def shares(self, persistence: float) -> Floats:
        """What each row counts for, if an error persists for this many rows. A reading that is
        held while the inputs only jitter counts once."""
        moves = abs(np.diff(self.X, axis=0, prepend=np.inf)) > JITTER * center_and_scale(self.X)[1]
        is_new = starts_a_run(self.y) | moves.any(axis=1)
        shares = np.minimum(np.diff(self.number, prepend=-np.inf) / persistence, 1.0)
        return np.where(is_new, shares, shares / self.size)

    def thinned(self, forgetting: float) -> "KeptRows":
        if self.size <= MOST_KEPT:
            return self
        is_earlier = self.number > self.number[-1] - n_remembered(forgetting)
        is_earlier[-N_LATEST:] = False
        ordinary = np.flatnonzero(is_earlier & ~self.is_outlier)
        chosen = ordinary[representative(self.X[ordinary], self.number[ordinary], N_EARLIER)]
        set_aside = np.flatnonzero(is_earlier & self.is_outlier)[-N_SET_ASIDE:]
        return self.take(np.sort(np.r_[chosen, set_aside, self.size - N_LATEST : self.size]))

    def find_repeats(self, waiting: Measurements, new: Measurements) -> Mask:
        """Which new rows only repeat the one before them, as a frozen feed's do. A value that is
        common among the kept rows may well come several times in a row by chance."""
        last = waiting if len(waiting.y) else self.rows
        is_repeat = new.y == np.append(last.y[-1] if len(last.y) else np.nan, new.y[:-1])
        if is_repeat.any() and len(last.y):
            is_repeat &= (np.vstack([last.X[-1:], new.X[:-1]]) == new.X).all(axis=1)
        if not is_repeat.any():
            return is_repeat
        X, y, _ = map(np.concatenate, zip(self.rows, waiting, new))
        places, is_first = np.arange(len(y)), (y[1:] != y[:-1]) | (X[1:] != X[:-1]).any(axis=1)
        starts = np.maximum.accumulate(places * np.append(True, is_first))
        for row in np.flatnonzero(is_repeat):
            start = starts[place := len(y) - len(new.y) + row]
            others = self.y[:start]
            chance = np.count_nonzero(others == y[place]) / max(len(others), 1)
            is_repeat[row] = chance ** (place - start) < BY_CHANCE
        return is_repeat
