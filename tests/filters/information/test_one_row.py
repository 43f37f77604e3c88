"""Rows one at a time: what is remembered or written in place must change no result."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import CosineBasis, assert_close, assert_same, problem

import tnkalman as tk
from tnkalman.filters.information import waiting

X, Y = problem(3, 1300)
TEST = problem(3, 20, seed=1)[0]
MERCER = tk.MercerBasis(X, [0.3, 0.8, 3.0])
FILTERS = {
    "the exact GP": (lambda: tk.TNIF(MERCER, 0.01, 3), 250),
    "dense sites": (lambda: tk.TNIF(CosineBasis((5, 2, 4)), 0.01, 2, block=32), 600),
    "diagonal sites": (lambda: tk.TNIF(MERCER, 0.01, 3, components=1, block=32), 600),
    "a long block": (lambda: tk.TNIF(MERCER, 0.01, 2, components=1, block=300), 1250),
    "told nothing": (tk.TNIF, 50),
}


def started(name):
    make, count = FILTERS[name]
    kf = make()
    kf.update(X[:count], Y[:count])
    return kf, X[count : count + 40], Y[count : count + 40]


@pytest.mark.parametrize("name", FILTERS)
def test_a_loop_gives_what_a_batch_gives_whether_or_not_it_predicts_first(name):
    kf, rows, y = started(name)
    y = y + 100 * (np.arange(40) == 7)
    asking, silent, buffer = copy.copy(kf), copy.copy(kf), np.empty(3)
    in_turn = np.array(kf.update(rows, y))
    for k in range(len(y)):
        buffer[:] = TEST[0]
        asking.predict(buffer)
        buffer[:] = rows[k]
        before = asking.predict(buffer)
        assert_close(np.ravel(before), in_turn[:, k], 1e-7)
        assert_same(asking.update(buffer, y[k]), silent.update(rows[k], y[k]))
    assert_same(asking.predict(TEST), silent.predict(TEST))
    assert_close(np.array(asking.predict(TEST)), kf.predict(TEST), 1e-7)


@pytest.mark.parametrize("name", FILTERS)
def test_copies_that_go_on_differently_do_not_disturb_each_other(name):
    kf, rows, y = started(name)
    kf.update(rows[0], y[0])
    before, apart = kf.predict(TEST), pickle.dumps(kf)

    def go_on(own, first):
        for k in range(first, first + 4):
            own.update(rows[k], y[k])
        return own

    with ThreadPoolExecutor(4) as pool:
        copies = list(pool.map(go_on, [copy.copy(kf) for _ in range(8)], range(1, 33, 4)))
    for own, first in zip(copies, range(1, 33, 4)):
        assert_same(own.predict(TEST), go_on(pickle.loads(apart), first).predict(TEST))
    assert_same(kf.predict(TEST), before)


def test_an_interrupt_after_a_row_is_written_leaves_the_filter_as_it_was(monkeypatch):
    kf, rows, y = started("dense sites")
    kf.update(rows[0], y[0])
    untouched = copy.deepcopy(kf)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(waiting, "Arrival", interrupt)
        kf.update(rows[1], 5.0)
    for each in (kf, untouched):
        each.update(rows[2], y[2])
    assert_same(kf.predict(TEST), untouched.predict(TEST))


def test_a_remembered_row_is_not_changed_through_its_prediction_or_by_a_new_noise():
    kf, rows, y = started("diagonal sites")
    other = copy.deepcopy(kf)
    for moment in kf.predict(rows[0]):
        moment[:] = 9.0
    kf.noise_variance = other.noise_variance = 1.0
    assert_same(kf.update(rows[0], y[0]), other.update(rows[0], y[0]))
    assert_same(kf.predict(rows[0]), other.predict(rows[0]))
