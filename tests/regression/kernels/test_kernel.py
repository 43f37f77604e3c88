"""The regressor's inner algebra, against differences and dense solves."""

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.spatial.distance import cdist

from tnkalman.likelihood.hyperparameters import Coordinates, Hyperparameters, Units
from tnkalman.likelihood.kernel import Points
from tnkalman.likelihood.search import Likelihood
from tnkalman.regression.kernels.neighbours import Hidden, Index
from tnkalman.regression.kernels.tuning import DEGREES, student_slopes
from tnkalman.regression.prediction import fading, joint
from tnkalman.regression.prediction.gp import ExactGP, NearestGP

RANDOM = np.random.RandomState(0)


@pytest.fixture(autouse=True)
def _same_draws_in_any_order():
    RANDOM.seed(0)


def points(count, has_missing=False):
    z, (y, share, known) = RANDOM.normal(size=(count, 3)), RANDOM.uniform(0.1, 1, (3, count))
    missing_variance = (
        RANDOM.random(z.shape) * (RANDOM.random(z.shape) < 0.2) if has_missing else z[:, :0]
    )
    return Points(
        z, missing_variance, np.cumsum(RANDOM.random(count)), y, share, 0.01 * known, y[::-1]
    )


def space(form="squared_exponential"):
    return Hyperparameters(form, Units(np.array([1.0, 2, 0.5]), 2.0, 1.0, 0.5), {"fade_rate": 0.01})


def assert_gradient(of, loss, slopes):
    around = Coordinates(of, of.typical()._replace(speed=0.05), rotates=True)
    at = around.vector + 0.2 * RANDOM.normal(size=len(around.vector))
    steps = 1e-5 * np.eye(len(at))
    rises = [loss(around.kernel(at + h)) - loss(around.kernel(at - h)) for h in steps]
    assert_close(
        around.gradient(around.kernel(at), slopes(around.kernel(at))), np.array(rises) / 2e-5, 1e-4
    )


@pytest.mark.parametrize("criterion", ["marginal_likelihood", "blocked_cv"])
@pytest.mark.parametrize("form", ["squared_exponential", "matern32"])
def test_the_likelihoods_gradient(form, criterion):
    data = points(24, has_missing=True)
    likelihood = Likelihood(space(form), criterion, data._replace(y=np.c_[data.y, data.fitted]))
    assert_gradient(
        likelihood.space, lambda k: likelihood.loss(k)[0], lambda k: likelihood.loss(k, True)[1]
    )


def test_the_tuners_gradient():
    groups, counts = points(60).take(np.arange(60).reshape(6, 10)), RANDOM.random((6, 9)) < 0.8

    def loss(kernel):
        moments = []
        for k, used in enumerate(counts):
            group = groups.take(k).take(np.r_[used, True])
            precision = np.linalg.inv(
                kernel.covariance(group, group) + np.diag(kernel.noise_of(group))
            )[-1]
            moments.append((precision @ group.y / precision[-1], 1 / precision[-1]))
        e, v = np.transpose(moments)
        return (
            np.mean(np.log(v) + (DEGREES + 1) * np.log1p(e**2 / v / DEGREES)) + np.log(e @ e)
        ) / 2

    assert_gradient(space(), loss, lambda kernel: student_slopes(kernel, groups, counts))


@pytest.mark.parametrize(("start", "stop"), [(0, 0), (4, 5), (3, 11), (20, 30)])
def test_the_exact_gp_with_waiting_and_hidden_rows(start, stop):
    kernel, data, queries = space().typical(), points(30), points(3)
    gp = ExactGP(kernel, data.take(slice(25))).extend(data.take(slice(25, 30)))
    weights = gp.weigh(queries, Hidden(np.full(3, start), np.full(3, stop)))
    seen = data.take(np.r_[:start, stop:30])
    cross = kernel.covariance(queries, seen)
    solved = np.linalg.solve(
        kernel.covariance(seen, seen) + np.diag(kernel.noise_of(seen)), cross.T
    ).T
    assert_close(weights.of(data.y)[:, 1], solved @ seen.y, 1e-6)
    assert_close(
        weights.variance[:, 1],
        kernel.variance(queries) + kernel.drift - np.vecdot(solved, cross),
        1e-6,
    )


def test_the_search_finds_the_nearest_of_many():
    kernel, data, queries = space().typical(), points(3001), points(5)
    index = Index(kernel, data)
    squares = ((index.coordinates(queries)[:, None] - index.coordinates(data)) ** 2).sum(axis=2)
    squares[:, 100:900] = np.inf
    found = index.nearest(index.coordinates(queries), 20, Hidden(np.full(5, 100), np.full(5, 900)))
    assert_same(np.sort(found), np.sort(np.argsort(squares)[:, :20]))


def test_a_waiting_row_counts_as_a_kept_one():
    kernel, data, queries = (
        space().typical()._replace(drift=0.0, speed=0.0, fade_rate=0.0),
        points(300, True),
        points(9),
    )
    plain = data._replace(
        missing_variance=np.where(np.arange(300)[:, None] < 260, 0.0, data.missing_variance)
    )
    split = NearestGP(kernel, plain.take(slice(260))._replace(missing_variance=np.empty((260, 0))))
    found, expected = (
        split.extend(plain.take(slice(260, None))).weigh(queries),
        NearestGP(kernel, plain).weigh(queries),
    )
    assert_close(found.of(found.near.y), expected.of(expected.near.y))


