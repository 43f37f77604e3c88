"""Checks on a `TensorGPRegressor`'s parameters and on the data that it is given."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import by_name
from tnkalman.bases.kernels import KERNELS
from tnkalman.errors import NonFiniteError
from tnkalman.filters.square_root.state import Settings, core_shapes, require_room
from tnkalman.likelihood.search import CRITERIA
from tnkalman.limits import require_memory
from tnkalman.reading import read_times
from tnkalman.regression.data.clock import Times
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.options import Options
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

LARGEST = 1e100
LEAST_MEMORY = 128
LIGHTEST = 1e-30
"""A weight counts as at least this share of the largest, so that its inverse is finite."""


def check_options(
    params: Mapping[str, Any], n_inputs: int, categorical: tuple[int, ...] = ()
) -> Options:
    """Everything is checked at once, also what only a later refit will use."""

    def unless_none(name: str, check: Callable[[Any, str], Any]) -> Any:
        return None if params[name] is None else check(params[name], name)

    def lengthscales(value: Any, name: str) -> tuple[float, ...]:
        return tuple(positive_each(value, n_inputs, name, "column").tolist())

    def ranks(value: Any, name: str) -> Any:
        settings = Settings(**{"mean_rank": 1, "sqrt_rank": 1, name: value})
        require_room(*core_shapes(settings, [(2, 2)] * n_inputs))
        return getattr(settings, name)

    by_name(params["backend"])
    warmup = integer(params["warmup"], "warmup")
    require_memory(8 * warmup**2, f"A warm-up of {warmup:,} rows", "Lower warmup")
    memory = integer(params["memory"], "memory", LEAST_MEMORY)
    return Options(
        kernel=choice(params["kernel"], "kernel", KERNELS),
        lengthscale=unless_none("lengthscale", lengthscales),
        signal_variance=unless_none("signal_variance", positive),
        noise_variance=unless_none("noise_variance", positive),
        trend=choice(params["trend"], "trend", ("auto", "linear", "constant", "none")),
        criterion=choice(params["criterion"] or "marginal_likelihood", "criterion", CRITERIA),
        normalize=bool(params["normalize"]),
        basis_tolerance=unless_none("basis_tolerance", fraction),
        max_basis=unless_none("max_basis", integer),
        mean_rank=unless_none("mean_rank", ranks),
        sqrt_rank=unless_none("sqrt_rank", ranks),
        method=choice(params["method"], "method", ("augmented", "potter")),
        forgetting=unless_none("forgetting", fraction),
        backend=params["backend"],
        warmup=warmup,
        memory=memory,
        auto_refit=bool(params["auto_refit"]),
        keep_wild=bool(params["keep_wild"]),
        categorical=categorical,
    )


def as_times(times: Any, n_rows: int) -> Times | None:
    if times is None:
        return None
    values, are_dates = read_times(times, n_rows)
    return Times(values, "dates" if are_dates else "numbers")


def require_no_missing(X: Floats, names: Any) -> None:
    if (is_missing := np.isnan(X)).any():
        row, column = np.argwhere(is_missing)[0]
        name = column if names is None else repr(names[column])
        raise ValueError(
            f"X holds NaN or a missing value at row {row}, column {name}. With allow_nan=True the "
            "model accepts missing values, and widens its intervals for them"
        )


def require_bounded(values: Floats, name: str) -> None:
    if (abs(values) > LARGEST).any():
        raise NonFiniteError(
            f"{name} holds {values[abs(values) > LARGEST][0]:g}, which would make the model "
            f"overflow. Values must be within {LARGEST:g}"
        )


def rows_by_output(
    X: Floats, Y: Floats, sample_weight: ArrayLike | None, noise_variance: ArrayLike | None
) -> list[Rows]:
    """Y has a column for each output. Rows of zero weight get NaN for y, as missing ones have."""
    require_bounded(X, "X")
    require_bounded(Y, "y")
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
        share = share / np.maximum(weights, max(LIGHTEST * weights.max(), 1 / LARGEST))
        Y = np.where((weights > 0).reshape(-1, 1), Y, np.nan)
    return [Rows.table(X, y)._replace(share=share, known=known) for y in Y.T]
