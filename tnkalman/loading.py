"""Opens a checkpoint: `storage` reads it, `migrations` updates it, and the classes restore it."""

import os
from functools import partial
from importlib import import_module
from typing import Any

from tnkalman import migrations
from tnkalman.errors import CheckpointError, MemoryLimitError
from tnkalman.storage import archive
from tnkalman.storage.records import Persistent, Reader, restore
from tnkalman.validation import choice

# The only classes that a file can name, and where each lives. The names are part of the format.
TYPES = {
    "DerivativeBasis": "tnkalman.bases.derivative",
    "HilbertBasis": "tnkalman.bases.hilbert",
    "LearntBasis": "tnkalman.bases.learnt",
    "MercerBasis": "tnkalman.bases.mercer",
    "VolterraBasis": "tnkalman.bases.volterra",
    "ExactFilter": "tnkalman.filters.reference.exact",
    "KalmanFilter": "tnkalman.filters.reference.dense",
    "TNIF": "tnkalman.filters.information.tnif",
    "TNKF": "tnkalman.filters.reference.tnkf",
    "TNSRKF": "tnkalman.filters.square_root.tnsrkf",
    "NARX": "tnkalman.estimators.narx",
    "RiverRegressor": "tnkalman.estimators.river_adapter",
    "TensorGPRegressor": "tnkalman.estimators.regressor",
    "Version2Plant": "tnkalman.migrations.version_2_narx",
    "Version2Posterior": "tnkalman.migrations.version_2_posterior",
}


def load(path: str | os.PathLike[str], *, basis: Any = None, backend: str | None = None) -> Any:
    """Open a saved filter or estimator. No code in the file is run.

    Args:
        path: A file that `save` wrote, in this release or an earlier one.
        basis: The model's basis, if it is of your own class. Such a basis is not in the file.
        backend: "numpy" or "jax", to override the saved backend.

    Returns:
        The model, which can go on learning where it stopped.

    Raises:
        CheckpointError: If the file is damaged, is from a later release, or needs its basis.
        MemoryLimitError: If the model would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=2), noise_variance=0.1)
        >>> _ = kf.update([0.0, 1.0], [1.0, 3.0])
        >>> kf.save("filter.tnk")
        >>> tk.load("filter.tnk").n_rows
        2
    """
    if backend is not None:
        choice(backend, "backend", ("numpy", "jax"))
    model, arrays, version = archive.read(path)
    try:
        result = Reader(arrays, partial(_build, version), basis, backend).decode(model)
    except MemoryLimitError:
        raise
    except ValueError as error:
        raise CheckpointError(f"cannot load {path}: {error}") from error
    except (TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise CheckpointError(f"{path} is corrupt: {error!r}") from error
    if not isinstance(result, Persistent):
        raise CheckpointError(f"{path} is corrupt: it holds no model")
    return result


def _build(version: int, kind: str, fields: dict[str, Any]) -> Any:
    if version < archive.VERSION:
        if kind in migrations.INNER_KINDS:
            return fields
        fields = migrations.upgrade(version, kind, fields)
    if kind not in TYPES:
        raise ValueError(f"it holds a {kind}, which this release does not know")
    return restore(getattr(import_module(TYPES[kind]), kind), fields)
