"""Hold the simulated tanks at set points, by model predictive control on an identified NARX."""

import common
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import lsq_linear

import tnkalman as tk
from tnkalman.datasets.tanks import SAMPLE_SECONDS, next_levels
from tnkalman.estimators import NARX

HORIZON, MOVE_COST, PUMP_RANGE, NOISE = 40, 0.3, (0.5, 5.5), 0.02
SET_POINTS = np.repeat([4.0, 7.0, 5.5], 150)

args = common.options(__doc__)
u_train, y_train, *_ = tk.datasets.simulate_tanks(args.rows or 1024, noise_std=NOISE)
dynamics = NARX(10, 10).fit(u_train, y_train).dynamics()


def best_voltage(state: np.ndarray, held: float, target: float) -> float:
    """Runs the model with the pump held, and finds the best changes on its linearisation."""
    A, B, C, D = dynamics.linearize(state, held)
    free, pulse, moved = np.empty(HORIZON), [D.item()], B
    for k in range(HORIZON):
        state, (free[k],) = dynamics.step(state, held)
        pulse, moved = [*pulse, (C @ moved).item()], A @ moved
    effects = sum(height * np.eye(HORIZON, k=-k) for k, height in enumerate(pulse))
    moves = MOVE_COST * (np.eye(HORIZON) - np.eye(HORIZON, k=-1))
    wanted, bounds = np.r_[target - free, np.zeros(HORIZON)], np.subtract(PUMP_RANGE, held)
    return held + lsq_linear(np.vstack([effects, moves]), wanted, bounds, method="bvls").x[0]


random, tanks, offset = np.random.default_rng(1), (5.0, 4.6), 0.0
u, y = [2.6] * 10, [4.6] * 10
for set_point in SET_POINTS:
    voltage = best_voltage(dynamics.initial_state(u, y), u[-1], set_point + offset)
    u.append(voltage)
    y.append(tanks[1] + NOISE * random.normal())
    tanks = next_levels(*tanks, voltage)
    offset += 0.03 * np.clip(set_point - y[-1], -0.1, 0.1)  # takes up the model's own error

levels, minutes = np.array(y[10:]), np.arange(len(SET_POINTS)) * SAMPLE_SECONDS / 60
errors = abs((levels - SET_POINTS).reshape(3, -1)[:, -40:].mean(axis=1))
print("settled errors:", *(f"{error:.3f}" for error in errors))

figure = Figure(figsize=(9, 4.5), layout="constrained")
level_axes, pump_axes = figure.subplots(2, sharex=True, height_ratios=(2, 1))
level_axes.plot(minutes, SET_POINTS, "k--", linewidth=1, label="set point")
level_axes.plot(minutes, levels, label="measured")
level_axes.set_ylabel("lower level, V")
level_axes.legend()
pump_axes.plot(minutes, u[10:], "C1", drawstyle="steps-post")
pump_axes.set(xlabel="minutes", ylabel="pump, V")
common.save(figure, args.out, "tanks_control")
