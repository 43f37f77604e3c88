"""The TNIF against dense algebra and the exact posterior, and as its users call it."""

import copy
import pickle
from functools import reduce

import numpy as np
import pytest
from scipy.signal import lfilter
from tnif_problem import (
    BASIS,
    T,
    X,
    Y,
    covered,
    dense_information,
    dense_rows,
    error,
    frame_matrix,
    function,
    learnt,
    random_components,
    random_train,
    same,
)

import tnkalman as tk
from tnkalman.backends import by_name
from tnkalman.filters.information import posterior
from tnkalman.trains.canonical import canonical
from tnkalman.trains.information_term import Information, InformationTerm
from tnkalman.trains.row_term import Scaling
from tnkalman.trains.site_solver import Site


@pytest.fixture(scope="module")
def whole():
    return learnt()


@pytest.mark.parametrize(
    ("backend", "rightward"), [("numpy", True), ("numpy", False), ("jax", True)]
)
def test_a_sites_operator_and_right_hand_side(backend, rightward):
    pytest.importorskip(backend)
    random, sizes, ops = np.random.default_rng(0), (3, 4, 2, 3), by_name(backend)
    components, old = random_components(random, sizes, 5), random_train(random, sizes, (2, 4, 2))
    frames = canonical(random_train(random, sizes, (3, 2, 3)), 1)
    term = InformationTerm.of(Information(components, old), Scaling(np.ones(4), 1.0, 1.0, float))
    for index, way in ((0, True), (3, False), (2, False)):
        term = term.extend(index, Site(ops, frames[index].shape, way), frames[index])
    site = Site(ops, frames[1].shape, rightward)
    opened, G, D = term.open_site(1, site), frame_matrix(frames, 1), dense_information(components)
    core, operator = random.normal(size=site.shape), G.T @ D @ G
    with ops.at_top_level():
        product, grams = opened.product(site, core), opened.grams(site)
    assert np.allclose(np.ravel(product), operator @ core.ravel())
    assert np.allclose(np.ravel(opened.right_hand_side), G.T @ D @ tk.TensorTrain(old).to_dense())
    for gram, traced in zip(grams, ("aibcib", "iabicb", "ibaibc")):
        assert np.allclose(gram, np.einsum(f"{traced}->ac", operator.reshape(2 * site.shape)))


@pytest.mark.parametrize("forgetting", [1.0, 0.99])
def test_a_blocks_step_at_full_rank(forgetting):
    """The noise is set high, so the errors do not exceed it and nothing is damped."""
    basis, noise = tk.HilbertBasis(3, 3, 0.8, 1.0, 2.0), np.linspace(1, 5, 8)
    kf = tk.TNIF(basis, 1.0, 9, components=3, block=8, forgetting=forgetting)
    kf.update(X[:96], Y[:96])
    F, before = reduce(np.kron, kf._feature_map.whitening.roots), kf._posterior.estimate
    prior = forgetting**8 * (np.eye(27) + dense_information(before.components))
    Psi, weights = (
        dense_rows(basis.features(X[96:104])) @ F,
        forgetting ** np.arange(8, 0, -1) / noise,
    )
    matrix = prior + (1 - forgetting**8) * np.eye(27) + Psi.T * weights @ Psi
    z = np.linalg.solve(
        matrix, prior @ tk.TensorTrain(before.mean).to_dense() + Psi.T * weights @ Y[96:104]
    )
    kf.update(X[96:104], Y[96:104], noise_variance=noise)
    assert kf.n_waiting == 0 and np.allclose(kf.mean.to_dense(), F @ z, atol=1e-7)


def test_the_exact_posterior_where_one_component_holds_the_information():
    """Each block is a whole grid, so the information is a Kronecker product."""
    grid = np.stack(np.meshgrid([-0.9, -0.2, 0.3, 1.0], [-0.7, 0.0, 0.4, 0.8]), -1).reshape(-1, 2)
    rows, basis = np.tile(grid, (30, 1)), tk.HilbertBasis(2, 5, 0.6, 1.0, 2.0)
    y = function(rows) + 0.05 * np.random.default_rng(0).normal(size=len(rows))
    kf, dense = tk.TNIF(basis, 0.01, 5, components=1, block=16), tk.KalmanFilter(basis, 0.01)
    for each in (kf, dense):
        each.update(rows, y)
    assert np.allclose(kf.predict(T[:, :2]), dense.predict(T[:, :2]), atol=1e-7)


def test_the_exact_mean_where_each_setting_has_a_component():
    random = np.random.default_rng(0)
    rows = X[random.integers(5, size=400)]
    y, noise = function(rows) + 0.1 * random.normal(size=400), random.uniform(0.005, 0.02, 400)
    basis = tk.HilbertBasis(3, 3, 0.8, 1.0, 2.0)
    kf, dense = tk.TNIF(basis, 0.01, 9, components=6, block=16), tk.KalmanFilter(basis, 0.01)
    for each in (kf, dense):
        each.update(rows, y, noise_variance=noise)
    assert np.allclose(kf.mean.to_dense(), dense.mean, atol=1e-6)


