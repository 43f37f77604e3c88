"""Plots of a model's answers. Each draws on `ax` or a new figure, and returns it unshown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from tnkalman.extras import require
from tnkalman.metrics import coverage, stds_for
from tnkalman.validation import Floats, as_floats, integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "plot_calibration",
    "plot_learning_curve",
    "plot_partial_dependence",
    "plot_predictions",
    "plot_rank_report",
    "plot_residuals",
    "plot_sobol",
]

_MODEL, _PALE, _DATA = "#1f7f9c", "#9cc9d6", "#30363b"


def plot_predictions(
    y: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike,
    *,
    x: ArrayLike | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the measurements, and the predicted mean with its interval.

    Args:
        y: The measured values, of shape (rows,).
        mean: The predictive means, of shape (rows,).
        std: The predictive standard deviations, of shape (rows,).
        x: The horizontal coordinate, of shape (rows,). The default is the row's number.
        level: The probability of the interval.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        ValueError: If the series differ in length, or `level` is not between 0 and 1.

    Example:
        >>> from tnkalman.plotting import plot_predictions
        >>> figure = plot_predictions([1.0, 2.1, 2.9], mean=[1.0, 2.0, 3.0], std=[0.1, 0.1, 0.2])
        >>> figure.savefig("predictions.png")
    """
    y, mean, std, x = _series(y=y, mean=mean, std=std, x=np.arange(np.size(y)) if x is None else x)
    order, half = np.argsort(x, kind="stable"), stds_for(level) * std
    ax = _axes(ax)
    band = x[order], (mean - half)[order], (mean + half)[order]
    ax.fill_between(*band, color=_MODEL, alpha=0.25, linewidth=0, label=f"{level:.0%} interval")
    ax.plot(x, y, ".", color=_DATA, markersize=2, label="measured")
    ax.plot(x[order], mean[order], color=_MODEL, linewidth=1, label="predicted")
    ax.set_ylabel("y")
    return _finish_figure(ax)


