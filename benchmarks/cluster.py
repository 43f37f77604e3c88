"""Ten million rows from Parquet on a local Dask cluster, with one worker and with two."""

import pickle
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client
from measure import peak_resident_mib, publish, written

import tnkalman as tk
from tnkalman import distributed
from tnkalman.distributed.cluster import ClusterWorkers

N_FILES, FILE_ROWS, INPUTS, RANK, NOISE = 20, 500_000, list("abcdef"), 6, 0.1


def function(X: np.ndarray) -> np.ndarray:
    return np.sin(X.sum(axis=1)) + np.cos(2 * X[:, ::2]).prod(axis=1)


def rows(count: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 1, (count, len(INPUTS)))
    return pd.DataFrame(X, columns=INPUTS).assign(y=function(X) + NOISE * random.normal(size=count))


def work_done(dask_worker) -> tuple[float, int, int, float]:
    """A worker's peak in MiB, the bytes it got from other workers, its tasks and their seconds."""
    state, timed = dask_worker.state, dask_worker.digests_total.items()
    busy = sum(
        s for key, s in timed if key[0] == "execute" and key[-2:] == ("thread-cpu", "seconds")
    )
    return (
        peak_resident_mib(),
        sum(each["total"] for each in dask_worker.transfer_incoming_log),
        state.executed_count,
        busy,
    )


def fitted(folder: Path, n_workers: int) -> dict:
    test, gathered, gather = rows(20_000, N_FILES), [], ClusterWorkers.gather

    def counted(workers, values):
        results = gather(workers, values)
        gathered.append(len(pickle.dumps(results)))
        return results

    kf = tk.TNIF(tk.HilbertBasis(len(INPUTS), 7, 1.0, 2.0, 2.5), NOISE**2, RANK)
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        Client(n_workers=n_workers, **local) as client,
        patch.object(ClusterWorkers, "gather", counted),
    ):
        table, start, own_start = dd.read_parquet(folder), time.perf_counter(), time.process_time()
        distributed.fit(kf, table[INPUTS], table.y)
        took, own = time.perf_counter() - start, time.process_time() - own_start
        peaks, moved, n_tasks, busy = zip(*client.run(work_done).values())
    mean, variance = kf.predict(test[INPUTS])
    error = tk.rmse(function(test[INPUTS].to_numpy()), mean)
    return {
        "Seconds": took,
        "Processor seconds in the workers' tasks": sum(busy),
        "Processor seconds in the client and the scheduler": own,
        "Tasks": sum(n_tasks),
        "Sums over the partitions": len(gathered),
        "A worker's peak memory, MiB": max(peaks),
        "Moved between workers, MiB": sum(moved) / 2**20,
        "Moved to the client, MiB": sum(gathered) / 2**20,
        "RMSE (95% coverage)": written(error, tk.coverage(test.y, mean, variance, NOISE**2)),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for k in range(N_FILES):
            rows(FILE_ROWS, k).to_parquet(Path(scratch) / f"part-{k:02}.parquet", index=False)
        one, two = (fitted(Path(scratch), n_workers) for n_workers in (1, 2))
    lines = [[name, one[name], two[name]] for name in one]
    lines.insert(1, ["Speed-up", 1.0, one["Seconds"] / two["Seconds"]])
    publish("many-filters.md", "cluster", ("Ten million rows", "One worker", "Two workers"), lines)
