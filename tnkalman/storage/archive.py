"""The container: an uncompressed zip of header.json and .npy files, which numpy.load opens too."""

import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from tnkalman.errors import CheckpointError
from tnkalman.limits import FLOAT_BYTES, format_bytes, require_memory

FORMAT, VERSION, HEADER = "tnkalman", 7, "header.json"
DTYPES = ("<f8", "<i8")


def write(path: str | os.PathLike[str], model: Any, arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside the target, flush, then rename: a reader sees the old file or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    listing = {name: {"shape": a.shape, "dtype": a.dtype.str} for name, a in arrays.items()}
    header = {"format": FORMAT, "version": VERSION, "model": model, "arrays": listing}
    text = json.dumps(header, allow_nan=False)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, temporary)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(HEADER), text)
                for name, array in arrays.items():
                    with archive.open(
                        f"{name}.npy", "w", force_zip64=array.nbytes > 2**30
                    ) as member:
                        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":  # the rename itself survives a power cut once the folder is flushed
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: str | os.PathLike[str]) -> tuple[Any, dict[str, np.ndarray], int]:
    """The header's model, the arrays and the version. Nothing larger than the file is allocated."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise CheckpointError(f"{path} is not a tnkalman checkpoint: it is not a zip file")
        try:
            return _read(file, str(path))
        except (CheckpointError, MemoryError):
            raise
        except Exception as error:  # zipfile, json and numpy each fail in many ways of their own
            raise CheckpointError(f"{path} is truncated or corrupt: {error!r}") from error


def _read(file: BinaryIO, path: str) -> tuple[Any, dict[str, np.ndarray], int]:
    size = os.fstat(file.fileno()).st_size
    archive = zipfile.ZipFile(file)

    def member(name: str) -> bytes:
        info = archive.getinfo(name)
        if info.compress_type != zipfile.ZIP_STORED or info.compress_size > size:
            raise ValueError(f"{name} is compressed, or claims to be larger than the file")
        return archive.read(info)  # this checks its CRC

    header = json.loads(member(HEADER)) if HEADER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise CheckpointError(f"{path} is not a tnkalman checkpoint: it has no tnkalman header")
    if header["version"] > VERSION:
        raise CheckpointError(
            f"{path} has format version {header['version']}, newer than the version {VERSION} "
            "that this release reads. Upgrade tnkalman."
        )
    if header["version"] not in range(1, VERSION + 1):
        raise ValueError(f"there is no format version {header['version']}")
    listing = header["arrays"]
    entries = sum(prod(abs(int(n)) for n in entry["shape"]) for entry in listing.values())
    if entries * FLOAT_BYTES > size:
        raise CheckpointError(
            f"{path} is corrupt: its header claims {format_bytes(entries * FLOAT_BYTES)} of "
            f"arrays in a file of {format_bytes(size)}"
        )
    require_memory(entries, f"Loading {path}", "Load it where there is more")
    arrays = {name: _array(member(f"{name}.npy"), entry) for name, entry in listing.items()}
    return header["model"], arrays, header["version"]


def _array(data: bytes, entry: Mapping[str, Any]) -> np.ndarray:
    stream = io.BytesIO(data)
    npy.read_magic(stream)
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    if (
        fortran
        or dtype.str not in DTYPES
        or [*shape, dtype.str] != [*entry["shape"], entry["dtype"]]
    ):
        raise ValueError(f"an array of shape {shape} and type {dtype} is not as the header says")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).copy()
