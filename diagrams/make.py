"""Draw the gallery from a live filter's graphs: python diagrams/make.py"""

import hashlib
import inspect
from pathlib import Path

import matplotlib
import numpy as np
from scipy.stats import uniform

import tnkalman as tk
from tnkalman.filters.reference.tnkf import LADDERS
from tnkalman.graphs import catalog, drawing
from tnkalman.graphs.ladder import ROWS


def networks() -> dict[str, tk.Network]:
    """Each graph once, from the first model that runs it."""
    basis, x = tk.HilbertBasis(5, 4, 0.5, 1.0, 1.5), np.zeros(5)
    line = np.linspace(-1, 1, 64).repeat(5).reshape(64, 5)
    paper = tk.TNSRKF(basis, 0.01, 6, 3, doublings=1)
    potter = tk.TNSRKF(basis, 0.01, 6, 3, method="potter")
    blocks = tk.TNSRKF(basis, 0.01, 6, 3, method="potter", block=16)
    aged = tk.TNSRKF(basis, 0.01, 6, 3, method="potter", block=16, doublings=0, forgetting=0.99)
    information, covariance = tk.TNIF(basis, 0.01, 6, components=16), tk.TNKF(basis, 0.01, 6, 3)
    information.update(line, np.zeros(64))  # inputs that depend on each other need all components

    cores = potter.sqrt.cores
    tall = tk.TensorTrain([core if d == 2 else core[:, :, :1] for d, core in enumerate(cores)])
    found = {
        "tt": paper.mean.network(),
        "tt_matrix": potter.sqrt.network(),
        "tall_tt_matrix": tall.network(),
        "thin_svd": tall.thin_svd(2).network(),
        "inner_product": tk.Network(
            catalog.INNER_PRODUCT, {"train_a": potter.mean.cores, "train_b": potter.mean.cores}
        ),
    }
    drawn = set()
    for kf in (paper, potter, blocks, aged, information, covariance):
        for name, ladder in (LADDERS if kf is covariance else kf._ladders()).items():
            if ladder not in drawn:
                drawn.add(ladder)
                rows = line if ROWS in ladder.indices else x
                unique = f"{type(kf).__name__.lower()}_{name}" if name in found else name
                found[unique] = kf.network(name, x=rows)
    paper.update(line[::16], np.ones(4))
    f = paper.mean_function()
    return found | {name: f.network(name, inputs=[uniform(-1, 2)] * 5) for name in f.network_names}


def fingerprint(network: tk.Network) -> str:
    """Of all that decides a picture, except the release of matplotlib that renders it."""
    decided_by = repr(network._layout()) + inspect.getsource(drawing)
    return hashlib.sha256(decided_by.encode()).hexdigest()


if __name__ == "__main__":
    matplotlib.rcParams["svg.hashsalt"] = "tnkalman"  # the same ids in every run
    for name, network in networks().items():
        metadata = {"Identifier": fingerprint(network), "Date": None}
        network.draw().savefig(Path(__file__).with_name(f"{name}.svg"), metadata=metadata)
