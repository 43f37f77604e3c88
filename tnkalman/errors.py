"""The errors and warnings that a caller may want to catch by name."""

import sys
import warnings
from pathlib import Path
from traceback import walk_stack


class MemoryLimitError(MemoryError, ValueError):
    """A request was refused, before allocating, because it would pass the memory limit.

    The environment variable `TNKALMAN_MEMORY_GIB` sets the limit.

    Example:
        >>> import tnkalman as tk
        >>> tk.KalmanFilter(tk.VolterraBasis(n_inputs=9, degree=9), noise_variance=0.1)
        Traceback (most recent call last):
        tnkalman.errors.MemoryLimitError: A dense Kalman filter would need about ...
    """


class NonFiniteError(FloatingPointError, ValueError):
    """A step or a simulation would have overflowed. The model keeps its last good state.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=2), noise_variance=0.1)
        >>> try:
        ...     kf.update([0.0, 1.0], [1.0, 1e300])
        ... except tk.NonFiniteError:
        ...     print("rows learnt:", kf.n_rows)
        rows learnt: 1
    """


class CheckpointError(ValueError):
    """A file is not a checkpoint that this release can read, or a model would not load if saved.

    Example:
        >>> from pathlib import Path
        >>> import tnkalman as tk
        >>> _ = Path("notes.txt").write_text("This is no model.")
        >>> tk.load("notes.txt")
        Traceback (most recent call last):
        tnkalman.errors.CheckpointError: ...
    """


class DefinitenessWarning(RuntimeWarning):
    """The TNKF's covariance matrix gave a negative variance.

    Example:
        >>> import warnings
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> X = np.random.default_rng(0).uniform(-1, 1, (100, 3))
        >>> kf = tk.TNKF(tk.HilbertBasis(3, 4, 1.0, 1.0, 1.5), 1e-4, mean_rank=2, cov_rank=2)
        >>> with warnings.catch_warnings(action="error", category=tk.DefinitenessWarning):
        ...     kf.update(X, X[:, 0])
        Traceback (most recent call last):
        tnkalman.errors.DefinitenessWarning: The TNKF's covariance is no longer positive ...
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the line which called into this package. Other libraries'
    decorators may lie in between."""
    package, frames = Path(__file__).parent, walk_stack(sys._getframe())
    is_ours = [package in Path(frame.f_code.co_filename).parents for frame, _ in frames]
    warnings.warn(message, category, stacklevel=len(is_ours) - is_ours[::-1].index(True) + 1)
