"""Rows beyond the sample of a Mercer basis."""

import warnings

import numpy as np
import pytest

import tnkalman as tk

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 1, (300, 2))
Y = np.sin(6 * X[:, 0]) + 0.1 * RANDOM.normal(size=300)
BASIS = tk.MercerBasis(X, 0.4, 2.0)
FILTERS = {
    "TNSRKF": lambda basis: tk.TNSRKF(basis, 0.01, 3, 2, method="potter"),
    "TNIF": lambda basis: tk.TNIF(basis, 0.01, 3, components=4, block=16),
    "TNKF": lambda basis: tk.TNKF(basis, 0.01, 9, 99),
    "KalmanFilter": lambda basis: tk.KalmanFilter(basis, 0.01),
    "ExactFilter": lambda basis: tk.ExactFilter(basis, 0.01),
}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_warns_once_and_names_the_input(name):
    kf = FILTERS[name](BASIS)
    kf.update(X[:5], Y[:5])
    with pytest.raises(UserWarning):
        kf.update([0.5, 7.0], 1.0)
    assert kf.n_rows == 5
    with pytest.warns(UserWarning, match="input 1 is 7,.*a sample that covers"):
        kf.update([[0.5, 0.5], [0.5, 7.0]], [1.0, 1.0])
    kf.update([9.0, 7.0], 1.0)


def test_a_gap_in_the_sample_and_a_rotated_axis_are_beyond_it_too():
    two_clusters = tk.MercerBasis(np.vstack([X, X + [9, 0]]), 0.4)
    FILTERS["ExactFilter"](two_clusters).update([[0.5, 0.5], [9.5, 0.5]], [0, 0])
    with pytest.warns(UserWarning, match="input 0 is 5,"):
        FILTERS["ExactFilter"](two_clusters).update([5.0, 0.5], 0)
    rotated = tk.MercerBasis(X, 0.4, axes=[[1, 1], [1, -1]])
    with pytest.warns(UserWarning, match="input 0 is 3 and input 1 is 3,"):
        FILTERS["ExactFilter"](rotated).update([3.0, 3.0], 0)


def test_the_tails_of_the_sample_are_within_it():
    rows = RANDOM.normal(size=(400, 2))
    basis = tk.MercerBasis(rows, 0.5, tolerance=1e-3)
    kf, exact = tk.TNIF(basis, 0.01), tk.ExactFilter(basis, 0.01)
    assert np.allclose(kf.predict(rows), exact.predict(rows))


def test_a_tnifs_covariance_there_is_the_kernels():
    kf, far = FILTERS["TNIF"](BASIS), X[:6] + 5
    kf.update(X, Y)
    kernel = 2.0 * np.exp(-0.5 * ((far[:, None] - far) ** 2).sum(axis=2) / 0.4**2)
    assert np.allclose(kf.predict_covariance(far), kernel)
    assert np.allclose(kf.predict(far), [np.zeros(6), kernel.diagonal()])


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_a_derivatives_variance_there_is_what_the_prior_gives_within_the_sample(kernel):
    basis = tk.MercerBasis(X, [0.4, 0.8], 2.0, kernel=kernel, tolerance=1e-6, max_basis=99)
    kf, kinds = tk.TNIF(tk.DerivativeBasis(basis), 0.01, 2), [-1, 0, 1]
    near, far = (kf.predict([[x, 0.5, kind] for kind in kinds]).variance for x in (0.5, 50))
    assert np.allclose(far, near, rtol=0.01)


@pytest.mark.parametrize("shift", [3, 10, 15.2, 1e6])
@pytest.mark.parametrize("comes_first", [False, True])
def test_rows_there_do_not_harm_the_old_ground(shift, comes_first):
    kf, parts = FILTERS["TNIF"](BASIS), [X, X[:60] + shift][:: -1 if comes_first else 1]
    with warnings.catch_warnings(action="ignore"):
        for rows in parts:
            kf.update(rows, Y[: len(rows)])
    assert tk.rmse(np.sin(6 * X[:, 0]), kf.predict(X).mean) < 0.05
    kf.smooth(X[:60] + shift, Y[:60])
    assert tk.rmse(np.sin(6 * X[:, 0]), kf.predict(X).mean) < 0.05


def test_a_tnsrkf_can_smooth_rows_that_say_nothing():
    kf = FILTERS["TNSRKF"](BASIS)
    with pytest.warns(UserWarning):
        kf.update(X[:20] + 10, Y[:20])
    kf.smooth(X[:20] + 10, Y[:20])
    assert np.allclose(kf.predict(X).mean, 0.0)
