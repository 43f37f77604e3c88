"""Seeded properties of the TNSRKF, its hard cases, and its forgetting."""

import numpy as np
import pytest
from reference import (
    FULL,
    CosineBasis,
    assert_close,
    assert_same,
    dense_features,
    dense_prior,
    hilbert,
    posterior,
    problem,
)

import tnkalman as tk


def assert_sound(*predictions):
    for mean, variance in predictions:
        assert np.isfinite(mean).all() and np.isfinite(variance).all() and variance.min() >= 0


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_and_rank_is_sound_and_ignores_batching(seed, method):
    random = np.random.default_rng(seed)
    n_dims = random.integers(1, 8)
    basis = CosineBasis(random.integers(1, 5, n_dims), seed)
    options = {
        "noise_variance": 10 ** random.uniform(-8, 1),
        "mean_rank": random.integers(1, 6, n_dims - 1),
        "sqrt_rank": random.integers(1, 5, n_dims - 1),
        "center": random.integers(n_dims),
        "doublings": random.integers(3),
        "forgetting": random.choice([1, 1, 0.95]),
        "method": method,
    }
    X, y = problem(n_dims, 30, seed)
    whole, pieces = tk.TNSRKF(basis, **options), tk.TNSRKF(basis, **options)
    assert_sound(whole.update(X, y), whole.predict(X))
    for rows in np.split(np.arange(30), [1, 2, 5, 12]):
        pieces.update(X[rows], y[rows])
    assert_same(pieces.predict(X), whole.predict(X))


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(8))
def test_full_rank_equals_the_dense_filter(seed, method, forgetting):
    random = np.random.default_rng(seed)
    n_dims = 1 + seed % 4
    basis = CosineBasis(random.integers(1, 5 if n_dims < 3 else 3, n_dims), seed)
    X, y = problem(n_dims, 25, seed)
    center = random.integers(n_dims) if n_dims < 4 else None
    kf = tk.TNSRKF(basis, 0.01, FULL, FULL, method=method, center=center, forgetting=forgetting)
    dense = tk.KalmanFilter(basis, 0.01, forgetting=forgetting)
    assert_close(kf.update(X, y), dense.update(X, y))
    assert_close(kf.mean.to_dense(), dense.mean)
    assert_close(kf.sqrt.to_dense() @ kf.sqrt.to_dense().T, dense.covariance)
    assert max(kf.discarded) < 1e-12


def test_predictive_covariance():
    X, y = problem()
    kf = tk.TNSRKF(hilbert(), 0.01, FULL, FULL, method="potter")
    kf.update(X[:20], y[:20])
    assert_close(kf.predict_covariance(X), posterior(kf.basis, X[:20], y[:20], 0.01, X)[1])


def test_one_spare_column_equals_the_papers_doubling():
    """The paper's scheme, densely: double the centre's columns, and past p doublings halve them."""
    X, y = problem(2, 12)
    kf = tk.TNSRKF(hilbert(2), 0.01, FULL, FULL, doublings=1, center=1)
    kf.update(X, y)
    L = np.kron(*kf.basis.prior_factors()).reshape(9, 3, 3)
    for phi in dense_features(kf.basis, X):
        v = np.tensordot(phi, L, 1)
        gain = np.tensordot(L, v, 2) / (np.vdot(v, v) + 0.01)
        added = np.zeros_like(L)
        added[:, 0, 0] = 0.1 * gain
        L = np.concatenate([L - gain[:, None, None] * v, added], axis=2)
        if L.shape[2] > 6:
            u, s, _ = np.linalg.svd(L.reshape(27, -1), full_matrices=False)
            L = (u * s)[:, :6].reshape(9, 3, 6)
    assert_close(kf.sqrt.to_dense() @ kf.sqrt.to_dense().T, np.tensordot(L, L, [(1, 2), (1, 2)]))
    assert kf.discarded.columns > 1e-6


def test_discarded_matches_dense_errors():
    X, y = problem(4, 10)
    kf = tk.TNSRKF(hilbert(4), 0.01, 2, 2, method="potter")
    assert kf.discarded is None
    kf.update(X[:-1], y[:-1])
    phi, w, L = dense_features(kf.basis, X[-1])[0], kf.mean.to_dense(), kf.sqrt.to_dense()
    v = L.T @ phi
    S = v @ v + 0.01
    targets = w + L @ v * (y[-1] - phi @ w) / S, L - np.outer(L @ v, v) / (S + 0.1 * S**0.5)
    kf.update(X[-1], y[-1])
    for share, target, fitted in zip(kf.discarded, targets, (kf.mean, kf.sqrt)):
        assert_close(share, np.sum((target - fitted.to_dense()) ** 2) / np.sum(target**2), 1e-8)


