"""Draws a layout with matplotlib."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle, Wedge

from tnkalman.graphs.layout import RADIUS, Layout

INCHES_PER_SITE = 0.75
INK, ACCENT, STEP, BAND = "#22303c", "#d1364f", "#6a3fb5", "#eef2f5"
FILLS = {
    "phi": "#f7c55c",
    "psi": "#f7c55c",
    "Phi": "#f7c55c",
    "Phi_n": "#f7c55c",
    "Psi": "#f7c55c",
    "factor": "#f7c55c",
    "mu": "#f7c55c",
    "weights": "#7cc47a",
    "other_weights": "#7cc47a",
    "whitened": "#7cc47a",
    "center": "#7cc47a",
    "factors": "#f7c55c",
    "train": "#6db7d0",
    "mean": "#7cc47a",
    "sqrt": "#6db7d0",
    "left_vectors": "#6db7d0",
    "covariance": "#6db7d0",
    "mean_frame": "#cfe8cd",
    "sqrt_frame": "#cde6ef",
}
WHITE_HALVES = {"left": (-90, 90), "right": (90, 270)}
"""The angles of a node's white half, in degrees. An orthonormal core is white on the side that
faces the train's centre."""
STYLES: dict[str, dict[str, Any]] = {
    "size": {"size": 7.5, "color": "#56636e"},
    "step": {"size": 7, "color": STEP, "weight": "bold"},
    "row": {"size": 13},
    "site": {"size": 8.5, "color": "#56636e"},
    "open": {"size": 10, "color": ACCENT, "weight": "bold"},
    "part": {"size": 13, "color": "#56636e"},
    "scalar": {"size": 12},
    "name": {"size": 9, "family": "monospace", "color": "#56636e"},
    "formula": {"size": 13},
}


def draw(layout: Layout, ax: Axes | None) -> Figure:
    (left, bottom), (right, top) = layout.corners
    width, height = (right - left) * INCHES_PER_SITE, (top - bottom) * INCHES_PER_SITE
    if ax is None:  # not through pyplot, which would keep the figure and show it by itself
        ax = Figure(figsize=(width, height)).add_axes((0, 0, 1, 1))
    figure = ax.get_figure(root=True)
    assert figure is not None
    # Text and lines scale with the room in the axes, so that they keep clear of the nodes.
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    zoom = min(room.width / width, room.height / height) / figure.dpi

    for (x0, y0), (x1, y1) in layout.bands:
        ax.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, color=BAND, zorder=0))
    for start, end, dangling, is_index in layout.lines:
        color, weight = (ACCENT, 1.6) if dangling else (INK, 1.0)
        stroke: dict[str, Any] = {"color": color, "linestyle": ":" if is_index else "-"}
        ax.plot(*zip(start, end), linewidth=weight * zoom, solid_capstyle="butt", **stroke)
    for at, tensor, orthonormal in layout.dots:
        look: dict[str, Any] = {"facecolor": _fill(tensor or ""), "edgecolor": INK}
        if tensor is None:
            look = {"facecolor": "white", "edgecolor": ACCENT, "linestyle": (0, (2, 1))}
        ax.add_patch(Circle(at, RADIUS, linewidth=1.1 * zoom, zorder=3, **look))
        if orthonormal:
            outline: dict[str, Any] = {"edgecolor": INK, "linewidth": 0.8 * zoom, "zorder": 4}
            ax.add_patch(Wedge(at, RADIUS, *WHITE_HALVES[orthonormal], facecolor="w", **outline))
    for (x, y), text, kind, align in layout.labels:
        style: dict[str, Any] = (
            {"color": INK} | STYLES[kind] | {"size": STYLES[kind]["size"] * zoom}
        )
        text = text.replace(r"^\top", r"^{\!\top}")
        ax.text(x, y, text, ha=align, va="center", math_fontfamily="cm", **style)
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    return figure


def _fill(tensor: str) -> str:
    """The tensors of a user's ladder are named for their kind first."""
    return FILLS.get(tensor) or FILLS.get(tensor.partition("_")[0], "#d9dde1")
