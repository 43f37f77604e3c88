import numpy as np
import pytest
from reference import FULL, CosineBasis, assert_close, assert_same, hilbert, posterior, problem

import tnkalman as tk
from tnkalman import functional

jax = pytest.importorskip("jax")
jnp = jax.numpy
from tnkalman.backends import jax_backend  # noqa: E402
from tnkalman.filters.square_root import compiled  # noqa: E402


def both(basis, *arguments, **options):
    return [tk.TNSRKF(basis, *arguments, backend=name, **options) for name in ("jax", "numpy")]


@pytest.mark.parametrize("sizes", [(3,), (2, 3, 2)])
def test_exact_at_full_rank(method, sizes):
    X, y = problem(len(sizes), 150)
    kf = tk.TNSRKF(CosineBasis(sizes), 0.01, FULL, FULL, method=method, backend="jax")
    kf.update(X, y)
    mean, covariance = posterior(kf.basis, X, y, 0.01, X)
    assert_close(kf.predict(X).mean, mean, 1e-8)
    assert_close(kf.predict(X).variance, covariance.diagonal(), 1e-8)
    assert type(kf.predict(X).mean) is np.ndarray
    assert jnp.ones(1).dtype == np.float32  # the user's setting is untouched


@pytest.mark.parametrize(
    "options",
    [
        {"method": "augmented", "doublings": 1},
        pytest.param({"method": "potter", "forgetting": 0.98, "sweeps": 3}, marks=pytest.mark.slow),
        pytest.param({"method": "potter", "block": 3, "forgetting": 0.98}, marks=pytest.mark.slow),
    ],
)
def test_backends_agree_on_a_short_truncated_run(options):
    X, y = problem(7, 20)
    on_jax, on_numpy = both(hilbert(7), 0.01, 3, 3, **options)
    assert_close(on_jax.update(X, y), on_numpy.update(X, y), 1e-8)
    assert_close(on_jax.predict(X), on_numpy.predict(X), 1e-8)
    assert_close(on_jax.discarded, on_numpy.discarded, 1e-6)


@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.slow
def test_new_batch_lengths_give_the_same_result_without_compiling(block):
    X, y = problem(7, 300)
    options = {"method": "potter", "block": block}
    whole, pieces = (both(hilbert(7), 0.01, 3, 3, **options)[0] for _ in range(2))
    whole.update(X, y)
    whole.predict(X[:1])
    expected = whole.predict(X)
    caches = [compiled._jit(function) for function in (compiled._run, compiled._predict)]
    sizes = [cache._cache_size() for cache in caches]
    for rows in np.split(np.arange(300), [1, 4, 11, 150]):
        pieces.update(X[rows], y[rows])
        pieces.predict(X[rows])
    assert [cache._cache_size() for cache in caches] == sizes
    assert_same(pieces.predict(X), expected)


def test_moving_between_backends(tmp_path):
    X, y = problem(7, 21)
    moving, staying = both(hilbert(7), 0.01, 3, 3, method="potter")
    staying.update(X, y)
    moving.update(X[:7], y[:7])
    moving.backend = "numpy"
    moving.update(X[7:14], y[7:14])
    moving.save(tmp_path / "kf")
    moving = tk.load(tmp_path / "kf", backend="jax")
    moving.update(X[14:], y[14:])
    assert moving.backend == "jax"
    assert_close(moving.predict(X), staying.predict(X), 1e-8)


@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.slow
def test_overflow_and_missing_targets_inside_a_compiled_batch(block):
    X, y = problem(7, 20)
    y[[2, 9]] = np.nan, 1e308
    filters = both(hilbert(7), 0.01, 3, 3, method="potter", block=block)
    for kf in filters:
        with pytest.raises(tk.NonFiniteError, match="row 9"):
            kf.update(X, y, skip_missing=True)
        assert kf.n_rows == 8
    assert_close(*(kf.predict(X) for kf in filters), 1e-8)


def test_the_compiled_program_does_not_grow_with_d():
    def program_lines(n_dims):
        kf = tk.TNSRKF(hilbert(n_dims), 0.1, 3, 2, method="potter")
        phi = compiled.JAX.sites(kf.basis.features(np.zeros((2, n_dims))))
        state = compiled.repack_sites(kf.state, compiled.JAX.sites)
        arguments = state, phi, np.ones(2), np.ones(2), 2
        with jax.enable_x64(True):
            return str(jax.make_jaxpr(compiled._run, 0)(kf.settings, *arguments)).count(" = ")

    assert program_lines(60) == program_lines(10)


def test_unknown_compiler_options_are_dropped(monkeypatch):
    options = {"xla_no_such_option": True, "xla_cpu_multi_thread_eigen": False}
    monkeypatch.setattr(jax_backend, "CPU_OPTIONS", options)
    assert jax_backend.compiler_options.__wrapped__() == {"xla_cpu_multi_thread_eigen": False}


