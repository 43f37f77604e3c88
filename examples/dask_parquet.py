"""Learn a folder of Parquet files on a Dask cluster, without gathering the table in one place.

The last column is the target. A sample sets the kernel, and the last file is kept back for testing.
"""

import tempfile
from pathlib import Path

import common
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client
from matplotlib.figure import Figure

import tnkalman as tk
from tnkalman import distributed

SAMPLE_ROWS = 2000


def write_made_up_table(folder: Path, n_rows: int) -> None:
    """Eight files that each hold another range of the first input, and a ninth that holds all."""
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (n_rows, 5))
    y = np.sin(2 * X.sum(axis=1)) + X[:, 0] * X[:, 4] + 0.1 * random.normal(size=n_rows)
    table = pd.DataFrame(X, columns=list("abcde")).assign(y=y)
    *parts, test = np.array_split(np.arange(n_rows), 9)
    ordered = table.iloc[: test[0]].sort_values("a")
    for k, part in enumerate([*(ordered.iloc[rows] for rows in parts), table.iloc[test]]):
        part.to_parquet(folder / f"part-{k}.parquet", index=False)


def learn(folder: Path) -> tuple[tk.TNIF, pd.DataFrame]:
    *files, last = sorted(folder.glob("*.parquet"))
    table = dd.read_parquet(files)
    *inputs, target = table.columns
    sample = table.sample(frac=min(SAMPLE_ROWS / len(table), 1), random_state=0).compute()
    basis, noise_variance = tk.fit_basis(sample[inputs], sample[target])
    kf = distributed.fit(tk.TNIF(basis, noise_variance, mean_rank=6), table[inputs], table[target])
    return kf, pd.read_parquet(last)


if __name__ == "__main__":
    args = common.options(__doc__, data="a folder of Parquet files; without it, they are made up")
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with tempfile.TemporaryDirectory() as scratch, Client(**local, dashboard_address=None):
        if not args.data:
            write_made_up_table(Path(scratch), args.rows or 180_000)
        kf, test = learn(args.data or Path(scratch))

    y, (mean, variance) = test.iloc[:, -1].to_numpy(), kf.predict(test.iloc[:, :-1])
    covered = tk.coverage(y, mean, variance, kf.noise_variance)
    print(f"after {kf.n_rows:,} rows: RMSE {tk.rmse(y, mean):.3f}, coverage {covered:.1%}")

    figure = Figure(figsize=(9, 4), layout="constrained")
    scatter, calibration = figure.subplots(1, 2)
    scatter.plot(mean[:3000], y[:3000], ".", markersize=2)
    scatter.axline((y.mean(), y.mean()), slope=1, color="0.3", linewidth=0.8)
    scatter.set(title="The file that was kept back", xlabel="predicted", ylabel="measured")
    tk.plotting.plot_calibration(y, mean, np.sqrt(variance + kf.noise_variance), ax=calibration)
    calibration.set_title("Its intervals")
    common.save(figure, args.out, "dask_parquet")
