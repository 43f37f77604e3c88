"""Where each node, edge and label of a graph goes: sites run along x, and rows down y."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import tensornetwork as tn

from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.wiring import bond_name, leg_name, node_name

Point = tuple[float, float]

RADIUS = 0.17
STUB = 0.55
PARALLEL_GAP = 0.09
MARGIN = 0.55


class Dot(NamedTuple):
    at: Point
    tensor: str | None
    """None marks the open site."""


class Line(NamedTuple):
    start: Point
    end: Point
    dangling: bool


class Label(NamedTuple):
    at: Point
    text: str
    kind: Literal["size", "step", "row", "site", "open", "part", "scalar", "title"]
    align: Literal["left", "center", "right"] = "center"


class Layout(NamedTuple):
    dots: list[Dot]
    lines: list[Line]
    labels: list[Label]
    bands: list[tuple[Point, Point]]
    """Opposite corners of the shading behind each shared part."""
    corners: tuple[Point, Point]


def lay_out(
    ladder: Ladder,
    nodes: Sequence[tn.Node],
    open_site: int | None,
    steps: Mapping[str, int],
    title: str,
) -> Layout:
    """Sizes and connections are read from the nodes. Legs of size 1 are left out."""
    rows, names = ladder.expanded, {node.name for node in nodes}
    sizes = {edge.name: edge.dimension for node in nodes for edge in node.edges}
    n_sites = sum(node.name.startswith(f"{rows[-1].name}[") for node in nodes)
    dots, lines, labels = [], [], []

    for level, row in enumerate(rows):
        for site in range(n_sites):
            if row.bonded or any(sizes[leg_name(leg, site)] > 1 for leg in row.legs):
                present = node_name(row, site) in names
                dots.append(Dot((site, -level), row.tensor if present else None))
            if row.bonded and site:
                edge, middle = bond_name(row, site), site - 0.5
                dangling = row is ladder.frame and open_site in (site - 1, site)
                lines.append(Line((site - 1 + RADIUS, -level), (site - RADIUS, -level), dangling))
                labels.append(Label((middle, 0.13 - level), str(sizes[edge]), "size"))
                if edge in steps:
                    labels.append(Label((middle, -0.15 - level), str(steps[edge]), "step"))
        labels.append(Label((-MARGIN, -level), f"${row.label}$", "row", "right"))

    for leg, shift, top, bottom in _legs(ladder):
        inset = (RADIUS**2 - shift**2) ** 0.5
        ends = [y - side * inset * (y == round(y)) for y, side in ((top, 1), (bottom, -1))]
        on_frame = ladder.frame is not None and leg in ladder.frame.legs
        for site in range(n_sites):
            edge, x, y = leg_name(leg, site), site + shift, sum(ends) / 2
            if sizes[edge] > 1:
                dangling = leg in ladder.legs or (on_frame and site == open_site)
                lines.append(Line((x, ends[0]), (x, ends[1]), dangling))
                labels += _leg_labels((x, y), shift, sizes[edge], steps.get(edge))

    left, right, bottom = -MARGIN - 0.75, n_sites - 1 + MARGIN, 1 - len(rows) - MARGIN - 0.15
    top = 0.55 + 0.3 * bool(ladder.legs)
    labels += [
        Label((site, top), str(site), "open" if site == open_site else "site")
        for site in range(n_sites)
    ]
    labels.append(Label((-MARGIN, top), "site", "site", "right"))
    labels.append(Label((left + 0.1, top + 0.45), title, "title", "left"))
    bands = []
    for label, first, last in _parts(ladder):
        bands.append(((-0.42, 0.3 - first), (right - 0.13, -0.3 - last)))
        labels.append(Label((right, -(first + last) / 2), f"${label}$", "part", "left"))
    if ladder.scalars:
        factors = r"\;\times\;".join(["", *(scalar.label for scalar in ladder.scalars)])
        labels.append(Label((-0.3, bottom), f"${factors}$", "scalar", "left"))
        bottom -= 0.35
    if steps:
        labels.append(Label((-0.3, bottom), "the step that sums each edge", "step", "left"))
        bottom -= 0.3
    right = max(right + 0.5 * bool(bands), left + 0.105 * len(title) + 0.3)
    return Layout(dots, lines, labels, bands, ((left, bottom), (right, top + 0.75)))


def _legs(ladder: Ladder) -> Iterator[tuple[str, float, float, float]]:
    """Each leg's name, its sideways shift, and the heights of its two ends."""
    levels: dict[str, list[int]] = {}
    for level, row in enumerate(ladder.expanded):
        for leg in row.legs:
            levels.setdefault(leg, []).append(level)
    for leg, ends in levels.items():
        if len(ends) == 1:
            up = leg == ladder.legs[0]
            yield leg, 0.0, STUB * up - ends[0], -STUB * (not up) - ends[0]
        else:
            beside = [other for other in levels if levels[other] == ends]
            shift = PARALLEL_GAP * (2 * beside.index(leg) - len(beside) + 1)
            yield leg, shift, -ends[0], -ends[1]


def _leg_labels(at: Point, shift: float, size: int, step: int | None) -> Iterator[Label]:
    x, y = at
    if shift < 0:
        yield Label((x - 0.06, y), str(size), "size", "right")
    else:
        yield Label((x + 0.06, y), str(size), "size", "left")
    if step and shift == 0:
        yield Label((x - 0.07, y), str(step), "step", "right")
    elif step and shift > 0:  # parallel legs join the same two nodes, so one step sums both
        yield Label((x + 0.08, y + 0.2), str(step), "step", "left")


def _parts(ladder: Ladder) -> Iterator[tuple[str, int, int]]:
    """Each shared part's label, and its first and last level."""
    owners = [row.name.partition(".")[0] for row in ladder.expanded]
    for row, (_, group) in zip(ladder.rows, groupby(range(len(owners)), owners.__getitem__)):
        levels = list(group)
        if row.part:
            yield row.label, levels[0], levels[-1]
