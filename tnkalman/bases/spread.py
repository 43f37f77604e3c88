"""Values of each input that are spread as a basis sees that input."""

import numpy as np

from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.validation import Floats


def periods_of(basis: Basis) -> Floats:
    """Each input's period, or 0 if it has none."""
    if isinstance(basis, LearntBasis):
        return basis._axes_by_input.period
    return np.zeros(basis.n_inputs)


def domain_of(basis: Basis) -> Floats | None:
    """The lows and the highs of the box that the basis was made for, if it tells."""
    if isinstance(basis, LearntBasis):
        return np.transpose(
            [basis._sites[site].sample[[0, -1]] for site in np.argsort(basis._inputs)]
        )
    if type(basis) is MercerBasis and basis.axes is None:
        return np.transpose([landmarks[[0, -1]] for landmarks in basis._landmarks])
    if isinstance(basis, HilbertBasis):
        return np.outer([-1, 1], np.broadcast_to(basis.half_width, basis.n_inputs))
    return None


def spread_over(basis: Basis, box: Floats, shares: Floats) -> Floats:
    """The rows that lie at these shares of the way from `box[0]` to `box[1]`, in each input.

    A learnt basis goes by its axes, and a Mercer basis by its landmarks. So an input that spans
    decades has as many values in each.
    """
    low, high = box
    X = low + shares * (high - low)
    if isinstance(basis, LearntBasis):
        for index, axis, *_ in basis._sites:
            if axis.period:  # one turn has all of its values
                X[:, index] = low[index] + shares[:, index] * min(
                    np.ptp(box[:, index]), axis.period
                )
                continue
            start, end = np.clip(axis(box[:, index]), -1, 1)
            X[:, index] = axis.inverse(start + shares[:, index] * (end - start))
    elif type(basis) is MercerBasis and basis.axes is None:
        for index, landmarks in enumerate(basis._landmarks):
            within = landmarks[(low[index] < landmarks) & (landmarks < high[index])]
            X[:, index] = np.quantile(np.append(within, box[:, index]), shares[:, index])
    return np.clip(X, low, high)
