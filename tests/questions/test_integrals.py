"""Moments, Sobol indices and partial dependence, against closed forms and a dense grid."""

import itertools
from contextlib import nullcontext

import numpy as np
import pytest
from reference import CosineBasis, assert_close, hilbert, problem
from scipy import stats

import tnkalman as tk
from tnkalman.trains import sums

UNIFORM = stats.uniform(-1, 2)
X, Y = problem(4, 600)
COLUMNS = np.random.default_rng(2).uniform(-1, 1, (5, 4))
"""As a table of inputs, it stands for the grid of all combinations of its values."""
GRID = np.array(list(itertools.product(*COLUMNS.T)))
PERMUTED = tk.MercerBasis(X, 1.0, axes=np.diag([1.0, 2.0, -1.0, 0.5])[:, [2, 0, 3]])


def trained(kf, count):
    kf.update(X[:count], Y[:count])
    return kf


FILTERS = {
    "own basis": lambda: trained(tk.TNSRKF(CosineBasis((2, 4, 3, 3)), 0.01, 2, 2), 12),
    "blocks": lambda: trained(tk.TNSRKF(hilbert(4), 0.01, 2, 2, method="potter", block=8), 13),
    "few rows, and an input without a site": lambda: trained(tk.TNIF(PERMUTED, 0.01), 30),
    "rows waiting at a low rank": lambda: trained(tk.TNIF(hilbert(4), 0.01, 2, block=64), 600),
}


def explained(values, inputs):
    """The variance of the mean given these inputs, for values on the grid."""
    return values.mean(axis=tuple({0, 1, 2, 3} - set(inputs))).reshape(-1, values.shape[-1]).var(0)


@pytest.mark.parametrize("name", FILTERS)
def test_all_integrals_equal_the_sums_over_a_grid(name, monkeypatch):
    monkeypatch.setattr("tnkalman.questions.squares.WORKING_FLOATS", 5000)
    monkeypatch.setattr(sums, "WORKING_FLOATS", 50_000)
    kf = FILTERS[name]()
    for f, axis in ((kf.mean_function(), ()), (kf.sample_functions(3), (3,))):
        values = f(GRID).reshape(5, 5, 5, 5, -1)
        variance, found = explained(values, range(4)), f.sobol(COLUMNS)
        first = np.array([explained(values, [i]) for i in range(4)])
        total = [variance - explained(values, {0, 1, 2, 3} - {i}) for i in range(4)]
        closed = np.array([[explained(values, {i, j}) for j in range(4)] for i in range(4)])
        second = (closed - first - first[:, None]) * (1 - np.eye(4))[..., None]
        moments = np.reshape([values.mean(axis=(0, 1, 2, 3)), variance], (2, *axis))
        assert_close(np.array(f.moments(COLUMNS)), moments)
        assert_close(found.first_order, (first / variance).reshape(4, *axis))
        assert_close(found.total_order, (total / variance).reshape(4, *axis))
        assert_close(found.second_order, (second / variance).reshape(4, 4, *axis))
        for i in range(4):
            held = values.mean(axis=tuple({0, 1, 2, 3} - {i})).reshape(5, *axis)
            assert_close(f.partial_dependence(i, COLUMNS[:, i], COLUMNS), held)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(0.1, 0.2),
        stats.arcsine(-1, 2),
        stats.lognorm(0.15, -1),
        stats.binom(3, 0.2, loc=-1),
        stats.triang(0.3, -1, 2),
    ],
)
def test_moments_are_scipys_expectations(distribution):
    kf = tk.TNSRKF(tk.HilbertBasis(1, 30, 0.2, 1.0, 2.5), 0.01)
    kf.update(X[:20, 0], Y[:20])
    f = kf.mean_function()
    mean = distribution.expect(lambda x: f(np.clip(x, -2.5, 2.5)))
    square = distribution.expect(lambda x: f(np.clip(x, -2.5, 2.5)) ** 2)
    assert_close(np.array(f.moments([distribution])), [mean, square - mean**2], 1e-6)


def test_ishigamis_indices_lie_within_their_error_bars():
    random = np.random.default_rng(5)
    a, b, c = (rows := random.uniform(-np.pi, np.pi, (900, 3))).T
    kf = tk.TNIF(tk.MercerBasis(rows, 1.3, 30.0, tolerance=1e-6), 0.01, 4)
    kf.update(
        rows, np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2 + 0.1 * random.normal(size=900)
    )
    v_1, v_2, v_13 = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    right = np.array([v_1, v_2, 0, v_1 + v_13, v_2, v_13, v_13]) / (v_1 + v_2 + v_13)
    found, drawn = (
        np.concatenate([each.first_order, each.total_order, each.second_order[0, 2:]])
        for f in (kf.mean_function(), kf.sample_functions(50))
        for each in [f.sobol([stats.uniform(-np.pi, 2 * np.pi)] * 3)]
    )
    assert abs(found - right).max() < 0.01
    assert (abs(found - right) < 4 * drawn.std(axis=1) + 1e-4).all()


