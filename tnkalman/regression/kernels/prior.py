"""What a refit settles before it looks at a train: the features, the trend and the kernel."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.likelihood.hyperparameters import SPANS, Hyperparameters, Units
from tnkalman.likelihood.kernel import Kernel, Points
from tnkalman.likelihood.search import Likelihood, sample_indices
from tnkalman.pauses import Work
from tnkalman.regression.data.encoding import Encoding
from tnkalman.regression.data.pooling import pool, should_pool
from tnkalman.regression.data.rows import Rows, runs_one_way
from tnkalman.regression.kernels.tuning import Tuner
from tnkalman.regression.options import LEAST_FOR_NEIGHBOURS, Options
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

EXACT_SAMPLE, TRAIN_SAMPLE = 500, 400
"""The rows of a likelihood fit: for the exact GP, and for the train's kernel."""
STEPS, LEAST_STEPS, LATER_STEPS = 400, 200, 100
ROWS_PER_STEP = 5
OTHER_SCALE, CLOCK_TICKS = 5.0, 20
FEW_FEATURES = 3
"""With this few features, a train is cheap and the likeliest kernel often best, so each refit fits
both."""
PERSISTENCE_ROWS, LONGEST_PERSISTENCE = 2000, 100
LEAST_LEFT = 1e-6
RIDGE = 1e-3
AT_BOUND = 1.5
"""A search ends within this factor of a bound that it is drawn to."""


class LinearTrend(NamedTuple):
    """level + slopes^T (z - the encoding's centre)."""

    encoding: Encoding
    level: float
    slopes: Floats

    def at(self, z: Floats) -> Floats:
        return self.level + np.vecdot(z - self.encoding.center, self.slopes)

    def shift(self, height: float) -> "LinearTrend":
        return self._replace(level=self.level + height)

    def points(self, rows: Rows, with_train: bool = False) -> Points:
        z, missing_variance = self.encoding(rows.X)
        trend = self.at(z)
        known = (
            rows.known + missing_variance @ self.slopes**2 if missing_variance.size else rows.known
        )
        fitted = rows.fitted - trend if with_train else np.zeros(rows.size)
        centred = z - self.encoding.center
        return Points(
            centred, missing_variance, rows.time, rows.y - trend, rows.share, known, fitted
        )

    def fit_slopes(self, rows: Rows) -> "LinearTrend":
        """Fit by weighted least squares, with a slight ridge."""
        points, scale = self.points(rows), self.encoding.scale
        design = np.column_stack([np.ones(rows.size), points.z / scale])
        weights = 1 / (rows.known + rows.share)
        weighted = design.T * (weights / weights.mean())
        found = np.linalg.solve(
            weighted @ design + RIDGE * np.eye(len(weighted)), weighted @ points.y
        )
        return self._replace(
            level=self.level + float(found[0]), slopes=self.slopes + found[1:] / scale
        )


class Prior(NamedTuple):
    linear_trend: LinearTrend
    units: Units
    kernel: Kernel
    alternative: Kernel | None
    """The exact GP's best on a sample, for as long as it may suit the train better."""
    is_tuned: bool
    """Whether `kernel` was tuned for the nearest rows. Otherwise it is the exact GP's best."""

    shared_drift: float = 0.0
    """The drift's variance, times the number of other rows that share it and are also near in x.
    Such rows tell less of the function than independent ones would."""
    pools: bool = False
    """Whether the GP pools the rows at each input. The kernel then has no terms in time."""

    @property
    def encoding(self) -> Encoding:
        return self.linear_trend.encoding

    @property
    def jitter(self) -> float:
        """The kernel's noise if that is about the least that a search allows, and otherwise 0. The
        rows then have no noise, so whatever the model errs by is an error in the function."""
        least = SPANS["noise"].low * self.units.of("noise")
        is_least = least / AT_BOUND <= self.kernel.noise <= AT_BOUND * least
        return self.kernel.noise if is_least else 0.0

    def rows_for_gp(self, rows: Rows, options: Options) -> Rows:
        return pool(rows, options) if self.pools else rows

    def space(self, options: Options) -> Hyperparameters:
        columns = [column for column, _ in self.encoding.sources]
        fixed = find_fixed_fields(options, self.units, columns)
        if self.pools:
            fixed |= {"drift": 0.0, "speed": 0.0}
        return Hyperparameters(options.kernel, self.units, fixed, options.in_blocks)

    def tuner(self, options: Options, rows: Rows, points: Points) -> Tuner:
        return Tuner(
            self.space(options), points, np.flatnonzero(rows.tuning_mask()), options.in_blocks
        )


def find_fixed_fields(options: Options, units: Units, columns: list[int]) -> dict[str, Any]:
    """The fields that the options fix. `columns` has each feature's column of X."""
    fixed: dict[str, Any] = {"smooth": options.signal_variance, "noise": options.noise_variance}
    if options.lengthscale:
        fixed["axes"] = np.diag(1 / np.array(options.lengthscale)[columns])
    if options.lengthscale or options.signal_variance:
        fixed["rough"] = 0.0
    if options.trend in ("constant", "none"):
        fixed["slope"] = 0.0
    elif options.in_blocks:  # a series is mostly linear in its own past
        fixed["slope"] = SPANS["slope"].high * units.variance
    if options.trend == "none":
        fixed["level"] = 0.0
    if options.forgetting:
        fixed["speed"] = 0.0
        fixed["fade_rate"] = float(abs(np.log(options.forgetting))) / 2 * units.of("speed")
    if units.has_clock:
        fixed["speed"] = 0.0
    if not units.step or options.in_blocks:  # blocks are the answer to errors that persist
        fixed |= {"drift": 0.0, "speed": 0.0}
    return {name: value for name, value in fixed.items() if value is not None}


