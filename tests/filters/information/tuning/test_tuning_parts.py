"""The pure functions that tune a TNIF, against dense algebra."""

from functools import reduce
from itertools import permutations

import numpy as np
import pytest
from reference import assert_close
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal
from tnif_problem import (
    dense_information,
    dense_rows,
    frame_matrix,
    random_components,
    random_train,
)

import tnkalman as tk
from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.truncation import truncate
from tnkalman.filters.information.tuning import order
from tnkalman.filters.information.tuning.changes import change_moments
from tnkalman.filters.information.tuning.new_ground import widen
from tnkalman.filters.information.tuning.noise import exact_noise, noise_from_fit
from tnkalman.filters.information.tuning.ranks import choose_ranks
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.sites import choose_axis, make_site, with_more_features
from tnkalman.filters.information.tuning.spectra import spectra_of
from tnkalman.filters.smoothing.whitening import change_weights
from tnkalman.trains.canonical import canonical, inner_ranks
from tnkalman.trains.information_term import Components
from tnkalman.trains.least_squares import values
from tnkalman.trains.rounding import add, round_cores

SIZES = 3, 4, 5, 3


def dense(cores):
    return tk.TensorTrain(cores).to_dense()


def site_on(x, lengthscale=0.5, index=0):
    return make_site(index, choose_axis(x), x, lengthscale, 1e-7, 1e-12)


@pytest.mark.parametrize("lengthscale", [0.1, 0.5, 20.0])
def test_a_new_sites_prior_is_the_squared_exponential(lengthscale):
    x = np.random.default_rng(0).normal(size=300)
    site = site_on(x, lengthscale)
    u, features = site.axis(x), site.whitened(x)
    assert_close(features @ features.T, np.exp(-0.5 * ((u[:, None] - u) / lengthscale) ** 2), 1e-4)


def test_more_features_leave_the_present_ones():
    x = np.linspace(2, 5, 100)
    site = site_on(x)
    more = with_more_features(site).whitened(x)
    assert more.shape[1] > len(site.variances) and np.linalg.matrix_rank(more) == more.shape[1]
    assert_close(more[:, : len(site.variances)], site.whitened(x))


def test_only_a_skewed_input_is_warped():
    normal = np.random.default_rng(0).normal(size=2000)
    for x in (normal, np.exp(2 * normal), 7 - np.exp(2 * normal)):
        assert abs(np.corrcoef(choose_axis(x)(x), normal)[0, 1]) > 0.99
    flat = np.linspace(3, 4, 50)
    assert_close(np.diff(choose_axis(flat)(flat), 2) + 1, np.ones(48))


def test_a_spectrum_is_the_dense_information_in_its_frames():
    random = np.random.default_rng(0)
    mean = canonical(random_train(random, SIZES, (2, 3, 2)), 0)
    moments = tuple(np.diag(random.dirichlet(np.ones(size)))[None] for size in SIZES)
    information = dense_information(components := Components(np.array([40.0]), moments))
    for site, spectrum in enumerate(spectra_of(mean, components)):
        frames = frame_matrix(canonical(mean, site), site)
        expected = np.linalg.eigvalsh(frames.T @ information @ frames)
        assert_close(np.sort(spectrum.information, axis=None), expected)
        assert spectrum.energy == pytest.approx(dense(mean) @ information @ dense(mean))


def test_changed_features_give_the_changed_mean_and_information():
    random = np.random.default_rng(0)
    mean, components = random_train(random, SIZES, (2, 3, 2)), random_components(random, SIZES, 3)
    matrices = [random.normal(size=(size, size + 1)) for size in SIZES]
    T = reduce(np.kron, matrices)
    assert_close(dense(change_weights(mean, [each.T for each in matrices])), T.T @ dense(mean))
    changed = dense_information(change_moments(components, matrices))
    assert_close(changed, T.T @ dense_information(components) @ T)


def noisy_train(random):
    """A train of rank 2 plus one of noise."""
    decay = [np.logspace(0, -2, size) for size in SIZES]
    moments = tuple(np.diag(each**2 / (each @ each))[None] for each in decay)
    signal = random_train(random, SIZES, (2,) * 3)
    noise = [
        core / each[:, None] ** 0.5
        for core, each in zip(random_train(random, SIZES, (1,) * 3), decay)
    ]
    components = Components(np.array([1e9]), moments)
    size = np.sqrt(dense(noise) @ dense_information(components) @ dense(noise))
    return canonical(add(signal, noise, 2 / size), 0), components


def test_the_ranks_are_those_of_the_signal_and_the_cut_costs_only_noise():
    mean, components = noisy_train(np.random.default_rng(1))
    ranks = choose_ranks(spectra_of(mean, components), highest=5)
    assert ranks.answer == (2, 2, 2) and min(ranks.whole) > 2
    cut, information = truncate(mean, components, ranks.answer), dense_information(components)
    lost = dense(cut) - dense(mean)
    assert inner_ranks(cut) == (2, 2, 2) and lost @ information @ lost < 10
    plainly = dense(round_cores(mean, (1, 2, 2, 2, 1))) - dense(mean)
    assert lost @ (information @ lost + lost) <= plainly @ (information @ plainly + plainly)


