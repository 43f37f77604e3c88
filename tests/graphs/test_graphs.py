"""Each graph, contracted whole by tensornetwork, equals its plan and a dense formula."""

import dataclasses
from functools import reduce

import numpy as np
import opt_einsum
import pytest
import tensornetwork as tn
from reference import (
    CosineBasis,
    assert_close,
    dense_features,
    frame_matrix,
    hilbert,
    problem,
    vec,
)

import tnkalman as tk
from tnkalman.graphs import catalog, column
from tnkalman.graphs.ladder import Target
from tnkalman.graphs.wiring import bond_name, leg_name

NOISE = 0.05


def trained(sizes, **options):
    X, y = problem(len(sizes), 9)
    kf = tk.TNSRKF(CosineBasis(sizes), NOISE, 3, 2, doublings=1, **options)
    kf.update(X[1:], y[1:])
    return kf, X[0], y[0]


def by_library(network, axes=()):
    nodes = network.nodes()
    dangling = {edge.name: edge for edge in tn.get_all_dangling(nodes)}
    order = [dangling.pop(axis) for axis in axes if axis in dangling]
    assert not dangling
    return tn.contractors.greedy(nodes, output_edge_order=order).tensor


@pytest.mark.parametrize("sizes", [(3,), (2, 3), (2, 3, 2, 2)])
def test_projections_at_every_site(sizes, method):
    kf, x, y = trained(sizes, method=method)
    phi, w, L = dense_features(kf.basis, x)[0], kf.mean.to_dense(), kf.sqrt.to_dense()
    v = L.T @ phi
    S, center = v @ v + NOISE, len(sizes) // 2
    K = L @ v / S
    e = reduce(np.kron, [np.eye(c.shape[2])[-(d == center)] for d, c in enumerate(kf.sqrt.cores)])
    formulas = {"mean_projection": w, "gain_projection": K * (y - phi @ w), "covariance_term_1": L}
    if method == "augmented":
        assert not (L @ e).any()
        formulas["covariance_term_2"] = np.outer(K, v)
        formulas["covariance_term_3"] = NOISE**0.5 * np.outer(K, e)
    else:
        formulas["potter_term"] = np.outer(L @ v, v) / (S + np.sqrt(S * NOISE))

    for name, target in formulas.items():
        for site in range(len(sizes)):
            network = kf.network(name, x=x, y=y, site=site)
            row = catalog.G if target.ndim == 1 else catalog.H
            frame = network._trains[row.tensor]
            matrix = frame_matrix(frame, site)
            assert_close(matrix.T @ matrix, np.eye(frame[site].size))
            expected = matrix.T @ (target if target.ndim == 1 else vec(target, frame))
            assert np.abs(expected).max() > 0
            assert_close(network.contract(), expected.reshape(frame[site].shape))
            legs = [leg_name(leg, site) for leg in row.legs]
            axes = [bond_name(row, site), *legs, bond_name(row, site + 1)]
            assert_close(by_library(network, axes).ravel(), expected)


@pytest.mark.parametrize("sizes", [(3,), (2, 3), (2, 3, 2, 2)])
def test_numbers_and_shared_parts(sizes):
    kf, x, _ = trained(sizes)
    phi, w, L = dense_features(kf.basis, x)[0], kf.mean.to_dense(), kf.sqrt.to_dense()
    g = L @ L.T @ phi
    formulas = {
        "predictive_mean": phi @ w,
        "predictive_variance": phi @ g,
        "predictive_covariance": phi @ g,
        "gain_norm": g @ g,
        "gain_overlap": w @ g,
        "sqrt_features": L.T @ phi,
        "gain_direction": g,
    }
    axes = [leg_name(leg, site) for leg in "ij" for site in range(len(sizes))]
    for name, expected in formulas.items():
        network = kf.network(name, x=x)
        assert_close(network.contract(), expected)
        assert_close(by_library(network, axes).ravel(), np.ravel(expected))


def test_tnkf_graphs():
    X, y = problem(3, 4)
    kf = tk.TNKF(hilbert(), 1.0, 3, 3)
    kf.update(X[1:], y[1:])
    phi, P = dense_features(kf.basis, X[0])[0], kf.covariance.to_dense()
    formulas = {
        "covariance_features": P @ phi,
        "predictive_variance": phi @ P @ phi,
        "covariance_downdate": np.outer(P @ phi, P @ phi),
    }
    axes = [leg_name(leg, site) for leg in "ik" for site in range(3)]
    for name, expected in formulas.items():
        assert_close(kf.network(name, x=X[0]).contract(), expected)
        assert_close(by_library(kf.network(name, x=X[0]), axes).ravel(), np.ravel(expected))
    assert_close(np.linalg.norm(kf.network("change_of_frame").contract()), np.linalg.norm(P))