def plot_learning_curve(
    y: ArrayLike,
    mean: ArrayLike,
    *,
    window: int = 100,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the RMSE over a sliding window of rows. Rows with a NaN are left out.

    Args:
        y: The measured values, of shape (rows,).
        mean: Each row's prediction from before it was learnt, as `update` returns it.
        window: The number of rows in the window.
        label: The curve's name in the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        ValueError: If the series differ in length, or no row has both values.

    Example:
        >>> from tnkalman.plotting import plot_learning_curve
        >>> figure = plot_learning_curve([1.0] * 4, mean=[0.0, 0.5, 0.8, 0.9], window=2)
        >>> figure.axes[0].get_ylabel()
        'RMSE of the last 2 rows'
    """
    y, mean = _series(y=y, mean=mean)
    rows = np.flatnonzero(np.isfinite(y - mean))
    if not len(rows):
        raise ValueError("no row has both a measurement and a prediction")
    window = min(integer(window, "window"), len(rows))
    squares = np.convolve((y - mean)[rows] ** 2, np.full(window, 1 / window), "valid")
    ax = _axes(ax)
    ax.plot(rows[window - 1 :] + 1, np.sqrt(squares), linewidth=1.2, label=label)
    ax.set(xlabel="rows seen", ylabel=f"RMSE of the last {window} rows", yscale="log")
    return _finish_figure(ax)


def plot_calibration(
    y: ArrayLike, mean: ArrayLike, std: ArrayLike, *, ax: "Axes | None" = None
) -> "Figure":
    """Plot the share of y inside each central interval, against that interval's level.

    A curve below the diagonal shows an overconfident model.

    Args:
        y: The measured values, of shape (rows,). Rows with a NaN are left out.
        mean: The predictive means, of shape (rows,).
        std: The predictive standard deviations with the noise, of shape (rows,).
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        ValueError: If the series differ in length, or a standard deviation is zero.

    Example:
        >>> import numpy as np
        >>> from tnkalman.plotting import plot_calibration
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> figure = plot_calibration(y, mean=np.zeros(200), std=np.ones(200))
    """
    y, mean, std = _series(y=y, mean=mean, std=std)
    rows, levels = np.isfinite(y - mean), np.linspace(0.01, 0.99, 50)
    shares = [coverage(y[rows], mean[rows], std[rows] ** 2, level=level) for level in levels]
    ax = _axes(ax, (4.5, 4.5))
    ax.plot([0, 1], [0, 1], "--", color=_DATA, linewidth=0.8, label="calibrated")
    ax.plot(levels, shares, color=_MODEL, label="observed")
    ax.set(xlabel="level of the interval", ylabel="share of y inside", xlim=(0, 1), ylim=(0, 1))
    return _finish_figure(ax)


def plot_rank_report(report: Sequence[Any], *, ax: "Axes | None" = None) -> "Figure":
    """Plot accuracy against time for each choice of ranks.

    Args:
        report: The result of `tnkalman.estimators.rank_report`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> from tnkalman.estimators import rank_report
        >>> X = np.random.default_rng(0).uniform(-1, 1, (40, 2))
        >>> basis, ranks = tk.VolterraBasis(n_inputs=2, degree=2), [(1, 1), (3, 3)]
        >>> report = rank_report(X, X.prod(axis=1), ranks, basis=basis, noise_variance=0.01)
        >>> figure = tk.plotting.plot_rank_report(report)
    """
    exact, *results = report
    ax = _axes(ax, (6, 4))
    ax.axhline(exact.rmse, linestyle="--", color=_DATA, linewidth=0.8, label="exact")
    points = [(result.ms_per_row, result.rmse) for result in results]
    ax.plot(*zip(*points), "o", color=_MODEL, label="(mean rank, square root rank)")
    for result, point in zip(results, points):
        ax.annotate(str(result.ranks), point, xytext=(5, 5), textcoords="offset points")
    ax.margins(0.15)
    ax.set(xlabel="ms a row", ylabel="RMSE on held-out rows")
    return _finish_figure(ax)


def plot_residuals(
    y: ArrayLike,
    mean: ArrayLike,
    u: ArrayLike | None = None,
    *,
    max_lag: int = 25,
    level: float = 0.95,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """Plot the autocorrelation of one output's residuals, and their correlation with each input.

    A peak at a positive lag of an input points at dynamics that the model lacks. Samples with a NaN
    are left out.

    Args:
        y: The measured output, of shape (samples,).
        mean: Its predictions, of shape (samples,).
        u: The inputs, of shape (samples,) or (samples, inputs).
        max_lag: The largest lag that is shown.
        level: The shading holds this share of the values for residuals that are white, and
            independent of the input.
        axes: Axes for the residuals and for each input. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        ValueError: If the series differ in length, there are no more residuals than `max_lag`, or
            the number of axes is wrong.

    Example:
        >>> import numpy as np
        >>> from tnkalman.plotting import plot_residuals
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> figure = plot_residuals(2 * u + noise, mean=2 * u, u=u)
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['autocorrelation', 'with the input']
    """
    y, mean = _series(y=y, mean=mean)
    inputs = np.empty((len(y), 0)) if u is None else as_floats(u, "u")
    if inputs.ndim not in (1, 2) or len(inputs) != len(y):
        raise ValueError(f"u must have the {len(y)} samples of y, but has shape {inputs.shape}")
    inputs, residuals, max_lag = np.c_[inputs].T, y - mean, integer(max_lag, "max_lag")
    if (count := np.isfinite(residuals).sum()) <= max_lag:
        raise ValueError(f"max_lag={max_lag} needs more than the {count} residuals that are finite")
    if axes is None:
        figures = require("matplotlib.figure", "plot")
        figure = figures.Figure(figsize=(8, 2.5 * (1 + len(inputs))), layout="constrained")
        axes = list(figure.subplots(1 + len(inputs), squeeze=False)[:, 0])
    if len(axes) != 1 + len(inputs):
        raise ValueError(f"axes must hold {1 + len(inputs)}, but holds {len(axes)}")
    lags, bound = np.arange(-max_lag, max_lag + 1), stds_for(level) / count**0.5
    own = _correlations(residuals, residuals, lags)
    panels = [("autocorrelation", lags[lags > 0], own[lags > 0], bound)]
    for k, x in enumerate(inputs):
        widening = max(float(own @ _correlations(x, x, lags)), 0.0) ** 0.5  # by Bartlett's formula
        title = f"with input {k}" if len(inputs) > 1 else "with the input"
        panels.append((title, lags, _correlations(residuals, x, lags), widening * bound))
    for ax, (title, at, values, half) in zip(axes, panels):
        ax.axhspan(-half, half, color=_MODEL, alpha=0.2, linewidth=0, label=f"{level:.0%} bounds")
        ax.vlines(at, 0, values, color=_DATA, linewidth=0.8)
        ax.plot(at, values, ".", color=_DATA)
        ax.set(xlabel="lag", ylabel=title)
    return _finish_figure(axes[0])


def plot_sobol(
    indices: Any,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot each input's first-order and total Sobol index as bars.

    Args:
        indices: The result of `TrainFunction.sobol`. That of draws is shown by its median, with
            error bars.
        names: A name for each input. The default is its number.
        level: The share of the draws that an error bar holds.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        TypeError: If `indices` is not such a result.
        ValueError: If the number of names is wrong, or `level` is not between 0 and 1.

    Example:
        >>> from scipy import stats
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.HilbertBasis(2, 4, 1.0, 1.0, 2.0), noise_variance=0.1)
        >>> indices = kf.sample_functions(20).sobol([stats.uniform(-1, 2)] * 2)
        >>> figure = tk.plotting.plot_sobol(indices, names=["flow", "head"])
    """
    if not hasattr(indices, "total_order"):
        raise TypeError(f"indices must be what sobol gives, got a {type(indices).__name__}")
    if hasattr(indices, "n_outputs"):
        raise ValueError("these indices are of several outputs. Plot those of one, from f[0].sobol")
    places = np.arange(len(indices.total_order))
    labels = [str(each) for each in (places if names is None else names)]
    if len(labels) != len(places):
        raise ValueError(f"names must name the {len(places)} inputs, but has {len(labels)}")
    bars = [_median_and_band(each, level) for each in (indices.first_order, indices.total_order)]
    ax = _axes(ax, (min(max(0.45 * len(places), 6), 16), 3.5))
    looks = zip(("first order", "total"), (_MODEL, _PALE), (-0.2, 0.2))
    for (median, band), (label, color, shift) in zip(bars, looks):
        errors = None if band is None else abs(band - median)
        ax.bar(places + shift, median, 0.4, yerr=errors, color=color, ecolor=_DATA, label=label)
    is_crowded = sum(map(len, labels)) > 60
    ax.set_xticks(places, labels, rotation=90 * is_crowded)
    ax.set(xlabel="input", ylabel="share of the variance")
    return _finish_figure(ax)


def plot_partial_dependence(
    grid: ArrayLike,
    values: ArrayLike,
    *,
    name: str = "input",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot how a function's mean depends on one input.

    Args:
        grid: The input's values, of shape (values,).
        values: The result of `TrainFunction.partial_dependence` on that grid. That of draws is
            shown by its median, with a band.
        name: The input's name.
        level: The share of the draws that the band holds.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, which is not shown.

    Raises:
        ValueError: If the values do not go with the grid, or `level` is not between 0 and 1.

    Example:
        >>> from scipy import stats
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.HilbertBasis(2, 4, 1.0, 1.0, 2.0), noise_variance=0.1)
        >>> grid, inputs = [-1.0, 0.0, 1.0], [stats.uniform(-1, 2)] * 2
        >>> values = kf.sample_functions(20).partial_dependence(0, grid, inputs)
        >>> figure = tk.plotting.plot_partial_dependence(grid, values)
    """
    x, y = as_floats(grid, "grid"), as_floats(values, "values")
    if x.ndim != 1 or y.ndim > 2 or y.shape[:1] != x.shape:
        raise ValueError(
            f"values must have a row for each value of the grid, but their shapes are {y.shape} "
            f"and {x.shape}"
        )
    order = np.argsort(x, kind="stable")
    median, band = _median_and_band(y[order], level)
    ax = _axes(ax, (6, 3.5))
    if band is not None:
        label = f"{level:.0%} of the draws"
        ax.fill_between(x[order], *band, color=_MODEL, alpha=0.25, linewidth=0, label=label)
    ax.plot(x[order], median, color=_MODEL, linewidth=1)
    ax.set(xlabel=name, ylabel="mean over the other inputs")
    return _finish_figure(ax)


def _median_and_band(answer: Floats, level: float) -> tuple[Floats, Floats | None]:
    """The median and the band over the last axis, if the answer has one for draws."""
    tail = ndtr(-stds_for(level))
    if answer.ndim == 1:
        return answer, None
    return np.median(answer, axis=-1), np.quantile(answer, [tail, 1 - tail], axis=-1)


def _correlations(a: Floats, b: Floats, lags: np.ndarray) -> Floats:
    """The correlations of a_t with b_(t - lag)."""
    a, b = (np.where(np.isfinite(x), x - x[np.isfinite(x)].mean(), 0.0) for x in (a, b))
    products = [a[k:] @ b[: len(b) - k] if k >= 0 else a[:k] @ b[-k:] for k in lags]
    return np.divide(products, np.sqrt((a @ a) * (b @ b)) or 1.0)


def _series(**named: ArrayLike) -> list[Floats]:
    arrays = {name: np.atleast_1d(as_floats(each, name).squeeze()) for name, each in named.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or arrays["y"].ndim != 1:
        raise ValueError(f"these must be series of one length, but have shapes {shapes}")
    return list(arrays.values())


def _axes(ax: "Axes | None", size: tuple[float, float] = (8, 3.5)) -> "Axes":
    figures = require("matplotlib.figure", "plot")
    return ax or figures.Figure(figsize=size, layout="constrained").add_subplot()


def _finish_figure(ax: "Axes") -> "Figure":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
