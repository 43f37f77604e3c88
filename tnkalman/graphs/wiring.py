"""Turns declared rows into connected tensornetwork Nodes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import tensornetwork as tn

from tnkalman.backends import NUMPY, Array, Backend, Number, Shape
from tnkalman.graphs.ladder import Ladder, Row
from tnkalman.limits import require_memory


class Graph(NamedTuple):
    nodes: list[tn.Node]
    dangling: dict[str, tn.Edge]


def placeholder(shape: Shape) -> Array:
    """An array of zeros that takes no memory, for graphs built from shapes alone."""
    return np.broadcast_to(0.0, shape)


def wire(
    tensors: Iterable[tuple[str, Array, Sequence[str]]],
    indices: Collection[str] = (),
    backend: str = "numpy",
) -> Graph:
    """A node for each (name, tensor, axis names), with axes of the same name connected.

    `indices` stay dangling, since an edge cannot join all the nodes that share one.
    """
    nodes: list[tn.Node] = []
    dangling: dict[str, tn.Edge] = {}
    for name, tensor, axes in tensors:
        node = tn.Node(tensor, name=name, axis_names=list(axes), backend=backend)
        nodes.append(node)
        for axis, edge in zip(axes, list(node.edges)):
            if axis in dangling and axis not in indices:
                tn.connect(dangling.pop(axis), edge, name=axis)
            else:
                dangling[axis] = edge
    return Graph(nodes, dangling)


def node_name(row: Row, site: int) -> str:
    return f"{row.name}[{site}]"


def leg_name(leg: str, site: int) -> str:
    return f"{leg}[{site}]"


def index_name(index: str, node: str) -> str:
    return f"{index}@{node}"


def without_node(edge: str) -> str:
    """The index, of an `index_name`. Other names stay as they are."""
    return edge.partition("@")[0]


def bond_name(row: Row, right_site: int) -> str:
    return f"{row.name}[{right_site - 1}~{right_site}]"


def whole_graph(
    ladder: Ladder,
    trains: Mapping[str, Sequence[Array]],
    scalars: Mapping[str, Number],
    open_site: int | None,
    backend: str = "numpy",
) -> Graph:
    """All D columns with every part written out. The end bonds, of size 1, are left off."""
    tensors = named_tensors(ladder, trains, scalars, open_site)
    for index in ladder.indices:
        rows = [row for row in ladder.expanded if index in row.index]
        cores = trains[rows[0].tensor]
        users = [scalar.name for scalar in ladder.scalars if scalar.indexed]
        users += [node_name(row, site) for site in range(len(cores)) for row in rows]
        ends = [index_name(index, user) for user in users] + [index] * (
            index in ladder.open_indices
        )
        tensors += _copies(index, ends, cores[0].shape[rows[0].index.index(index)])
    return wire(tensors, backend=backend)


def named_tensors(
    ladder: Ladder,
    trains: Mapping[str, Sequence[Array]],
    scalars: Mapping[str, Number],
    open_site: int | None,
) -> list[tuple[str, Array, list[str]]]:
    """The name, the tensor and the edges of each node but the copy tensors."""
    tensors = [
        (node_name(row, site), *_trim_end_bonds(row, trains[row.tensor], site))
        for row in ladder.expanded
        for site in range(len(trains[row.tensor]))
        if row is not ladder.frame or site != open_site
    ]
    for scalar in ladder.scalars:
        axes = [index_name(index, scalar.name) for index in ladder.indices if scalar.indexed]
        tensors.append((scalar.name, np.array(scalars[scalar.name]), axes))
    return tensors


def _trim_end_bonds(row: Row, cores: Sequence[Array], site: int) -> tuple[Array, list[str]]:
    """A core without its end bonds, and the names of its edges."""
    index = [index_name(each, node_name(row, site)) for each in row.index]
    core, legs = cores[site], [leg_name(leg, site) for leg in row.legs]
    if not row.bonded:
        return core, index + legs
    left = [bond_name(row, site)] if site > 0 else []
    right = [bond_name(row, site + 1)] if site < len(cores) - 1 else []
    core = core if left else core.squeeze(len(index))
    return core if right else core.squeeze(-1), index + left + legs + right


def _copies(index: str, ends: Sequence[str], size: int) -> list[tuple[str, Array, list[str]]]:
    """A chain of copy tensors that gives all the ends one value. A single CopyNode would say the
    same, but tensornetwork makes it dense when contracting."""
    require_memory(size**3, f"The nodes of a block of {size} rows", "Use a smaller block")
    if len(ends) == 2:
        return [(f"{index}=[0]", np.eye(size), list(ends))]
    copy = np.eye(size)[:, :, None] * np.eye(size)
    first, *middle, last = ends
    links = [first, *(f"{index}=[{k}~{k + 1}]" for k in range(len(middle) - 1)), last]
    return [(f"{index}=[{k}]", copy, [links[k], end, links[k + 1]]) for k, end in enumerate(middle)]


def dense(cores: Sequence[Array], ops: Backend = NUMPY) -> Array:
    """A train contracted by tensornetwork, with an axis for each of its legs."""
    shape = tuple(map(prod, zip(*(core.shape[1:-1] for core in cores))))
    size = prod(shape) * max(3, *map(len, cores))
    require_memory(size, "The dense form of this train", "Work with its cores")
    legs = [
        [leg_name(f"leg{k}", site) for site in range(len(cores))] for k in range(cores[0].ndim - 2)
    ]
    tensors = [
        (f"core[{site}]", core, [f"bond{site}", *names, f"bond{site + 1}"])
        for site, (core, names) in enumerate(zip(cores, zip(*legs)))
    ]
    graph = wire(tensors, backend=ops.name)
    # Legs are merged as they come, since numpy allows no more than 64 axes.
    result = graph.nodes[0]
    merged = [graph.dangling[names[0]] for names in legs]
    for site, node in enumerate(graph.nodes[1:], 1):
        result = result @ node
        for k, names in enumerate(legs):
            merged[k] = tn.flatten_edges([merged[k], graph.dangling[names[site]]])
    ends = graph.dangling["bond0"], graph.dangling[f"bond{len(cores)}"]
    return result.reorder_edges([*merged, *ends]).tensor.reshape(shape)
