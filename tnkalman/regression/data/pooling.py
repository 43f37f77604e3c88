"""Pools the readings at a repeated input, so that they do not crowd out all other neighbours.

If nothing changes with time, the weighted mean of such readings tells a GP all that they do of the
function. Each input keeps a few separate means, whose scatter tells the noise.
"""

import numpy as np
from scipy.stats import chi2, rankdata

from tnkalman.regression.data.rows import Rows
from tnkalman.regression.options import LEAST_FOR_NEIGHBOURS, Options
from tnkalman.validation import Floats, Integers

LEAST_REPEATS, LEAST_CROWD = 4, 25
"""Rows are pooled if they are that many to an input; a table's also if one input has a crowd."""
N_MEANS, LEAST_MEANS_PER_INPUT = 400, 2
N_LATEST = 256
"""A stream's latest rows stay single, since the calibration and the search for jumps use them."""
FALSE_ALARM = 1e-6
"""The chance that one test of steady rows finds a change."""


def should_pool(rows: Rows, options: Options) -> bool:
    if options.is_exact_for(rows.size) or options.in_blocks or (options.forgetting or 1) < 1:
        return False
    counts = np.bincount(_number_inputs(rows))
    are_repeated = rows.size >= LEAST_REPEATS * len(counts)
    if rows.time.any():
        return are_repeated and not changes_with_time(rows)
    return are_repeated or bool(counts.max() >= LEAST_CROWD)


def pool(rows: Rows, options: Options) -> Rows:
    """Each mean takes the place, the time and the number of its first row."""
    n_single = min(N_LATEST, rows.size) if rows.time.any() else 0
    older, latest = (rows.take(s) for s in np.split(np.arange(rows.size), [rows.size - n_single]))
    if not older.size:
        return rows
    inputs = _number_inputs(older)
    room = min(N_MEANS, max(options.warmup, LEAST_FOR_NEIGHBOURS) - 1) - n_single
    n_means = max(room // (int(inputs.max()) + 1), LEAST_MEANS_PER_INPUT)
    order = np.argsort(inputs, kind="stable")
    slot = np.empty_like(inputs)
    slot[order] = np.arange(older.size) % n_means
    _, firsts, groups = np.unique(inputs * n_means + slot, return_index=True, return_inverse=True)
    means, y = older.take(firsts), _average(older.y, groups, older)
    noise = older.known + older.share
    shrinkage = 1 / np.bincount(groups, noise[firsts][groups] / noise)
    means = means._replace(y=y, share=shrinkage * means.share, known=shrinkage * means.known)
    return means.take(np.argsort(firsts)).join(latest)


def changes_with_time(rows: Rows) -> bool:
    """Whether the readings stray from their inputs' means for a while: all together, as in a
    drift, or each input in its own way. Ranks keep a heavy tail from looking like that."""
    if not rows.time.any():
        return False
    inputs = _number_inputs(rows)
    counts = np.bincount(inputs)[inputs]
    ranks = rankdata(rows.y - _average(rows.y, inputs, rows)[inputs])
    scores = ranks - np.bincount(inputs, ranks)[inputs] / counts
    spreads = np.sqrt(np.bincount(inputs, scores**2)[inputs] / counts)
    scores, inputs = scores[spreads > 0] / spreads[spreads > 0], inputs[spreads > 0]
    return not (_is_white(scores) and _is_white(scores[np.argsort(inputs, kind="stable")]))


def _is_white(scores: Floats) -> bool:
    """Test the sums over runs of 4, 8, 16... scores of unit variance: all runs, and the latest
    alone. A run whose scores are large is measured against them, or one rare event would stand
    out."""
    sums, energies = (np.cumsum(np.r_[0.0, each[::-1]]) for each in (scores, scores**2))
    squares = [
        np.diff(sums[::length]) ** 2 / np.maximum(np.diff(energies[::length]), length)
        for length in 2 ** np.arange(2, len(scores).bit_length() - 1)
    ]
    totals = [each.sum() for each in squares] + [each[0] for each in squares]
    degrees = [len(each) for each in squares] + [1] * len(squares)
    return bool((chi2.sf(totals, degrees) > FALSE_ALARM).all())


def _average(values: Floats, groups: Integers, rows: Rows) -> Floats:
    noise = rows.known + rows.share
    weights = noise.min() / noise
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)


def _number_inputs(rows: Rows) -> Integers:
    """Equal inputs get one number. A row with a missing value equals no other, and nor does a row
    of known noise equal one whose noise is fitted."""
    X = rows.X[:, ~np.isnan(rows.X).all(axis=0)] + 0.0  # so -0.0 has the bytes of 0.0
    apart = np.isnan(X).any(axis=1) * np.arange(1, rows.size + 1)
    keys = np.ascontiguousarray(np.column_stack([X, apart, rows.known > 0]))
    return np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_inverse=True)[1]
