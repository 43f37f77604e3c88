"""A filter's optimiser orders all of its plans, and each graph that runs is listed and exported."""

import copy
import pickle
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
