"""Checks on a `TensorGPRegressor`'s parameters and on the data that it is given."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import by_name
from tnkalman.bases.kernels import KERNELS
from tnkalman.estimators.criteria import CRITERIA
from tnkalman.estimators.model import Options, Rows
from tnkalman.filters.state import Settings, core_shapes, require_room
from tnkalman.limits import require_memory
from tnkalman.validation import (
    Floats,
    as_floats,
    choice,
    fraction,
    integer,
    positive,
    positive_each,
    require_finite,
)


def checked_options(params: dict[str, Any], n_inputs: int) -> Options:
    """Everything is checked at once, also what only the end of the warm-up will use."""

    def unless_none(name: str, check: Callable[[Any, str], Any]) -> Any:
        return None if params[name] is None else check(params[name], name)

    ranks = [1 if params[name] is None else params[name] for name in ("mean_rank", "sqrt_rank")]
    settings = Settings(ranks[0], ranks[1], params["method"], 0, forgetting=params["forgetting"])
    require_room(*core_shapes(settings, [(2, 2)] * n_inputs))
    by_name(params["backend"])
    warmup = integer(params["warmup"], "warmup")
    require_memory(8 * warmup**2, f"A warm-up of {warmup:,} rows", "Lower warmup")
    return Options(
        kernel=choice(params["kernel"], "kernel", KERNELS),
        lengthscale=unless_none(
            "lengthscale", lambda value, name: positive_each(value, n_inputs, name, "column")
        ),
        signal_variance=unless_none("signal_variance", positive),
        noise_variance=unless_none("noise_variance", positive),
        trend=choice(params["trend"], "trend", ("auto", "linear", "constant", "none")),
        criterion=choice(params["criterion"] or "marginal_likelihood", "criterion", CRITERIA),
        normalize=bool(params["normalize"]),
        basis_tolerance=unless_none("basis_tolerance", fraction),
        max_basis=unless_none("max_basis", integer),
        mean_rank=params["mean_rank"],
        sqrt_rank=params["sqrt_rank"],
        method=settings.method,
        forgetting=settings.forgetting,
        backend=params["backend"],
        warmup=warmup,
    )


def rows_by_output(
    X: Floats, Y: Floats, sample_weight: ArrayLike | None, noise_variance: ArrayLike | None
) -> list[Rows]:
    """Y has a column for each output. Rows of zero weight get NaN for y, as missing ones have."""
    share, known = np.ones(len(X)), np.zeros(len(X))
    if sample_weight is not None and noise_variance is not None:
        raise ValueError("give sample_weight or noise_variance for the rows, not both")
    if noise_variance is not None:
        share, known = known, positive_each(noise_variance, len(X), "noise_variance", "row")
    if sample_weight is not None:
        weights = as_floats(sample_weight, "sample_weight")
        if weights.shape not in ((), (len(X),)):
            raise ValueError(f"sample_weight must have shape ({len(X)},), but has {weights.shape}")
        require_finite(weights, "sample_weight")
        if (weights < 0).any():
            raise ValueError(f"sample_weight must not be negative, got {weights.min()}")
        share = share / np.where(weights > 0, weights, 1.0)
        Y = np.where((weights > 0).reshape(-1, 1), Y, np.nan)
    return [Rows(X, y, share, known) for y in Y.T]


def observed(rows: Rows) -> Rows:
    return rows.take(~np.isnan(rows.y))
