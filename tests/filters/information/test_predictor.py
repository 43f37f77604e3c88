"""The frozen predictor and the functions as jax's pytrees, against `predict` on numpy."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tnkalman as tk

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:Some rows lie beyond")

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-1, 1, (3000, 3))
Y = np.sin(2 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2 + 0.05 * RANDOM.normal(size=3000)
NEAR_AND_FAR = RANDOM.uniform(-1, 1, (24, 3)) * np.repeat([1, 1.5, 40], 8)[:, None]


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def learnt(kf, X, y):
    kf.update(X, y[: len(X)])
    return kf


def with_slopes():
    kinds = np.arange(700) % 4 - 1
    kf = tk.TNIF(tk.DerivativeBasis(tk.MercerBasis(X, 1.0)), 0.01, 3)
    return learnt(kf, np.c_[X[:700], kinds], Y), np.c_[NEAR_AND_FAR, kinds[:24]]


@cache
def case(name):
    if name == "slopes":
        return with_slopes()
    path = np.sin(np.arange(1300)[:, None] * [0.011, 0.017, 0.011])
    return {
        "no rows": lambda: tk.TNIF(tk.MercerBasis(X, 1.0), 0.01),
        "few rows": lambda: learnt(tk.TNIF(), X[:40], Y),
        "told nothing": lambda: learnt(tk.TNIF(), X[:1400], Y),
        "blind spots": lambda: learnt(tk.TNIF(), path, np.sin(3 * path[:, 0]) * path[:, 1]),
        "an angle": lambda: learnt(tk.TNIF(periods={0: np.pi}), X[:700] + [20, 0, 0], Y),
        "too low a rank": lambda: learnt(tk.TNIF(tk.MercerBasis(X, 0.7), 1e-3, 1), X[:900], Y),
        "volterra": lambda: learnt(tk.TNIF(tk.VolterraBasis(3, 3), 0.01, 3), X[:700], Y),
    }[name](), NEAR_AND_FAR


CASES = "no rows", "few rows", "told nothing", "blind spots", "an angle", "too low a rank"


@pytest.mark.parametrize("name", [*CASES, "volterra", "slopes"])
def test_it_equals_predict_on_numpy_and_as_an_argument_of_jit(name):
    kf, T = case(name)
    expected = np.array(kf.predict(T))
    assert np.array(kf.predictor()(T)) == pytest.approx(expected, rel=1e-8, abs=1e-10)
    made = jax.jit(lambda predictor, T: predictor(T))(kf.predictor(), T)
    assert isinstance(made, tk.Prediction)
    assert np.array(made) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", ["blind spots", "too low a rank"])
def test_the_slopes_of_the_mean_and_the_variance_are_those_of_predict(name):
    kf, T = case(name)
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda x, p: p(x)), in_axes=(0, None)))
    found = np.array(slopes(T, kf.predictor()))[:, :, 0]
    differences = [np.subtract(kf.predict(T + h), kf.predict(T - h)) for h in 1e-5 * np.eye(3)]
    assert found == pytest.approx(np.stack(differences, -1) / 2e-5, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("count", [0, 1, 601])
def test_it_takes_any_number_of_rows(count):
    kf, _ = case("told nothing")
    expected = pytest.approx(np.array(kf.predict(X[:count])), rel=1e-6)
    assert np.array(kf.predictor()(X[:count])) == expected
    assert np.array(jax.jit(lambda p: p(X[:count]))(kf.predictor())) == expected


@pytest.mark.parametrize(("snapshot", "most"), [("predictor", 1), ("mean_function", 3)])
def test_updates_do_not_compile_it_again(snapshot, most):
    kf, traces = learnt(tk.TNIF(tk.MercerBasis(X, 1.0), 0.01, 2), X[:2200], Y), []
    answer = jax.jit(lambda frozen: (traces.append(1), frozen(X[:5]))[1])
    for row in range(2200, 2800, 20):
        kf.update(X[row : row + 20], Y[row : row + 20])
        made = np.atleast_2d(answer(getattr(kf, snapshot)()))[0]
        assert made == pytest.approx(kf.predict(X[:5]).mean, rel=1e-7)
    assert len(traces) <= most


def test_it_stays_as_it_was_and_matches_columns_by_name():
    frame = pd.DataFrame(X[:80], columns=["a", "b", "c"])
    kf = learnt(tk.TNIF(), frame[:40], Y)
    predictor, before = kf.predictor(), np.array(kf.predict(frame))
    kf.update(frame[40:], Y[40:80])
    for frozen in (predictor, pickle.loads(pickle.dumps(predictor))):
        assert np.array(frozen(frame[["c", "a", "b"]])) == pytest.approx(before)


def test_draws_pass_through_jit():
    kf, T = case("blind spots")
    draws = kf.sample_functions(3)
    assert np.array(jax.jit(lambda f: f(T))(draws)) == pytest.approx(draws(T), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("as_argument", [False, True])
def test_a_call_in_float32_warns_and_does_not_spoil_the_next(as_argument):
    kf = learnt(tk.TNIF(), X[:20], Y)
    frozen = kf.predictor(), kf.sample_functions(2)

    def both(given, T):
        predictor, draws = given or frozen
        return predictor(T).mean, draws(T), kf.basis.features(T)

    answer, given = jax.jit(both), frozen * as_argument
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        answer(given, X[:3])
    assert np.array(answer(given, X[:3])[0]) == pytest.approx(kf.predict(X[:3]).mean, rel=1e-7)


def test_what_jax_gives_back_still_answers_questions():
    f = case("told nothing")[0].mean_function()
    same = jax.tree.map(np.copy, f)
    assert same.minimize([(-1, 1)] * 3).fun == pytest.approx(f.minimize([(-1, 1)] * 3).fun)


def test_bad_rows_and_a_filter_without_inputs_are_refused():
    with pytest.raises(ValueError, match="has had no row"):
        tk.TNIF().predictor()
    with pytest.raises(ValueError, match="must have 3 columns"):
        jax.jit(case("few rows")[0].predictor())(np.zeros((4, 2)))


@pytest.mark.slow
def test_jax_may_be_imported_after_the_function_was_made():
    code = (
        "import sys, tnkalman as tk\n"
        "kf = tk.TNIF(tk.VolterraBasis(1, 1), 1.0)\n"
        "kf.update(1.0, 3.0)\n"
        "frozen = kf.predictor(), kf.mean_function()\n"
        "assert 'jax' not in sys.modules\n"
        "import jax\n"
        "print(jax.jit(lambda p, f: p(1.0).mean[0] + f(1.0))(*frozen).round(3))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False
    )
    assert result.stdout.strip() == "4.0", result.stderr
