"""Several outputs: a robot's seven torques in a loop, and a simulator's two fidelities."""

import gc
import time
import warnings

import numpy as np
import public_data
from measure import in_new_process, publish, written
from scipy.io import loadmat

import tnkalman as tk

FIRST, SCORED = 2048, 2500
"""The models take so many rows at once, and are scored from that row on."""
WINDOW, FITTED, N_STEPS = 1024, 1024, 60
N_CHEAP, N_CHEAP_FOR_SMT = 4000, 1000


def tnif_loop(X, Y):
    kf = tk.TNIF()
    kf.update(X[:FIRST], Y[:FIRST])

    def step(row):
        made = kf.forecast(X[row], include_noise=True)
        kf.update(X[row], Y[row])
        return made.mean[0], made.variance[0] ** 0.5

    return step


def regressor_loop(X, Y):
    from tnkalman.estimators import TensorGPRegressor

    model = TensorGPRegressor().partial_fit(X[:FIRST], Y[:FIRST])

    def step(row):
        mean, std = model.forecast(X[row : row + 1], return_std=True, include_noise=True)
        model.partial_fit(X[row : row + 1], Y[row : row + 1])
        return mean[0], std[0]

    return step


def gpytorch_loop(X, Y):
    """An exact GP on the latest rows, with one Matern kernel for all torques, fitted once."""
    import gpytorch
    import torch

    center, scale = Y[:FIRST].mean(axis=0), Y[:FIRST].std(axis=0)
    Z = torch.tensor((X - X[:FIRST].mean(axis=0)) / X[:FIRST].std(axis=0))
    W = torch.tensor((Y - center) / scale)

    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))

    rows = torch.arange(0, FIRST, FIRST // FITTED)
    model = Model(Z[rows], W[rows].T, gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=21))
    model.kernel.base_kernel.lengthscale, model.likelihood.noise = 10.0, 0.01
    optimizer = torch.optim.Adam(model.double().parameters(), lr=0.1)
    with gpytorch.settings.max_cholesky_size(10**5):
        for _ in range(N_STEPS):
            optimizer.zero_grad()
            (-model.likelihood(model(Z[rows])).log_prob(W[rows].T).mean()).backward()
            optimizer.step()

    @torch.no_grad()
    def step(row):
        """The torques share the Cholesky factor, which the model's own batches would repeat."""
        own, noise = Z[row - WINDOW : row + 1], model.likelihood.noise
        root = model.kernel(own).add_diagonal(noise).cholesky().to_dense()
        errors = torch.linalg.solve_triangular(root[:-1, :-1], W[row - WINDOW : row], upper=False)
        return center + scale * (root[-1, :-1] @ errors).numpy(), scale * root[-1, -1].item()

    return step


LOOPS = {"`TNIF()`": tnif_loop, "The regressor": regressor_loop, "GPyTorch": gpytorch_loop}


def torques(name):
    warnings.simplefilter("ignore")
    table = loadmat(public_data.folder("sarcos") / "sarcos_inv_test.mat")["sarcos_inv_test"]
    X, Y, start = table[:, :21], table[:, 21:], time.perf_counter()
    step, made, times = LOOPS[name](X, Y), [], []
    first = time.perf_counter() - start
    gc.freeze()
    for row in range(FIRST, len(X)):
        start = time.perf_counter()
        made.append(step(row))
        times.append(1e3 * (time.perf_counter() - start))
    (mean, std), Y = np.swapaxes(made[SCORED - FIRST :], 0, 1), Y[SCORED:]
    error = np.mean((mean - Y) ** 2 / Y.var(axis=0))
    times = times[SCORED - FIRST :]
    return written(error, tk.coverage(Y, mean, std**2)), np.mean(times), max(times), first


def arm(X):
    return np.sin(np.cumsum(X, axis=1)).sum(axis=1)


def borehole(X):
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    rw, r, Tu, Hu, Tl, Hl, L, Kw = (low + (high - low) * (X + 1) / 2).T
    rest = 2 * L * Tu / (np.log(r / rw) * rw**2 * Kw) + Tu / Tl
    flow = Tu * (Hu - Hl) / np.log(r / rw)
    return np.c_[5 * flow / (1.5 + rest), 2 * np.pi * flow / (1 + rest)]


PAIRS = {
    "An arm, plus a trend": (
        lambda X: np.c_[arm(X), 1.3 * arm(X) + X[:, 0] + X[:, 1] * X[:, 2]],
        120,
    ),
    "An arm, with a varying gain": (lambda X: np.c_[arm(X), (1 + 0.2 * X[:, 0]) * arm(X)], 120),
    "Borehole": (borehole, 20),
}


def tnif_fidelities(X, Y, T):
    kf = tk.TNIF()
    kf.update(X, Y, skip_missing=True)
    kf.refit()
    return np.array(kf.predict(T))[..., 1]


def dear_alone(X, Y, T):
    kf = tk.TNIF()
    kf.update(X[N_CHEAP:], Y[N_CHEAP:, 1])
    kf.refit()
    return kf.predict(T)


def tnif_on_fewer(X, Y, T):
    return tnif_fidelities(X[N_CHEAP - N_CHEAP_FOR_SMT :], Y[N_CHEAP - N_CHEAP_FOR_SMT :], T)


def smt_fidelities(X, Y, T):
    from smt.applications import MFK

    model = MFK(theta0=[0.1] * X.shape[1], eval_noise=True, n_start=1, print_global=False)
    cheap = slice(N_CHEAP - N_CHEAP_FOR_SMT, N_CHEAP)
    model.set_training_values(X[cheap], Y[cheap, 0], name=0)
    model.set_training_values(X[N_CHEAP:], Y[N_CHEAP:, 1])
    model.train()
    return model.predict_values(T)[:, 0], model.predict_variances(T)[:, 0]


CO_KRIGING = {
    "`TNIF()`": tnif_fidelities,
    "On 1,000 cheap runs": tnif_on_fewer,
    "SMT, on those 1,000": smt_fidelities,
    "The dear runs alone": dear_alone,
}


def fidelities(name, method):
    warnings.simplefilter("ignore")
    (both, n_dear), random = PAIRS[name], np.random.default_rng(0)
    X, T = (random.uniform(-1, 1, (count, 8)) for count in (N_CHEAP + n_dear, 1000))
    truth, noise = both(T)[:, 1], 0.02 * both(T).std(axis=0)
    Y = both(X) + noise * random.normal(size=(len(X), 2))
    Y[:N_CHEAP, 1] = Y[N_CHEAP:, 0] = np.nan
    start = time.perf_counter()
    mean, variance = CO_KRIGING[method](X, Y, T)
    spent = time.perf_counter() - start
    cell = written(tk.rmse(truth, mean) / truth.std(), tk.coverage(truth, mean, variance))
    return f"{cell}, {spent:.0f} s"


def main():
    rows = [
        [f"{name}; {n_dear} dear runs", *(in_new_process(fidelities, name, m) for m in CO_KRIGING)]
        for name, (_, n_dear) in PAIRS.items()
    ]
    publish("outputs.md", "fidelities", ["Simulator", *CO_KRIGING], rows)
    header = "Model", "Error", "Mean row, ms", "Worst row, ms", "First rows, s"
    publish("outputs.md", "torques", header, [[n, *in_new_process(torques, n)] for n in LOOPS])
