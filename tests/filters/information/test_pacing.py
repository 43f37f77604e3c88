"""The work at a block's end is spread over later rows, and that changes nothing else."""

import copy
import pickle

import numpy as np
import pytest
from reference import assert_close, assert_same
from tnif_problem import T, function, stream

import tnkalman as tk
from tnkalman.filters.information import pacing, sweep
from tnkalman.likelihood.search import Likelihood
from tnkalman.trains import least_squares

X, Y = stream(2600)
Y = Y + 0.3 * np.sin(np.arange(2600) / 9)
GIVEN = tk.MercerBasis(X, 0.1, 2.0), 0.1, 20
FILTERS = {"a search": ((), 512), "a step": ((), 768), "given everything": (GIVEN, 2304)}


def is_busy(kf):
    return "under way" in kf.summary()


@pytest.fixture(scope="module", params=FILTERS)
def busy(request):
    """A filter whose block has just become full."""
    given, count = FILTERS[request.param]
    kf = tk.TNIF(*given, components=64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pacing, "AT_ONCE", count - 1)
        kf.update(X[:count], Y[:count])
    assert is_busy(kf)
    return kf


def going_on(kf, stops):
    """What a copy predicts and forecasts, as it takes rows up to each of these counts."""
    kf, first, made = copy.copy(kf), kf.n_rows, []
    for stop in first + np.array(stops):
        kf.forecast(X[kf.n_rows])
        made.append(kf.update(X[kf.n_rows : stop], Y[kf.n_rows : stop]))
    return kf, np.hstack([*made, kf.forecast(T[:9], include_noise=True), kf.predict(T[:9])])


def test_no_row_does_more_than_a_small_share_of_a_search(monkeypatch):
    calls = np.zeros(1300)

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*arguments):
            calls[kf.n_rows] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    kf = tk.TNIF()
    count(Likelihood, "loss")
    count(least_squares, "solve_site")
    count(sweep, "solve_site")
    for x, y in zip(X[:1300], Y):
        kf.update(x, y)
    assert "searched at row 1,024" in kf.summary()
    assert calls[1023:].max() < 0.1 * calls[1023:].sum()


def test_what_is_learnt_is_what_it_would_be_without_pauses(busy, monkeypatch):
    paced, _ = going_on(busy, [200])
    at_once = tk.TNIF(*(GIVEN if busy.n_rows > 2000 else ()), components=64)
    monkeypatch.setattr(pacing, "AT_ONCE", np.inf)
    at_once.update(X[: paced.n_rows], Y[: paced.n_rows])
    assert not is_busy(paced)
    assert_close(np.array(paced.predict(T)), at_once.predict(T), 1e-8)


def test_rows_count_at_once_while_the_work_goes_on(busy):
    kf, x = copy.copy(busy), np.array([0.99, -0.99, 0.99])
    before = kf.predict(x)
    kf.update(x, before.mean + 0.5)
    assert is_busy(kf) and kf.predict(x).mean > before.mean + 0.01
    assert_close(kf.mean_function()(T), kf.predict(T).mean, 1e-7)


def test_the_batches_do_not_matter(busy):
    _, whole = going_on(busy, [280])
    for stops in (range(1, 281), [1, 2, 9, 70, 71, 255, 257, 280]):
        assert_close(going_on(busy, stops)[1], whole, 1e-4)


def test_a_run_that_is_resumed_at_any_row_is_the_same(busy, tmp_path):
    kf, stops = copy.copy(busy), [1, 2, 5, 140]
    while True:
        kf.save(tmp_path / "kf")
        _, expected = going_on(kf, stops)
        for resumed in tk.load(tmp_path / "kf"), pickle.loads(pickle.dumps(kf)):
            assert np.array_equal(going_on(resumed, stops)[1], expected)
        if not is_busy(kf):
            break
        count = kf.n_rows
        kf, _ = going_on(kf, range(1, 2 + (count - busy.n_rows)))


def test_an_interrupt_in_the_work_leaves_the_filter_to_go_on_as_it_would_have(busy, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    kf, rows = copy.deepcopy(busy), slice(busy.n_rows, busy.n_rows + 200)
    with monkeypatch.context() as patch:
        patch.setattr(pacing.InformationState, "with_all", interrupt)
        patch.setattr(least_squares, "solve_site", interrupt)
        with pytest.raises(KeyboardInterrupt):
            kf.update(X[rows], Y[rows])
    assert np.array_equal(going_on(kf, [200])[1], going_on(busy, [200])[1])


def test_the_callers_buffer_may_be_used_again(busy):
    kf, buffer = copy.copy(busy), np.empty((1, 3))
    for row in range(kf.n_rows, kf.n_rows + 150):
        buffer[:] = X[row]
        kf.update(buffer, Y[row])
    assert_same(kf.predict(T), going_on(busy, range(1, 151))[0].predict(T))


@pytest.mark.parametrize("action", ["noise", "smooth", "merge"])
def test_other_changes_lose_no_row(busy, action):
    kf, _ = going_on(busy, [1])
    count, before = kf.n_rows, tk.rmse(function(T), kf.predict(T).mean)
    if action == "noise":
        kf.noise_variance = 0.07
    elif action == "smooth":
        kf.smooth(X[:count], Y[:count])
    else:
        kf = tk.merge([kf])
    kf, _ = going_on(kf, [200])
    assert kf._state.n_rows == kf.n_rows == count + 200
    assert tk.rmse(function(T), kf.predict(T).mean) < 1.2 * before
    assert action != "noise" or kf.noise_variance == 0.07


def test_jax_ends_a_step_at_the_same_row():
    filters = [tk.TNIF(*GIVEN, block=32, backend=name) for name in ("numpy", "jax")]
    waiting = [], []
    for kf, own in zip(filters, waiting):
        kf.update(X[:300], Y[:300])
        for row in range(300, 370):
            kf.update(X[row], Y[row])
            own.append(kf.n_waiting)
    assert waiting[0] == waiting[1] and max(waiting[0]) >= 32