def test_the_state_is_immutable_and_a_step_is_pure():
    X, y = problem()
    kf = tk.TNSRKF(hilbert(), 0.01, 2, 2)
    kf.update(X[:5], y[:5])
    state, before = kf.state, kf.predict(X)
    after, _ = tk.functional.step(kf.settings, state, kf.basis.features(X[5]), y[5], 0.01)
    kf.update(X[5], y[5])
    assert_close(tk.functional.predict(after, kf.basis.features(X)), kf.predict(X))
    assert_close(tk.functional.predict(state, kf.basis.features(X)), before)
    for array in (state.mean[0], state.sqrt[0], state.prior[0]):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
    with pytest.raises(ValueError, match="one row"):
        tk.functional.step(kf.settings, state, kf.basis.features(X), y, 0.01)


POTTER, NARROW = {"method": "potter"}, {"method": "potter", "forgetting": 0.9, "doublings": 0}


@pytest.mark.parametrize(
    ("made", "used"),
    [
        (POTTER, {}),
        ({}, POTTER),
        ({}, {"center": 0}),
        ({}, {"doublings": 0}),
        ({}, {"mean_rank": 3}),
        (POTTER, NARROW),  # from here on, the shapes agree
        (NARROW, NARROW | {"center": 0}),
        (POTTER | {"block": 2}, POTTER),
    ],
)
def test_a_state_from_other_settings_is_refused(made, used):
    ranks, basis = {"mean_rank": 2, "sqrt_rank": 2}, hilbert()
    state, settings = tk.TNSRKF(basis, 0.1, **ranks | made).state, ranks | used
    with pytest.raises(ValueError, match="this state was made for"):
        tk.functional.step(tk.functional.Settings(**settings), state, basis.features([0] * 3), 1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_rank": 0}, "mean_rank must be an integer of at least 1"),
        ({"sqrt_rank": 2.5}, "sqrt_rank"),
        ({"sqrt_rank": [2, -1]}, "sqrt_rank"),
        ({"mean_rank": [2, 2, 2]}, r"one for each bond \(2\)"),
        ({"center": 3}, "center must be an integer from 0 to 2"),
        ({"doublings": -1}, "doublings"),
        ({"sweeps": 0}, "sweeps"),
        ({"tolerance": -1}, "tolerance"),
        ({"forgetting": 1.1}, "forgetting"),
        ({"method": "qr"}, "'augmented', 'potter'"),
        ({"backend": "torch"}, "'numpy', 'jax'"),
        ({"optimizer": "best"}, "opt_einsum"),
        ({"block": 0}, "block must be an integer"),
        ({"block": 4}, 'needs method="potter"'),
        ({"block": 64, "method": "potter", "forgetting": 0.001}, "Lower block"),
    ],
)
def test_impossible_settings(options, message):
    with pytest.raises(ValueError, match=message):
        tk.TNSRKF(hilbert(), 0.1, **options)


@pytest.mark.parametrize("rank", [2, FULL])
@pytest.mark.slow
def test_the_same_row_two_thousand_times(method, rank):
    kf, x = tk.TNSRKF(hilbert(2, 2), 0.01, rank, rank, method=method), [0.3, -0.2]
    assert_sound(kf.update(np.tile(x, (2000, 1)), np.full(2000, 0.7)))
    mean, variance = kf.predict(x)
    assert mean[0] == pytest.approx(0.7, abs=1e-4)
    assert variance[0] == pytest.approx(0.01 / 2000, rel=1e-3 if rank == FULL else 0.5)


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1.0, 1e6])
@pytest.mark.slow
def test_extreme_noise(method, noise):
    X, y = problem(3, 60)
    truncated = tk.TNSRKF(hilbert(), noise, 2, 2, method=method)
    assert_sound(truncated.update(X, y), truncated.predict(X))
    full, exact = (
        tk.TNSRKF(hilbert(), noise, FULL, FULL, method=method),
        tk.ExactFilter(hilbert(), noise),
    )
    full.update(X[:15], y[:15])
    exact.update(X[:15], y[:15])
    assert_close(full.predict(X), exact.predict(X), 1e-8)
    assert_sound(full.update(X, y), full.predict(X))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaled_targets(method, scale):
    X, y = problem(4, 20)
    unit = tk.TNSRKF(hilbert(4), 0.01, 3, 2, method=method)
    other = tk.TNSRKF(hilbert(4, signal_variance=scale**2), 0.01 * scale**2, 3, 2, method=method)
    expected, made = unit.update(X, y), other.update(X, y * scale)
    assert_close(made.mean / scale, expected.mean, 1e-8)
    assert_close(made.variance / scale**2, expected.variance, 1e-8)


