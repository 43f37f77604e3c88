"""A filter's optimiser orders all of its plans, and each graph that runs is listed and exported."""

import copy
import pickle
import re
import subprocess
import sys
import threading

import numpy as np
import opt_einsum
import pytest
from reference import assert_close, hilbert, problem
from scipy import stats

import tnkalman as tk
from tnkalman.graphs import column

X, Y = problem(3, 540)
INPUTS = [stats.uniform(-1, 2)] * 3
SHORT = {"max_repeats": 2, "parallel": False}


class Unpicklable(opt_einsum.paths.PathOptimizer):
    """Like cotengra's, it serves one graph only, and holds what cannot be copied."""

    def __init__(self):
        self.lock, self.paths = threading.Lock(), []

    def __call__(self, inputs, output, sizes, memory_limit=None):
        self.paths.append(opt_einsum.paths.greedy(inputs, output, sizes))
        return self.paths[0]


@pytest.fixture
def planned(monkeypatch):
    """The graph and the optimiser of each plan that is made."""
    found, compile_plan = set(), column.compile_plan

    def spy(name, graph, **options):
        found.add((name, str(options["optimizer"])))
        return compile_plan(name, graph, **options)

    monkeypatch.setattr(column, "compile_plan", spy)
    return found


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda **given: tk.TNSRKF(hilbert(3, 3, 1e10), 0.01, 2, 2, **given), 6),
        (
            lambda **given: tk.TNSRKF(
                hilbert(), 0.01, 2, 2, method="potter", block=4, forgetting=0.9, **given
            ),
            10,
        ),
        (lambda **given: tk.TNIF(hilbert(), None, "auto", **given), 540),
        pytest.param(tk.TNIF, 540, marks=pytest.mark.slow),
    ],
)
def test_every_plan_is_ordered_by_the_filters_optimizer_and_listed(make, count, planned):
    """A new object has no plans in any cache."""
    kf = make(optimizer=Unpicklable())
    kf.update(X[:count], Y[:count])
    kf.predict(X[:2]), kf.predict_covariance(X[:2]), kf.mean, kf.step_cost()
    draws = kf.sample_functions(2)
    draws.gradient(X[:2]), draws.sobol(INPUTS).second_order, draws.minimize([(-1, 1)] * 3)
    if isinstance(kf, tk.TNIF):
        kf.summary(), tk.merge([kf])
    else:
        kf.discarded, kf.sweep_cost(10), kf.propagate([np.eye(3)] * 3, [np.eye(3)] * 3)
    kf.smooth(X[:count], Y[:count], sweeps=1)
    assert "ordered by Unpicklable" in kf.network("smoothing_gradient", x=X[:2]).info()
    names, optimizers = map(set, zip(*planned))
    assert optimizers == {"Unpicklable"}
    assert names <= {*kf.network_names, *draws.network_names}


def test_the_tasks_on_dask_have_the_optimizer(planned):
    da = pytest.importorskip("dask.array")
    from tnkalman import distributed

    kf = tk.TNIF(hilbert(), None, 2, optimizer=Unpicklable())
    distributed.fit(kf, da.from_array(X, chunks=(300, 3)), da.from_array(Y, chunks=300))
    assert {optimizer for _, optimizer in planned} == {"Unpicklable"}


@pytest.mark.parametrize("kind", [tk.TNSRKF, tk.TNIF])
def test_a_name_is_saved_and_an_object_gives_way_to_the_default(kind, tmp_path):
    for optimizer, saved in (("greedy", "'greedy'"), (Unpicklable(), "'dp'")):
        kf = kind(hilbert(), 0.01, 2, optimizer=optimizer)
        kf.update(X[:3], Y[:3])
        kf.save(tmp_path / "kf")
        assert repr(copy.deepcopy(kf)) == repr(kf)
        for loaded in (tk.load(tmp_path / "kf"), pickle.loads(pickle.dumps(kf))):
            assert f"optimizer={saved}" in repr(loaded)
            assert_close(loaded.predict(X[:9]), kf.predict(X[:9]))
    with pytest.raises(ValueError, match="an instance of an optimiser"):
        kind(hilbert(), 0.01, optimizer=opt_einsum.RandomGreedy)


