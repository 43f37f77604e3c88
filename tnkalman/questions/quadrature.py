"""Nodes and weights that stand for one input's distribution."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from tnkalman.validation import Floats

N_PANELS, N_TAIL_PANELS, NODES_IN_A_PANEL = 128, 14, 8
FAR_TAIL = 1e-9
"""The probability beyond which the rule is too coarse to trust."""
TOLERANCE, MOST_SPLITS = 1e-6, 40
"""A panel is split while it could misplace this share of the variance."""
PANELS_IN_A_PERIOD, MOST_PANELS = 8, 2**15

_POINTS, _WEIGHTS = legendre.leggauss(NODES_IN_A_PANEL)
_ENDS = np.array([-1, 1]) * (1 - 1e-6)
_TO_ENDS = legendre.legvander(_ENDS, NODES_IN_A_PANEL - 1) @ np.linalg.inv(
    legendre.legvander(_POINTS, NODES_IN_A_PANEL - 1)
)


class Rule(NamedTuple):
    nodes: Floats
    weights: Floats
    far_weights: Floats
    """The part of each weight that lies in the far tails."""

    def padded(self, count: int) -> "Rule":
        widths = 0, count - len(self.nodes)
        return Rule(np.pad(self.nodes, widths, "edge"), *(np.pad(w, widths) for w in self[1:]))


def quantile_function(distribution: Any) -> Any:
    """scipy's frozen distributions call it `ppf`, and its newer ones `icdf`."""
    found = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    return found if callable(found) else None


def rule_for(given: Any, name: str, period: float) -> Rule:
    """Gauss-Legendre on panels of probability, which shrink toward the ends, where quantiles
    diverge. A number is an input that is held fixed. The period is 0 if there is none."""
    if isinstance(given, Real) and np.isfinite(float(given)):
        return Rule(np.array([float(given)]), np.ones(1), np.zeros(1))
    tail = 4.0 ** np.arange(-N_TAIL_PANELS, 0) / N_PANELS
    edges = np.r_[0, tail, np.arange(1, N_PANELS) / N_PANELS, 1 - tail[::-1], 1]
    try:
        panels, values = _split(given, np.column_stack([edges[:-1], edges[1:]]), period or np.inf)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a finite number, or a frozen scipy.stats distribution of one variable "
            f"with valid parameters, such as stats.uniform(-1, 2), got {given!r}"
        ) from None
    if len(panels) > MOST_PANELS:
        raise ValueError(f"{name} spans too many periods to integrate. Give it over a single one")
    weights = np.diff(panels) / 2 * _WEIGHTS
    nodes, places = np.unique(values.ravel(), return_inverse=True)
    far_weights = weights * _is_far(panels)[:, None]
    return Rule(nodes, *(np.bincount(places, each.ravel()) for each in (weights, far_weights)))


def _split(distribution: Any, panels: Floats, period: float) -> tuple[Floats, Floats]:
    """Panels on which the quantiles are smooth and span a small part of the period, and the
    quantiles at their nodes. Those jump between atoms, and over a gap. Any value within a jump has
    the probability at which it lies."""
    done, values = [], _quantiles(distribution, panels, _POINTS)
    weights = np.diff(panels) / 2 * _WEIGHTS
    mean = np.vdot(weights, values)
    std = np.sqrt(np.vdot(weights, (values - mean) ** 2))
    for _ in range(MOST_SPLITS):
        is_far = _is_far(panels)
        ends = _quantiles(distribution, np.where(is_far[:, None], 0.5, panels), _ENDS)
        misfit = abs((values - mean) @ _TO_ENDS.T - (ends - mean)) * (abs(ends - mean) + std)
        is_rough = ~is_far & ((np.diff(panels) * misfit).max(axis=1) > TOLERANCE * std**2)
        is_rough |= (np.diff(ends) > period / PANELS_IN_A_PERIOD)[:, 0] & (
            np.diff(panels)[:, 0] > TOLERANCE / 10
        )
        is_rough &= ends[:, 0] < ends[:, 1]
        if not is_rough.any() or len(panels) > MOST_PANELS:
            break
        done.append((panels[~is_rough], values[~is_rough]))
        (low, high), cut = panels[is_rough].T, distribution.cdf(ends[is_rough].mean(axis=1))
        cut = np.where((low < cut) & (cut < high), cut, (low + high) / 2)
        panels = np.column_stack([np.r_[low, cut], np.r_[cut, high]])
        values = _quantiles(distribution, panels, _POINTS)
    all_panels, all_values = zip(*done, (panels, values))
    return np.vstack(all_panels), np.vstack(all_values)


def _quantiles(distribution: Any, panels: Floats, points: Floats) -> Floats:
    probabilities = panels[:, :1] + np.diff(panels) * (1 + points) / 2
    values = np.asarray(quantile_function(distribution)(probabilities.ravel()), dtype=float)
    if not np.isfinite(values).all():
        raise ValueError
    return values.reshape(probabilities.shape)


def _is_far(panels: Floats) -> Any:
    return (panels[:, 1] < FAR_TAIL) | (panels[:, 0] > 1 - FAR_TAIL)