def test_one_pass_comes_near_smoothing_and_its_intervals_hold(whole):
    smoothed = tk.TNSRKF(BASIS, 0.01, 3, 1, method="potter", block=32)
    smoothed.update(X, Y)
    smoothed.smooth(X, Y)
    assert error(whole) < 1.5 * error(smoothed)
    assert 0.9 < covered(whole) < 0.98 and 0.7 < whole.normalized_innovation < 1.4


def test_update_gives_what_predict_gave_before_each_row():
    kf, made = learnt(slice(280)), []
    together = copy.copy(kf).update(X[280:300], Y[280:300])
    for x, y in zip(X[280:300], Y[280:300]):
        made.append(np.ravel(kf.predict(x)))
        kf.update(x, y)
    assert np.allclose(np.transpose(made), together, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        (X, 1),
        (X[np.argsort(X[:, 1])], 1),
        (X[np.linalg.norm(X[:, :2], axis=1) > 0.8], 16),
        (np.concatenate([(X[:500] - 1) / 2, (X[500:700] + 1) / 2]), 16),
        (4 * X[X[:, :2].min(axis=1) < -0.25], 16),
    ],
    ids=["independent", "sorted", "a ring", "two boxes in turn", "an empty corner"],
)
def test_more_components_are_used_only_for_inputs_that_depend_on_each_other(rows, count):
    kf = tk.TNIF(tk.MercerBasis(rows, 1.0), 0.01, 2, components=16)
    kf.update(rows, function(rows))
    assert kf.network("component_fit", x=X[0]).contract().size == count


def test_it_keeps_rows_only_at_the_start(whole):
    assert len(learnt(slice(200))._posterior.estimate.kept.y) > 150
    assert len(whole._posterior.estimate.kept.y) == 0 and whole.n_waiting < 32


def test_nbytes_counts_what_a_file_and_a_pickle_hold(whole, tmp_path):
    whole.save(tmp_path / "filter.tnk")
    with np.load(tmp_path / "filter.tnk") as file:
        saved = sum(file[name].nbytes for name in file.files if name != "header.json")
    basis = len(pickle.dumps(whole.basis))
    assert saved - basis < whole.nbytes
    assert 0.9 < (len(pickle.dumps(whole)) - basis) / whole.nbytes < 1.1


def test_far_from_all_rows_it_has_the_priors_mean_and_variance():
    random = np.random.default_rng(0)
    box = random.uniform(-4, 4, (3000, 2))
    basis, rows = tk.MercerBasis(box, 1.0), box[box.min(axis=1) < -1][:1200]
    kf = tk.TNIF(basis, 0.01, 4, block=64)
    kf.update(rows, np.sin(rows[:, 0]) * np.cos(rows[:, 1]) + 0.1 * random.normal(size=1200))
    (mean,), (variance,) = kf.predict([3.5, 3.5])
    assert abs(mean) < 0.5 and 0.9 < variance < 1.001


@pytest.mark.parametrize(("rank", "noise"), [(1, 0.01), (3, 1e-4)])
def test_intervals_hold_with_a_rank_or_a_noise_that_is_too_low(rank, noise):
    kf, later, on_new_rows = learnt(slice(1000), noise, mean_rank=rank), [], []
    for rows in np.split(np.arange(1000, 1500), 10):
        later.append(tk.coverage(Y[rows], *kf.update(X[rows], Y[rows]), noise))
        on_new_rows.append(covered(kf))
    assert 0.88 < np.mean(later) < 0.98 and 0.88 < np.mean(on_new_rows) < 0.98


def test_noisy_rows_count_for_little(whole):
    noise = np.where(np.arange(len(Y)) % 2, 25.0, 0.01)
    y, kf = (
        Y + np.sqrt(noise - 0.01) * np.random.default_rng(2).normal(size=len(Y)),
        learnt(slice(0)),
    )
    kf.update(X, y, noise_variance=noise)
    assert error(kf) < 1.6 * error(whole)


def test_rows_of_enormous_noise_say_nothing():
    kf = learnt(slice(300), noise=1e300)
    kf.smooth(X[:300], Y[:300])
    assert np.allclose(kf.predict(T), learnt(slice(0)).predict(T))
    kf.update(X, Y, noise_variance=0.01)
    assert error(kf) < 0.15


def test_forgetting_tracks_a_function_that_turns_over():
    y = Y * np.clip((np.arange(len(Y)) - 600) / 300, -1, 1)
    forgetful = learnt(y=y, forgetting=0.99, block=256)
    assert error(forgetful) < 0.15 < error(learnt(y=y)) and 0.88 < covered(forgetful) < 0.99


