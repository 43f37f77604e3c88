import subprocess
import sys

import numpy as np
import pytest
from reference import assert_close, problem
from scipy.signal import lfilter

import tnkalman as tk
from tnkalman.likelihood.search import Likelihood
from tnkalman.regression import basis_fitting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(("kernel", "nu"), [("squared_exponential", np.inf), ("matern52", 2.5)])
def test_it_finds_scikit_learns_optimum(kernel, nu):
    gp = pytest.importorskip("sklearn.gaussian_process")
    X, y = problem(2, 150)
    y = np.sin(4 * X[:, 0]) * np.cos(X[:, 1]) + y - np.sin(2 * X.sum(axis=1))
    X = X[:, : 2 if np.isinf(nu) else 1]  # a product of Materns is not its Matern in two inputs
    start = 1.0 * gp.kernels.Matern(np.ones(X.shape[1]), nu=nu) + gp.kernels.WhiteKernel(0.1)
    best = gp.GaussianProcessRegressor(start).fit(X, y)
    basis, noise = tk.fit_basis(X, y, kernel=kernel)
    ours = best.log_marginal_likelihood(np.log([basis.signal_variance, *basis.lengthscale, noise]))
    assert basis.kernel == kernel and ours > best.log_marginal_likelihood_value_ - 1.0


def test_the_result_is_in_the_datas_own_units():
    X, y = problem(2, 100)
    basis, noise = tk.fit_basis(X, y)
    scaled, scaled_noise = tk.fit_basis(X * [1e-4, 1e5] + [3.0, -1e7], 1e6 * y)
    assert_close(scaled.lengthscale / [1e-4, 1e5], basis.lengthscale, 1e-2)
    assert scaled.signal_variance == pytest.approx(1e12 * basis.signal_variance, rel=1e-2)
    assert scaled_noise == pytest.approx(1e12 * noise, rel=1e-2)


def test_a_large_sorted_table_is_sampled_from_all_over(monkeypatch):
    sizes, loss = set(), Likelihood.loss
    monkeypatch.setattr(basis_fitting, "SEARCH_ROWS", 200)
    monkeypatch.setattr(basis_fitting, "REFINING_ROWS", 300)
    monkeypatch.setattr(
        Likelihood, "loss", lambda own, *rest: sizes.add(len(own.points.y)) or loss(own, *rest)
    )
    x = np.linspace(0, 20, 200_000)
    y = np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=len(x))
    kf = tk.KalmanFilter(*tk.fit_basis(x, y))
    kf.update(x[::200], y[::200])
    assert sizes == {200, 300} and 0.007 < kf.noise_variance < 0.014
    assert tk.rmse(np.sin(x[::999]), kf.predict(x[::999]).mean) < 0.025


@pytest.mark.parametrize("n_rows", [2, 40])
@pytest.mark.parametrize("y_of", [np.zeros_like, np.ones_like, np.sin])
def test_constant_columns_and_noiseless_targets(n_rows, y_of):
    X = np.column_stack([np.linspace(-1, 1, n_rows), np.full(n_rows, 5.0)])
    kf = tk.ExactFilter(*tk.fit_basis(X, y := y_of(X[:, 0])))
    kf.update(X, y)
    assert np.abs(kf.predict(X).mean - y).max() < (0.01 if n_rows > 2 else 1.0)


def test_a_mean_far_from_zero_is_pointed_out():
    X, y = problem(1, 30)
    with pytest.warns(UserWarning, match="Subtract the mean"):
        tk.fit_basis(X, y + 1000)


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        ([[1.0, 2.0]], [1.0], {}, "at least two rows"),
        (np.zeros((3, 0)), [1, 2, 3], {}, "shape"),
        ([1.0, np.nan], [1, 2], {}, "X must be finite"),
        ([1.0, 2.0], [1, np.inf], {}, "y must be finite"),
        ([1.0, 2.0], [1, 2, 3], {}, "one value for each"),
        ([1.0, 2.0], [1, 2], {"kernel": "cubic"}, "kernel must be one of"),
        ([1.0, 2.0], [1, 2], {"max_basis": 0}, "max_basis"),
    ],
)
def test_bad_input(X, y, options, message):
    with pytest.raises(ValueError, match=message):
        tk.fit_basis(X, y, **options)


def test_it_needs_no_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; import tnkalman as tk\n"
        "tk.fit_basis([0, 1, 2], [0, 1, 0])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def error_of_fit(X, y, T, f):
    kf = tk.ExactFilter(*tk.fit_basis(X, y, max_basis=128))
    kf.update(X, y)
    return tk.rmse(f, kf.predict(T).mean)


def test_a_quick_cycle_over_a_trend_is_not_taken_for_noise():
    random = np.random.default_rng(3)
    x, t = random.uniform(0, 30, 400), np.linspace(1, 29, 200)
    y, f = (z + 0.03 * z**2 + 1.5 * np.sin(5 * z) - 24 for z in (x, t))
    assert error_of_fit(x, y + 0.2 * random.normal(size=400), t, f) < 0.15


def test_errors_that_persist_along_a_path_are_not_taken_for_detail():
    random, time = np.random.default_rng(0), np.linspace(0, 1, 800)
    path, T = np.c_[np.sin(25 * time), np.sin(37 * time + 1)], random.uniform(-0.9, 0.9, (200, 2))
    y, f = (np.sin(2 * Z[:, 0]) + Z[:, 0] * Z[:, 1] for Z in (path, T))
    errors = lfilter([0.05], [1, -0.95], random.normal(size=800))
    assert error_of_fit(path, y + errors, T, f) < errors.std()


def test_the_detail_of_a_grid_is_not_taken_for_a_drift():
    random, line = np.random.default_rng(1), np.linspace(-1, 1, 22)
    grid, T = np.array(np.meshgrid(line, line)).reshape(2, -1).T, random.uniform(-1, 1, (200, 2))
    y, f = (abs(Z).sum(axis=1) - 1 for Z in (grid, T))
    assert error_of_fit(grid, y + 0.05 * random.normal(size=len(y)), T, f) < 0.04


def test_the_last_column_of_a_derivative_basis_is_pointed_out():
    X, y = problem(2, 30)
    codes = np.random.default_rng(0).integers(-1, 2, (30, 3))
    with pytest.warns(UserWarning, match="DerivativeBasis"):
        tk.fit_basis(np.c_[X, codes[:, 0]], y)
    for other in (codes, np.c_[X, codes[:, 0] + 1]):  # a factorial design, and a count
        assert tk.fit_basis(other, y)[0].n_inputs == 3
