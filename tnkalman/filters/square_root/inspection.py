"""The TNSRKF's graphs as `Network`s, with a filter's tensors or from shapes alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnkalman.backends import NUMPY, Array, Shape
from tnkalman.filters.smoothing import networks
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.filters.square_root import block_step, step, time_update
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.functions import random_columns
from tnkalman.filters.square_root.state import Settings, State, core_shapes, site_or_center
from tnkalman.filters.square_root.waiting import pad_block
from tnkalman.graphs import block_catalog, catalog, smoothing_catalog
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.wiring import placeholder
from tnkalman.trains.canonical import canonical, clip_ranks
from tnkalman.trains.rounding import resize_bonds
from tnkalman.validation import Floats, choice, integer_each

_TIME_UPDATE = *catalog.MEAN_TIME_UPDATE.ladders, *catalog.SQRT_TIME_UPDATE.ladders
_SIDE_BY_SIDE = *_TIME_UPDATE, *catalog.FORGETTING.ladders


def ladders(settings: Settings) -> dict[str, Ladder]:
    """The graphs that a filter with these settings runs, by name."""
    own = [catalog.PREDICTIVE_MEAN, catalog.PREDICTIVE_VARIANCE]
    own += [ladder for target in step.targets(settings) for ladder in target.ladders]
    if settings.forgetting < 1:
        own += catalog.FORGETTING.ladders
    if settings.gains_columns:
        own += _TIME_UPDATE
    own += [catalog.PREDICTIVE_COVARIANCE, catalog.MEAN_NORM, catalog.SQRT_NORM]
    own += [block_catalog.ORTHONORMAL_FEATURES, block_catalog.SQRT_DRAWS]
    if settings.block > 1:
        graphs = block_step.graphs(settings)
        own += [block_catalog.MEANS, block_catalog.PLAIN.covariance, graphs.covariance]
        own += [block_catalog.WAITING_COVARIANCE, graphs.gain_norm, graphs.gain_overlap]
        own += [block_catalog.PLAIN.gain_direction]
    else:
        own += [catalog.GAIN_NORM, catalog.GAIN_OVERLAP]
    own += smoothing_catalog.LADDERS
    return {each.name: each for ladder in own for each in (*ladder.parts, ladder)}


def live_network(
    settings: Settings,
    state: State,
    ladder: Ladder,
    features: Sequence[Floats],
    y: Floats | None,
    noise: float,
    site: int | None,
    backend: str,
) -> Network:
    """The frames G and H are the current trains, made canonical at the open site.

    `features` has a row for each row of a step, or fewer. Without y, each error is 1.
    """
    if ladder in smoothing_catalog.LADDERS:
        site, whitening = site_or_center(settings, site, len(features)), Whitening(state.prior)
        z = whitening.whiten(tuple(state.mean))
        return networks.whitened_network(whitening, z, ladder, features, y, site, backend)
    first_row = tuple(each[0] for each in features)
    site = _open_site(settings, ladder, site, len(state.mean))
    if ladder is block_catalog.ORTHONORMAL_FEATURES and site is not None:
        v = Operands(NUMPY, sqrt=state.sqrt, phi=first_row).train(catalog.SQRT_FEATURES)
        frame = canonical(resize_bonds(v, _usable_ranks(NUMPY.shapes(v))), site)
        return Network(ladder, {"v": [core[None] for core in v], "frame": frame}, {}, site, backend)
    if ladder is block_catalog.SQRT_DRAWS:
        draws = random_columns(np.random.default_rng(0), 1, NUMPY.shapes(state.sqrt))
        return Network(ladder, {"sqrt": state.sqrt, "draws": draws}, backend=backend)
    operands = _live_operands(settings, state, ladder, features, y, noise)
    trains = operands.trains | {"phi": first_row, "psi": first_row}
    if ladder.frame and site is not None:
        fitted = ladder.frame.tensor.removesuffix("_frame")
        cores = list(trains[fitted])
        if fitted == "sqrt" and settings.gains_columns:
            center = settings.center_of(len(cores))
            cores[center] = _with_spare_columns_filled(cores[center])
        trains[ladder.frame.tensor] = canonical(cores, site)
    return Network(ladder, trains, operands.scalars, site, backend)


def _live_operands(
    settings: Settings,
    state: State,
    ladder: Ladder,
    features: Sequence[Floats],
    y: Floats | None,
    noise: float,
) -> Operands:
    if ladder in _SIDE_BY_SIDE:  # `propagate` is shown with A = I and N = L_0
        operands = time_update.for_forgetting(NUMPY, settings, state, settings.forgetting)
        operands.trains["transition"] = [np.eye(len(factor)) for factor in state.prior]
        return operands
    count = len(features[0])
    rows = Block(features, np.zeros(count) if y is None else y, np.full(count, noise))
    if settings.block == 1:
        operands, _ = step.observe(NUMPY, settings, state, *step.arguments(rows))
        if y is None:
            operands.scalars["innovation"] = 1.0
        return operands
    block = pad_block(rows, settings.block)
    seen = block_step.see(NUMPY, settings, state, block)
    if y is None:
        seen = seen._replace(errors=1.0 * (np.arange(settings.block) < count))
    if not _is_of_the_update(settings, ladder):
        return seen.operands
    return block_step.observe(NUMPY, settings, state, block, seen, settings.block)


def _is_of_the_update(settings: Settings, ladder: Ladder) -> bool:
    """With blocks and forgetting, these read L after the block's time update, when it is wide."""
    aged = any(row.tensor == block_catalog.AGE.tensor for row in ladder.expanded)
    return settings.block > 1 and (aged or ladder.frame is not None)


