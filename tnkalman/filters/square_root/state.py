"""The TNSRKF's settings and state, both immutable values, and the state before any data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Number, Shape, Sites
from tnkalman.backends.ordering import DEFAULT, check_optimizer, ordered_by
from tnkalman.bases.protocol import check_factors
from tnkalman.limits import require_memory
from tnkalman.trains.canonical import clip_ranks, kronecker_train
from tnkalman.validation import as_floats, choice, fraction, integer

SAFE_LOG_NORM = 70.0
FAINTEST_MEMORY = 1e-100


@dataclass(frozen=True)
class Settings:
    """Everything that decides the shapes and loops of a TNSRKF's step.

    It is immutable and hashable, so it can be a static argument of `jax.jit`. Its arguments are
    those of `TNSRKF` from `mean_rank` on, without `backend`. Both ranks must be given.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> from tnkalman import functional
        >>> functional.Settings(mean_rank=[2, 3], sqrt_rank=2, method="potter").mean_rank
        (2, 3)
    """

    mean_rank: int | Sequence[int]
    sqrt_rank: int | Sequence[int]
    method: str = "augmented"
    doublings: int | None = None
    center: int | None = None
    sweeps: int = 1
    tolerance: float = 1e-10
    forgetting: float = 1.0
    optimizer: Any = DEFAULT
    block: int = 1

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {
            "method": choice(self.method, "method", ("augmented", "potter")),
            "sweeps": integer(self.sweeps, "sweeps"),
            "forgetting": fraction(self.forgetting, "forgetting"),
            "optimizer": check_optimizer(self.optimizer),
            "block": integer(self.block, "block"),
        }
        for name in ("mean_rank", "sqrt_rank"):
            rank = getattr(self, name)
            many = np.ndim(rank) > 0
            clean[name] = tuple(integer(r, name) for r in rank) if many else integer(rank, name)
        for name in ("doublings", "center"):
            if getattr(self, name) is not None:
                clean[name] = integer(getattr(self, name), name, 0)
        tolerance = as_floats(self.tolerance, "tolerance")
        if tolerance.ndim or not 0 <= tolerance < 1:
            raise ValueError(f"tolerance must be at least 0 and below 1, got {self.tolerance!r}")
        for name, value in (clean | {"tolerance": float(tolerance)}).items():
            object.__setattr__(self, name, value)
        if self.block > 1 and self.method != "potter":
            raise ValueError(f'a block of {self.block} rows needs method="potter"')
        if self.forgetting ** (self.block - 1) < FAINTEST_MEMORY:
            raise ValueError(
                f"with forgetting={self.forgetting:g}, nothing is left of a block's first row by "
                f"its end. Lower block from {self.block}"
            )

    @property
    def step_shape(self) -> Shape:
        """The shape of the targets that one step takes."""
        return (self.block,) if self.block > 1 else ()

    @property
    def gains_columns(self) -> bool:
        """Whether the square root takes on new columns, for which it needs a centre core."""
        return self.method == "augmented" or self.forgetting < 1

    def center_of(self, n_sites: int) -> int:
        """The site that takes new columns, in a train of this many sites."""
        if self.center is None:
            return n_sites // 2
        return integer(self.center, "center", 0, n_sites - 1)

    def canonical_site(self, n_sites: int, n_rows: Any) -> int:
        """The one core of each train that is not orthonormal."""
        n_steps = (n_rows + self.block - 1) // self.block
        return self.center_of(n_sites) if self.gains_columns else (n_sites - 1) * (n_steps % 2)

    def layout(self, n_sites: int) -> dict[str, None]:
        """What decides the canonical site, which a state's shapes do not show. It is the key of a
        dict with no leaves, so that jax carries it through `jit` and `scan` as a constant."""
        if self.gains_columns:
            return {f"the {self.method} method, centred at site {self.center_of(n_sites)}": None}
        return {f"the potter method with block={self.block} and no forgetting": None}


class State(NamedTuple):
    """The posterior N(w, L L^T) over the weights, as a jax pytree of arrays.

    Make one with `init`, or read a filter's `state`.

    Example:
        >>> import tnkalman as tk
        >>> state = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=2), noise_variance=0.1).state
        >>> [core.shape for core in state.mean]
        [(1, 2, 2), (2, 2, 1)]
    """

    mean: Sites
    """The cores of w."""
    sqrt: Sites
    """The cores of L. With the augmented method, the centre core's last column is spare."""
    prior: Sites
    """The Kronecker factors of the prior's square root."""
    scales: Array | None
    """If the prior's norm would overflow, each site's weights are held divided by its scale."""
    n_rows: Array
    made_for: dict[str, None] | None = None
    """The `layout` of the settings that made it."""
    peak_variance: Number = 0.0
    """The largest variance predicted for a row that was learnt. It sets the scale of rounding."""


def apply_scales(state: State, features: Sequence[Array]) -> Sequence[Array]:
    """The features that go with the weights as the state holds them."""
    if state.scales is None:
        return features
    return [site * state.scales[d] for d, site in enumerate(features)]


