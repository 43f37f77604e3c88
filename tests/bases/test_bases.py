import copy
import warnings

import numpy as np
import pytest
from reference import CosineBasis, assert_close, dense_features, dense_prior, hilbert

import tnkalman as tk
from tnkalman.bases.condensed import CondensedFeatures
from tnkalman.bases.mercer import capped_basis

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-1, 1, (400, 2))


def kernel_of(basis, rows):
    phi = dense_features(basis, rows)
    return phi @ dense_prior(basis) @ phi.T


def test_hilbert_approaches_the_squared_exponential():
    basis = tk.HilbertBasis(2, [30, 24], [0.4, 0.7], 2.5, [3.0, 4.0])
    squares = (((X[:9, None] - X[:9]) / [0.4, 0.7]) ** 2).sum(axis=2)
    assert_close(kernel_of(basis, X[:9]), 2.5 * np.exp(-squares / 2), 1e-7)
    by_dimension = tk.HilbertBasis(2, [30, 24], [0.4, 0.7], [5.0, 0.5], [3.0, 4.0])
    assert_close(dense_prior(by_dimension), dense_prior(basis))


def test_hilbert_refuses_inputs_outside_its_domain():
    with pytest.raises(ValueError, match=r"1\.7 in column 1, outside.*half_width"):
        tk.TNSRKF(hilbert(2), 0.1).predict([0.0, 1.7])


def test_volterra_is_the_polynomial_kernel():
    assert_close(kernel_of(tk.VolterraBasis(2, 3, 0.2), X[:9]), (0.2 * (1 + X[:9] @ X[:9].T)) ** 3)


