"""The TNIF's one Gaussian, against dense algebra and the exact GP."""

import copy

import numpy as np
import pytest
from scipy.linalg import orth
from tnif_problem import (
    BASIS,
    T,
    X,
    Y,
    dense_information,
    dense_rows,
    frame_matrix,
    function,
    learnt,
    random_components,
    random_train,
    stream,
)

import tnkalman as tk
from tnkalman.backends import NUMPY
from tnkalman.filters.information import tangent_space
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.pauses import run_to_end
from tnkalman.trains import stacking
from tnkalman.trains.canonical import canonical
from tnkalman.trains.information_term import Components
from tnkalman.trains.stacking import stack_features

SIZES, RANKS = (3, 4, 2, 3), (2, 3, 2)


def dense_covariance(train, information):
    """Each site's posterior, less that of the bond to its right."""

    def within(directions):
        precision = np.eye(directions.shape[1]) + directions.T @ information @ directions
        return directions @ np.linalg.solve(precision, directions.T)

    total = 0.0
    for site in range(len(train)):
        directions = frame_matrix(canonical(train, site), site)
        total = total + within(directions)
        if site < len(train) - 1:
            core = canonical(train, site)[site]
            frame = orth(core.reshape(-1, core.shape[-1]))
            total = total - within(directions @ np.kron(frame, np.eye(core.shape[-1])))
    return total


def random_case(n_components):
    random = np.random.default_rng(0)
    train = canonical(random_train(random, SIZES, RANKS), 0)
    rows, others = ([random.normal(size=(n, size)) for size in SIZES] for n in (7, 20))
    return train, random_components(random, SIZES, n_components), rows, others


def projected(space, rows):
    return space.at(NUMPY, stack_features(rows).array)[1]


@pytest.mark.parametrize("n_components", [1, 5])
@pytest.mark.parametrize(("count", "spare_floats"), [(1, 3000), (7, 0), (20, 3000), (20, 0)])
def test_the_tangent_spaces_covariance(n_components, count, spare_floats, monkeypatch):
    """Sites go stacked or apart, as their padding and the number of rows decide."""
    monkeypatch.setattr(stacking, "FLOATS_WORTH_A_CALL", spare_floats)
    train, components, others, rows = random_case(n_components)
    space, rows = (
        run_to_end(TangentSpace.of(NUMPY, train, components)),
        [site[:count] for site in rows],
    )
    assert (len(space.runs) == 1) == bool(spare_floats) or n_components > 1
    mean, points = space.at(NUMPY, stack_features(rows).array)
    own, cross = space.covariances(NUMPY, points, projected(space, others), jointly=True)
    Psi, covariance = dense_rows(rows), dense_covariance(train, dense_information(components))
    assert np.allclose(mean, Psi @ tk.TensorTrain(train).to_dense())
    assert np.allclose(own, Psi @ covariance @ Psi.T)
    assert np.allclose(cross, Psi @ covariance @ dense_rows(others).T)
    assert np.allclose(space.covariances(NUMPY, points, None, jointly=False)[0], own.diagonal())


def test_the_priors_part_within_the_tangent_space_is_a_projection():
    train, components, rows, others = random_case(2)
    space = run_to_end(TangentSpace.of(NUMPY, train, components.discount(0)))
    J = np.hstack([frame_matrix(train, site) for site in range(len(SIZES))])
    inside = dense_rows(rows) @ J @ np.linalg.pinv(J, 1e-10)
    points, other_points = projected(space, rows), projected(space, others)
    norms = np.vecdot(points.features, points.features)
    assert np.allclose(space.prior_variance(NUMPY, points, norms), np.vecdot(inside, inside))
    within = space.covariances(NUMPY, points, other_points, jointly=False)[1]
    assert np.allclose(within, inside @ dense_rows(others).T)
    outside = space.outside_covariance(NUMPY, points, other_points)
    assert np.allclose(outside, (dense_rows(rows) - inside) @ dense_rows(others).T)


def test_a_large_cores_diagonal_is_exact_for_components_that_are_alike(monkeypatch):
    train, (_, moments), rows, _ = random_case(1)
    alike = Components(np.array([5.0, 0.0, 40.0]), tuple(M.repeat(3, axis=0) for M in moments))
    monkeypatch.setattr(tangent_space, "MOST_DENSE_ENTRIES", 0)
    space = run_to_end(TangentSpace.of(NUMPY, train, alike))
    found, _ = space.covariances(NUMPY, projected(space, rows), None, jointly=True)
    Psi, covariance = dense_rows(rows), dense_covariance(train, dense_information(alike))
    assert not space.runs[0][1].is_dense and np.allclose(found, Psi @ covariance @ Psi.T)


@pytest.mark.parametrize("rank", [2, 25])
def test_the_first_few_hundred_rows_give_the_exact_gp(rank):
    """The function is drawn from the prior, so that no train has an edge."""
    random = np.random.default_rng(0)
    whitened = [phi @ F for phi, F in zip(BASIS.features(X[:480]), BASIS.prior_factors())]
    y = dense_rows(whitened) @ random.normal(size=125) + 0.1 * random.normal(size=480)
    kf, exact, dense = (
        tk.TNIF(BASIS, 0.01, rank),
        tk.ExactFilter(BASIS, 0.01),
        tk.KalmanFilter(BASIS, 0.01),
    )
    Phi = dense_rows(BASIS.features(T[:9]))
    for rows in np.split(np.arange(480), [1, 15, 31, 100]):
        assert np.allclose(kf.update(X[rows], y[rows]), exact.update(X[rows], y[rows]))
        dense.update(X[rows], y[rows])
        assert np.allclose(kf.predict(T), exact.predict(T))
        assert np.allclose(kf.predict_covariance(T[:9]), Phi @ dense.covariance @ Phi.T)


