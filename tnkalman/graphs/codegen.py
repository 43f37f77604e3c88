"""Writes an ordered contraction as matrix products, in the memory layout that copies least.

BLAS takes a matrix as it lies if its rows and its columns are each one stretch of axes, and one
of the two holds the innermost axis. An axis that both factors share and the result keeps, as the
index over rows of data is, becomes the leading axis of a stack of products.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, product
from math import prod
from operator import attrgetter
from typing import NamedTuple

from tnkalman.backends import Shape

BATCH = "*"
"""The axis over rows to predict. A plan takes any length of it."""

# In entries copied: the call that makes a copy, and each product of a stack.
CALL_COST = 400
STACKED_PRODUCT_COST = 150
BEAM_WIDTH = 16
_COST = attrgetter("cost")

Axes = tuple[str, ...]
Groups = tuple[Axes, ...]


class Product(NamedTuple):
    left: str
    right: str
    summed: Axes
    shape: Shape
    """The shape of the result."""
    flops: int
    """A multiply-add counts as two, as in opt_einsum."""
    axes: Axes
    """The axes of the result, and the summed ones."""


class Factor(NamedTuple):
    name: str
    code: str
    groups: Groups
    """The operand's axes in the order of memory, grouped as the array at hand merges them."""

    @classmethod
    def given(cls, name: str, code: str, axes: Axes) -> "Factor":
        return cls(name, code, tuple((axis,) for axis in axes))

    @property
    def axes(self) -> Axes:
        return sum(self.groups, ())


class Program(NamedTuple):
    operands: tuple[Factor, ...]
    """The inputs, and then each line's result."""
    lines: tuple[str, ...] = ()
    products: tuple[Product, ...] = ()
    cost: float = 0


def cheapest_program(
    inputs: Sequence[Factor],
    pairs: Sequence[tuple[int, int]],
    kept: Axes,
    output: Groups | None,
    sizes: Mapping[str, int],
    variable: Collection[str] = (),
) -> Program:
    """A beam search over each product's layouts. Of programs that leave their results lying alike,
    only the cheapest goes on, so the work grows with the number of products and no faster.

    The code reads the length of each `variable` axis from a name of that axis.
    """
    writer = _SourceWriter(sizes, variable)
    beam, unused = [Program(tuple(inputs))], set(range(len(inputs)))
    for count, pair in enumerate(pairs, len(inputs)):
        unused -= set(pair)
        needed = set(kept).union(*(beam[0].operands[k].axes for k in unused))
        unused.add(count)
        by_layout: dict[tuple[Axes, ...], Program] = {}
        longer = [each for program in beam for each in writer.multiply(program, pair, needed)]
        for program in sorted(longer, key=_COST):
            by_layout.setdefault(tuple(program.operands[k].axes for k in sorted(unused)), program)
        beam = list(by_layout.values())[:BEAM_WIDTH]
    return min((writer.add_return(program, output) for program in beam), key=_COST)


