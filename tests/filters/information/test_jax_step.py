"""On jax the step's sweep is one program over padded sites, and gives what numpy gives."""

import copy
from functools import partial

import numpy as np
import pytest
from reference import assert_close, problem
from tnif_problem import random_components, random_train

import tnkalman as tk
from tnkalman.backends import by_name
from tnkalman.filters.information import sweep
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import canonical
from tnkalman.trains.least_squares import Problem

jax = pytest.importorskip("jax")


@pytest.fixture
def traced(monkeypatch):
    """The arguments of each sweep that jax compiles."""
    found, half_sweep = [], sweep._half_sweep

    def spy(ops, *arguments):
        if ops.name == "jax":
            found.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments))
        return half_sweep(ops, *arguments)

    monkeypatch.setattr(sweep, "_half_sweep", spy)
    return found


@pytest.mark.parametrize(
    ("sizes", "rank", "components"),
    [
        ((3, 6, 2, 4), (2, 4, 3), 4),
        pytest.param((5, 4), 4, 1, marks=pytest.mark.slow),
        pytest.param((6,), 1, 1, marks=pytest.mark.slow),
    ],
)
def test_jax_learns_what_numpy_does(sizes, rank, components, traced):
    """The noise is so small that neither rounds its rows to float32."""
    X, y = problem(len(sizes), 600)
    basis = tk.HilbertBasis(len(sizes), sizes, 0.8, 1.0, 2.0)
    on_numpy = tk.TNIF(basis, 1e-7, rank, components=components, block=16, forgetting=0.999)
    on_numpy.update(X[:530], y[:530])
    on_jax = copy.copy(on_numpy)
    on_jax.backend = "jax"
    assert_close(*(np.array(kf.update(X[530:], y[530:])) for kf in (on_jax, on_numpy)), 1e-4)
    assert_close(on_jax.mean.to_dense(), on_numpy.mean.to_dense(), 1e-4)
    assert len(traced) == 1


def test_a_train_of_zero_stays_within_its_cores_on_jax():
    X, y = problem(3, 200)
    basis = tk.HilbertBasis(3, (2, 5, 3), 0.8, 1.0, 2.0)
    filters = [tk.TNIF(basis, 0.01, 3, block=16, backend=name) for name in ("numpy", "jax")]
    for kf in filters:
        kf.update(X, y * (np.arange(200) >= 160))
    assert_close(*(kf.mean.to_dense() for kf in filters), 0.02)


def test_ranks_and_sizes_that_are_learnt_share_one_program(traced):
    random = np.random.default_rng(0)
    for sizes, ranks in [((4, 5, 3), (3, 2)), ((8, 5, 6), (4, 6)), ((4, 8, 7), (4, 7))]:
        start = canonical(random_train(random, sizes, ranks), 0)
        features = [random.normal(size=(30, size)) for size in sizes]
        rows = Problem(features, random.normal(size=30), np.full(30, 1e7))
        components = random_components(random, sizes, 3).discount(1e7)
        given = rows, start, components, 0.9, sweep.Solver(3, sizes[0] > 4), sweep.Padding(32, True)
        on_jax, on_numpy = (
            run_to_end(sweep.solve_block(by_name(name), *given)) for name in ("jax", "numpy")
        )
        assert_close(tk.TensorTrain(on_jax).to_dense(), tk.TensorTrain(on_numpy).to_dense(), 1e-6)
    assert len(traced) == 1


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_sites(traced):
    lengths = []
    for n_sites in (4, 12):
        X, y = problem(n_sites, 144)
        basis = tk.HilbertBasis(n_sites, [3, 4] * (n_sites // 2), 2.0, 1.0, 4.0)
        tk.TNIF(basis, 0.01, 3, block=16, components=2, backend="jax").update(X, y)
        with jax.enable_x64(True):
            ops = by_name("jax")
            program = jax.make_jaxpr(partial(sweep._whole_half_sweep, ops))(*traced[-1])
        lengths.append(str(program).count(" = "))
    assert lengths[0] == lengths[1]