def test_runs_without_noise_keep_their_digits_and_the_mean_of_y():
    rows = X[:100, :2]
    kf = tk.TNIF(bounds=[(-1, 1)] * 2)
    kf.update(rows, 1e3 + rows @ [1.0, 2.0])
    draws = kf.sample_functions(4)
    assert_close(draws.sobol([UNIFORM] * 2).total_order, np.tile([[0.2], [0.8]], 4), 1e-3)
    mean, variance = draws.moments([UNIFORM] * 2)
    assert abs(mean - 1e3).max() < 1e-3 and abs(variance - 5 / 3).max() < 1e-3


def test_the_graphs_contract_to_the_answers():
    f, inputs = FILTERS["rows waiting at a low rank"]().mean_function(), [UNIFORM] * 4
    (mean, variance), total = f.moments(inputs), f.sobol(inputs).total_order[1]
    section = f.network("function_section", x=X[0], site=2).contract()[0]
    assert section @ hilbert(4).features(X[0])[2] == pytest.approx(f(X[0]))
    for name, expected in {
        "function_value": f(X[0]),
        "function_mean": mean,
        "second_moment": variance + mean**2,
        "total_effect": total * variance,
        "drawn_total_effect": total * variance,
    }.items():
        network = f.network(name, x=X[0], inputs=inputs, site=1)
        assert network.contract().item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (tk.VolterraBasis(2, 2), r"site 0 mixes the inputs \[0, 1\]"),
        (tk.VolterraBasis(1, 2), r"input 0 feeds the sites \[0, 1\]"),
        (tk.MercerBasis(X[:, :2], 1.0, axes=[[1, 1], [0, 1]]), "site 1 mixes"),
        (tk.DerivativeBasis(tk.VolterraBasis(2, 2)), "site 0 mixes"),
    ],
)
def test_sites_that_mix_inputs_are_refused(basis, message):
    f = tk.TNSRKF(basis, 0.1).sample_functions(2)
    with pytest.raises(ValueError, match=message):
        f.moments([UNIFORM] * f.n_inputs)


def test_a_function_without_variance_has_moments_and_no_indices():
    flat = tk.TNIF()
    flat.update(X[:20], np.full(20, 0.1))
    at_the_prior, fixed = tk.TNIF(hilbert(4), 0.1), FILTERS["blocks"]()
    for kf, inputs in ((flat, X[:20]), (at_the_prior, X[:20]), (fixed, np.tile(X[0], (9, 1)))):
        assert kf.mean_function().moments(inputs).variance < 1e-15
        with pytest.raises(ValueError, match="no variance"):
            kf.mean_function().sobol(inputs)


@pytest.mark.parametrize("basis", [hilbert(4), tk.MercerBasis(X, 1.0), None])
def test_weight_beyond_the_basis_is_warned_of(basis):
    f = trained(tk.TNIF(basis, 0.01), 30).mean_function()
    wide = [UNIFORM, UNIFORM, stats.norm(0, 2), UNIFORM]
    with pytest.warns(UserWarning, match="For input 2, .* of the distribution lies beyond"):
        f.sobol(wide)
    f.partial_dependence(2, [0.0], wide)
    with pytest.warns(UserWarning, match="of the grid") if basis is None else nullcontext():
        f.partial_dependence(2, [0.0, 9.0 * (basis is None)], wide)


def test_only_columns_that_clearly_depend_on_each_other_are_warned_of():
    f, table = FILTERS["blocks"]().mean_function(), X.copy()
    table[:, 0] = X[:, 0] > 0.99
    for count in (4, 12, 50, 600):
        f.moments(table[:count])
    table[:, 3] = 2 * table[:, 1] ** 2 - 1 + 0.2 * X[:, 3]  # they are not correlated
    with pytest.warns(UserWarning, match="Columns 1 and 3"):
        f.moments(table[:100])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (UNIFORM, "a single one"),
        ([UNIFORM] * 3, "each of the 4 inputs"),
        ([UNIFORM, "a", UNIFORM, UNIFORM], r"inputs\[1\] must be a finite number, or a frozen"),
        ([UNIFORM] * 3 + [stats.norm(0, -1)], r"inputs\[3\]"),
        ([stats.beta] * 4, r"inputs\[0\]"),
        (X[:1], "at least two rows"),
        (stats.multivariate_normal(np.zeros(4)), "must list a distribution for each input"),
        (X[:, :3], "4 columns"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(ValueError, match=message):
        tk.TNSRKF(hilbert(4), 0.1).sample_functions(1).sobol(inputs)
