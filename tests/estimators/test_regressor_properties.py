"""What must hold for the regressor and the river adapter over any options and sequence of calls.

Each machine drives two models with the same rows. The twin takes them whole and is left alone. The
other takes them in pieces, is saved and loaded, is asked questions and is given bad calls.
"""

import copy
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from reference import assert_same

import tnkalman as tk

pytest.importorskip("hypothesis")
pytest.importorskip("river")
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from seeded import seeded

from tnkalman.estimators import RiverRegressor, TensorGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

CHOICES = {
    "warmup": [800, 8, 70],
    "memory": [50_000, 128],
    "forgetting": [None, 0.98, 1.0],
    "kernel": ["squared_exponential", "matern32"],
    "trend": ["auto", "linear", "none"],
    "criterion": [None, "blocked_cv"],
    "lengthscale": [None, 1.5],
    "noise_variance": [None, 0.01],
    "normalize": [True, False],
    "auto_refit": [True, False],
    "keep_wild": [False, True],
}
OPTIONS = st.fixed_dictionaries({name: st.sampled_from(each) for name, each in CHOICES.items()})
CHANGES = st.sampled_from([{name: value} for name, each in CHOICES.items() for value in each])
ALWAYS = {"allow_nan": True, "skip_missing": True, "mean_rank": 3, "max_basis": 6}
SEEDS, SIZES = st.integers(0, 999), st.sampled_from([1, 2, 7, 70, 150])
FLAWS = st.sets(st.sampled_from(["missing", "no a", "no line", "no y", "gaps", "outlier", "idle"]))
SETTINGS = seeded(n_examples=6, n_steps=8)


def draw_rows(seed, count, flaws=(), is_discrete=False):
    """A list of dicts, and their targets."""
    random = np.random.default_rng(seed)
    a, b = random.integers(2, size=(2, count)) if is_discrete else random.normal(size=(2, count))
    line, y = random.choice(["A", "B"], count), np.sin(a) + b + 0.1 * random.normal(size=count)
    X = np.array([a, 1e3 + b, line], dtype=object).T
    if "idle" in flaws:
        X[:], y[:] = X[0], y[0]
    X[(random.random(X.shape) < 0.2) & ("missing" in flaws)] = None
    X[:, ["no a" in flaws, False, "no line" in flaws]] = None
    y[-1] += 1e3 * ("outlier" in flaws)
    y[(random.random(count) < 0.3) & ("gaps" in flaws) | ("no y" in flaws)] = np.nan
    return [dict(zip(("a", "b", "line"), row)) for row in X], y


def reopen(model, how):
    if how == "pickle":
        return pickle.loads(pickle.dumps(model))
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model")
        return tk.load(path)


def assert_alike(found, expected):
    """Other rows in a batch may change the order of a sum, and so the last digits."""
    scale = np.abs(expected).max() + np.abs(found).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * scale, equal_nan=False)


