"""Thompson sampling on a TNIF, beside the same loop on scikit-learn's GP and random search."""

import time
import warnings

import numpy as np
from measure import publish

import tnkalman as tk

N_FIRST, N_RUNS, SEEDS = 20, 200, range(7)
N_CANDIDATES, REFIT_EVERY = 1000, 10


def ackley(X):
    Z = 15 * X - 5
    cone, ripples = np.sqrt(np.mean(Z**2, axis=-1)), np.cos(2 * np.pi * Z).mean(axis=-1)
    return 20 * (1 - np.exp(-cone / 5)) + np.e - np.exp(ripples)


def hartmann(X):
    """Above its least value. Its second valley is at 0.119."""
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
    depths = np.exp(-(widths * (X[..., None, :] - centres) ** 2).sum(axis=-1))
    return 3.32237 - depths @ [1, 1.2, 3, 3.2]


def by_train(function, X, random):
    kf = tk.TNIF(bounds=(box := [(0, 1)] * X.shape[1]))
    kf.update(X, function(X))
    while len(X) < N_RUNS:
        X = np.vstack([X, x := kf.sample_functions(1, random).minimize(box).x[:, 0]])
        kf.update(x, function(x))
    return X


def by_gp(function, X, random):
    """A draw is taken at candidates: half uniform, and half near the best run so far."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    lengthscales = np.full(X.shape[1], 0.5)
    kernel = 1.0 * kernels.Matern(lengthscales, (0.01, 100), nu=2.5)
    kernel += kernels.WhiteKernel(1e-3, (1e-8, 1))
    while len(X) < N_RUNS:
        optimizer = None if len(X) % REFIT_EVERY else "fmin_l_bfgs_b"
        gp = GaussianProcessRegressor(kernel, optimizer=optimizer, normalize_y=True)
        kernel, shape = gp.fit(X, y := function(X)).kernel_, (N_CANDIDATES // 2, X.shape[1])
        steps = random.normal(size=shape) * 10 ** random.uniform(-2, -0.7, (shape[0], 1))
        candidates = np.vstack([random.random(shape), (X[y.argmin()] + steps).clip(0, 1)])
        mean, covariance = gp.predict(candidates, return_cov=True)
        covariance -= 0.99 * kernel.k2.noise_level * y.var() * np.eye(N_CANDIDATES)
        drawn = random.multivariate_normal(mean, covariance, method="cholesky")
        X = np.vstack([X, candidates[drawn.argmin()]])
    return X


def at_random(function, X, random):
    return np.vstack([X, random.random((N_RUNS - len(X), X.shape[1]))])


METHODS = {"`TNIF()`": by_train, "scikit-learn": by_gp, "Random search": at_random}
PROBLEMS = {"Ackley, 10 inputs": (ackley, 10), "Hartmann, 6 inputs": (hartmann, 6)}


def cell(method, function, n_inputs):
    start, least = time.perf_counter(), []
    for random in map(np.random.default_rng, SEEDS):
        least.append(function(method(function, random.random((N_FIRST, n_inputs)), random)).min())
    low, median, high = np.quantile(least, [0, 0.5, 1])
    spent = (time.perf_counter() - start) / len(SEEDS)
    print(method.__name__, function.__name__, np.round(least, 3), flush=True)
    return f"{median:.3f} ({low:.3f} to {high:.3f}; {spent:.0f} s)"


def main():
    warnings.simplefilter("ignore")
    rows = [
        [name, *(cell(method, *problem) for method in METHODS.values())]
        for name, problem in PROBLEMS.items()
    ]
    publish("questions.md", "optimum", ["Function", *METHODS], rows)
