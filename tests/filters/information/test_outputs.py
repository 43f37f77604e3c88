"""Several outputs, against filters of one output each and against the true functions."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tnkalman as tk

RANDOM = np.random.default_rng(0)
X, T = RANDOM.uniform(-1, 1, (900, 3)), RANDOM.uniform(-1, 1, (200, 3))
UNIFORM, BOX = [stats.uniform(-1, 2)] * 3, [(-1, 1)] * 3


def cheap(X):
    return np.sin(3 * X[:, 0] + 2 * X[:, 1]) * np.cos(2 * X[:, 2]) + X[:, 1] ** 2


def dear(X):
    return 100 - 30 * cheap(X) + 8 * X[:, 0]


def other(X):
    return 1e-3 * (X[:, 0] + 2 * X[:, 2])


Y = np.c_[cheap(X), other(X)] + [0.02, 1e-4] * RANDOM.normal(size=(900, 2))
FIDELITIES = np.c_[Y[:, 0], dear(X) + 0.3 * RANDOM.normal(size=900)][:330]
FIDELITIES[:300, 1] = FIDELITIES[300:, 0] = np.nan
ORDERS = {"last": np.arange(330), "first": np.arange(330)[::-1], "mixed": RANDOM.permutation(330)}


def learnt(X, y, kf=None, **options):
    kf = tk.TNIF() if kf is None else kf
    kf.update(X, y, **options)
    return kf


@cache
def side_by_side():
    return learnt(X[:150], Y[:150]), [learnt(X[:150], y) for y in Y[:150].T]


@cache
def fidelities(order="last"):
    rows = ORDERS[order]
    return learnt(X[rows], FIDELITIES[rows], skip_missing=True)


def error_of_dear(mean):
    return np.std(mean - dear(T)) / dear(T).std()


@pytest.mark.parametrize(
    "ask",
    [
        lambda kf: kf.predict(T),
        lambda kf: kf.predict(T[0]),
        lambda kf: kf.forecast(T[:5], include_noise=True),
        lambda kf: copy.copy(kf).update(X[150:170], Y[150:170, which_of(kf)]),
        lambda kf: kf.predict_covariance(T[:4]),
        lambda kf: kf.predictor()(T),
        lambda kf: kf.noise_variance,
        lambda kf: kf.normalized_innovation,
        lambda kf: kf.n_waiting,
        lambda kf: kf.mean_function()(T),
        lambda kf: (-kf.mean_function())(T[0]),
        lambda kf: kf.mean_function().gradient(T),
        lambda kf: kf.mean_function().moments(UNIFORM),
        lambda kf: kf.mean_function().sobol(UNIFORM).total_order,
        lambda kf: kf.mean_function().sobol(UNIFORM).second_order,
        lambda kf: kf.mean_function().partial_dependence(1, [0.0, 0.5, 1.0], UNIFORM),
        lambda kf: kf.mean_function().minimize(BOX).x,
    ],
)
def test_each_answer_stacks_those_of_a_filter_for_each_output(ask):
    kf, singles = side_by_side()
    expected = np.stack([np.array(ask(each)) for each in singles], axis=-1)
    assert np.array(ask(kf)) == pytest.approx(expected, rel=1e-6, abs=1e-14)


def which_of(kf):
    singles = side_by_side()[1]
    return singles.index(kf) if kf in singles else slice(None)


def test_the_axis_of_the_draws_stays_last():
    kf, _ = side_by_side()
    draws = kf.sample_functions(300)
    assert draws.sobol(UNIFORM).first_order.shape == (3, 2, 300)
    stds = draws(T).std(axis=-1) / kf.predict(T).variance ** 0.5
    assert np.median(stds, axis=0) == pytest.approx([1, 1], abs=0.15)
    assert np.array_equal(draws[1](T), draws(T)[:, 1])


def test_a_nan_skips_that_output_of_that_row_alone():
    gapped = Y[:60].copy()
    gapped[::4, 1] = gapped[7] = np.nan
    kf = learnt(X[:60], gapped, skip_missing=True)
    assert kf.n_rows == 59
    for k, y in enumerate(gapped.T):
        expected = learnt(X[:60][~np.isnan(y)], y[~np.isnan(y)]).predict(T).mean
        assert kf.predict(T).mean[:, k] == pytest.approx(expected, rel=1e-6)


def test_an_output_without_any_value_waits_for_its_first():
    kf = learnt(X[:9], np.c_[Y[:9, 0], np.full(9, np.nan)], skip_missing=True)
    assert np.array(kf.predictor()(T)) == pytest.approx(np.array(kf.predict(T)))
    with pytest.raises(ValueError, match=r"output 1.*has had none"):
        kf.mean_function()


def test_names_match_columns_in_any_order_and_in_a_single_row():
    inputs, targets = pd.DataFrame(X, columns=list("abc")), pd.DataFrame(Y, columns=["u", "v"])
    kf = learnt(inputs[:20], targets[:20], tk.TNIF(periods={"b": 5.0}))
    kf.update(inputs[20:30][["c", "a", "b"]], targets[20:30][["v", "u"]])
    kf.update(inputs.iloc[30], targets.iloc[30][["v", "u"]])
    kf.update(X[31], {"v": Y[31, 1], "u": Y[31, 0]})
    kf.update(X[32], Y[32])
    plain = learnt(X[:33], Y[:33], tk.TNIF(periods={1: 5.0}))
    assert kf.output_names == ("u", "v") and "Output 'v'" in kf.summary()
    assert kf.predict(T).mean == pytest.approx(plain.predict(T).mean, rel=1e-5)
    assert kf.mean_function()["v"](T) == pytest.approx(kf.output("v").predict(T).mean)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:2, 0], {}, "X has 2 rows, but y has 1"),
        (np.ones((2, 3)), {}, "has 2 outputs"),
        (pd.DataFrame(Y[:2], columns=["u", "w"]), {}, "fitted to .'u', 'v'"),
        ([[0.0, 1.0], [0.0, np.nan]], {}, "NaN at row 1, column 1"),
        (Y[:2], {"noise_variance": [1.0, 1.0, 1.0]}, "noise_variance must be a number, or"),
        (Y[:2], {"noise_variance": [1.0, -1.0]}, "must be positive"),
        ([[0.0, 0.0], [0.0, 1e300]], {}, "output 'v'.*overflow"),
    ],
)
def test_a_bad_y_is_refused_and_changes_nothing(y, options, message):
    kf = learnt(X[:5], pd.DataFrame(Y[:5], columns=["u", "v"]))
    before = kf.predict(T)
    with pytest.raises(ValueError, match=message):
        kf.update(X[5:7], y, **options)
    assert kf.n_rows == 5 and np.array_equal(kf.predict(T), before)


def test_the_first_y_fixes_the_number_of_outputs_only_if_it_is_learnt():
    kf = tk.TNIF()
    with pytest.raises(ValueError, match="NaN"):
        kf.update(X[:1], [[1.0, np.nan]])
    with pytest.raises(ValueError, match="tables of one row"):
        kf.update(X[0], Y[0])
    assert kf.update(X[:2], Y[:2, :1]).mean.shape == (2,)
    with pytest.raises(ValueError, match="one value for each"):
        kf.update(X[:2], Y[:2])
    assert learnt(X[:5, 0], Y[:5]).predict(X[:7, 0]).mean.shape == (7, 2)
    assert tk.TNIF(bounds=BOX).update(X[0], Y[0]).mean.shape == (1, 2)


def test_a_given_basis_serves_all_outputs_with_a_noise_for_each():
    basis, noises = tk.MercerBasis(X, 1.0), np.array([0.1, 0.001])
    kf = learnt(X[:30], Y[:30], tk.TNIF(basis, noises))
    kf.noise_variance = 2 * noises
    kf.update(X[30:40], Y[30:40])
    kf.update(X[40:50], Y[40:50], noise_variance=3 * noises)
    for k, noise in enumerate(noises):
        each = noise * np.repeat([1, 2, 3], [30, 10, 10])
        exact = learnt(X[:50], Y[:50, k], tk.ExactFilter(basis, 1.0), noise_variance=each)
        assert kf.predict(T).mean[:, k] == pytest.approx(exact.predict(T).mean, abs=1e-3 * noise)


def test_smoothing_and_graphs_go_output_by_output():
    kf, singles = copy.deepcopy(side_by_side())
    kf.smooth(X[:150], Y[:150])
    singles[1].smooth(X[:150], Y[:150, 1])
    assert kf.mean[1].to_dense() == pytest.approx(singles[1].mean.to_dense())
    assert kf.output(1).step_cost() == singles[1].step_cost()
    with pytest.raises(ValueError, match=r"kf.output\(0\)"):
        kf.step_cost()


@pytest.mark.parametrize("order", ORDERS)
def test_cheap_runs_help_the_dear_ones_in_any_order(order):
    kf = fidelities(order)
    mean, variance = np.array(kf.predict(T))[..., 1]
    assert error_of_dear(mean) < error_of_dear(kf.output(1).predict(T).mean) / 4
    assert tk.coverage(dear(T), mean, variance) > 0.8
    assert "times output 0 plus a rest" in kf.summary()


def test_an_unrelated_output_with_more_rows_does_no_harm():
    y = np.c_[FIDELITIES[:, 0], np.where(np.isnan(FIDELITIES[:, 1]), np.nan, Y[:330, 1])]
    kf = learnt(X[:330], y, skip_missing=True)
    kf.refit()
    assert np.array_equal(kf.predict(T).mean[:, 1], kf.output(1).predict(T).mean)


def test_a_third_fidelity_leans_on_the_second_and_its_helper():
    def dearest(X):
        return dear(X) + 3 * X[:, 1]

    third = np.where(np.arange(345) < 330, np.nan, dearest(X[:345]))
    y = np.c_[np.r_[FIDELITIES, np.full((15, 2), np.nan)], third]
    kf = learnt(X[:345], y, skip_missing=True)
    kf.refit()
    errors = [
        np.std(own(T) - dearest(T)) for own in (kf.mean_function()[2], kf.output(2).mean_function())
    ]
    assert errors[0] < errors[1] / 4


def test_a_link_gives_way_once_the_outputs_part():
    kf, later = copy.copy(fidelities()), X[330:430]
    kf.update(later, np.c_[np.full(100, np.nan), 100 + 20 * later[:, 2]], skip_missing=True)
    assert np.array_equal(kf.predict(T).mean[:, 1], kf.output(1).predict(T).mean)


def test_a_helped_output_answers_every_question_with_its_help():
    kf = fidelities()
    f, draws, made = kf.mean_function()[1], kf.sample_functions(300)[1], kf.predict(T)
    assert f(T) == pytest.approx(made.mean[:, 1])
    assert np.array(kf.predictor()(T)) == pytest.approx(np.array(made))
    assert kf.predict_covariance(T)[..., 1].diagonal() == pytest.approx(made.variance[:, 1])
    assert np.median(draws(T).var(axis=1) / made.variance[:, 1]) == pytest.approx(1, abs=0.3)
    slopes = np.column_stack([f(T + h) - f(T - h) for h in 1e-5 * np.eye(3)]) / 2e-5
    assert f.gradient(T) == pytest.approx(slopes, abs=1e-4)
    points = stats.qmc.Sobol(3, seed=0).random(2**13) * 2 - 1
    values = f(points)
    assert f.moments(UNIFORM) == pytest.approx((values.mean(), values.var()), rel=2e-3)
    assert values.min() - 3 < f.minimize(BOX).fun <= values.min()


def test_several_outputs_pass_through_jit():
    jax = pytest.importorskip("jax")
    kf = fidelities()
    with jax.enable_x64(True):
        made, values = jax.jit(lambda p, f: (p(T), f(T)))(kf.predictor(), kf.mean_function())
    assert np.array(made) == pytest.approx(np.array(kf.predict(T)), rel=1e-6)
    assert np.array(values) == pytest.approx(kf.predict(T).mean, rel=1e-6)


def test_a_stream_can_stop_anywhere_and_come_in_any_batches(tmp_path):
    kf, n_trials = tk.TNIF(), 0
    for rows in np.split(np.arange(330), [200, 301, 307, 309, 312, 318, 321, 326]):
        kf.update(X[rows], FIDELITIES[rows], skip_missing=True)
        n_trials += kf._outputs.each[1].trial is not None
        kf.save(tmp_path / "filter.tnk")
        kf = pickle.loads(pickle.dumps(tk.load(tmp_path / "filter.tnk")))
    assert n_trials and kf.n_rows == 330
    assert kf.predict(T).mean == pytest.approx(fidelities().predict(T).mean, rel=1e-4, abs=1e-4)


def test_filters_on_the_same_bases_merge_output_by_output():
    bases = side_by_side()[0].basis
    targets = pd.DataFrame(Y, columns=["u", "v"])
    halves = slice(300), slice(300, 600)
    parts = [learnt(X[rows], targets[rows], tk.TNIF(bases, [4e-4, 1e-8])) for rows in halves]
    merged = tk.merge(parts)
    assert merged.n_rows == 600 and merged.output_names == ("u", "v")
    for k, y in enumerate(Y.T):
        alone = [learnt(X[rows], y[rows], tk.TNIF(bases[k], [4e-4, 1e-8][k])) for rows in halves]
        assert merged.predict(T).mean[:, k] == pytest.approx(tk.merge(alone).predict(T).mean)
    with pytest.raises(ValueError, match="outputs differ"):
        tk.merge([parts[0], alone[0]])


def test_a_merge_links_the_cheap_runs_of_one_filter_to_the_dear_ones_of_another():
    bases = fidelities().basis
    parts = [
        learnt(X[rows], FIDELITIES[rows], tk.TNIF(bases, mean_rank="auto"), skip_missing=True)
        for rows in (slice(300), slice(300, 330))
    ]
    merged = tk.merge(parts)
    alone = error_of_dear(merged.output(1).predict(T).mean)
    assert error_of_dear(merged.predict(T).mean[:, 1]) < alone / 4


def test_a_frame_on_dask_gives_both_fidelities():
    dd = pytest.importorskip("dask.dataframe")
    from tnkalman import distributed

    frame = pd.DataFrame(np.c_[X[:330], FIDELITIES], columns=[*"abc", "cheap", "dear"])
    table = dd.from_pandas(frame, npartitions=3)
    inputs, targets, kf = table[list("abc")], table[["cheap", "dear"]], tk.TNIF()
    with pytest.raises(ValueError, match=r"In partition \d, y must be finite"):
        distributed.fit(kf, inputs, targets)
    distributed.fit(kf, inputs, targets, skip_missing=True)
    assert kf.n_rows == 330 and kf.output_names == ("cheap", "dear")
    assert error_of_dear(kf.predict(T).mean[:, 1]) < 0.1
    with pytest.raises(ValueError, match="fitted to"):
        distributed.fit(kf, inputs, table[["cheap", "a"]], skip_missing=True)
    distributed.fit(kf, inputs, targets[["dear", "cheap"]], skip_missing=True)
    assert kf.n_rows == 660 and np.std(kf.predict(T).mean[:, 0] - cheap(T)) < 0.05
