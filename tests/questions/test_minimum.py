import numpy as np
import pytest
from reference import CosineBasis, assert_close, problem
from scipy.optimize import Bounds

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
