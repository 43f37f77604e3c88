"""One row at a time, as in a control loop: predict it with its variance, then learn it."""

import gc
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import public_data
from measure import in_new_process, publish
from scipy.linalg import blas, cholesky, solve_triangular
from sklearn.gaussian_process.kernels import RBF
from smoothing import LENGTHSCALES, NOISE
from sparse_gp import RecursiveSparseGP

import tnkalman as tk

FIRST, TIMED, FANTASY_ROWS = 4096, 2048, 4

Step = Callable[[np.ndarray, float], float]
"""It predicts a row, learns it, and gives the predicted mean."""


class Stream(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    lengthscales: np.ndarray
    signal: float
    noise: float

    @property
    def kernel(self) -> Any:
        return self.signal * RBF(self.lengthscales)


def stream(name: str) -> Stream:
    rows = slice(FIRST + TIMED)
    if name == "kin40k":
        X, y = public_data.table("kin40k")[:2]
        return Stream(X[rows], y[rows], np.array(LENGTHSCALES), 1.6, NOISE)
    t, random = np.linspace(0, 1, FIRST + TIMED), np.random.default_rng(0)
    X = 4 * np.sin(np.outer(t, [47, 61]) + np.arange(2))
    bumps = np.exp(-((X[:, None] - random.uniform(-5, 5, (30, 2))) ** 2).sum(axis=2) / 2.5)
    y = bumps @ random.normal(size=30) + 0.05 * random.normal(size=len(t))
    return Stream(X, y, np.full(2, 1.5), 1.0, 0.0025)


def of_filter(make: Callable[..., Any], given: Stream) -> Step:
    kf = make(
        tk.MercerBasis(given.X, given.lengthscales, given.signal, tolerance=1e-5), given.noise
    )
    kf.update(given.X[:FIRST], given.y[:FIRST])

    def step(x, y):
        mean, _ = kf.predict(x)
        kf.update(x, y)
        return mean[0]

    return step


def sparse_start(count: int, given: Stream) -> tuple[RecursiveSparseGP, Callable[..., Any]]:
    """The model after the first rows; and a row's features and noise, by numpy alone."""
    points = np.random.default_rng(0).permutation(given.X[:FIRST])[:count]
    model = RecursiveSparseGP(given.kernel, given.noise, points, 64)
    model.update(given.X[:FIRST], given.y[:FIRST])
    root = np.asfortranarray(model.root)

    def features(x):
        offsets = (points - x) / given.lengthscales
        near = given.signal * np.exp(-0.5 * np.vecdot(offsets, offsets))
        phi = blas.dtrsv(root, near, lower=True)
        return phi, given.noise + given.signal - phi @ phi

    return model, features


def sparse_gp(count: int, given: Stream) -> Step:
    model, features = sparse_start(count, given)

    def step(x, y):
        phi, noise = features(x)
        mean = phi @ model.w
        model.one_row(phi, y, noise)  # which works out the variance on its way
        return mean

    return step


def filterpy(given: Stream) -> Step:
    from filterpy.kalman import KalmanFilter

    model, features = sparse_start(256, given)
    kf = KalmanFilter(dim_x=256, dim_z=1)
    kf.x, kf.P = model.w[:, None], np.triu(model.P) + np.triu(model.P, 1).T

    def step(x, y):
        phi, noise = features(x)
        kf.update(y, noise, phi[None])
        return y - kf.y.item()

    return step


def fantasy(given: Stream) -> Step:
    import gpytorch
    import torch
    from rivals import exact_model

    X, y = torch.from_numpy(given.X / given.lengthscales), torch.from_numpy(given.y)
    models = [exact_model(X[:FIRST], y[:FIRST], 1.0, given.signal, given.noise)]

    @torch.no_grad()
    def predict(row):
        with gpytorch.settings.max_cholesky_size(10**5), gpytorch.settings.fast_pred_var():
            made = models[0](row)
            return made.mean.item(), made.variance

    @torch.no_grad()
    def step(x, y):
        mean, _ = predict(row := torch.from_numpy(x[None] / given.lengthscales))
        with gpytorch.settings.max_cholesky_size(10**5):
            models.append(models.pop().get_fantasy_model(row, torch.tensor([y])))
        return mean

    predict(X[:1])  # fills the caches that a fantasy model extends
    return step


def exact_means(given: Stream) -> np.ndarray:
    """What the fantasy model would predict for all rows."""
    root = cholesky(given.kernel(given.X) + given.noise * np.eye(len(given.y)), lower=True)
    return (given.y - root.diagonal() * solve_triangular(root, given.y, lower=True))[FIRST:]


def river_linear(given: Stream) -> Step:
    from river.linear_model import BayesianLinearRegression

    model = BayesianLinearRegression()
    predict = getattr(model, "predict_dist_one", None) or partial(model.predict_one, with_dist=True)

    def step(x, y):
        row = dict(enumerate(x.tolist()))
        mean = predict(row).mu
        model.learn_one(row, y)
        return mean

    for x, y in zip(given.X[:FIRST], given.y):
        model.learn_one(dict(enumerate(x.tolist())), y)
    return step


def told_nothing(*_):
    return tk.TNIF()


IN_BLOCKS = partial(tk.TNSRKF, mean_rank=10, sqrt_rank=2, method="potter", block=16)
MODELS = {
    "TNIF, rank 10": partial(of_filter, tk.TNIF),
    "`TNIF()`": partial(of_filter, told_nothing),
    "TNSRKF in blocks": partial(of_filter, IN_BLOCKS),
    "Recursive sparse GP, 256 points": partial(sparse_gp, 256),
    "Recursive sparse GP, 1,024 points": partial(sparse_gp, 1024),
    "filterpy, on those 256 points": filterpy,
    "GPyTorch's fantasy model": fantasy,
    "river's Bayesian linear model": river_linear,
}


def run(model: str, name: str) -> list[float]:
    """The milliseconds of the median, the 99th percentile, the worst and the mean row; the RMSE."""
    warnings.simplefilter("ignore")
    given, is_exact = stream(name), MODELS[model] is fantasy
    step, means, times = MODELS[model](given), [], []
    gc.freeze()  # or the worst row is that in which Python happens to scan all that was imported
    for row in range(FIRST, FIRST + (FANTASY_ROWS if is_exact else TIMED)):
        start = time.perf_counter()
        means.append(step(given.X[row], given.y[row]))
        times.append(1e3 * (time.perf_counter() - start))
    if is_exact:
        first, means = means, exact_means(given)
        assert np.allclose(first, means[:FANTASY_ROWS], atol=1e-4)
    return [*np.quantile(times, [0.5, 0.99, 1]), np.mean(times), tk.rmse(given.y[FIRST:], means)]


def main() -> None:
    for name, table in (("kin40k", "loop"), ("A path", "loop on a path")):
        rows = []
        for model in MODELS:
            rows.append([model, *in_new_process(run, model, name)])
            print(*rows[-1], flush=True)
        header = f"{name}, ms a row", "Median", "99%", "Worst", "Mean", "RMSE"
        publish("benchmarks.md", table, header, rows)
