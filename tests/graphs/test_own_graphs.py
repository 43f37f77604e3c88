"""Ladders that a user declares, against dense algebra."""

from functools import reduce

import numpy as np
import pytest
import tensornetwork as tn
from reference import FULL, assert_close, hilbert, problem, random_train

import tnkalman as tk

RANDOM = np.random.default_rng(0)
W, L = random_train([(3,), (2,), (3,)], [2, 2]), random_train([(3, 2), (2, 2), (3, 1)], [2, 3])
PHI = [RANDOM.normal(size=size) for size in (3, 2, 3)]
A = [RANDOM.normal(size=(size, size)) for size in (3, 2, 3)]
w, root, phi, a = W.to_dense(), L.to_dense(), reduce(np.kron, PHI), reduce(np.kron, A)
CASES = {
    "number": ({"phi": (PHI, "i"), "w": (W, "i")}, phi @ w),
    "no bonds": ({"x": (PHI, "i"), "A": (A, "ik"), "z": (PHI, "k")}, phi @ a @ phi),
    "vector": ({"L": (L, "ij"), "LT": (L, "kj"), "phi": (PHI, "k")}, root @ root.T @ phi),
    "kronecker vector": ({"A": (A, "ik"), "phi": (PHI, "k")}, a @ phi),
    "transpose": ({"L": (L, "ji")}, root.T),
    "outer product": ({"w": (W, "i"), "phi": (PHI, "k")}, np.outer(w, phi)),
    "legs that skip a row": (
        {"A": (A, "ik"), "w": (W, "m"), "L": (L, "kj"), "phi": (PHI, "m")},
        a @ root * (w @ phi),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_contracts_prices_and_fits(case):
    rows, expected = CASES[case]
    network = tk.ladder(case, scale=-2.5, **rows)
    assert_close(network.contract(), -2.5 * expected)
    whole = tn.contractors.greedy(network.nodes(), ignore_edge_order=True).tensor
    assert_close(np.sort(np.ravel(whole)), np.sort(np.ravel(-2.5 * expected)))
    assert f"total: {network.flops:,} flops" in network.info()
    if np.ndim(expected):
        sizes = {18: (3, 2, 3), 4: (2, 2, 1)}
        start = random_train(list(zip(*(sizes[n] for n in expected.shape))), [1, 1], seed=5)
        fitted = tk.fit_train([network, start], start, FULL)
        assert_close(fitted.to_dense(), start.to_dense() - 2.5 * expected)


def test_a_fit_of_two_sites_reaches_the_truncated_svd():
    first, second = (random_train([(5,), (6,)], [3], seed) for seed in (1, 2))
    u, s, vt = np.linalg.svd((first.to_dense() + second.to_dense()).reshape(5, 6))
    fitted = tk.fit_train([first, second], first, 2, sweeps=200)
    assert fitted.ranks == (2,)
    assert_close(fitted.to_dense(), (u[:, :2] * s[:2] @ vt[:2]).ravel(), 1e-6)


def test_a_filters_own_networks_are_terms_too():
    X, y = problem()
    kf = tk.TNSRKF(hilbert(), 0.1, 2, 2)
    kf.update(X, y)
    gain = kf.network("gain_direction", x=X[0])
    fitted = tk.fit_train([kf.mean, gain], kf.mean, FULL)
    assert_close(fitted.to_dense(), kf.mean.to_dense() + gain.contract())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({}, "at least one row"),
        ({"w": W}, "row w must be a pair"),
        ({"w": (3.0, "i")}, "row w must be a TensorTrain"),
        ({"near": (W, "i")}, "row near needs a name"),
        ({"w": (W, "ij")}, "row w names the legs 'ij', but has 1 at site 0"),
        ({"A": (A, "ii")}, "row A: leg 'i' must be a letter that the row names once"),
        ({"w": (W, "i"), "phi": (PHI[:2], "i")}, "row phi has 2 sites, but row w has 3"),
        ({"w": (W, "j"), "L": (L, "ij")}, "site 0, leg j has size 3 in row w, but size 2 in row L"),
        ({"w": (W, "i"), "u": (W, "i"), "v": (W, "i")}, "leg i can join two rows.*w, u, v"),
        ({"w": (W, "k"), "L": (L, "ij")}, "at most two legs.*leg k of row w"),
        ({"phi": ([np.array([np.nan])], "i")}, "row phi at site 0 must be finite"),
        ({"w": (W, "i"), "scale": np.nan}, "scale must be a finite number"),
    ],
)
def test_a_malformed_ladder_is_refused_by_row_and_leg(rows, message):
    with pytest.raises(ValueError, match=message):
        tk.ladder("mine", **rows)


def test_terms_must_match_the_start():
    with pytest.raises(ValueError, match="1 open legs of start"):
        tk.fit_train([L], W)
    with pytest.raises(ValueError, match=r"leg j has size 3 in row \(start\), but size 2 in row L"):
        tk.fit_train([tk.ladder("v", L=(L, "ij"), phi=(PHI, "i"))], W)


def test_planning_grows_gently_with_a_ladders_rows(monkeypatch):
    from tnkalman.graphs import codegen

    tried, with_product = [], codegen._SourceWriter.with_product
    monkeypatch.setattr(
        codegen._SourceWriter, "with_product", lambda *a: tried.append(1) or with_product(*a)
    )
    legs, matrices = "abcdefghijklmnopqrstu", np.random.default_rng(0).normal(size=(20, 2, 3, 3))
    rows = {f"A{k}": (list(each), legs[k : k + 2]) for k, each in enumerate(matrices)}
    expected = np.linalg.multi_dot([np.kron(*each) for each in matrices])
    assert_close(tk.ladder("chain", **rows).contract(), expected)
    assert len(tried) < 2000
