"""What a worker does with its partitions, before and after the sweeps."""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.reach import shortfall
from tnkalman.distributed.partitions import Partition, naming_partition
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.components import no_components, with_rows
from tnkalman.filters.information.dependence import LEAST_ROWS
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.screening import OutlierScreen
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.limits import require_memory
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.information_term import Components
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.row_term import TILE_ROWS, RowTerm, Scaling, row_sums, tile_for
from tnkalman.validation import Floats, Integers

START_ROWS = 4096
"""The most rows of a partition that a starting filter learns."""


class Loaded(NamedTuple):
    """A partition as the sweeps need it. It stays on its worker."""

    rows: RowTerm
    components: Components
    """The components of all rows but the held-out ones."""
    held_out: WhitenedRows
    indices: Integers
    """The indices of the held-out rows in the partition."""
    n_outliers: int


class PartitionTasks(NamedTuple):
    """What a task needs of the filter. It is sent with each task."""

    feature_map: FeatureMap
    noise: float
    settings: InformationSettings

    @on_one_blas_thread
    def survey(self, partition: Partition) -> tuple[Floats, str]:
        """`row_sums`, estimated from a sample; and any complaint of rows beyond the basis. The sums
        only set scales, but the count is exact."""
        count = len(partition.y)
        self._rows(partition, np.array([np.abs(partition.y).argmax()]))  # it could overflow a sum
        features, y, noise, _ = self._rows(partition, _spread(count, TILE_ROWS))
        sums = row_sums(features, y, 1 / noise) * (count / len(y))
        centred = partition.y - prior_mean(self.feature_map.basis, partition.X)
        sums[0], sums[2] = count, centred @ centred / self.noise
        return sums, shortfall(self.feature_map.basis, partition.X).complaint

    @on_one_blas_thread
    def start(self, partition: Partition) -> Estimate:
        """What a new filter learns from a sample of the partition, without the rows."""
        sample, settings = _spread(len(partition.y), START_ROWS), self.settings
        self._rows(partition, sample)  # names a bad row by its index in the partition
        rows = Measurements(
            partition.X[sample], partition.y[sample], np.full(len(sample), self.noise)
        )
        state = InformationState.first(settings, self.feature_map.basis, self.noise)
        estimate = state.after_all(settings, rows).posterior.absorb_waiting(NUMPY, settings)
        return estimate._replace(kept=estimate.kept.first(0))

    @on_one_blas_thread
    def load(
        self,
        scaling: Scaling,
        start: Estimate,
        partition: Partition,
        indices: Integers,
    ) -> Loaded:
        """Outliers are told by their errors against `start`."""
        screen, ranks = OutlierScreen(NUMPY, start), inner_ranks(start.mean) or (1,)
        count, sizes = len(partition.y), self.feature_map.sizes
        per_row = sum(sizes) + sum(ranks) + max(ranks) * max(sizes)
        with naming_partition(partition.number):
            floats = count * per_row * np.dtype(scaling.dtype).itemsize // 8
            require_memory(floats, f"sweeping {count:,} rows", "Use smaller partitions")
        # Each tile can found only a few components, so a short partition gets small tiles.
        n_components = self.settings.n_components(sizes)
        tile, tiles = max(tile_for(count // n_components), LEAST_ROWS), []
        components, held_out, n_outliers = no_components(n_components, sizes), [], 0
        for first in range(0, count, tile):
            in_tile = np.arange(first, min(first + tile, count))
            features, y, noise, _ = rows = screen(given := self._rows(partition, in_tile))
            n_outliers += int(np.count_nonzero(noise > given.noise))
            is_fitted = ~np.isin(in_tile, indices)
            held_out.append(rows.take(np.flatnonzero(~is_fitted)))
            components = with_rows(NUMPY, components, features, is_fitted / noise, tile)
            tiles.append(RowTerm.of(NUMPY, features, y, 1 / noise, scaling, tile))
        return Loaded(
            RowTerm.joined(tiles), components, concatenate_rows(*held_out), indices, n_outliers
        )

    def _rows(self, partition: Partition, indices: Integers) -> WhitenedRows:
        X = partition.X[indices]
        with naming_partition(partition.number), np.errstate(all="ignore"):
            try:
                rows, _ = self.feature_map.rows(X, partition.y[indices], self.noise)
            except ValueError:
                for index, x in zip(indices, X):  # the basis does not say which row it refused
                    try:
                        self.feature_map.features(x[None])
                    except ValueError as error:
                        raise ValueError(f"row {index} was refused: {error}") from None
                raise
            if (count := rows.n_within_range(squared_norms(rows.features))) < len(indices):
                index = indices[count]
                raise NonFiniteError(f"row {index} would make the filter's state overflow")
        return rows


def components_of(loaded: Loaded) -> Components:
    return loaded.components


def held_out_and_outliers_of(loaded: Loaded) -> tuple[WhitenedRows, int]:
    return loaded.held_out, loaded.n_outliers


def _spread(count: int, most: int) -> Integers:
    """Evenly spaced indices in a partition of this many rows."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
