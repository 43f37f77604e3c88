"""The blend of the regressor's two parts, and the scale of its intervals, on made-up errors."""

import numpy as np
import pytest
from reference import assert_close, assert_same

import tnkalman as tk
from tnkalman.likelihood.noise_profile import Errors, Profile
from tnkalman.regression.prediction.blend import Blend, Parts
from tnkalman.regression.prediction.calibration import Calibration


def rows_for(a, b, count, seed=0):
    """Parts, y and its variance of 1."""
    nearest, by_a, by_b, noise = np.random.default_rng(seed).normal(size=(4, count))
    parts = Parts(nearest, nearest + by_b + by_a, nearest + by_b)
    return parts, nearest + a * by_a + b * by_b + noise, np.ones(count)


@pytest.mark.parametrize(("true", "found"), [((0.2, 0.6), (0.2, 0.6)), ((1.5, -1), (1, 0))])
def test_the_blend_finds_its_shares_within_their_bounds(true, found):
    assert Blend.at_prior().update(*rows_for(*true, 400)).shares == pytest.approx(found, abs=0.12)


def test_few_rows_leave_the_blend_near_the_corrected_train():
    for seed in range(10):
        assert Blend.at_prior().update(*rows_for(1, 0, 3, seed)).shares[0] > 0.65


def test_the_blend_follows_a_change():
    blend = Blend.at_prior().update(*rows_for(0.1, 0, 3000))
    for seed in range(6):
        blend = blend.update(*rows_for(0.9, 0, 1000, seed))
    assert blend.shares[0] > 0.82


def test_rare_large_errors_do_not_steer_the_blend():
    parts, y, variance = rows_for(0.5, 0.5, 1000)
    y[:20] -= 30 * np.sign(parts.columns[:20, 0])
    assert Blend.at_prior().update(parts, y, variance).shares[0] == pytest.approx(0.5, abs=0.1)


def test_a_correction_is_dropped_only_if_the_drift_could_explain_it():
    def made(corrections):
        return Blend.at_prior().shrink(Parts(corrections, *np.zeros((2, 2))), 0.1**2, 1.0)

    mean, slope = made(corrections := np.array([0.1, 1.5]))
    assert mean == pytest.approx([0, 1.5], abs=0.01)
    assert_close(1 - slope, (made(corrections + 1e-7)[0] - mean) / 1e-7, 1e-5)


def scale_after(*batches):
    calibration = Calibration.none()
    for errors in batches:
        calibration = calibration.update(Errors(np.empty((len(errors), 0)), errors**2))
    return calibration.scale


NORMAL = np.random.default_rng(0).normal(size=3000)


def test_the_scale_follows_the_latest_errors_but_not_chance():
    assert scale_after(2 * NORMAL) == pytest.approx(4, rel=0.15)
    assert scale_after(2 * NORMAL, NORMAL[:400] / 2) == pytest.approx(1 / 4, rel=0.2)
    assert scale_after(1.1 * NORMAL[:20] / NORMAL[:20].std()) == 1


@pytest.mark.parametrize("shape", ["uniform", "laplace"])
def test_the_scale_makes_intervals_hold_95_in_100(shape):
    random = np.random.default_rng(0)
    errors = random.uniform(-9, 9, 350) if shape == "uniform" else random.laplace(0, 5, 350)
    assert np.mean(errors**2 < 1.96**2 * scale_after(errors)) == pytest.approx(0.95, abs=0.01)


def test_the_scale_heeds_frequent_large_errors_and_not_a_single_one():
    assert scale_after(np.where(np.arange(350) % 25, 0.1, 20)) > 8
    assert scale_after(np.r_[NORMAL[:349], 1e4]) < 1.2
    mostly_small = np.r_[NORMAL[:349] * np.where(np.arange(349) % 30, 1, 12), 1e4]
    assert scale_after(mostly_small) < 1.3 * scale_after(mostly_small[:-1])


def test_the_profile_finds_the_inputs_on_which_the_noise_depends():
    covariates = np.random.default_rng(1).uniform(-1, 1, (3000, 20))
    variance = np.exp(3 * abs(covariates[:, 11]) + covariates[:, 17])
    found = Profile.fit(Errors(covariates, variance * NORMAL**2))(covariates)
    assert np.std(np.log(found / variance)) < 0.19


@pytest.mark.parametrize("seed", range(6))
def test_the_profile_is_flat_for_even_noise_and_for_few_rows(seed):
    covariates = np.random.default_rng(seed + 1).normal(size=(400, 30))
    assert_same(Profile.fit(Errors(covariates, NORMAL[:400] ** 2))(covariates), np.ones(400))
    few = Errors(covariates[:60, :1], np.exp(3 * covariates[:60, 0]))
    assert not Profile.fit(few).used
    assert Profile.fit(Errors(covariates[:, :1], np.exp(covariates[:, 0]) * NORMAL[:400] ** 2)).used


def test_a_steep_profile_is_found_from_few_rows():
    covariates = np.linspace(-1, 1, 150)[np.random.default_rng(0).permutation(150), None]
    found = Profile.fit(Errors(covariates, np.exp(3 * covariates[:, 0]) * NORMAL[:150] ** 2))
    assert 40 < np.divide(*found(np.array([[0.9], [-0.9]]))) < 1000


def test_without_noise_the_latent_intervals_hold_the_whole_error():
    estimators = pytest.importorskip("tnkalman.estimators")
    X, T = np.random.default_rng(0).uniform(-1, 1, (2, 250, 2))
    y, f = (np.sin(3 * Z[:, 0]) * np.exp(Z[:, 1]) for Z in (X, T))
    mean, std = estimators.TensorGPRegressor().fit(X, y).predict(T, return_std=True)
    assert tk.coverage(f, mean, std**2) > 0.88 and np.median(std) < 3 * tk.rmse(f, mean)
