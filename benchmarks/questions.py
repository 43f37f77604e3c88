"""Sobol indices from a fixed number of noisy runs, beside sampling and polynomial chaos; and the
time of each answer on many inputs."""

import time
import warnings

import numpy as np
from measure import SEEDS, in_new_process, publish, seconds
from scipy import stats
from self_tuning import sampled, sum_of_sines

import tnkalman as tk

PAGE = "questions.md"
N_DRAWS, MOST_SECONDS, CHAOS_TERMS = 100, 240, 2000
UNIFORM = stats.uniform(-1, 2)


def ishigami(X):
    a, b, c = np.pi * X.T
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def borehole(X):
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    well, reach, upper, head, lower, tail, length, soil = (low + (X + 1) / 2 * (high - low)).T
    log = np.log(reach / well)
    resistance = log * (1 + upper / lower) + 2 * length * upper / (well**2 * soil)
    return 2 * np.pi * upper * (head - tail) / resistance


def g_function(X):
    flatness = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return np.prod((2 * abs(X) + flatness) / (1 + flatness), axis=1)


PROBLEMS = {
    "Ishigami, 150 runs": (ishigami, 3, 150, 0.03),
    "Ishigami, 1,000 runs": (ishigami, 3, 1000, 0.03),
    "Borehole, 1,000 runs": (borehole, 8, 1000, 0.03),
    "Sobol's g, 2,000 runs": (g_function, 8, 2000, 0.03),
}


def both_orders(indices):
    return np.concatenate([indices.first_order, indices.total_order])


def by_sampling(function, n_inputs, count, noise, seed):
    """It needs n (inputs + 2) runs with n a power of two, and gets at least `count`."""
    random, spread = np.random.default_rng(seed), sampled(function, n_inputs, 10_000, 0, 0)[1].std()

    def noisy(X):
        return function(X.T) + noise * spread * random.normal(size=X.shape[1])

    n = 2 ** int(np.ceil(np.log2(count / (n_inputs + 2))))
    found = stats.sobol_indices(func=noisy, n=n, dists=[UNIFORM] * n_inputs, rng=random)
    return both_orders(found), None


def by_train(function, n_inputs, count, noise, seed):
    warnings.simplefilter("ignore")
    kf, inputs = tk.TNIF(), [UNIFORM] * n_inputs
    kf.update(*sampled(function, n_inputs, count, noise, seed)[:2])
    drawn = kf.sample_functions(N_DRAWS).sobol(inputs)
    return both_orders(kf.mean_function().sobol(inputs)), both_orders(drawn).std(axis=1)


def by_chaos(function, n_inputs, count, noise, seed):
    """Least angle regression among the first terms of a hyperbolic enumeration."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    X, y, _ = sampled(function, n_inputs, count, noise, seed)
    order = ot.HyperbolicAnisotropicEnumerateFunction(n_inputs, 0.7)
    terms = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * n_inputs, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    chaos = ot.FunctionalChaosAlgorithm(
        X,
        y[:, None],
        ot.JointDistribution([ot.Uniform(-1, 1)] * n_inputs),
        ot.FixedStrategy(terms, min(count, CHAOS_TERMS)),
        ot.LeastSquaresStrategy(selection),
    )
    chaos.run()
    found = ot.FunctionalChaosSobolIndices(chaos.getResult())
    orders = found.getSobolIndex, found.getSobolTotalIndex
    return np.array([index(k) for index in orders for k in range(n_inputs)]), None


METHODS = {"`TNIF()`": by_train, "Sparse chaos": by_chaos, "Sampling": by_sampling}


def timed(method, *arguments):
    start = time.perf_counter()
    return *method(*arguments), time.perf_counter() - start


def accuracy():
    for name, problem in PROBLEMS.items():
        right, _ = by_sampling(*problem[:2], 2**21, 0.0, 0)
        cells, covered = [], "-"
        for method in METHODS.values():
            try:
                runs = [
                    in_new_process(timed, method, *problem, seed, limit=MOST_SECONDS)
                    for seed in SEEDS
                ]
            except TimeoutError:
                cells.append(f"over {MOST_SECONDS} s")
                continue
            found, stds, spent = zip(*runs)
            errors = abs(np.array(found) - right)
            cells.append(f"{errors.max(axis=1).mean():.4f} ({np.mean(spent):.1f} s)")
            if method is by_train:
                covered = f"{(errors < 1.96 * np.array(stds))[:, right > 0.01].mean():.0%}"
        print(name, cells, covered, flush=True)
        yield [name, *cells, covered]


def times():
    for n_inputs in (25, 50, 100):
        kf, inputs, box = tk.TNIF(), [UNIFORM] * n_inputs, [(-1, 1)] * n_inputs
        kf.update(*sampled(sum_of_sines, n_inputs, 10_112, 0.05, 0)[:2])
        makers = {"The mean": kf.mean_function}
        makers[f"{N_DRAWS} draws"] = lambda kf=kf: kf.sample_functions(N_DRAWS)
        for name, make in makers.items():
            indices = (f := make()).sobol(inputs)  # which also makes the plans
            spent = [seconds(make), seconds(lambda: f.sobol(inputs))]  # noqa: B023
            spent += [seconds(lambda: indices.second_order), seconds(lambda: f.minimize(box))]  # noqa: B023
            yield [n_inputs, name, *spent]


def main():
    header = "Making it", "First and total indices", "Second indices", "`minimize`"
    publish(PAGE, "times", ["Inputs", "Function", *header], list(times()))
    publish(PAGE, "indices", ["Problem", *METHODS, "Within our error bars"], list(accuracy()))