def test_a_train_that_is_clearly_better_takes_over_from_the_exact_gp():
    rows, _ = stream(400, n_inputs=8)
    basis, y = tk.MercerBasis(rows, 1.0, 100.0), np.prod(np.cos(rows), axis=1)
    kf, exact = tk.TNIF(basis, 1e-6, 1), tk.ExactFilter(basis, 1e-6)
    for each in (kf, exact):
        each.update(rows[:300], y[:300])
    ours, theirs = (tk.rmse(y[300:], each.predict(rows[300:]).mean) for each in (kf, exact))
    assert ours < 0.2 * theirs


@pytest.mark.parametrize("rank", [1, 3])
def test_waiting_rows_are_a_kalman_update_of_the_covariance(rank):
    """Only the far part of the variance, which is tiny here, takes no part in it."""
    before = learnt(slice(1024), mean_rank=rank)
    points, waiting = np.vstack([X[1024:1044], T[:30]]), slice(1024, 1044)
    mean, covariance = before.predict(points).mean, before.predict_covariance(points)
    gains = np.linalg.solve(covariance[:20, :20] + 0.01 * np.eye(20), covariance[:20, 20:])
    after = copy.copy(before)
    after.update(X[waiting], Y[waiting])
    assert before.n_waiting == 0 and after.n_waiting == 20
    change, expected = after.predict(T[:30]).mean - mean[20:], (Y[waiting] - mean[:20]) @ gains
    assert np.abs(change - expected).max() < 0.01 * np.abs(expected).max()
    left = covariance[20:, 20:] - covariance[20:, :20] @ gains
    assert np.abs(after.predict_covariance(T[:30]) - left).max() < 0.01 * left.max()


def test_the_covariance_agrees_with_the_variance_and_is_positive():
    kf, points = learnt(mean_rank=2), np.vstack([T[:280], 3 * T[:20]])
    covariance = kf.predict_covariance(points)
    assert kf.n_waiting and np.allclose(covariance.diagonal(), kf.predict(points).variance)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    assert kf.predict_covariance(T[:0]).shape == (0, 0)


@pytest.mark.parametrize("rank", [3, 25])
def test_an_averages_error_bar_is_near_the_exact_gps(rank):
    kf, dense = learnt(mean_rank=rank, block=256), tk.KalmanFilter(BASIS, 0.01)
    dense.update(X, Y)
    average = dense_rows(BASIS.features(T[:300])).mean(axis=0)
    ratio = kf.predict_covariance(T[:300]).mean() / (average @ dense.covariance @ average)
    assert 0.8 < ratio**0.5 < 1.5


@pytest.mark.parametrize(("count", "rank"), [(31, 3), (1030, 1), (1030, 3)])
def test_a_predicted_slope_is_the_means_own_while_rows_wait(count, rank):
    kinds = np.random.default_rng(0).integers(-1, 2, count)
    sums, step = X[:count, :2].sum(axis=1), np.array([1e-5, 0, 0])
    kf = tk.TNIF(tk.DerivativeBasis(tk.MercerBasis(1.2 * X[:, :2], 0.8)), 0.01, rank, block=32)
    kf.update(
        np.c_[X[:count, :2], kinds], np.where(kinds < 0, np.sin(2 * sums), 2 * np.cos(2 * sums))
    )
    values, slopes = (np.c_[T[:20, :2], np.full(20, kind)] for kind in (-1, 0))
    rise = kf.predict(values + step).mean - kf.predict(values - step).mean
    assert kf.n_waiting and np.allclose(rise / 2e-5, kf.predict(slopes).mean, atol=1e-6)


def test_a_block_on_large_cores_gives_what_its_rows_give_one_by_one():
    """A full block's covariance is then in float32."""
    rows, y = stream(2304, n_inputs=6)
    kf = tk.TNIF(tk.MercerBasis(rows, 1.0, 2.0), 0.01, 10)
    kf.update(rows[:2048], y[:2048])
    in_part = copy.copy(kf).update(rows[2048:-1], y[2048:-1])
    whole = np.array(kf.update(rows[2048:], y[2048:]))[:, :-1]
    assert not np.array_equal(whole, in_part) and np.allclose(whole, in_part, atol=1e-6, rtol=0)


@pytest.mark.parametrize("noise", [1e-12, 1e-30])
def test_repeated_rows_with_next_to_no_noise_leave_it_finite_and_positive(noise):
    rows = X[np.random.default_rng(0).integers(40, size=330)]
    kf = tk.TNIF(BASIS, noise, 3, components=4, block=32)
    made = np.hstack([kf.update(rows, function(rows)), kf.predict(T)])
    assert np.isfinite(made).all() and (made[1] >= 0).all()
    assert tk.rmse(function(rows), kf.predict(rows).mean) < 0.03
