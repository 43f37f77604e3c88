"""The sets of lags that are worth a trial."""

from typing import NamedTuple

from tnkalman.plants.lags import Lags, Listed

LINEAR_ORDERS = 1, 2, 3, 4, 5, 6, 8, 10, 14, 20, 30
GP_ORDERS = 1, 2, 3, 5, 10
TRAIN_ORDERS = (12, 12), (12, 20)
"""Pairs of the outputs' order and the inputs'."""
DOUBLING = 1, 2, 3, 4, *(2**k for k in range(3, 20))


class Request(NamedTuple):
    """What the user has set. None is for the search to choose."""

    outputs: Listed | None
    inputs: tuple[Listed, ...] | None
    max_lag: int

    @property
    def longest_given(self) -> int:
        return max(sum(self.inputs or (), self.outputs or ()), default=0)

    @property
    def is_open(self) -> bool:
        return self.outputs is None or self.inputs is None

    def first_lags(self, n_inputs: int) -> Lags:
        """The given lags, or else lag 1. They serve until there are samples enough to choose."""
        return self.lags((1,), (1,) * n_inputs, 1)

    def lags(self, pattern: Listed, delays: Listed, window: int) -> Lags:
        """The pattern of lags for the outputs, and the same for each input from its delay on."""

        def from_delay(delay: int) -> Listed:
            shifted = {delay, *(lag + max(delay - 1, 0) for lag in pattern)}
            return tuple(sorted(lag for lag in shifted if lag <= window))

        outputs = tuple(lag for lag in pattern if lag <= window)
        return Lags(
            outputs if self.outputs is None else self.outputs,
            tuple(map(from_delay, delays)) if self.inputs is None else self.inputs,
        )

    def families(self, orders: Listed, delays: Listed, window: int) -> list[Lags]:
        patterns = [*(tuple(range(1, order + 1)) for order in orders), DOUBLING]
        return list(dict.fromkeys(self.lags(pattern, delays, window) for pattern in patterns))

    def for_trains(self, delays: Listed, window: int) -> list[Lags]:
        """A train has lags to spare, so it skips only a long dead time. With a smooth input, a
        short one may be none at all."""
        delays = tuple(
            delay if delay > TRAIN_ORDERS[0][1] // 2 else min(delay, 1) for delay in delays
        )

        def up_to(order: int) -> Lags:
            return self.lags(tuple(range(1, order + 1)), delays, window)

        pairs = (Lags(up_to(own).outputs, up_to(other).inputs) for own, other in TRAIN_ORDERS)
        return list(dict.fromkeys(pairs))
