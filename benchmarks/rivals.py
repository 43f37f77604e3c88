"""Other ways to a GP posterior online. Each gives its seconds a row and its test predictions."""

import warnings
from functools import reduce
from typing import NamedTuple

import gpytorch
import numpy as np
import teneva
import tensornetwork as tn
import torch
from filterpy.kalman import KalmanFilter
from measure import best_seconds, seconds
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Kernel
from sparse_gp import RecursiveSparseGP

import tnkalman as tk


class Case(NamedTuple):
    basis: tk.HilbertBasis
    noise: float
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    @property
    def kernel(self) -> Kernel:
        """The kernel that the basis approximates."""
        return self.basis.signal_variance * RBF(self.basis.lengthscale[0])


Result = tuple[float, np.ndarray]


def whole_graphs(problem: Case, trained: tk.TNSRKF) -> Result:
    """The contractions of a Potter step, each done whole by tensornetwork. It leaves out the
    QR steps, and the predictions are the trained filter's, since the graphs are the same."""
    row = {"x": problem.X[0], "y": problem.y[0]}
    networks = [trained.network(name, **row) for name in ("predictive_mean", "predictive_variance")]
    for name in ("mean_projection", "gain_projection", "covariance_term_1", "potter_term"):
        networks += [trained.network(name, **row, site=d) for d in range(problem.basis.n_dims)]

    def step() -> None:
        for network in networks:
            tn.contractors.greedy(network.nodes(), ignore_edge_order=True)

    return best_seconds({0: step}, 5)[0], trained.predict(problem.X_test).mean


def teneva_tnkf(problem: Case, mean_rank: int) -> Result:
    """At covariance rank 1, the only one at which it stays positive definite on the tanks."""
    factors = problem.basis.prior_factors()
    state = [
        [np.zeros((1, len(f), 1)) for f in factors],
        [(f @ f.T).reshape(1, -1, 1) for f in factors],
    ]

    def learn() -> None:
        for row, y in zip(zip(*problem.basis.features(problem.X)), problem.y):
            (w, P), phi = state, [f[None, :, None] for f in row]
            g = [(core.reshape(len(f), -1) @ f)[None, :, None] for core, f in zip(P, row)]
            S = teneva.mul_scalar(phi, g) + problem.noise
            w = teneva.add(w, teneva.mul(g, (y - teneva.mul_scalar(phi, w)) / S))
            P = teneva.sub(P, teneva.mul([np.outer(c, c).reshape(1, -1, 1) for c in g], 1 / S))
            state[:] = teneva.truncate(w, 1e-14, mean_rank), teneva.truncate(P, 1e-14, 1)

    time, rows = seconds(learn), zip(*problem.basis.features(problem.X_test))
    mean = [teneva.mul_scalar([f[None, :, None] for f in row], state[0]) for row in rows]
    return time / len(problem.y), np.array(mean)


def filterpy_dense(problem: Case) -> Result:
    def features(X: np.ndarray) -> np.ndarray:
        return np.array([reduce(np.kron, row) for row in zip(*problem.basis.features(X))])

    root, H = reduce(np.kron, problem.basis.prior_factors()), features(problem.X)
    kf = KalmanFilter(dim_x=len(root), dim_z=1)
    kf.P = root @ root.T
    time = seconds(lambda: [kf.update(y, problem.noise, h[None]) for h, y in zip(H, problem.y)])
    return time / len(H), features(problem.X_test) @ kf.x.ravel()


def sklearn_refit(problem: Case) -> Result:
    """One refit, with the kernel fixed, at the last row."""
    gp = GaussianProcessRegressor(problem.kernel, alpha=problem.noise, optimizer=None)
    return best_seconds({0: lambda: gp.fit(problem.X, problem.y)}, 3)[0], gp.predict(problem.X_test)


def exact_model(
    X: torch.Tensor, y: torch.Tensor, lengthscale: float, signal: float, noise: float
) -> gpytorch.models.ExactGP:
    class Model(gpytorch.models.ExactGP):
        def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))

    model = Model(
        X, y, gpytorch.likelihoods.GaussianLikelihood(None, gpytorch.constraints.Positive())
    )
    model.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    model = model.double().eval()
    model.likelihood.noise, model.kernel.outputscale = noise, signal
    model.kernel.base_kernel.lengthscale = lengthscale
    return model


def gpytorch_fantasy(problem: Case, last: int = 5) -> Result:
    """`get_fantasy_model` on each of the last rows."""
    X, y, X_test = (torch.from_numpy(a.copy()) for a in (problem.X, problem.y, problem.X_test))
    kernel = problem.basis.lengthscale[0], problem.basis.signal_variance
    model = exact_model(X[:-last], y[:-last], *kernel, problem.noise)
    models, times = [model], []
    with (
        torch.no_grad(),
        gpytorch.settings.max_cholesky_size(10**5),
        warnings.catch_warnings(action="ignore"),
    ):
        model(X_test[:1])  # fills the caches that a fantasy model extends
        for row in range(len(y) - last, len(y)):
            new = X[row : row + 1], y[row : row + 1]
            times.append(
                seconds(lambda new=new: models.append(models.pop().get_fantasy_model(*new)))
            )
        return min(times), models[0](X_test).mean.numpy()


def recursive_sparse(problem: Case, n_inducing: int, block: int) -> Result:
    """At random training inputs."""
    points = np.random.default_rng(0).permutation(problem.X)[:n_inducing]
    model = RecursiveSparseGP(problem.kernel, problem.noise, points, block)
    time = seconds(lambda: model.update(problem.X, problem.y))
    return time / len(problem.y), model.predict(problem.X_test).mean
