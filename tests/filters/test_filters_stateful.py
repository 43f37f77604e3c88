"""Any sequence of calls on any filter, against a twin that is only ever told to learn.

The twin takes its rows one at a time, and is never asked, saved, copied or given a bad call. So
whenever the two agree, none of those has changed anything. To cover another filter, add it to
`FILTERS`.
"""

import copy
import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from reference import FULL, CosineBasis, assert_close, hilbert, problem

import tnkalman as tk

pytest.importorskip("hypothesis")
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from seeded import seeded

SETTINGS = seeded(n_examples=10, n_steps=12)

SAMPLE = problem(3, 30)[0]
BASES = [
    hilbert(1),
    hilbert(3, 2),
    tk.VolterraBasis(2, 2),
    tk.MercerBasis(SAMPLE, [1.0, 9.0], tolerance=0.03, axes=[[1, 0], [0.5, 1], [0, 1]]),
    CosineBasis((3, 1, 2), widths=(2, 3, 2)),
]
RANKS, FORGETTING = st.sampled_from([2, 1, FULL]), st.sampled_from([1.0, 0.9])


def with_options(cls, **options):
    """Draws a function from a basis and a noise variance to a filter."""
    return st.fixed_dictionaries(options).map(lambda drawn: partial(cls, **drawn))


SQUARE_ROOT = {
    "mean_rank": RANKS,
    "sqrt_rank": RANKS,
    "forgetting": FORGETTING,
    "doublings": st.sampled_from([None, 0, 1]),
    "center": st.sampled_from([None, 0]),
    "sweeps": st.sampled_from([1, 2]),
}
FILTERS = {
    "TNSRKF": with_options(
        tk.TNSRKF, method=st.sampled_from(["augmented", "potter"]), **SQUARE_ROOT
    ),
    "TNSRKF in blocks": with_options(
        tk.TNSRKF, method=st.just("potter"), block=st.sampled_from([3, 4]), **SQUARE_ROOT
    ),
    # Below full rank its variances can turn negative, as it is known for.
    "TNKF": with_options(tk.TNKF, mean_rank=RANKS, cov_rank=st.just(FULL)),
    "KalmanFilter": with_options(tk.KalmanFilter, square_root=st.booleans(), forgetting=FORGETTING),
    "ExactFilter": with_options(tk.ExactFilter),
    "TNIF": with_options(
        tk.TNIF,
        mean_rank=RANKS,
        components=st.sampled_from([2, 16]),
        block=st.sampled_from([4, 256]),
        forgetting=FORGETTING,
    ),
}
BATCHING_MOVES_BITS = (tk.TNIF,)
"""The other filters agree with their twins bit for bit."""
SEEDS = st.integers(0, 1000)
PROPERTIES = "mean", "sqrt", "covariance", "state", "ranks", "nbytes", "discarded", "n_waiting"