@pytest.mark.parametrize(
    ("options", "some"),
    [
        ({"forgetting": 0.9}, {"forgetting_kept", "forgetting_prior", "sqrt_transition"}),
        ({"method": "potter", "forgetting": 0.9}, {"forgetting_kept", "potter_term"}),
        ({"method": "potter", "block": 3}, {"block_potter_term", "waiting_covariance"}),
        ({"method": "potter", "block": 3, "forgetting": 0.9}, {"aged_potter_term"}),
    ],
)
def test_every_listed_graph_contracts_as_the_library_does(options, some):
    kf, x, y = trained((2, 3, 2), **options)
    assert some < set(kf.network_names)
    assert set(kf.step_cost()) - {"qr_and_svd"} < set(kf.network_names)
    for name in kf.network_names:
        network = kf.network(name, x=x, y=y, site=0)
        whole = tn.contractors.greedy(network.nodes(), ignore_edge_order=True).tensor
        assert np.abs(whole).max() > 0
        assert_close(np.sort(np.ravel(whole)), np.sort(np.ravel(network.contract())))
        sketch = tk.network_from_shapes(name, (2, 3, 2), **dataclasses.asdict(kf.settings), site=0)
        assert sketch.info() == network.info()


def test_editing_a_graph_changes_the_filter(monkeypatch):
    X, y = problem()
    before = tk.TNSRKF(hilbert(), NOISE, 3, 2, method="potter")
    before.update(X, y)
    # Swap the rows and columns of L in the first covariance term.
    rows = catalog.H, dataclasses.replace(catalog.L, legs=("j", "i"))
    edited = dataclasses.replace(catalog.COVARIANCE_TERM_1, rows=rows)
    target = Target("sqrt", ((+1, edited), catalog.POTTER_UPDATE.terms[1]))
    monkeypatch.setattr(catalog, "POTTER_UPDATE", target)
    after = tk.TNSRKF(hilbert(), NOISE, 3, 2, method="potter")
    after.update(X, y)
    assert np.abs(after.predict(X).variance / before.predict(X).variance - 1).max() > 0.01


def test_plans_compile_once_for_each_set_of_shapes(monkeypatch):
    X, y = problem(5)
    first = tk.TNSRKF(hilbert(5), NOISE, 3, 2)
    first.update(X[:2], y[:2])
    first.predict(X[:3])
    monkeypatch.setattr(column, "compile_plan", None)
    second = tk.TNSRKF(hilbert(5), NOISE, 3, 2)
    second.update(X, y)
    assert second.predict(X).mean.shape == (30,)


def test_nodes_are_fresh_named_and_live():
    kf, x, _ = trained((2, 3, 2))
    network = kf.network("predictive_mean", x=x)
    by_library(network)
    nodes = {node.name: node for node in network.nodes()}
    assert set(nodes) == {f"{row}[{d}]" for row in ("phi", "w") for d in range(3)}
    assert [edge.name for edge in nodes["w[1]"].edges] == ["w[0~1]", "i[1]", "w[1~2]"]
    assert np.shares_memory(nodes["w[1]"].tensor, kf.state.mean[1])
    with pytest.raises(ValueError, match="read-only"):
        nodes["w[1]"].tensor[...] = 0
    assert '"w[1]"' in network.to_graphviz().source


def test_gain_projection_without_y_is_the_gain_alone():
    kf, x, y = trained((2, 3, 2))
    innovation = y - kf.predict(x).mean[0]
    alone = kf.network("gain_projection", x=x).contract()
    assert_close(innovation * alone, kf.network("gain_projection", x=x, y=y).contract())


def test_info_counts_operations():
    network = tk.network_from_shapes("predictive_mean", [4, 4, 4], 3, 1)
    # Each core meets its features, and the matrix that this leaves meets the vector so far.
    assert network.flops == 2 * ((3 + 12) + (36 + 9) + (12 + 3))
    assert network.largest_intermediate == 9
    assert f"total: {network.flops} flops in 6 products" in network.info()


