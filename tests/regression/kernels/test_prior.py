"""How the regressor's trend and kernel are chosen: by likelihood, and by small steps."""

import numpy as np
import pytest
from reference import assert_close, assert_same, surface
from scipy.signal import lfilter

from tnkalman.likelihood import search as likelihood
from tnkalman.likelihood.hyperparameters import Coordinates
from tnkalman.likelihood.search import Likelihood
from tnkalman.pauses import run_to_end
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels import prior, tuning
from tnkalman.regression.kernels.neighbours import Index
from tnkalman.regression.kernels.prior import choose_prior, guess_prior
from tnkalman.regression.options import Options

X, F, Y = surface(1000)
NOISE = Y - F
DRIFT = lfilter([0.1], [1, -0.9], np.random.default_rng(5).normal(size=1000))
EXACT, TUNED, SERIES = Options(), Options(warmup=1), Options(criterion="blocked_cv")


def stream(X, y):
    return Rows.table(X, y)._replace(time=np.arange(len(y), dtype=float))


def chosen(rows, options=EXACT, previous=None, is_routine=False):
    return run_to_end(choose_prior(rows, options, previous, is_routine, 0))


def likelihood_of(rows, options=EXACT):
    start = guess_prior(rows, options)
    return Likelihood(start.space(options), options.criterion, start.linear_trend.points(rows))


def test_a_term_is_kept_only_where_it_gains():
    plain = chosen(stream(X[:120], Y[:120])).kernel
    assert not (plain.drift or plain.speed or plain.rough)
    drifting = chosen(stream(X[:120], Y[:120] + DRIFT[:120])).kernel
    assert 0.02 < drifting.drift < 0.1 and 0.03 < drifting.drift_rate < 0.3
    assert drifting.lasting_share < 0.01


def test_a_handful_of_rows_shows_no_drift():
    assert not chosen(stream(X[:20, :1], np.arange(20.0))).kernel.moves


def test_a_sample_of_a_stream_is_in_short_runs_from_all_over():
    indices = likelihood.sample_indices(10_000, 400)
    assert len(indices) == 400 and np.mean(np.diff(indices) == 1) > 0.7
    assert np.histogram(indices, 10, (0, 10_000))[0].min() >= 12


def test_axes_turn_only_for_a_slanted_function_and_enough_rows():
    def n_entries(inputs, y):
        return np.count_nonzero(chosen(Rows.table(inputs, y)).kernel.axes)

    assert n_entries(X[:80], np.sin(2 * X[:80].sum(axis=1)) + NOISE[:80]) == 4
    assert n_entries(X[:80], np.sin(2 * X[:80, 0]) + NOISE[:80]) == 2
    wide = X.reshape(-1, 8)[:50]
    assert n_entries(wide, np.sin(wide.sum(axis=1) / 2)) == 8


@pytest.mark.parametrize("options", [EXACT, SERIES], ids=["likelihood", "blocked"])
def test_a_descent_pauses_often_and_ends_near_the_minimum_but_not_long_after(options, monkeypatch):
    def counted(*arguments):
        evaluations[-1] += 1
        return loss(*arguments)

    def descended():
        return run_to_end(problem.descend(start, steps=60), lambda: evaluations.append(0)).loss

    problem = likelihood_of(Rows.table(X[:150], np.sin(X[:150, 0] * X[:150, 1])), options)
    start, loss, evaluations = problem.space.typical(), Likelihood.loss, [0]
    start = start._replace(noise=problem.space.fixed.setdefault("noise", 1e-3))
    monkeypatch.setattr(Likelihood, "loss", counted)
    found, n_evaluations = descended(), sum(evaluations)
    assert max(evaluations) <= 4
    monkeypatch.setattr(likelihood, "TOLERANCE", 0.0)
    assert found < descended() + (0.1 if options.in_blocks else 0.5)
    assert n_evaluations < 0.45 * sum(evaluations)


