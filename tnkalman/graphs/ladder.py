"""How a graph is declared: as a ladder of rows, each with one node in each of D columns."""

from dataclasses import dataclass, replace
from functools import cached_property

ROWS = "n"
"""The index over the rows of a sweep, which are many."""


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
    index: str = ""
    """If there are many such trains, as one for each row of data: a letter for each index over
    them. These are each core's first axes, and take the same values at all sites."""


@dataclass(frozen=True)
class Scalar:
    """A factor that multiplies a whole ladder."""

    name: str
    label: str
    indexed: bool = False
    """Whether it has a value for each value of the ladder's indices."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """A named graph. It gives one of three things.

    - A train, if it has open `legs`: each column is contracted alone, and bonds merge.
    - A core, if a row is its `frame`: that row's node is left out at one site.
    - A number, otherwise.

    A core is summed over the indices that its frame lacks, unless they are `kept`. Of trains and
    numbers there is one for each value of the indices.
    """

    name: str
    formula: str
    rows: tuple[Row, ...]
    legs: tuple[str, ...] = ()
    frame: Row | None = None
    scalars: tuple[Scalar, ...] = ()
    kept: str = ""
    any_length: str = ""
    """The indices whose length changes from call to call. One plan serves all lengths above 1."""

    def as_part(self, name: str, legs: str, label: str, index: str = "") -> Row:
        return Row(name, tuple(legs), label, tensor=self.name, part=self, index=index)

    @cached_property
    def tensors(self) -> tuple[str, ...]:
        """The operands that its rows read, the frame aside."""
        return tuple(dict.fromkeys(row.tensor for row in self.rows if row is not self.frame))

    @cached_property
    def indices(self) -> tuple[str, ...]:
        """The ladder's indices from the last row up, which is the order in which a column
        is contracted."""
        return tuple(dict.fromkeys(index for row in self.rows[::-1] for index in row.index))

    @property
    def open_indices(self) -> tuple[str, ...]:
        """The first axes of its result."""
        return tuple(self.kept) if self.frame else self.indices

    @cached_property
    def parts(self) -> tuple["Ladder", ...]:
        """The ladder's shared parts, each after the parts that it needs."""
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
            # A part lists its open row first. Where that row must face down, the part is turned
            # over, and then reads as its transpose.
            on_top, leg_is_open = not rows, row.legs[0] in self.legs
            faces_down = not leg_is_open if on_top else leg_is_open
            rows += _written_out(row, row.part, turned_over=faces_down)
        return tuple(rows)


@dataclass(frozen=True, eq=False)
class Target:
    """A signed sum of projections, to which ALS fits the train `operand`."""

    operand: str
    terms: tuple[tuple[int, Ladder], ...]

    @property
    def ladders(self) -> list[Ladder]:
        return [ladder for _, ladder in self.terms]


def _written_out(row: Row, part: Ladder, turned_over: bool) -> list[Row]:
    outer = dict(zip(part.legs, row.legs))
    members = [
        replace(
            member,
            name=f"{row.name}.{member.name}",
            label=_transpose_label(member.label) if turned_over else member.label,
            legs=tuple(outer.get(leg, f"{row.name}.{leg}") for leg in member.legs),
            index=member.index and row.index,
        )
        for member in part.expanded
    ]
    return members[::-1] if turned_over else members


def _transpose_label(label: str) -> str:
    mark = r"^\top"
    return label.removesuffix(mark) if label.endswith(mark) else label + mark