def test_a_volterra_system():
    u = np.random.default_rng(0).uniform(-1, 1, 1502)
    rows = np.column_stack([u[2:], u[1:-1], u[:-2]])
    f = (rows @ [0.9, 0.5, -0.3]) ** 4 + (1 + rows @ [0.2, -0.4, 0.3]) ** 2
    kf = tk.TNIF(tk.VolterraBasis(3, 4), 1e-4, 3, block=64)
    kf.update(rows[:1200], f[:1200] + 0.01 * np.random.default_rng(1).normal(size=1200))
    assert tk.rmse(f[1200:], kf.predict(rows[1200:]).mean) < 0.01


def test_hundreds_of_sites():
    rows = np.random.default_rng(0).uniform(-1, 1, (40, 300))
    kf = tk.TNIF(tk.HilbertBasis(300, 3, 8.0, 1.0, 20.0), 0.01, 2, components=2)
    kf.update(rows[:33], np.ones(33))
    mean, variance = kf.predict(rows[33:])
    assert np.allclose(mean, 1.0, atol=0.3) and (variance > 0).all()


def test_smoothing_stays_calibrated_and_the_filter_goes_on():
    kf = learnt(slice(1200), mean_rank=1)
    kf.smooth(X[:1200], Y[:1200], rank=4)
    assert kf.ranks == {"mean": (4, 4)} and kf.n_rows == 1200
    assert error(kf) < 0.05 and 0.9 < covered(kf) < 0.98
    kf.update(X[1200:], Y[1200:])
    kf.smooth(X[1200:], Y[1200:], rank="auto")
    assert error(kf) < 0.06 and 0.9 < covered(kf) < 0.98


@pytest.mark.slow
def test_smoothing_a_short_path_does_not_narrow_the_intervals_off_it():
    steps = np.random.default_rng(0).normal(size=(2, 400, 8))
    path, other = np.sin(lfilter([0.1], [1, -0.95], steps, axis=1))
    kf = tk.TNIF(tk.HilbertBasis(8, 4, 0.8, 1.0, 2.0), 1e-6, 6)
    kf.update(path, function(path))
    kf.smooth(path, function(path))
    assert tk.coverage(function(other), *kf.predict(other), 1e-6) > 0.85


def test_other_batches_and_a_resumed_run_give_the_same(whole, tmp_path):
    kf = learnt(slice(1))
    for rows in np.split(np.arange(1, len(Y)), [1, 20, 110, 700]):
        kf.save(tmp_path / "filter.tnk")
        saved, kf = kf, tk.load(tmp_path / "filter.tnk")
        assert same(saved, kf)
        kf.update(X[rows], Y[rows])
    assert same(kf, whole) and same(pickle.loads(pickle.dumps(kf)), whole)


def test_every_graph_that_runs_is_listed_and_contracts_as_tensornetwork_does(whole):
    import tensornetwork as tn

    assert (
        {"information_product", "site_covariance"}
        < set(whole.step_cost())
        <= {*whole.network_names, "qr_and_svd"}
    )
    for name in whole.network_names:
        network = (
            whole.network(name, x=X[:3], y=Y[:3], site=1) if name != "predictive_mean" else None
        )
        network = network or whole.network(name, x=X[0])
        nodes = network.nodes()
        drawn = tn.contractors.greedy(nodes, ignore_edge_order=True).tensor
        assert np.allclose(np.sort(drawn, axis=None), np.sort(network.contract(), axis=None)), name
    w = whole.mean.to_dense()
    assert np.isclose(
        whole.network("predictive_mean", x=X[0]).contract(), dense_rows(BASIS.features(X[:1])) @ w
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_rank": 0}, "mean_rank"),
        ({"mean_rank": [2, 2, 2]}, "each bond"),
        ({"components": 1.5}, "components"),
        ({"block": 0}, "block"),
        ({"forgetting": 1.1}, "forgetting"),
        ({"backend": "torch"}, "backend"),
        ({"components": 10**9}, "memory.*Lower"),
        ({"block": 10**6}, "memory.*Lower"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tk.TNIF(BASIS, 0.01, **options)


def test_a_refused_or_interrupted_call_leaves_the_filter_as_it_was(whole, monkeypatch):
    kf = copy.copy(whole)
    with pytest.raises(tk.NonFiniteError, match="row 70"):
        kf.update(X[:80], np.where(np.arange(80) == 70, 1e200, 0.0))
    with pytest.raises(ValueError, match="Call update first"):
        kf.smooth(np.tile(X, (2, 1)), np.tile(Y, 2))
    steps, step = iter(range(2)), posterior.step

    def interrupted(*arguments):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(posterior, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kf.update(X, Y)
    assert same(kf, whole)
