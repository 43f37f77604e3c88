"""A filter's mean and draws as functions, against `predict`, differences and jax."""

import dataclasses
import pickle
from functools import cache

import numpy as np
import pytest
from reference import CosineBasis, assert_close, assert_same, hilbert, problem

import tnkalman as tk

X, Y = problem(3, 700)
TEST = problem(3, 25, seed=1)[0]
MERCER = tk.MercerBasis(X, 0.8, 2.0)
ROTATED = tk.MercerBasis(X, 1.5, axes=[[1, 0.5], [-0.5, 1], [0.3, 0.2]])
BLOCKS = {"method": "potter", "block": 8}
FILTERS = {
    "TNSRKF at the prior": (lambda: tk.TNSRKF(hilbert(), 0.01, 2, 2), 0),
    "TNSRKF": (lambda: tk.TNSRKF(CosineBasis((2, 4, 3)), 0.01, 2, 2), 20),
    "TNSRKF with rows waiting": (lambda: tk.TNSRKF(hilbert(), 0.01, 2, 2, **BLOCKS), 23),
    "TNSRKF that forgets": (lambda: tk.TNSRKF(hilbert(), 0.01, 2, 2, forgetting=0.8, **BLOCKS), 23),
    "TNSRKF with scales": (lambda: tk.TNSRKF(hilbert(3, 3, 1e70), 1e68, 2, 2, **BLOCKS), 11),
    "TNSRKF on a series": (lambda: tk.TNSRKF(tk.VolterraBasis(3, 2), 0.01, 3, 2), 9),
    "TNIF at the prior": (lambda: tk.TNIF(hilbert(), 0.01), 0),
    "TNIF on few rows": (lambda: tk.TNIF(ROTATED, 0.01), 21),
    "TNIF with no row waiting": (lambda: tk.TNIF(MERCER, 0.01, 4, block=32), 640),
    "TNIF with rows waiting": (lambda: tk.TNIF(MERCER, 0.01, 4, block=64), 700),
    "TNIF at too low a rank": (lambda: tk.TNIF(MERCER, 0.01, 1, block=64), 700),
    "TNIF that is told nothing": (tk.TNIF, 40),
}
each_filter = pytest.mark.parametrize("name", FILTERS)


@cache
def learnt(name):
    make, count = FILTERS[name]
    kf = make()
    kf.update(X[:count], Y[:count] + 5 * ("nothing" in name))
    return kf


@each_filter
def test_the_mean_function_is_the_predicted_mean(name):
    kf = learnt(name)
    assert_close(kf.mean_function()(TEST), kf.predict(TEST).mean)


@each_filter
def test_draws_have_the_predicted_mean_and_covariance(name):
    kf, at = learnt(name), np.vstack([TEST[:8], X[max(learnt(name).n_rows - 4, 0) :][:4]])
    drawn, covariance = kf.sample_functions(1500)(at), kf.predict_covariance(at)
    stds = np.sqrt(covariance.diagonal())
    assert abs((drawn.mean(axis=1) - kf.predict(at).mean) / stds).max() < 0.12
    errors = abs(np.cov(drawn) - covariance) / np.outer(stds, stds)
    if "too low" in name:  # much of the variance is independent between rows, unlike a function's
        assert drawn.std(axis=1).mean() == pytest.approx(stds.mean(), rel=0.2)
    else:
        assert errors.max() < 0.17


def test_draws_on_a_path_with_an_outlier():
    t = np.linspace(0, 1, 900)
    path = np.c_[2 * t - 1, np.sin(25 * t)]
    y = np.sin(3 * path.sum(axis=1)) + 0.05 * np.random.default_rng(0).normal(size=900)
    y[-5] = 1e4
    kf = tk.TNIF(tk.MercerBasis(path, 0.5), 0.0025, 4, block=64)
    kf.update(path, y)
    at = path[9::10]
    drawn, (mean, variance) = kf.sample_functions(600)(at), kf.predict(at)
    assert_close(kf.mean_function()(at), mean)
    assert abs((drawn.mean(axis=1) - mean) / variance**0.5).max() < 0.2
    assert np.median(drawn.var(axis=1) / variance) == pytest.approx(1, abs=0.2)


