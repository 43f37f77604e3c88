"""Tunes a TNIF on a sample from all partitions, before the sweeps over all their rows."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.distributed.partitions import Partition
from tnkalman.distributed.workers import Held, Workers
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tnif import TNIF
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.new_ground import LEAST_ROWS, widen
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.stream import adopt
from tnkalman.filters.streaming import Progress, quiet_copy
from tnkalman.trains.canonical import inner_ranks
from tnkalman.validation import Floats

SAMPLE_ROWS = 16_384


def tune_on_sample(
    kf: TNIF, workers: Workers, partitions: Held, n_rows: int
) -> tuple[TNIF, Estimate | None]:
    """A filter with a fixed basis, noise and ranks, which knows what `kf` knows; and a start for
    the sweeps. A filter that is past its searches keeps its prior, since its rows are gone."""
    X, y, extremes = _gather_sample(workers, partitions, SAMPLE_ROWS / n_rows)
    fixed, start = _tune(kf, X, y, extremes)
    if isinstance(basis := fixed.basis, LearntBasis) and kf._settings.learns_basis:
        tuning = kf._state.tuning.after_block(kf._settings, kf.n_waiting)
        ground = (tuning.ground if kf.n_rows else Ground.none(X.shape[1])).with_rows(basis, X, True)
        ends = np.vstack([ground.box, extremes])
        ground = ground._replace(box=np.array([ends.min(axis=0), ends.max(axis=0)]))
        state = fixed._state._replace(tuning=fixed._state.tuning._replace(ground=ground))
        fixed._progress = fixed._progress._replace(state=state)
    return fixed, start


def _tune(kf: TNIF, X: Floats, y: Floats, extremes: Floats) -> tuple[TNIF, Estimate | None]:
    settings, (tuning, posterior) = kf._settings, kf._state
    if not tuning.is_searching:
        estimate = posterior.absorb_waiting(NUMPY, settings)
        if settings.widens:
            seen = tuning.after_block(settings, kf.n_waiting).ground.box
            wide = widen(Tuned(kf.basis, estimate), seen, extremes.repeat(LEAST_ROWS, axis=0))
            tuning, estimate = adopt(settings, tuning, wide)
        fixed = _fixed_at(kf, tuning.feature_map.basis, tuning.noise, estimate)
        posterior = InformationPosterior.of(NUMPY, estimate, posterior.origins)
        fixed._progress = Progress(InformationState(fixed._state.tuning, posterior), kf.n_rows)
        return fixed, None

    pilot, own = quiet_copy(kf), tuning.rows
    if settings.widens:
        extremes = np.vstack([extremes, own.X]) if kf.n_rows else extremes
        bounds = np.column_stack([extremes.min(axis=0), extremes.max(axis=0)]).tolist()
        pilot._settings = replace(settings, bounds=bounds)
    pilot.backend = "numpy"
    pilot.update(X, y)
    start = pilot._posterior.absorb_waiting(NUMPY, settings)
    fixed = _fixed_at(kf, pilot.basis, pilot.noise_variance, start)
    if kf.n_rows:
        noise = pilot._state.tuning.noise_of(own.noise)
        fixed.update(own.X, own.y, noise_variance=noise)
    return fixed, start._replace(kept=start.kept.first(0))


def _fixed_at(kf: TNIF, basis: Basis, noise: float, like: Estimate) -> TNIF:
    ranks, count = inner_ranks(like.mean), len(like.components.masses)
    block, optimizer = kf._settings.block, kf._settings.optimizer
    return TNIF(basis, noise, ranks, components=count, block=block, optimizer=optimizer)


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
    return X[chosen], y[chosen], np.array([X.min(axis=0), X.max(axis=0)])
