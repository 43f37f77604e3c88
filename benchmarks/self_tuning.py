"""A TNIF that is told nothing, on rough streams, beside other models, and on a million rows."""

import contextlib
import io
import time
import warnings

import numpy as np
import public_data
from measure import in_new_process, peak_resident_mib, publish, seconds, written

import tnkalman as tk

PAGE = "self-tuning.md"
N_TEST, GP_ROWS, MOST_SECONDS = 2000, 1000, 45
"""scikit-learn's GP gets only that many rows, and any model only that long."""


def arm(X):
    return np.sin(np.cumsum(0.8 * X, axis=1)).sum(axis=1)


def sum_of_sines(X):
    k = np.arange(X.shape[1])
    return np.sin((1 + k % 4) * X + k).sum(axis=1)


def ridge(X):
    """It has one kink, along a direction that is no input's."""
    return abs(X @ np.linspace(0.2, 1, X.shape[1]))


FUNCTIONS = {
    "Arm of 5 joints": (arm, 5, 2000, 0.03),
    "Arm of 14 joints": (arm, 14, 20_000, 0.03),
    "Sum of sines": (sum_of_sines, 30, 20_000, 0.05),
    "Slanted ridge": (ridge, 8, 10_000, 0.03),
}
TABLES = "kin40k", "pol", "airfoil"


def sampled(function, n_inputs, count, noise, seed):
    """X, y and the function's values. `noise` is a share of its spread."""
    random = np.random.default_rng(seed)
    values = function(X := random.uniform(-1, 1, (count, n_inputs)))
    return X, values + noise * values.std() * random.normal(size=count), values


def problem(name):
    """X, y, X_test, y_test, and what the error is measured against."""
    if name in TABLES:
        X, y, X_test, y_test = public_data.table(name)
        order = np.random.default_rng(0).permutation(len(y))
        return X[order], y[order], X_test, y_test, y_test
    function, n_inputs, count, noise = FUNCTIONS[name]
    X, y, values = sampled(function, n_inputs, count + N_TEST, noise, seed=11)
    return X[N_TEST:], y[N_TEST:], X[:N_TEST], y[:N_TEST], values[:N_TEST]


# Each model takes standardised data, and gives the mean and the variance of a new reading.


def told_nothing(X, y, X_test, given=()):
    kf = tk.TNIF(*given)
    kf.update(X, y)
    mean, variance = kf.predict(X_test)
    return mean, variance + kf.noise_variance


def on_fitted_basis(X, y, X_test):
    return told_nothing(X, y, X_test, tk.fit_basis(X, y))


def regressor(X, y, X_test):
    from tnkalman.estimators import TensorGPRegressor

    mean, std = TensorGPRegressor().fit(X, y).predict(X_test, return_std=True, include_noise=True)
    return mean, std**2


def exact_gp(X, y, X_test):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    start = np.full(X.shape[1], X.shape[1] ** 0.5)
    model = GaussianProcessRegressor(1.0 * kernels.RBF(start) + kernels.WhiteKernel(0.1))
    mean, std = model.fit(X[:GP_ROWS], y[:GP_ROWS]).predict(X_test, return_std=True)
    return mean, std**2


def network(X, y, X_test):
    from sklearn.neural_network import MLPRegressor

    model = MLPRegressor(hidden_layer_sizes=(128, 128), early_stopping=True, random_state=0)
    return model.fit(X, y).predict(X_test), np.nan


def adaptive_train(X, y, X_test):
    """On 8 Legendre polynomials an input, with a tenth of the rows to choose the ranks by."""
    import tensap

    count, ranges = len(y) // 10, zip(X.min(axis=0), X.max(axis=0))
    laws = [tensap.UniformRandomVariable(*each) for each in ranges]
    solver = tensap.TreeBasedTensorLearning.tensor_train(X.shape[1], tensap.SquareLossFunction())
    solver.bases = tensap.FunctionalBases(
        [tensap.PolynomialFunctionalBasis(law.orthonormal_polynomials(), range(8)) for law in laws]
    )
    solver.training_data, solver.test_data = [X[count:], y[count:]], [X[:count], y[:count]]
    solver.test_error = solver.rank_adaptation = solver.model_selection = True
    solver.alternating_minimization_parameters |= {"max_iterations": 5, "stagnation": 1e-4}
    solver.linear_model_learning.error_estimation = False
    with contextlib.redirect_stdout(io.StringIO()):
        return solver.solve()[0](X_test).ravel(), np.nan


MODELS = {
    "`TNIF()`": told_nothing,
    "`fit_basis`, rank 10": on_fitted_basis,
    "The regressor": regressor,
    "scikit-learn's GP": exact_gp,
    "Network": network,
    "tensap": adaptive_train,
}


def run(model, name):
    """The error over y's spread with the coverage, and the seconds with the peak of memory."""
    warnings.simplefilter("ignore")
    X, y, X_test, y_test, truth = problem(name)
    (center, scale), (level, spread) = ((each.mean(axis=0), each.std(axis=0)) for each in (X, y))
    start = time.perf_counter()
    mean, variance = MODELS[model](
        (X - center) / scale, (y - level) / spread, (X_test - center) / scale
    )
    spent, mean = time.perf_counter() - start, level + spread * mean
    inside = np.mean(abs(y_test - mean) < 1.96 * spread * np.sqrt(variance))
    scores = written(
        tk.rmse(truth, mean) / y_test.std(), np.nan if np.isnan(variance).any() else inside
    )
    return scores, f"{spent:.1f} s, {peak_resident_mib():,.0f} MiB"