@pytest.mark.filterwarnings("ignore:Couldn't")
def test_cotengra_orders_a_graph_and_contracts_its_einsum():
    cotengra = pytest.importorskip("cotengra")
    kf = tk.TNSRKF(hilbert(), 0.01, 2, 2)
    kf.update(X[:5], Y[:5])
    network = kf.network("covariance_term_2", x=X[0])
    optimizer = cotengra.HyperOptimizer(methods=["greedy"], max_repeats=2, parallel=False)
    assert_close(network.with_optimizer(optimizer).contract(), network.contract())
    subscripts, operands = network.to_einsum()
    assert_close(cotengra.einsum(subscripts, *operands, optimize="greedy"), network.contract())


@pytest.fixture
def cotengra(monkeypatch):
    """Its searches are short, and use one core."""
    module = pytest.importorskip("cotengra")
    hyper = module.HyperOptimizer
    monkeypatch.setenv("COTENGRA_NUM_WORKERS", "1")
    monkeypatch.setattr(module, "HyperOptimizer", lambda **given: hyper(**given | SHORT))
    return module


def assert_works(optimizer):
    kf, default = (tk.TNSRKF(hilbert(), 0.01, 2, 2, optimizer=each) for each in (optimizer, "dp"))
    for each in (kf, default):
        each.update(X[:2], Y[:2])
    assert_close(kf.predict(X[:9]), default.predict(X[:9]))


def in_a_new_process(code, *arguments):
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True, timeout=120)


@pytest.mark.parametrize("is_installed", [True, False])
def test_a_model_opens_where_cotengra_is_not_imported(is_installed, cotengra, tmp_path):
    for k, optimizer in enumerate(["hyper-greedy", cotengra.GreedyOptimizer()]):
        kf = (tk.TNIF, tk.TNSRKF)[k](hilbert(), 0.01, 2, optimizer=optimizer)
        kf.save(tmp_path / f"{k}.tnk")
        (tmp_path / f"{k}.pickle").write_bytes(pickle.dumps(kf))
    code = f"""
import pathlib, pickle, sys
if not {is_installed}:
    sys.modules["cotengra"] = None
import tnkalman as tk
for path in sorted(pathlib.Path(sys.argv[1]).iterdir(), reverse=True):
    kf = tk.load(path) if path.suffix == ".tnk" else pickle.loads(path.read_bytes())
    kf.predict([0.1, 0.2, 0.3])
    print(kf)
"""
    found = re.findall(r"optimizer=([^,)]+)", in_a_new_process(code, tmp_path))
    kept = ["GreedyOptimizer", "'hyper-greedy'"] if is_installed else ["'dp'"] * 2
    assert found == ["'dp'", kept[0], "'dp'", kept[1]]


def test_a_name_of_cotengras_needs_no_import(cotengra):
    code = "import tnkalman as tk; print(tk.TNIF(optimizer='optimal-outer'))"
    assert "optimizer='optimal-outer'" in in_a_new_process(code)


def test_an_optimizers_pool_of_processes_survives_its_copies(cotengra):
    code = """
import pickle, cotengra, opt_einsum, tnkalman as tk
tk.TNIF(optimizer=opt_einsum.RandomGreedy(max_repeats=2, parallel=1))
for kind in (cotengra.HyperOptimizer, cotengra.RandomGreedyOptimizer):
    print(pickle.loads(pickle.dumps(tk.TNIF(optimizer=kind(max_repeats=2)))))
"""
    assert in_a_new_process(code).count("optimizer='dp'") == 2


def test_a_worker_plans_once_for_all_of_its_tasks(planned):
    sent = tk.TNSRKF(hilbert(), 0.01, 2, 2, optimizer=opt_einsum.DynamicProgramming())
    for is_first in (True, False):
        planned.clear()
        pickle.loads(pickle.dumps(sent)).update(X[:1], Y[:1])
        assert bool(planned) == is_first


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hyper-greedy", "registered-here"])
def test_a_name_that_dasks_workers_do_not_know(name, cotengra, monkeypatch):
    da, cluster = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    from tnkalman import distributed

    monkeypatch.setitem(opt_einsum.paths._PATH_OPTIONS, "registered-here", opt_einsum.paths.greedy)
    pair = da.from_array(X, chunks=(300, 3)), da.from_array(Y, chunks=300)
    expected = distributed.fit(tk.TNIF(hilbert(), 0.01, 2), *pair)
    with cluster.Client(n_workers=1, host="127.0.0.1", dashboard_address=None):
        kf = distributed.fit(tk.TNIF(hilbert(), 0.01, 2, optimizer=name), *pair)
    assert_close(kf.predict(X[:9]), expected.predict(X[:9]), 1e-3)


