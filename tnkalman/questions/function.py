"""The learnt function as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Array
from tnkalman.backends.ordering import Optimizer, current_optimizer, with_own_optimizer
from tnkalman.backends.pytrees import Pytree
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.prior_mean import level_of
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import inputs_beyond
from tnkalman.graphs.network import Network
from tnkalman.questions import networks
from tnkalman.questions.expansion import Addition, Expansion
from tnkalman.questions.marginals import Marginals, read_inputs
from tnkalman.questions.minimum import Minimum, minimize
from tnkalman.questions.quadrature import Rule
from tnkalman.questions.sites import ValuesOnly, basis_of_values, warn_if_beyond
from tnkalman.questions.sobol import MeanAndVariance, SobolIndices, main_effects, moments
from tnkalman.reading import Labels, read_bounds, read_numbers, read_on
from tnkalman.trains.sums import TrainSum
from tnkalman.validation import Floats, as_floats, as_rows, choice, integer, require_finite


@dataclass(frozen=True, eq=False, repr=False)
class TrainFunction(Pytree):
    """A filter's mean, or functions drawn from its posterior, with exact answers about them.

    It is not constructed directly. Get one from a filter's `mean_function` or `sample_functions`.
    It does not change when the filter goes on learning. It can be pickled, and it is a jax pytree.
    `-f` is the function with the opposite sign.

    Draws add a last axis to every answer, with a place for each draw. The spread along that axis is
    the answer's error bar. A frame's columns are matched by name, as the filter matches them, and
    so is a dict of distributions or of bounds. Lists and answers are in the filter's order.

    The integrals take their `inputs` as independent. For each input, give a `scipy.stats`
    distribution, or a number at which it is held. Or give a table of shape (rows, n_inputs), of
    which only each column's distribution is used. A `UserWarning` tells of a distribution that
    reaches beyond the basis, and of columns that clearly depend on each other.

    Example:
        >>> import numpy as np
        >>> from scipy import stats
        >>> import tnkalman as tk
        >>> X = np.random.default_rng(0).uniform(-1, 1, (100, 2))
        >>> kf = tk.TNIF(tk.MercerBasis(X, lengthscale=1.5), noise_variance=1e-4)
        >>> _ = kf.update(X, X[:, 0] + 2 * X[:, 1])
        >>> f = kf.mean_function()
        >>> print(f.sobol([stats.uniform(-1, 2)] * 2).first_order.round(2))
        [0.2 0.8]
        >>> print(f.minimize([(-1, 1), (0, 1)]).x)
        [-1.  0.]
    """

    _expansion: Expansion
    _level: float
    _is_single: bool
    _known_rows: Floats
    """Some inputs at which the filter has had rows."""
    _optimizer: Optimizer
    _known_labels: tuple[Labels, ...]

    @property
    def n_inputs(self) -> int:
        """The number of columns of X. It leaves out the last column of a `DerivativeBasis`."""
        return self._expansion.basis.n_inputs

    @on_one_blas_thread
    @with_own_optimizer
    def __call__(self, X: ArrayLike) -> Array:
        """Evaluate the function.

        jax can `jit`, `vmap` and differentiate this, if it can do so for the basis's features, as
        it can for all of the library's own. Do that inside `jax.enable_x64(True)`.

        Args:
            X: The inputs, of shape (rows, n_inputs), or (n_inputs,) for one point.

        Returns:
            An array of shape (rows,), or a number for one point. A jax array gives a jax array.

        Raises:
            ValueError: If the shape is wrong, a value is not finite, or the basis refuses a row.
        """
        frozen, ops = self._with_backend_for(X)
        if ops is not NUMPY:
            rows = read_on(ops.xp, X, self.n_inputs, self._known_labels)
            values = frozen._expansion.weights.values(frozen._expansion.features(rows, ops.xp), ops)
            return self._for_rows(X, values + self._level)
        X = self._read(X)
        own = self._expansion.near(rows := as_rows(X, self.n_inputs))
        pieces = [own.weights.values(own.features(part)) for part in own.weights.tiles(rows)]
        return self._for_rows(X, np.concatenate(pieces) + self._level)

    @on_one_blas_thread
    @with_own_optimizer
    def gradient(self, X: ArrayLike) -> Floats:
        """Compute the function's slope in each input.

        A basis of your own gives no slopes, so its features are differenced, to about eight digits.

        Args:
            X: The inputs, of shape (rows, n_inputs), or (n_inputs,) for one point.

        Returns:
            An array of shape (rows, n_inputs), or (n_inputs,) for one point.

        Raises:
            ValueError: If the shape is wrong, a value is not finite, or the basis refuses a row.
        """
        X = self._read(X)
        own = self._expansion.near(rows := as_rows(X, self.n_inputs))
        pieces = [
            own.slopes(part, own.weights.sections(own.features(part)))
            for part in own.weights.tiles(rows)
        ]
        return self._for_rows(X, np.concatenate(pieces))

    @on_one_blas_thread
    @with_own_optimizer
    def moments(self, inputs: Sequence[Any] | ArrayLike) -> MeanAndVariance:
        """Integrate the function's mean and variance over independent inputs.

        Args:
            inputs: A distribution for each input, or a table.

        Returns:
            A named tuple of `mean` and `variance`.

        Raises:
            ValueError: If `inputs` does not suit the function, or the sites mix inputs.
        """
        mean, variance = moments(*self._integrand(inputs))
        return MeanAndVariance(self._answer(mean + self._level), self._answer(variance))

    @on_one_blas_thread
    @with_own_optimizer
    def sobol(self, inputs: Sequence[Any] | ArrayLike) -> SobolIndices:
        """Share the function's variance among independent inputs, by their Sobol indices.

        Args:
            inputs: A distribution for each input, or a table.

        Returns:
            An object with `first_order` and `total_order`, of shape (n_inputs,), and with
            `second_order`, of shape (n_inputs, n_inputs).

        Raises:
            ValueError: If `inputs` does not suit the function, the sites mix inputs, or the
                function has no variance.
        """
        return SobolIndices(*self._integrand(inputs), self._level, self.n_inputs, self._is_single)

    @on_one_blas_thread
    @with_own_optimizer
    def partial_dependence(
        self, index: int, grid: ArrayLike, inputs: Sequence[Any] | ArrayLike
    ) -> Floats:
        """Hold one input at each of some values, and average over the others.

        Args:
            index: The input to hold, counted from 0.
            grid: Its values, of shape (values,).
            inputs: A distribution for each input, or a table. That of the held input is not used.

        Returns:
            The function's mean at each value, of shape (values,).

        Raises:
            ValueError: If an argument does not suit the function, or the sites mix inputs.
        """
        index, values = integer(index, "index", 0, self.n_inputs - 1), as_floats(grid, "grid")
        if values.ndim != 1 or not len(values):
            raise ValueError(f"grid must be a vector of values, but has shape {values.shape}")
        require_finite(values, "grid")
        rule = read_inputs(inputs, self._expansion.basis, self._known_labels)
        is_held = np.arange(self.n_inputs) == index
        X = np.where(is_held, values[:, None], rule.nodes[0])
        rule = Rule(*map(np.vstack, zip(rule, (X, 0 * X, 0 * X))))  # the grid, without weight
        marginals = Marginals.of(own := self._expansion.near(rule.nodes), rule, index)
        X = np.where(is_held, X, marginals.typical)
        site, features = int(np.argmax(marginals.inputs == index)), own.features(X)
        warn_if_beyond((inputs_beyond(own.basis, X) & is_held).mean(axis=0), "the grid")
        if index not in marginals.inputs:  # the function does not depend on it
            features[site] = np.tile(marginals.means[site], (len(X), 1))
        effect = next(islice(main_effects(own.weights, marginals), site, None))
        return self._answer(features[site] @ effect + self._level)

    @on_one_blas_thread
    @with_own_optimizer
    def minimize(self, bounds: Any) -> Minimum:
        """Search a box for the function's least value. For the greatest, search `-f`.

        Each input in turn is searched over its whole range, from many starts, and a gradient method
        finishes. That finds far more than a local method does, but is no proof. If the sites mix
        inputs, there is only the gradient method, from the best points of a sample.

        Args:
            bounds: A pair (low, high) for each input, a `scipy.optimize.Bounds`, or a frame such
                as `X.agg(["min", "max"])`.

        Returns:
            A named tuple of `x`, of shape (n_inputs,), and the value `fun`.

        Raises:
            ValueError: If the bounds do not suit the function, or the basis refuses them.
        """
        box = read_bounds(bounds, self.n_inputs, self._known_labels)[0].T
        x, value = minimize(self._expansion, box, self._known_rows)
        return Minimum(self._answer(x), self._answer(value + self._level))

    @property
    def network_names(self) -> tuple[str, ...]:
        """The names of the graphs that give the answers, for `network`."""
        return tuple(networks.LADDERS)

    @with_own_optimizer
    def network(
        self,
        name: str,
        *,
        x: ArrayLike | None = None,
        inputs: Sequence[Any] | ArrayLike | None = None,
        site: int | None = None,
    ) -> Network:
        """Make one of the graphs that give the answers.

        The weights are a sum of trains, which the graphs take one by one. Here they are joined into
        one train, that of the first draw if there are draws. A learnt basis's `level` is left out.

        Args:
            name: One of `network_names`.
            x: A point, for the graphs of the value and the section. The default is zero.
            inputs: For the integrals, as for `moments`. By default each input is fixed at `x`.
            site: The open site, or the site of the total effect. The default is the middle one.

        Returns:
            A `Network`, to inspect, contract or draw.

        Raises:
            ValueError: If no graph has this name, or an argument does not suit the function.
        """
        ladder = networks.LADDERS[choice(name, "name", networks.LADDERS)]
        n_sites = len(self._expansion.own.sizes)
        site = n_sites // 2 if site is None else integer(site, "site", 0, n_sites - 1)
        if inputs is not None and ladder not in networks.AT_A_POINT:
            return networks.live_network(ladder, *self._integrand(inputs), site)
        x = np.zeros(self.n_inputs) if x is None else self._read(x, "x")
        point = as_rows(x, self.n_inputs, "x")
        if len(point) != 1:
            raise ValueError(f"x must be one row, but has {len(point)}")
        own = self._expansion.near(point)
        marginals = Marginals.at(point[0], own.features(point))
        return networks.live_network(ladder, own.weights, marginals, site)

    def __neg__(self) -> "TrainFunction":
        return weighted_sum([(-1.0, self)])

    def __repr__(self) -> str:
        draws = "" if self._is_single else f", {self._expansion.own.n_functions} draws"
        return f"<TrainFunction of {self.n_inputs} inputs{draws}>"

    def _fields_for_jax(self) -> tuple[dict[str, Any], dict[str, Any]]:
        fields = vars(self) | {"_expansion": self._expansion.padded()}
        return fields, {"_known_rows": fields.pop("_known_rows")}

    def _read(self, X: ArrayLike, name: str = "X") -> Floats:
        return read_numbers(X, name, self._known_labels, one_row=self.n_inputs > 1)[0]

    def _integrand(self, inputs: Any) -> tuple[TrainSum, Marginals]:
        rule = read_inputs(inputs, self._expansion.basis, self._known_labels)
        own = self._expansion.near(rule.nodes)
        return own.weights, Marginals.of(own, rule)

    def _for_rows(self, X: Any, values: Array) -> Array:
        """With one input, a longer vector is a column of rows."""
        is_point = np.shape(X) in ((), (self.n_inputs,))
        return self._answer(values[0] if is_point else values)

    def _answer(self, values: Array) -> Array:
        return values[..., 0][()] if self._is_single else values


def weighted_sum(terms: Sequence[tuple[float, TrainFunction]]) -> TrainFunction:
    """Some functions times their factors. If there are several, `Expansion.plus` must take them."""
    expansion = reduce(Expansion.plus, (f._expansion.times(factor) for factor, f in terms))
    level = sum(factor * f._level for factor, f in terms)
    return replace(terms[0][1], _expansion=expansion, _level=level)


def function_of(
    basis: Basis,
    weights: TrainSum,
    additions: Sequence[Addition],
    is_single: bool,
    known_rows: Floats,
    known_labels: Sequence[Labels],
) -> TrainFunction:
    """A filter's function, for weights and rows that go with its basis. Sites that a
    `DerivativeBasis` has fused can have no additions."""
    inner, level = basis_of_values(basis), level_of(basis)
    expansion = Expansion(inner, weights, () if isinstance(inner, ValuesOnly) else tuple(additions))
    rows, labels = known_rows[:, : inner.n_inputs], [own[: inner.n_inputs] for own in known_labels]
    return TrainFunction(expansion, level, is_single, rows, current_optimizer(), tuple(labels))
