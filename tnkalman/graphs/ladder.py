"""How a graph is declared: as a ladder of rows, each with one node in each of D columns."""

from dataclasses import dataclass, replace
from functools import cached_property


@dataclass(frozen=True)
class Row:
    """A train in a ladder. Within a column, rows are joined by the legs that they both name."""

    name: str
    legs: tuple[str, ...]
    label: str
    tensor: str
    """The operand that fills the row."""
    bonded: bool = True
    """Whether its cores have a left and a right bond around the legs; else it is a Kronecker
    product, as the features are."""
    part: "Ladder | None" = None
    """The ladder whose result this row is. It is computed once and shared."""


@dataclass(frozen=True)
class Scalar:
    """A factor that multiplies a whole ladder."""

    name: str
    label: str


@dataclass(frozen=True, eq=False)
class Ladder:
    """A named graph. It gives one of three things.

    - A train, if it has open `legs`: each column is contracted alone, and bonds merge.
    - A core, if a row is its `frame`: that row's node is left out at one site.
    - A number, otherwise.
    """

    name: str
    formula: str
    rows: tuple[Row, ...]
    legs: tuple[str, ...] = ()
    frame: Row | None = None
    scalars: tuple[Scalar, ...] = ()

    def as_row(self, name: str, legs: str, label: str) -> Row:
        return Row(name, tuple(legs), label, tensor=self.name, part=self)

    @cached_property
    def tensors(self) -> tuple[str, ...]:
        """The operands that its rows read, the frame aside."""
        return tuple(dict.fromkeys(row.tensor for row in self.rows if row is not self.frame))

    @cached_property
    def parts(self) -> tuple["Ladder", ...]:
        """Its shared parts, each after the parts that it needs."""
        nested = [p for row in self.rows if row.part for p in (*row.part.parts, row.part)]
        return tuple(dict.fromkeys(nested))

    @cached_property
    def expanded(self) -> tuple[Row, ...]:
        """The rows of the whole graph, with each part written out: `g.L` is row L of part g."""
        rows: list[Row] = []
        for row in self.rows:
            if row.part is None:
                rows.append(row)
                continue
            outer = dict(zip(row.part.legs, row.legs))
            # A part lists its open row first; turned over, it reads as its transpose.
            turn = (not rows) != (row.legs[0] in self.legs)
            inner = [
                replace(
                    member,
                    name=f"{row.name}.{member.name}",
                    label=_transposed(member.label) if turn else member.label,
                    legs=tuple(outer.get(leg, f"{row.name}.{leg}") for leg in member.legs),
                )
                for member in row.part.expanded
            ]
            rows += inner[::-1] if turn else inner
        return tuple(rows)


def _transposed(label: str) -> str:
    mark = r"^\top"
    return label.removesuffix(mark) if label.endswith(mark) else label + mark
