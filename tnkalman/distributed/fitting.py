"""The course of a fit: merged filters as a start, exact sweeps, and then the variance."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from tnkalman.backends import NUMPY
from tnkalman.backends.ordering import ordered_by
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.distributed import tasks
from tnkalman.distributed.partitions import DaskTable, select_output
from tnkalman.distributed.sweeps import TableSweeps
from tnkalman.distributed.tuning import tune_on_sample
from tnkalman.distributed.workers import Held, Workers, current_workers
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.components import pool_components, with_rows
from tnkalman.filters.information.merging import Knowledge, merge_estimates
from tnkalman.filters.information.outputs.several import OutputFilters
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import concatenate_rows
from tnkalman.filters.information.screening import OutlierScreen
from tnkalman.filters.information.single import (
    SingleTNIF,
    TNIFContents,
    contents_of,
    replace_contents,
)
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate, prior_estimate
from tnkalman.filters.information.tnif import TNIF, outputs_of, set_outputs
from tnkalman.filters.information.tuning.retuning import Tuned, with_answer_ranks
from tnkalman.filters.information.validation import choose_held_out, errors_on
from tnkalman.filters.streaming import Snapshot
from tnkalman.pauses import run_to_end
from tnkalman.reading import Labels
from tnkalman.trains.least_squares import is_complete
from tnkalman.trains.row_term import TILE_ROWS, Scaling
from tnkalman.validation import Integers

MOST_STARTS = 4
"""Filters that learn a sample of a partition each."""


@on_one_blas_thread
def fit(kf: TNIF, X: Any, y: Any, *, skip_missing: bool = False, progress: bool = False) -> TNIF:
    """Learn a table on Dask, by exact sweeps over all its partitions.

    It runs on the current `dask.distributed.Client`, or else on Dask's local scheduler. Each
    partition stays on its worker, and the workers use numpy. What the filter had learnt before
    still counts. An error or an interrupt leaves it as it was.

    A filter that tunes itself first does so on a sample of about 16,000 rows from all partitions.
    If it has had 2,048 rows or more already, it keeps the prior that it has.

    Args:
        kf: A TNIF without forgetting.
        X: A Dask array or frame of shape (rows, n_inputs).
        y: A Dask array, series or frame with a row for each of X, and a column for each output.
            After a shuffle, pass X and y as columns of the frame, since arrays taken from it can
            come in different orders.
        skip_missing: Whether to leave out each value of y that is NaN.
        progress: Whether to show a progress bar.

    Returns:
        `kf` itself.

    Raises:
        TypeError: If `kf` is not a TNIF, or X or y is not on Dask.
        ValueError: If a row is bad. The message names its partition, and its row in that.
        RuntimeError: If the work on a partition has killed more workers than Dask's setting
            `distributed.scheduler.allowed-failures` allows. The message names the partition.

    Example:
        >>> import dask.array as da
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> from tnkalman import distributed
        >>> rows = np.random.default_rng(0).uniform(-1, 1, (600, 2))
        >>> X = da.from_array(rows, chunks=(200, 2))
        >>> kf = distributed.fit(tk.TNIF(), X, da.sin(X.sum(axis=1)))
        >>> print(kf.n_rows, kf.predict([0.5, 0.5]).mean.round(2))
        600 [0.84]
    """
    if not isinstance(kf, TNIF):
        raise TypeError(f"only a TNIF can be fitted on Dask, got a {type(kf).__name__}")
    settings = contents_of(kf).settings
    if settings.forgetting < 1:
        raise ValueError("a table on Dask has no order of time, so forgetting must be 1")
    return ordered_by(settings.optimizer, _fit)(kf, X, y, skip_missing, progress)


def _fit(kf: TNIF, X: Any, y: Any, skip_missing: bool, progress: bool) -> TNIF:
    workers, outputs = current_workers(), outputs_of(kf)
    filters = [each.own for each in outputs.each] if outputs else [kf]
    settings, state, known = contents_of(max(filters, key=lambda each: each.n_rows))
    width = len(filters) if outputs or kf.n_rows else None
    table = DaskTable.of(X, y, state.n_inputs(settings), known, width, kf.output_names)
    whole, counts = table.hold(workers, skip_missing)
    if table.n_outputs > 1:
        outputs = OutputFilters.of(
            filters * (table.n_outputs // len(filters)), table.names, kf.n_rows
        )
        filters = [each.own for each in outputs.each]
    for k, own in enumerate(filters):
        partitions = select_output(workers, whole, counts[:, k], k)
        whole = whole if k + 1 < len(filters) else ()  # so that the last fit can free the rows
        if partitions:
            lengths = counts[counts[:, k] > 0, k]
            _fit_output(own, workers, partitions, lengths, known[0] or table.labels, progress)
    if outputs:
        set_outputs(kf, outputs._replace(n_rows=kf.n_rows + int(counts[:, -1].sum())).with_links())
    return kf


def _fit_output(
    kf: SingleTNIF,
    workers: Workers,
    partitions: list[Any],
    counts: Integers,
    labels: Labels,
    progress: bool,
) -> None:
    own = contents_of(kf)
    own = own._replace(known_labels=(labels, own.known_labels[1]))
    fixed, start, tuning = own, None, own.state.tuning
    if own.settings.tunes:
        fixed, start, tuning = tune_on_sample(own, workers, partitions, int(counts.sum()))
    with tqdm(unit="site", disable=not progress) as bar:
        estimate, complaint = _fit_estimate(fixed, start, workers, partitions, counts, bar.update)
    if not estimate.is_finite:
        raise NonFiniteError("these rows would make the filter's mean overflow")
    _, estimate = with_answer_ranks(own.settings, Tuned(tuning.feature_map.basis, estimate))
    tuning = run_to_end(tuning.with_blind_spots(own.settings, estimate.mean))
    origins = *own.state.posterior.origins, uuid.uuid4().hex
    posterior = InformationPosterior.of(NUMPY, estimate, origins)
    innovation = estimate.history.normalized_error(posterior.gaussian.scales)
    state = InformationState(tuning, posterior)
    snapshot = Snapshot(state, state.n_rows, innovation, labels)
    replace_contents(kf, own.settings, snapshot, complaint)


def _fit_estimate(
    fixed: TNIFContents,
    start: Estimate | None,
    workers: Workers,
    partitions: list[Any],
    counts: Integers,
    at_each_site: Callable[[], object],
) -> tuple[Estimate, str]:
    """The estimate, and any complaint of rows beyond the basis. It empties `partitions`."""
    settings, (tuning, posterior), _ = fixed
    work = tasks.PartitionTasks(tuning.feature_map, tuning.noise, settings)
    surveys = workers.gather(workers.map(work.survey, partitions))
    complaint = next((complaint for _, complaint in surveys if complaint), "")
    sums = np.array([each for each, _ in surveys])

    start = start or _merge_starts(posterior, workers, work, partitions)
    scaling = Scaling.of(sums.sum(axis=0), may_round=not is_complete(start.mean))
    indices = _held_out_indices(counts)
    loaded = workers.map(partial(work.load, scaling, start), partitions, indices)
    partitions.clear()  # which frees the rows, now that their features stand for them

    def gather(task: Callable[..., Any]) -> list[Any]:
        return workers.beside(loaded, lambda: workers.gather(workers.map(task, loaded)))

    own = Knowledge.of(NUMPY, settings, posterior, OutlierScreen(NUMPY, start))
    components = pool_components(NUMPY, [own.components, *gather(tasks.components_of)])
    n_rows = posterior.n_rows + int(counts.sum())
    sweeps = TableSweeps(workers, loaded, own, scaling, n_rows, at_each_site)

    # The variance is calibrated on rows that the sweeps and the components leave out at first.
    trial, history = sweeps.run(start.mean, holds_out=True), start.history
    parts, outliers = zip(*gather(tasks.held_out_and_outliers_of))
    held_out, n_outliers = concatenate_rows(*parts), posterior.n_outliers(settings) + sum(outliers)
    if len(held_out.y):
        tested = start._replace(mean=trial, components=components)
        history = run_to_end(errors_on(NUMPY, tested, held_out))
        components = with_rows(NUMPY, components, held_out.features, 1 / held_out.noise, TILE_ROWS)
    mean = sweeps.run(trial, holds_out=False, count=1)
    no_rows, share = own.rows.first(0), start.independent_share
    return Estimate(
        mean, components, no_rows, history, n_rows, share, n_outliers=n_outliers
    ), complaint


def _merge_starts(
    own: InformationPosterior, workers: Workers, work: tasks.PartitionTasks, partitions: Held
) -> Estimate:
    chosen = partitions[:: -(-len(partitions) // MOST_STARTS)]
    starts = workers.gather(workers.map(work.start, chosen))
    parts = [own, *(InformationPosterior.of(NUMPY, start, ()) for start in starts)]
    prior = prior_estimate(work.settings, work.feature_map.sizes)
    return merge_estimates(NUMPY, work.settings, prior, parts)


def _held_out_indices(counts: Integers) -> list[Integers]:
    """The indices of each partition's held-out rows, counted from its own start."""
    ends = np.cumsum(counts)
    held = choose_held_out(int(ends[-1]))
    pieces = np.split(held, np.searchsorted(held, ends[:-1]))
    return [piece - first for piece, first in zip(pieces, ends - counts)]
