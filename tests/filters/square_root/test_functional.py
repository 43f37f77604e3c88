"""The pure functions: padding, and what their errors advise."""

import numpy as np
import pytest
from reference import FULL, assert_close, assert_same, hilbert, problem

import tnkalman as tk
from tnkalman import functional

X, Y = problem(2, 16)
IS_REAL = np.array([1, 0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 0, 1, 1, 1, 0], dtype=bool)
NOISE = np.where(IS_REAL, 0.01, np.inf)
BASIS = hilbert(2)


def padded_steps(settings):
    """Features, targets and noise, with a leading axis over steps. The padding holds NaN."""
    features = [np.where(IS_REAL[:, None], site, np.nan) for site in BASIS.features(X)]
    shape = (-1, *settings.step_shape)
    y = np.where(IS_REAL, Y, np.nan).reshape(shape)
    return [site.reshape(*y.shape, -1) for site in features], y, NOISE.reshape(shape)


def learnt(settings):
    state, made = functional.init(settings, BASIS.prior_factors()), []
    features, y, noise = padded_steps(settings)
    for row, *rest in zip(zip(*features), y, noise):
        state, prediction = functional.step(settings, state, row, *rest)
        made.append(np.reshape(prediction, (2, -1)))
    return state, np.hstack(made)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_padding_changes_nothing_below_full_rank(method, forgetting):
    kf = tk.TNSRKF(BASIS, 0.01, 2, 2, method=method, forgetting=forgetting)
    expected = kf.update(X[IS_REAL], Y[IS_REAL])
    state, made = learnt(kf.settings)
    assert state.n_rows == kf.n_rows and np.isfinite(made).all()
    assert_close(made[:, IS_REAL], expected)
    assert_close(functional.predict(state, BASIS.features(X)), kf.predict(X))


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_padding_anywhere_in_a_block_equals_the_dense_filter(forgetting):
    dense = tk.KalmanFilter(BASIS, 0.01, forgetting=forgetting)
    expected = dense.update(X[IS_REAL], Y[IS_REAL])
    state, made = learnt(functional.Settings(FULL, FULL, "potter", forgetting=forgetting, block=4))
    assert state.n_rows == dense.n_rows
    assert_close(made[:, IS_REAL], expected, 1e-8)
    assert_close(functional.predict(state, BASIS.features(X)), dense.predict(X), 1e-8)


def test_a_padded_block_leaves_the_centre_where_the_count_says():
    settings = functional.Settings(2, 2, "potter", block=4)
    state = functional.init(settings, BASIS.prior_factors())
    for count in range(1, 6):
        state, _ = functional.step(settings, state, BASIS.features(X[:4]), Y[:4], NOISE[6:10])
        assert state.n_rows == count
        is_at_first = settings.canonical_site(2, count) == 0
        frame = state.sqrt[1].reshape(2, -1) if is_at_first else state.sqrt[0].reshape(-1, 2).T
        assert_close(frame @ frame.T, np.eye(2))


def test_a_row_of_padding_is_predicted():
    kf = tk.TNSRKF(BASIS, 0.01, 2, 2)
    kf.update(X, Y)
    after, made = functional.step(kf.settings, kf.state, BASIS.features(X[0]), np.nan, np.inf)
    assert_close(made, np.ravel(kf.predict(X[0])))
    assert_same(
        np.hstack([c.ravel() for c in after.sqrt]), np.hstack([*map(np.ravel, kf.state.sqrt)])
    )


@pytest.mark.parametrize("options", [{"block": 4}, {"block": 4, "forgetting": 0.9}])
@pytest.mark.slow
def test_padding_under_scan(options):
    jax = pytest.importorskip("jax")
    settings = functional.Settings(2, 2, "potter", **options)
    start = functional.init(settings, BASIS.prior_factors())
    with jax.enable_x64(True):
        state, _ = jax.lax.scan(
            lambda state, row: functional.step(settings, state, *row), start, padded_steps(settings)
        )
    found, expected = jax.tree.map(np.asarray, state), learnt(settings)[0]
    assert found.n_rows == IS_REAL.sum()
    assert_close(*(functional.predict(each, BASIS.features(X)) for each in (found, expected)), 1e-7)


@pytest.mark.parametrize(
    "make", [lambda: hilbert(2), lambda: tk.MercerBasis(X, 2.0, axes=[[1.0, 0.5], [0.0, 1.0]])]
)
def test_a_call_that_was_refused_in_float32_works_in_float64(make):
    jax = pytest.importorskip("jax")
    kf = tk.TNSRKF(make(), 0.01, 2, 2)
    kf.update(X, Y)
    mean = jax.jit(lambda x: functional.predict(kf.state, kf.basis.features(x)).mean)
    with pytest.raises(ValueError, match="enable_x64") as kept:  # as a notebook keeps it
        mean(X)
    with jax.enable_x64(True):
        assert_close(np.array(mean(X)), kf.predict(X).mean)
    assert kept.traceback


@pytest.mark.slow
def test_stop_gradient_gives_what_the_refusal_says():
    jax = pytest.importorskip("jax")
    kf = tk.TNSRKF(BASIS, 0.01, 2, 2, method="potter")
    kf.update(X, Y)

    def step(x):
        return functional.step(kf.settings, kf.state, BASIS.features(x), 1.0, 0.01)

    def held(x):
        after, made = step(x)
        later = functional.predict(jax.lax.stop_gradient(after), BASIS.features(X[1]))
        return made.variance + later.mean

    with jax.enable_x64(True):
        with pytest.raises(NotImplementedError, match="not the gradient of the likelihood"):
            jax.make_jaxpr(jax.grad(lambda x: step(x)[0].mean[0].sum()))(X[0])
        slope = np.array(jax.jit(jax.grad(held))(X[0]))
    differences = [np.diff(kf.predict([X[0] - h, X[0] + h]).variance)[0] for h in 1e-6 * np.eye(2)]
    assert_close(slope, np.array(differences) / 2e-6, 1e-5)
