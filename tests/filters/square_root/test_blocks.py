"""The TNSRKF on blocks of rows. test_filters.py also runs its whole suite on one."""

import numpy as np
import pytest
from reference import FULL, CosineBasis, assert_close, assert_same, dense_features, hilbert, problem

import tnkalman as tk


def blocks(basis, noise, mean_rank, sqrt_rank, block, **options):
    return tk.TNSRKF(basis, noise, mean_rank, sqrt_rank, method="potter", block=block, **options)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(6))
def test_full_rank_equals_the_dense_filter_in_the_middle_of_a_block(seed, forgetting):
    random = np.random.default_rng(seed)
    basis = CosineBasis(random.integers(2, 4 if seed % 3 < 2 else 3, 1 + seed % 3), seed)
    X, y = problem(basis.n_inputs, 37, seed)
    y[[3, 20]], noise = np.nan, random.uniform(0.001, 0.1, 37)
    kf = blocks(basis, 1.0, FULL, FULL, (2, 4, 8)[seed // 2], forgetting=forgetting)
    dense = tk.KalmanFilter(basis, 1.0, forgetting=forgetting)
    assert_close(*(f.update(X, y, noise_variance=noise, skip_missing=True) for f in (kf, dense)))
    assert (kf.n_rows, kf.n_waiting) == (35, 35 % kf.settings.block)
    assert_close(kf.predict(-X), dense.predict(-X))
    phi = dense_features(basis, -X)
    assert_close(kf.predict_covariance(-X), phi @ dense.covariance @ phi.T)
    assert_close(kf.mean.to_dense(), dense.mean)
    assert_close(kf.sqrt.to_dense() @ kf.sqrt.to_dense().T, dense.covariance)
    assert max(kf.discarded) < 1e-12


@pytest.mark.parametrize("seed", range(8))
def test_any_shape_and_rank_ignores_batching_and_being_looked_at(seed):
    random = np.random.default_rng(seed)
    basis = CosineBasis(random.integers(1, 5, random.integers(1, 7)), seed)
    sizes = 10 ** random.uniform(-8, 1), *random.integers(1, 4, 2), random.integers(2, 9)
    whole, pieces = (blocks(basis, *sizes, forgetting=(1, 0.95)[seed % 2]) for _ in range(2))
    X, y = problem(basis.n_inputs, 43, seed)
    made, parts = whole.update(X, y), []
    for rows in np.split(np.arange(43), [1, 2, 5, 12, 13]):
        parts.append(pieces.update(X[rows], y[rows]))
        assert pieces.state.n_rows == pieces.n_rows
    assert np.isfinite(made).all() and made.variance.min() >= 0
    assert_same(np.hstack(parts), made)
    assert_same(pieces.predict(X), whole.predict(X))


def test_waiting_rows_count_exactly_below_full_rank():
    X, y = problem(4, 30)
    kf = blocks(hilbert(4), 0.01, 2, 2, 8)
    kf.update(X[:16], y[:16])
    mean, K = kf.predict(X[16:]).mean, kf.predict_covariance(X[16:])
    gain = np.linalg.solve(K[:5, :5] + 0.01 * np.eye(5), K[:5]).T
    kf.update(X[16:21], y[16:21])
    assert_close(kf.predict(X[16:]).mean, mean + gain @ (y[16:21] - mean[:5]))
    assert_close(kf.predict(X[16:]).variance, (K - gain @ K[:5]).diagonal())


def test_a_waiting_row_is_the_filters_own_copy():
    (X, y), kf = problem(3, 3), blocks(hilbert(), 0.01, 2, 2, 8)
    kf.update(X, y)
    before = kf.predict(X)
    y[:] = 9
    assert_same(kf.predict(X), before)


def test_discarded_matches_dense_errors():
    X, y = problem(4, 12)
    kf = blocks(hilbert(4), 0.01, 2, 2, 4)
    kf.update(X[:8], y[:8])
    Phi, w, L = dense_features(kf.basis, X[8:]).T, kf.mean.to_dense(), kf.sqrt.to_dense()
    V = L.T @ Phi
    C = np.linalg.cholesky(V.T @ V + 0.01 * np.eye(4))
    targets = (
        w + L @ V @ np.linalg.solve(C @ C.T, y[8:] - Phi.T @ w),
        L - L @ V @ np.linalg.inv((C + 0.1 * np.eye(4)) @ C.T) @ V.T,
    )
    kf.update(X[8:], y[8:])
    for share, target, fitted in zip(kf.discarded, targets, (kf.mean, kf.sqrt)):
        assert_close(share, np.sum((target - fitted.to_dense()) ** 2) / np.sum(target**2), 1e-8)


@pytest.mark.parametrize("noise", [1e-30, 1e-12, 1e-2])
@pytest.mark.filterwarnings("ignore:The prior's variance")
def test_one_row_over_and_over_at_any_noise(noise):
    kf, x = blocks(hilbert(2), noise, 2, 2, 16), [0.3, -0.2]
    assert kf.update(np.tile(x, (200, 1)), np.full(200, 0.7)).variance.min() >= 0
    assert kf.predict(x).mean[0] == pytest.approx(0.7, abs=1e-3)


def test_the_pure_step_carries_on_from_the_middle_of_a_block():
    X, y = problem(3, 15)
    kf, dense = blocks(hilbert(3, 2), 0.01, FULL, FULL, 4), tk.KalmanFilter(hilbert(3, 2), 0.01)
    kf.update(X[:7], y[:7])
    dense.update(X, y)
    state = kf.state
    for rows in (slice(7, 11), slice(11, 15)):
        state, _ = tk.functional.step(kf.settings, state, kf.basis.features(X[rows]), y[rows], 0.01)
    assert_close(tk.functional.predict(state, kf.basis.features(X)), dense.predict(X))
    with pytest.raises(ValueError, match="for 4 rows"):
        tk.functional.step(kf.settings, state, kf.basis.features(X[0]), y[0], 0.01)


def test_blocks_are_about_as_accurate_as_rows():
    X, y = problem(5, 1000)
    errors = []
    for block in (1, 16):
        kf = blocks(hilbert(5, 4), 0.01, 4, 2, block)
        errors.append(tk.rmse(y[700:], kf.update(X, y).mean[700:]))
    assert errors[1] < 1.1 * errors[0] < 0.5 * y.std()