class _SourceWriter:
    def __init__(self, sizes: Mapping[str, int], variable: Collection[str]) -> None:
        self.sizes, self.variable = sizes, variable

    def multiply(
        self, program: Program, pair: tuple[int, int], needed: set[str]
    ) -> Iterator[Program]:
        """The program with one more product, in each of that product's layouts."""
        first, second = (program.operands[k] for k in pair)
        shared = set(first.axes) & set(second.axes)
        for a, b in ((first, second), (second, first)):
            if BATCH in b.axes and BATCH not in a.axes:
                continue
            stacked = tuple(x for x in a.axes if x in shared & needed)
            sums = dict.fromkeys(tuple(x for x in t.axes if x in shared - needed) for t in (a, b))
            # Looping over one of b's own axes too puts it ahead of a's, which can spare a copy.
            own = self.wide([x for x in b.axes if x not in shared])
            loops = [(), *((x,) for x in own if stacked and BATCH not in stacked)]
            for summed, looped in product(sums, loops):
                yield self.with_product(program, a, b, stacked + looped, summed)

    def with_product(
        self, program: Program, a: Factor, b: Factor, leading: Axes, summed: Axes
    ) -> Program:
        rows, columns = (tuple(x for x in t.axes if x not in leading + summed) for t in (a, b))
        if BATCH in leading:  # it makes a stack, so axes of length 1 would only cost reshapes
            rows += tuple(x for x in leading if self.sizes[x] == 1)
            leading = tuple(self.wide(leading))
        stack = tuple((x,) for x in leading)
        broadcast = tuple(group if group[0] in a.axes else () for group in stack)
        left, left_cost = self.matrices(a, (*broadcast, rows, summed))
        right, right_cost = self.matrices(b, (*stack, summed, columns))
        result = Factor(f"({a.name} {b.name})", f"t{len(program.lines)}", (*stack, rows, columns))
        shape = tuple(self.sizes[x] for x in result.axes if x != BATCH)
        flops = 2 * prod(shape) * self.size(summed)
        done = Product(a.name, b.name, summed, shape, flops, result.axes + summed)
        function = "dot" if not stack else "matmul" if self.size(summed) > 1 else "outer"
        code = f"{function}({left}, {right})"
        if stack and self.size(rows + summed + columns) == 1:  # a stack of numbers
            code = f"{left} * {right}"
        return Program(
            (*program.operands, result),
            (*program.lines, f"{result.code} = {code}"),
            (*program.products, done),
            program.cost + left_cost + right_cost + STACKED_PRODUCT_COST * self.size(leading),
        )

    def add_return(self, program: Program, output: Groups | None) -> Program:
        result = program.operands[-1]
        groups = tuple((axis,) for axis in result.axes) if output is None else output
        code, cost = self.arrange(result, groups)
        return Program(
            (*program.operands, result._replace(groups=groups)),
            (*program.lines, code),
            program.products,
            program.cost + cost,
        )

    def matrices(self, operand: Factor, groups: Groups) -> tuple[str, int]:
        """Code for a stack of matrices, as a view if BLAS can take one; and what it copies."""
        if self.lies_as(operand, groups):
            return self.arrange(operand, groups)
        *stack, rows, columns = groups
        if self.lies_as(operand, transposed := (*stack, columns, rows)):
            return self.arrange(operand, transposed)[0] + ".mT", 0
        memory = self.wide(operand.axes)
        order = _argsort([min(map(memory.index, self.wide(g)), default=-1) for g in groups])
        lying = tuple(groups[k] for k in order)
        if order[-1] >= len(stack) and self.lies_as(operand, lying):
            return f"{self.arrange(operand, lying)[0]}.transpose({_argsort(order)})", 0
        return self.arrange(operand, groups)

    def arrange(self, operand: Factor, groups: Groups) -> tuple[str, int]:
        """Code for the operand with its axes in this order of memory; and what it copies."""
        code, shape, cost = operand.code, self.shape(operand.groups), 0
        if not self.lies_as(operand, groups):
            have, want = self.wide(operand.axes), self.wide(sum(groups, ()))
            if shape != (split := self.shape([(axis,) for axis in have])):
                code += f".reshape({split})"
            code += f".transpose({tuple(have.index(axis) for axis in want)})"
            shape = self.shape([(axis,) for axis in want])
            cost = CALL_COST + self.size(have)
        wanted = self.shape(groups)
        return code if shape == wanted else f"{code}.reshape({wanted})", cost

    def lies_as(self, operand: Factor, groups: Groups) -> bool:
        return self.wide(operand.axes) == self.wide(list(chain(*groups)))

    def wide(self, axes: Sequence[str]) -> list[str]:
        return [axis for axis in axes if self.sizes[axis] > 1]

    def size(self, axes: Sequence[str]) -> int:
        return prod(self.sizes[axis] for axis in axes)

    def shape(self, groups: Sequence[Axes]) -> str:
        return "(" + "".join(f"{self.length(group)}, " for group in groups) + ")"

    def length(self, group: Axes) -> str:
        if BATCH in group:
            return "-1"
        names = [axis for axis in group if axis in self.variable]
        fixed = self.size([axis for axis in group if axis not in self.variable])
        return " * ".join(names + [str(fixed)] * (fixed > 1 or not names))


def _argsort(values: Sequence[int]) -> tuple[int, ...]:
    return tuple(sorted(range(len(values)), key=values.__getitem__))
