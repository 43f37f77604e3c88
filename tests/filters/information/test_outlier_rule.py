"""An outlier does no harm wherever it comes, and nothing else is taken for one."""

import numpy as np
import pytest
from tnif_problem import BASIS, T, X, Y, error, function, learnt

import tnkalman as tk


def spoilt(rows, value):
    return np.where(np.isin(np.arange(len(Y)), rows), value, Y)


def ignoring(rows, stop, **options):
    """A filter that is told to ignore these rows."""
    kf = learnt(slice(0), **options)
    kf.update(X[:stop], Y[:stop], noise_variance=np.where(np.isin(range(stop), rows), 1e8, 0.01))
    return kf


@pytest.mark.parametrize("rank", [3, 25])
@pytest.mark.parametrize(
    ("rows", "value"), [([0], 9999), ([100], -30), ([390], 1e30), (range(385, 395), 9999)]
)
def test_outliers_count_for_nothing_while_they_wait_after_their_block_and_smoothed(
    rank, rows, value
):
    y, options = spoilt(rows, value), {"mean_rank": rank, "components": 4}
    kf = learnt(slice(rows[-1] + 5), y=y, **options)
    assert kf.n_waiting >= 5 and error(kf) < 1.2 * error(ignoring(rows, kf.n_rows, **options))
    kf.update(X[kf.n_rows : 450], y[kf.n_rows : 450])
    limit = 1.2 * error(ignoring(rows, 450, **options))
    assert error(kf) < limit
    kf.smooth(X[:450], y[:450])
    assert error(kf) < limit


def test_a_wide_prior_does_not_hide_an_early_outlier_for_good():
    errors = []
    for y in (Y, spoilt([3], 40)):
        kf = tk.TNIF(tk.MercerBasis(X, 1.0, 1e4), 0.01, 3, components=4, block=64)
        kf.update(X[:700], y[:700])
        errors.append(error(kf))
    assert errors[1] < 1.3 * errors[0]


def test_a_filter_of_one_outlier_does_not_harm_a_merger():
    y, main = spoilt([410], 9999), learnt(slice(410))
    assert error(tk.merge([main, learnt(slice(410, 411), y=y)])) < 1.2 * error(main)


def test_outliers_do_not_depend_on_the_batches():
    y = spoilt([1, 20, 300, 301], -999)
    whole, single = learnt(slice(0)), learnt(slice(0))
    made = whole.update(X[:310], y[:310])
    parts = [single.update(X[rows], y[rows]) for rows in np.split(np.arange(310), [1, 2, 21, 301])]
    assert np.allclose(np.hstack(parts), made) and np.allclose(single.predict(T), whole.predict(T))


@pytest.mark.parametrize(
    "shape",
    [np.sign, lambda x: 4 * np.exp(-0.5 * (x / 0.05) ** 2), lambda x: 500 * np.sin(x)],
    ids=["a step", "a narrow peak", "far beyond the prior"],
)
def test_surprising_functions_leave_the_filter_exact(shape):
    basis, x = tk.HilbertBasis(1, 60, 0.05, 1.0, 1.3), X[:700, :1]
    y = shape(x[:, 0]) + 0.1 * (Y - function(X))[:700]
    kf, dense = tk.TNIF(basis, 1e-4, block=32), tk.KalmanFilter(basis, 1e-4)
    for each in (kf, dense):
        each.update(x, y)
    assert np.allclose(kf.mean.to_dense(), dense.mean, atol=1e-5)


def test_a_narrow_peak_is_learnt_below_full_rank():
    def peaked(x):
        return np.sin(x.sum(axis=1)) + 5 * np.exp(-0.5 * ((x - 0.3) ** 2).sum(axis=1) / 0.08**2)

    random = np.random.default_rng(0)
    rows, near = random.uniform(-1, 1, (3000, 2)), random.normal(0.3, 0.04, (200, 2))
    kf = tk.TNIF(tk.MercerBasis(rows, 0.1, max_basis=40), 1e-4, 3)
    kf.update(rows, peaked(rows) + 0.01 * random.normal(size=3000))
    assert tk.rmse(peaked(near), kf.predict(near).mean) < 0.05


def test_a_jump_that_adjacent_rows_share_is_learnt_while_they_wait():
    kf, dense = learnt(slice(384), mean_rank=25), tk.KalmanFilter(BASIS, 0.01)
    dense.update(X[:384], Y[:384])
    for each in (kf, dense):
        each.update(X[384:410], Y[384:410] + 8)
    ours, exact = (np.mean(each.predict(T).mean - function(T)) for each in (kf, dense))
    assert kf.n_waiting == 26 and 0.7 < ours / exact < 1.5
