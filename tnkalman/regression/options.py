"""What the user has set by hand."""

from typing import Any, NamedTuple

LEAST_FOR_NEIGHBOURS = 129
"""With fewer rows than this, all of them are near."""


class Options(NamedTuple):
    """A `TensorGPRegressor`'s parameters, checked. None means that the data decide."""

    kernel: str = "squared_exponential"
    lengthscale: tuple[float, ...] | None = None
    signal_variance: float | None = None
    noise_variance: float | None = None
    trend: str = "auto"
    criterion: str = "marginal_likelihood"
    normalize: bool = True
    basis_tolerance: float | None = None
    max_basis: int | None = None
    mean_rank: Any = None
    sqrt_rank: Any = None
    method: str = "potter"
    forgetting: float | None = None
    backend: str = "numpy"
    warmup: int = 800
    memory: int = 50_000
    auto_refit: bool = True
    keep_wild: bool = False
    categorical: tuple[int, ...] = ()
    """The columns of X that hold the codes of categories."""

    @property
    def in_blocks(self) -> bool:
        """Whether a row must be predicted from rows far from it in the order given."""
        return self.criterion == "blocked_cv"

    @property
    def first_train_at(self) -> int:
        """The count of rows at which the first train is built. It must have learnt them before any
        are dropped."""
        return min(self.warmup, self.memory)

    def is_exact_for(self, n_rows: int) -> bool:
        return n_rows < max(self.warmup, LEAST_FOR_NEIGHBOURS)
