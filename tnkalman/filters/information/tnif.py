"""The tensor network information filter: the pure step, with a state kept for it."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnkalman.backends import Backend, by_name
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import missed_covariance, shortfall
from tnkalman.errors import NonFiniteError
from tnkalman.filters.blockwise import SMOOTHING_OVERFLOWS, BlockwiseFilter
from tnkalman.filters.information import checkpoints, inspection
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import LARGEST, WhitenedRows
from tnkalman.filters.information.settings import (
    EXACT_ROWS,
    TILE,
    InformationSettings,
    default_components,
)
from tnkalman.filters.information.smoothing import smooth_estimate
from tnkalman.filters.information.step import prior_estimate
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import (
    Measurements,
    Sweeps,
    ranks_for,
)
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.filters.streaming import CHUNK_ROWS, NO_ROWS, Progress
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.pauses import Work
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, integer

CHUNK_FLOATS = 2**19


class TNIF(BlockwiseFilter):
    """Online GP regression in information form, with the weights' mean as a tensor train.

    The information matrix is the prior's plus a few Kronecker products, each of which stands for
    a cluster of rows. The posterior is one Gaussian around the train, calibrated on the errors that
    the filter has made. On the first few hundred rows it is the exact GP's. An outlier counts for
    nearly nothing. This filter is the library's own, and is not in the paper.

    Args:
        basis: The features and their prior.
        noise_variance: The variance of the noise on y.
        mean_rank: A number or one for each bond, clipped to what the sizes allow.
        components: The most Kronecker products. One serves until the inputs are seen to depend on
            each other. By default there are 128 for two sites, down to 16 for nine or more.
        block: The most rows that one step takes. Rows wait until their block is full, and
            predictions count them meanwhile. The first eight blocks' worth of rows are kept and
            fitted together, and after that no row outlives its block.
        forgetting: Each row multiplies the information of those before it by this. With 1,
            nothing is forgotten.
        backend: "numpy" or "jax".

    Raises:
        ValueError: If an argument is out of range.
        MemoryLimitError: If a step would pass the memory limit.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> X = np.random.default_rng(0).uniform(-1, 1, (500, 3))
        >>> kf = tk.TNIF(tk.MercerBasis(X, lengthscale=1.0), noise_variance=1e-4, mean_rank=2)
        >>> _ = kf.update(X, np.sin(X.sum(axis=1)))
        >>> print(kf.predict([0.5, 0.5, 0.0]).mean.round(2))
        [0.84]
    """

    _settings: InformationSettings
    _takes_whole_batches = True
    _counts_shortfall = True
    _covariance_copies = 16

    def __init__(
        self,
        basis: Basis,
        noise_variance: float,
        mean_rank: int | Sequence[int] = 10,
        *,
        components: int | None = None,
        block: int = 256,
        forgetting: float = 1.0,
        backend: str = "numpy",
    ) -> None:
        super().__init__(basis, noise_variance)
        components = default_components(self._sizes) if components is None else components
        self._settings = InformationSettings(mean_rank, components, block, forgetting)
        self.backend = backend
        self._settings.require_room(self._sizes)
        self._whitening = Whitening(self._prior_factors)
        estimate = prior_estimate(self._settings, self._sizes)
        self._progress = Progress(InformationPosterior.of(by_name("numpy"), estimate, ()))

    @property
    @on_one_blas_thread
    def mean(self) -> TensorTrain:
        """The weights' posterior mean, as a train with cores of shape (R, I_d, R').

        It counts the waiting rows, which a copy of the filter takes as a short block. `predict`'s
        mean has a higher rank while rows wait and on the first rows, so it then differs a little.
        """
        estimate = self._posterior.absorb_waiting(self._ops, self._settings)
        return TensorTrain(self._whitening.unwhiten(estimate.mean))

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the mean's bonds after clipping, under the key "mean"."""
        return {"mean": inner_ranks(self._posterior.estimate.mean)}

    @property
    def nbytes(self) -> int:
        """The bytes of all arrays that the posterior holds.

        They are the mean, the components, the latest errors, the factors of the covariance, and the
        rows that are kept or wait. The last make it vary from row to row.
        """
        return sum({id(each): each.nbytes for each in _arrays_in(self._posterior)}.values())

    @property
    def _posterior(self) -> InformationPosterior:
        return self._progress.state

    @property
    def _sizes(self) -> list[int]:
        return [len(factor) for factor in self._prior_factors]

    @property
    def _chunk_rows(self) -> int:
        """Long, since a block that spans two chunks is predicted twice."""
        return max(CHUNK_FLOATS // sum(self._sizes), CHUNK_ROWS)

    def _whitened_features(self, X: Floats) -> list[Floats]:
        return self._whitening.features(self._features(X))

    def _advance(
        self, posterior: InformationPosterior, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[InformationPosterior, Prediction]:
        rows = WhitenedRows.new(features, y, noise).first(self._settings.full_block)
        rows = rows._replace(features=self._whitening.features(rows.features))
        is_safe = rows.are_within_range
        if not is_safe[0]:
            return posterior, NO_ROWS
        rows = rows if is_safe.all() else rows.first(int(is_safe.argmin()))
        posterior = posterior._replace(origins=posterior.origins or (uuid.uuid4().hex,))
        return posterior.advance(self._ops, self._settings, rows)

    def _is_finite(self, posterior: InformationPosterior) -> bool:
        return posterior.estimate.is_finite

    def _predict(self, posterior: InformationPosterior, features: list[Floats]) -> Prediction:
        return posterior.waiting.current.predict(self._ops, self._whitening.features(features))

    def _covariance(self, X: Floats) -> Floats:
        current, features = self._posterior.waiting.current, self._whitened_features(X)
        return current.covariance(self._ops, features) + missed_covariance(self.basis, X)

    def _smooth(self, rows: Measurements, sweeps: Sweeps) -> Work[None]:
        noise = rows.noise + shortfall(self.basis, rows.X).variance
        rows = rows._replace(noise=np.minimum(noise, LARGEST))
        ops, settings, before = self._ops, self._settings, self._posterior
        ranks = ranks_for(before.estimate.mean, sweeps)[1:-1]
        replace(settings, mean_rank=ranks).require_room(self._sizes)
        start = before.absorb_waiting(ops, settings)
        estimate = yield from smooth_estimate(
            ops, settings, start, self._whitened_features, rows, sweeps
        )
        if not estimate.is_finite:
            raise NonFiniteError(SMOOTHING_OVERFLOWS)
        posterior = InformationPosterior.of(ops, estimate, before.origins)
        self._progress = self._progress._replace(state=posterior)

    def _floats_per_prediction(self) -> int:
        n_given = max(self._settings.full_block, EXACT_ROWS)
        return 2 * (sum(self._sizes) + sum(self.ranks["mean"]) + n_given)

    def _predict_rows(self) -> int:
        return TILE

    def _ladders(self) -> dict[str, Ladder]:
        return inspection.LADDERS

    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: Floats | None, site: int | None
    ) -> Network:
        last = len(features) - 1
        site = len(features) // 2 if site is None else integer(site, "site", 0, last)
        estimate = self._posterior.absorb_waiting(self._ops, self._settings)
        return inspection.live_network(
            estimate, self._whitening, ladder, features, y, site, self._backend
        )

    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        inspection.trial_step(ops, self._settings, self._posterior, self._whitening)

    def _state_arrays(self) -> dict[str, Any]:
        return checkpoints.to_arrays(self._posterior)

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> InformationPosterior:
        return checkpoints.from_arrays(self._ops, self._settings, self._posterior, arrays, n_rows)


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _arrays_in(each)
