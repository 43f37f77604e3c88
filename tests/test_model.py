"""The parts of the regressor's model, each against dense algebra or finite differences."""

import numpy as np
import pytest
from reference import assert_close
from tnkalman.model import criteria, wild
from tnkalman.model.anchors import Anchors
from tnkalman.model.calibration import Calibration, Profile
from tnkalman.model.dense_part import Dense
from tnkalman.model.memory import Memory
from tnkalman.model.outlook import Outlook
from tnkalman.model.posterior import Posterior
from tnkalman.model.prior import Prior
from tnkalman.model.rows import NO_TIME, Rows

RANDOM = np.random.default_rng(0)
TIMES = np.r_[[NO_TIME] * 6, 0:10, 15:35]
ROWS = Rows.table(RANDOM.normal(size=(36, 2)), RANDOM.normal(size=36))._replace(
    share=RANDOM.uniform(0.5, 2, 36), time=TIMES
)
PRIOR = Prior(
    "squared_exponential", np.array([0.1, 0.2]), np.array([1.0, 2.0]), 0.3, np.array([0.7, 1.1]),
    1.2, 0.2, 0.8, 0.4, drift_variance=0.5, drift_rate=0.3, level_rate=0.05, fade_rate=0.02,
)  # fmt: skip


def covariance(A, s, B, t, drifts):
    """The model's definition, written out."""
    gaps, Z = abs(s[:, None] - t), [(X - [0.1, 0.2]) / [1, 2] for X in (A, B)]
    f = 1.2 * np.exp(-0.5 * (((A[:, None] - B) / [0.7, 1.1]) ** 2).sum(axis=2))
    slow = (f + 0.4 * Z[0] @ Z[1].T + 0.8 * np.exp(-0.05 * gaps)) * np.exp(-0.02 * gaps)
    return slow + drifts * 0.5 * np.exp(-0.3 * gaps) * np.outer(s >= 0, t >= 0)


@pytest.mark.parametrize("is_forecast", [False, True])
def test_blocks_and_waiting_rows_give_the_exact_gp_in_space_and_time(is_forecast):
    anchors = Anchors.none(2).grown(PRIOR, ROWS.X[:28], np.empty((28, 0)), 0.0, 99)
    flat, fences = Calibration(Profile.flat()), np.outer([-9, 9], [1, 1])
    posterior = Posterior(Dense.at_prior(PRIOR, anchors), None, fences, flat, flat)
    for block in np.split(np.arange(28), [9, 20]):
        posterior, _ = posterior.learnt(ROWS.take(block), 99, judged=True)
    outlook = Outlook(posterior, ROWS.take(slice(28, None)), (1.0, 1.0), None)

    X, t = RANDOM.normal(size=(4, 2)), 35 + np.arange(4) * is_forecast
    K = covariance(ROWS.X, TIMES, ROWS.X, TIMES, True)
    K += np.diag(0.2 * ROWS.share + 0.5 * (TIMES < 0))
    cross = covariance(X, t, ROWS.X, TIMES, is_forecast)
    expected = covariance(X, t, X, t, is_forecast) - cross @ np.linalg.solve(K, cross.T)
    mean, variance, noise = outlook.moments(X, 0 if is_forecast else None)
    assert_close(mean, 0.3 + cross @ np.linalg.solve(K, ROWS.y - 0.3), 1e-7)
    assert_close(variance, expected.diagonal(), 1e-7)
    assert_close(noise, np.full(4, 0.2 if is_forecast else 0.7))
    if not is_forecast:
        assert_close(outlook.covariance(X, False), expected, 1e-7)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern12", "matern32", "matern52"])
@pytest.mark.parametrize("criterion", criteria.CRITERIA)
def test_gradients_of_the_criteria(criterion, kernel):
    prior = PRIOR._replace(kernel=kernel)

    def loss(name, step):
        moved = prior._replace(**{name: getattr(prior, name) * np.exp(step)})
        return criteria.evaluate(criterion, moved, ROWS)[0]

    for name, slope in criteria.evaluate(criterion, prior, ROWS)[1].items():
        steps = 1e-5 * np.eye(2) if name == "lengthscale" else [1e-5]
        rises = [(loss(name, step) - loss(name, -step)) / 2e-5 for step in steps]
        assert_close(np.ravel(slope), rises, 1e-6)


@pytest.mark.parametrize(
    ("extra", "n_wild"),
    [
        ([-999.0], 1),
        ([-999.0] * 15 + [1e9], 16),
        ([-999.0] * 100, 0),
        (1000 + RANDOM.normal(size=12), 0),
        (3.0 ** np.arange(12), 0),
    ],
    ids=["a code", "a repeated code", "too many", "another regime", "a heavy tail"],
)
def test_fences(extra, n_wild):
    column = np.r_[np.random.default_rng(1).normal(size=300), extra][:, None]
    assert wild.beyond(column, wild.input_fences(column)).sum() == n_wild


def test_memory_keeps_the_latest_rows_and_an_even_sample_of_the_rest():
    rows = Rows.table(np.zeros((50_000, 1)), np.zeros(50_000))
    memory = Memory.of(rows.take(slice(0)))
    for start in range(0, 50_000, 100):
        memory = memory.added(rows.take(slice(start, start + 100)), 1000)
        assert memory.size <= 1000
    numbers = memory.rows.number
    assert list(numbers[-400:]) == list(range(49_600, 50_000))
    assert np.ptp(np.histogram(numbers[: memory.n_sampled], 5, (0, 49_000))[0]) < 20
    assert memory.size + memory.n_dropped == 50_000
