"""Tunes a TNIF on a sample from all partitions, before the sweeps over all their rows."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.distributed.partitions import Partition
from tnkalman.distributed.workers import Held, Workers
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tnif import TNIFContents
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.new_ground import LEAST_ROWS, widen
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.stream import Tuning, adopt
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.trains.canonical import inner_ranks
from tnkalman.validation import Floats

SAMPLE_ROWS = 16_384


def tune_on_sample(
    own: TNIFContents, workers: Workers, partitions: Held, n_rows: int
) -> tuple[TNIFContents, Estimate | None]:
    """The filter's contents under a fixed basis, noise and ranks, and a start for the sweeps. A
    filter that is past its searches keeps its prior, since its rows are gone."""
    settings, state, _ = own
    X, y, extremes = _gather_sample(workers, partitions, SAMPLE_ROWS / n_rows)
    if state.tuning.is_searching:
        fixed, start = _search_on(own, X, y, extremes)
    else:
        fixed, start = _keep_prior(own, extremes), None
    if settings.learns_basis:
        basis = fixed.state.tuning.feature_map.basis
        assert isinstance(basis, LearntBasis)
        seen = state.tuning.after_block(settings, state.n_waiting).ground
        ground = (seen if state.n_rows else Ground.none(X.shape[1])).with_rows(basis, X, True)
        ground = ground._replace(box=_extremes_of(np.vstack([ground.box, extremes])))
        tuning = fixed.state.tuning._replace(ground=ground)
        fixed = fixed._replace(state=fixed.state._replace(tuning=tuning))
    return fixed, start


def _keep_prior(own: TNIFContents, extremes: Floats) -> TNIFContents:
    settings, (tuning, posterior), _ = own
    estimate = posterior.absorb_waiting(NUMPY, settings)
    if settings.widens:
        seen = tuning.after_block(settings, own.state.n_waiting).ground.box
        narrow = Tuned(tuning.feature_map.basis, estimate)
        wide = widen(narrow, seen, extremes.repeat(LEAST_ROWS, axis=0))
        tuning, estimate = adopt(settings, tuning, wide)
    fixed = _fixed_at(own, tuning, estimate)
    posterior = InformationPosterior.of(NUMPY, estimate, posterior.origins)
    return fixed._replace(state=fixed.state._replace(posterior=posterior))


def _search_on(
    own: TNIFContents, X: Floats, y: Floats, extremes: Floats
) -> tuple[TNIFContents, Estimate]:
    """A pilot goes on from the filter's state, and learns the sample."""
    settings, pilot, _ = own
    kept = pilot.tuning.rows
    if settings.widens:
        extremes = np.vstack([extremes, kept.X]) if pilot.n_rows else extremes
        settings = replace(settings, bounds=_extremes_of(extremes).T.tolist())
    noise = np.full(len(y), 0.0 if settings.learns_noise else pilot.tuning.noise)
    pilot = pilot.shaped_for(settings, X).after_all(settings, Measurements(X, y, noise))
    start = pilot.posterior.absorb_waiting(NUMPY, own.settings)
    fixed = _fixed_at(own, pilot.tuning, start)
    kept = kept._replace(noise=pilot.tuning.noise_of(kept.noise))
    fixed = fixed._replace(state=fixed.state.after_all(fixed.settings, kept))
    return fixed, start._replace(kept=start.kept.first(0))


def _fixed_at(own: TNIFContents, tuning: Tuning, like: Estimate) -> TNIFContents:
    """A filter without rows that has this basis and noise, and the shapes of this estimate."""
    ranks, count = inner_ranks(like.mean), len(like.components.masses)
    block, optimizer = own.settings.block, own.settings.optimizer
    settings = InformationSettings(ranks, count, block, 1.0, optimizer=optimizer)
    state = InformationState.first(settings, tuning.feature_map.basis, tuning.noise)
    return own._replace(settings=settings, state=state)


def _extremes_of(X: Floats) -> Floats:
    return np.array([X.min(axis=0), X.max(axis=0)])


def _gather_sample(
    workers: Workers, partitions: Held, share: float
) -> tuple[Floats, Floats, Floats]:
    """X and y in a fixed random order, and rows that hold each partition's extremes."""
    parts = workers.gather(workers.map(partial(_sample_of, share), partitions))
    X, y, extremes = map(np.concatenate, zip(*parts))
    order = np.random.RandomState(0).permutation(len(y))
    return X[order], y[order], extremes


def _sample_of(share: float, partition: Partition) -> tuple[Floats, Floats, Floats]:
    _, X, y = partition
    chosen = np.random.RandomState(partition.number).permutation(len(y))[: ceil(share * len(y))]
    return X[chosen], y[chosen], _extremes_of(X)
