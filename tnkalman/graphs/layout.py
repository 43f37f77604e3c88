"""Where each node, edge and label of a graph goes: sites run along x, and rows down y."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

import tensornetwork as tn

from tnkalman.graphs.ladder import Ladder, Row
from tnkalman.graphs.orthonormal import Side
from tnkalman.graphs.tex import tex
from tnkalman.graphs.wiring import bond_name, index_name, leg_name, node_name

Point = tuple[float, float]

RADIUS = 0.17
STUB = 0.55
PARALLEL_GAP = 0.09
DETOUR = 0.3
MARGIN = 0.55
WIDTH_OF_A_LETTER = 0.125


class Dot(NamedTuple):
    at: Point
    tensor: str | None
    """None marks the open site."""
    orthonormal: Side | None = None


class Line(NamedTuple):
    start: Point
    end: Point
    dangling: bool
    is_index: bool = False


class Label(NamedTuple):
    at: Point
    text: str
    kind: Literal["size", "step", "row", "site", "open", "part", "scalar", "name", "formula"]
    align: Literal["left", "center", "right"] = "center"


class Layout(NamedTuple):
    dots: list[Dot]
    lines: list[Line]
    labels: list[Label]
    bands: list[tuple[Point, Point]]
    """Opposite corners of the shading behind each shared part."""
    corners: tuple[Point, Point]


class _Route(NamedTuple):
    """A leg's way within a column, with x measured from the column."""

    leg: str
    points: list[Point]
    label_at: Point


def lay_out(
    ladder: Ladder,
    nodes: Sequence[tn.Node],
    open_site: int | None,
    steps: Mapping[str, int],
    orthonormal: Mapping[str, Side],
) -> Layout:
    """Sizes and connections are read from the nodes. Legs of size 1 are left out."""
    sheet = _Sheet(ladder, nodes, open_site, steps)
    for level, row in enumerate(ladder.expanded):
        sheet.add_row(row, -level, orthonormal)
    for route in _routes(ladder):
        sheet.add_leg(route)
    return sheet.with_captions()


class _Sheet:
    def __init__(
        self,
        ladder: Ladder,
        nodes: Sequence[tn.Node],
        open_site: int | None,
        steps: Mapping[str, int],
    ) -> None:
        self.ladder, self.open_site, self.steps = ladder, open_site, steps
        self.names = {node.name for node in nodes}
        self.sizes = {edge.name: edge.dimension for node in nodes for edge in node.edges}
        last_row = f"{ladder.expanded[-1].name}["
        self.sites = range(sum(name.startswith(last_row) for name in self.names))
        self.dots: list[Dot] = []
        self.lines: list[Line] = []
        self.labels: list[Label] = []

    def add_row(self, row: Row, y: int, orthonormal: Mapping[str, Side]) -> None:
        for site in self.sites:
            if row.bonded or any(self.sizes[leg_name(leg, site)] > 1 for leg in row.legs):
                name = node_name(row, site)
                tensor = row.tensor if name in self.names else None
                self.dots.append(Dot((site, y), tensor, orthonormal.get(name)))
        for site in self.sites[1:]:
            ends, middle = ((site - 1 + RADIUS, y), (site - RADIUS, y)), site - 0.5
            if row.bonded:
                edge = bond_name(row, site)
                dangling = row is self.ladder.frame and self.open_site in (site - 1, site)
                self.lines.append(Line(*ends, dangling))
                self.labels.append(Label((middle, y + 0.13), str(self.sizes[edge]), "size"))
                if edge in self.steps:
                    self.labels.append(Label((middle, y - 0.15), str(self.steps[edge]), "step"))
            elif row.index:
                size = self.sizes[index_name(row.index, node_name(row, site))]
                self.lines.append(Line(*ends, dangling=self.ladder.frame is None, is_index=True))
                self.labels.append(Label((middle, y + 0.13), f"{row.index}: {size}", "size"))
        subscript = row.index if len(row.index) == 1 else f"{{{row.index}}}"
        label = f"{row.label}_{subscript}" if row.index else row.label
        self.labels.append(Label((-MARGIN, y), f"${label}$", "row", "right"))

    def add_leg(self, route: _Route) -> None:
        frame = self.ladder.frame
        on_frame = frame is not None and route.leg in frame.legs
        for site in self.sites:
            edge = leg_name(route.leg, site)
            if self.sizes[edge] > 1:
                dangling = route.leg in self.ladder.legs or (on_frame and site == self.open_site)
                points = [(site + x, y) for x, y in route.points]
                self.lines += [Line(start, end, dangling) for start, end in pairwise(points)]
                self.labels += _leg_labels(site, route, self.sizes[edge], self.steps.get(edge))

    def with_captions(self) -> Layout:
        ladder, labels = self.ladder, self.labels
        left, right = -MARGIN - 0.75, self.sites[-1] + MARGIN
        bottom, top = 1 - len(ladder.expanded) - MARGIN - 0.15, 0.55 + 0.3 * bool(ladder.legs)
        for site in self.sites:
            labels.append(
                Label((site, top), str(site), "open" if site == self.open_site else "site")
            )
        labels.append(Label((-MARGIN, top), "site", "site", "right"))
        name = ladder.name + ("" if self.open_site is None else f", open at site {self.open_site}")
        labels.append(Label((left + 0.1, top + 1.05), name, "name", "left"))
        labels.append(
            Label((left + 0.1, top + 0.55), f"${tex(ladder.formula)}$", "formula", "left")
        )
        bands = []
        for label, first, last in _parts(ladder):
            bands.append(((-0.42, 0.3 - first), (right - 0.13, -0.3 - last)))
            labels.append(Label((right, -(first + last) / 2), f"${label}$", "part", "left"))
        if ladder.scalars:
            bottom -= 0.2 * bool(ladder.legs)
            factors = r"\;\times\;".join(["", *(scalar.label for scalar in ladder.scalars)])
            labels.append(Label((-0.3, bottom), f"${factors}$", "scalar", "left"))
            bottom -= 0.4
        if self.steps:
            labels.append(Label((-0.3, bottom), "the step that sums each edge", "step", "left"))
            bottom -= 0.3
        title_width = WIDTH_OF_A_LETTER * max(len(name), len(ladder.formula)) + 0.3
        right = max(right + 0.5 * bool(bands), left + title_width, 2.6 * bool(self.steps))
        return Layout(self.dots, self.lines, labels, bands, ((left, bottom), (right, top + 1.3)))


