import numpy as np
import pytest
from reference import CosineBasis, assert_close, problem
from scipy.optimize import Bounds, minimize

import tnkalman as tk


@pytest.mark.parametrize(
    "basis",
    [
        tk.HilbertBasis(2, 24, 0.15, 1.0, 1.5),
        CosineBasis((12, 9)),
        tk.MercerBasis(problem(2, 200)[0] * 2, 0.4, axes=[[1, 1], [-1, 1]]),
    ],
)
def test_no_point_of_a_fine_grid_is_lower_among_many_valleys(basis):
    draws = tk.TNSRKF(basis, 0.1, 1, 1, method="potter").sample_functions(3)
    grid = np.stack(np.meshgrid(np.linspace(-1, 1, 101), np.linspace(0, 1, 51)), -1).reshape(-1, 2)
    found = draws.minimize([(-1, 1), (0, 1)])
    assert (found.fun <= draws(grid).min(axis=0) + 1e-9).all()
    assert_close(draws(found.x.T).diagonal(), found.fun)
    assert (abs(found.x) <= 1).all() and (found.x[1] >= 0).all()


def test_the_maximum_with_an_input_fixed_and_a_mean_of_y():
    X, kf = problem(3, 64)[0], tk.TNIF()
    kf.update(X, 7 - (X[:, 0] - 0.3) ** 2 - (X[:, 1] - X[:, 2]) ** 2)
    found = (-kf.mean_function()).minimize(Bounds([-1, -1, 0.5], [1, 1, 0.5]))
    assert_close(found.x, [0.3, 0.5, 0.5], 0.01)
    assert found.fun == pytest.approx(-7, abs=0.01)


def test_bounds_are_checked():
    X, y = problem(2, 20)
    kf = tk.TNIF(tk.MercerBasis(X, 1.0), 0.01)
    kf.update(X, y)
    for bounds, message in [
        ([(0, 1)], "each of the 2 inputs"),
        ([(0, 1), (1, 0)], "input 1 have their low above"),
        ([(0, 1), (0, None)], "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.mean_function().minimize(bounds)
    with pytest.warns(UserWarning, match="of the box") as warned:
        kf.mean_function().minimize([(0, 1), (0, 9)])
    assert "For input 1" in str(warned[0].message)


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_an_input_that_spans_decades(seed, is_given):
    U, noise = np.split(np.random.default_rng(seed).random((200, 3)), [2], axis=1)
    X, kf = np.c_[1e5 ** U[:, 0], U[:, 1]], tk.TNIF()
    y = (
        0.2 * U[:, 0]
        - np.exp(-100 * (U[:, 0] - 0.3) ** 2)
        + (U[:, 1] - 0.5) ** 2
        + 0.05 * noise[:, 0]
    )
    kf.update(X, y)
    if is_given:  # a filter that keeps no rows to start from
        (kf := tk.TNIF(kf.basis, 2e-4, 4)).update(X, y)
    found = kf.mean_function().minimize([(1, 1e5), (0, 1)])
    assert found.fun <= kf.mean_function()(X).min()
    assert abs([np.log10(found.x[0]) / 5, found.x[1]] - np.array([0.3, 0.5])).max() < 0.04


def test_scipy_takes_the_gradient_of_one_input():
    kf, x = tk.TNIF(), np.linspace(-1, 1, 40)
    kf.update(x, (x - 0.3) ** 2)
    f = kf.mean_function()
    assert f.gradient(np.array([0.1])).shape == (1,) and f.gradient(x).shape == (40, 1)
    for method in ("BFGS", "L-BFGS-B", "CG"):
        assert minimize(f, [0.0], jac=f.gradient, method=method).x == pytest.approx(0.3, abs=0.01)


@pytest.mark.slow
def test_measuring_at_each_draws_minimum_finds_a_funnel_in_ten_inputs():
    def funnel(X):
        return -np.exp(-3 * np.sqrt(np.mean((X - 0.35) ** 2, axis=-1)))

    box, ends = [(0, 1)] * 10, []
    for random in map(np.random.default_rng, range(3)):
        kf, X = tk.TNIF(bounds=box), random.random((20, 10))
        kf.update(X, funnel(X) + 0.01 * random.normal(size=20))
        for _ in range(130):
            X = np.vstack([X, x := kf.sample_functions(1, random).minimize(box).x[:, 0]])
            kf.update(x, funnel(x) + 0.01 * random.normal())
        ends.append(funnel(X).min())
    assert max(ends) < funnel(np.random.default_rng(0).random((10_000, 10))).min()
