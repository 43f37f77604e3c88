"""The regressor's defaults on public tables, beside its own parts and other models."""

import numpy as np
import public_data
import variational
from matplotlib.figure import Figure
from measure import SEEDS, plain_log_ticks, publish, publish_figure, seconds, written
from parts import nearest_rows_alone, train_alone
from sklearn.ensemble import HistGradientBoostingRegressor

import tnkalman as tk
from tnkalman.estimators import TensorGPRegressor

TABLES = "airfoil", "concrete", "energy", "kin8nm", "pol", "kin40k"
OURS, SPARSE, TREES = "Regressor", "Sparse variational GP", "500 boosted trees"
PARTS = {"Nearest rows alone": nearest_rows_alone, "Train alone": train_alone}
STYLES = {OURS: "C3o", SPARSE: "C0s-", TREES: "C2^-"}


def one_run(data: public_data.Split, seed: int) -> dict[str, list[tuple[float, float, float]]]:
    """For each method, its seconds, RMSE and coverage at each stage of its fit."""
    X, y, X_test, y_test = data

    def scores(time: float, mean: np.ndarray | None, std: np.ndarray | None = None) -> tuple:
        error = np.nan if mean is None else tk.rmse(y_test, mean)
        return time, error, np.nan if std is None else tk.coverage(y_test, mean, std**2)

    def trees(count: int) -> tuple:
        model = HistGradientBoostingRegressor(
            max_iter=count, early_stopping=False, random_state=seed
        )
        return scores(seconds(lambda: model.fit(X, y)), model.predict(X_test))

    ours = TensorGPRegressor(random_state=seed)
    time = seconds(lambda: ours.fit(X, y))
    return {
        OURS: [scores(time, *ours.predict(X_test, return_std=True, include_noise=True))],
        **{name: [scores(np.nan, part(ours, X_test))] for name, part in PARTS.items()},
        SPARSE: [scores(*each) for each in variational.on_the_way(X, y, X_test, seed)],
        TREES: [trees(count) for count in (100, 500)],
    }


def main() -> None:
    figure, errors, times = Figure(figsize=(11, 6), layout="constrained"), [], []
    for name, ax in zip(TABLES, figure.subplots(2, 3).flat):
        data = public_data.table(name)
        runs = [one_run(data, seed) for seed in SEEDS]
        medians = {method: np.median([run[method] for run in runs], axis=0) for method in runs[0]}
        size = "{:,} x {}".format(*data[0].shape)
        errors.append([name, size, *(written(*stages[-1, 1:]) for stages in medians.values())])
        times.append([name, *(medians[method][-1, 0] for method in STYLES)])
        for method, style in STYLES.items():
            ax.loglog(*medians[method].T[:2], style, label=method.replace("500", "100 and 500"))
        ax.set_title(f"{name}, {size}")
        plain_log_ticks(ax)
    figure.supxlabel("seconds to fit")
    figure.supylabel("test RMSE")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    publish_figure(figure, "tables")
    publish("accuracy.md", "tables", ("Data", "Rows x D", *medians), errors)
    publish("benchmarks.md", "fits", ("Seconds to fit", *STYLES), times)
