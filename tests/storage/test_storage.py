import copy
import io
import json
import pickle
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from reference import CosineBasis, assert_close, assert_same, hilbert, problem

import tnkalman as tk

X, Y = problem(3, 120)
FIXTURES = Path(__file__).parents[1] / "fixtures"
FILTERS = {
    "augmented": lambda: tk.TNSRKF(hilbert(), 0.1, 2, [2, 3], doublings=1, center=0, sweeps=2),
    "potter": lambda: tk.TNSRKF(tk.MercerBasis(X, 1.0), 0.1, 3, 2, method="potter"),
    "forgetting": lambda: tk.TNSRKF(tk.VolterraBasis(3, 3), 0.1, 3, 2, forgetting=0.99),
    "blocks": lambda: tk.TNSRKF(hilbert(), 0.1, 3, 2, method="potter", block=7, forgetting=0.99),
    "rescaled": lambda: tk.TNSRKF(hilbert(signal_variance=1e80), 1e79, 3, 2),
    "tnkf": lambda: tk.TNKF(hilbert(), 0.1, 3, 1),
    "dense": lambda: tk.KalmanFilter(hilbert(), 0.1, square_root=True, forgetting=0.99),
    "exact": lambda: tk.ExactFilter(hilbert(), 0.1),
}


def import_estimators():
    """Only a missing extra skips a test. A fault in our own imports must fail it."""
    pytest.importorskip("sklearn")
    from tnkalman import estimators

    return estimators


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.tnk"


@pytest.fixture
def saved(path):
    kf = FILTERS["augmented"]()
    kf.update(X[:5], Y[:5])
    kf.save(path)
    return kf


def reloaded(model, path):
    model.save(path)
    return tk.load(path)


def rewrite(path, header=lambda header: None, **members):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    header(parsed := json.loads(content["header.json"]))
    content |= {"header.json": json.dumps(parsed)} | {f"{k}.npy": v for k, v in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("stop", [0, 17])
@pytest.mark.parametrize("name", FILTERS)
def test_a_resumed_filter_is_bit_for_bit_the_same(name, stop, path):
    straight, resumed = FILTERS[name](), FILTERS[name]()
    straight.update(X, Y)
    resumed.update(X[:stop], Y[:stop])
    resumed = reloaded(resumed, path)
    resumed.update(X[stop:], Y[stop:])
    assert_same(resumed.predict(X), straight.predict(X))
    assert (repr(resumed), resumed.n_rows) == (repr(straight), 120)
    assert resumed.normalized_innovation == straight.normalized_innovation
    assert [each.name for each in path.parent.iterdir()] == ["model.tnk"]


@pytest.mark.parametrize(("how", "stop"), [("deepcopy", 1), ("pickle", 23), ("file", 92)])
@pytest.mark.parametrize("kind", ["regressor", "narx"])
def test_a_resumed_estimator_is_bit_for_bit_the_same(kind, how, stop, path):
    estimators = import_estimators()

    def make():
        regressor = estimators.TensorGPRegressor(warmup=8, mean_rank=3)
        return regressor if kind == "regressor" else estimators.NARX([0], 2, regressor=regressor)

    def moments(model):
        return model.predict(*(X, Y)[: 1 + (kind == "narx")], return_std=True)

    resume = {
        "file": lambda model: reloaded(model, path),
        "pickle": lambda model: pickle.loads(pickle.dumps(model)),
        "deepcopy": copy.deepcopy,
    }[how]
    resumed = resume(resume(make()).partial_fit(X[:stop], Y[:stop])).partial_fit(X[stop:], Y[stop:])
    assert_same(moments(resumed), moments(make().partial_fit(X, Y)))


def test_an_estimator_keeps_its_names_and_parameters_and_can_change_backend(path):
    estimators, pd = import_estimators(), pytest.importorskip("pandas")
    pytest.importorskip("jax")
    frame, random = pd.DataFrame(X, columns=list("abc")), np.random.RandomState(1)
    model = estimators.TensorGPRegressor(warmup=9, lengthscale=np.ones(3), random_state=random)
    model.fit(frame, Y).save(path)
    loaded = tk.load(path, backend="jax")
    assert list(loaded.feature_names_in_) == list("abc") and loaded.filter_.backend == "jax"
    assert loaded.random_state.rand() == random.rand()
    assert_close(loaded.predict(frame), model.predict(frame))


def test_a_users_own_basis_is_passed_back_in(path):
    kf = tk.TNSRKF(CosineBasis((2, 3, 2)), 0.1)
    kf.update(X, Y)
    kf.save(path)
    assert_same(tk.load(path, basis=CosineBasis((2, 3, 2))).predict(X), kf.predict(X))
    with pytest.raises(tk.CheckpointError, match=r"CosineBasis.*basis="):
        tk.load(path)
    with pytest.raises(tk.CheckpointError, match="another prior"):
        tk.load(path, basis=CosineBasis((2, 3, 2), seed=1))


def test_numpy_opens_the_file_without_pickle(saved, path):
    with np.load(path, allow_pickle=False) as file:
        header = json.loads(file["header.json"])
        assert header["version"] == 7
        assert all(list(file[k].shape) == entry["shape"] for k, entry in header["arrays"].items())


def test_every_truncation_and_flipped_byte_is_caught_or_harmless(saved, path):
    content = path.read_bytes()
    for length in range(0, len(content), 97):
        path.write_bytes(content[:length])
        with pytest.raises(tk.CheckpointError, match=r"truncated|not a tnkalman"):
            tk.load(path)
    for place in range(0, len(content), 13):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            loaded = tk.load(path)
        except tk.CheckpointError:
            continue
        assert_same(loaded.predict(X[:2]), saved.predict(X[:2]))  # it hit a date or some such


def test_foreign_files(path):
    np.savez(buffer := io.BytesIO(), a=X)
    for content in (b"x,y\n1,2\n", pickle.dumps(X), buffer.getvalue()):
        path.write_bytes(content)
        with pytest.raises(tk.CheckpointError, match="not a tnkalman checkpoint"):
            tk.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h: h.update(version=8), "version 8, newer.*Upgrade"),
        (lambda h: h["arrays"]["a0"].update(shape=[10**6, 10**6]), "claims 7.28 TiB"),
        (lambda h: h["arrays"]["a0"].update(shape=[2]), "not as the header says"),
        (lambda h: h.update(model={"Popen": {}}), "Popen, which this release does not know"),
        (lambda h: h.update(model=3), "holds no model"),
        (lambda h: h["model"]["TNSRKF"].pop("state"), "corrupt"),
        (lambda h: h["model"]["TNSRKF"]["options"]["dict"].update(mean_rank=1), "shapes"),
        (lambda h: h["model"]["TNSRKF"].update(n_rows=-1), "n_rows must be"),
        (lambda h: h["model"]["TNSRKF"].update(n_rows=4), "counts of rows"),
        (lambda h: h["model"]["TNSRKF"].update(normalized_innovation=np.nan), "not finite"),
    ],
)
def test_edited_headers(saved, path, edit, message):
    rewrite(path, edit)
    with pytest.raises(tk.CheckpointError, match=message):
        tk.load(path)


