"""Graphs that users write: a ladder of their own trains, and the ALS fit to a sum of ladders."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnkalman.backends import NUMPY, Sites
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.graphs.column import ENVIRONMENTS
from tnkalman.graphs.ladder import Ladder, Row, Scalar, Target
from tnkalman.graphs.network import Network, declaration
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.tex import tex
from tnkalman.limits import require_memory
from tnkalman.trains import als
from tnkalman.trains.canonical import Cores, clip_ranks, pad_cores
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import as_floats, integer, require_finite


def ladder(name: str, /, *, scale: float = 1.0, **rows: tuple[Any, str]) -> Network:
    """Declare a graph of your own, as rows of tensors from the top down.

    Within each site, a leg that two rows name is summed. With no leg left open the ladder is a
    number. With one it is a vector, and with two a matrix, whose rows are the leg that comes first
    in the alphabet.

    Args:
        name: The graph's name.
        scale: A number that multiplies the result.
        **rows: Each is a pair of tensors and a string with a letter for each leg, such as
            `L=(train, "ij")`. The tensors are a `TensorTrain`, or a list with a vector or a matrix
            for each site, which stands for their Kronecker product.

    Returns:
        The graph, as a `Network`.

    Raises:
        ValueError: If the rows' sites or sizes do not agree, more than two rows name a leg, or
            more than two legs stay open.

    Example:
        >>> import tnkalman as tk
        >>> a, b = [[1.0, 2.0], [1.0, 1.0]], [[1.0, 0.0], [3.0, 4.0]]  # two sites each
        >>> float(tk.ladder("inner_product", a=(a, "i"), b=(b, "i")).contract())
        7.0
    """
    if not rows:
        raise ValueError(f'{name}: a ladder needs at least one row, such as w=(train, "i")')
    factor = as_floats(scale, "scale")
    if factor.ndim or not np.isfinite(factor):
        raise ValueError(f"{name}: scale must be a finite number, got {scale!r}")
    checked = [_check_row(f"{name}: row {row}", row, given) for row, given in rows.items()]
    legs = _open_legs(name, checked)
    scalars = () if factor == 1 else (Scalar("scale", f"{factor:.3g}"),)
    formula = " ".join(f"{row.name}[{' '.join(row.legs)}]" for row, _ in checked)
    declared = Ladder(name, formula, tuple(row for row, _ in checked), legs, scalars=scalars)
    return Network(
        declared, {row.tensor: cores for row, cores in checked}, {"scale": float(factor)}
    )


@on_one_blas_thread
def fit_train(
    terms: Sequence[Network | TensorTrain],
    start: TensorTrain,
    rank: int | Sequence[int] | None = None,
    *,
    sweeps: int = 2,
) -> TensorTrain:
    """Fit a train to a sum of terms by alternating least squares, without forming the sum.

    Args:
        terms: Each is a `TensorTrain`, or a `Network` that gives one, with the legs of `start`.
        start: The first guess.
        rank: The result's rank, as a number or one for each bond, clipped to what the sizes allow.
            The default is that of `start`.
        sweeps: How often to go over the sites and back.

    Returns:
        The fitted `TensorTrain`.

    Raises:
        TypeError: If `start` is not a train, or a term is neither a train nor a network.
        ValueError: If there is no term, or a term's legs are not those of `start`.
        MemoryLimitError: If the rank would pass the memory limit.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> ones = tk.TensorTrain([np.ones((1, 2, 1))] * 2)
        >>> corner = tk.ladder("corner", scale=5.0, e=([[1.0, 0.0]] * 2, "i"))
        >>> tk.fit_train([ones, corner], start=ones, rank=2).to_dense().round(2)
        array([6., 1., 1., 1.])
    """
    if not isinstance(start, TensorTrain):
        raise TypeError(f"start must be a TensorTrain, got {type(start).__name__}")
    if not isinstance(terms, Sequence) or not terms:
        raise ValueError(f"terms must be a list of at least one network or train, got {terms!r}")
    sweeps, legs = integer(sweeps, "sweeps"), [core.shape[1:-1] for core in start.cores]
    wanted = start.ranks if rank is None else rank
    ranks = clip_ranks(wanted, [int(np.prod(each)) for each in legs], "rank")
    shapes = [(ranks[d], *each, ranks[d + 1]) for d, each in enumerate(legs)]
    require_memory(4 * sum(np.prod(shapes, axis=1, dtype=float)), "This fit", "Lower the rank")
    guess = pad_cores(start.round(ranks[1:-1]).cores, shapes, 0)
    operands = Operands(NUMPY, fitted=guess)
    projections = [_projection(term, f"term{k}", operands) for k, term in enumerate(terms)]
    target = Target("fitted", tuple((+1, each) for each in projections))
    return TensorTrain(als.fit(target, operands, als.round_trip(0, len(guess)), sweeps))


def _check_row(where: str, name: str, given: Any) -> tuple[Row, Cores]:
    if not (isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str)):
        raise ValueError(f'{where} must be a pair of a train and its legs, such as (train, "ij")')
    if not name.isidentifier() or name in ENVIRONMENTS:
        raise ValueError(f"{where} needs a name like a variable's, and none of {ENVIRONMENTS}")
    train, legs = given
    bonded = isinstance(train, TensorTrain)
    if not bonded and not (isinstance(train, list | tuple | np.ndarray) and len(train)):
        raise ValueError(f"{where} must be a TensorTrain, or a list with an array for each site")
    cores = tuple(as_floats(core, where).copy() for core in (train.cores if bonded else train))
    if not legs:
        raise ValueError(f"{where} names no leg")
    for leg in legs:
        if not (leg.isascii() and leg.isalpha()) or legs.count(leg) > 1:
            raise ValueError(f"{where}: leg {leg!r} must be a letter that the row names once")
    for site, core in enumerate(cores):
        if (count := core.ndim - 2 * bonded) != len(legs):
            raise ValueError(f"{where} names the legs {legs!r}, but has {count} at site {site}")
        require_finite(core, f"{where} at site {site}")
    return Row(
        name, tuple(legs), tex(name), f"{'train' if bonded else 'factors'}_{name}", bonded
    ), cores


def _open_legs(name: str, rows: Sequence[tuple[Row, Sites]]) -> tuple[str, ...]:
    """The legs that only one row names, once all others are known to fit."""
    (top, top_cores), users = rows[0], dict[str, dict[str, list[int]]]()
    for row, cores in rows:
        if len(cores) != len(top_cores):
            raise ValueError(
                f"{name}: row {row.name} has {len(cores)} sites, "
                f"but row {top.name} has {len(top_cores)}"
            )
        for axis, leg in enumerate(row.legs, start=row.bonded):
            users.setdefault(leg, {})[row.name] = [core.shape[axis] for core in cores]
    for leg, sizes in users.items():
        if len(sizes) > 2:
            raise ValueError(f"{name}: leg {leg} can join two rows, but is in {', '.join(sizes)}")
        for site, pair in enumerate(zip(*sizes.values())):
            if pair[0] != pair[-1]:
                first, second = (f"size {size} in row {row}" for row, size in zip(sizes, pair))
                raise ValueError(f"{name}: at site {site}, leg {leg} has {first}, but {second}")
    legs = sorted(leg for leg, sizes in users.items() if len(sizes) == 1)
    if len(legs) > 2:
        listed = ", ".join(f"leg {leg} of row {next(iter(users[leg]))}" for leg in legs)
        raise ValueError(f"{name}: at most two legs can be open, but these are: {listed}")
    return tuple(legs)


def _projection(term: Network | TensorTrain, prefix: str, operands: Operands) -> Ladder:
    """The term under a frame. Its tensors join the operands, under names of their own."""
    if not isinstance(term, Network | TensorTrain):
        raise TypeError(f"each term must be a Network or a TensorTrain, got {type(term).__name__}")
    declared, trains, scalars = declaration(term if isinstance(term, Network) else term.network())
    fitted = operands.trains["fitted"]
    if len(declared.legs) != fitted[0].ndim - 2 or declared.indices:
        raise ValueError(
            f"{declared.name} must give one train with the {fitted[0].ndim - 2} open legs of "
            f"start, but its open legs are {list(declared.legs + declared.indices)}"
        )
    rows = [replace(row, tensor=f"{prefix}_{row.tensor}") for row in declared.expanded]
    operands.trains |= {f"{prefix}_{tensor}": cores for tensor, cores in trains.items()}
    own = tuple(replace(scalar, name=f"{prefix}_{scalar.name}") for scalar in declared.scalars)
    operands.scalars |= {f"{prefix}_{name}": value for name, value in scalars.items()}
    frame = Row("(start)", declared.legs, "Q", "frame")
    _open_legs(declared.name, [(frame, fitted), *((r, operands.trains[r.tensor]) for r in rows)])
    return Ladder(declared.name, declared.formula, (frame, *rows), frame=frame, scalars=own)