class RegressorMachine(RuleBasedStateMachine):
    @initialize(
        options=OPTIONS,
        clock=st.sampled_from([None, "numbers", "dates"]),
        weighting=st.sampled_from([None, "sample_weight", "noise_variance"]),
        n_outputs=st.sampled_from([1, 1, 2]),
        is_discrete=st.booleans(),
        first=st.tuples(st.booleans(), SEEDS, SIZES, FLAWS),
    )
    def start(self, options, clock, weighting, n_outputs, is_discrete, first):
        self.model, self.twin = (TensorGPRegressor(**options, **ALWAYS) for _ in range(2))
        self.clock, self.weighting, self.now = clock, weighting, 0
        self.n_outputs, self.is_discrete = n_outputs, is_discrete
        self.asked = draw_rows(0, 5, ["missing"])[0]
        is_table, *rows = first
        self.fit(*rows) if is_table else self.learn(*rows, cut=1)

    def arguments(self, seed, count, flaws):
        X, y = draw_rows(seed, count, flaws, self.is_discrete)
        arguments = {"X": X, "y": y if self.n_outputs == 1 else np.c_[y, y[::-1]]}
        if self.weighting:
            arguments[self.weighting] = np.random.default_rng(seed).uniform(0.01, 2, count)
        return arguments

    def times(self, seed, count):
        """They are uneven, and some are equal or late."""
        steps = np.random.default_rng(seed).choice([0, 60, 60, 60, 3600, -100], count)
        seconds = self.now + np.cumsum(steps)
        dates = np.datetime64("2025-01-01") + seconds.astype("timedelta64[s]")
        return {"times": dates if self.clock == "dates" else seconds} if self.clock else {}

    @rule(seed=SEEDS, count=SIZES, flaws=FLAWS)
    def fit(self, seed, count, flaws):
        for model in (self.model, self.twin):
            model.fit(**self.arguments(seed, count, flaws - {"no y", "gaps"}))

    @rule(seed=SEEDS, count=SIZES, flaws=FLAWS, cut=st.integers(1, 80))
    def learn(self, seed, count, flaws, cut):
        arguments = self.arguments(seed, count, flaws) | self.times(seed, count)
        self.twin.partial_fit(**arguments)
        for part in (slice(1), slice(1, 1 + cut), slice(1 + cut, None)):
            if arguments["X"][part]:
                self.model.partial_fit(**{name: each[part] for name, each in arguments.items()})
        self.now += 300 * count

    @rule(change=CHANGES, refit=st.booleans())
    def change(self, change, refit):
        for model in (self.model, self.twin):
            model.set_params(**change)
            if refit:
                model.refit()

    @rule(how=st.sampled_from(["file", "pickle"]))
    def save_and_load(self, how):
        self.model = reopen(self.model, how)

    @rule(seed=SEEDS)
    def ask(self, seed):
        model, X, times = self.model, self.asked, self.times(seed, 5)
        size = len(pickle.dumps(model))
        mean, std = model.predict(X, return_std=True)
        assert_alike(np.array(model.predict(X[::-1], return_std=True))[:, ::-1], [mean, std])
        if times:
            backwards = model.forecast(X[::-1], times=times["times"][::-1])
            assert_alike(backwards[::-1], model.forecast(X, **times))
            assert_alike(model.forecast(X[4:], times=times["times"][4:]), backwards[:1])
        covariance = model.predict(X, return_cov=True)[1]
        assert_alike(np.diagonal(covariance).T, std**2)
        for answer in (model.predict_gradient(X), model.sample_functions(2)(X), model.sample_y(X)):
            assert np.isfinite(answer).all()
        assert model.summary() and np.isfinite(model.trend_coef_).all()
        assert len(pickle.dumps(model)) <= 1.02 * size

    @rule(flaw=st.sampled_from(["y", "X", "names", "times", "option"]), is_table=st.booleans())
    def refuse(self, flaw, is_table):
        arguments, kernel = self.arguments(0, 70, ()), self.model.kernel
        is_table &= flaw not in ("names", "times")
        arguments |= {} if is_table else self.times(0, 70)
        if flaw == "y":
            arguments["y"][-1] = 1e200
        elif flaw == "X":
            arguments["X"][-1]["b"] = np.inf
        elif flaw == "names":
            arguments["X"][-1]["other"] = 1.0
        elif flaw == "times":
            arguments["times"] = np.full(70, np.nan)
        else:
            self.model.kernel = "unknown"
        with pytest.raises(ValueError):
            (self.model.fit if is_table else self.model.partial_fit)(**arguments)
        self.model.kernel = kernel

    @invariant()
    def the_two_agree_and_are_finite(self):
        def answers(model):
            ahead = model.forecast(self.asked, True, True, **self.times(0, 5))
            return np.array([*model.predict(self.asked, return_std=True), *ahead])

        found = answers(self.model)
        assert np.isfinite(found).all() and (found[1::2] >= 0).all()
        assert_same(found, answers(copy.deepcopy(self.twin)))
        assert_same(self.model.n_samples_seen_, self.twin.n_samples_seen_)


class RiverMachine(RuleBasedStateMachine):
    @initialize(options=OPTIONS, has_times=st.booleans())
    def start(self, options, has_times):
        regressor = TensorGPRegressor(**options, **ALWAYS)
        self.model, self.twin = RiverRegressor(regressor), RiverRegressor(regressor)
        self.has_times, self.n_rows = has_times, 0

    @property
    def now(self):
        return 60.0 * self.n_rows if self.has_times else None

    @rule(
        seed=SEEDS,
        count=st.sampled_from([1, 3, 15, 70]),
        flaws=FLAWS,
        names=st.sets(st.sampled_from(["a", "b", "line"]), min_size=1),
        asks=st.booleans(),
    )
    def learn(self, seed, count, flaws, names, asks):
        for row, y in zip(*draw_rows(seed, count, flaws)):
            x = {name: row[name] for name in sorted(names)}
            if asks:
                self.model.predict_one(row | {"never learnt": "C"}, t=self.now)
            self.model.learn_one(dict(reversed(x.items())), y, t=self.now)
            self.twin.learn_one(x, y, t=self.now)
            self.n_rows += 1

    @rule(how=st.sampled_from(["file", "pickle"]))
    def save_and_load(self, how):
        self.model = reopen(self.model, how)

    @precondition(lambda self: self.n_rows)
    @rule(flaw=st.sampled_from([{"y": np.inf}, {"y": "high"}, {"w": -1.0}, {"t": np.nan}]))
    def refuse(self, flaw):
        with pytest.raises(ValueError):
            self.model.learn_one({"a": 1.0, "new": "C"}, **{"y": 0.0, "t": self.now} | flaw)

    @invariant()
    def the_two_agree_and_are_finite(self):
        twin = copy.deepcopy(self.twin)
        for x in (*draw_rows(0, 2)[0], {}):
            found, expected = (m.predict_one(x, True, t=self.now) for m in (self.model, twin))
            assert np.isfinite([found.mu, found.sigma]).all()
            assert (found.mu, found.sigma) == (expected.mu, expected.sigma)


TestRegressor, TestRiver = RegressorMachine.TestCase, RiverMachine.TestCase
TestRegressor.settings = TestRiver.settings = SETTINGS
