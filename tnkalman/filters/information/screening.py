"""Applies the rule for outliers to rows that do not come through a block: those of `smooth`, of
`merge` and of a table on Dask."""

from functools import cached_property

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.gaussian import Gaussian
from tnkalman.filters.information.outliers import LEAST_SURPRISE
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.step import Estimate, misfits
from tnkalman.pauses import run_to_end


class OutlierScreen:
    """Compares rows with an estimate that no outlier has harmed."""

    def __init__(self, ops: Backend, estimate: Estimate) -> None:
        self.ops, self.estimate, self.excess = ops, estimate, estimate.history.excess()

    def __call__(self, rows: WhitenedRows) -> WhitenedRows:
        """The rows, with the noise of the outliers among them raised.

        The variance of every row would cost more than a sweep. So the rows are compared by a
        typical variance, and only those that stand out get their own, which is large far from the
        estimate's rows.
        """
        squares = misfits(self.estimate, rows, self.excess)
        if len(found := np.flatnonzero(squares)):
            _, parts = self._gaussian.marginals(self.ops.host, rows.take(found).features)
            variances = self._gaussian.scales.variance(parts) + rows.noise[found]
            squares[found] *= squares[found] > LEAST_SURPRISE**2 * variances
        return rows.with_noise(rows.noise + squares)

    @cached_property
    def _gaussian(self) -> Gaussian:
        return run_to_end(self.estimate.gaussian(self.ops))
