"""A table on Dask, against the same table in memory."""

import copy
import os
import signal

import numpy as np
import pytest
from tnif_problem import BASIS, T_Y, T, X, Y, covered, error, function, learnt, same

import tnkalman as tk

da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

from tnkalman import distributed  # noqa: E402
from tnkalman.distributed.cluster import ClusterWorkers  # noqa: E402

SORTED = np.argsort(X[:, 0])


def arrays(x, y, chunks):
    return da.from_array(x, chunks=(chunks, -1)), da.from_array(y, chunks=(chunks,))


def blank():
    return tk.TNIF(BASIS, 0.01, 3, block=32)


@pytest.mark.parametrize("n_before", [0, 21, 150])
def test_at_full_rank_the_mean_is_the_dense_filters(n_before):
    """The filter may have learnt rows before: none, some that it keeps, or more than it keeps."""
    basis = tk.HilbertBasis(1 if n_before > 100 else 3, 3, 0.8, 1.0, 2.0)
    x, y = X[:400, : basis.n_inputs], Y[:400]
    kf, dense = tk.TNIF(basis, 0.01, 9, block=16), tk.KalmanFilter(basis, 0.01)
    kf.update(x[:n_before], y[:n_before])
    dense.update(x, y)
    chunks = (0, 1, 130, 0, 269 - n_before)
    assert distributed.fit(kf, *arrays(x[n_before:], y[n_before:], chunks)) is kf
    assert kf.n_rows == 400 and np.allclose(kf.mean.to_dense(), dense.mean, atol=1e-6)


def test_sorted_partitions_reach_what_smoothing_does_and_the_filter_goes_on(tmp_path):
    smoothed = learnt()
    smoothed.smooth(X, Y)
    kf = distributed.fit(blank(), *arrays(X[SORTED], Y[SORTED], 500))
    assert error(kf) < 1.1 * error(smoothed) and 0.9 < covered(kf) < 0.98
    assert 0.7 < kf.normalized_innovation < 1.4
    kf.save(tmp_path / "fitted.tnk")
    again = tk.load(tmp_path / "fitted.tnk")
    for each in (kf, again):
        each.update(X[:70], Y[:70])
    assert same(kf, again) and error(kf) < 1.2 * error(smoothed)
    with pytest.raises(ValueError, match="share an ancestor"):
        tk.merge([kf, again])


def test_outliers_do_no_harm_and_rows_beyond_the_basis_get_a_warning():
    x, y = X[:800].copy(), Y[:800].copy()
    clean = distributed.fit(blank(), *arrays(x, y, 400))
    x[450], y[[0, 399, 700]] = [0, 30, 0], [9999, -40, 1e20]
    with pytest.warns(UserWarning) as caught:
        kf = distributed.fit(blank(), *arrays(x, y, 400))
    beyond, set_aside = (str(each.message) for each in caught)
    assert "input 1 is 30" in beyond and "set aside" in set_aside and "outliers: 3." in kf.summary()
    assert error(kf) < 1.1 * error(clean) and 0.9 < covered(kf) < 0.98


def test_along_a_path_the_intervals_are_as_narrow_as_the_error():
    """The held-out segments of a path are far from all other rows, and the variance must know."""
    random, time = np.random.default_rng(0), np.linspace(0, 1, 1200)
    path, grid = np.c_[8 * time - 4, 4 * np.sin(25 * time)], random.uniform(-3.5, 3.5, (1000, 2))
    sources, strengths = random.uniform(-5, 5, (30, 2)), random.normal(size=30)
    y, y_grid = (
        np.exp(-((x[:, None] - sources) ** 2).sum(axis=2) / 2.5) @ strengths
        + 0.05 * random.normal(size=len(x))
        for x in (path, grid)
    )
    kf = tk.TNIF(tk.MercerBasis(1.4 * grid, 1.5, tolerance=1e-5), 0.05**2, mean_rank=8)
    mean, variance = distributed.fit(kf, *arrays(path, y, 400)).predict(grid)
    assert 0.92 < tk.coverage(y_grid, mean, variance, kf.noise_variance) < 0.98