def _routes(ladder: Ladder) -> Iterator[_Route]:
    heights: dict[str, list[int]] = {}
    for level, row in enumerate(ladder.expanded):
        for leg in row.legs:
            heights.setdefault(leg, []).append(-level)
    # An open leg points up from the top row or down from the bottom one, and else to a side.
    outward = [(0, 1), (1 - len(ladder.expanded), -1)]
    sideways = (DETOUR * (-1) ** k * (1 + k // 2 / 4) for k in range(len(heights)))
    for leg, ends in heights.items():
        top, bottom = ends[0], ends[-1]
        if len(ends) == 1 and (free := [way for way in outward if way[0] == top]):
            outward.remove(free[0])
            start, end = (top + free[0][1] * reach for reach in (RADIUS, STUB))
            yield _Route(leg, [(0, start), (0, end)], (0, (start + end) / 2))
        elif top - bottom == 1:
            beside = [other for other in heights if heights[other] == ends]
            x = PARALLEL_GAP * (2 * beside.index(leg) - len(beside) + 1)
            inset = max(RADIUS**2 - x**2, 0.0) ** 0.5
            yield _Route(leg, [(x, top - inset), (x, bottom + inset)], (x, top - 0.5))
        else:
            x = next(sideways)
            rim = RADIUS / 2**0.5
            points = [(rim * x / abs(x), top - rim), (x, top - DETOUR)]
            if len(ends) == 2:
                points += [(x, bottom + DETOUR), (points[0][0], bottom + rim)]
            yield _Route(leg, points, (x, top - DETOUR - 0.04))


def _leg_labels(site: int, route: _Route, size: int, step: int | None) -> Iterator[Label]:
    shift, y = route.label_at
    x = site + shift
    if shift < 0:
        yield Label((x - 0.06, y), str(size), "size", "right")
    else:
        yield Label((x + 0.06, y), str(size), "size", "left")
    if step and shift == 0:
        yield Label((x - 0.07, y), str(step), "step", "right")
    elif step and len(route.points) > 2:
        side: Literal["left", "right"] = "left" if shift > 0 else "right"
        yield Label((x + shift / 5, route.points[2][1] + 0.08), str(step), "step", side)
    elif step and shift > 0:  # parallel legs join the same two nodes, so one step sums both
        yield Label((x + 0.08, y + 0.2), str(step), "step", "left")


def _parts(ladder: Ladder) -> Iterator[tuple[str, int, int]]:
    """Each shared part's label, and its first and last level."""
    owners = [row.name.partition(".")[0] for row in ladder.expanded]
    for row, (_, group) in zip(ladder.rows, groupby(range(len(owners)), owners.__getitem__)):
        levels = list(group)
        if row.part:
            yield row.label, levels[0], levels[-1]
