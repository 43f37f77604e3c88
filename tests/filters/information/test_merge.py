"""Filters that learnt apart, and are joined."""

import copy
import pickle

import numpy as np
import pytest
from tnif_problem import BASIS, T, X, Y, covered, error, learnt, same

import tnkalman as tk

BY_FIRST_INPUT = np.argsort(X[:, 0])


@pytest.mark.parametrize("cuts", [[5, 40], [200, 200, 210], [3, 190, 400]])
def test_the_exact_posterior_where_the_components_are_exact(cuts):
    """With one site, a component holds any rows. The parts are empty, new, or past their start."""
    basis, x, y = tk.HilbertBasis(1, 8, 0.4, 1.0, 2.0), X[: cuts[-1] + 7, :1], Y[: cuts[-1] + 7]
    parts, dense = [], tk.KalmanFilter(basis, 0.5)
    for rows in np.split(np.argsort(x[:, 0]), cuts):
        parts.append(tk.TNIF(basis, 0.5, components=1, block=16))
        parts[-1].update(x[rows], y[rows])
    dense.update(x, y)
    merged = tk.merge(parts)
    assert merged.n_rows == len(y) and np.allclose(merged.mean.to_dense(), dense.mean, atol=1e-6)


@pytest.mark.parametrize("n_parts", [3, 10])
@pytest.mark.slow
def test_regions_learnt_apart_come_near_one_filter(n_parts, tmp_path):
    parts = [learnt(rows) for rows in np.array_split(BY_FIRST_INPUT, n_parts)]
    before = copy.deepcopy(parts)
    merged = tk.merge(iter(parts))
    assert error(merged) < 1.3 * error(learnt()) and 0.88 < covered(merged) < 0.985
    assert all(map(same, parts, before))
    merged.save(tmp_path / "merged.tnk")
    again = tk.load(tmp_path / "merged.tnk")
    for kf in (merged, again):
        kf.update(X[:100], Y[:100])
    assert same(merged, again)


def test_many_short_streams_give_intervals_as_narrow_as_the_merged_error():
    merged = tk.merge([learnt(rows) for rows in np.split(np.arange(600), 15)])
    assert 0.4 < np.sqrt(merged.predict(T).variance.mean()) / error(merged) < 2.5


def test_rounds_of_new_filters_are_safe_and_ranks_may_differ():
    total = blank = tk.TNIF(BASIS, 0.01, 2, block=32)
    for first in range(0, len(Y), 300):
        copies = [pickle.loads(pickle.dumps(blank)), learnt(slice(0))]
        for k, kf in enumerate(copies):
            kf.update(X[first + k : first + 300 : 2], Y[first + k : first + 300 : 2])
        total = tk.merge([total, *copies])
    assert total.ranks == {"mean": (3, 3)} and error(total) < 1.3 * error(learnt())
    assert tk.merge([blank, learnt(slice(0))]).n_rows == 0


def test_rows_cannot_count_twice(tmp_path):
    first, second = learnt(slice(3)), learnt(slice(3, 9))
    first.save(tmp_path / "first.tnk")
    child = tk.load(tmp_path / "first.tnk")
    child.update(X[9:50], Y[9:50])
    with pytest.raises(ValueError, match="0 and 2 are the same filter"):
        tk.merge([first, second, first])
    for relative in (child, copy.deepcopy(first), tk.merge([second, first])):
        with pytest.raises(ValueError, match="share an ancestor"):
            tk.merge([first, relative])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (tk.TNIF(BASIS, 0.01, forgetting=0.99), "forgetting differs, 1.0 and 0.99"),
        (tk.TNIF(tk.VolterraBasis(3, 2), 0.01), "a MercerBasis and a VolterraBasis"),
        (tk.TNIF(tk.MercerBasis(X, 1.0, 3.0), 0.01), "priors differ in signal_variance\\."),
        (tk.TNIF(tk.MercerBasis(X + 1, 1.0, 2.0), 0.01), "differ in landmarks"),
        (tk.ExactFilter(BASIS, 0.01), "filter 1 is a ExactFilter"),
    ],
)
def test_a_difference_is_named(other, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tk.merge([tk.TNIF(BASIS, 0.01), other])


def test_there_must_be_a_list_of_filters():
    with pytest.raises(ValueError, match="no filter"):
        tk.merge([])
    with pytest.raises(TypeError, match="a list of TNIFs"):
        tk.merge(tk.TNIF(BASIS, 0.01))