@each_filter
def test_gradients_are_the_differences(name):
    for f in (learnt(name).mean_function(), learnt(name).sample_functions(2)):
        differences = np.stack([(f(TEST + h) - f(TEST - h)) / 2e-5 for h in 1e-5 * np.eye(3)], 1)
        assert_close(f.gradient(TEST), differences, 1e-6)


@pytest.mark.parametrize("name", ["TNIF with rows waiting", "TNIF that is told nothing"])
def test_jax_transforms_a_function(name):
    jax = pytest.importorskip("jax")
    f, draws = learnt(name).mean_function(), learnt(name).sample_functions(2)
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(f)))(TEST)
        drawn = jax.jit(draws)(TEST)
    assert_close(np.asarray(values), f(TEST))
    assert_close(np.asarray(slopes), f.gradient(TEST))
    assert_close(np.asarray(drawn), draws(TEST))
    with pytest.warns(UserWarning, match="float32"):
        jax.eval_shape(f, TEST)


@pytest.mark.parametrize("basis", [hilbert(2, 4), tk.VolterraBasis(2, 2)])
def test_a_derivative_basis_gives_a_function_of_the_inputs_alone(basis):
    kf, kinds = tk.TNIF(tk.DerivativeBasis(basis), 0.01), np.arange(30) % 3 - 1
    kf.update(np.c_[X[:30, :2], kinds], Y[:30])
    expected = [kf.predict(np.c_[TEST[:, :2], np.full(25, kind)]).mean for kind in (-1, 0, 1)]
    f = kf.mean_function()
    assert_close(np.c_[f(TEST[:, :2]), f.gradient(TEST[:, :2])], np.transpose(expected), 1e-7)
    assert kf.sample_functions(3)(TEST[:, :2]).shape == (25, 3)


def test_a_function_is_frozen_and_can_be_pickled():
    kf = tk.TNIF(MERCER, 0.01)
    kf.update(X[:30], Y[:30])
    draws = kf.sample_functions(3, random_state=1)
    before = draws(TEST)
    assert_same(kf.sample_functions(3, random_state=1)(TEST), before)
    assert not np.allclose(kf.sample_functions(3, np.random.RandomState(1))(TEST), before)
    kf.update(X[30:90], -Y[30:90])
    assert_same(pickle.loads(pickle.dumps(draws))(TEST), before)
    assert_same((-draws)(TEST), -before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        draws.n_inputs = 2


def test_shapes_of_one_point_one_input_and_no_rows():
    f, draws = learnt("TNSRKF").mean_function(), learnt("TNSRKF").sample_functions(1)
    assert isinstance(f(TEST[0]), float) and f.gradient(TEST[0]).shape == (3,)
    assert draws(TEST[0]).shape == (1,) and draws.gradient(TEST).shape == (25, 3, 1)
    assert f(TEST[:0]).shape == (0,) and draws.gradient(TEST[:0]).shape == (0, 3, 1)
    kf = tk.TNIF(hilbert(1, 6), 0.01, block=16)
    kf.update(X[:600, 0], Y[:600])
    assert_close(kf.mean_function()([0.1, 0.2]), kf.predict([0.1, 0.2]).mean)
    assert kf.sample_functions(4)(0.1).shape == (4,)


def test_bad_requests_are_refused():
    kf = learnt("TNIF with rows waiting")
    for ask, message in [
        (tk.TNIF().mean_function, "has had none"),
        (lambda: kf.sample_functions(0), "n must be an integer"),
        (lambda: kf.sample_functions(2, "seed"), "random_state"),
        (lambda: kf.sample_functions(10**7), "drawn functions would need"),
        (lambda: learnt("TNSRKF").sample_functions(10**7), "drawn functions would need"),
        (lambda: kf.mean_function()(TEST[:, :2]), "3 columns"),
        (lambda: kf.mean_function().gradient(TEST * np.nan), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
