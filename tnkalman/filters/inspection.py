"""The TNSRKF's graphs as `Network`s, and what its truncations discard. No update needs this."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array, Sites
from tnkalman.filters import step
from tnkalman.filters.state import Settings, State, core_shapes
from tnkalman.graphs import catalog
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.wiring import placeholder
from tnkalman.trains.canonical import canonical
from tnkalman.validation import choice, integer, integer_each


class Discarded(NamedTuple):
    """The share of its squared norm that each result lost, from 0 (to about 1e-15) to 1."""

    mean: float
    """In fitting the mean's update."""
    sqrt: float
    """In fitting the square root's update. Its squared norm is the covariance's trace."""
    columns: float
    """In cutting the centre core's columns (Algorithm 2); 0 for Potter's method."""
    forgetting: float
    """In the time update; 0 without forgetting."""


def ladders(settings: Settings) -> dict[str, Ladder]:
    """The graphs that a filter with these settings runs, by name."""
    targets = [catalog.MEAN_UPDATE, step.sqrt_update(settings)]
    targets += [catalog.TIME_UPDATE] * (settings.forgetting < 1)
    own = [catalog.PREDICTIVE_MEAN, catalog.PREDICTIVE_VARIANCE]
    own += [ladder for target in targets for _, ladder in target.terms]
    own += [catalog.PREDICTIVE_COVARIANCE, catalog.GAIN_NORM, catalog.GAIN_OVERLAP]
    return {each.name: each for ladder in own for each in (*ladder.parts, ladder)}


def live_network(
    settings: Settings,
    state: State,
    ladder: Ladder,
    features: Sequence[Array],
    y: float | None,
    noise: float,
    site: int | None,
) -> Network:
    """The frames G and H are the current trains, made canonical at the open site."""
    if any(ladder is term for _, term in catalog.TIME_UPDATE.terms):
        operands = step.side_by_side(NUMPY, settings, state.sqrt, state.prior)
    else:
        operands, _ = step.observe(NUMPY, settings, state, tuple(features), y or 0.0, noise)
        if y is None:
            operands.scalars["innovation"] = 1.0
    trains = operands.trains | {"psi": features}
    site = _open_site(settings, ladder, site, len(state.mean))
    if ladder.frame and site is not None:
        fitted = ladder.frame.tensor.removesuffix("_frame")
        cores = list(trains[fitted])
        if fitted == "sqrt" and settings.gains_columns:
            center = settings.center_of(len(cores))
            cores[center] = _with_spare_columns_filled(cores[center])
        trains[ladder.frame.tensor] = canonical(cores, site)
    return Network(ladder, trains, operands.scalars, site, settings.optimizer)


def network_from_shapes(
    name: str,
    site_sizes: Sequence[int],
    mean_rank: int | Sequence[int],
    sqrt_rank: int | Sequence[int],
    *,
    site: int | None = None,
    **settings: Any,
) -> Network:
    """One of a TNSRKF's graphs, to price or draw before allocating anything. Its tensors are zero.

    `site_sizes` has the number of features at each site; `settings` are as for `TNSRKF`.
    """
    if np.ndim(site_sizes) != 1 or not len(site_sizes):
        raise ValueError(f"site_sizes must list a size for each site, got {site_sizes!r}")
    sizes = integer_each(site_sizes, len(site_sizes), "site_sizes", "site")
    chosen = Settings(mean_rank, sqrt_rank, **settings)
    ladder = ladders(chosen)[choice(name, "name", ladders(chosen))]
    mean, sqrt = core_shapes(chosen, [(size, size) for size in sizes])
    if any(ladder is term for _, term in catalog.TIME_UPDATE.terms):
        left, rows, columns, right = sqrt[center := chosen.center_of(len(sizes))]
        sqrt[center] = left, rows, columns + rows, right
    shapes = {
        "mean": mean,
        "mean_frame": mean,
        "sqrt": sqrt,
        "sqrt_frame": sqrt,
        "prior": [shape[1:3] for shape in sqrt],
        "phi": [shape[1:2] for shape in sqrt],
        "psi": [shape[1:2] for shape in sqrt],
        "spare_column": [shape[2:3] for shape in sqrt],
    }
    trains = {tensor: [placeholder(shape) for shape in each] for tensor, each in shapes.items()}
    scalars = {scalar.name: 1.0 for scalar in ladder.scalars}
    site = _open_site(chosen, ladder, site, len(sizes))
    return Network(ladder, trains, scalars, site, chosen.optimizer)


def discarded(
    settings: Settings, state: State, features: Sites, y: float, noise: float
) -> Discarded:
    """Redo a step, and weigh each fit against its target. A fit is a projection, so what it
    lacks in squared norm is its squared error."""
    n_sites = len(state.mean)
    before, after = (settings.canonical_site(n_sites, int(state.n_rows) + k) for k in (0, 1))

    def weight(cores: Sites, site: int = after) -> float:
        return float(np.vdot(cores[site], cores[site]))

    def lost(kept: float, whole: float) -> float:
        return float(max(1 - kept / whole, 0.0)) if whole > 0 else 0.0

    operands, _ = step.observe(NUMPY, settings, state, features, y, noise)
    mean, fitted = step.fit_update(settings, operands, state.n_rows)
    gain, overlap = operands.number(catalog.GAIN_NORM), operands.number(catalog.GAIN_OVERLAP)
    stride = operands.factor(catalog.GAIN_PROJECTION)
    whole_mean = weight(state.mean, before) + 2 * stride * overlap + stride**2 * gain
    whole_sqrt = weight(state.sqrt, before) - gain * operands.scalars["inverse_S"]

    sqrt, forgetting = fitted, 0.0
    if settings.method == "augmented":
        sqrt = step.compress(NUMPY, settings, fitted, like=state.sqrt)
    if (a := settings.forgetting) < 1:
        _, renewed = step.forget(NUMPY, settings, mean, sqrt, state.prior)
        prior_trace = np.prod([np.vdot(factor, factor) for factor in state.prior])
        forgetting = lost(weight(renewed), a * weight(sqrt) + (1 - a) * prior_trace)
    return Discarded(
        mean=lost(weight(mean), whole_mean),
        sqrt=lost(weight(fitted), whole_sqrt),
        columns=lost(weight(sqrt), weight(fitted)),
        forgetting=forgetting,
    )


def _open_site(settings: Settings, ladder: Ladder, site: int | None, n_sites: int) -> int | None:
    if ladder.frame is None:
        return None
    return settings.center_of(n_sites) if site is None else integer(site, "site", 0, n_sites - 1)


def _with_spare_columns_filled(core: Array) -> Array:
    """A sweep solves the centre core first, so no frame that it uses has empty columns there."""
    filled = core.copy()
    filled[:, :, ~core.any(axis=(0, 1, 3))] = core[:, :, :1]
    return filled
