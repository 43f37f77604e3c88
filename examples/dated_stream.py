"""Forecast a dated stream that has gaps, a category and missing values; see the band widen."""

import common
import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.signal import lfilter

import tnkalman as tk
from tnkalman.estimators import TensorGPRegressor

SHOWN_HOURS = 24 * 9

args = common.options(__doc__)
n_hours, random = args.rows or 24 * 70, np.random.default_rng(0)
times = pd.date_range("2025-03-03", periods=n_hours, freq="h", tz="UTC")
X = pd.DataFrame({"hour": times.hour, "day": np.where(times.day_of_week < 5, "weekday", "weekend")})
X["temperature"] = 12 + lfilter([0.8], [1, -0.98], random.normal(size=n_hours))
rush = np.exp(-((X.hour - 8) ** 2) / 6) + np.exp(-((X.hour - 17) ** 2) / 8)
demand = 30 + rush * np.where(X.day == "weekday", 40, 12) - 0.8 * X.temperature
demand += lfilter([1.5], [1, -0.97], random.normal(size=n_hours)) + random.normal(size=n_hours)
X.loc[random.random(n_hours) < 0.03, "temperature"] = np.nan
is_logged = np.arange(n_hours) % 100 < 70  # the logger is off for 30 hours in every 100

start = n_hours - SHOWN_HOURS
history = np.flatnonzero(is_logged[:start])
model = TensorGPRegressor(allow_nan=True)
model.partial_fit(X.iloc[history], demand[history], times=times[history])
made = []
for row in ([hour] for hour in range(start, n_hours)):
    made.append(model.forecast(X.iloc[row], return_std=True, include_noise=True, times=times[row]))
    if is_logged[row]:
        model.partial_fit(X.iloc[row], demand[row], times=times[row])

(mean, std), y, logged = np.hstack(made), demand[start:].to_numpy(), is_logged[start:]
for name, rows in (("while logging", logged), ("in the gaps", ~logged)):
    covered = tk.coverage(y[rows], mean[rows], std[rows] ** 2)
    print(f"{name}: mean std {std[rows].mean():.1f}, coverage {covered:.2f}")

figure, shown = Figure(figsize=(10, 3.6), layout="constrained"), times[start:]
ax = figure.add_subplot()
ax.fill_between(
    shown, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, linewidth=0, label="95% band"
)
ax.plot(shown, mean, linewidth=1, label="forecast")
ax.plot(shown[logged], y[logged], "k.", markersize=3, label="logged")
ax.plot(shown[~logged], y[~logged], "C3x", markersize=3, label="never seen")
ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
ax.set_ylabel("demand")
figure.legend(loc="outside upper center", ncols=4)
common.save(figure, args.out, "dated_stream")
