"""The TNIF's settings, the sizes of its blocks, and the memory that they need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tnkalman.backends.ordering import DEFAULT, check_optimizer
from tnkalman.filters.information.outliers import MOST_OUTLIERS, SHORT_BURST
from tnkalman.filters.information.periods import check_periods
from tnkalman.limits import require_memory
from tnkalman.trains.canonical import clip_ranks
from tnkalman.trains.row_term import TILE_ROWS, tile_for
from tnkalman.validation import as_bounds, fraction, integer

AUTO = "auto"
USUAL_RANK, FIRST_RANK, MAX_RANK = 10, 3, 16
"""The default for a given basis; and where learnt ranks start, and by default end."""
SEARCHES = 1, 2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024, 2048
"""A filter that tunes itself ends a block with a search when it has had this many rows, since its
start or since the function changed."""
FIRST_BLOCK = 16
KEPT_BLOCKS = 8
"""A block is this many times shorter than the stream so far, until it has its full size. Rows are
kept for just as long."""
BLOCKS_IN_MEMORY = 4
"""Waiting rows do not age, so with forgetting a block must be short beside what is remembered."""
MOST_ERRORS, MEMORIES = 2000, 4
TILE = 256
"""The most rows whose covariances are worked out at once."""
EXACT_ROWS = 512
"""Up to about this many rows, the exact GP costs no more than the train."""
COMPONENTS_TIMES_SITES, LEAST_COMPONENTS = 256, 16
MOST_MOMENTS = 2**20
"""The entries of all components' moments, by default."""


