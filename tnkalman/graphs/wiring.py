"""Turns declared rows into connected tensornetwork Nodes."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import tensornetwork as tn

from tnkalman.backends import Array, Shape
from tnkalman.graphs.ladder import Ladder, Row
from tnkalman.limits import require_memory


class Graph(NamedTuple):
    nodes: list[tn.Node]
    dangling: dict[str, tn.Edge]


def placeholder(shape: Shape) -> Array:
    """An array of zeros that takes no memory, for graphs built from shapes alone."""
    return np.broadcast_to(0.0, shape)


def wire(tensors: Iterable[tuple[str, Array, Sequence[str]]]) -> Graph:
    """A node for each (name, tensor, axis names), with axes of the same name connected."""
    nodes: list[tn.Node] = []
    dangling: dict[str, tn.Edge] = {}
    for name, tensor, axes in tensors:
        node = tn.Node(tensor, name=name, axis_names=list(axes), backend="numpy")
        nodes.append(node)
        for axis, edge in zip(axes, list(node.edges)):
            if axis in dangling:
                tn.connect(dangling.pop(axis), edge, name=axis)
            else:
                dangling[axis] = edge
    return Graph(nodes, dangling)


def node_name(row: Row, site: int) -> str:
    return f"{row.name}[{site}]"


def leg_name(leg: str, site: int) -> str:
    return f"{leg}[{site}]"


def bond_name(row: Row, right_site: int) -> str:
    return f"{row.name}[{right_site - 1}~{right_site}]"


def whole_graph(
    ladder: Ladder,
    trains: Mapping[str, Sequence[Array]],
    scalars: Mapping[str, float],
    open_site: int | None,
) -> Graph:
    """All D columns with every part written out. The end bonds, of size 1, are left off."""
    tensors = []
    for row in ladder.expanded:
        cores = trains[row.tensor]
        for site, core in enumerate(cores):
            if row is ladder.frame and site == open_site:
                continue
            axes = [leg_name(leg, site) for leg in row.legs]
            if row.bonded:
                if site > 0:
                    axes.insert(0, bond_name(row, site))
                if site < len(cores) - 1:
                    axes.append(bond_name(row, site + 1))
                core = core[0] if site == 0 else core
                core = core[..., 0] if site == len(cores) - 1 else core
            tensors.append((node_name(row, site), core, axes))
    tensors += [(scalar.name, np.array(scalars[scalar.name]), []) for scalar in ladder.scalars]
    return wire(tensors)


def dense(cores: Sequence[Array]) -> Array:
    """A train contracted by tensornetwork, as a vector or a matrix."""
    shape = tuple(map(prod, zip(*(core.shape[1:-1] for core in cores))))
    size = prod(shape) * max(3, *map(len, cores))
    require_memory(size, "The dense form of this train", "Work with its cores")
    legs = [
        [leg_name(leg, site) for site in range(len(cores))] for leg in "ij"[: cores[0].ndim - 2]
    ]
    graph = wire(
        (f"core[{site}]", core, [f"bond{site}", *names, f"bond{site + 1}"])
        for site, (core, names) in enumerate(zip(cores, zip(*legs)))
    )
    # Legs are merged as they come, since numpy allows no more than 64 axes.
    result = graph.nodes[0]
    merged = [graph.dangling[names[0]] for names in legs]
    for site, node in enumerate(graph.nodes[1:], 1):
        result = result @ node
        for k, names in enumerate(legs):
            merged[k] = tn.flatten_edges([merged[k], graph.dangling[names[site]]])
    ends = graph.dangling["bond0"], graph.dangling[f"bond{len(cores)}"]
    return result.reorder_edges([*merged, *ends]).tensor.reshape(shape)
