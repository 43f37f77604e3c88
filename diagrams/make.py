"""Draw the gallery from a live filter's graphs: python diagrams/make.py"""

import hashlib
import inspect
from pathlib import Path

import matplotlib
import numpy as np

import tnkalman as tk
from tnkalman.graphs import drawing, information_catalog, smoothing_catalog

FILTER_GRAPHS = (
    "predictive_mean",
    "predictive_variance",
    "mean_projection",
    "gain_projection",
    "covariance_term_1",
    "covariance_term_2",
    "covariance_term_3",
)
BLOCK_GRAPHS = "block_mean", "block_covariance", "block_gain_projection", "block_potter_term"
TIME_UPDATE_GRAPHS = "mean_transition", "sqrt_transition", "process_noise"
SWEEP_GRAPHS = [ladder.name for ladder in smoothing_catalog.LADDERS]
INFORMATION_GRAPHS = [ladder.name for ladder in information_catalog.LADDERS]


def networks() -> dict[str, tk.Network]:
    basis, x = tk.HilbertBasis(5, 4, 0.5, 1.0, 1.5), np.zeros(5)
    paper = tk.TNSRKF(basis, 0.01, 6, 3, doublings=1)
    potter = tk.TNSRKF(basis, 0.01, 6, 3, method="potter")
    blocks = tk.TNSRKF(basis, 0.01, 6, 3, method="potter", block=16)
    information, line = (
        tk.TNIF(basis, 0.01, 6, components=16),
        np.linspace(-1, 1, 64).repeat(5).reshape(64, 5),
    )
    information.update(line, np.zeros(64))  # inputs that depend on each other need all components
    cores = potter.sqrt.cores
    tall = tk.TensorTrain([core if d == 2 else core[:, :, :1] for d, core in enumerate(cores)])
    return {
        "tt": paper.mean.network(),
        "tt_matrix": potter.sqrt.network(),
        "tall_tt_matrix": tall.network(),
        "thin_svd": tall.thin_svd(2).network(),
        **{name: paper.network(name, x=x, y=1.0) for name in FILTER_GRAPHS},
        "potter_term": potter.network("potter_term", x=x),
        **{name: blocks.network(name, x=x) for name in BLOCK_GRAPHS},
        **{name: paper.network(name) for name in TIME_UPDATE_GRAPHS},
        **{name: potter.network(name, x=np.zeros((64, 5))) for name in SWEEP_GRAPHS},
        **{name: information.network(name, x=line) for name in INFORMATION_GRAPHS},
    }


def fingerprint(network: tk.Network) -> str:
    """Of all that decides a picture, except the release of matplotlib that renders it."""
    decided_by = repr(network._layout()) + inspect.getsource(drawing)
    return hashlib.sha256(decided_by.encode()).hexdigest()


if __name__ == "__main__":
    matplotlib.rcParams["svg.hashsalt"] = "tnkalman"  # the same ids in every run
    for name, network in networks().items():
        metadata = {"Identifier": fingerprint(network), "Date": None}
        network.draw().savefig(Path(__file__).with_name(f"{name}.svg"), metadata=metadata)