def network_from_shapes(
    name: str,
    site_sizes: Sequence[int],
    mean_rank: int | Sequence[int],
    sqrt_rank: int | Sequence[int],
    *,
    site: int | None = None,
    n_rows: int = 1,
    **settings: Any,
) -> Network:
    """Make one of a TNSRKF's graphs from its sizes alone, to price or draw it.

    Nothing large is allocated, and all its tensors are zero.

    Args:
        name: One of the `network_names` of a filter with these settings.
        site_sizes: The number of features I_d at each site.
        mean_rank: The mean's rank, as for `TNSRKF`.
        sqrt_rank: The square root's rank, as for `TNSRKF`.
        site: The open site, if the graph has one. The default is the centre.
        n_rows: The number of rows in a graph of a smoothing sweep.
        **settings: Other keyword arguments of `TNSRKF`.

    Returns:
        The graph, as a `Network`.

    Raises:
        ValueError: If no graph has this name, or a size or a setting is out of range.

    Example:
        >>> import tnkalman as tk
        >>> network = tk.network_from_shapes("predictive_mean", [10] * 20, mean_rank=5, sqrt_rank=2)
        >>> network.flops < 20_000  # for 10^20 weights
        True
    """
    if np.ndim(site_sizes) != 1 or not len(site_sizes):
        raise ValueError(f"site_sizes must list a size for each site, got {site_sizes!r}")
    sizes = integer_each(site_sizes, len(site_sizes), "site_sizes", "site")
    backend = choice(settings.pop("backend", "numpy"), "backend", ("numpy", "jax"))
    chosen = Settings(mean_rank, sqrt_rank, **settings)
    ladder = ladders(chosen)[choice(name, "name", ladders(chosen))]
    mean, sqrt = core_shapes(chosen, [(size, size) for size in sizes])
    if ladder in smoothing_catalog.LADDERS:
        site = site_or_center(chosen, site, len(sizes))
        network = networks.from_shapes(ladder, mean, n_rows, site, backend)
        return network.with_optimizer(chosen.optimizer)
    v = [(a, j, b) for a, _, j, b in sqrt]
    ranks = _usable_ranks(v)
    if ladder in _SIDE_BY_SIDE or (chosen.forgetting < 1 and _is_of_the_update(chosen, ladder)):
        left, rows, columns, right = sqrt[center := chosen.center_of(len(sizes))]
        sqrt[center] = left, rows, columns + rows, right
    legs = [(i, j) for _, i, j, _ in sqrt]
    shapes: dict[str, Sequence[Shape]] = {
        "mean": mean,
        "mean_frame": mean,
        "sqrt": sqrt,
        "sqrt_frame": sqrt,
        "noise_sqrt": legs,
        "transition": [(i, i) for i, _ in legs],
        "phi": [(i,) for i, _ in legs],
        "psi": [(i,) for i, _ in legs],
        "spare_column": [(j,) for _, j in legs],
        "Phi": [(chosen.block, i) for i, _ in legs],
        "age": [(chosen.block, j, j) for _, j in legs],
        "v": [(1, *shape) for shape in v],
        "frame": [(ranks[d], j, ranks[d + 1]) for d, (_, j, _) in enumerate(v)],
        "draws": [(1, *c.shape[1:]) for c in random_columns(np.random.default_rng(0), 0, sqrt)],
    }
    trains = {tensor: [placeholder(shape) for shape in each] for tensor, each in shapes.items()}
    by_index = placeholder((chosen.block,) * len(ladder.indices))
    scalars = {scalar.name: by_index if scalar.indexed else 1.0 for scalar in ladder.scalars}
    site = _open_site(chosen, ladder, site, len(sizes))
    return Network(ladder, trains, scalars, site, backend).with_optimizer(chosen.optimizer)


def _usable_ranks(shapes: Sequence[Shape]) -> tuple[int, ...]:
    return clip_ranks([shape[0] for shape in shapes[1:]], [shape[1] for shape in shapes], "rank")


def _open_site(settings: Settings, ladder: Ladder, site: int | None, n_sites: int) -> int | None:
    return None if ladder.frame is None else site_or_center(settings, site, n_sites)


def _with_spare_columns_filled(core: Array) -> Array:
    """A sweep solves the centre core first, so no frame that it uses has empty columns there."""
    filled = core.copy()
    filled[:, :, ~core.any(axis=(0, 1, 3))] = core[:, :, :1]
    return filled
