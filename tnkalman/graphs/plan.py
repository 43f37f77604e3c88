"""Compiles a graph of Nodes into a straight line of matrix products."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import opt_einsum

from tnkalman.backends import Array, Shape
from tnkalman.graphs.wiring import Graph

BATCH = "*"
"""The axis over rows of data. It passes through a graph without being one of its edges."""
TYPICAL_BATCH = 256
COPY_OVERHEAD = 400  # the call that makes a copy costs as much as moving this many entries

Axes = tuple[str, ...]


class Step(NamedTuple):
    """One matrix product."""

    left: str
    right: str
    summed: Axes
    shape: Shape
    """Of the result."""
    flops: int
    """A multiply-add counts as two, as in opt_einsum."""


@dataclass(frozen=True, eq=False)
class Plan:
    graph: str
    steps: tuple[Step, ...]
    axes: Axes
    """The order of the result's axes."""
    source: str
    """The plan as Python: an interpreter's overhead would rival the products themselves."""

    @property
    def flops(self) -> int:
        return sum(step.flops for step in self.steps)

    def function(self, **products: Callable[..., Array]) -> Callable[..., Array]:
        """`products` are the backend's `dot` for matrices and `matmul` for stacks of them."""
        exec(compile(self.source, f"<plan of {self.graph}>", "exec"), products)
        return products["contract"]


class _Operand(NamedTuple):
    name: str
    code: str
    axes: Axes
    groups: tuple[Axes, ...]
    """The axes as the array at hand merges them."""


class _Program(NamedTuple):
    copied: int
    lines: list[str]
    steps: list[Step]
    axes: Axes


def checked_optimizer(optimizer: Any) -> str:
    try:
        opt_einsum.paths.get_path_fn(optimizer)
    except (KeyError, AttributeError):
        raise ValueError(
            "optimizer must name one of opt_einsum's, such as 'dp', 'optimal' or 'greedy', "
            f"got {optimizer!r}"
        ) from None
    return str(optimizer)


def compile_plan(
    name: str,
    graph: Graph,
    *,
    parameters: Sequence[str],
    reads: Mapping[str, str],
    output: Sequence[Sequence[str]] | None,
    batched: Collection[str],
    optimizer: Any,
) -> Plan:
    """Read the graph's edges, let opt_einsum order it, and lay out each product to copy least.

    `reads` gives the parameter that fills each node, and the `batched` parameters have a
    leading axis of any length. `output` lists the result's axes, each a group of dangling
    edges to merge; with None they come in whichever order is cheapest.
    """
    sizes = {edge.name: edge.dimension for node in graph.nodes for edge in node.edges}
    sizes[BATCH] = TYPICAL_BATCH
    operands = []
    for node in graph.nodes:
        axes = (BATCH,) * (reads[node.name] in batched) + tuple(edge.name for edge in node.edges)
        operands.append(_Operand(node.name, reads[node.name], axes, tuple((a,) for a in axes)))
    batch = (BATCH,) * any(BATCH in operand.axes for operand in operands)
    groups = None if output is None else (batch,) * len(batch) + tuple(map(tuple, output))

    pairs = list(_pairs(operands, (*batch, *graph.dangling), sizes, optimizer))
    layouts = product(product((False, True), repeat=2), repeat=len(pairs))
    best = min(
        (_Writer(sizes).program(operands, pairs, layout, groups) for layout in layouts),
        key=lambda program: program.copied,
    )
    source = "\n    ".join([f"def contract({', '.join(parameters)}):", *best.lines])
    return Plan(name, tuple(best.steps), best.axes, source)