def guess_prior(rows: Rows, options: Options) -> Prior:
    """Guess a prior from the rows' scales alone."""
    encoding = Encoding.fit(rows.X, rows.y, options.categorical)
    (mean,), (spread,) = center_and_scale(rows.y[:, None])
    scale, level = encoding.scale, 0.0 if options.trend == "none" else float(mean)
    variance = float(spread**2 + (mean - level) ** 2)
    if not options.normalize:
        scale, level, variance = np.ones(len(scale)), 0.0, 1.0
    trend = LinearTrend(encoding, level, np.zeros(len(scale)))
    if options.in_blocks and options.trend in ("auto", "linear") and rows.size > 2 * len(scale) + 2:
        trend = trend.fit_slopes(rows)  # and the kernel is about as large as what that leaves
        variance = max(float(np.mean(trend.points(rows).y ** 2)), LEAST_LEFT * variance)
    steps = np.diff(rows.time)
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    units = Units(
        scale,
        variance,
        rows.typical_share,
        step,
        bool(step and runs_one_way(rows.X, CLOCK_TICKS).any()),
    )
    fixed = find_fixed_fields(options, units, [column for column, _ in encoding.sources])
    kernel = Hyperparameters(options.kernel, units, fixed).typical()
    return Prior(trend, units, kernel, None, False)


def choose_prior(
    rows: Rows, options: Options, previous: Prior | None, is_routine: bool, seed: int
) -> Work[Prior]:
    """Fit a prior to rows that are in the order of time.

    A similar previous prior is only refined. A routine refit skips even that, since the kernel is
    tuned with every block.
    """
    tuning_rows = rows.take(rows.tuning_mask())
    prior = guess_prior(tuning_rows, options)._replace(pools=should_pool(rows, options))
    space, trend = prior.space(options), prior.linear_trend
    if not tuning_rows.share.any():  # all noise is known, and a new row's is taken to be like it
        space.fixed.setdefault("noise", float(tuning_rows.known.mean()))
    is_exact = options.is_exact_for(prior.rows_for_gp(rows, options).size)
    rows = prior.rows_for_gp(tuning_rows, options)
    sample = rows.take(sample_indices(rows.size, EXACT_SAMPLE if is_exact else TRAIN_SAMPLE))
    likelihood = Likelihood(space, options.criterion, trend.points(sample))
    if is_exact or rows.size < LEAST_FOR_NEIGHBOURS:
        straight = yield from likelihood.search(options.trend == "auto")
        kernel = (yield from likelihood.fit_rotated(straight, straight.kernel)).kernel
        return prior._replace(kernel=kernel)

    def tuned(start: Kernel, n_steps: int) -> Work[Kernel]:
        tuner = Tuner(space, trend.points(rows), np.arange(rows.size), options.in_blocks)
        return tuner.tune(start, n_steps, seed)

    start = space.typical()._replace(slope=0.0)
    n_steps = int(np.clip(rows.size // ROWS_PER_STEP, LEAST_STEPS, STEPS))
    is_alike = previous and previous.is_tuned and _is_alike(previous, prior._replace(kernel=start))
    if previous and is_alike:
        trend = trend.fit_slopes(rows) if previous.linear_trend.slopes.any() else trend
        kernel = space.replace_free(previous.kernel, scale=start.scale, step=start.step)
        has_few = len(start.axes) <= FEW_FEATURES
        n_steps = 0 if is_routine and not has_few else LATER_STEPS
        kernel = yield from tuned(kernel._replace(slope=0.0), n_steps)
        alternative = previous.alternative
        if has_few and not options.in_blocks:
            alternative = (yield from likelihood.search(options.trend == "auto")).kernel
    elif options.in_blocks:  # it has its trend already, and a sample would say little of the rest
        kernel, alternative = (yield from tuned(start, n_steps)), None
    else:
        straight = yield from likelihood.search(options.trend == "auto")
        trend = trend.fit_slopes(rows) if straight.kernel.slope else trend
        kernel = yield from tuned(space.shorten_scales(start, trend.points(rows)), n_steps)
        alternative = (
            yield from likelihood.fit_rotated(straight, straight.kernel._replace(axes=kernel.axes))
        ).kernel
    latest = trend.points(rows.take(slice(-PERSISTENCE_ROWS, None)))
    shared_drift = kernel.drift and _shared_drift(kernel, latest)
    return Prior(trend, prior.units, kernel, alternative, True, shared_drift, prior.pools)


def _shared_drift(kernel: Kernel, points: Points) -> float:
    u = points.z @ kernel.axes

    def nearness(others: Floats) -> Floats:
        return np.exp(-0.5 * np.sum((u[: len(others)] - others) ** 2, axis=1))

    by_chance, count = nearness(u[np.random.RandomState(0).permutation(len(u))]).mean(), 0.0
    for lag in range(1, min(LONGEST_PERSISTENCE, len(u) // 2)):
        kept = np.exp(-kernel.drift_rate * (points.time[lag:] - points.time[:-lag]))
        count += 2 * np.mean(kept * (nearness(u[lag:]) - by_chance))
    return float(kernel.drift * max(count / max(1 - by_chance, 0.01), 0.0))


def _is_alike(a: Prior, b: Prior) -> bool:
    """Whether the one's kernel has the other's terms, on the same features at about one scale."""
    terms = [
        (k.form, bool(k.rough), bool(k.drift), bool(k.speed), bool(k.level))
        for k in (a.kernel, b.kernel)
    ]
    if a.encoding.sources != b.encoding.sources or terms[0] != terms[1]:
        return False
    ratios = np.r_[
        a.units.features / b.units.features, (a.units.variance / b.units.variance) ** 0.5
    ]
    return bool(abs(np.log(ratios)).max() < np.log(OTHER_SCALE))
