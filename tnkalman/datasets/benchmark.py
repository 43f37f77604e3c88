"""Reads the cascaded tanks benchmark, as published or as a spreadsheet has saved it again."""

import codecs
import csv
import io
import math
import os
import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from tnkalman.datasets.tanks import TanksData
from tnkalman.validation import Floats, as_floats, require_finite

COLUMNS = "uEst", "yEst", "uVal", "yVal"
SOURCE = "https://doi.org/10.4121/12960104"
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def load_cascaded_tanks(path: str | os.PathLike[str]) -> TanksData:
    r"""Read the cascaded tanks benchmark, which is published at https://doi.org/10.4121/12960104.

    Args:
        path: The file dataBenchmark.csv or dataBenchmark.mat. Nothing is downloaded.

    Returns:
        A `TanksData`, with four series of one length.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If a column is missing, or a value is not a number.

    Example:
        >>> from tnkalman.datasets import load_cascaded_tanks
        >>> lines = ["uEst,uVal,yEst,yVal", "3.2,1.0,5.2,4.9", "3.3,1.1,5.3,4.8"]
        >>> with open("tanks.csv", "w") as file:
        ...     print(*lines, sep="\n", file=file)
        >>> load_cascaded_tanks("tanks.csv").y_train
        array([5.2, 5.3])
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}. The benchmark is published at {SOURCE}")
    content = path.read_bytes()
    try:
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError("it is a workbook or a zip file. Unpack it, or save it as CSV")
        is_mat = content.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
        data = TanksData(*(_from_mat(content) if is_mat else _from_text(_decode(content))))
        lengths = dict(zip(COLUMNS, map(len, data)))
        if len(set(lengths.values())) != 1 or not len(data.u_train):
            raise ValueError(f"its columns must have one length, above zero, but have {lengths}")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    return data


def _from_mat(content: bytes) -> list[Floats]:
    try:
        variables = {name.lower(): value for name, value in loadmat(io.BytesIO(content)).items()}
    except Exception as error:  # scipy's reader fails in many ways on a damaged file
        raise ValueError(f"it is damaged, or not a MAT file of version 4 to 7 ({error})") from error
    if missing := [name for name in COLUMNS if name.lower() not in variables]:
        raise ValueError(f"it lacks the variables {', '.join(missing)}")
    series = [as_floats(variables[name.lower()], name).ravel() for name in COLUMNS]
    for name, values in zip(COLUMNS, series):
        require_finite(values, name)
    return series


def _decode(content: bytes) -> str:
    """Names and numbers are ASCII, so whatever a legacy code page garbles is of no concern."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig", errors="replace").rstrip("\x1a")


def _from_text(text: str) -> list[Floats]:
    lines = text.splitlines()
    start, delimiter, header = _find_header(lines)
    indices = [header.index(name.lower()) for name in COLUMNS]
    width = max(k for k, name in enumerate(header) if name) + 1
    table = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or cells[0].startswith("# "):  # "#N/A" is a bad value, not a comment
            continue
        if any(cells[width:]):
            raise ValueError(
                f"line {number} has more values than the header has names. If its commas are "
                "decimal commas, save the file with semicolons between the columns"
            )
        cells += [""] * width
        table.append([_number(cells[k], number, name) for k, name in zip(indices, COLUMNS)])
    return list(np.array(table).reshape(-1, len(COLUMNS)).T.copy())


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The first line that names all four columns tells the delimiter too."""
    closest = list(COLUMNS)
    for index, line in enumerate(lines):
        for delimiter in ",;\t| ":
            names = [cell.lower() for cell in _cells(line, delimiter)]
            missing = [name for name in COLUMNS if name.lower() not in names]
            if not missing:
                if twice := [name for name in COLUMNS if names.count(name.lower()) > 1]:
                    raise ValueError(f"line {index + 1} names the column {twice[0]} twice")
                return index, delimiter, names
            closest = min(closest, missing, key=len)
    raise ValueError(f"no line is a header with all four columns: it lacks {', '.join(closest)}")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _number(cell: str, line: int, column: str) -> float:
    """No voltage reaches a thousand, so a comma in one can only be a decimal comma."""
    text = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if not NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        found = f"{cell!r}, which is not a number" if cell else "no value"
        raise ValueError(f"line {line}, column {column}, has {found}")
    return float(text)
