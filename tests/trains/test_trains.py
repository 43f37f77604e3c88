from functools import reduce

import numpy as np
import pytest
from reference import FULL, assert_close, chain, frame_matrix, hilbert, problem, random_train, vec

import tnkalman as tk
from tnkalman.trains.canonical import clip_ranks, pad_cores
from tnkalman.trains.rounding import add, round_cores
from tnkalman.trains.tangent import slopes_in_cores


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


def test_ranks_are_clipped_to_what_sizes_and_neighbours_allow():
    assert clip_ranks(10, [4] * 5, "rank") == (1, 4, 10, 10, 4, 1)
    assert clip_ranks([1, 9, 9], [2, 3, 4, 2], "rank") == (1, 1, 3, 2, 1)
    kf = tk.TNSRKF(hilbert(4), 0.1, [2, 5, 3], [1, 4, 2])
    assert kf.ranks == {"mean": (2, 5, 3), "sqrt": (1, 4, 2)}
    assert kf.nbytes == 8 * sum(core.size for core in kf.mean.cores + kf.sqrt.cores)


def test_more_sweeps_fit_better_until_the_tolerance(method):
    X, y = problem(5, 13)

    def lost(**options):
        kf = tk.TNSRKF(hilbert(5), 0.01, 2, 2, method=method, **options)
        kf._snapshot = start._snapshot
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


OPERATIONS = {
    "to_dense": lambda train: train.to_dense(),
    "network": lambda train: train.network().contract(),
    "canonical at 0": lambda train: train.canonical(0).to_dense(),
    "canonical at 2": lambda train: train.canonical(2).to_dense(),
    "round": lambda train: train.round(2).to_dense(),
    "lossless round": lambda train: train.round(FULL).to_dense(),
    "thin_svd": lambda train: train.thin_svd(1).s,
    "add": lambda train: chain(round_cores(add(train.cores, train.cores, 0.5), (1, 3, 3, 3, 1))),
    "padded": lambda train: chain(
        pad_cores(train.cores, [(1, 3, 2, 4), (4, 3, 2, 4), (4, 3, 2, 4), (4, 3, 2, 1)], 1)
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("operation", OPERATIONS)
def test_rescaled_bonds_change_nothing(operation, seed):
    train, random = random_train([(3, 2)] * 4, [3, 3, 3], seed), np.random.default_rng(seed)
    cores = list(train.cores)
    for bond in range(3):
        scales = 10.0 ** random.permutation([-15, 0, 15])
        cores[bond] = cores[bond] * scales
        cores[bond + 1] = cores[bond + 1] / scales[:, None, None, None]
    assert_close(OPERATIONS[operation](tk.TensorTrain(cores)), OPERATIONS[operation](train))


@pytest.mark.parametrize(("n_dims", "n_rows", "unit"), [(30, 3, 1.0), (3, 30, 1e6), (3, 30, 1e-9)])
def test_the_tnkf_is_exact_at_full_rank_at_any_scale(n_dims, n_rows, unit):
    X, y = problem(n_dims, n_rows)
    basis = tk.HilbertBasis(n_dims, 3, n_dims / 6 + 0.5, unit**2, n_dims / 3 + 1.5)
    kf, exact = tk.TNKF(basis, 0.01 * unit**2, 10, 10), tk.ExactFilter(basis, 0.01 * unit**2)
    kf.update(X, unit * y)
    exact.update(X, unit * y)
    assert_close(kf.predict(X).mean, exact.predict(X).mean, 1e-8)


@pytest.mark.parametrize("size", [5.0, 0.2])
def test_rounding_a_train_whose_norm_is_beyond_float64(size):
    """It is twice a product, held at rank 2. Its first entry is compared by its logarithm."""
    factors = np.c_[np.ones(1500), np.full(1500, size)] / (1 if size > 1 else 2)
    factors[::2] *= 1e100
    factors[1::2] /= 1e100
    product = [factor[None, :, None] for factor in factors]
    train = tk.TensorTrain(add(product, product, 1.0)).round(1)
    assert set(train.ranks) == {1}
    logs = [np.log(abs(core[0, 0, 0])) for core in train.cores]
    assert sum(logs) == pytest.approx(np.log(2) + np.log(factors[:, 0]).sum(), abs=1e-8)


def test_a_canonical_form_needs_only_the_whole_norm_to_fit():
    factors = [np.array([3.0, 4.0])] * 600 + [np.array([0.12, 0.16])] * 600
    train = tk.TensorTrain([factor[None, :, None] for factor in factors])
    assert np.linalg.norm(train.canonical(1199).cores[-1]) == pytest.approx(1.0)
    with pytest.raises(tk.NonFiniteError, match=r"about 2\^139"):
        tk.TensorTrain(train.cores[:600]).canonical(0)


def test_the_slopes_in_the_cores_are_the_frames_against_the_features():
    train, random = random_train([(3,), (2,), (4,)], [2, 3]), np.random.default_rng(0)
    features = [random.normal(size=(5, size)) for size in (3, 2, 4)]
    dense = np.array([reduce(np.kron, row) for row in zip(*features)])
    expected = np.hstack([dense @ frame_matrix(train.cores, site) for site in range(3)])
    assert_close(slopes_in_cores(train.cores, features), expected)
