"""The integral of f(x) = x under each kind of distribution, against scipy's own moments."""

import numpy as np
import pytest
from scipy import stats

import tnkalman as tk


class Line:
    def __init__(self, n_inputs):
        self.n_inputs = n_inputs

    def features(self, X):
        return [np.c_[np.ones(len(X)), x] for x in X.T]

    def prior_factors(self):
        return [np.eye(2)] * self.n_inputs


def sum_of_inputs(n_inputs):
    kf = tk.TNIF(Line(n_inputs), 1e-10)
    rows = np.random.default_rng(0).uniform(-1, 1, (8, n_inputs))
    kf.update(rows, rows.sum(axis=1))
    return kf.mean_function()


F = sum_of_inputs(1)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.bernoulli(0.3, loc=0.4),
        stats.bernoulli(1e-6),
        stats.binom(7, 0.2, loc=-0.1),
        stats.geom(0.01),
        stats.poisson(1e4, loc=0.3),
        stats.randint(0, 10**6),
        stats.hypergeom(20, 7, 12),
        stats.rv_discrete(values=([-2.5, 0.1, 0.7], [0.001, 0.4, 0.599]))(),
        stats.rv_histogram(([1, 0, 0, 30], [0, 1, 2, 8, 9]), density=False)(),
        stats.beta(0.1, 0.3),
        stats.lognorm(1.2),
        stats.t(3.5),
    ],
    ids=lambda each: f"{each.dist.name}{each.args}",
)
def test_frozen_distributions(distribution):
    mean, variance = F.moments([distribution])
    assert abs(mean - distribution.mean()) < 2e-4 * distribution.std()
    assert variance == pytest.approx(distribution.var(), rel=2e-4)


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="scipy is too old")
@pytest.mark.parametrize("weight", [0.3, 0.003])
def test_a_mixture_with_a_gap(weight):
    parts = [stats.Normal(mu=-5, sigma=0.1), stats.Normal(mu=1, sigma=0.2)]
    mixture = stats.Mixture(parts, weights=[weight, 1 - weight])
    assert np.allclose(F.moments([mixture]), (mixture.mean(), mixture.variance()), rtol=2e-4)


@pytest.mark.parametrize("distribution", [stats.t(2.1), stats.cauchy(), stats.pareto(1.5)])
def test_tails_that_are_too_heavy_are_refused_unless_the_function_is_bounded(distribution):
    with pytest.raises(ValueError, match="input 0 has such heavy tails"):
        F.moments([distribution])
    x = np.linspace(-3, 3, 50)
    kf = tk.TNIF(tk.MercerBasis(x[:, None], 1.0), 0.01)
    kf.update(x, np.sin(x))
    sample = kf.mean_function()(distribution.ppf((np.arange(10**5) + 0.5) / 10**5))
    with pytest.warns(UserWarning, match="beyond"):
        found = kf.mean_function().moments([distribution])
    assert np.allclose(found, (sample.mean(), sample.var()), atol=1e-4)


def test_a_number_holds_its_input_fixed():
    f, coin = sum_of_inputs(2), stats.bernoulli(0.5)
    assert np.allclose(f.moments([0.7, coin]), (1.2, 0.25))
    assert np.allclose(f.sobol([np.float32(2), coin]).total_order, [0, 1])
    assert np.allclose(f.partial_dependence(0, [0.0, 1.0], [0, 3]), [3, 4])
    rare = stats.bernoulli(1e-4)
    assert f.moments([rare, 1.0]).variance == pytest.approx(rare.var(), rel=1e-3)
    assert np.allclose(F.moments([1.0, 3.0]), (2, 1))  # which is a table
    with pytest.raises(ValueError, match=r"inputs\[0\] must be a finite number"):
        f.moments([np.nan, coin])
