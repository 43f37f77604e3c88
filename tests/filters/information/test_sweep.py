"""A block's half sweep, against alternating least squares in dense algebra."""

import numpy as np
import pytest
from tnif_problem import (
    dense_information,
    dense_rows,
    frame_matrix,
    random_components,
    random_train,
)

import tnkalman as tk
from tnkalman.backends import by_name
from tnkalman.filters.information.sweep import Padding, Solver, solve_block
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import canonical
from tnkalman.trains.least_squares import Problem


def dense(cores):
    return tk.TensorTrain(cores).to_dense()


@pytest.mark.parametrize(
    ("backend", "sizes", "ranks"),
    [
        ("numpy", (3, 4, 3), (2, 2)),
        ("numpy", (2, 2, 4, 2, 2), (2, 3, 3, 2)),
        ("numpy", (3, 2, 2, 3), (2, 4, 2)),  # the inner sites stand for each other
        ("numpy", (3, 1, 3, 1), (2, 2, 1)),
        pytest.param("jax", (2, 2, 4, 2, 2), (2, 3, 3, 2), marks=pytest.mark.slow),
    ],
)
def test_on_known_ground_it_gains_what_solving_every_site_does(backend, sizes, ranks):
    pytest.importorskip(backend)
    random = np.random.default_rng(0)
    start = canonical(random_train(random, sizes, ranks), 0)
    components = random_components(random, sizes, 1).discount(1e5)
    features = [random.normal(size=(20, size)) for size in sizes]
    Psi, old = dense_rows(features), dense(start)
    y = Psi @ old + random.normal(size=20)
    hessian = np.eye(len(old)) + dense_information(components) + Psi.T @ Psi
    slope = Psi.T @ (y - Psi @ old)

    def gain(cores):
        change = dense(cores) - old
        return 2 * slope @ change - change @ hessian @ change

    wanted = start
    for site in range(len(sizes)):
        wanted = list(canonical(wanted, site))
        G = frame_matrix(wanted, site)
        core = np.linalg.solve(G.T @ hessian @ G, G.T @ (hessian @ old + slope))
        wanted[site] = core.reshape(wanted[site].shape)

    rows, solver = Problem(features, y, np.ones(20)), Solver(16, is_new_ground=False)
    work = solve_block(by_name(backend), rows, start, components, 1.0, solver, Padding(32, False))
    found = run_to_end(work)
    assert gain(found) == pytest.approx(gain(wanted), rel=0.02)
