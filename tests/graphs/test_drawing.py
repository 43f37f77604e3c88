import runpy
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from reference import random_train

import tnkalman as tk
from tnkalman.graphs.ladder import Ladder

pytest.importorskip("matplotlib")
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

DIAGRAMS = Path(__file__).parents[2] / "diagrams"
NAMES = tk.TNSRKF(tk.VolterraBasis(1, 2), 1.0).network_names
WITHOUT_INDICES = [n for n in NAMES if not tk.network_from_shapes(n, [4], 1, 1)._ladder.indices]


BLOCKS = {"method": "potter", "block": 16, "forgetting": 0.99}
BLOCK_NAMES = "block_covariance", "aged_gain_projection", "aged_potter_term", "waiting_covariance"


@pytest.mark.parametrize("n_sites", [2, 5])
@pytest.mark.parametrize("name", NAMES + BLOCK_NAMES)
@pytest.mark.slow
def test_nothing_crosses_a_node_or_a_label(name, n_sites):
    settings = BLOCKS if name in BLOCK_NAMES else {}
    figure = tk.network_from_shapes(name, [4] * n_sites, 10, 4, **settings).draw(order=True)
    FigureCanvasAgg(figure).draw()
    (ax,) = figure.axes
    texts = [text.get_window_extent().padded(-1) for text in ax.texts]
    dots = [patch for patch in ax.patches if hasattr(patch, "radius")]
    assert not any(a.overlaps(b) for a, b in combinations(texts, 2))
    assert all(figure.bbox.contains(*corner) for box in texts for corner in box.corners())
    for dot in dots:
        centre = np.array(dot.center)
        for line in ax.lines:
            nearest = np.clip(centre, line.get_xydata().min(0), line.get_xydata().max(0))
            assert np.linalg.norm(nearest - centre) > 0.99 * dot.radius
        for box in (text.transformed(ax.transData.inverted()) for text in texts):
            assert np.linalg.norm(np.clip(centre, box.min, box.max) - centre) > dot.radius


@pytest.mark.parametrize("name", WITHOUT_INDICES)
def test_the_layout_shows_every_node_edge_and_step(name):
    network = tk.network_from_shapes(name, [4] * 5, 6, 3, site=1)
    layout, nodes = network._layout(order=True), [node for node in network.nodes() if node.edges]
    edges = {edge for node in nodes for edge in node.edges}
    assert sum(dot.tensor is not None for dot in layout.dots) == len(nodes)
    assert [dot.at[0] for dot in layout.dots if dot.tensor is None] == [1] * (network.site == 1)
    sizes = sorted(int(label.text) for label in layout.labels if label.kind == "size")
    assert sizes == sorted(edge.dimension for edge in edges)
    bends = 2 * (name == "sqrt_transition")  # its leg j goes around the row of A
    assert (
        sum(line.dangling for line in layout.lines) == sum(e.is_dangling() for e in edges) + bends
    )
    steps = [label for label in layout.labels if label.kind == "step" and label.text.isdigit()]
    doubled = {"covariance_term_1": 4, "process_noise": 4, "sqrt_norm": 5}.get(
        name, 0
    )  # parallel legs share a label
    summed = [edge for edge in edges if not edge.is_dangling()]
    if network._ladder.legs:  # the result is a train, which keeps its bonds
        summed = [edge for edge in summed if "~" not in edge.name]
    assert len(steps) == len(summed) - doubled


def test_orthonormal_cores_are_marked_from_their_values():
    train = random_train([(3,)] * 4, [2, 3, 2])

    def marks(network):
        return [dot.orthonormal for dot in network._layout().dots]

    assert marks(train.network()) == [None] * 4
    assert marks(train.canonical(1).network()) == ["left", None, "right", "right"]
    frame_and_placeholder = tk.network_from_shapes("mean_projection", [4] * 3, 2, 2, site=2)
    assert marks(frame_and_placeholder) == ["left", "left"] + [None] * 4
    (ax,) = train.canonical(1).network().draw().axes
    assert sum(isinstance(patch, Wedge) for patch in ax.patches) == 3


def test_titles_are_mathematics():
    (ax,) = tk.network_from_shapes("potter_term", [4] * 3, 2, 2, method="potter").draw().axes
    assert any(r"\sqrt{S\,{\sigma}^2}" in text.get_text() for text in ax.texts)
    odd = {"my_long_name": ([np.ones(2)], "i"), "_": ([np.ones(2)], "i")}
    assert "<svg" in tk.ladder("odd names", **odd)._repr_svg_()


def test_draws_on_given_axes_and_in_a_notebook():
    network = tk.network_from_shapes("mean_projection", [4] * 5, 6, 3)
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert network.draw(right) is figure
    assert right.patches and not left.patches
    assert "<svg" in network._repr_svg_()


def test_diagrams_are_current():
    script = runpy.run_path(str(DIAGRAMS / "make.py"))
    networks, gallery = script["networks"](), (DIAGRAMS / "README.md").read_text()
    assert {path.stem for path in DIAGRAMS.glob("*.svg")} == set(networks)
    catalogs = [module for name, module in vars(tk.graphs).items() if name.endswith("catalog")]
    declared = {v for module in catalogs for v in vars(module).values() if isinstance(v, Ladder)}
    assert declared <= {network._ladder for network in networks.values()}
    for name, network in networks.items():
        svg = (DIAGRAMS / f"{name}.svg").read_text()
        assert script["fingerprint"](network) in svg, "run: python diagrams/make.py"
        assert f"({name}.svg)" in gallery