class Calls(RuleBasedStateMachine):
    def __init__(self, makers):
        super().__init__()
        self.makers = makers

    @initialize(data=st.data(), basis=st.sampled_from(BASES), noise=st.sampled_from([0.01, 1.0]))
    def make(self, data, basis, noise):
        make = data.draw(self.makers)
        self.kf, self.twin = make(basis, noise), make(basis, noise)
        self.asked = problem(basis.n_inputs, 5, seed=1001)[0]
        self.learnt = np.empty((0, basis.n_inputs + 2))

    def assert_equal(self, actual, expected):
        tolerance = 1e-8 if isinstance(self.kf, BATCHING_MOVES_BITS) else 0.0
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)

    def rows(self, count, seed):
        return problem(self.kf.basis.n_inputs, count, seed)

    @rule(
        count=st.sampled_from([5, 1, 0, 2, 19]),
        seed=SEEDS,
        has_gaps=st.booleans(),
        has_own_noise=st.booleans(),
        repeats=st.booleans(),
    )
    def learn(self, count, seed, has_gaps, has_own_noise, repeats):
        (X, y), random = self.rows(count, seed), np.random.default_rng(seed)
        y[has_gaps & (random.random(count) < 0.4)] = np.nan
        noise = random.uniform(0.01, 1, count) if has_own_noise else None
        self.give(X[[0] * count] if repeats else X, y, noise)

    def give(self, X, y, noise=None):
        count, has_gaps = len(y), bool(np.isnan(y).any())
        given = [np.copy(each) for each in (X, y)]
        made = self.kf.update(*given, noise_variance=noise, skip_missing=has_gaps)
        for each in given:  # the filter must not have kept the caller's arrays
            each.fill(np.nan)
        noise = np.full(count, self.twin.noise_variance) if noise is None else noise
        for row in np.flatnonzero(~np.isnan(y)):
            alone = self.twin.update(X[row], y[row], noise_variance=noise[row])
            self.assert_equal(np.ravel(alone), np.array(made)[:, row])
        assert np.isfinite(made).all() and (made.variance >= 0).all()
        self.learnt = np.vstack([self.learnt, np.c_[X, y, noise][~np.isnan(y)]])

    @rule(noise=st.sampled_from([0.003, 0.3]))
    def set_the_noise(self, noise):
        self.kf.noise_variance = self.twin.noise_variance = noise

    @precondition(lambda self: hasattr(self.kf, "smooth") and len(self.learnt))
    @rule(count=st.sampled_from([FULL, 3]), rank=st.sampled_from([None, 1, 3]))
    def smooth(self, count, rank):
        *X, y, noise = self.learnt[-count:].T
        for kf in (self.kf, self.twin):
            kf.smooth(np.transpose(X), y, noise_variance=noise, rank=rank, sweeps=1)

    @precondition(lambda self: hasattr(self.kf, "propagate"))
    @rule(size=st.sampled_from([0.9, 0.0, 1e200]))
    def propagate(self, size):
        roots = self.kf.basis.prior_factors()
        dynamics = [size * np.eye(len(root)) for root in roots], [0.5 * root for root in roots]
        try:
            self.kf.propagate(*dynamics)
        except ValueError as error:
            assert "no room" in str(error) or (size > 1 and "overflow" in str(error))
        else:
            self.twin.propagate(*dynamics)

    @rule(seed=SEEDS)
    def ask(self, seed):
        X = self.rows(7, seed)[0]
        made, order = np.array(self.kf.predict(X)), np.random.default_rng(seed).permutation(7)[:4]
        assert_close(self.kf.predict(X[order]), made[:, order])
        if hasattr(self.kf, "predict_covariance"):
            assert_close(self.kf.predict_covariance(X).diagonal(), made[1], 1e-7)
        for name in PROPERTIES:
            if hasattr(type(self.kf), name):
                getattr(self.kf, name)
        if hasattr(self.kf, "network"):
            self.kf.step_cost()
            names = self.kf.network_names
            self.kf.network(names[seed % len(names)], x=X[0], y=1.0)

    @rule(way=st.sampled_from(["file", "pickle", "deepcopy", "copy"]), seed=SEEDS)
    def replace_by_a_clone(self, way, seed):
        original = self.kf
        if way == "file":
            own_basis = original.basis if isinstance(original.basis, CosineBasis) else None
            with tempfile.TemporaryDirectory() as folder:
                original.save(Path(folder) / "filter")
                self.kf = tk.load(Path(folder) / "filter", basis=own_basis)
        elif way == "pickle":
            self.kf = pickle.loads(pickle.dumps(original))
        else:
            self.kf = getattr(copy, way)(original)
        original.update(*self.rows(5, seed))  # which must not reach the clone

    @rule(fault=st.sampled_from(["X", "y", "noise", "length", "huge", "smooth"]), seed=SEEDS)
    def be_refused(self, fault, seed):
        (X, y), noise, call = self.rows(6, seed), np.ones(6), self.kf.update
        if fault == "smooth" and hasattr(self.kf, "smooth"):
            call, fault = partial(self.kf.smooth, rank=2), "y"
        if fault == "huge":  # the rows before an overflow would be learnt, so it comes first
            y[0] = 1e308
        else:
            {"X": X, "y": y}.get(fault, noise)[-1] = np.nan
        with pytest.raises(ValueError):
            call(X, y[:-1] if fault == "length" else y, noise_variance=noise)

    @invariant()
    def agrees_with_its_twin(self):
        made, twin = self.kf.predict(self.asked), copy.deepcopy(self.twin)
        assert np.isfinite(made).all() and (made.variance >= 0).all()
        self.assert_equal(made, twin.predict(self.asked))
        assert self.kf.n_rows == twin.n_rows == len(self.learnt)
        self.assert_equal(self.kf.normalized_innovation, twin.normalized_innovation)


class InformationCalls(Calls):
    """With the streams on which a TNIF's error bars are hardest to keep."""

    @rule(seed=SEEDS, count=st.sampled_from([6, 20]))
    def follow_a_path(self, seed, count):
        (start, end), y = self.rows(2, seed)[0], self.rows(1, seed)[1]
        self.give(np.linspace(start, end, count), y + np.linspace(0, 0.5, count))

    @rule(seed=SEEDS)
    def rest(self, seed):
        X, y = self.rows(1, seed)
        self.give(X.repeat(20, axis=0), y + 0.1 * np.random.default_rng(seed).normal(size=20))

    @rule(seed=SEEDS, scale=st.sampled_from([1e-4, 1e4]))
    def declare_another_noise(self, seed, scale):
        X, y = self.rows(9, seed)
        self.give(X, y + scale**0.5 * np.random.default_rng(seed).normal(size=9), np.full(9, scale))

    @precondition(lambda self: len(self.learnt) > 8 and np.mean(self.learnt[:, -2] == 1e6) < 0.1)
    @rule(seed=SEEDS, place=st.integers(0, 3))
    def read_an_outlier(self, seed, place):
        X, y = self.rows(4, seed)
        y[place] = 1e6
        self.give(X, y)
        assert abs(self.kf.predict(X).mean).max() < 1e3

    @invariant()
    def has_a_valid_covariance(self):
        covariance = self.kf.predict_covariance(self.asked)
        assert np.linalg.eigvalsh(covariance).min() > -1e-9 * covariance.max()


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.slow
def test_any_sequence_of_calls(name):
    machine = InformationCalls if name == "TNIF" else Calls
    run_state_machine_as_test(lambda: machine(FILTERS[name]), settings=SETTINGS)
