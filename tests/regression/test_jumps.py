"""Sudden changes in the level of a stream."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from reference import surface

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import TensorGPRegressor
from tnkalman.estimators.regressor import model_of

X, F, Y = surface(900)
X_TEST, F_TEST, _ = surface(100, seed=1)


@pytest.fixture(scope="module", params=[900, 150], ids=["exact", "nearest rows and train"])
def _settled(request):
    return TensorGPRegressor(warmup=request.param, auto_refit=False).fit(X[:704], Y[:704])


@pytest.fixture
def model(_settled):
    return copy.copy(_settled)


def has_moved_a_row(model):
    return not np.isin(Y[:704], model_of(model).learners[0].held.y).all()


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize(("height", "row"), [(0.6, 724), (-100.0, 724), (5.0, 764)])
@pytest.mark.slow
def test_a_jump_is_followed_within_two_blocks_and_costs_no_accuracy(model, height, row):
    before = tk.rmse(F_TEST, model.predict(X_TEST))
    model.partial_fit(X[704:832], Y[704:832] + height * (np.arange(704, 832) >= row))
    mean, std = model.predict(X_TEST, return_std=True, include_noise=True)
    assert tk.rmse(F_TEST + height, mean) < before + 0.015
    assert std.mean() < 0.15 and not len(model.wild_rows_)


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("change", ["noise", "slope", "burst", "place"])
def test_other_changes_are_no_jump(model, change):
    late, inputs, y = np.arange(64) >= 20, X[704:768].copy(), Y[704:768].copy()
    if change == "place":  # a step in x, just past the rows so far
        inputs[late] = [2.6, 0] + 0.01 * inputs[late]
        y[late] = model.predict(inputs[late]) + 3
    else:
        added = {"noise": 9 * (y - F[704:768]), "slope": 2 + inputs[:, 0]}
        y += late * added.get(change, 3.0 * (np.arange(64) > 57))
    assert not has_moved_a_row(model.partial_fit(inputs, y))


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_beside_a_clock_the_past_keeps_its_level(model):
    (learner,) = model_of(model).learners
    prior = learner.memory.fit.prior
    prior = prior._replace(units=prior.units._replace(has_clock=True))
    memory = replace(learner.memory, fit=learner.memory.fit._replace(prior=prior))
    model._model = model_of(model)._replace(learners=(replace(learner, memory=memory),))
    assert not has_moved_a_row(model.partial_fit(X[704:768], Y[704:768] + 3))


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_a_table_moves_too_if_a_dated_stream_starts_with_a_jump(model):
    model.partial_fit(X[704:768], Y[704:768] + 3, times=np.arange(64.0))
    assert tk.rmse(F_TEST + 3, model.predict(X_TEST)) < 0.04


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_a_jump_that_is_not_moved_away_does_not_make_its_past_outliers():
    y = Y + (np.arange(900) >= 500) * (8 + 2 * X[:, 0])
    model = TensorGPRegressor(auto_refit=False, warmup=1000).fit(X[:320], Y[:320])
    assert not (model.partial_fit(X[320:768], y[320:768]).wild_rows_ < 448).any()


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_a_model_from_an_old_checkpoint_survives_a_jump():
    model = tk.load(Path(__file__).parents[1] / "fixtures" / "version_2_regressor.tnk")
    rows, noise = X[:128] / 2, (Y - F)[:128]
    y = model.predict(rows) + noise + 5 * (np.arange(128) >= 30)
    assert model.set_params(auto_refit=False).partial_fit(rows, y).n_samples_seen_ == 428
