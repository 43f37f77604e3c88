"""The course of a fit: merged filters as a start, exact sweeps, and then the variance."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from tnkalman.backends import NUMPY
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.distributed import tasks
from tnkalman.distributed.partitions import partition_tasks
from tnkalman.distributed.sweeps import TableSweeps
from tnkalman.distributed.workers import Held, Workers, current_workers
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.components import pool_components, with_rows
from tnkalman.filters.information.merging import Knowledge, merge_estimates
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import concatenate_rows
from tnkalman.filters.information.screening import OutlierScreen
from tnkalman.filters.information.step import Estimate, prior_estimate
from tnkalman.filters.information.tnif import TNIF
from tnkalman.filters.information.validation import choose_held_out, errors_on
from tnkalman.filters.streaming import Progress
from tnkalman.trains.least_squares import is_complete
from tnkalman.trains.row_term import TILE_ROWS, Scaling
from tnkalman.validation import Integers

MOST_STARTS = 4
"""Filters that learn a sample of a partition each."""


@on_one_blas_thread
def fit(kf: TNIF, X: Any, y: Any, *, progress: bool = False) -> TNIF:
    """Learn a table on Dask, by exact sweeps over all its partitions.

    It runs on the current `dask.distributed.Client`, or else on Dask's local scheduler. Each
    partition stays on its worker, and the workers use numpy. What the filter had learnt before
    still counts. An error or an interrupt leaves it as it was.

    Args:
        kf: A TNIF without forgetting.
        X: A Dask array or frame of shape (rows, n_inputs).
        y: A Dask array, series or frame with one value for each row.
        progress: Whether to show a progress bar.

    Returns:
        `kf` itself.

    Raises:
        TypeError: If `kf` is not a TNIF, or X or y is not on Dask.
        ValueError: If a row is bad. The message names its partition, and its row in that.

    Example:
        >>> import dask.array as da
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> from tnkalman import distributed
        >>> rows = np.random.default_rng(0).uniform(-1, 1, (600, 2))
        >>> X = da.from_array(rows, chunks=(200, 2))
        >>> kf = tk.TNIF(tk.MercerBasis(rows, lengthscale=1.0), noise_variance=1e-4, mean_rank=2)
        >>> kf = distributed.fit(kf, X, da.sin(X.sum(axis=1)))
        >>> print(kf.n_rows, kf.predict([0.5, 0.5]).mean.round(2))
        600 [0.84]
    """
    if not isinstance(kf, TNIF):
        raise TypeError(f"only a TNIF can be fitted on Dask, got a {type(kf).__name__}")
    if kf._settings.forgetting < 1:
        raise ValueError("a table on Dask has no order of time, so forgetting must be 1")
    with tqdm(unit="site", disable=not progress) as bar:
        estimate = _fit_estimate(
            kf, current_workers(), partition_tasks(X, y, kf.basis.n_inputs), bar.update
        )
    if estimate is not None:
        if not estimate.is_finite:
            raise NonFiniteError("these rows would make the filter's mean overflow")
        origins = *kf._posterior.origins, uuid.uuid4().hex
        posterior = InformationPosterior.of(kf._ops, estimate, origins)
        innovation = estimate.history.normalized_error(posterior.gaussian.scales)
        kf._progress = Progress(posterior, estimate.n_rows, innovation)
    return kf


def _fit_estimate(
    kf: TNIF, workers: Workers, reads: list[Any], at_each_site: Callable[[], object]
) -> Estimate | None:
    """None if the table is empty."""
    options = kf._options() | {"backend": "numpy"}
    work = tasks.PartitionTasks(kf.basis, kf._whitening, kf.noise_variance, options)
    partitions = workers.hold(reads)
    surveys = workers.gather(workers.map(work.survey, partitions))
    kf._warn_once(next((complaint for _, complaint in surveys if complaint), ""))
    sums = np.array([each for each, _ in surveys])
    partitions = [each for each, count in zip(partitions, sums[:, 0]) if count]
    counts = sums[sums[:, 0] > 0, 0].astype(np.int64)
    if not partitions:
        return None

    start = _merge_starts(kf, workers, work, partitions)
    scaling = Scaling.of(sums.sum(axis=0), may_round=not is_complete(start.mean))
    indices = _held_out_indices(counts)
    loaded = workers.map(partial(work.load, scaling, start), partitions, indices)
    del partitions  # which frees the rows, now that their features stand for them

    def gather(task: Callable[..., Any]) -> list[Any]:
        return workers.beside(loaded, lambda: workers.gather(workers.map(task, loaded)))

    own = Knowledge.of(NUMPY, kf._settings, kf._posterior, OutlierScreen(NUMPY, start))
    components = pool_components(NUMPY, [own.components, *gather(tasks.components_of)])
    n_rows = kf.n_rows + int(counts.sum())
    sweeps = TableSweeps(workers, loaded, own, scaling, n_rows, at_each_site)

    # The variance is calibrated on rows that the sweeps and the components leave out at first.
    trial, history = sweeps.run(start.mean, holds_out=True), start.history
    held_out = concatenate_rows(*gather(tasks.held_out_rows_of))
    if len(held_out.y):
        history = errors_on(NUMPY, start._replace(mean=trial, components=components), held_out)
        components = with_rows(NUMPY, components, held_out.features, 1 / held_out.noise, TILE_ROWS)
    mean = sweeps.run(trial, holds_out=False, count=1)
    return Estimate(mean, components, own.rows.first(0), history, n_rows, start.independent_share)


def _merge_starts(
    kf: TNIF, workers: Workers, work: tasks.PartitionTasks, partitions: Held
) -> Estimate:
    chosen = partitions[:: -(-len(partitions) // MOST_STARTS)]
    starts = workers.gather(workers.map(work.start, chosen))
    parts = [kf._posterior, *(InformationPosterior.of(NUMPY, start, ()) for start in starts)]
    return merge_estimates(NUMPY, kf._settings, prior_estimate(kf._settings, kf._sizes), parts)


def _held_out_indices(counts: Integers) -> list[Integers]:
    """For each partition, counted from its own start."""
    ends = np.cumsum(counts)
    held = choose_held_out(int(ends[-1]))
    pieces = np.split(held, np.searchsorted(held, ends[:-1]))
    return [piece - first for piece, first in zip(pieces, ends - counts)]