def test_distances_keep_their_digits_far_from_the_origin():
    kernel, data = space().typical()._replace(slope=0.0), points(9)
    far = data._replace(z=data.z + 1e6)
    assert_close(kernel.covariance(far, far), kernel.covariance(data, data), 1e-7)


def test_the_slopes_in_z_with_forgetting():
    kernel, data, queries, weights = space().typical(), points(9), points(1), RANDOM.random((1, 9))

    def value(step):
        return np.vdot(weights, kernel.between(queries._replace(z=queries.z + step), data).lasting)

    rises = [(value(h) - value(-h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_close(kernel.slopes_in_z(queries, data, weights)[0], rises, 1e-6)


def test_a_slow_drift_counts_as_part_of_the_function():
    quick, slow = (space().typical()._replace(drift_rate=1 / rows, step=1.0) for rows in (50, 500))
    assert quick.lasting_share < 0.01 and slow.lasting_share > 0.99


@pytest.mark.parametrize("kind", [ExactGP, NearestGP])
def test_repeated_rows_without_noise_are_solved_despite_rounding(kind):
    data = points(50).take(np.arange(150) % 50)._replace(known=np.zeros(150))
    data = data._replace(z=data.z + 1e-9 * RANDOM.normal(size=(150, 3)))
    kernel = space().typical()._replace(noise=1e-30, drift=0.0, speed=0.0, fade_rate=0.0)
    weights = kind(kernel, data).weigh(data.take(slice(20)))
    assert_close(weights.of(weights.near.y)[:, 0], data.y[:20], 1e-6)


@pytest.mark.parametrize("moves", [False, True])
def test_the_nearest_rows_come_close_to_the_exact_gp_and_use_no_hidden_row(moves):
    kernel = space().typical()._replace(axes=2 * np.eye(3), slope=0.0, fade_rate=0.0, speed=0.0)
    kernel, data = kernel._replace(drift=1.0 * moves, drift_rate=0.05), points(400)
    indices = np.r_[3, 360:400]
    hidden = Hidden.future(indices, 400) if moves else Hidden.around(indices, 400, False)
    found, exact = (k(kernel, data).weigh(data.take(indices), hidden) for k in (NearestGP, ExactGP))
    assert not found.values[hidden.covers(found.indices)].any()
    assert not exact.values[hidden.covers(exact.indices)].round(9).any()
    assert np.mean(found.variance[:, 1] / exact.variance[:, 1]) < 1.03 + 0.2 * moves
    assert found.indices.shape[1] == (76 if moves else 96)


def test_what_a_kept_rows_own_prediction_may_not_see():
    assert_same(Hidden.around(np.array([30, 99]), 100, in_blocks=True), [[25, 75], [50, 100]])
    horizons = (indices := np.arange(1000, 1200)) - Hidden.future(indices, 1200).start
    assert np.mean(horizons == 0) == pytest.approx(0.5, abs=0.02) and horizons.max() == 49


def test_close_rows_of_few_features_are_ranked_rightly():
    z = np.linspace(0, 30, 10_000)[:, None]
    kernel = space().typical()._replace(axes=np.eye(1))
    index = Index(kernel, data := Points.plain(z, z[:, 0]))
    assert_same(
        np.sort(index.nearest(index.coordinates(data.take([9000])), 3)), [[8999, 9000, 9001]]
    )


@pytest.mark.parametrize("n_dims", [1, 8])
def test_neighbours_fade_between_fixed_ranks(n_dims):
    squares = np.sort((RANDOM.normal(size=(50, 3000, n_dims)) ** 2).sum(axis=2))
    taper = fading.taper(squares[:, : fading.n_candidates(96)], 96)
    assert (np.diff(taper) <= 0).all()
    assert np.mean(taper == 1) == pytest.approx(0.64, abs=0.04)
    assert np.mean(taper > 0) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("form", ["squared_exponential", "matern12"])
def test_random_waves_have_the_kernels_covariance(form):
    kernel, data = space(form).typical()._replace(drift=0.0, rough=1.0, fade_rate=0.0), points(12)
    draws = (joint._Waves(kernel, np.random.RandomState(seed))(data) for seed in range(9))
    covariance = np.mean([waves @ waves.T for waves in draws], axis=0)
    assert np.std(covariance - kernel.covariance(data, data)) < 0.04


@pytest.mark.parametrize("n_inputs", [1, 20])
def test_distances_near_zero_keep_their_digits(n_inputs):
    z = RANDOM.normal(size=(40, n_inputs))
    z[20:] = z[:20] + np.r_[0, np.logspace(-12, -1, 19)][:, None] * z[20:]
    kernel = space().typical()._replace(axes=np.eye(n_inputs), slope=0.0, speed=0.0)
    data, expected = Points.plain(z, z[:, 0]), cdist(z, z)
    stack = data.take(np.tile(np.arange(40), (2, 1)))
    for a, b in ((data, data), (data, data.take(slice(None))), (stack, stack)):
        distance = kernel.between(a, b).distance
        assert not np.diagonal(distance, axis1=-2, axis2=-1).any()
        assert np.abs(distance - expected).max() < 1e-11


@pytest.mark.parametrize("size", [90, 100, 110, 200])
def test_the_nearest_of_a_tight_cluster_stay_present(size):
    squares = np.r_[np.linspace(0, 1e-7, size), np.ones(200)][None, : fading.n_candidates(96)]
    assert fading.taper(squares, 96).sum() > 40