def default_components(sizes: Sequence[int]) -> int:
    """Components cost little where the sites are few and small, and gain most there. One site needs
    only one."""
    if len(sizes) == 1:
        return 1
    affordable = min(COMPONENTS_TIMES_SITES // len(sizes), MOST_MOMENTS // sum(np.square(sizes)))
    return max(2 ** int(affordable).bit_length() // 2, LEAST_COMPONENTS)


@dataclass(frozen=True)
class InformationSettings:
    """See `TNIF` for the meaning of each."""

    mean_rank: int | Sequence[int] | str
    components: int | None
    block: int
    forgetting: float
    max_rank: int = MAX_RANK
    bounds: Sequence[Sequence[float]] | None = None
    learns_basis: bool = False
    learns_noise: bool = False
    optimizer: Any = DEFAULT
    periods: Any = None
    reorders: bool = True
    """Whether a search may change the order of the sites."""
    n_outputs: int = 1
    """How many filters learn the stream side by side, and share the time of its rows."""

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {
            "mean_rank": _check_rank(self.mean_rank),
            "block": integer(self.block, "block"),
            "forgetting": fraction(self.forgetting, "forgetting"),
            "max_rank": integer(self.max_rank, "max_rank"),
            "optimizer": check_optimizer(self.optimizer),
        }
        if self.components is not None:
            clean["components"] = integer(self.components, "components")
        if self.bounds is not None:
            if not self.learns_basis:
                raise ValueError("bounds are for a filter that learns its basis, so give no basis")
            clean["bounds"] = tuple(map(tuple, as_bounds(self.bounds).tolist()))
        if self.periods is not None:
            if not self.learns_basis:
                raise ValueError("periods are for a filter that learns its basis, so give no basis")
            clean["periods"] = check_periods(self.periods) or None
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    @property
    def learns_ranks(self) -> bool:
        return self.mean_rank == AUTO

    @property
    def changes_its_train(self) -> bool:
        return self.learns_basis or self.learns_ranks

    @property
    def widens(self) -> bool:
        return self.learns_basis and self.bounds is None

    @cached_property
    def tunes(self) -> bool:
        return self.changes_its_train or self.learns_noise

    @cached_property
    def longest_burst(self) -> int:
        """A filter that keeps rows can set a long run aside, and learn it if it was a change."""
        return MOST_OUTLIERS if self.tunes else SHORT_BURST

    def first_ranks(self, sizes: Sequence[int], rank: int = FIRST_RANK) -> tuple[int, ...]:
        """All D + 1 bond sizes. `rank` serves if they are to be learnt."""
        wanted = min(rank, self.max_rank) if self.learns_ranks else self.mean_rank
        return clip_ranks(wanted, sizes, "mean_rank")

    @property
    def n_inputs(self) -> int | None:
        """The number of inputs of a basis that is to be learnt, if the bounds or a rank for each
        bond tell it."""
        if self.bounds is not None:
            return len(self.bounds)
        return len(self.mean_rank) + 1 if isinstance(self.mean_rank, tuple) else None

    def as_options(self, sizes: Sequence[int]) -> dict[str, Any]:
        """The constructor's arguments, without those that do not apply."""
        options = {
            "mean_rank": self.mean_rank,
            "max_rank": self.max_rank if self.learns_ranks else None,
            "bounds": self.bounds,
            "periods": self.periods,
            "components": self.components if self.learns_basis else self.n_components(sizes),
            "block": self.block,
            "forgetting": self.forgetting,
            "optimizer": self.optimizer,
        }
        return {name: value for name, value in options.items() if value is not None}

    def n_components(self, sizes: Sequence[int]) -> int:
        return self.components or default_components(sizes)

    @property
    def memory(self) -> float:
        """About how many rows are remembered."""
        return np.inf if self.forgetting == 1 else 1 / (1 - self.forgetting)

    @cached_property
    def full_block(self) -> int:
        return max(round(min(self.block, self.memory / BLOCKS_IN_MEMORY)), 1)

    @cached_property
    def most_kept(self) -> int:
        """The length of the stream's start, whose rows are kept until it ends."""
        return KEPT_BLOCKS * self.full_block

    def block_after(self, n_rows: int) -> int:
        """The size of the block that follows this many rows."""
        if n_rows >= max(self.most_kept, SEARCHES[-1]):
            return self.full_block
        size = max(n_rows // KEPT_BLOCKS, FIRST_BLOCK)
        if self.tunes:
            size = next((each - n_rows for each in SEARCHES if each > n_rows), self.full_block)
        size = min(size, self.full_block)
        return min(size, self.most_kept - n_rows) if n_rows < self.most_kept else size

    @property
    def most_errors(self) -> int:
        """How many errors calibrate the variance. What has long been forgotten is left out."""
        return round(min(MOST_ERRORS, MEMORIES * self.memory))

    def tile(self, n_rows: int) -> int:
        """A step pads its rows to whole tiles. Each size has plans of its own, so there are two."""
        tile = tile_for(self.full_block)
        return tile if n_rows <= tile else min(4 * tile, TILE_ROWS)

    def require_room(self, sizes: Sequence[int]) -> None:
        """Estimate what a step holds at once, for this many features at each site."""
        ranks, count = self.first_ranks(sizes, self.max_rank), self.n_components(sizes)
        cores = [left * size * right for left, size, right in zip(ranks, sizes, ranks[1:])]
        matrices = 6 * sum(size**2 for size in sizes) + 7 * sum(rank**2 for rank in ranks)
        components = count * (matrices + 4 * max(cores) + 4 * count * len(sizes))
        bond_directions = 3 * sum(core * rank for core, rank in zip(cores, ranks[1:]))
        roots = TILE * (3 * max(cores) + max(ranks) * max(self.full_block, EXACT_ROWS))
        halves = sum(size * rank for size, rank in zip(sizes, ranks))
        per_row = 4 * sum(sizes) + 4 * sum(ranks) + halves + 3 * count * max(sizes)
        rows = max(self.most_kept, TILE_ROWS) * per_row + 4 * self.full_block**2
        advice = f"Lower {'max_rank' if self.learns_ranks else 'mean_rank'}, components or block"
        require_memory(components + bond_directions + roots + rows, "A step", advice)


def _check_rank(rank: Any) -> int | tuple[int, ...] | str:
    if isinstance(rank, str):
        if rank != AUTO:
            raise ValueError(
                f'mean_rank must be an integer, one for each bond, or "auto", got {rank!r}'
            )
        return rank
    array = np.asarray(rank, dtype=object)
    ranks = tuple(integer(each, "mean_rank") for each in np.atleast_1d(array))
    return ranks if array.ndim else ranks[0]
