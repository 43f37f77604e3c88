"""The problem that the tests of the TNIF, of merging and of Dask share."""

from functools import reduce

import numpy as np

import tnkalman as tk
from tnkalman.trains.information_term import Components


def function(X):
    return np.sin(1.5 * X.sum(axis=1)) + X[:, 0] * X[:, -1]


def stream(n_rows, n_inputs=3, noise=0.1, seed=0):
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 1, (n_rows, n_inputs))
    return X, function(X) + noise * random.normal(size=n_rows)


X, Y = stream(1500)
T, T_Y = stream(1000, seed=1)
BASIS = tk.MercerBasis(X, 1.0, 2.0)


def learnt(rows=slice(None), noise=0.01, y=Y, **options):
    kf = tk.TNIF(BASIS, noise, **{"mean_rank": 3, "block": 32} | options)
    kf.update(X[rows], y[rows])
    return kf


def error(kf, points=T):
    return tk.rmse(function(points), kf.predict(points).mean)


def covered(kf, y=T_Y):
    return tk.coverage(y, *kf.predict(T), kf.noise_variance)


def same(first, second):
    return first.n_rows == second.n_rows and np.array_equal(first.predict(T), second.predict(T))


def dense_rows(features):
    return np.array([reduce(np.kron, row) for row in zip(*features)])


def dense_information(components):
    return sum(m * reduce(np.kron, Ms) for m, *Ms in zip(components.masses, *components.moments))


def random_components(random, sizes, count):
    roots = [random.normal(size=(count, size, size)) for size in sizes]
    moments = [root @ root.mT / (root**2).sum(axis=(1, 2), keepdims=True) for root in roots]
    return Components(random.uniform(1, 50, count), tuple(moments))


def random_train(random, sizes, ranks):
    ranks = [1, *ranks, 1]
    return tuple(random.normal(size=shape) for shape in zip(ranks, sizes, ranks[1:]))


def frame_matrix(cores, site):
    """The dense map from the core at this site to the whole vector."""
    units = np.eye(cores[site].size).reshape(-1, *cores[site].shape)
    trains = [[*cores[:site], unit, *cores[site + 1 :]] for unit in units]
    return np.column_stack([tk.TensorTrain(train).to_dense() for train in trains])