def site_or_center(settings: Settings, site: int | None, n_sites: int) -> int:
    """The site at which a user's graph is open."""
    return settings.center_of(n_sites) if site is None else integer(site, "site", 0, n_sites - 1)


def require_made_for(settings: Settings, state: State) -> None:
    layout = settings.layout(len(state.mean))
    if state.made_for and state.made_for != layout:
        (made_for,), (wanted,) = state.made_for, layout
        raise ValueError(f"this state was made for {made_for}, but the settings are for {wanted}")
    shapes = [core.shape for core in state.mean], [core.shape for core in state.sqrt]
    if shapes != (expected := core_shapes(settings, [factor.shape for factor in state.prior])):
        raise ValueError(
            "this state was made for other ranks or doublings: its cores have the shapes "
            f"{shapes}, but the settings give {expected}"
        )


def repack_sites(state: State, container: Callable[[Sites], Sites]) -> State:
    """The same state with its sites in another container."""
    mean, sqrt, prior = map(container, (state.mean, state.sqrt, state.prior))
    return state._replace(mean=mean, sqrt=sqrt, prior=prior)


def core_shapes(settings: Settings, sites: Sequence[Shape]) -> tuple[list[Shape], list[Shape]]:
    """The shapes of the mean's and the square root's cores, for prior factors of shapes `sites`."""
    legs, center = list(sites), settings.center_of(len(sites))
    rows, columns = sites[center]
    spare = int(settings.method == "augmented")
    if settings.gains_columns:
        doublings = 64 if settings.doublings is None else min(settings.doublings, 64)
        columns *= 2**doublings
        legs[center] = rows, columns + spare
    ranks = clip_ranks(settings.sqrt_rank, [i * j for i, j in legs], "sqrt_rank")
    if settings.gains_columns:  # more than R I R' columns would add nothing to L L^T
        lossless = max(ranks[center] * rows * ranks[center + 1], sites[center][1])
        legs[center] = rows, min(columns, lossless) + spare
    mean_ranks = clip_ranks(settings.mean_rank, [i for i, _ in sites], "mean_rank")
    return (
        [(mean_ranks[d], i, mean_ranks[d + 1]) for d, (i, _) in enumerate(sites)],
        [(ranks[d], i, j, ranks[d + 1]) for d, (i, j) in enumerate(legs)],
    )


def require_room(mean: Sequence[Shape], sqrt: Sequence[Shape], block: int = 1) -> None:
    """Estimate what a step holds at once: trains and environments, and one site's work."""
    kept, site_work = 0, 0
    for (m, i, n), (a, _, j, b) in zip(mean, sqrt):
        trains = 3 * (m * i * n + a * i * j * b) + block * a * a * i * b * b
        kept += trains + 2 * (block**2 * b**4 + block * n * b * b + n * n)
        wide = max(a, b)  # with many columns, the plan meets them last
        intermediate = block**2 * a * b * wide**2 * (i + min(j, wide * i))
        site_work = max(site_work, 3 * intermediate + 4 * a * i * j * b)
    if block > 1:
        require_memory(kept + site_work, f"A block of {block:,} rows", "Lower block or sqrt_rank")
    require_memory(kept + site_work, "A step", "Lower the ranks or doublings")


def init(settings: Settings, prior_factors: Sequence[Array]) -> State:
    """Make the state before any data, which is the prior N(0, P_0).

    Args:
        settings: The ranks and the method.
        prior_factors: A matrix F_d with I_d rows for each site, as from `basis.prior_factors()`.
            P_0 is the Kronecker product of all F_d F_d^T.

    Returns:
        A `State` of numpy arrays.

    Raises:
        ValueError: If a factor is not a finite matrix, or is zero.
        MemoryLimitError: If a step would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> basis = tk.VolterraBasis(n_inputs=1, degree=2)
        >>> state = tk.functional.init(tk.functional.Settings(2, 2), basis.prior_factors())
        >>> int(state.n_rows)
        0
    """
    factors = check_factors(prior_factors)
    mean, sqrt = core_shapes(settings, [factor.shape for factor in factors])
    require_room(mean, sqrt, settings.block)

    norms = np.array([np.linalg.norm(factor) for factor in factors])
    scales = norms if np.abs(np.log(norms)).sum() > SAFE_LOG_NORM else None
    if scales is not None:
        factors = tuple(factor / scale for factor, scale in zip(factors, scales))

    site = settings.canonical_site(len(factors), 0)
    # The mean is zero, but its other cores steer the first sweep: along the prior's spread.
    spreads = [np.linalg.norm(factor, axis=1) for factor in factors]
    train_of = ordered_by(settings.optimizer, kronecker_train)
    mean_cores = train_of(spreads, mean, site)
    mean_cores[site][...] = 0.0
    sqrt_cores = train_of(factors, sqrt, site)
    layout = settings.layout(len(mean))
    return State(mean_cores, sqrt_cores, factors, scales, np.array(0), layout, np.array(0.0))