def test_frames_and_arrays_in_any_partitions_give_the_same():
    x, y = X[:60], Y[:60]
    frame = pd.DataFrame(x, columns=["a", "b", "chunks"]).assign(y=y).convert_dtypes()
    table, expected = dd.from_pandas(frame, 2), distributed.fit(blank(), *arrays(x, y, 30))
    columns, unknown = table[["a", "b", "chunks"]], arrays(x, y, 30)[0][da.ones(60, chunks=30) > 0]
    for pair in (
        (columns, table.y),
        (columns, dd.from_pandas(frame[["y"]], 3)),
        (columns, dd.from_pandas(frame.y, chunksize=41)),
        (da.from_array(x, chunks=(30, 1)), table.y),
        (unknown, da.from_array(y, chunks=7)),
    ):
        assert same(distributed.fit(blank(), *pair), expected)
    assert same(distributed.fit(copy.copy(expected), *arrays(x[:0], y[:0], 1)), expected)


@pytest.mark.slow
def test_columns_of_parquet_files_stay_together(tmp_path):
    """Dask would read a narrow selection of columns in fewer partitions than a wide one."""
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(X[:60], columns=["a", "b", "c"]).assign(y=Y[:60])
    dd.from_pandas(frame, 6).to_parquet(tmp_path)
    table, pair = dd.read_parquet(tmp_path), arrays(X[:60], Y[:60], 10)
    expected = distributed.fit(blank(), *pair)
    for each in ((table[["a", "b", "c"]], table.y), (pair[0], table.y)):
        assert same(distributed.fit(blank(), *each), expected)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (1, np.nan, "partition 1, X must be finite.* row 1203, column 1"),
        (3, np.inf, "partition 1, y must be finite.* row 1203"),
        (0, 5.0, "partition 1, row 1203 was refused.*outside the basis's domain"),
        (3, 1e200, "partition 1, row 1203 would .* overflow"),
    ],
)
def test_a_bad_row_is_named_and_the_filter_stays(column, value, message):
    table, kf = np.column_stack([X, Y]), tk.TNIF(tk.HilbertBasis(3, 3, 0.8, 1.0, 2.0), 0.01, 2)
    table[10 + 1203, column] = value
    with pytest.raises(ValueError, match=message):
        distributed.fit(kf, *arrays(table[:, :3], table[:, 3], (10, 1490)))
    assert kf.n_rows == 0


@pytest.mark.parametrize(
    ("kf", "pair", "message"),
    [
        (tk.ExactFilter(BASIS, 0.01), arrays(X, Y, 500), "only a TNIF"),
        (tk.TNIF(BASIS, 0.01, forgetting=0.99), arrays(X, Y, 500), "forgetting must be 1"),
        (blank(), (X, Y), "X must be a Dask array or frame"),
        (blank(), arrays(X, Y[1:], 500), "1,500 rows, but y has 1,499"),
        (blank(), arrays(X[:, :2], Y, 500), r"partition \d, X must have shape \(samples, 3\)"),
    ],
)
def test_bad_arguments_are_named(kf, pair, message):
    with pytest.raises((TypeError, ValueError), match=message):
        distributed.fit(kf, *pair)


@pytest.mark.slow
def test_partitions_stay_put_and_a_worker_that_dies_costs_only_time(monkeypatch):
    pair, calls, gather = arrays(X[:400], Y[:400], 100), [], ClusterWorkers.gather
    expected = distributed.fit(blank(), *pair)

    def bytes_received(dask_worker):
        return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)

    def gather_after_a_death(workers, values):
        calls.append(sum(client.run(bytes_received).values()) if len(calls) in (3, 11) else None)
        if len(calls) == 12:  # in the first sweep
            held = client.has_what()
            os.kill(pids[max(held, key=lambda worker: len(held[worker]))], signal.SIGKILL)
        return gather(workers, values)

    monkeypatch.setattr(ClusterWorkers, "gather", gather_after_a_death)
    with own_cluster(n_workers=2) as client:
        pids = client.run(os.getpid)
        kf = distributed.fit(blank(), *pair)
        assert len(calls) > 12 and set(pids.values()) - set(client.run(os.getpid).values())
    assert calls[3] == calls[11], "data moved between the workers during a sweep"
    assert np.allclose(kf.predict(T), expected.predict(T), atol=0.01)


