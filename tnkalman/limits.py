"""The memory limit, checked against an estimate before anything large is allocated."""

import math
import os
from decimal import Decimal

from tnkalman.errors import MemoryLimitError

VARIABLE = "TNKALMAN_MEMORY_GIB"
DEFAULT_GIB = 4.0
FLOAT_BYTES = 8


def limit_in_bytes() -> int:
    text = os.environ.get(VARIABLE, str(DEFAULT_GIB))
    try:
        gib = float(text)
    except ValueError:
        gib = math.nan
    if not 0 < gib < math.inf:
        raise ValueError(f"{VARIABLE} must be a positive number of GiB, got {text!r}")
    return int(gib * 2**30)


def format_bytes(count: int) -> str:
    power = min(max(count.bit_length() - 1, 0) // 10, 4)
    amount = Decimal(count) / 1024**power  # a float cannot hold the size of 4^1000 weights
    digits = f"{amount:.0f}" if 100 <= amount < 10_000 else f"{amount:.3g}"
    return f"{digits} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def require_memory(n_floats: int, what: str, advice: str) -> None:
    needed, limit = int(n_floats) * FLOAT_BYTES, limit_in_bytes()
    if needed > limit:
        raise MemoryLimitError(
            f"{what} would need about {format_bytes(needed)} of memory, past the limit of "
            f"{format_bytes(limit)}. {advice}, or raise the limit with {VARIABLE}."
        )
