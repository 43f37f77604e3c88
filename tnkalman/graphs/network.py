"""A named graph with its tensors, to inspect, contract and draw."""

import io
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import tensornetwork as tn

from tnkalman.backends import NUMPY, Array, Number, by_name
from tnkalman.backends.ordering import (
    check_optimizer,
    current_optimizer,
    ordered_by,
    with_own_optimizer,
)
from tnkalman.extras import require
from tnkalman.graphs.einsum import as_einsum
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.layout import Layout, lay_out
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.orthonormal import orthonormal_nodes
from tnkalman.graphs.schedule import Stage, closing_steps, run_schedule, stages
from tnkalman.graphs.wiring import whole_graph
from tnkalman.limits import require_memory
from tnkalman.tables import Text, table

if TYPE_CHECKING:
    import graphviz
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Network:
    """A named graph with its tensors, to inspect, contract and draw.

    It is not constructed directly. Get one from a filter's or a train's `network`, from
    `network_from_shapes`, or from `ladder`.

    Attributes:
        name: The graph's name.
        formula: What it computes, as text.
        site: The site at which it is open, or None.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=2), noise_variance=0.1)
        >>> network = kf.network("predictive_variance", x=[1.0])
        >>> print(network.contract().round(2))  # the prior's variance is (1 + x^2)^2
        4.0
    """

    def __init__(
        self,
        ladder: Ladder,
        trains: Mapping[str, Sequence[Array]],
        scalars: Mapping[str, Number] | None = None,
        site: int | None = None,
        backend: str = "numpy",
    ) -> None:
        self.name, self.formula, self.site = ladder.name, ladder.formula, site
        self._ladder, self._scalars = ladder, dict(scalars or {})
        self._optimizer, self._backend = current_optimizer(), backend
        # Read-only views, since the tensors are the filter's own.
        self._trains: dict[str, Any] = {
            row.tensor: tuple(np.broadcast_to(core, core.shape) for core in trains[row.tensor])
            for row in ladder.expanded
        }

    def nodes(self, backend: str | None = None) -> list[tn.Node]:
        """Build the whole graph for the `tensornetwork` library.

        Args:
            backend: "numpy" or "jax". The default is the filter's. Contract jax's nodes inside
                `jax.enable_x64(True)`, or jax will cut them to float32.

        Returns:
            A list of connected Nodes. They are new on each call, since contracting uses them up.
        """
        name = backend or self._backend
        with by_name(name).at_top_level():
            return whole_graph(self._ladder, self._trains, self._scalars, self.site, name).nodes

    @with_own_optimizer
    def contract(self, backend: str | None = None) -> Array:
        """Contract the graph, by the plans that the filter runs.

        Args:
            backend: "numpy" or "jax". The default is the filter's. A filter on jax gives a numpy
                array unless jax is in float64, since jax would cut its own array to float32.

        Returns:
            A number, the core at the open site, or a train in dense form.

        Raises:
            MemoryLimitError: If an intermediate result would pass the memory limit.
        """
        ops = by_name(backend or self._backend)
        require_memory(3 * self.largest_intermediate, f"Contracting {self.name}", "Lower the ranks")
        with ops.at_top_level():
            trains = {name: ops.sites(cores) for name, cores in self._trains.items()}
            operands = Operands(ops, **trains)
            operands.scalars.update(self._scalars)
            result = run_schedule(self._ladder, operands, self._stages)
        return result if backend or ops.xp.result_type(float) == "float64" else np.asarray(result)

    @property
    def flops(self) -> int:
        """The operations of one contraction, a multiply-add counting as two."""
        return sum(stage.plan.flops for stage in self._stages)

    @property
    def largest_intermediate(self) -> int:
        """The number of entries in the largest result of any product."""
        shapes = (each.shape for stage in self._stages for each in stage.plan.products)
        return max(map(prod, shapes), default=0)

    def with_optimizer(self, optimizer: Any) -> "Network":
        """Order the same graph by another of opt_einsum's optimisers.

        Args:
            optimizer: A name such as "greedy", or an instance of an optimiser.

        Returns:
            A new `Network`, with the same tensors.

        Raises:
            ValueError: If the name is unknown, or the optimiser has been used or fails.
        """
        tensors = self._ladder, self._trains, self._scalars
        return ordered_by(check_optimizer(optimizer), Network)(*tensors, self.site, self._backend)

    def compare_orders(self, optimizers: Iterable[Any] = ("dp", "optimal", "greedy")) -> Text:
        """Compare what the graph costs under several optimisers.

        Args:
            optimizers: Names or instances, as for `with_optimizer`.

        Returns:
            A table as a string, with each one's operations and largest intermediate result.

        Raises:
            ValueError: If opt_einsum does not know one of the names.
        """
        others = [self.with_optimizer(optimizer) for optimizer in optimizers]
        return table(
            ("optimizer", "flops", "largest intermediate"),
            [(str(each._optimizer), each.flops, each.largest_intermediate) for each in others],
        )

    def info(self) -> Text:
        """List the products that run, in order.

        Returns:
            A table as a string, with each product's operands, shape and operations. Sites that
            share a plan are listed once.
        """
        rows, done = [], 0
        for (role, plan), group in groupby(self._stages, lambda stage: (stage.role, stage.plan)):
            sites = [stage.site for stage in group]
            where = str(sites[0]) if len(sites) == 1 else f"{sites[0]}..{sites[-1]}"
            for number, step in enumerate(plan.products, done + 1):
                product, summed = f"{step.left} * {step.right}", " ".join(step.summed)
                shape, flops = "x".join(map(str, step.shape)), step.flops * len(sites)
                rows.append((number, role, where, product, summed, shape, flops))
            done += len(plan.products) * len(sites)
        header = "step", "stage", "sites", "product", "sums over", "result", "flops"
        return Text(
            f"{self._title}\n{table(header, rows)}\n"
            f"total: {self.flops:,} flops in {done} products, "
            f"ordered by {self._optimizer}\n"
            f"largest intermediate: {self.largest_intermediate:,} entries\n"
            "near and far are the columns already contracted; w< and w> are the bonds of row w"
        )

    def to_einsum(self) -> tuple[str, list[Array]]:
        """Convert the whole graph for opt_einsum, cotengra or quimb.

        The result's axes are in the order of `contract()`. A train's legs are an axis for each
        site, so a `reshape` gives its dense form. `numpy.einsum` takes only small graphs, since it
        knows only 52 subscripts.

        Returns:
            The subscripts, and a list of read-only numpy arrays.

        Example:
            >>> import opt_einsum
            >>> import tnkalman as tk
            >>> a, b = [[1.0, 2.0], [1.0, 1.0]], [[1.0, 0.0], [3.0, 4.0]]
            >>> subscripts, operands = tk.ladder("inner", a=(a, "i"), b=(b, "i")).to_einsum()
            >>> print(subscripts, opt_einsum.contract(subscripts, *operands))
            a,b,a,b-> 7.0
        """
        return as_einsum(self._ladder, self._trains, self._scalars, self.site)

    def to_graphviz(self) -> "graphviz.Graph":
        """Convert the graph for Graphviz.

        Returns:
            A `graphviz.Graph`. Rendering it needs the Graphviz program, which `draw` does not.
        """
        return tn.to_graphviz(self.nodes("numpy"))

    def draw(self, ax: "Axes | None" = None, *, order: bool = False) -> "Figure":
        """Draw the graph with matplotlib.

        An orthonormal core is half white, on the side that faces its train's centre.

        Args:
            ax: The axes to draw on. By default a new figure is made.
            order: If true, each edge also shows the step of `info` that sums over it.

        Returns:
            The figure, which is not shown.

        Raises:
            ImportError: If matplotlib is not installed.
        """
        require("matplotlib", "plot")
        from tnkalman.graphs.drawing import draw

        return draw(self._layout(order), ax)

    def _layout(self, order: bool = False) -> Layout:
        steps = closing_steps(self._ladder, self._stages) if order else {}
        orthonormal = orthonormal_nodes(self._ladder, self._trains, self.site)
        return lay_out(self._ladder, self.nodes("numpy"), self.site, steps, orthonormal)

    @cached_property
    @with_own_optimizer
    def _stages(self) -> list[Stage]:
        shapes = {name: NUMPY.shapes(cores) for name, cores in self._trains.items()}
        return stages(self._ladder, shapes, self.site)

    @property
    def _title(self) -> str:
        return f"{self.name}: {self.formula}" + f", open at site {self.site}" * (
            self.site is not None
        )

    def __repr__(self) -> str:
        return f"<Network {self._title}>"

    def _repr_svg_(self) -> str | None:
        """Draw the graph for notebooks, which fall back on the repr if matplotlib is missing."""
        try:
            figure = self.draw()
        except ImportError:
            return None
        figure.savefig(svg := io.StringIO(), format="svg")
        return svg.getvalue()


def declaration(network: Network) -> tuple[Ladder, Mapping[str, Any], Mapping[str, Number]]:
    """A network's ladder, trains and scalars, from which to build another."""
    return network._ladder, network._trains, network._scalars
