"""A whole graph as the arguments of an einsum, for other libraries to contract."""

from collections.abc import Mapping, Sequence

import numpy as np
from opt_einsum import get_symbol

from tnkalman.backends import Array, Number
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.wiring import bond_name, leg_name, named_tensors, without_node


def as_einsum(
    ladder: Ladder,
    trains: Mapping[str, Sequence[Array]],
    scalars: Mapping[str, Number],
    open_site: int | None,
) -> tuple[str, list[Array]]:
    """An index is one subscript of all the tensors that share it, so it needs no copy tensors."""
    tensors = named_tensors(ladder, trains, scalars, open_site)
    operands = [tensor for _, tensor, _ in tensors]
    terms = [[without_node(axis) for axis in axes] for _, _, axes in tensors]
    output = _open_edges(ladder, len(trains[ladder.expanded[0].tensor]), open_site)
    for edge in output:
        if not any(edge in term for term in terms):  # the bond beyond a core at the train's end
            operands.append(np.ones(1))
            terms.append([edge])
    edges = dict.fromkeys(edge for term in terms for edge in term)
    symbols = {edge: get_symbol(k) for k, edge in enumerate(edges)}
    *inputs, result = ("".join(symbols[edge] for edge in term) for term in (*terms, output))
    return f"{','.join(inputs)}->{result}", operands


def _open_edges(ladder: Ladder, n_sites: int, open_site: int | None) -> list[str]:
    frame = ladder.frame
    if frame is None or open_site is None:
        legs = [leg_name(leg, site) for leg in ladder.legs for site in range(n_sites)]
        return [*ladder.open_indices, *legs]
    core = [leg_name(leg, open_site) for leg in frame.legs]
    if frame.bonded:
        core = [bond_name(frame, open_site), *core, bond_name(frame, open_site + 1)]
    return [*ladder.open_indices, *frame.index, *core]
