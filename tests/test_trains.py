import numpy as np
import pytest
from reference import assert_close, chain, frame_matrix, hilbert, problem, vec

import tnkalman as tk
from tnkalman.trains.canonical import clipped_ranks
from tnkalman.trains.rounding import sum_of_products


def random_train(legs, ranks, seed=0):
    random, bonds = np.random.default_rng(seed), [1, *ranks, 1]
    shapes = [(bonds[d], *leg, bonds[d + 1]) for d, leg in enumerate(legs)]
    return tk.TensorTrain([random.normal(size=shape) for shape in shapes])


def test_dense_forms():
    vector, matrix = random_train([(2,), (3,), (4,)], [2, 3]), random_train([(2, 3), (4, 2)], [3])
    assert_close(vector.to_dense(), chain(vector.cores).ravel())
    assert matrix.shape == (8, 6)
    assert_close(vec(matrix.to_dense(), matrix.cores), chain(matrix.cores).ravel())
    assert_close(matrix.network().contract(), matrix.to_dense())


@pytest.mark.parametrize("site", range(4))
def test_mixed_canonical_form(site):
    train = random_train(
        [(2,), (3,), (2,), (3,)], [4, 3, 5]
    )  # two bonds are wider than they can use
    result = train.canonical(site)
    G = frame_matrix(result.cores, site)
    assert_close(G.T @ G, np.eye(G.shape[1]))
    assert_close(result.to_dense(), train.to_dense())


def test_rounding_two_sites_is_the_truncated_svd():
    train = random_train([(5,), (6,)], [5])
    u, s, vt = np.linalg.svd(train.to_dense().reshape(5, 6))
    assert_close(train.round(2).to_dense(), (u[:, :2] * s[:2] @ vt[:2]).ravel())


def test_thin_svd_of_a_tall_matrix():
    tall = random_train([(3, 1), (3, 4), (2, 1)], [2, 2])
    svd = tall.thin_svd(1)
    U = svd.u.to_dense()
    assert_close(svd.s, np.linalg.svd(tall.to_dense(), compute_uv=False))
    assert_close(U.T @ U, np.eye(4))
    assert_close(U * svd.s @ svd.vt, tall.to_dense())
    assert_close(svd.network().contract(), tall.to_dense())


def test_sum_of_products():
    factors = [np.random.default_rng(d).normal(size=(70, 3)) for d in range(3)]
    cores = sum_of_products(factors, (1, 3, 3, 1))
    assert_close(chain(cores).reshape(3, 3, 3), np.einsum("ni,nj,nk->ijk", *factors))


def test_ranks_are_clipped_to_what_sizes_and_neighbours_allow():
    assert clipped_ranks(10, [4] * 5, "rank") == (1, 4, 10, 10, 4, 1)
    assert clipped_ranks([1, 9, 9], [2, 3, 4, 2], "rank") == (1, 1, 3, 2, 1)
    kf = tk.TNSRKF(hilbert(4), 0.1, [2, 5, 3], [1, 4, 2])
    assert kf.ranks == {"mean": (2, 5, 3), "sqrt": (1, 4, 2)}
    assert kf.nbytes == 8 * sum(core.size for core in kf.mean.cores + kf.sqrt.cores)


def test_more_sweeps_fit_better_until_the_tolerance(method):
    X, y = problem(5, 13)

    def lost(**options):
        kf = tk.TNSRKF(hilbert(5), 0.01, 2, 2, method=method, **options)
        kf._progress = start._progress
        kf.update(X[-1], y[-1])
        return kf.discarded.mean

    start = tk.TNSRKF(hilbert(5), 0.01, 2, 2, method=method)
    start.update(X[:-1], y[:-1])
    assert lost(sweeps=1) > lost(sweeps=2) > lost(sweeps=20, tolerance=0)
    assert lost(sweeps=20, tolerance=0.5) == lost(sweeps=2)


def test_bad_trains():
    with pytest.raises(ValueError, match="bonds must match"):
        tk.TensorTrain([np.ones((1, 2, 3)), np.ones((2, 2, 1))])
    with pytest.raises(ValueError, match="3 axes"):
        tk.TensorTrain([np.ones((2, 2))])
    with pytest.raises(ValueError, match="TT matrix"):
        random_train([(2,)], []).thin_svd(0)
