"""A TNIF's predictions as a frozen function, which runs on numpy and on jax."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Array, Backend
from tnkalman.backends.ordering import Optimizer, with_own_optimizer
from tnkalman.backends.pytrees import Pytree, capacity_for
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.reach import missed_variance
from tnkalman.bases.remainder import Remainder
from tnkalman.filters.information.conditioning import Conditioned
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.settings import EXACT_ROWS, TILE
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.tangent_space import ProjectedRows
from tnkalman.filters.information.tuning.blind_spots import BlindSpots
from tnkalman.filters.prediction import Prediction
from tnkalman.reading import Labels, read_on
from tnkalman.trains.norms import site_norms
from tnkalman.trains.stacking import StackedFeatures, padded

LEAST_DIFFERENTIATED = 1e-150
"""Below this prior variance, the slope of a ratio of variances would overflow."""


class Predictive(NamedTuple):
    """All of a state that its predictions read."""

    feature_map: FeatureMap
    given: Conditioned
    remainder: Remainder | None
    spots: BlindSpots

    @classmethod
    def of(cls, state: InformationState) -> "Predictive":
        tuning, given = state.tuning, state.waiting.current
        return cls(tuning.feature_map, given, tuning.remainder(), tuning.blind_spots)

    def at(self, ops: Backend, X: Array) -> Prediction:
        """For up to a tile of rows."""
        basis, spots, xp = self.feature_map.basis, self.spots, ops.xp
        psi = self.feature_map.features(X, ops).array
        is_faint = site_norms(ops, psi).prod(axis=0)[:, None] < LEAST_DIFFERENTIATED
        features = StackedFeatures(
            xp.where(is_faint, ops.constant(psi), psi), self.feature_map.sizes
        )
        mean, variance = self.given.explain(ops, features).prediction
        if spots.are_open:
            variance = variance + spots.variance(spots.loadings(X, xp), xp)
        if self.remainder:
            variance = variance + missed_variance(basis, self.remainder, X, xp)
        return Prediction(xp.atleast_1d(mean + prior_mean(basis, X)), xp.atleast_1d(variance))

    def padded(self) -> "Predictive":
        """With shapes that do not depend on the number of rows that wait. A row of zeros that has a
        1 in the Cholesky factor explains nothing."""
        (gaussian, points, root, whitened, _), spots = self.given, self.spots
        capacity = capacity_for(max(len(whitened), EXACT_ROWS * (gaussian.space is None)))
        if points is None:
            sizes = self.feature_map.sizes
            zeros = StackedFeatures(np.zeros((len(sizes), 1, max(sizes))), sizes)
            points = gaussian.at(NUMPY, zeros).points
        points = ProjectedRows.of_arrays([padded(a, len(a), capacity) for a in points.arrays])
        root = padded(root, capacity, capacity)
        np.fill_diagonal(root[len(whitened) :, len(whitened) :], 1.0)
        given = Conditioned(gaussian, points, root, padded(whitened, capacity))

        width, n_explaining = len(spots.root) + 1, capacity_for(len(spots.explained))
        spots = spots._replace(
            root=padded(spots.root, width - 1, width),
            scores=padded(spots.scores, width - 1),
            explained=padded(spots.explained, n_explaining, width),
        )
        return self._replace(given=given, spots=spots)


Terms = Sequence[tuple[float, Predictive]]
"""Independent functions, each with its factor in their sum."""


@dataclass(frozen=True, eq=False, repr=False)
class FrozenPredictor(Pytree):
    """What `TNIF.predictor` gives: a function from X to the `Prediction` of `predict`.

    It stays as it is when the filter goes on learning. It is a jax pytree, and works under `jit`,
    `vmap` and `grad`, inside `jax.enable_x64(True)`. As the argument of a jitted function, it is
    compiled again when the filter's basis or one of its ranks has changed.
    """

    _outputs: Sequence[Terms]
    _optimizer: Optimizer
    _known_labels: tuple[Labels, ...]

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(over="ignore", under="ignore")
    def __call__(self, X: ArrayLike) -> Prediction:
        """Predict the latent function's mean and variance, without noise.

        Args:
            X: The inputs, of shape (rows, n_inputs), or (n_inputs,) for one row.

        Returns:
            A `Prediction`, with arrays of shape (rows,), or (rows, outputs) for several outputs.
            They are jax's if X is, or if the predictor has passed through jax.

        Raises:
            ValueError: If the shape is wrong. On numpy, also if a value is not finite or the basis
                refuses a row; jax gives NaN there.
        """
        frozen, ops = self._with_backend_for(X)
        basis = self._outputs[0][0][1].feature_map.basis
        rows = read_on(ops.xp, X, basis.n_inputs, self._known_labels)
        made = [_in_tiles(ops, terms, rows) for terms in frozen._outputs]
        return made[0] if len(made) == 1 else Prediction(*ops.xp.stack(ops.xp.asarray(made), -1))

    def __repr__(self) -> str:
        return "<FrozenPredictor of a TNIF>"

    def _fields_for_jax(self) -> tuple[dict[str, Any], dict[str, Any]]:
        outputs = [[(factor, each.padded()) for factor, each in own] for own in self._outputs]
        return vars(self) | {"_outputs": outputs}, {}


def _in_tiles(ops: Backend, terms: Terms, X: Array) -> Prediction:
    """A loop over tiles keeps the memory, and the size of jax's program, the same for any number of
    rows."""
    xp, count = ops.xp, len(X)
    if not count:
        return Prediction(X[:, 0], X[:, 0])

    def of_tile(carry: None, tile: Array) -> tuple[None, Array]:
        scaled = (xp.asarray([f, f * f])[:, None] * xp.stack(own.at(ops, tile)) for f, own in terms)
        return carry, sum(scaled, xp.zeros(()))

    n_tiles = -(-count // TILE)
    tiles = xp.pad(X, ((0, -count % n_tiles), (0, 0)), "edge").reshape(n_tiles, -1, X.shape[1])
    _, made = ops.scan([of_tile] * n_tiles, None, ops.stacked(tiles))
    return Prediction(*xp.concatenate(list(made), axis=1)[:, :count])