@pytest.mark.parametrize("n_before", [0, pytest.param(100, marks=pytest.mark.slow)])
def test_a_filter_that_is_told_nothing_tunes_on_all_partitions(n_before, tmp_path):
    kf, rest = tk.TNIF(), SORTED[n_before:]
    kf.update(X[SORTED[:n_before]], Y[SORTED[:n_before]] + 50)
    distributed.fit(kf, *arrays(X[rest], Y[rest] + 50, 400))
    kf.save(tmp_path / "fitted.tnk")
    kf = tk.load(tmp_path / "fitted.tnk")
    assert kf.n_rows == 1500 and kf.noise_variance == pytest.approx(0.01, rel=0.3)
    assert tk.rmse(function(T) + 50, kf.predict(T).mean) < 1.2 * error(learnt())
    assert 0.9 < covered(kf, T_Y + 50) < 0.98

    # It now keeps its prior, and widens it for the new rows.
    distributed.fit(kf, *arrays(1.4 * X, function(1.4 * X) + Y - function(X) + 50, 400))
    kf.update(T, T_Y + 50)
    assert kf.n_rows == 4000 and tk.rmse(function(1.3 * T) + 50, kf.predict(1.3 * T).mean) < 0.05


def test_files_with_other_orders_of_columns_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(X[:60], columns=["a", "b", "c"]).assign(y=Y[:60])
    frame[:30].to_csv(tmp_path / "0.csv", index=False)
    frame[["c", "y", "a", "b"]][30:].to_csv(tmp_path / "1.csv", index=False)
    files = dd.read_csv(tmp_path / "*.csv")
    kf = distributed.fit(blank(), files.drop(columns="y"), files.y)
    expected = distributed.fit(blank(), *arrays(X[:60], Y[:60], 30))
    assert np.allclose(kf.predict(frame[["b", "c", "a"]]), expected.predict(X[:60]))
    distributed.fit(kf, files[["c", "b", "a"]], files.y)
    distributed.fit(expected, *arrays(X[:60], Y[:60], 30))
    assert np.allclose(kf.predict(T), expected.predict(T))


def own_cluster(**options):
    cluster = pytest.importorskip("distributed")
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    return cluster.Client(threads_per_worker=1, **quiet, **options)


def test_a_partitions_own_timeout_reaches_the_caller():
    def read(block):
        raise TimeoutError("the store did not answer")

    x, y = arrays(X[:60], Y[:60], 30)
    with own_cluster(n_workers=1), pytest.raises(TimeoutError, match="the store"):
        distributed.fit(blank(), x.map_blocks(read, meta=x._meta), y)


@pytest.mark.slow
@pytest.mark.parametrize("is_pinned", [True, False])
def test_a_task_that_kills_its_worker_is_given_up_and_named(is_pinned, tmp_path):
    def task(number):
        if number == 2:
            with open(tmp_path / "deaths", "a") as deaths:
                deaths.write("+")
            os._exit(1)

    settings = {"distributed.scheduler.allowed-failures": 1}
    with pytest.importorskip("dask").config.set(settings), own_cluster(n_workers=1) as client:
        workers = ClusterWorkers(client)
        held = workers.hold(int, [(k,) for k in range(4)])

        def work():
            return workers.gather(workers.map(task, held if is_pinned else held[2:3]))

        with pytest.raises(RuntimeError, match="partition 2 has killed its worker"):
            workers.beside(held, work) if is_pinned else work()
    assert (tmp_path / "deaths").read_text() == "++"


def test_the_allowed_failures_are_the_schedulers(tmp_path):
    def task(_):
        with open(tmp_path / "deaths", "a") as deaths:
            deaths.write("+")
        os._exit(1)

    with own_cluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}) as client:
        workers = ClusterWorkers(client)
        held = workers.hold(int, [(0,)])
        with pytest.raises(RuntimeError, match=r"allowed-failures \(0\)"):
            workers.beside(held, lambda: workers.gather(workers.map(task, held)))
    assert (tmp_path / "deaths").read_text() == "+"


@pytest.mark.parametrize("way", ["removed by the scheduler", "closed first", "its own wish"])
def test_a_worker_that_retires_was_not_killed(way, monkeypatch):
    monkeypatch.setattr("tnkalman.distributed.cluster.PATIENCE", 0.1)
    settings, retired = {"distributed.scheduler.allowed-failures": 0}, []

    def work():
        if not retired:
            retired.extend(client.who_has(held)[held[0].key])
            if way == "its own wish":  # as at the end of its lifetime
                (worker,) = (w for w in client.cluster.workers.values() if w.address in retired)
                client.sync(worker.close_gracefully)
            else:
                client.retire_workers(retired, remove=way != "closed first")
        return workers.gather(workers.map(abs, held))

    with (
        pytest.importorskip("dask").config.set(settings),
        own_cluster(n_workers=2, processes=False, protocol="tcp") as client,
    ):
        workers = ClusterWorkers(client)
        held = workers.hold(int, [(-k,) for k in range(4)])
        assert workers.beside(held, work) == [0, 1, 2, 3]
        assert retired[0] not in client.nthreads()