def test_pricing_needs_no_memory_and_is_linear_in_d():
    flops = [
        tk.network_from_shapes("covariance_term_2", [8] * d, 50, 200).flops for d in (40, 50, 60)
    ]
    assert flops[2] - flops[1] == flops[1] - flops[0] > 10**15
    with pytest.raises(tk.MemoryLimitError):
        tk.network_from_shapes("covariance_term_2", [8] * 50, 50, 200).contract()


def test_a_chosen_optimizer_sets_the_order():
    class Backwards(opt_einsum.paths.PathOptimizer):
        def __call__(self, inputs, output, sizes, memory_limit=None):
            return [(k - 1, k) for k in range(len(inputs) - 1, 0, -1)]

    kf, x, _ = trained((3, 3, 3, 3))
    network = kf.network("covariance_term_2", x=x, site=3)
    other = network.with_optimizer(Backwards())
    assert other.flops > network.flops
    assert_close(other.contract(), network.contract())
    assert f"{network.with_optimizer('greedy').flops:,}" in network.compare_orders(["greedy"])
    greedy, _, _ = trained((3, 3, 3, 3), optimizer="greedy")
    assert_close(greedy.predict(x), kf.predict(x))
    assert "ordered by greedy" in greedy.network("mean_projection").info()


def test_opt_einsums_own_instances_serve_every_plan():
    network = tk.network_from_shapes("covariance_term_2", [4, 3, 5, 2], 3, 3, backend="jax")
    for instance in (opt_einsum.RandomGreedy(), opt_einsum.BranchBound()):
        other = network.with_optimizer(instance)
        assert network.flops <= other.flops < 3 * network.flops
        assert f"ordered by {type(instance).__name__}" in other.info()


def test_projections_of_a_block_at_every_site():
    kf, *_ = trained((2, 3, 2), method="potter", block=4)
    X, y = problem(3, 4, seed=1)
    Phi, w, L = dense_features(kf.basis, X).T, kf.mean.to_dense(), kf.sqrt.to_dense()
    V = L.T @ Phi
    C = np.linalg.cholesky(V.T @ V + NOISE * np.eye(4))
    M = np.linalg.inv(C).T @ np.linalg.inv(C + NOISE**0.5 * np.eye(4))
    assert_close(kf.network("block_mean", x=X).contract(), Phi.T @ w)
    assert_close(kf.network("block_covariance", x=X).contract(), V.T @ V)
    assert_close(kf.network("block_gain_direction", x=X).contract(), (L @ V).T)
    for name, row, target in (
        ("block_gain_projection", catalog.G, L @ V @ np.linalg.solve(C @ C.T, y - Phi.T @ w)),
        ("block_potter_term", catalog.H, L @ V @ M @ V.T),
    ):
        for site in range(3):
            network = kf.network(name, x=X, y=y, site=site)
            frame = network._trains[row.tensor]
            expected = frame_matrix(frame, site).T @ (
                vec(target, frame) if row.legs[1:] else target
            )
            assert_close(network.contract().ravel(), expected)


def test_step_cost(method):
    kf, x, _ = trained((3,) * 6, method=method)
    cost = kf.step_cost()
    assert cost["predictive_mean"] == kf.network("predictive_mean", x=x).flops
    assert cost["sqrt_features"] == kf.network("sqrt_features", x=x).flops  # once a step
    assert set(cost) - {"qr_and_svd"} < set(kf.network_names)
    assert kf.n_rows == 8
    assert repr(cost).splitlines()[-1].split()[:2] == ["total", f"{sum(cost.values()):,}"]
    totals = [sum(trained((3,) * d, method=method)[0].step_cost().values()) for d in (8, 16, 24)]
    assert totals[2] - totals[1] == pytest.approx(totals[1] - totals[0], abs=0)
    assert tk.TNKF(hilbert(), 1.0, 2, 2).step_cost()["change_of_frame"] > 0


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("nothing", {}, "must be one of.*mean_projection"),
        ("gain_projection", {}, "needs an input row"),
        ("predictive_mean", {"x": np.zeros((2, 3))}, "one row"),
        ("mean_projection", {"site": 3}, "site must be an integer from 0 to 2"),
    ],
)
def test_bad_requests(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        tk.TNSRKF(hilbert(), NOISE).network(name, **arguments)
