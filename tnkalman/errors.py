"""The errors and warnings that a caller may want to catch by name."""


class MemoryLimitError(MemoryError, ValueError):
    """A request was refused, before allocating, because it would pass the memory limit."""


class NonFiniteError(FloatingPointError, ValueError):
    """A step or a simulation would have overflowed. The model keeps its last good state."""


class CheckpointError(ValueError):
    """A file is not a whole checkpoint that this release can read."""


class DefinitenessWarning(RuntimeWarning):
    """A covariance matrix gave a negative variance."""
