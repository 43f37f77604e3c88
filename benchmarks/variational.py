"""GPyTorch's sparse variational GP, with natural gradients for its posterior."""

import time
from collections.abc import Iterator

import gpytorch
import numpy as np
import torch

N_INDUCING, BATCH = 512, 512
ROWS_PER_STEP, LEAST_STEPS, MOST_STEPS = 40, 160, 640


class SparseVariationalGP(gpytorch.models.ApproximateGP):
    def __init__(self, points: torch.Tensor) -> None:
        posterior = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, posterior))
        self.level = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(points.shape[1]))
        self.kernel.base_kernel.lengthscale = points.shape[1] ** 0.5 / 2

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.level(x), self.kernel(x))


def on_the_way(
    X: np.ndarray, y: np.ndarray, X_test: np.ndarray, seed: int
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """The seconds so far, the mean and the standard deviation, at each doubling of the steps."""
    torch.manual_seed(seed)
    center, scale = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
    rows, asked = (torch.tensor((each - center) / scale).float() for each in (X, X_test))
    targets = torch.tensor((y - y.mean()) / y.std()).float()
    model = SparseVariationalGP(rows[torch.randperm(len(y))[: min(N_INDUCING, len(y) // 2)]])
    noise = gpytorch.likelihoods.GaussianLikelihood()
    noise.noise = 0.1
    elbo = gpytorch.mlls.VariationalELBO(noise, model, len(y))
    optimizers = (
        gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.1),
        torch.optim.Adam([*model.hyperparameters(), *noise.parameters()], lr=0.04),
    )
    n_steps, spent = int(np.clip(len(y) // ROWS_PER_STEP, LEAST_STEPS, MOST_STEPS)), 0.0
    decays = [torch.optim.lr_scheduler.CosineAnnealingLR(each, n_steps) for each in optimizers]
    for count in np.diff([0, *n_steps // 2 ** np.arange(4)[::-1]]):
        start = time.perf_counter()
        model.train()
        for batch in (torch.randperm(len(y))[:BATCH] for _ in range(count)):
            elbo.zero_grad()
            (-elbo(model(rows[batch]), targets[batch])).backward()
            for each in (*optimizers, *decays):
                each.step()
        spent += time.perf_counter() - start
        with torch.no_grad():
            made = noise(model.eval()(asked))
            yield spent, y.mean() + y.std() * made.mean.numpy(), y.std() * made.stddev.numpy()
