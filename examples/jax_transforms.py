"""Run a filter for each length scale under vmap, then differentiate the best one's prediction."""

import jax
import jax.numpy as jnp
import numpy as np

import tnkalman as tk
from tnkalman import functional

NOISE, LENGTHSCALES = 0.05**2, (0.1, 0.3, 1.0, 3.0)

random = np.random.default_rng(0)
X = random.uniform(-1, 1, (600, 3))
y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + NOISE**0.5 * random.standard_normal(600)

settings = functional.Settings(mean_rank=6, sqrt_rank=4, method="potter")
bases = [tk.HilbertBasis(3, 6, scale, 1.0, half_width=2.5) for scale in LENGTHSCALES]
starts = [functional.init(settings, basis.prior_factors()) for basis in bases]
features = bases[0].features  # a Hilbert basis has the same features at every length scale


def run(state: functional.State) -> tuple[functional.State, jax.Array]:
    state, (mean, variance) = jax.lax.scan(
        lambda state, row: functional.step(settings, state, *row, NOISE), state, (features(X), y)
    )
    return state, -jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(variance + NOISE)).mean()


with jax.enable_x64(True):
    states, losses = jax.jit(jax.vmap(run))(jax.tree.map(lambda *each: jnp.stack(each), *starts))
    for scale, loss in zip(LENGTHSCALES, losses):
        print(f"length scale {scale}: NLL {loss:.2f} a row")

    best = jax.tree.map(lambda stacked: stacked[losses.argmin()], states)
    slope = jax.jit(jax.grad(lambda x: functional.predict(best, features(x)).mean))
    x = np.array([0.2, -0.5, 0.4])
    print("gradient of the mean:", np.round(np.asarray(slope(x)), 2))
    print("gradient of the truth:", np.round([2 * np.cos(2 * x[0]), x[2], x[1]], 2))