def test_a_covariance_that_has_no_root_sends_the_search_back():
    problem = likelihood_of(Rows.table(X[:20], Y[:20]))
    indefinite = problem.space.typical()._replace(level=-1e3)
    assert problem.loss(indefinite)[0] == np.inf
    problem.space.fixed["level"] = -1e3
    assert run_to_end(problem.descend(indefinite)).loss > 1e9


def test_weak_priors_hold_a_kernel_that_three_rows_cannot():
    kernel = chosen(Rows.table(X[:3], Y[:3])).kernel
    assert kernel.axes.diagonal().min() > 0.1 and kernel.noise > 1e-3 * Y[:3].var()


def test_without_normalising_the_units_are_one():
    start = guess_prior(Rows.table(1e3 * X, Y + 50), Options(normalize=False))
    assert start.linear_trend.level == 0 and start.units.variance == 1
    assert_same(start.units.features, [1, 1])


def test_with_known_noise_a_new_rows_is_taken_to_be_like_it():
    rows = Rows.table(X[:30], Y[:30])._replace(share=np.zeros(30), known=np.full(30, 0.3))
    assert chosen(rows).kernel.noise == pytest.approx(0.3)


def test_a_series_starts_from_its_trend_and_has_no_drift():
    start = guess_prior(stream(X, 30 * X[:, 0] + NOISE + DRIFT), SERIES)
    assert_close(start.linear_trend.slopes, [30, 0], 1e-3)
    assert start.kernel.smooth < 0.1 and not start.kernel.moves
    assert start.kernel.slope > 10 * start.kernel.smooth
    assert guess_prior(stream(X, 30 * X[:, 0]), SERIES).kernel.smooth > 1e-4


def test_priors_hold_the_scale_of_an_input_that_tells_nothing_and_firmly_on_a_series():
    problem = likelihood_of(Rows.table(X[:100], np.sin(2 * X[:100, 0]) + NOISE[:100]))
    problem = problem._replace(criterion="blocked_cv")
    loose, strict = (
        run_to_end(problem._replace(space=space).descend(space.typical())).kernel.axes[1, 1]
        for space in (problem.space, problem.space._replace(is_strict=True))
    )
    assert 0.2 < loose < 0.85 * strict < 0.28


def test_a_search_starts_from_short_scales_along_a_fine_cycle():
    hours = np.arange(24.0 * 400)
    rows = Rows.table(np.c_[hours, np.resize(X, len(hours))], np.sin(np.pi * hours / 12))
    start = guess_prior(rows, EXACT)
    space = start.space(EXACT)
    kernel = space.shorten_scales(start.kernel, start.linear_trend.points(rows))
    around = Coordinates(space, kernel._replace(axes=kernel.axes * [10, 1]), rotates=False)
    assert 4 <= 1 / kernel.axes[0, 0] <= 8 and kernel.axes[1, 1] == start.kernel.axes[1, 1]
    assert around.kernel(around.vector).axes[0, 0] == pytest.approx(10 * kernel.axes[0, 0])


