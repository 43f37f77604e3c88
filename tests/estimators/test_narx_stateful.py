"""Any sequence of calls on a NARX, against a twin that takes the same samples in the fewest calls
and is never saved, asked or refused."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pytest
from reference import assert_same
from scipy.signal import lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
pytest.importorskip("hypothesis")
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from seeded import seeded
from sklearn.base import clone

from tnkalman.estimators import NARX, TensorGPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_SAMPLES, N_ASKED = 130, 12
LAGS = st.sampled_from([(1, 1), ([0, 2], [2]), ("auto", "auto"), ("auto", 1), ([0], 0), (0, 2)])
FLAWS = st.sampled_from(["none", "gaps", "a long gap", "idle at first", "stuck input", "outlier"])


def record(n_inputs, n_outputs, flaw):
    random = np.random.default_rng(0)
    u = random.uniform(-2, 2, (N_SAMPLES, n_inputs))
    drive = np.tanh(u.sum(axis=1, keepdims=True)) + 0.05 * random.normal(size=(len(u), n_outputs))
    y = lfilter([0, 1], [1, -0.6], drive, axis=0)
    if flaw == "gaps":
        u[7::23], y[1::17, 0] = np.nan, np.nan
    elif flaw == "a long gap":
        y[3:45] = np.nan
    elif flaw == "idle at first":
        u[:45], y[:45] = 0.0, 0.0
    elif flaw == "stuck input":
        u[:, :1] = 2.0
    elif flaw == "outlier":
        y[20] = -999.0
    return u, y


class Calls(RuleBasedStateMachine):
    @initialize(
        lags=LAGS,
        n_inputs=st.sampled_from([1, 2, 0]),
        n_outputs=st.integers(1, 2),
        flaw=FLAWS,
        auto_refit=st.booleans(),
        count=st.sampled_from([38, 1, 44]),
    )
    def start(self, lags, n_inputs, n_outputs, flaw, auto_refit, count):
        lags = lags if n_inputs or lags[1] else (1, 1)
        regressor = TensorGPRegressor(auto_refit=auto_refit)
        self.model = NARX(*lags, max_lag=2, regressor=regressor, skip_missing=True)
        self.twin = clone(self.model)
        self.u, self.y = record(n_inputs, n_outputs, flaw)
        self.asked = [each[-N_ASKED:] for each in record(n_inputs, n_outputs, "none")]
        self.n_given = self.n_given_to_twin = 0
        self.starts_a_record = False
        self.learn(count, False)

    @precondition(lambda self: self.n_given < N_SAMPLES)
    @rule(count=st.sampled_from([1, 0, 3, 25]), new_record=st.booleans())
    def learn(self, count, new_record):
        if new_record:
            self.update_twin()
            self.starts_a_record = True
        rows = slice(self.n_given, self.n_given + count)
        self.model.partial_fit(self.u[rows], self.y[rows], new_record=new_record)
        self.n_given = min(rows.stop, N_SAMPLES)

    @rule(lags=st.sampled_from([1, 2, "auto"]), auto_refit=st.booleans())
    def set_params(self, lags, auto_refit):
        self.update_twin()
        for each in (self.model, self.twin):
            each.set_params(output_lags=lags, regressor__auto_refit=auto_refit)

    @rule(method=st.sampled_from(["refit", "fit"]))
    def fit_again(self, method):
        self.update_twin()
        arguments = (self.u[: self.n_given], self.y[: self.n_given]) if method == "fit" else ()
        assert_alike(
            *(
                outcome(lambda each=each: getattr(each, method)(*arguments) is each)
                for each in (self.model, self.twin)
            )
        )

    @rule(by_file=st.booleans())
    def save_and_load(self, by_file):
        if not by_file:
            self.model = pickle.loads(pickle.dumps(self.model))
            return
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(Path(folder) / "model")
            self.model = tk.load(Path(folder) / "model")

    @precondition(lambda self: self.model.__sklearn_is_fitted__())
    @rule(steps=st.sampled_from([3, 1]), include_noise=st.booleans())
    def predict_two_experiments_in_both_orders(self, steps, include_noise):
        (u, y), groups = self.asked, np.arange(N_ASKED) // (N_ASKED // 2)
        made, turned = (
            np.array(
                self.model.predict(
                    u[rows], y[rows], True, include_noise, steps=steps, groups=groups[rows]
                )
            )[:, rows]
            for rows in (np.arange(N_ASKED), np.roll(np.arange(N_ASKED), N_ASKED // 2))
        )
        np.testing.assert_allclose(made, turned, rtol=1e-6, atol=1e-9)
        assert np.isfinite(made[:, -1]).all() and (made[1, -1] >= 0).all()

    @precondition(lambda self: self.model.__sklearn_is_fitted__())
    @rule()
    def simulate(self):
        u, y = self.asked
        run, lower, upper = self.model.simulate(u, y[:2], return_band=True, n_samples=5)
        assert np.isfinite([lower, upper]).all() and (lower <= run).all() and (run <= upper).all()

    @rule(
        call=st.sampled_from(
            [
                lambda model, u, y: model.partial_fit(u, np.r_[y[:-1], 1e300 * y[-1:]]),
                lambda model, u, y: model.partial_fit(u, y[1:], new_record=True),
                lambda model, u, y: model.partial_fit(np.c_[u, y], y),
                lambda model, u, y: model.fit(u, np.nan * y),
                lambda model, u, y: model.fit(u, y, groups=[0]),
                lambda model, u, y: model.simulate(u, y[:2], level=2),
                lambda model, u, y: model.predict(u, y, steps=0),
            ]
        )
    )
    def refuse(self, call):
        with pytest.raises(ValueError):
            call(self.model, *self.asked)

    def update_twin(self):
        rows = slice(self.n_given_to_twin, self.n_given)
        if rows.start < rows.stop or self.starts_a_record:
            self.twin.partial_fit(self.u[rows], self.y[rows], new_record=self.starts_a_record)
        self.n_given_to_twin, self.starts_a_record = self.n_given, False

    def teardown(self):
        if not hasattr(self, "twin"):
            return
        self.update_twin()
        u, y = self.asked
        for answer in (
            lambda model: model.n_samples_seen_,
            lambda model: model.summary(),
            lambda model: model.predict(u, y, return_std=True),
            lambda model: model.simulate(u, y[:2], return_band=True, n_samples=5),
        ):
            assert_alike(*(outcome(answer, each) for each in (self.model, self.twin)))


def outcome(call, *arguments):
    """The result, or the message of a refusal for lack of samples."""
    try:
        return call(*arguments)
    except ValueError as error:
        assert "not fitted" in str(error) or "needs more than" in str(error)
        return str(error)


def assert_alike(first, second):
    if isinstance(first, str) or isinstance(second, str):
        assert first == second
    else:
        assert_same(first, second)


TestCalls = pytest.mark.slow(Calls.TestCase)
TestCalls.settings = seeded(n_examples=12, n_steps=8)


def test_asking_and_saving_do_not_change_when_the_first_search_comes(tmp_path):
    """The samples suffice for a search only until it sets the outlier aside."""
    u, y = record(1, 1, "outlier")
    model = NARX(1, 1, regressor=TensorGPRegressor(auto_refit=False)).fit(u[:42], y[:42])
    twin = pickle.loads(pickle.dumps(model))
    model.summary()
    model.save(tmp_path / "model")
    first, second = (
        each.partial_fit(u[42:70], y[42:70]) for each in (tk.load(tmp_path / "model"), twin)
    )
    assert first.summary() == second.summary()


def test_an_empty_batch_can_start_a_record():
    u, y = record(1, 1, "none")
    whole, pieces = (NARX(1, 1).partial_fit(u[:9], y[:9]) for _ in range(2))
    whole.partial_fit(u[20:29], y[20:29], new_record=True)
    pieces.partial_fit(u[:0], y[:0], new_record=True).partial_fit(u[20:29], y[20:29])
    assert_same(pieces.predict(u, y), whole.predict(u, y))
