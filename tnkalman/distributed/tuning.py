"""Tunes a TNIF on a sample from all partitions, before the sweeps over all their rows."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.distributed.partitions import Partition
from tnkalman.distributed.workers import Held, Workers
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import SEARCHES, InformationSettings
from tnkalman.filters.information.single import TNIFContents
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tuning.kept_rows import KeptRows
from tnkalman.filters.information.tuning.new_ground import LEAST_ROWS, widen
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.state import LastSearch, Reason, Tuning
from tnkalman.filters.information.tuning.stream import adopt
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.trains.canonical import inner_ranks
from tnkalman.validation import Floats

SAMPLE_ROWS = 16_384


def tune_on_sample(
    own: TNIFContents, workers: Workers, partitions: Held, n_rows: int
) -> tuple[TNIFContents, Estimate | None, Tuning]:
    """The filter's contents under a fixed basis, noise and ranks; a start for the sweeps; and its
    tuning for afterwards. A filter that is past its first searches keeps its prior, since it knows
    more rows than it keeps."""
    settings, (tuning, posterior), _ = own
    X, y, extremes = _gather_sample(workers, partitions, SAMPLE_ROWS / n_rows)
    sample = Measurements(X, y, np.full(len(y), 0.0 if settings.learns_noise else tuning.noise))
    tuning, n_before = tuning.after_block(settings, posterior), own.state.n_rows
    if n_before - tuning.n_uncounted <= min(tuning.kept.size, SEARCHES[-1] - 1):
        fixed, start = _search_on(own, tuning.kept.rows, sample, extremes)
    else:
        fixed, start = _keep_prior(own, tuning, extremes), None

    sample = sample._replace(X=fixed.state.tuning.wrapped(X))
    new = KeptRows.of(sample, len(y), np.zeros(len(y)), np.zeros(len(y), dtype=bool))
    feature_map, noise, *_ = fixed.state.tuning
    tuning = tuning if n_before else fixed.state.tuning
    tuning = tuning._replace(feature_map=feature_map, noise=noise).with_ground(settings, new, True)
    tuning = tuning.with_samples([(tuning.kept, n_before), (new, n_rows)])
    if settings.learns_basis:
        box = _extremes_of(np.vstack([tuning.ground.box, extremes]))
        tuning = tuning._replace(ground=tuning.ground._replace(box=box))
    if start:
        last = LastSearch(n_before + n_rows, Reason.MORE_ROWS, 0, tuning.ground.landmarks)
        tuning = tuning._replace(last_search=last)
    return fixed, start, tuning


def _keep_prior(own: TNIFContents, tuning: Tuning, extremes: Floats) -> TNIFContents:
    settings, (_, posterior), _ = own
    estimate = posterior.absorb_waiting(NUMPY, settings)
    if settings.widens:
        narrow = Tuned(tuning.feature_map.basis, estimate)
        wide = widen(settings, narrow, tuning.ground.landmarks, extremes.repeat(LEAST_ROWS, axis=0))
        tuning, estimate = adopt(settings, tuning, wide)
    fixed = _fixed_at(own, tuning, estimate)
    posterior = InformationPosterior.of(NUMPY, estimate, posterior.origins)
    return fixed._replace(state=fixed.state._replace(posterior=posterior))


def _search_on(
    own: TNIFContents, kept: Measurements, sample: Measurements, extremes: Floats
) -> tuple[TNIFContents, Estimate]:
    """A pilot goes on from the filter's state, and learns the sample."""
    settings, pilot, (labels, _) = own
    if settings.widens:
        extremes = np.vstack([extremes, kept.X]) if pilot.n_rows else extremes
        settings = replace(settings, bounds=_extremes_of(extremes).T.tolist())
    pilot = pilot.shaped_for(settings, sample.X, labels).after_all(settings, sample)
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
