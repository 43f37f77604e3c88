"""Keeps what a dataclass has cached out of its pickles and deep copies."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, eq=False)
class PickledWithoutCaches:
    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