def test_a_cut_that_would_lose_signal_is_not_made():
    mean, components = noisy_train(np.random.default_rng(1))
    assert_close(dense(truncate(mean, components, (1, 1, 1))), dense(mean))


def test_interaction_energies_are_those_of_the_dense_table():
    random = np.random.default_rng(0)
    values = np.linspace(0, 1, 4).repeat(64)
    basis = LearntBasis([site_on(values, index=k) for k in range(3)], 0.0, 1.0)
    mean = random_train(random, basis.n_basis, (2, 3))
    grids = [site.whitened(np.unique(values)) for site in basis._sites]
    table = (reduce(np.kron, grids) @ dense(mean)).reshape(4, 4, 4)
    for first, second in ((0, 1), (0, 2), (1, 2)):
        both = table - table.mean(axis=first, keepdims=True)
        both -= both.mean(axis=second, keepdims=True)
        found = order.interaction_energies(basis, mean)[first, second]
        assert found == pytest.approx(np.mean(both**2))


def test_a_shuffled_chain_is_put_in_its_best_order():
    chain = np.random.default_rng(0).permutation(6)
    strengths = 1.0 * (abs(chain[:, None] - chain) == 1)
    found = order._cost(strengths, order._improve(strengths, np.arange(6)))
    assert found == min(order._cost(strengths, np.array(each)) for each in permutations(range(6)))


def test_the_exact_noise_maximises_the_likelihood():
    random = np.random.default_rng(0)
    features = [random.normal(size=(200, size)) for size in (3, 4)]
    design = dense_rows(features)
    y = design @ random.normal(size=12) + 0.3 * random.normal(size=200)

    def loss(noise):
        return -multivariate_normal(cov=design @ design.T + noise * np.eye(200)).logpdf(y)

    found = exact_noise(WhitenedRows.new(features, y, np.ones(200)))
    assert found == pytest.approx(minimize_scalar(loss, bounds=(0.01, 1)).x, rel=0.01)


def test_the_noise_of_a_fit_leaves_out_the_models_error():
    random = np.random.default_rng(0)
    design = random.normal(size=(1200, 600))
    residuals = (y := random.normal(size=1200)) - (hat := design @ np.linalg.pinv(design)) @ y
    left_out = residuals / (1 - hat.diagonal())
    assert np.mean(left_out**2) > 1.7 and np.mean(residuals**2) < 0.6
    assert noise_from_fit(left_out, residuals, 1.0) == pytest.approx(1, abs=0.12)


def error_after_shrinking(seed):
    X, noise = np.split(np.random.default_rng(seed).uniform(-1, 1, (3000, 7)), [6], axis=1)
    f = ((X[:, 1:] - 2 * X[:, :-1] ** 2) ** 2).sum(axis=1)
    kf = tk.TNIF()
    kf.update(X[:1024], (f + 0.6 * noise[:, 0])[:1024])
    kf.refit()
    estimate, features = kf._posterior.estimate, kf._feature_map.features(X[1024:])
    unshrunk = truncate(estimate.mean, estimate.components, estimate.answer_ranks)
    before = tk.rmse(f[1024:], kf.basis.level + values(NUMPY, unshrunk, features))
    return tk.rmse(f[1024:], kf.predict(X[1024:]).mean) / before


def test_shrinking_takes_noise_out_of_a_sum_of_few_terms():
    """Now and then a search finds a train with little noise to take out, so there are three."""
    assert np.mean([error_after_shrinking(seed) for seed in range(3)]) < 0.97


def test_an_input_loses_features_that_hold_only_noise_and_can_still_learn_a_faint_effect():
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (12_000, 3))
    faint = 0.02 * np.sin(3 * X[:, 2]) * (np.arange(12_000) > 4000)
    y = np.sin(3 * X[:, 0]) + faint + 0.05 * random.normal(size=12_000)
    kf = tk.TNIF()
    kf.update(X[:4000], y[:4000])
    assert sorted(kf.basis.n_basis)[:2] == [4, 4]
    kf.update(X[4000:], y[4000:])
    assert tk.rmse(np.sin(3 * X[4001:, 0]) + faint[4001:], kf.predict(X[4001:]).mean) < 0.008


@pytest.mark.filterwarnings("ignore:This filter has set aside")
def test_a_mean_that_is_widened_at_many_sites_stays_plausible_under_its_prior():
    random, kf = np.random.default_rng(0), tk.TNIF()
    rows = random.standard_t(5, (800, 12))
    kf.update(rows, (abs(rows) + np.tanh(2 * rows)).sum(axis=1) + 0.3 * random.normal(size=800))
    before = Tuned(kf.basis, kf._posterior.estimate)
    far = 1.5 * abs(rows).max(axis=0) * random.uniform(-1, 1, (200, 12))
    both = before, widen(kf._settings, before, rows, far)
    old, new = (tk.TensorTrain(estimate.mean).norm() for _, estimate in both)
    means = [values(NUMPY, own.mean, FeatureMap.of(basis).features(rows)) for basis, own in both]
    assert new < 100 * old and np.corrcoef(means)[0, 1] > 0.8
