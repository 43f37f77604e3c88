"""Reads a graph of Nodes, has opt_einsum order it, and gives a straight line of matrix products."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import opt_einsum

from tnkalman.backends import Array
from tnkalman.backends.ordering import Optimizer, contraction_path
from tnkalman.graphs.codegen import BATCH, Axes, Factor, Product, cheapest_program
from tnkalman.graphs.wiring import Graph


class VariableLength(NamedTuple):
    """An index that may have any length, and where among the arguments to read it."""

    name: str
    parameter: str
    axis: int
    typical: int


@dataclass(frozen=True, eq=False)
class Plan:
    graph: str
    products: tuple[Product, ...]
    axes: Axes
    """The order of the result's axes."""
    parameters: tuple[str, ...]
    lines: tuple[str, ...]
    """The plan as Python: an interpreter's overhead would rival the products themselves. The last
    line is the result."""
    lengths: tuple[VariableLength, ...] = ()

    @property
    def flops(self) -> int:
        return sum(product.flops for product in self.products)

    def flops_on(self, *arguments: Array) -> int:
        given, total = dict(zip(self.parameters, arguments)), 0.0
        for product in self.products:
            own = [each for each in self.lengths if each.name in product.axes]
            total += product.flops * prod(given[v.parameter].shape[v.axis] / v.typical for v in own)
        return round(total)

    @property
    def is_batched(self) -> bool:
        """Whether its result has a leading axis of any length. `flops` is then for each entry."""
        return BATCH in self.axes

    def function(self, **products: Callable[..., Array]) -> Callable[..., Array]:
        """`products` are the backend's `dot` for matrices, `matmul` for stacks of them, and `outer`
        for stacks of a column times a row."""
        *body, result = self.lines
        head = f"def contract({', '.join(self.parameters)}):"
        reads = [f"{each.name} = {each.parameter}.shape[{each.axis}]" for each in self.lengths]
        source = "\n    ".join([head, *reads, *body, f"return {result}"])
        exec(compile(source, f"<plan of {self.graph}>", "exec"), products)
        return products["contract"]

    def then(self, after: "Plan") -> "Plan":
        """One plan, in which this one's result is the first argument of the other."""
        *body, result = self.lines
        passed, *others = after.parameters
        lines = *body, f"{passed} = {result}", *after.lines
        parameters = self.parameters[0], *others
        return Plan(self.graph, self.products + after.products, after.axes, parameters, lines)


def compile_plan(
    name: str,
    graph: Graph,
    *,
    parameters: Sequence[str],
    reads: Mapping[str, str],
    output: Sequence[Sequence[str]] | None,
    optimizer: Optimizer,
    variable: Collection[str] = (),
) -> Plan:
    """`reads` gives the parameter that fills each node. `output` lists the result's axes, each a
    group of dangling edges to merge; with None they come in whichever order is cheapest. An
    index that the output leaves out is summed. The `variable` indices may have any length."""
    sizes = {edge.name: edge.dimension for node in graph.nodes for edge in node.edges}
    operands = [
        Factor.given(node.name, reads[node.name], tuple(edge.name for edge in node.edges))
        for node in graph.nodes
    ]
    groups = None if output is None else tuple(map(tuple, output))
    kept = tuple(graph.dangling) if groups is None else sum(groups, ())
    pairs = list(_pairs(operands, kept, sizes, optimizer))
    program = cheapest_program(operands, pairs, kept, groups, sizes, variable)
    lengths = {
        index: VariableLength(index, operand.code, axis, sizes[index])
        for operand in operands
        for axis, index in enumerate(operand.axes)
        if index in variable
    }
    axes, own = program.operands[-1].axes, tuple(lengths.values())
    return Plan(name, program.products, axes, tuple(parameters), program.lines, own)


def _pairs(
    operands: Sequence[Factor], output: Axes, sizes: Mapping[str, int], optimizer: Optimizer
) -> Iterator[tuple[int, int]]:
    """The order, as pairs of positions in a list to which each product is appended."""
    symbols = {axis: opt_einsum.get_symbol(k) for k, axis in enumerate(sizes)}
    terms = ["".join(symbols[axis] for axis in operand.axes) for operand in operands]
    equation = ",".join(terms) + "->" + "".join(symbols[axis] for axis in output)
    shapes = [tuple(sizes[axis] for axis in operand.axes) for operand in operands]
    waiting, count = list(range(len(operands))), len(operands)
    for group in contraction_path(equation, shapes, optimizer):  # of one operand, two or more
        first, *others = [waiting.pop(k) for k in sorted(group, reverse=True)]
        for other in others:
            yield other, first
            first, count = count, count + 1
        waiting.append(first)
