"""Plain-text tables that print as they are, in a terminal or a notebook."""

from collections.abc import Iterable, Sequence
from typing import Any


class Text(str):
    """A string whose repr is its content."""

    def __repr__(self) -> str:
        return str(self)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Text:
    """Columns of numbers are set to the right, and all others to the left."""
    body = list(rows)
    numeric = [any(isinstance(row[k], int | float) for row in body) for k in range(len(header))]
    lines = [list(header), *([_cell(value) for value in row] for row in body)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    return Text(
        "\n".join(
            "  ".join(
                cell.rjust(width) if right else cell.ljust(width)
                for cell, width, right in zip(line, widths, numeric)
            ).rstrip()
            for line in lines
        )
    )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
