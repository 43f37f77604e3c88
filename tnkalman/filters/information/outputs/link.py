"""Autoregressive co-kriging: one output is a multiple of another, its helper, plus an independent
rest,

    f(x) = rho f_helper(x) + rest(x)

The helper is frozen as it was when the link was made, so the rest's targets never change. The rest
is a filter with the helper's order of the sites, which makes their sum a sum of trains.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.posterior import exact_gp
from tnkalman.filters.information.settings import AUTO, TILE
from tnkalman.filters.information.single import SingleTNIF, blank_copy, contents_of
from tnkalman.filters.information.tuning.first_basis import blank_basis
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import run_to_end
from tnkalman.validation import Floats

ROWS_PER_SLOPE = 3
"""With so many rows for each input, rho is fitted beside a plane."""

Terms = tuple[tuple[float, SingleTNIF], ...]
"""Independent filters, each with its factor in their sum."""


def predict_sum(terms: Terms, X: Floats) -> Prediction:
    made = [np.c_[[factor, factor**2]] * kf.predict(X) for factor, kf in terms]
    return Prediction(*np.sum(made, axis=0))


def fresh_filter(kf: SingleTNIF, basis: Basis, **changes: Any) -> SingleTNIF:
    """One like this, without rows. If it learns its basis, `basis` gives the periods and the first
    order of the sites."""
    settings = replace(contents_of(kf).settings, periods=None, **changes)
    if settings.learns_basis:
        assert isinstance(basis, LearntBasis)
        blank = blank_basis(basis._axes_by_input.period)
        basis = blank._with_sites([blank._sites[index] for index in basis._inputs])
    return blank_copy(kf, settings, basis)


class Link(NamedTuple):
    helper: int
    """That output's index."""
    given: Terms
    """rho times the helper's function."""
    rest: SingleTNIF

    @classmethod
    def first(cls, helper: int, terms: Terms, rho: float, own: SingleTNIF) -> "Link":
        """A link without rows, with the noise and the limits of the output's own filter."""
        rest = fresh_filter(
            own, terms[0][1].basis, learns_basis=True, mean_rank=AUTO, reorders=False
        )
        return cls(helper, tuple((rho * factor, kf) for factor, kf in terms), rest)

    @property
    def terms(self) -> Terms:
        return *self.given, (1.0, self.rest)

    def update(self, X: Floats, y: Floats, noise: Floats | None) -> tuple["Link", Prediction]:
        given, rest = predict_sum(self.given, X), copy.copy(self.rest)
        made = rest.update(X, y - given.mean, noise_variance=noise, skip_missing=True)
        return self._replace(rest=rest), Prediction(*np.add(given, made))

    def forecast(self, X: Floats, include_noise: bool) -> Prediction:
        made = self.rest.forecast(X, include_noise=include_noise)
        return Prediction(*np.add(predict_sum(self.given, X), made))


def can_help(terms: Terms) -> bool:
    """Only a learnt basis is known to have one input at each site."""
    return isinstance(terms[0][1].basis, LearntBasis)


class Relation(NamedTuple):
    gain: float
    """The nats that the helper adds to the rows' likelihood."""
    rho: float


def find_relations(judge: SingleTNIF, rows: Measurements, helpers: list[Terms]) -> list[Relation]:
    """Regress y on each helper's mean by generalised least squares, under the judge's prior. So
    only what that prior would not have predicted from the other rows counts."""
    tuning = contents_of(judge).state.tuning
    X, y, noise = rows.take(slice(-TILE, None))
    exact, _ = run_to_end(exact_gp(NUMPY, tuning.feature_map.rows(X, y, tuning.noise_of(noise))[0]))
    plane = np.c_[np.ones(len(y)), tuning.without_seams(X) - X.mean(axis=0)]
    plane = plane if len(y) >= ROWS_PER_SLOPE * plane.shape[1] else plane[:, :1]
    directions = np.linalg.qr(NUMPY.solve_lower(exact.root, plane))[0]
    columns = np.array([y, *(predict_sum(terms, X).mean for terms in helpers)]).T
    columns = NUMPY.solve_lower(exact.root, columns - columns.mean(axis=0))
    target, *others = (columns - directions @ (directions.T @ columns)).T
    found = []
    for other in others:
        left = target - (rho := other @ target / (other @ other + TINY)) * other
        ratio = (target @ target + TINY) / (left @ left + TINY)
        found.append(Relation((len(y) - plane.shape[1] - 1) / 2 * np.log(ratio), float(rho)))
    return found