@pytest.mark.parametrize(
    ("kernel", "nu", "error"),
    [
        ("squared_exponential", np.inf, 1e-5),
        ("matern52", 2.5, 1e-4),
        ("matern32", 1.5, 1e-3),
        ("matern12", 0.5, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:With max_basis")
def test_mercer_matches_scikit_learns_kernels(kernel, nu, error):
    Matern = pytest.importorskip("sklearn.gaussian_process.kernels").Matern
    basis = tk.MercerBasis(X, [0.5, 2.0], 3.0, kernel=kernel, tolerance=1e-7, max_basis=40)
    expected = 3.0 * Matern(0.5, nu=nu)(X[:20, :1]) * Matern(2.0, nu=nu)(X[:20, 1:])
    found = kernel_of(basis, X[:20])
    assert_close(found, expected, error)
    assert_close(found.diagonal() + basis.residual_variance(X[:20]), np.full(20, 3.0))


def test_mercer_keeps_what_the_tolerance_asks_for():
    sizes = []
    for tolerance in (1e-2, 1e-4, 1e-6):
        basis = tk.MercerBasis(X, [0.3, 5.0], tolerance=tolerance)
        assert tolerance / 100 < basis.residual_variance(X).mean() < 2.2 * tolerance
        sizes.append(basis.n_basis)
    assert sizes[0][0] < sizes[1][0] < sizes[2][0]
    assert all(rough > smooth for rough, smooth in sizes)


def test_mercer_on_constant_binary_tied_and_heavy_tailed_columns():
    tied = np.where(X[:, 0] < 0.8, 0.0, X[:, 1])
    rows = np.column_stack([np.full(400, 7.0), X[:, 0] > 0, tied, np.exp(4 * X[:, 1])])
    basis = tk.MercerBasis(rows, [1, 1, 0.5, 6], tolerance=1e-8)
    assert basis.n_basis[:2] == (1, 2)
    assert basis.residual_variance(rows).max() < 1e-5


def test_mercer_leaves_the_whole_variance_far_from_the_data():
    basis = tk.MercerBasis(X, 0.5, 2.0, kernel="matern52")
    assert_close(basis.residual_variance([[50.0, 0.0], [0.0, -1e300]]), [2.0, 2.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tk.HilbertBasis(2, 0, 1, 1, 1), "n_basis"),
        (lambda: tk.HilbertBasis(2, 3, [1, 1, 1], 1, 1), "lengthscale.*one for each dimension"),
        (lambda: tk.HilbertBasis(2, 3, 1, -1, 1), "signal_variance"),
        (lambda: tk.HilbertBasis(2, 3, 1, 1, np.nan), "half_width"),
        (lambda: tk.VolterraBasis(2, 1.5), "degree"),
        (lambda: tk.MercerBasis(X, 1, kernel="cubic"), "kernel must be one of"),
        (lambda: tk.MercerBasis([[np.nan]], 1), "NaN"),
        (lambda: tk.MercerBasis(X[:0], 1), "not empty"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("basis", [hilbert(), tk.VolterraBasis(2, 2), tk.MercerBasis(X, 1.0)])
@pytest.mark.parametrize("clone", [lambda basis: basis, copy.deepcopy])
def test_a_basis_cannot_be_changed(basis, clone):
    basis = clone(basis)
    for name, value in vars(basis).items():
        with pytest.raises(AttributeError, match="make a new one"):
            setattr(basis, name, value)
        assert not isinstance(value, list)
        arrays = value if isinstance(value, tuple) else [value]
        assert not any(a.flags.writeable for a in arrays if isinstance(a, np.ndarray))


def test_a_faulty_basis_is_named_as_the_cause():
    with pytest.raises(TypeError, match="prior_factors"):
        tk.TNSRKF("hilbert", 0.1)
    basis = CosineBasis((2, 3))
    kf = tk.TNSRKF(basis, 0.1)
    basis.features = lambda rows: [np.ones((len(rows), 2))] * 2
    with pytest.raises(ValueError, match="basis gave features of shapes"):
        kf.predict(X)
    basis.factors[1] = np.ones(3)
    with pytest.raises(ValueError, match="site 1 must be a matrix"):
        tk.TNSRKF(basis, 0.1)


def test_a_mercer_basis_on_axes_is_one_on_the_projected_inputs(tmp_path):
    random = np.random.default_rng(0)
    X, axes = random.normal(size=(80, 4)), random.normal(size=(4, 2))
    basis, plain = tk.MercerBasis(X, [2, 3], 1.5, axes=axes), tk.MercerBasis(X @ axes, [2, 3], 1.5)
    tk.TNSRKF(basis, 0.1).save(tmp_path / "model")
    for each in (basis, tk.load(tmp_path / "model").basis):
        assert each.n_inputs == 4
        assert_close(np.hstack(each.features(X)), np.hstack(plain.features(X @ axes)), 1e-7)
        assert_close(each.residual_variance(2 * X), plain.residual_variance(2 * X @ axes), 1e-7)
    with pytest.raises(ValueError, match="a row for each of the 4 columns"):
        tk.MercerBasis(X, 1.0, axes=axes.T)


@pytest.mark.parametrize(("kernel", "width"), [("squared_exponential", 250), ("matern32", 70)])
def test_mercer_warns_at_its_cap_and_a_higher_cap_meets_the_tolerance(kernel, width):
    sample, new = np.random.default_rng(0).uniform(0, width, (2, 3000, 1))
    with pytest.warns(UserWarning, match="site 0 .* Raise max_basis"):
        assert tk.MercerBasis(sample, 1.0, kernel=kernel, tolerance=1e-3).n_basis == (32,)
    with warnings.catch_warnings(action="error"):
        basis = tk.MercerBasis(sample, 1.0, kernel=kernel, tolerance=1e-3, max_basis=1000)
    assert basis.n_basis[0] > 200 and basis.residual_variance(new).mean() < 2.5e-3


def test_a_capped_basis_is_the_same_without_the_warning():
    options = {"kernel": "matern12", "tolerance": 1e-6, "max_basis": 5, "axes": None}
    with pytest.warns(UserWarning, match="max_basis=5"):
        loud = tk.MercerBasis(X, 0.5, 2.0, **options)
    with warnings.catch_warnings(action="error"):
        quiet = capped_basis(X, 0.5, 2.0, **options)
    assert_close(dense_features(quiet, X), dense_features(loud, X), 0.0)


@pytest.mark.filterwarnings("error")
def test_a_tolerance_below_rounding_needs_no_warning_and_few_landmarks(monkeypatch):
    monkeypatch.setenv("TNKALMAN_MEMORY_GIB", "0.1")
    sample = np.random.default_rng(0).normal(size=(20_000, 1))
    assert tk.MercerBasis(sample, 2.0, tolerance=1e-16).residual_variance(sample).mean() < 1e-10


def test_fewer_landmarks_give_the_same_features_within_the_sample_and_beyond():
    random = np.random.default_rng(0)
    X = np.c_[random.normal(size=500), 1e6 + random.lognormal(size=500), np.arange(500) % 3]
    basis = tk.MercerBasis(X, 1.5)
    anywhere = random.uniform(X.min(axis=0) - 20, X.max(axis=0) + 20, (3000, 3))
    condensed = CondensedFeatures.of(basis, basis.prior_factors())
    for fewer, phi, F in zip(condensed(anywhere), basis.features(anywhere), basis.prior_factors()):
        assert np.abs(fewer[:, : len(F)] - phi @ F).max() < 1e-11 and not fewer[:, len(F) :].any()
    assert condensed.landmarks.shape[-1] < 70