def _pairs(
    operands: Sequence[_Operand], output: Axes, sizes: Mapping[str, int], optimizer: Any
) -> Iterator[tuple[int, int]]:
    """The order, as pairs of positions in a list to which each product is appended."""
    symbols = {axis: opt_einsum.get_symbol(k) for k, axis in enumerate(sizes)}
    terms = ["".join(symbols[axis] for axis in operand.axes) for operand in operands]
    equation = ",".join(terms) + "->" + "".join(symbols[axis] for axis in output)
    shapes = [tuple(sizes[axis] for axis in operand.axes) for operand in operands]
    path, _ = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=optimizer)
    waiting, count = list(range(len(operands))), len(operands)
    for group in path:  # a group may have one member, or more than two
        first, *others = [waiting.pop(k) for k in sorted(group, reverse=True)]
        for other in others:
            yield other, first
            first, count = count, count + 1
        waiting.append(first)


class _Writer:
    """Writes the code for one choice of layouts, and counts the entries that it would copy."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = sizes
        self.copied = 0

    def program(
        self,
        inputs: Sequence[_Operand],
        pairs: Sequence[tuple[int, int]],
        layout: Sequence[tuple[bool, ...]],
        output: tuple[Axes, ...] | None,
    ) -> _Program:
        operands, lines = list(inputs), []
        steps: list[Step] = []
        for pair, (swap, follow_right) in zip(pairs, layout):
            a, b = (operands[k] for k in (pair[::-1] if swap else pair))
            if BATCH in b.axes and BATCH not in a.axes:
                a, b = b, a
            stack = (BATCH,) * (BATCH in b.axes)
            shared = set(a.axes) & set(b.axes)
            summed = tuple(x for x in (b if follow_right else a).axes if x in shared - {BATCH})
            rows, columns = (tuple(x for x in t.axes if x not in shared) for t in (a, b))
            lead = (stack,) * len(stack)
            factors = self.matrix(a, lead, rows, summed), self.matrix(b, lead, summed, columns)
            variable, axes = f"t{len(steps)}", stack + rows + columns
            lines.append(f"{variable} = {'matmul' if stack else 'dot'}({', '.join(factors)})")
            shape = tuple(self.sizes[x] for x in axes if x != BATCH)
            steps.append(Step(a.name, b.name, summed, shape, 2 * prod(shape) * self.size(summed)))
            name = f"({a.name} {b.name})"
            operands.append(_Operand(name, variable, axes, (*lead, rows, columns)))
        result = operands[-1]
        if output is None:
            output = tuple((axis,) for axis in result.axes)
        lines.append(f"return {self.arranged(result, output)}")
        return _Program(self.copied, lines, steps, tuple(x for x in sum(output, ()) if x != BATCH))

    def matrix(self, operand: _Operand, lead: tuple[Axes, ...], rows: Axes, columns: Axes) -> str:
        """BLAS takes a transposed matrix as it lies, so only other orders cost a copy."""
        wanted, transposed = (*lead, rows, columns), (*lead, columns, rows)
        if not self.lies_as(operand, wanted) and self.lies_as(operand, transposed):
            return self.arranged(operand, transposed) + ".mT"
        return self.arranged(operand, wanted)

    def arranged(self, operand: _Operand, groups: tuple[Axes, ...]) -> str:
        code, shape = operand.code, self.shape(operand.groups)
        if not self.lies_as(operand, groups):
            have, want = self.wide(operand.axes), self.wide(sum(groups, ()))
            if shape != (split := self.shape([(axis,) for axis in have])):
                code += f".reshape({split})"
            code += f".transpose({tuple(have.index(axis) for axis in want)})"
            shape = self.shape([(axis,) for axis in want])
            self.copied += COPY_OVERHEAD + self.size(have)
        return code if shape == self.shape(groups) else f"{code}.reshape({self.shape(groups)})"

    def lies_as(self, operand: _Operand, groups: tuple[Axes, ...]) -> bool:
        return self.wide(operand.axes) == self.wide(sum(groups, ()))

    def wide(self, axes: Axes) -> list[str]:
        return [axis for axis in axes if self.sizes[axis] > 1]

    def size(self, axes: Sequence[str]) -> int:
        return prod(self.sizes[axis] for axis in axes)

    def shape(self, groups: Sequence[Axes]) -> Shape:
        return tuple(-1 if BATCH in group else self.size(group) for group in groups)