@pytest.mark.filterwarnings("ignore:Couldn't", "ignore:Trial error")
def test_each_of_cotengras_presets_works_or_is_refused(cotengra):
    refused = set()
    for name in cotengra.interface._PRESETS_PATH:
        if name.startswith(("flowcutter", "quickbb", "hyper-compressed")):  # long searches
            continue
        try:
            tk.TNIF(optimizer=name)
        except ValueError as error:
            assert name in str(error) and repr(error.__cause__) in str(error)
            refused.add(name)
        else:
            assert_works(name)
    need_more = {"hyper-balanced", "hyper-betweenness", "hyper-kahypar", "hyper-spinglass"}
    assert refused <= {"greedy-span", *need_more}


@pytest.mark.filterwarnings("ignore:Couldn't")
def test_cotengras_objects_and_plain_functions_work(cotengra):
    for kind in ("Uniform", "Hyper", "RandomGreedy", "ReusableHyper", "ReusableRandomGreedy"):
        assert_works(getattr(cotengra, f"{kind}Optimizer")(**SHORT))
    for kind in ("HyperCompressed", "ReusableHyperCompressed"):
        assert_works(getattr(cotengra, f"{kind}Optimizer")(methods=["greedy-compressed"], **SHORT))
    for kind in ("Auto", "AutoHQ", "Greedy", "Optimal"):
        assert_works(getattr(cotengra, f"{kind}Optimizer")())
    assert_works(cotengra.RandomOptimizer(seed=0))
    assert_works(opt_einsum.paths.greedy)


def test_an_optimizer_that_cannot_order_a_graph_is_refused_with_the_cause(cotengra):
    for optimizer, cause in (
        (cotengra.HyperMultiOptimizer(**SHORT), "varmults"),
        (cotengra.ReusableHyperOptimizer(cache_only=True), "missing from cache"),
        (lambda *_: [(0, 1)], "does not join"),
        ("hyper-gredy", "must name"),
    ):
        with pytest.raises(ValueError, match=cause):
            tk.TNIF(optimizer=optimizer)


@pytest.mark.parametrize("size", [2, 100])
def test_a_used_optimizer_is_refused_and_a_later_use_does_no_harm(size, cotengra):
    for optimizer in (
        cotengra.HyperOptimizer(),
        cotengra.RandomGreedyOptimizer(seed=0, **SHORT),
        opt_einsum.RandomGreedy(),
        opt_einsum.BranchBound(),
    ):
        kf = tk.TNSRKF(hilbert(), 0.01, 2, 2, optimizer=optimizer)
        optimizer([set("ab"), set("bc"), set("cd")], set("ad"), dict.fromkeys("abcd", size))
        kf.update(X[:2], Y[:2])
        with pytest.raises(ValueError, match="another contraction"):
            tk.TNIF(optimizer=optimizer)


@pytest.mark.parametrize("site", [0, 1, 2])
def test_each_graphs_einsum_has_its_axes_in_the_order_of_contract(site):
    basis, line = tk.HilbertBasis(3, [2, 4, 3], 0.6, 1.0, 1.6), X[:40, :1] + 0.1 * X[:40]
    aged = tk.TNSRKF(basis, 0.01, 2, 3, method="potter", block=3, forgetting=0.9)
    models = [tk.TNSRKF(basis, 0.01, 2, 3), aged, tk.TNIF(basis, 0.01, 2, components=2)]
    for kf in models:
        kf.update(line[: 40 if kf is models[-1] else 6], Y[: 40 if kf is models[-1] else 6])
    for model in (*models, aged.mean_function()):
        for name in model.network_names:
            network = model.network(name, x=X[0], site=site)
            (subscripts, operands), expected = network.to_einsum(), network.contract()
            found = opt_einsum.contract(subscripts, *operands, optimize="greedy")
            assert_close(found.reshape(expected.shape) if network._ladder.legs else found, expected)
