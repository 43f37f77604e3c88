"""One suite over every filter, each at full rank."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
from reference import (
    FULL,
    CosineBasis,
    assert_close,
    assert_same,
    dense_features,
    dense_prior,
    hilbert,
    posterior,
    problem,
)

import tnkalman as tk

NOISE = 0.02
X, Y = problem(3, 40)
FILTERS = {
    "augmented": partial(tk.TNSRKF, mean_rank=FULL, sqrt_rank=FULL),
    "potter": partial(tk.TNSRKF, mean_rank=FULL, sqrt_rank=FULL, method="potter"),
    "blocks": partial(tk.TNSRKF, mean_rank=FULL, sqrt_rank=FULL, method="potter", block=6),
    "tnkf": partial(tk.TNKF, mean_rank=FULL, cov_rank=FULL),
    "dense": tk.KalmanFilter,
    "dense square root": partial(tk.KalmanFilter, square_root=True),
    "exact": tk.ExactFilter,
}


@pytest.fixture(params=FILTERS)
def kind(request):
    return FILTERS[request.param]


@pytest.fixture
def make(kind):
    return lambda: kind(hilbert(3, 2), NOISE)


@pytest.mark.parametrize(
    "basis",
    [hilbert(), CosineBasis((2, 4, 3)), CosineBasis((3, 2, 2), widths=(2, 3, 1))],
    ids=["hilbert", "prior not diagonal", "prior not square"],
)
def test_equals_the_exact_posterior(kind, basis):
    kf = kind(basis, NOISE)
    kf.update(X[:25], Y[:25])
    mean, covariance = posterior(basis, X[:25], Y[:25], NOISE, X[25:])
    assert_close(kf.predict(X[25:]).mean, mean)
    assert_close(kf.predict(X[25:]).variance, covariance.diagonal())


def test_gives_the_prior_before_any_update(make):
    kf = make()
    phi = dense_features(kf.basis, X)
    assert not kf.predict(X).mean.any()
    assert_close(kf.predict(X).variance, (phi @ dense_prior(kf.basis) @ phi.T).diagonal())
    assert kf.n_rows == 0 and np.isnan(kf.normalized_innovation)


def test_update_returns_each_prediction_from_before(make):
    batched, single = make(), make()
    made = batched.update(X, Y)
    for row, (x, y) in enumerate(zip(X, Y)):
        expected = np.ravel(single.predict(x))
        assert_same(single.update(x, y), np.array(made)[:, [row]])
        assert_close(np.array(made)[:, row], expected)
    assert_same(single.predict(X), batched.predict(X))
    assert single.normalized_innovation == batched.normalized_innovation


def test_noise_for_each_row(make):
    kf, noise = make(), np.geomspace(0.01, 10, 40)
    kf.update(X, Y, noise_variance=noise)
    assert_close(kf.predict(X).mean, posterior(kf.basis, X, Y, noise, X)[0])


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[:, :2]}, r"3 columns.*\(40, 2\)"),
        ({"X": X[None]}, "3 columns"),
        ({"y": Y[:-1]}, "one value for each of the 40 rows"),
        ({"y": 1.0}, "one value for each"),
        ({"X": spoiled(X, (30, 1), np.nan)}, "NaN at row 30, column 1"),
        ({"X": spoiled(X, (30, 1), 2.0)}, "outside the basis's domain"),
        ({"y": spoiled(Y, 30, np.nan)}, "y must be finite.*row 30"),
        ({"y": spoiled(Y, 30, np.inf), "skip_missing": True}, "infinity at row 30"),
        ({"y": Y + 1j}, "real numbers"),
        ({"y": ["high"] * 40}, "real numbers"),
        ({"noise_variance": spoiled(Y**2, 30, 0.0)}, "noise_variance must be positive"),
    ],
)
def test_bad_input_leaves_the_filter_as_it_was(make, arguments, message, monkeypatch):
    monkeypatch.setattr("tnkalman.filters.filter.CHUNK_ROWS", 8)  # the bad row is in a later chunk,
    monkeypatch.setattr("tnkalman.filters.filter.KEPT_FEATURES", 0)  # whose features are not kept
    kf = make()
    kf.update(X[:5], Y[:5])
    before = kf.predict(X)
    with pytest.raises(ValueError, match=message):
        kf.update(**{"X": X, "y": Y} | arguments)
    assert kf.n_rows == 5
    assert_same(kf.predict(X), before)


@pytest.mark.parametrize("noise", [0, -1.0, np.nan, np.inf, None, [1.0]])
def test_noise_must_be_positive(kind, noise):
    with pytest.raises(ValueError, match="noise_variance"):
        kind(hilbert(), noise)


def test_an_overflowing_row_is_refused(make):
    kf, expected = make(), make()
    with pytest.raises(tk.NonFiniteError, match="row 7") as caught:
        kf.update(X, spoiled(Y, 7, 1e308))
    assert "took 7 of" in caught.value.__notes__[0]
    kf.update(X[8:], Y[8:])
    expected.update(np.delete(X, 7, axis=0), np.delete(Y, 7))
    assert_same(kf.predict(X), expected.predict(X))


def test_an_interrupt_leaves_a_valid_filter(make, monkeypatch):
    kf, expected = make(), make()
    expected.update(X, Y)
    advance = kf._advance

    def interrupted(*arguments):
        result = advance(*arguments)
        if kf.n_rows == 12:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(kf, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        kf.update(X, Y)
    assert kf.n_rows == 12 and "took 12 of this batch's 40 rows" in caught.value.__notes__[0]
    kf.update(X[kf.n_rows :], Y[kf.n_rows :])
    assert_same(kf.predict(X), expected.predict(X))


def test_missing_targets_are_skipped_on_request(make):
    kf, expected, gaps = make(), make(), [0, 9, 10, 39]
    made = kf.update(X, spoiled(Y, gaps, np.nan), skip_missing=True)
    expected.update(np.delete(X, gaps, axis=0), np.delete(Y, gaps))
    assert kf.n_rows == 36
    assert_same(kf.predict(X), expected.predict(X))
    assert_close(np.array(made)[:, 39:], expected.predict(X[39]))


@pytest.mark.parametrize("form", ["list", "integer", "float32", "read-only", "strided", "frame"])
def test_any_array_like_gives_the_same_result(make, form):
    rows, targets = X.round(), (3 * Y).round()
    if form == "frame":
        pd = pytest.importorskip("pandas")
    convert = {
        "list": lambda a: a.tolist(),
        "integer": lambda a: a.astype(np.int8),
        "float32": lambda a: a.astype(np.float32),
        "read-only": lambda a: np.broadcast_to(a, a.shape),
        "strided": lambda a: np.asfortranarray(np.repeat(a, 2, axis=0))[::2],
        "frame": lambda a: pd.DataFrame(a),
    }[form]
    kf, expected = make(), make()
    assert_same(kf.update(convert(rows), convert(targets)), expected.update(rows, targets))
    assert_same(kf.predict(convert(rows)), expected.predict(rows))


def test_a_batch_of_many_chunks(make, monkeypatch):
    whole, chunked = make(), make()
    made = whole.update(X, Y)
    monkeypatch.setattr("tnkalman.filters.filter.CHUNK_ROWS", 7)
    monkeypatch.setattr("tnkalman.filters.filter.KEPT_FEATURES", 100)
    assert_same(chunked.update(X, Y), made)


def test_empty_batches_and_chunked_predictions(make):
    kf = make()
    assert kf.update(X[:0], Y[:0]).mean.shape == kf.predict(X[:0]).variance.shape == (0,)
    kf.update(X, Y)
    assert_close(kf.predict(np.tile(X, (60, 1))), np.tile(kf.predict(X), 60))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copies_are_independent(make, clone):
    kf, expected = make(), make()
    kf.update(X[:10], Y[:10])
    twin = clone(kf)
    twin.update(X[10:], Y[10:])
    kf.update(X[20:], -Y[20:])
    expected.update(X, Y)
    assert_same(twin.predict(X), expected.predict(X))


def test_progress_bar_only_on_request(make, capsys):
    make().update(X, Y)
    assert not capsys.readouterr().err
    make().update(X, Y, progress=True)
    assert "40/40" in capsys.readouterr().err


def test_normalized_innovation_shows_overconfidence():
    rows, y = problem(1, 1500)
    honest, bold = (tk.KalmanFilter(hilbert(1, 8), noise) for noise in (0.01, 0.001))
    honest.update(rows, y)
    bold.update(rows, y)
    assert 0.8 < honest.normalized_innovation < 1.2
    assert 8 < bold.normalized_innovation < 12


def test_exact_filter_equals_the_dense_one_and_takes_any_number_of_weights():
    rows, y = problem(3, 300)
    dense, exact = tk.KalmanFilter(hilbert(), NOISE), tk.ExactFilter(hilbert(), NOISE)
    assert_close(exact.update(rows, y), dense.update(rows, y))
    assert_close(exact.predict(X), dense.predict(X))
    phi = dense_features(dense.basis, X)
    assert_close(phi @ dense.mean, dense.predict(X).mean)
    assert_close((phi @ dense.covariance @ phi.T).diagonal(), dense.predict(X).variance)
    rows, y = problem(40, 20)
    huge = tk.ExactFilter(hilbert(40, 8), 1e-9)
    huge.update(rows, y)
    assert_close(huge.predict(rows).mean, y, 1e-6)


def test_tnkf_warns_and_shows_its_negative_variance():
    rows, y = problem(4, 60)
    rows = np.cumsum(rows, axis=0) / 20  # a slow path, whose variances get small
    kf = tk.TNKF(hilbert(4), 1e-6, 4, 3)
    with pytest.warns(tk.DefinitenessWarning):
        assert kf.update(rows, y).variance.min() < 0
    assert kf.ranks == {"mean": (3, 4, 3), "covariance": (3, 3, 3)}
