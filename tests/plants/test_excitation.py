"""A NARX names an input that its training record never moved in the same way."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX, TensorGPRegressor
from tnkalman.plants.excitation import Excitation
from tnkalman.plants.samples import Samples

TIME = np.arange(400)
INPUTS = {
    "white": lambda random: random.normal(size=400),
    "held": lambda random: np.repeat(random.normal(size=80), 5),
    "binary": lambda random: np.repeat(random.choice([-1.0, 1.0], 80), 5),
    "smooth": lambda random: lfilter(*butter(4, 0.2), random.normal(size=400)),
    "sine": lambda random: np.sin(0.1 * TIME + random.uniform(0, 6)),
    "pulses": lambda random: 1.0 * (random.random(400) < 0.03),
    "three": lambda random: random.uniform(size=(400, 3)),
}
WHITE, HELD, BINARY, SMOOTH, SINE, *_ = (each(np.random.default_rng(0)) for each in INPUTS.values())


def novelties(old, new):
    old, new = (Samples.of_one_experiment(np.c_[u], np.zeros((len(u), 1))) for u in (old, new))
    return Excitation.measure(old).find_novelties(new)


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1, 1e4)])
def test_an_input_like_the_training_one_is_not_new_in_any_units(kind, scale, offset):
    random = np.random.default_rng(1)
    for _ in range(5):
        assert not novelties(*(offset + scale * INPUTS[kind](random) for _ in range(2)))


@pytest.mark.parametrize(
    ("old", "new", "named", "phrase"),
    [
        (np.c_[HELD, 0 * TIME], np.c_[HELD, 1e-9 * (TIME == 7)], [1], "never moved from 0"),
        (np.c_[2 + 1e-3 * WHITE, HELD], np.c_[2 + SINE, HELD], [0], "stayed between"),
        (HELD, 3 * HELD, [0], "stayed between"),
        (SINE, SINE + 1, [0], "stayed between -1 and 1"),
        (BINARY, SINE, [0], "came no nearer"),
        (SINE, np.sin(0.3 * TIME), [0], "other frequencies"),
        (SMOOTH, 0.3 * WHITE, [0], "faster"),
        (np.c_[HELD, WHITE, 2 * HELD], np.c_[HELD, WHITE, 2 * HELD[::-1]], [0, 2], "apart from"),
        (np.c_[HELD[1:], HELD[:-1]], np.c_[HELD, HELD[::-1]], [1], "apart from"),
    ],
)
def test_each_kind_of_new_input_is_named(old, new, named, phrase):
    found = novelties(old, new)
    assert list(found) == named and all(phrase in each for each in found.values())


def test_missing_values_and_rounding_are_not_new():
    u = np.c_[np.where(TIME % 50, HELD, np.nan), np.full(400, 2.1)]
    assert not novelties(u, u.astype(np.float32).astype(float))


def test_every_answer_names_the_input_until_the_model_has_learnt_from_it(tmp_path):
    u = {"valve": WHITE[:200], "pump": np.where(TIME[:200] < 60, 2.0, 2 + HELD[:200])}
    y = lfilter([0, 0.3], [1, -0.7], u["valve"] + u["pump"] - 2) + 0.02 * WHITE[200:]
    early, late = ({name: u[name][rows] for name in u} for rows in (slice(60), slice(60, None)))
    regressor = TensorGPRegressor(auto_refit=False)
    NARX(1, 1, regressor=regressor).fit(early, y[:60]).save(tmp_path / "model")
    model = tk.load(tmp_path / "model")
    calls = [
        lambda u, y: model.simulate(u, y[:1], return_band=True),
        lambda u, y: model.predict(u, y, return_std=True, steps=3),
        lambda u, y: model.predict(u, y, return_std=True),
    ]
    for call in calls:
        with warnings.catch_warnings(action="error"):
            call(early, y[:60])
        with pytest.warns(UserWarning, match=r"Input 'pump' .* never moved from 2\b") as caught:
            call(late, y[60:])
        assert [each.filename for each in caught] == [__file__]
    model.partial_fit(late, y[60:])
    with warnings.catch_warnings(action="error"):
        assert tk.rmse(y[60:], calls[0](late, y[60:]).y) < 0.05


def test_an_input_without_lags_is_never_named():
    u = np.c_[WHITE[:30], np.zeros(30)]
    with warnings.catch_warnings(action="error"):
        NARX([[0], []], 0).fit(u, 2 * WHITE[:30]).simulate(u + [0, 1])


@pytest.mark.parametrize("version", [2, 3])
def test_a_model_from_an_old_file_warns_too(version):
    model = tk.load(Path(__file__).parents[1] / "fixtures" / f"version_{version}_narx.tnk")
    with pytest.warns(UserWarning, match="Input 1 reaches 9,"):
        model.simulate(np.tile([0.0, 9.0], (5, 1)), [0.0])
