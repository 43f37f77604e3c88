"""Timing, and writing results into the docs."""

import copy
import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

DOCS = Path(__file__).parent.parent / "docs"
SEEDS = 0, 1, 2


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_seconds(jobs: Mapping[Any, Callable[[], Any]], rounds: int = 9) -> dict[Any, float]:
    """The jobs take turns, so that a busy spell on the machine hits them all alike."""
    times = np.array([[seconds(job) for job in jobs.values()] for _ in range(rounds)])
    return dict(zip(jobs, times.min(axis=0)))


def updating(kf: Any, X: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    """A job that updates a copy, so that every round starts from the same state."""
    return lambda: copy.copy(kf).update(X, y)


def peak_resident_mib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(
    function: Callable[..., Any], *arguments: Any, limit: float | None = None
) -> Any:
    """Its peak of memory is then its own. After `limit` seconds it raises `TimeoutError`."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            raise TimeoutError from None


def smooth_problem(
    n_dims: int, n_rows: int, lengthscale: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A draw from a unit squared exponential GP on [-1, 1]^D, with noise of variance 0.01.

    It is a sum of 500 cosines, so it has no low rank that would favour a tensor train. The seed
    changes the rows and not the function.
    """
    fixed, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    frequencies, phases = (
        fixed.normal(size=(n_dims, 500)) / lengthscale,
        fixed.uniform(0, 2 * np.pi, 500),
    )
    X = random.uniform(-1, 1, (n_rows, n_dims))
    f = np.cos(X @ frequencies + phases) @ fixed.normal(size=500) * np.sqrt(2 / 500)
    return X, f + 0.1 * random.normal(size=n_rows)


def written(error: float, coverage: float) -> str:
    """An RMSE, and the share inside the 95% interval. NaN stands for none."""
    return "-" if np.isnan(error) else _cell(error) + f" ({coverage:.0%})" * bool(coverage >= 0)


def plain_log_ticks(ax: Axes) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        is_short = np.ptp(np.log10(axis.get_view_interval())) < 0.7
        axis.set_major_locator(MaxNLocator(5) if is_short else LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between the page's two markers of that name."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
    print(f"\n{name}\n{text}", flush=True)
    path, pattern = DOCS / page, rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    content, count = re.subn(pattern, rf"\g<1>{text}\n\2", path.read_text("utf-8"), flags=re.S)
    if count != 1:
        raise SystemExit(f"{path} must have one marker for {name}")
    path.write_text(content, "utf-8")


def publish_figure(figure: Figure, name: str) -> None:
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
