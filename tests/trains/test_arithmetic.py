"""A train's arithmetic, against that of its dense form."""

import numpy as np
import pytest
from reference import assert_close, random_train

import tnkalman as tk

LEGS = [[(3,)], [(2,), (3,), (4,)], [(2, 3), (4, 2)]]


@pytest.mark.parametrize("legs", LEGS)
def test_sums_multiples_norms_and_inner_products(legs):
    a, b = (random_train(legs, [2 + seed] * (len(legs) - 1), seed) for seed in (0, 1))
    A, B = a.to_dense(), b.to_dense()
    assert_close((np.float64(2) * a - b / 4 + -(a * 3)).to_dense(), -A - B / 4)
    assert a.norm() == pytest.approx(np.linalg.norm(A))
    assert a.dot(b) == pytest.approx(np.vdot(A, B))
    assert (a - (a + 1e-12 * b)).norm() == pytest.approx(1e-12 * np.linalg.norm(B), rel=0.01)


def test_norms_whose_parts_would_overflow():
    scales = [1e200, 1e200, 1e-250]
    train = tk.TensorTrain([np.full((1, 4, 1), scale) for scale in scales])
    assert train.norm() == pytest.approx(8e150)
    assert train.dot(train) == pytest.approx(64e300)
    with pytest.raises(tk.NonFiniteError, match="beyond the range"):
        (1e200 * train).norm()


@pytest.mark.parametrize("legs", LEGS)
def test_from_dense_finds_the_ranks(legs):
    train = random_train(legs, [2] * (len(legs) - 1))
    found = tk.TensorTrain.from_dense(
        train.to_dense(), np.squeeze(legs, 1) if len(legs[0]) == 1 else legs
    )
    assert found.ranks == train.ranks
    assert_close(found.to_dense(), train.to_dense())


@pytest.mark.parametrize("tolerance", [0.1, 1e-3, 1e-7])
def test_a_tolerance_bounds_the_error_and_cuts_what_it_can(tolerance):
    tensor = 1 / (1 + np.indices((8, 8, 8, 8)).sum(axis=0))
    whole = tk.TensorTrain.from_dense(tensor, tolerance=0)
    ranks = []
    for bond in (1, 2, 3):  # no train within the tolerance has lower ranks than these
        squares = np.linalg.svd(tensor.reshape(8**bond, -1), compute_uv=False)[::-1] ** 2
        ranks.append(np.sum(squares.cumsum() > tolerance**2 * squares.sum()))
    for cut in (
        whole.round(tolerance=tolerance),
        tk.TensorTrain.from_dense(tensor, tolerance=tolerance),
    ):
        assert np.linalg.norm(cut.to_dense() - tensor.ravel()) <= tolerance * np.linalg.norm(tensor)
        assert set(np.subtract(cut.ranks, ranks)) <= {0, 1}
    assert whole.round(2, tolerance=1e-9).ranks == tk.TensorTrain.from_dense(tensor, rank=2).ranks
    assert (0 * whole).round(tolerance=tolerance).ranks == (1, 1, 1)


def test_bad_arithmetic_is_refused():
    a, b = random_train([(2,), (3,)], [2]), random_train([(3,), (2,)], [2])
    for ask, error, message in [
        (lambda: a + b, ValueError, "same legs"),
        (lambda: a.dot(b), ValueError, "same legs"),
        (lambda: a.dot(np.ones(6)), TypeError, "another TensorTrain"),
        (lambda: a + 1, TypeError, "unsupported"),
        (lambda: a * a, TypeError, "unsupported"),
        (lambda: a * np.nan, ValueError, "finite"),
        (a.round, ValueError, "a rank, a tolerance or both"),
        (lambda: a.round(tolerance=-1), ValueError, "at least 0"),
        (lambda: a.from_dense(np.ones(6), [2, 2]), ValueError, "do not multiply"),
        (lambda: a.from_dense([np.nan]), ValueError, "finite"),
        (lambda: a.from_dense(1.0), ValueError, "an axis"),
    ]:
        with pytest.raises(error, match=message):
            ask()