def test_beside_a_clock_nothing_is_forgotten_and_no_drift_is_slow():
    clock = np.arange(100.0)[:, None]
    start = guess_prior(stream(clock, Y[:100]), EXACT)
    assert start.units.has_clock and not start.kernel.speed
    assert not guess_prior(stream(clock // 40, Y[:100]), EXACT).units.has_clock
    problem = likelihood_of(stream(clock, clock[:, 0] / 30 + NOISE[:100]))
    problem.space.fixed.update(smooth=1e-6, rough=0.0, slope=0.0)
    assert run_to_end(problem.descend(problem.space.typical())).kernel.drift_rate >= 0.0499


@pytest.fixture(scope="module")
def tuned():
    wide = np.c_[X[:500], X[500:]]
    rows = Rows.table(wide, np.sin(2 * (wide[:, 0] + wide[:, 1])) + 5 * wide[:, 2] + NOISE[:500])
    return rows, chosen(rows, TUNED)


def test_small_steps_find_the_noise_the_trend_and_the_direction_that_matters(tuned):
    _, found = tuned
    assert 0.006 < found.kernel.noise < 0.013 and found.is_tuned
    assert_close(found.linear_trend.slopes, [0, 0, 5, 0], 0.03)
    directions, rates, _ = np.linalg.svd(found.kernel.axes)
    assert abs(directions[:2, 0].sum()) > 1.4 and rates[0] > 8 * rates[1]


@pytest.fixture
def effort(monkeypatch):
    """The tuning steps that a refit asks for, and the rows of each of its likelihood fits."""

    def no_steps(tuner, kernel, n_steps, seed):
        asked["steps"] = n_steps
        yield
        return kernel

    def no_descent(problem, start, *arguments, **keywords):
        asked.setdefault("rows", set()).add(len(problem.points.y))
        yield
        return likelihood.Scored(0.0, start)

    def of(*arguments, **keywords):
        asked.clear()
        return chosen(*arguments, **keywords), dict(asked)

    asked = {}
    monkeypatch.setattr(tuning.Tuner, "tune", no_steps)
    monkeypatch.setattr(Likelihood, "descend", no_descent)
    return of


def test_a_refit_costs_a_bounded_effort(effort):
    most = Rows.table(*surface(20_000)[::2])
    for options in (TUNED, SERIES):
        few, many = (effort(most.take(slice(size)), options)[1] for size in (1000, 5000))
        assert few["steps"] < many["steps"] and many == effort(most, options)[1]


def test_a_kernel_is_refined_unless_the_data_have_changed_their_scale_or_inputs(tuned, effort):
    rows, previous = tuned
    found, asked = effort(rows._replace(y=2 * rows.y), TUNED, previous, is_routine=True)
    assert asked == {"steps": 0}
    assert_close(found.linear_trend.slopes, 2 * previous.linear_trend.slopes)
    assert_same(found.kernel.axes, previous.kernel.axes)
    assert effort(rows, TUNED, previous)[1] == {"steps": 100}
    for other in (rows._replace(y=20 * rows.y), rows.widen(5)):
        assert effort(other, TUNED, previous)[1]["steps"] == 200


def test_with_few_inputs_each_refit_fits_both_kernels(effort):
    rows = Rows.table(X, Y)
    asked = effort(rows, TUNED, effort(rows, TUNED)[0], is_routine=True)[1]
    assert asked == {"rows": {200, 400}, "steps": 100}


def test_a_streams_blocks_tune_its_drift_and_ever_more_gently():
    rows = stream(X, Y + DRIFT)
    start = guess_prior(rows, TUNED)
    tuner, adam = start.tuner(TUNED, rows, start.linear_trend.points(rows)), tuning.Adam.at_rest()
    first = kernel = start.kernel._replace(slope=0.0, drift=0.005, noise=0.1)
    for block in range(25):
        kernel, adam = run_to_end(tuner.tune_online(Index(kernel, tuner.points), adam, block))
    assert 0.03 < kernel.drift < 0.1 and kernel.noise < 0.02 and adam.n_steps == 50
    assert adam.update(np.ones(3)).n_steps == 1
    assert len(list(tuner.tune(first, 10, 0))) == 2
    groups, _ = tuner._neighbourhoods(Index(first, tuner.points), np.random.RandomState(0))
    assert np.median(groups.time[:, -1]) > 620

    def moved(n_rows):
        longer = tuner._replace(targets=np.resize(tuner.targets, n_rows))
        after, _ = run_to_end(
            longer.tune_online(Index(first, tuner.points), tuning.Adam.at_rest(), 0)
        )
        return np.log(after.drift / first.drift)

    assert moved(4000) == pytest.approx(moved(1000) / 2, rel=0.1)


def test_a_drift_is_shared_by_rows_along_a_path_and_not_by_scattered_ones():
    path = 2 * np.sin(np.arange(1000)[:, None] / [40, 57])
    shared = []
    for rows in (stream(X, Y), stream(path, Y)):
        start = guess_prior(rows, TUNED)
        kernel = start.kernel._replace(drift=1.0, drift_rate=0.05, axes=np.eye(2))
        shared.append(prior._shared_drift(kernel, start.linear_trend.points(rows)))
    assert shared[0] < 1 and 20 < shared[1] < 40
