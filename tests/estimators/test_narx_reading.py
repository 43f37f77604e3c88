"""A NARX and its dynamics take data in every form that the reader takes, with the same answers."""

import pickle

import numpy as np
import pytest
from reference import assert_same
from scipy.signal import lfilter

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
RANDOM = np.random.default_rng(0)
U = RANDOM.integers(0, 9, (30, 2)).astype(float)
Y = lfilter([0, 1], [1, -0.5], U, axis=0) + 0.1 * RANDOM.normal(size=(30, 2))
INPUTS, OUTPUTS = ["valve", "pump"], ["level", "heat"]
TABLES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "objects": lambda columns: pd.DataFrame(columns, dtype=object).fillna(pd.NA),
    "polars": lambda columns: pl.DataFrame(columns).fill_nan(None),
    "dict": dict,
    "records": lambda columns: pd.DataFrame(columns).to_dict("records"),
}
ROWS = {
    "dict": dict,
    "series": pd.Series,
    "nullable": lambda row: pd.Series(row).convert_dtypes(),
    "polars": pl.DataFrame,
}


def named(array, names):
    return dict(zip(names, array.T))


def swapped(array, names):
    return named(array[..., ::-1], names[::-1])


@pytest.fixture(scope="module")
def model():
    return NARX(1, 1, skip_missing=True).fit(named(U, INPUTS), named(Y, OUTPUTS))


@pytest.mark.parametrize("form", TABLES.values(), ids=TABLES)
def test_tables_with_nulls_and_columns_in_any_order(model, form):
    u, y = form(swapped(U, INPUTS)), form(swapped(Y, OUTPUTS))
    assert_same(model.simulate(u, form(swapped(Y[:2], OUTPUTS))), model.simulate(U, Y[:2]))
    assert_same(model.dynamics().initial_state(u, y), np.r_[Y[-1], U[-1]])
    gaps = U.copy()
    gaps[5, 0] = np.nan
    assert_same(model.predict(form(swapped(gaps, INPUTS)), y), model.predict(gaps, Y))
    with pytest.raises(ValueError, match="NaN at row 5"):
        NARX(1, 1).fit(form(named(gaps, INPUTS)), y)
    with pytest.raises(ValueError, match="latest samples of u must be finite"):
        model.dynamics().initial_state(form(swapped(gaps[:6], INPUTS)), y)


@pytest.mark.parametrize("form", ROWS.values(), ids=ROWS)
def test_one_sample_by_name(model, form):
    u, y = form(swapped(U[0], INPUTS)), form(swapped(Y[0], OUTPUTS))
    dynamics = pickle.loads(pickle.dumps(model.dynamics()))
    state = dynamics.initial_state(u, y)
    assert_same(state, np.r_[Y[0], U[0]])
    assert_same(dynamics.step(state, u)[1], dynamics.step(state, U[0])[1])
    assert_same(dynamics.linearize(state, u)[1], dynamics.linearize(state, U[0])[1])
    assert_same(model.simulate(U, y), model.simulate(U, Y[0]))

    by_name = NARX(1, 1).partial_fit(form(named(U[0], INPUTS)), form(named(Y[0], OUTPUTS)))
    for t in range(1, 5):
        by_name.partial_fit(form(swapped(U[t], INPUTS)), form(swapped(Y[t], OUTPUTS)))
    assert_same(by_name.predict(U, Y), NARX(1, 1).partial_fit(U[:5], Y[:5]).predict(U, Y))


def test_wrong_names_and_categories_are_refused_alike(model):
    dynamics = model.dynamics()
    for row, message in [
        ({"valve": 1.0, "fan": 2.0}, r"'fan'.*fitted to.*'pump'"),
        ({"valve": 1.0, "pump": "on"}, "column 'pump' holds categories"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(row, Y[0])
        with pytest.raises(ValueError, match=message):
            dynamics.step(np.zeros(4), row)


@pytest.mark.parametrize(
    "form",
    [
        lambda ids: 2**60 + ids,
        lambda ids: pd.Series(np.array(["a", None, "c"])[ids], dtype="string"),
        lambda ids: pl.Series(ids).cast(pl.String).cast(pl.Categorical),
        lambda ids: pd.Series(pd.to_datetime(ids, unit="D", utc=True)),
    ],
)
def test_groups_of_any_type(model, form):
    ids = np.arange(30) // 10
    made = model.predict(U, Y, groups=form(ids))
    assert list(np.flatnonzero(np.isnan(made[:, 0]))) == [0, 10, 20]
