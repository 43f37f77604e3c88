"""Paths, rests, changing noise and other units, which strain a TNIF's summary of its rows."""

from functools import reduce

import numpy as np
import pytest
from tnif_problem import T, X, Y, covered, error, function, learnt, stream

import tnkalman as tk


def slanted_tracks(count):
    random, time = np.random.default_rng(0), np.linspace(0, 1, count)
    path = np.c_[2 * time - 1, np.sin(16 * np.pi * time)] @ [[0.5, 0.5], [-0.5, 0.5]]
    f = np.sin(5 * path[:, 0] * path[:, 1] + 3 * path[:, 0])
    return tk.MercerBasis(X[:, :2], 0.25), path, f, f + 0.1 * random.normal(size=count)


def error_on_tracks(kf, path, f, y):
    kf.update(path, y)
    return tk.rmse(f, kf.predict(path).mean)


@pytest.mark.parametrize("rank", [pytest.param(6, marks=pytest.mark.slow), 30])
def test_slanted_tracks_are_learnt_nearly_as_by_the_exact_gp(rank):
    basis, *tracks = slanted_tracks(1500)
    exact = error_on_tracks(tk.KalmanFilter(basis, 0.01), *tracks)
    # Below full rank, rounding moves the error by a tenth, so several runs differ in theirs.
    noises = 0.01 + 1e-7 * np.arange(7 if rank < 30 else 1)
    errors = [error_on_tracks(tk.TNIF(basis, noise, rank, block=64), *tracks) for noise in noises]
    assert np.median(errors) < 1.3 * exact


def test_full_rank_is_damped_too_where_the_components_are_too_few():
    basis, *tracks = slanted_tracks(3000)
    low, full = (
        error_on_tracks(tk.TNIF(basis, 0.01, rank, components=4, block=64), *tracks)
        for rank in (6, 30)
    )
    assert full < 2 * low


@pytest.mark.parametrize(("n_settings", "jitter"), [(1, 0.0), (2, 0.01)])
def test_a_long_rest_leaves_the_error_and_the_intervals_elsewhere(n_settings, jitter):
    kf, random = learnt(mean_rank=2, block=128, components=16), np.random.default_rng(0)
    before = error(kf), kf.predict(T).variance.mean()
    rows = 0.9 * X[random.integers(n_settings, size=4000)] + jitter * random.normal(size=(4000, 3))
    y = function(rows) + 0.1 * random.normal(size=4000)
    kf.update(rows, y)
    assert error(kf) < 1.2 * before[0] and 0.7 < kf.predict(T).variance.mean() / before[1] < 1.4
    kf.smooth(np.vstack([X, rows]), np.append(Y, y))
    assert 0.9 < covered(kf) < 0.98


@pytest.mark.parametrize("n_precise", [200, 600], ids=["while rows are kept", "later"])
def test_noisy_rows_do_not_erase_precise_ones(n_precise):
    stds = np.where(np.arange(1000) < n_precise, 0.01, 10.0)
    y = function(X[:1000]) + stds * np.random.default_rng(0).normal(size=1000)
    kf = learnt(slice(n_precise), 1e-4, y, mean_rank=4, block=64, components=4)
    before = error(kf)
    kf.update(X[n_precise:1000], y[n_precise:], noise_variance=100.0)
    assert error(kf) < 1.3 * before
    assert tk.coverage(function(T), *kf.predict(T)) > 0.8


@pytest.mark.parametrize("unit", [1e-8, 1e3])
def test_derivatives_give_the_same_in_any_units(unit):
    (rows, y), kinds = stream(500, noise=0.05), np.random.default_rng(1).integers(-1, 3, 500)
    step = 1e-6 * (kinds[:, None] == np.arange(3))
    y += (kinds >= 0) * ((function(rows + step) - function(rows - step)) / 2e-6 - function(rows))

    def predictions(unit):
        scales = np.where(kinds < 0, 1.0, 1 / unit)
        basis = tk.DerivativeBasis(tk.MercerBasis(unit * X, unit, 2.0))
        kf = tk.TNIF(basis, 1.0, 3, components=1, block=32)
        kf.update(np.c_[unit * rows, kinds], scales * y, noise_variance=(0.05 * scales) ** 2)
        return kf.predict(np.c_[unit * T, np.full(len(T), -1)])

    usual, other = predictions(1.0), predictions(unit)
    assert tk.rmse(usual.mean, other.mean) < 0.2 * tk.rmse(usual.mean, function(T))
    assert np.allclose(usual.variance, other.variance, rtol=0.2)


def test_many_mergers_with_short_streams_keep_the_intervals_narrow():
    rows, y = stream(3400, n_inputs=4)
    basis, points = tk.MercerBasis(rows, 1.0, 2.0), stream(500, n_inputs=4, seed=1)[0]
    parts = [tk.TNIF(basis, 0.01, 4, components=4, block=64) for _ in range(11)]
    for kf, own in zip(parts, np.split(np.arange(3400), range(3000, 3400, 40))):
        kf.update(rows[own], y[own])
    kf = reduce(lambda *pair: tk.merge(pair), parts)
    assert 0.6 < np.sqrt(kf.predict(points).variance.mean()) / error(kf, points) < 1.3


def test_slanted_slabs_whose_whole_needs_a_higher_rank_cover_the_function_once_merged():
    def twisted(x):
        return np.sin(2 * x[:, 0] * x[:, 2]) + np.cos(2 * x[:, 1] * x[:, 3] + x[:, 0])

    random = np.random.default_rng(0)
    rows, points = random.uniform(-1, 1, (5000, 4)), random.uniform(-1, 1, (1000, 4))
    basis, y = tk.MercerBasis(points, 0.8, 2.0), twisted(rows) + 0.1 * random.normal(size=5000)
    parts = [tk.TNIF(basis, 0.01, 3, components=16, block=128) for _ in range(4)]
    for kf, slab in zip(parts, np.array_split(np.argsort(rows.sum(axis=1)), 4)):
        kf.update(rows[np.sort(slab)], y[np.sort(slab)])
    assert 0.85 < tk.coverage(twisted(points), *tk.merge(parts).predict(points)) < 0.995
