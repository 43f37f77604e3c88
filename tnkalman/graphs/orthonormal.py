"""Finds the cores of a graph that are orthonormal, for its picture."""

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Literal

import numpy as np

from tnkalman.backends import Array
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.wiring import node_name

TOLERANCE = 1e-8

Side = Literal["left", "right"]


def orthonormal_nodes(
    ladder: Ladder, trains: Mapping[str, Sequence[Array]], open_site: int | None
) -> dict[str, Side]:
    """The side from which each node is orthonormal, for the cores from each end of a train
    up to its centre. A frame is orthonormal by definition, also in a graph that was made
    from shapes alone."""
    found: dict[str, Side] = {}
    for row in (row for row in ladder.expanded if row.bonded):
        cores = [core.reshape(-1, *core.shape[len(row.index) :]) for core in trains[row.tensor]]
        if row is ladder.frame and open_site is not None:
            n_left, n_right = open_site, len(cores) - 1 - open_site
        else:
            n_left = len(list(takewhile(_is_left_orthonormal, cores[:-1])))
            mirrored = (core.swapaxes(1, -1) for core in cores[:n_left:-1])
            n_right = len(list(takewhile(_is_left_orthonormal, mirrored)))
        for site in range(n_left):
            found[node_name(row, site)] = "left"
        for site in range(len(cores) - n_right, len(cores)):
            found[node_name(row, site)] = "right"
    return found


def _is_left_orthonormal(cores: Array) -> bool:
    """Test a stack of cores. The first column spares most cores the work, and placeholders too."""
    if not abs(np.square(cores[0, ..., 0]).sum() - 1) < TOLERANCE:
        return False
    matrices = cores.reshape(len(cores), -1, cores.shape[-1])
    return bool(abs(matrices.mT @ matrices - np.eye(cores.shape[-1])).max() < TOLERANCE)
