import copy

import numpy as np
import pytest
from reference import FULL, CosineBasis, assert_close, assert_same, dense_features, dense_prior

import tnkalman as tk

RANDOM = np.random.default_rng(0)
SAMPLE, POINTS = RANDOM.uniform(-1.5, 1.5, (40, 3)), RANDOM.uniform(-1, 1, (12, 3))
KINDS = np.arange(12) % 4 - 1
ROWS = np.column_stack([POINTS, KINDS])


def mercer(**options):
    return tk.MercerBasis(SAMPLE, 2.0, 2.0, tolerance=0.03, **options)


# Each has three inputs, and comes with the number of sites that it leaves.
BASES = {
    "hilbert": (tk.HilbertBasis(3, [2, 4, 3], [0.6, 1.0, 0.8], 2.0, [1.5, 2.0, 3.0]), 3),
    "mercer": (tk.MercerBasis(SAMPLE, [1.0, 2.0, 3.0], tolerance=0.02), 3),
    "matern32": (mercer(kernel="matern32"), 3),
    "matern52": (mercer(kernel="matern52"), 3),
    "permuted": (mercer(axes=[[0, 2.0, 0], [0, 0, -1], [1, 0, 0]]), 3),
    "rotated": (mercer(axes=[[0.6, 0.8], [-0.8, 0.6], [0.3, 0.1]]), 1),
    "partly rotated": (mercer(axes=[[0.6, 0, 0.8], [0, 1, 0], [-0.8, 0, 0.6]]), 2),
    "chained": (mercer(axes=[[0, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0]]), 1),
    "an unused input": (mercer(axes=[[1.0, 0], [0, 0], [0, 1]]), 2),
    "volterra": (tk.VolterraBasis(3, 3, [0.5, 1.0, 2.0]), 1),
}


def kernel_by_differences(inner, rows, h=1e-5):
    """The covariance of values and derivatives, from the inner basis's dense features alone."""
    points, kinds = rows[:, :-1], rows[:, -1:]
    step = h * (kinds == np.arange(points.shape[1]))
    slopes = (dense_features(inner, points + step) - dense_features(inner, points - step)) / (2 * h)
    phi = np.where(kinds < 0, dense_features(inner, points), slopes)
    return phi @ dense_prior(inner) @ phi.T


def kernel_of(basis, rows):
    phi = dense_features(basis, rows)
    return phi @ dense_prior(basis) @ phi.T


@pytest.mark.parametrize(("inner", "n_sites"), BASES.values(), ids=list(BASES))
def test_the_kernel_is_the_inner_kernels_derivative(inner, n_sites):
    basis = tk.DerivativeBasis(inner)
    assert (basis.n_inputs, len(basis.prior_factors())) == (4, n_sites)
    assert_close(kernel_of(basis, ROWS), kernel_by_differences(inner, ROWS), 1e-7)
    assert_same(np.hstack(basis.features(ROWS[5])), np.hstack(basis.features(ROWS))[5])
    assert np.hstack(basis.features(ROWS[:0])).shape[0] == 0


def test_the_squared_exponentials_derivatives_in_closed_form():
    inner = tk.MercerBasis(np.linspace(-3, 3, 100)[:, None], 0.7, 2.0, tolerance=1e-10)
    x = POINTS[:, 0]
    offsets = (x[:, None] - x) / 0.7
    k = 2.0 * np.exp(-(offsets**2) / 2)
    expected = np.block([[k, offsets * k / 0.7], [-offsets * k / 0.7, (1 - offsets**2) * k / 0.49]])
    rows = np.column_stack([np.tile(x, 2), np.repeat([-1, 0], len(x))])
    assert_close(kernel_of(tk.DerivativeBasis(inner), rows), expected, 1e-7)


@pytest.mark.parametrize("name", ["hilbert", "partly rotated", "volterra"])
@pytest.mark.parametrize(
    "make",
    [
        lambda basis: tk.TNSRKF(basis, 0.01, FULL, FULL),
        lambda basis: tk.TNSRKF(basis, 0.01, FULL, FULL, method="potter", block=3),
        lambda basis: tk.TNKF(basis, 0.01, FULL, FULL),
        lambda basis: tk.KalmanFilter(basis, 0.01),
        lambda basis: tk.ExactFilter(basis, 0.01),
    ],
)
def test_every_filter_gives_the_exact_posterior_and_saves_it(name, make, tmp_path):
    inner, y = BASES[name][0], np.cos(np.arange(8.0))
    K = kernel_by_differences(inner, ROWS)
    gain = np.linalg.solve(K[:8, :8] + 0.01 * np.eye(8), K[:8, 8:]).T
    kf = make(tk.DerivativeBasis(inner))
    kf.update(ROWS[:8], y)
    made = kf.predict(ROWS[8:])
    assert_close(made.mean, gain @ y, 1e-6)
    assert_close(made.variance, np.diag(K[8:, 8:] - gain @ K[:8, 8:]), 1e-6)
    kf.save(tmp_path / "kf")
    for clone in (tk.load(tmp_path / "kf"), copy.deepcopy(kf)):
        assert_same(clone.predict(ROWS[8:]), made)


@pytest.mark.parametrize("name", ["hilbert", "matern32", "partly rotated", "volterra"])
def test_on_jax_the_features_agree_and_a_bad_row_gives_nan(name):
    jax = pytest.importorskip("jax")
    basis = tk.DerivativeBasis(BASES[name][0])
    with jax.enable_x64(True):
        made = np.hstack(jax.jit(basis.features)(np.vstack([ROWS, [0, 0, 0, 3]])))
    assert_close(made[:-1], np.hstack(basis.features(ROWS)))
    assert np.isnan(made[-1]).all()


def test_jax_gives_second_derivatives_on_a_landmark_too():
    jax = pytest.importorskip("jax")
    basis, row, h = (
        tk.DerivativeBasis(BASES["matern52"][0]),
        np.r_[SAMPLE[0], 0],
        1e-6 * np.eye(4)[0],
    )
    with jax.enable_x64(True):
        found = np.array(jax.jit(jax.jacfwd(lambda x: basis.features(x)[0]))(row))[:, 0]
    assert_close(found, (basis.features(row + h)[0] - basis.features(row - h)[0]) / 2e-6, 1e-5)


@pytest.mark.parametrize("kind", [-2, 3, 0.5, 1e300])
def test_a_bad_last_column_is_refused_before_any_row_is_learnt(kind):
    kf = tk.TNSRKF(tk.DerivativeBasis(BASES["mercer"][0]), 0.01)
    with pytest.raises(ValueError, match=r"last column of X holds .* from 0 to 2"):
        kf.update(np.vstack([ROWS, [0, 0, 0, kind]]), np.zeros(13))
    with pytest.raises(ValueError, match="must have 4 columns"):
        kf.predict(POINTS)
    assert kf.n_rows == 0


@pytest.mark.parametrize(
    ("inner", "error", "message"),
    [
        (mercer(kernel="matern12"), ValueError, "no derivative"),
        (tk.VolterraBasis(10, 7), ValueError, "share an input.*1,024"),
        (CosineBasis((2, 3)), TypeError, "got CosineBasis"),
        (tk.DerivativeBasis(tk.VolterraBasis(1, 1)), TypeError, "got DerivativeBasis"),
    ],
)
def test_bases_that_cannot_be_wrapped(inner, error, message):
    with pytest.raises(error, match=message):
        tk.DerivativeBasis(inner)
