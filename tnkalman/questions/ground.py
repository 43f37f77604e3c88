"""Warns where a question reaches ground on which the function is not known."""

from collections.abc import Callable
from typing import TypeAlias

from tnkalman.errors import warn
from tnkalman.validation import Floats, Mask

MOST_BEYOND = 0.01
"""The probability that an input may have beyond the basis."""
MOST_UNKNOWN = 0.2
"""The share of rows that may lie far from the filter's. The corners of a box always do."""
TESTED_ROWS = 256

RowTest: TypeAlias = Callable[[Floats], Mask]


def warn_if_beyond(shares: Floats, what: str) -> None:
    """`shares` has each input's probability beyond the basis."""
    if shares.max() > MOST_BEYOND:
        warn(
            f"For input {shares.argmax()}, {shares.max():.0%} of {what} lies beyond the range of "
            "the basis, where the function is not known. So the answer may be wrong. Keep to the "
            "range, or learn with a basis or bounds that cover it."
        )


def warn_if_unknown(is_unknown_at: RowTest | None, X: Floats, what: str) -> None:
    if is_unknown_at is None or not len(X):
        return
    share = is_unknown_at(X[:: -(-len(X) // TESTED_ROWS)]).mean()
    if share > MOST_UNKNOWN:
        warn(
            f"About {share:.0%} of {what} lies far from all rows that the filter had learnt. The "
            "function is a guess there, and its draws spread far less than `predict` says."
        )