def run_in_time(model, name):
    try:
        return in_new_process(run, model, name, limit=MOST_SECONDS)
    except TimeoutError:
        return "-", f"over {MOST_SECONDS} s"
    except np.linalg.LinAlgError:
        return "-", "failed"


def million():
    """Each call ends a block, so the longest call bounds the longest row."""
    kf, rows = tk.TNIF(), []
    X_test, y_test, truth = sampled(arm, 14, N_TEST, 0.03, seed=0)
    for until in (2048, 20_480, 204_800, 1_024_000):
        since, spent = kf.n_rows, []
        while kf.n_rows < until:
            X, y, _ = sampled(arm, 14, 2048, 0.03, seed=kf.n_rows + 1)
            for block in np.split(np.arange(2048), 8):
                spent.append(seconds(lambda: kf.update(X[block], y[block])))  # noqa: B023
        mean, variance = kf.predict(X_test)
        covered = tk.coverage(y_test, mean, variance, kf.noise_variance)
        scores = written(tk.rmse(truth, mean) / truth.std(), covered)
        times = 1e6 * sum(spent) / (until - since), max(spent)
        rows.append([until, *times, kf.nbytes // 1000, peak_resident_mib(), scores])
    return rows


def rough_streams(count=14_000, start=2100):
    """For each fault, the rows and the function that holds at their end."""
    X, y, values = sampled(arm, 4, count, 0.05, seed=5)
    noise, row = y - values, np.arange(count)
    is_early, is_late = row < start, row >= count // 2
    idle = np.where(is_early[:, None], 0.3 + 0.003 * X, X)
    frozen = np.sort(np.r_[row, np.full(20_000, count // 2)])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 11)] * 4, indexing="ij"), -1).reshape(-1, 4)
    return {
        "None": (X, y, arm),
        f"y is 0 for {start:,} rows": (X, y * ~is_early, arm),
        f"The inputs idle for {start:,} rows": (idle, arm(idle) + noise, arm),
        "The first 10 readings are -999": (X, np.where(row < 10, -999, y), arm),
        "One row repeats 20,000 times": (X[frozen], y[frozen], arm),
        "y jumps by 20 halfway": (X, y + 20 * is_late, lambda X: arm(X) + 20),
        "y changes its sign halfway": (X, np.where(is_late, -y, y), lambda X: -arm(X)),
        "A grid in the order of its loops": (grid, arm(grid) + np.resize(noise, len(grid)), arm),
    }


def on_rough_stream(name, X, y, function):
    kf, (X_test, y_test, values) = tk.TNIF(), sampled(arm, 4, N_TEST, 0.05, seed=6)
    spent, truth = seconds(lambda: kf.update(X, y)), function(X_test)
    mean, variance = kf.predict(X_test)
    covered = tk.coverage(truth + y_test - values, mean, variance, kf.noise_variance)
    return [name, written(tk.rmse(truth, mean) / truth.std(), covered), spent]


def on_magnetic_map(runs, last):
    """The vertical field from every reading, beside an exact GP on every 25th."""

    def read(runs):
        files = ([folder / f"{run}-{part}.csv" for run in runs] for part in ("loc", "mag"))
        X, field = (np.vstack([np.loadtxt(file, delimiter=",") for file in own]) for own in files)
        return X, field[:, 2]

    folder = public_data.folder("magnetic")
    (X, y), (X_test, y_test), kf = read(runs), read([last]), tk.TNIF()
    spent, level = seconds(lambda: kf.update(X, y)), y.mean()
    gp = tk.ExactFilter(*tk.fit_basis(X[::25], y[::25] - level, max_basis=64))
    gp.update(X[::25], y[::25] - level)
    scores = []
    for model, truth in ((kf, y_test), (gp, y_test - level)):
        mean, variance = model.predict(X_test)
        covered = tk.coverage(truth, mean, variance, model.noise_variance)
        scores.append(written(tk.rmse(truth, mean), covered))
    return [", ".join(map(str, runs)), last, *scores, y_test.std(), spent]


def main():
    warnings.filterwarnings("ignore", "This filter has set aside")
    rows = [on_rough_stream(name, *stream) for name, stream in rough_streams().items()]
    publish(PAGE, "rough", ["Fault", "Error", "Seconds"], rows)
    header = "Runs learnt", "Test run", "`TNIF()`", "Exact GP", "A constant", "The TNIF's seconds"
    publish(PAGE, "maps", header, [on_magnetic_map([1, 2, 4], 3), on_magnetic_map([2, 3, 4], 5)])

    found = {}
    for name in (*FUNCTIONS, *TABLES):
        found[name] = [run_in_time(model, name) for model in MODELS]
        print(name, found[name], flush=True)
    for k, table in enumerate(("errors", "costs")):
        rows = [[name, *(each[k] for each in results)] for name, results in found.items()]
        publish(PAGE, table, ["Problem", *MODELS], rows)
    header = "Rows", "µs a row since the line above", "Longest block, s", "`nbytes`, KB"
    publish(PAGE, "million", [*header, "Process peak, MiB", "Error"], in_new_process(million))