@pytest.mark.slow
def test_vmap_over_outputs_and_noise():
    X, y = problem(3, 15)
    basis, settings = hilbert(), functional.Settings(3, 2, method="potter")
    Y, noises = np.stack([y, -2 * y]), np.array([0.01, 0.3])

    def run(targets, noise):
        def one_row(state, row):
            return functional.step(settings, state, *row, noise)

        start = functional.init(settings, basis.prior_factors())
        state, _ = jax.lax.scan(one_row, start, (basis.features(X), targets))
        return functional.predict(state, basis.features(X))

    with jax.enable_x64(True):
        made = np.array(jax.jit(jax.vmap(run))(Y, noises))
    for k in range(2):
        kf = tk.TNSRKF(basis, noises[k], 3, 2, method="potter")
        kf.update(X, Y[k])
        assert_close(made[:, k], kf.predict(X), 1e-8)


@pytest.mark.parametrize("name", ["hilbert", "volterra", "mercer"])
@pytest.mark.slow
def test_grad_of_a_prediction_matches_finite_differences(name):
    X, y = problem()
    basis = {
        "hilbert": hilbert(),
        "volterra": tk.VolterraBasis(3, 2),
        "mercer": tk.MercerBasis(X, 1.0),
    }[name]
    kf = tk.TNSRKF(basis, 0.01, 3, 2)
    kf.update(X, y)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacrev(lambda x: functional.predict(kf.state, basis.features(x))))(
            X[0]
        )
    steps = 1e-5 * np.eye(3)
    expected = np.subtract(kf.predict(X[0] + steps), kf.predict(X[0] - steps)) / 2e-5
    assert_close(np.array(slopes), expected, 1e-6)


def test_pure_functions_refuse_float32_and_never_mirror():
    kf = tk.TNSRKF(hilbert(), 0.1)
    with pytest.raises(ValueError, match="enable_x64"):
        functional.predict(kf.state, kf.basis.features(jnp.zeros(3)))
    assert np.isnan(kf.basis.features(jnp.array([0.0, 0.0, 2.0]))[2]).all()


@pytest.mark.slow
def test_a_filter_works_inside_a_users_own_transforms():
    X, y = problem(3, 4)
    on_jax, on_numpy = both(hilbert(), 0.01, 2, 1, method="potter")
    on_numpy.update(X, y)

    def traced(a):
        on_jax.update(X, y)
        return a * on_jax.predict(X[0]).mean[0] * on_jax.network("mean_norm").contract()

    expected = on_numpy.predict(X[0]).mean[0] * on_numpy.network("mean_norm").contract()
    assert float(jax.jit(jax.grad(traced))(1.0)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_grad_through_a_step_is_refused_and_not_nan():
    basis, settings = hilbert(2), functional.Settings(2, 2, method="potter")
    start, x = functional.init(settings, basis.prior_factors()), np.array([0.1, 0.2])

    def stepped(x):
        return functional.step(settings, start, basis.features(x), 1.0, 0.1)

    with jax.enable_x64(True):
        with pytest.raises(NotImplementedError, match="step cannot be differentiated"):
            jax.grad(lambda x: functional.predict(stepped(x)[0], basis.features(x)).mean)(x)
        slope = jax.jit(jax.grad(lambda x: stepped(x)[1].variance))(x)
        expected = jax.grad(lambda x: functional.predict(start, basis.features(x)).variance)(x)
    assert_close(np.array(slope), np.array(expected))


def test_networks_follow_the_filters_backend_or_take_one():
    X, y = problem(3, 4)
    on_jax, on_numpy = both(hilbert(3, 2), 0.01, 2, 2, method="potter", block=8)
    for kf in (on_jax, on_numpy):
        kf.update(X, y)
    for name in ("predictive_mean", "block_gain_direction", "block_potter_term"):
        theirs, ours = on_jax.network(name, x=X[0]), on_numpy.network(name, x=X[0])
        assert_close(theirs.contract(), ours.contract())
        assert isinstance(ours.contract("jax"), jax.Array)
        assert not isinstance(theirs.contract("numpy"), jax.Array)
        for nodes in (theirs.nodes(), ours.nodes("jax")):
            assert all(isinstance(n.tensor, jax.Array) and n.tensor.dtype == float for n in nodes)
    with jax.enable_x64(True):
        assert isinstance(theirs.contract(), jax.Array)


@pytest.mark.slow
def test_the_time_update_on_jax():
    (X, y), random = problem(3, 5), np.random.default_rng(0)
    dynamics = list(np.eye(2) + 0.2 * random.normal(size=(3, 2, 2))), [0.5 * np.eye(2)] * 3
    kf, dense = tk.TNSRKF(hilbert(3, 2), 0.01, FULL, FULL), tk.KalmanFilter(hilbert(3, 2), 0.01)
    for each in (kf, dense):
        each.update(X, y)
    with jax.enable_x64(True):
        state = jax.jit(lambda s, *d: functional.propagate(kf.settings, s, *d))(kf.state, *dynamics)
        pure = np.array(functional.predict(state, kf.basis.features(X)))
    kf.backend = "jax"
    for each in (kf, dense):
        each.propagate(*dynamics)
    assert_close(kf.predict(X), dense.predict(X))
    assert_close(pure, dense.predict(X))