@pytest.mark.parametrize("value", [0.0, 5.0])
def test_constant_target(method, value):
    X, _ = problem(3, 200)
    kf, y = tk.TNSRKF(hilbert(3, 5), 0.01, 5, 3, method=method), np.full(200, value)
    assert_sound(kf.update(X, y))
    assert tk.rmse(y, kf.predict(X).mean) <= 0.05 * value


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.slow
def test_two_hundred_dimensions_in_any_units(method, unit):
    X, y = problem(200, 4)
    basis = tk.HilbertBasis(200, 3, 20 * unit, 1.0, 30 * unit)
    kf, exact = tk.TNSRKF(basis, 1e-12, 5, 2, method=method), tk.ExactFilter(basis, 1e-12)
    assert_close(kf.predict(X * unit).variance, exact.predict(X * unit).variance)
    assert_close(kf.update(X[:2] * unit, y[:2]).mean, exact.update(X[:2] * unit, y[:2]).mean, 1e-3)
    assert_sound(kf.update(X * unit, y), kf.predict(X * unit))
    assert kf.predict(X * unit).variance.min() > 0


def test_a_hundred_dimensions_still_learn(method):
    X, y = problem(100, 40)
    basis = tk.HilbertBasis(100, 4, 5.0, 1.0, 8.5)
    kf, exact = tk.TNSRKF(basis, 0.01, 4, 3, method=method), tk.ExactFilter(basis, 0.01)
    ratios = kf.update(X, y).variance / exact.update(X, y).variance
    assert 0.7 < ratios[20:].mean() < 1.3


def test_rescaled_sites_still_report_the_true_weights():
    X, y = problem(2, 10)
    basis = hilbert(2, signal_variance=1e80)
    kf, dense = tk.TNSRKF(basis, 1e78, FULL, FULL), tk.KalmanFilter(basis, 1e78)
    assert kf.state.scales is not None
    assert_close(kf.update(X, y).mean, dense.update(X, y).mean)
    assert_close(kf.mean.to_dense(), dense.mean)


@pytest.mark.parametrize("square_root", [False, True])
def test_dense_forgetting_is_the_stated_formula(square_root):
    X, y = problem(2, 1)
    plain = tk.KalmanFilter(hilbert(2), 0.1)
    kf = tk.KalmanFilter(hilbert(2), 0.1, forgetting=0.64, square_root=square_root)
    plain.update(X, y)
    kf.update(X, y)
    assert_close(kf.mean, 0.8 * plain.mean)
    assert_close(kf.covariance, 0.64 * plain.covariance + 0.36 * dense_prior(kf.basis))


@pytest.mark.slow
def test_forgetting_follows_a_change_and_stays_below_the_prior(method):
    X, y = problem(3, 800)
    X[:, 0] = np.abs(X[:, 0])  # half the space is never visited
    y = np.sin(X.sum(axis=1)) * np.repeat([1, -1], 400)
    errors = {}
    for forgetting in (1.0, 0.995):
        kf = tk.TNSRKF(hilbert(), 0.01, 3, 2, method=method, forgetting=forgetting)
        errors[forgetting] = tk.rmse(y[-100:], kf.update(X, y).mean[-100:])
    assert errors[0.995] < errors[1.0] / 4
    assert np.sum(kf.sqrt.to_dense() ** 2) < np.trace(dense_prior(kf.basis))
    unvisited, prior = [-1.2, 0.0, 0.0], tk.KalmanFilter(hilbert(), 0.01)
    assert 0.1 < kf.predict(unvisited).variance / prior.predict(unvisited).variance < 1.05
