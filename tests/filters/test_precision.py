"""A wide prior with a precise sensor."""

import numpy as np
import pytest
from reference import FULL, assert_close, assert_same, dense_features

import tnkalman as tk
from tnkalman import functional

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = 1e-4
RANDOM = np.random.default_rng(0)
X, TEST = RANDOM.uniform(-1, 1, (43, 2)), RANDOM.uniform(-1, 1, (10, 2))
Y = 1 + 2 * X[:, 0] - X[:, 0] * X[:, 1] + 0.01 * RANDOM.normal(size=43)


def wide(ratio, degree=2):
    """A basis whose prior variance is at least this many times the noise's."""
    return tk.VolterraBasis(2, degree, (ratio * NOISE) ** (1 / degree))


def exact_posterior(basis):
    """In information form on the features' own span, where a wide prior loses nothing."""
    u, s, vt = np.linalg.svd(dense_features(basis, X), full_matrices=False)
    rank = np.count_nonzero(s > 1e-9 * s[0])
    u, s, asked = u[:, :rank], s[:rank], dense_features(basis, TEST) @ vt[:rank].T
    variances = 1 / (s**2 / NOISE + 1 / basis.prior_variance.prod())
    return asked @ (variances * s * (Y @ u) / NOISE), (asked * variances) @ asked.T


def assert_exact(made, basis):
    mean, covariance = exact_posterior(basis)
    assert np.abs((made.mean - mean) / covariance.diagonal() ** 0.5).max() < 1e-3
    np.testing.assert_allclose(made.variance, covariance.diagonal(), rtol=1e-3)


@pytest.mark.parametrize(("ratio", "degree"), [(1e10, 2), (1e17, 2), (1e15, 3)])
def test_single_rows_keep_their_digits(method, ratio, degree):
    kf = tk.TNSRKF(wide(ratio, degree), NOISE, FULL, FULL, method=method)
    kf.update(X, Y)
    assert_exact(kf.predict(TEST), kf.basis)
    assert_close(kf.predict_covariance(TEST), exact_posterior(kf.basis)[1], 1e-3)


@pytest.mark.parametrize("block", [5, 16])
def test_blocks_keep_their_digits_however_they_are_batched_or_saved(block, tmp_path):
    whole, parts = (
        tk.TNSRKF(wide(3e9), NOISE, FULL, FULL, method="potter", block=block) for _ in range(2)
    )
    made = whole.update(X, Y)
    assert_exact(whole.predict(TEST), whole.basis)
    assert_exact(functional.predict(whole.state, whole.basis.features(TEST)), whole.basis)
    assert_close(whole.predict_covariance(TEST), exact_posterior(whole.basis)[1], 1e-3)
    first = parts.update(X[:18], Y[:18])
    parts.save(tmp_path / "kf")
    assert_same(np.hstack([first, tk.load(tmp_path / "kf").update(X[18:], Y[18:])]), made)


@pytest.mark.slow
def test_jax_keeps_them_too_and_can_differentiate():
    jax = pytest.importorskip("jax")
    kf = tk.TNSRKF(wide(3e9), NOISE, FULL, FULL, method="potter", block=4, backend="jax")
    kf.update(X, Y)
    state, x = kf.state, TEST[0]

    def predict(rows):
        return functional.predict(state, kf.basis.features(rows))

    with jax.enable_x64(True):
        assert_exact(jax.jit(predict)(TEST), kf.basis)
        slope = np.array(jax.jit(jax.grad(lambda row: predict(row).variance))(x))
    differences = [(predict(x + h).variance - predict(x - h).variance) for h in 1e-4 * np.eye(2)]
    assert_close(slope, np.array(differences) / 2e-4, 1e-2)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: tk.TNSRKF(wide(1e24), NOISE, FULL, FULL), "raise noise_variance"),
        (lambda: tk.TNSRKF(wide(1e12), NOISE, FULL, FULL, method="potter", block=16), "block=1"),
        (lambda: tk.KalmanFilter(wide(1e24), NOISE, square_root=True), "Narrow the prior"),
        (lambda: tk.KalmanFilter(wide(1e12), NOISE), "square_root=True"),
        (lambda: tk.ExactFilter(wide(1e12), NOISE), "a square-root filter"),
        (lambda: tk.TNKF(wide(1e6), NOISE, FULL, FULL), "the TNSRKF"),
    ],
)
def test_a_filter_warns_where_float64_cannot_resolve_the_noise(make, remedy):
    with pytest.warns(RuntimeWarning, match=remedy):
        make().update(X[:16], Y[:16])


def test_one_huge_input_does_not_make_later_rows_warn():
    kf = tk.TNSRKF(tk.VolterraBasis(2, 2), NOISE, FULL, FULL)
    kf.update([1e7, 0.0], 0.0)
    kf.update(X, Y)
    assert kf.state.peak_variance > 1e27
