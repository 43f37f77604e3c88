"""The regressor with only one of its two parts, to show what each gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import numpy as np
from tnkalman.model import posterior, replay
from tnkalman.model.anchors import Anchors
from tnkalman.model.dense_part import Dense
from tnkalman.model.tensor_part import TensorPart


@contextmanager
def dense_alone() -> Iterator[None]:
    with mock.patch.object(replay, "WORTH_A_TENSOR", np.inf):
        yield


@contextmanager
def tensor_alone() -> Iterator[None]:
    """No anchors after the warm-up. The trend and the drift stay."""
    usual = replay._parts

    def parts(prior, rows, options):
        dense, tensor, most = usual(prior, rows, options)
        if rows.size < options.warmup:
            return dense, tensor, most
        bare = Dense.at_prior(dense.prior, Anchors.none(rows.X.shape[1]))
        return bare, tensor or TensorPart.at_prior(dense.prior, rows.X, options), 0

    no_anchors = mock.patch.object(posterior, "OUT_OF_REACH", np.inf)
    with mock.patch.object(replay, "_parts", parts), no_anchors:
        yield


ALONE = {"Dense part alone": dense_alone, "Tensor part alone": tensor_alone}