@pytest.mark.parametrize("name", FILTERS)
def test_a_nan_in_any_array_is_refused(name, path):
    kf = FILTERS[name]()
    kf.update(X[:5], Y[:5])
    kf.save(path)
    with np.load(path) as file:
        arrays = {key: file[key] for key in file.files if key != "header.json"}
    for key, array in arrays.items():
        if array.size and array.dtype == float:
            array.flat[-1] = np.nan
            np.save(member := io.BytesIO(), array)
            kf.save(path)
            rewrite(path, **{key: member.getvalue()})
            with pytest.raises(tk.CheckpointError, match="not finite"):
                tk.load(path)


def test_a_model_that_would_not_load_does_not_replace_a_good_file(path):
    kf = tk.TNSRKF(basis := CosineBasis((2, 3, 2)), 0.1)
    kf.save(path)
    basis.factors[0] *= 2
    with pytest.raises(tk.CheckpointError, match=r"not saved.*another prior"):
        kf.save(path)
    assert tk.load(path, basis=CosineBasis((2, 3, 2))).n_rows == 0


def test_an_array_that_claims_to_be_huge_is_not_allocated(saved, path):
    claim = {"shape": (10**9,), "fortran_order": False, "descr": "<f8"}
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), claim)
    rewrite(path, a0=member.getvalue())
    tracemalloc.start()
    with pytest.raises(tk.CheckpointError):
        tk.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_process_killed_while_saving_leaves_the_previous_checkpoint(saved, path):
    script = """
import os, sys, numpy as np, tnkalman as tk
kf = tk.load(sys.argv[1])
kf.update([0, 0, 0], 1)
write, calls = np.lib.format.write_array, iter(range(99))
np.lib.format.write_array = lambda *a, **k: os._exit(9) if next(calls) == 5 else write(*a, **k)
kf.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, path], check=False).returncode == 9
    assert_same(tk.load(path).predict(X), saved.predict(X))


def fixture(name):
    """These files were written by releases. Never regenerate them."""
    return json.loads((FIXTURES / f"{name}.json").read_text())


ROWS, TARGETS = (np.array(fixture("version_1")[key]) for key in "Xy")


@pytest.mark.parametrize("name", ["augmented", "potter", "tnkf", "dense", "exact"])
def test_version_1_filters_still_open_and_carry_on(name):
    found = tk.load(FIXTURES / f"version_1_{name}.tnk").update(ROWS, TARGETS)
    assert_close(found, fixture("version_1")["models"][name], 1e-7)


def mean_of(model):
    if hasattr(model, "predict_one"):
        return np.array([model.predict_one({"a": a, "b": b}) for a, b in ROWS])
    return model.predict(ROWS, TARGETS)[1:] if hasattr(model, "simulate") else model.predict(ROWS)


@pytest.mark.parametrize("name", fixture("version_1_means"))
def test_version_1_estimators_open_with_the_same_mean(name, path):
    pytest.importorskip("river" if name == "river" else "sklearn")
    model = tk.load(FIXTURES / f"version_1_{name}.tnk")
    assert_close(mean_of(model), fixture("version_1_means")[name], 1e-8)
    assert_same(mean_of(reloaded(model, path)), mean_of(model))


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_an_old_regressor_opens_with_its_releases_spread(version):
    pytest.importorskip("sklearn")
    std = tk.load(FIXTURES / f"{version}_regressor.tnk").predict(ROWS, return_std=True)[1]
    assert_close(std, fixture("released_stds")[version], 1e-6)


@pytest.mark.parametrize("name", ["warmup", "outputs"])
@pytest.mark.slow
def test_version_1_regressors_go_on_learning_beyond_their_old_range(name):
    pytest.importorskip("sklearn")
    model, random = tk.load(FIXTURES / f"version_1_{name}.tnk"), np.random.default_rng(5)
    rows = random.uniform(-1, 1, (600, 2)) + np.outer(np.linspace(0, 3, 600), [1, 0])
    f = np.sin(2 * rows.sum(axis=1))
    f = np.column_stack([f, f + 3 * rows[:, 0]]) if name == "outputs" else f
    seen, before = model.n_samples_seen_, mean_of(model)
    model.set_params(lengthscale=None, max_basis=None, mean_rank=None, warmup=100)
    model.partial_fit(rows, f + 0.1 * random.normal(size=f.shape))
    assert_same(model.n_samples_seen_, seen + 600)
    assert tk.rmse(f, model.predict(rows)) < 0.06
    assert np.abs(mean_of(model) - before).max() < 0.3


@pytest.mark.parametrize("name", fixture("version_2"))
def test_version_2_files_still_open_and_carry_on(name):
    if name != "blocks":
        pytest.importorskip("river" if name == "river" else "sklearn")
    model, expected = tk.load(FIXTURES / f"version_2_{name}.tnk"), fixture("version_2")[name]
    if name == "blocks":
        assert model.n_waiting == 3
        assert_close(model.update(ROWS, TARGETS), expected, 1e-7)
    elif name == "narx":
        assert_close(model.simulate(ROWS, TARGETS[:1]), expected, 1e-7)
        assert model.partial_fit(ROWS, TARGETS).n_samples_seen_ == 83
    else:
        assert_close(mean_of(model), expected, 1e-7)
    if name == "regressor":
        rises = [model.predict(ROWS + h) - model.predict(ROWS - h) for h in 1e-5 * np.eye(2)]
        assert_close(model.predict_gradient(ROWS), np.transpose(rises) / 2e-5, 1e-5)
        assert model.partial_fit(*problem(2, 99)).n_samples_seen_ == 399


@pytest.mark.parametrize("name", ["regressor", "river", "narx", "smoothed"])
def test_version_3_files_still_open_and_carry_on(name):
    pd, _ = pytest.importorskip("pandas"), pytest.importorskip("river")
    model, expected = tk.load(FIXTURES / f"version_3_{name}.tnk"), fixture("version_3")[name]
    if name == "regressor":
        frame = pd.DataFrame(ROWS, columns=["a", "b"]).assign(c="u")
        assert_close(model.predict(frame), expected, 1e-7)
        model.partial_fit(
            frame, TARGETS, times=np.arange("2026-01-01", "2026-01-04", dtype="M8[D]")
        )
    elif name == "narx":
        assert_close(model.simulate(ROWS, TARGETS[:1]), expected, 1e-7)
        assert tk.load(FIXTURES / "version_3_narx_pending.tnk").dynamics().n_states == 1
    else:
        assert_close(
            mean_of(model) if name == "river" else model.predict(ROWS).mean, expected, 1e-7
        )


def test_a_version_4_filter_of_derivatives_still_opens_and_carries_on():
    kf, rows = tk.load(FIXTURES / "version_4_derivatives.tnk"), np.column_stack([ROWS, [-1, 0, 1]])
    assert_close(kf.update(rows, TARGETS), fixture("version_4")["derivatives"], 1e-6)


@pytest.mark.parametrize("name", ["tnif", "tnif_start"])
def test_version_4_tnifs_open_whole_and_go_on_learning(name, path):
    kf = tk.load(file := FIXTURES / f"version_4_{name}.tnk")
    with np.load(file) as arrays:
        state = json.loads(arrays["header.json"])["model"]["TNIF"]["state"]["dict"]
        cores = [arrays[each["array"]] for each in state["mean"]["tuple"]]
        errors, y = (
            arrays[state[part]["dict"][key]["array"]]
            for part, key in (("history", "errors"), ("waiting", "y"))
        )
    estimate, _, waiting, _ = kf._posterior
    assert all(
        map(
            np.array_equal,
            (*cores, errors, y),
            (*estimate.mean, estimate.history.errors, waiting.rows.y),
        )
    )
    (mean, variance), released = kf.predict(ROWS[0]), np.array(fixture("version_4")[name])[:, 0]
    assert abs(mean - released[0]) < variance**0.5 and 0.5 < variance / released[1] < 2
    assert_same(reloaded(kf, path).predict(ROWS), kf.predict(ROWS))

    rows = np.random.default_rng(0).uniform(-1, 1, (1500, 2))
    changed = kf.predict(rows).mean + 0.1 * rows[:, 0]
    kf.update(rows, changed)
    assert tk.rmse(changed, kf.predict(rows).mean) < 0.03


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", fixture("version_6"))
def test_version_6_files_still_know_their_columns(name):
    pytest.importorskip("sklearn")
    model, turned = tk.load(FIXTURES / f"version_6_{name}.tnk"), {"b": ROWS[:, 1], "a": ROWS[:, 0]}
    kf = model.filter_ if name == "regressor" else model
    found = (
        [model.predict(turned), *kf.predict(ROWS)] if name == "regressor" else kf.predict(turned)
    )
    for k, (own, released) in enumerate(zip(found, fixture("version_6")[name], strict=True)):
        assert_close(
            own, released, 0.02 if (name, k) == ("tnif", 1) else 1e-6
        )  # it is recalibrated


def test_an_older_regressors_filter_opens_with_its_own_square_root():
    pytest.importorskip("sklearn")
    model = tk.load(FIXTURES / "version_3_regressor.tnk")
    assert_same(
        model.filter_.state.sqrt[0], model._model.learners[0].fit.train.filter.state.sqrt[0]
    )


@pytest.mark.parametrize("name", fixture("version_5"))
def test_version_5_tnifs_still_open_and_carry_on(name):
    kf = tk.load(FIXTURES / f"version_5_{name}.tnk")
    tolerance = 2e-4 if name == "tnif_tuned" else 1e-6  # the recorded answers were not shrunk
    assert_close(kf.update(ROWS, TARGETS), fixture("version_5")[name], tolerance)


def test_a_version_6_tnif_between_two_searches_opens_whole_and_searches_on_its_rows(path):
    kf, points = tk.load(FIXTURES / "version_6_tnif_searching.tnk"), [[0.5, 0.5], [-0.2, 0.9]]
    released = [[0.42003967681, -0.35890190937], [5.4819440613e-05, 1.1861840991e-04]]
    assert (kf.n_rows, kf.n_waiting) == (450, 194)
    assert np.allclose(reloaded(kf, path).predict(points), released, rtol=1e-4)
    rows = np.random.default_rng(1).uniform(-1, 1, (260, 2))
    f = np.sin(2 * rows[:, 0]) * rows[:, 1]
    kf.update(rows[:60], f[:60])
    assert tk.rmse(f, kf.predict(rows).mean) < 0.02
    assert "searched at row 451" in kf.summary()


def test_an_older_tnif_without_its_rows_keeps_its_ground_through_later_searches():
    kf, rows = tk.load(FIXTURES / "version_5_tnif_tuned.tnk"), ROWS[:, :2] / abs(ROWS).max()
    before, random = kf.predict(rows).mean, np.random.default_rng(0)
    new = random.uniform([2, -1], [4, 1], (2500, 2))
    kf.update(new, np.sin(9 * new[:, 1]) + 0.1 * random.normal(size=2500))
    kf.refit()
    assert tk.rmse(np.sin(9 * new[:, 1]), kf.predict(new).mean) < 0.04
    assert tk.rmse(before, kf.predict(rows).mean) < 0.2 * before.std()


@pytest.mark.parametrize(
    ("field", "edit", "message"),
    [
        (("tuning", "rows", "noise"), lambda noise: noise - 1, "negative noise"),
        (("tuning", "rows", "X"), lambda X: X * np.nan, "not finite"),
        (("batches",), lambda sizes: sizes + 1, "counts of rows"),
        (("batches",), lambda sizes: sizes + [sizes[1], -sizes[1]], "counts of rows"),
        (("history", "far"), lambda far: far - 1, "negative"),
        (("history", "y"), lambda y: y * np.nan, "not finite"),
    ],
)
def test_an_edited_tnif_is_refused(field, edit, message, path):
    name = "tnif_tuned" if field[0] == "tuning" else "tnif"
    path.write_bytes((FIXTURES / f"version_5_{name}.tnk").read_bytes())
    with np.load(path) as arrays:
        entry = json.loads(arrays["header.json"])["model"]["TNIF"]["state"]
        for key in field:
            entry = entry["dict"][key]
        np.save(member := io.BytesIO(), edit(arrays[entry["array"]]))
    rewrite(path, **{entry["array"]: member.getvalue()})
    with pytest.raises(tk.CheckpointError, match=message):
        tk.load(path)


@pytest.mark.parametrize("name", ["regressor", "river", "narx"])
def test_version_4_estimators_still_open(name):
    pytest.importorskip("river")
    model = tk.load(FIXTURES / f"version_4_{name}.tnk")
    found = model.simulate(ROWS, TARGETS[:1]) if name == "narx" else mean_of(model)
    assert_close(found, fixture("version_4")[name], 1e-7)


def schema_of():
    """The path of every field that a regressor's or a NARX's inner values can have."""
    from typing import get_args

    from tnkalman.estimators.identification import Identified
    from tnkalman.regression.model import Model
    from tnkalman.storage.schema import _fields

    def paths(kind, prefix):
        for name, (_, inner) in _fields(kind).items():
            yield f"{prefix}.{name}"
            yield from paths(inner, f"{prefix}.{name}")
        for inner in get_args(kind):
            yield from paths(inner, prefix) if not isinstance(inner, list) else ()

    return sorted({*paths(Model, "model"), *paths(Identified, "fitted")})


def test_no_saved_field_changes_without_a_new_version():
    pytest.importorskip("sklearn")
    assert schema_of() == fixture("version_6_schema")


def test_a_version_1_narx_goes_on_learning_and_simulates():
    pytest.importorskip("sklearn")
    model = tk.load(FIXTURES / "version_1_narx.tnk")
    seen, (u, y) = model.n_samples_seen_, problem(2, 80)
    _, lower, upper = model.simulate(u, y[:1], return_band=True)
    assert (lower < upper)[1:].all()
    assert model.partial_fit(u, y).n_samples_seen_ == seen + 80


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda fitted: fitted.update(regressor=None), "where a TensorGPRegressor belongs"),
        (lambda fitted: fitted["regressor"]["TensorGPRegressor"].pop("model"), "corrupt"),
        (lambda fitted: fitted.update(n_samples=-1), "count of samples"),
        (lambda fitted: inside(fitted, "lags").update(outputs={"tuple": [1, 2, 3]}), "features"),
        (lambda fitted: model_in(fitted).update(learners={"tuple": []}), "no learner"),
        (lambda fitted: learner_of(fitted).update(n_rows=-5), "count of rows"),
        (lambda fitted: learner_of(fitted).update(n_rows="5"), "where a int belongs"),
        (lambda fitted: kernel_of(fitted).update(noise=-1.0), "not positive"),
        (lambda fitted: kernel_of(fitted).update(scale={"array": "a1000"}), "corrupt"),
        (lambda fitted: kernel_of(fitted).update(scale=[1.0]), "where an array belongs"),
    ],
)
def test_an_estimator_whose_parts_do_not_fit_is_refused(edit, message, path):
    import_estimators().NARX(1, 1).fit(X[:30], Y[:30]).save(path)
    rewrite(path, lambda header: edit(inside(header["model"]["NARX"], "fitted")))
    with pytest.raises(tk.CheckpointError, match=message):
        tk.load(path)


def inside(record, *names):
    for name in names:
        record = record[name]["dict"]
    return record


def model_in(fitted):
    return inside(fitted["regressor"]["TensorGPRegressor"], "model")


def learner_of(fitted):
    return model_in(fitted)["learners"]["tuple"][0]["dict"]


def kernel_of(fitted):
    return inside(learner_of(fitted), "memory", "fit", "prior", "kernel")
