"""BLAS runs on one thread while a model works, and gets its threads back whatever happens."""

import inspect
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tnkalman as tk


def threads():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert any("numpy" in pool["filepath"] for pool in pools), "numpy's BLAS must be seen"
    return {pool["num_threads"] for pool in pools}


def set_threads(number):
    """From a thread that then ends, since a living one would keep control of the setting."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, number).result()


@pytest.fixture(autouse=True)
def two_threads():
    before = max(threads())
    set_threads(2)
    yield
    set_threads(before)


def another_thread_can_set_a_limit():
    def limited():
        with threadpool_limits(1):
            return threads()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(limited).result() == {1}


def update(meanwhile=lambda: None):
    kf = tk.KalmanFilter(tk.VolterraBasis(1, 1), 1.0)
    kf._is_finite = lambda _: meanwhile() or True
    kf.update(1, 1)


def test_one_thread_during_an_update():
    during = []
    update(lambda: during.append(threads()))
    assert (during, threads()) == ([{1}], {2})


def test_after_an_update_other_threads_can_set_the_limit():
    update()
    assert another_thread_can_set_a_limit()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(test_one_thread_during_an_update).result()
        test_one_thread_during_an_update()


def test_an_update_leaves_the_users_own_limit_as_it_was():
    with threadpool_limits(1):
        update()
        assert threads() == {1}
    assert threads() == {2} and another_thread_can_set_a_limit()


def test_two_models_side_by_side_where_the_first_ends_first():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(update, lambda: first_in.set() or second_in.wait(10))
        assert first_in.wait(10)
        second = pool.submit(update, lambda: second_in.set() or first_out.wait(10))
        first.result()
        first_out.set()
        second.result()
    assert threads() == {2}


def test_an_interrupt_at_any_call_on_the_way_in_or_out():
    def interrupted_at(call):
        calls = count()

        def trace(frame, event, _):
            ordinary = not frame.f_code.co_flags & inspect.CO_GENERATOR  # else it may be ignored
            if ordinary and "thread" in frame.f_code.co_filename and next(calls) == call:
                raise KeyboardInterrupt

        sys.settrace(trace)
        try:
            update()
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(None)
        return False

    update()
    for call in count():
        if not interrupted_at(call):
            break
        assert threads() == {2} and another_thread_can_set_a_limit(), call
    assert call > 5
    test_one_thread_during_an_update()
