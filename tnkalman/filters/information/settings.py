"""The TNIF's settings, the sizes of its blocks, and the memory that they need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tnkalman.limits import require_memory
from tnkalman.trains.canonical import clip_ranks
from tnkalman.trains.row_term import TILE_ROWS, tile_for
from tnkalman.validation import fraction, integer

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

    mean_rank: int | Sequence[int]
    components: int
    block: int
    forgetting: float

    def __post_init__(self) -> None:
        rank = np.asarray(self.mean_rank, dtype=object)
        ranks = tuple(integer(each, "mean_rank") for each in np.atleast_1d(rank))
        clean = {
            "mean_rank": ranks if rank.ndim else ranks[0],
            "components": integer(self.components, "components"),
            "block": integer(self.block, "block"),
            "forgetting": fraction(self.forgetting, "forgetting"),
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    @property
    def full_block(self) -> int:
        if self.forgetting == 1:
            return self.block
        return max(min(self.block, round(1 / (1 - self.forgetting) / BLOCKS_IN_MEMORY)), 1)

    @property
    def most_kept(self) -> int:
        """The length of the stream's start, whose rows are kept until it ends."""
        return KEPT_BLOCKS * self.full_block

    def block_after(self, n_rows: int) -> int:
        """The size of the block that follows this many rows."""
        size = min(max(n_rows // KEPT_BLOCKS, FIRST_BLOCK), self.full_block)
        return min(size, self.most_kept - n_rows) if n_rows < self.most_kept else size

    @property
    def most_errors(self) -> int:
        """How many errors calibrate the variance. What has long been forgotten is left out."""
        remembered = MOST_ERRORS if self.forgetting == 1 else MEMORIES / (1 - self.forgetting)
        return min(MOST_ERRORS, round(remembered))

    def tile(self, n_rows: int) -> int:
        """A step pads its rows to whole tiles. Each size has plans of its own, so there are two."""
        tile = tile_for(self.full_block)
        return tile if n_rows <= tile else min(4 * tile, TILE_ROWS)

    def require_room(self, sizes: Sequence[int]) -> None:
        """Estimate what a step holds at once, for this many features at each site."""
        ranks, count = clip_ranks(self.mean_rank, sizes, "mean_rank"), self.components
        cores = [left * size * right for left, size, right in zip(ranks, sizes, ranks[1:])]
        matrices = 6 * sum(size**2 for size in sizes) + 7 * sum(rank**2 for rank in ranks)
        components = count * (matrices + 4 * max(cores) + 4 * count * len(sizes))
        bond_directions = 3 * sum(core * rank for core, rank in zip(cores, ranks[1:]))
        roots = TILE * (3 * max(cores) + max(ranks) * max(self.full_block, EXACT_ROWS))
        widest = max(size * rank for size, rank in zip(sizes, ranks))
        per_row = 4 * sum(sizes) + sum(ranks) + widest + 3 * count * max(sizes)
        rows = max(self.most_kept, TILE_ROWS) * per_row + 4 * self.full_block**2
        require_memory(components + bond_directions + roots + rows, "A step", _ADVICE)


_ADVICE = "Lower mean_rank, components or block"
