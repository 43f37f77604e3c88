from functools import partial, reduce

import numpy as np
import pytest
from reference import (
    FULL,
    CosineBasis,
    assert_close,
    assert_same,
    dense_features,
    dense_prior,
    hilbert,
    problem,
)

import tnkalman as tk

X, Y = problem(3, 12)
TENSOR = partial(tk.TNSRKF, mean_rank=FULL, sqrt_rank=FULL)
FILTERS = {
    "augmented": TENSOR,
    "centre at an end": partial(TENSOR, center=0),
    "potter": partial(TENSOR, method="potter", forgetting=0.9),
    "blocks": partial(TENSOR, method="potter", forgetting=0.9, block=2),
    "dense": tk.KalmanFilter,
    "dense square root": partial(tk.KalmanFilter, square_root=True),
}


def dynamics(sizes, widths):
    random = np.random.default_rng(1)
    transition = [np.eye(size) + 0.2 * random.normal(size=(size, size)) for size in sizes]
    return transition, [0.3 * random.normal(size=shape) for shape in zip(sizes, widths)]


@pytest.mark.parametrize("widths", [(2, 3, 2), (1, 5, 4)])
@pytest.mark.parametrize("name", FILTERS)
def test_equals_dense_algebra(name, widths):
    kf = FILTERS[name](basis := CosineBasis((2, 3, 2)), 0.01)
    a = FILTERS[name].keywords.get("forgetting", 1) if name != "dense" else 1
    factors = dynamics((2, 3, 2), widths)
    A, N = (reduce(np.kron, each) for each in factors)
    w, P, Phi = np.zeros(12), dense_prior(basis), dense_features(basis, X)
    for rows in np.arange(12).reshape(4, 3):
        for phi, y in zip(Phi[rows], Y[rows]):
            gain = P @ phi / (phi @ P @ phi + 0.01)
            w, P = a**0.5 * (w + gain * (y - phi @ w)), P - np.outer(gain, phi @ P)
            P = a * P + (1 - a) * dense_prior(basis)
        w, P = A @ w, A @ P @ A.T + N @ N.T
        kf.update(X[rows], Y[rows])
        kf.propagate(*factors)
    assert_close(kf.predict(X).mean, Phi @ w)
    assert_close(kf.predict(X).variance, (Phi @ P @ Phi.T).diagonal())
    assert kf.n_rows == 12


@pytest.mark.parametrize("signal", [1.0, 1e80])
def test_forgetting_is_a_case_of_it_at_any_rank(signal):
    basis = hilbert(signal_variance=signal)
    by_hand, forgetful = (tk.TNSRKF(basis, 0.01 * signal, 2, 2, forgetting=a) for a in (1, 0.64))
    first, *others = basis.prior_factors()
    forgetful.update(X[:4], Y[:4])
    for x, y in zip(X[:4], Y[:4]):
        by_hand.update(x, y)
        by_hand.propagate([0.8 * np.eye(3), np.eye(3), np.eye(3)], [0.6 * first, *others])
    assert_close(by_hand.predict(X).variance, forgetful.predict(X).variance, 1e-7)


def test_a_transition_without_noise_loses_nothing_below_full_rank():
    kf, shift = tk.TNSRKF(hilbert(4), 0.01, 2, 2), [np.roll(np.eye(3), 1, axis=0)] * 4
    kf.update(*problem(4, 9))
    A, w, L = reduce(np.kron, shift), kf.mean.to_dense(), kf.sqrt.to_dense()
    state = tk.functional.propagate(kf.settings, kf.state, shift, [np.zeros((3, 1))] * 4)
    kf.propagate(shift, [np.zeros((3, 1))] * 4)
    assert_close(kf.mean.to_dense(), A @ w)
    assert_close(kf.sqrt.to_dense() @ kf.sqrt.to_dense().T, A @ L @ L.T @ A.T)
    assert_same(tk.TensorTrain(state.mean).to_dense(), kf.mean.to_dense())


EYES = [np.eye(3)] * 3


@pytest.mark.parametrize("kind", [tk.TNSRKF, tk.KalmanFilter])
@pytest.mark.parametrize(
    ("transition", "noise", "message"),
    [
        (EYES[:2], EYES, "transition must have one matrix for each of the 3 sites"),
        (0.9, EYES, "transition must list"),
        ([*EYES[:2], np.eye(2)], EYES, r"transition at site 2 must have shape \(3, 3\)"),
        (EYES, [np.ones(3)] * 3, "noise_sqrt at site 0 must be a matrix"),
        (EYES, [np.nan * np.eye(3)] * 3, "noise_sqrt at site 0 must be finite"),
        ([1e200 * np.eye(3)] * 3, EYES, "overflow"),
    ],
)
def test_bad_dynamics_leave_the_filter_as_it_was(kind, transition, noise, message):
    kf = kind(hilbert(), 0.01)
    kf.update(X, Y)
    before = kf.predict(X)
    with pytest.raises(ValueError, match=message):
        kf.propagate(transition, noise)
    assert_same(kf.predict(X), before)


def test_a_filter_without_room_says_how_to_get_it():
    with pytest.raises(ValueError, match='method="augmented"'):
        tk.TNSRKF(hilbert(), 0.1, method="potter").propagate(EYES, EYES)
    with pytest.raises(ValueError, match=r"site 0 needs 3 columns.*prior factor more columns"):
        tk.TNSRKF(CosineBasis((3, 3, 3), widths=(1, 3, 3)), 0.1).propagate(EYES, EYES)
