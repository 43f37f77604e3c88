"""Columns are matched by name wherever rows are taken, and other names go by position."""

import numpy as np
import pytest
from reference import assert_same, hilbert, problem
from scipy.stats import uniform

import tnkalman as tk

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error:.*by position")

X, Y = problem(3, 40)
FRAME = pd.DataFrame(X, columns=["flow", "head", "speed"])
TURNED = FRAME[["speed", "flow", "head"]]
FILTERS = {
    "TNSRKF": lambda: tk.TNSRKF(hilbert(), 0.1, 2, 2),
    "TNIF": lambda: tk.TNIF(hilbert(), 0.1, 2),
    "self-tuning": tk.TNIF,
    "TNKF": lambda: tk.TNKF(hilbert(), 0.1, 3, 1),
    "dense": lambda: tk.KalmanFilter(hilbert(), 0.1),
    "exact": lambda: tk.ExactFilter(hilbert(), 0.1),
}
CONTAINERS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pytest.importorskip("polars").DataFrame(frame.to_dict("list")),
    "arrow batch": lambda frame: pytest.importorskip("pyarrow").record_batch(frame),
    "arrow reader": lambda frame: pytest.importorskip("pyarrow").table(frame).to_reader(),
    "arrow structs": lambda frame: CONTAINERS["arrow batch"](frame).to_struct_array(),
    "dask": lambda frame: pytest.importorskip("dask.dataframe").from_pandas(frame, 2),
    "dict": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_dict("records"),
    "structured": lambda frame: frame.to_records(index=False),
    "series": lambda frame: [row[:: (-1) ** k] for k, row in frame.iterrows()],
}


def fed(kf, rows=FRAME):
    kf.update(rows, Y)
    return kf


