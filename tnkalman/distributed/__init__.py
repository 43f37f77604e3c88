"""Learns a table that is spread over the workers of a Dask cluster. It needs the `dask` extra."""

from tnkalman.extras import require

require("dask", "dask")

from tnkalman.distributed.fitting import fit  # noqa: E402

__all__ = ["fit"]