@pytest.mark.filterwarnings("ignore::tnkalman.DefinitenessWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_keeps_the_order_of_its_first_frame_also_in_a_checkpoint(name, tmp_path):
    kf, expected = FILTERS[name](), fed(FILTERS[name](), X)
    kf.update(FRAME[:20], Y[:20])
    kf.save(tmp_path / "kf")
    kf = tk.load(tmp_path / "kf")
    kf.update(TURNED[20:], Y[20:])
    renamed = FRAME.set_axis(["z", "y", "x"], axis=1)
    for rows in (TURNED, X, renamed):
        assert np.allclose(kf.predict(rows), expected.predict(X))
    assert np.allclose(kf.predict(TURNED.iloc[3]), expected.predict(X[3]))


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_with_names_is_matched(container):
    kf = fed(FILTERS["TNIF"]())
    assert_same(kf.predict(CONTAINERS[container](TURNED)), kf.predict(X))


@pytest.mark.parametrize("name", ["TNSRKF", "TNIF"])
def test_smoothing_graphs_and_functions_match_names(name):
    kf, expected = fed(FILTERS[name]()), fed(FILTERS[name](), X)
    kf.smooth(TURNED, Y)
    expected.smooth(X, Y)
    f, g, graph = kf.mean_function(), expected.mean_function(), kf.network_names[0]
    for answer in (
        lambda kf, f, rows: kf.predict_covariance(rows),
        lambda kf, f, rows: kf.network(graph, x=rows[:1]).contract(),
        lambda kf, f, rows: f(rows),
        lambda kf, f, rows: f.gradient(rows),
        lambda kf, f, rows: f.sobol(rows).total_order,
    ):
        assert np.array_equal(answer(kf, f, TURNED), answer(expected, g, X))
    assert f(TURNED.iloc[0]) == g(X[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: tk.MercerBasis(FRAME, {"speed": 3.0, "flow": 1.0, "head": 2.0}),
        lambda: tk.fit_basis(FRAME, Y)[0],
        lambda: fed(tk.TNIF()).basis,
    ],
)
def test_a_basis_made_from_a_frame_fixes_the_order(make, tmp_path):
    tk.ExactFilter(basis := make(), 0.1).save(tmp_path / "kf")
    assert all(map(np.array_equal, basis.features(TURNED), basis.features(X)))
    kf, expected = fed(tk.load(tmp_path / "kf"), TURNED), fed(tk.ExactFilter(basis, 0.1), X)
    assert_same(kf.predict(X), expected.predict(X))
    slopes = tk.ExactFilter(tk.DerivativeBasis(basis), 0.1)
    named = TURNED.assign(along=1)[["along", *TURNED]]
    assert_same(slopes.predict(named), slopes.predict(np.c_[X, np.ones(40)]))


def test_length_scales_are_matched_too():
    scales = pd.Series({"speed": 3.0, "flow": 1.0, "head": 2.0})
    assert list(tk.MercerBasis(FRAME, scales).lengthscale) == [1, 2, 3]


def test_a_refused_frame_leaves_no_names_and_partly_known_names_get_a_warning():
    kf = FILTERS["TNSRKF"]()
    with pytest.raises(tk.NonFiniteError):
        kf.update(TURNED, np.full(40, 1e300))
    assert_same(fed(kf).predict(X), fed(FILTERS["TNSRKF"](), X).predict(X))
    with pytest.warns(UserWarning, match="taken by position"):
        kf.predict(TURNED.rename(columns={"head": "pressure"}))


def test_filters_that_learnt_other_orders_are_not_merged():
    with pytest.raises(ValueError, match=r"in the order \['speed', 'flow', 'head'\]"):
        tk.merge([fed(FILTERS["TNIF"]()), fed(FILTERS["TNIF"](), TURNED)])
    plain, named = (tk.TNIF(tk.MercerBasis(rows, 1.0), 0.1, 2) for rows in (X, FRAME))
    merged = tk.merge([fed(plain, X), fed(named, TURNED)])
    assert_same(merged.predict(TURNED), merged.predict(X))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("container", ["dask", "series"])
def test_the_regressor_matches_names_that_scikit_learn_does_not_see(container):
    regressor, wrap = (
        pytest.importorskip("tnkalman.estimators").TensorGPRegressor,
        CONTAINERS[container],
    )
    model = regressor().fit(FRAME, Y)
    assert_same(model.predict(wrap(TURNED)), model.predict(FRAME))
    assert_same(regressor().fit(wrap(FRAME), Y).predict(wrap(TURNED)), model.predict(FRAME))
    assert_same(model.predict(wrap(FRAME.set_axis(["z", "y", "x"], axis=1))), model.predict(FRAME))


@pytest.mark.filterwarnings("error")
def test_a_lazy_frame_is_told_to_collect():
    estimators, lazy = (
        pytest.importorskip("tnkalman.estimators"),
        CONTAINERS["polars"](FRAME).lazy(),
    )
    for call in (
        lambda: tk.TNIF().update(lazy, Y),
        lambda: tk.TNIF().update(X, lazy.select("flow")),
        lambda: tk.MercerBasis(lazy, 1.0),
        lambda: tk.fit_basis(lazy, Y),
        lambda: estimators.TensorGPRegressor().fit(lazy, Y),
        lambda: estimators.NARX().fit(lazy, Y),
    ):
        with pytest.raises(ValueError, match=r"\.collect\(\)"):
            call()


@pytest.mark.parametrize("wrap", [dict, pd.Series])
def test_distributions_and_bounds_are_matched_by_name(wrap):
    f = fed(FILTERS["TNIF"]()).mean_function()
    ranges = {"speed": (0.0, 0.5), "flow": (-1.0, 0.0), "head": (-0.3, 0.8)}
    inputs = {name: uniform(low, high - low) for name, (low, high) in ranges.items()}
    assert f.moments(wrap(inputs)) == f.moments([inputs[name] for name in FRAME])
    expected = f.minimize([ranges[name] for name in FRAME]).x
    for bounds in (wrap(ranges), pd.DataFrame(ranges).T):
        assert np.array_equal(f.minimize(bounds).x, expected)


def test_bounds_with_names_fix_the_order_of_a_filters_inputs(tmp_path):
    ranges = pd.DataFrame({"flow": [-1, 1], "head": [-2, 2], "speed": [-3, 3]}).T
    tk.TNIF(bounds=ranges).save(tmp_path / "kf")
    kf, expected = fed(tk.load(tmp_path / "kf"), TURNED), fed(tk.TNIF(bounds=ranges.values), X)
    assert_same(kf.predict(X), expected.predict(X))


TWO = pd.DataFrame({"flow": X[:, 0], "head": 15 + 5 * X[:, 1]})
BOUNDS = {
    "min and max": lambda frame: frame.agg(["min", "max"]),
    "transposed": lambda frame: frame.agg(["min", "max"]).T,
    "described": lambda frame: frame.describe().loc[["min", "max"]],
    "quantiles": lambda frame: frame.quantile([0, 1]),
    "two series": lambda frame: (frame.min(), frame.max()),
    "polars": lambda frame: CONTAINERS["polars"](frame.agg(["min", "max"])),
}


@pytest.mark.parametrize("form", BOUNDS)
@pytest.mark.parametrize("frame", [TWO, FRAME], ids=["two inputs", "three inputs"])
def test_a_frames_least_and_greatest_values_are_bounds(form, frame):
    pairs = np.c_[frame.min(), frame.max()]
    kf, expected = fed(tk.TNIF(bounds=BOUNDS[form](frame)), frame), tk.TNIF(bounds=pairs)
    assert_same(kf.predict(frame), fed(expected, frame.to_numpy()).predict(frame.to_numpy()))
    f, turned = kf.mean_function(), frame[frame.columns[::-1]]
    assert_same(f.minimize(BOUNDS[form](turned)).x, f.minimize(pairs).x)


def test_bounds_that_could_be_read_either_way_are_refused():
    either = pd.DataFrame([[0, 1], [2, 3]], index=["a", "b"], columns=["c", "d"])
    with pytest.raises(ValueError, match="either could be the two inputs"):
        tk.TNIF(bounds=either)
    named = pd.DataFrame([[0, 1], [2, 3]], columns=["low", "high"])
    assert "((0.0, 1.0), (2.0, 3.0))" in repr(tk.TNIF(bounds=named))
