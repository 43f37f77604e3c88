"""The information filter of one output: the pure step, with a state kept for it."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.backends.ordering import with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import shortfall
from tnkalman.errors import NonFiniteError
from tnkalman.filters.blockwise import SMOOTHING_OVERFLOWS, BlockwiseFilter
from tnkalman.filters.filter import SHORTFALL
from tnkalman.filters.information import checkpoints, inspection
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.functions import function_weights
from tnkalman.filters.information.new_ground_draws import draw_additions
from tnkalman.filters.information.pacing import StreamState
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.predictor import FrozenPredictor, Predictive
from tnkalman.filters.information.rows import LARGEST
from tnkalman.filters.information.settings import (
    EXACT_ROWS,
    TILE,
    InformationSettings,
)
from tnkalman.filters.information.smoothing import smooth_estimate
from tnkalman.filters.information.state import InformationState, Sighting
from tnkalman.filters.information.tuning.state import Reason, Tuning
from tnkalman.filters.information.tuning.summary import summarize
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements, Sweeps, ranks_for
from tnkalman.filters.streaming import Snapshot
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.memo import Memo
from tnkalman.pauses import Work, run_to_end
from tnkalman.questions.expansion import Addition
from tnkalman.reading import Labels, read_numbers, read_rows
from tnkalman.tables import Text
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.sums import TrainSum
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, as_floats, as_rows, integer, positive

JUDGED_ROWS = 32
"""Among fewer rows, an ordinary one often passes for an outlier until more have come."""
OUTLIERS = "outliers"
SET_ASIDE = (
    "This filter has set aside rows whose y lies far from all that it expected. It learns them "
    "only if later rows bear them out. summary() counts them."
)


class SingleTNIF(BlockwiseFilter):
    """`TNIF` adds the constructor, and the layer for several outputs."""

    _settings: InformationSettings
    _sighted: Memo
    _labelled: Memo
    _takes_whole_batches = True
    _covariance_copies = 16

    @abstractmethod
    def __init__(self) -> None:
        """Set the settings and the backend, and call `_start`."""

    @property
    def basis(self) -> Basis:
        """The features and their prior: as given, or as learnt so far.

        A learnt basis does not change, but the filter replaces it as it goes on tuning. Any other
        filter can take it, and adds its `level`, the prior mean of y, to what the weights give.

        Raises:
            ValueError: If the basis is to be learnt, and there has been no row yet.
        """
        if self._is_blank:
            raise ValueError("this filter learns its basis from its rows, and has had none yet")
        basis, labels = self._basis, self._snapshot.labels
        if labels and self._settings.learns_basis:
            assert isinstance(basis, LearntBasis)
            return self._labelled.get(basis, labels, lambda: basis._with_labels(labels))
        return basis

    @property
    def noise_variance(self) -> float:
        return self._state.tuning.noise

    @noise_variance.setter
    def noise_variance(self, value: float) -> None:
        self._fix_noise(value)

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(all="ignore")
    def _fix_noise(self, value: Any) -> None:
        value = positive(value, "noise_variance")
        state = self._snapshot.state.settled(super()._ops, self._settings)
        tuning = state.tuning._replace(noise=value)
        settings = replace(self._settings, learns_noise=False)
        if not settings.tunes:
            first = Tuning.first(tuning.feature_map, tuning.noise)
            tuning = first._replace(n_uncounted=tuning.n_uncounted)
        snapshot = self._snapshot_with(state._replace(tuning=tuning))
        self._settings, self._snapshot = settings, snapshot

    @property
    @on_one_blas_thread
    @with_own_optimizer
    def mean(self) -> TensorTrain:
        """The weights' posterior mean, as a train with cores of shape (R, I_d, R').

        It counts the waiting rows, which a copy of the filter takes as a short block. `predict`'s
        mean has a higher rank while rows wait and on the first rows, so it then differs a little.
        """
        estimate = self._posterior.absorb_waiting(self._ops, self._settings)
        return TensorTrain(self._feature_map.whitening.unwhiten(estimate.answer))

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the mean's bonds, after clipping or as learnt, under the key "mean"."""
        space = self._posterior.gaussian.space
        assert space
        return {"mean": inner_ranks(space.right_frames)}

    @property
    def n_waiting(self) -> int:
        """How many of the `n_rows` learnt are waiting for their block's step."""
        return self._state.n_waiting

    @property
    def nbytes(self) -> int:
        return self._snapshot.state.nbytes

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(over="ignore", under="ignore")
    def forecast(self, X: ArrayLike, *, include_noise: bool = False) -> Prediction:
        """Predict the stream's next rows, with the drift that its latest errors show.

        The drift is a level, a gain and a slope for each input. It fades from row to row, so far
        ahead the forecast is `predict`'s. On independent rows it is so from the first. A row that
        `update` skips as missing counts as a step in time.

        Args:
            X: The inputs of the next rows, in their order: of shape (rows, n_inputs), or
                (n_inputs,) for one row.
            include_noise: Whether the variance is that of a reading. It then follows the recent
                errors, and if the filter tunes itself, how the noise depends on the inputs.

        Returns:
            A `Prediction`, with arrays of shape (rows,).

        Raises:
            ValueError: If the shape is wrong, a value is not finite, or the basis refuses a row.
        """
        X, _ = self._read_rows(X)
        current, forecaster, _ = self._shaped_for(self._snapshot.state, X)
        return forecaster.forecast(current.tuning, X, self._predict_checked(X), include_noise)

    def predictor(self) -> FrozenPredictor:
        """Freeze `predict` as a function, which jax can compile and differentiate.

        Returns:
            A `FrozenPredictor`, which stays as it is from now on.

        Raises:
            ValueError: If the filter has had no row, and does not know its number of inputs.
        """
        if not self._state.n_inputs(self._settings):
            raise ValueError("this filter has had no row, and so does not know its inputs yet")
        return FrozenPredictor(
            [[(1.0, Predictive.of(self._state))]], self._optimizer, self._known_labels
        )

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(all="ignore")
    def refit(self) -> None:
        """Search now for all that the filter learns, on the rows that it keeps.

        Until a stream has had 3,072 rows, it keeps them all, and the result takes over unless it
        errs far more on the latest ones. Later the running filter knows more rows than the search,
        and stays unless the result is better on held-out rows. An error or an interrupt leaves the
        filter as it was.

        Raises:
            ValueError: If the filter was given its basis, noise and rank, and so keeps no rows.
        """
        if not self._settings.tunes:
            raise ValueError(
                "this filter was given its basis, noise_variance and mean_rank, so it has nothing "
                "to search for. To solve its mean again, call smooth"
            )
        if self._state.tuning.kept.size + self.n_waiting:
            state = run_to_end(self._state.end_block(super()._ops, self._settings, Reason.REFIT))
            self._warn_of_outliers(state)
            self._snapshot = self._snapshot_with(state)

    @with_own_optimizer
    def summary(self) -> Text:
        """Describe the noise, the rows that were set aside, the last search, and the ranks; and a
        learnt basis input by input.

        An input's relevance is about the share of the learnt function's variance that depends on
        it. Its length scale is how far the function varies with it, over the typical slope.

        Returns:
            A string that prints as a table.
        """
        if self._is_blank:
            return Text("A TNIF that has had no rows, and so has learnt no basis yet.")
        (tuning, posterior), _, job = self._snapshot.state
        ranks = self.ranks["mean"]
        return summarize(self._settings, tuning, posterior, self.n_rows, ranks, bool(job))

    @property
    def _state(self) -> InformationState:
        return self._snapshot.state.current

    def _snapshot_with(self, state: InformationState) -> Snapshot:
        return self._snapshot._replace(state=self._snapshot.state.followed_by(state))

    @property
    def _posterior(self) -> InformationPosterior:
        return self._state.posterior

    @property
    def _feature_map(self) -> FeatureMap:
        return self._state.tuning.feature_map

    @property
    def _basis(self) -> Basis:
        return self._feature_map.basis

    @property
    def _prior_factors(self) -> tuple[Floats, ...]:
        return self._feature_map.factors

    @property
    def _is_blank(self) -> bool:
        return self._settings.learns_basis and not self.n_rows

    @property
    def _known_rows(self) -> Floats:
        return np.vstack([self._state.tuning.kept.X, self._state.tuning.waiting.X])

    @property
    def _ops(self) -> Backend:
        return self._state.backend(super()._ops, self._settings)

    @with_own_optimizer
    def _start(self, basis: Basis, noise: float, labels: Labels = ()) -> None:
        self._sighted, self._labelled = Memo(), Memo()
        state = InformationState.first(self._settings, basis, noise)
        self._snapshot = Snapshot(StreamState.of(state), labels=labels)

    def _branch(self, labels: Labels = (), **settings: Any) -> Self:
        """A copy with caches of its own, any new names for its inputs, and these settings."""
        result = copy.copy(self)
        result._sighted, result._labelled = Memo(), Memo()
        result._snapshot = self._snapshot._replace(labels=labels or self._snapshot.labels)
        result._settings = replace(self._settings, **settings)
        return result

    def _read_rows(self, X: ArrayLike, y: ArrayLike | None = None) -> tuple[Floats, Labels]:
        """Until the number of inputs is known, a vector is one row, unless y has as many values."""
        if n_inputs := self._state.n_inputs(self._settings):
            return read_rows(X, n_inputs, self._known_labels)
        X, labels = read_numbers(X, "X")
        if X.ndim < 2 and y is not None and as_floats(y, "y").size == X.size:
            return as_rows(X, 1), ()
        return as_rows(X, max(X.shape[-1], 1) if X.ndim else 1), labels

    def _prior_mean(self, X: Floats) -> float:
        return 0.0

    def _noise_of_rows(self, given: ArrayLike | None, count: int) -> Floats:
        is_learnt = given is None and self._settings.learns_noise
        return np.zeros(count) if is_learnt else super()._noise_of_rows(given, count)

    def _check_chunks(self, X: Floats) -> Iterator[tuple[slice, list[Floats]]]:
        return self._chunks(X, max(len(X), 1))

    def _step_inputs(self, X: Floats) -> list[Floats]:
        """The basis can change with any block, so the state is handed the inputs themselves."""
        return [X]

    def _advance(
        self, state: StreamState, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[StreamState, Prediction]:
        rows = Measurements(features[0], y, noise)
        state = self._shaped_for(state, rows.X, self._snapshot.labels)
        seen = self._sight_of_one(state.current, rows.X)
        state, made, complaint = state.advance(super()._ops, self._settings, rows, seen)
        self._warn_once(complaint)
        self._warn_of_outliers(state.current)
        return state, made

    def _shaped_for(
        self, state: StreamState, X: Floats, labels: Labels | None = None
    ) -> StreamState:
        current = state.current.shaped_for(self._settings, X, labels)
        return state if current is state.current else StreamState.of(current)

    def _after_gap(self, state: StreamState, n_rows: int) -> StreamState:
        return state._replace(forecaster=state.forecaster.after_gap(state.current.tuning, n_rows))

    def _warn_of_outliers(self, state: InformationState) -> None:
        estimate, _, waiting, _ = state.posterior
        if (estimate.n_outliers or waiting.has_outlier) and state.n_rows >= JUDGED_ROWS:
            self._warn_once(SET_ASIDE, OUTLIERS)

    def _is_finite(self, state: StreamState) -> bool:
        return state.current.posterior.estimate.is_finite

    def _predict(self, state: StreamState, features: list[Floats]) -> Prediction:
        current = state.current.shaped_for(self._settings, X := features[0])
        return current.predict(X, self._sight_of_one(current, X))

    def _sight_of_one(self, state: InformationState, X: Floats) -> Sighting | None:
        """A loop predicts a row and then learns it, which takes the same work."""
        if len(X) > 1:
            return None
        return self._sighted.get(state, X.tobytes(), lambda: state.sight(X))

    def _covariance(self, X: Floats) -> Floats:
        return self._state.shaped_for(self._settings, X).covariance(X)

    def _function_weights(self, count: int, random: np.random.Generator | None) -> TrainSum:
        return function_weights(self._posterior, self._feature_map, count, random)

    def _drawn_additions(self, count: int, random: np.random.Generator) -> Sequence[Addition]:
        return draw_additions(self._state.tuning, count, random)

    def _smooth(self, rows: Measurements, sweeps: Sweeps) -> Work[None]:
        noise = rows.noise + shortfall(self._basis, rows.X).variance
        rows = rows._replace(noise=np.minimum(noise, LARGEST))
        ops, settings, (tuning, before) = self._ops, self._settings, self._state
        ranks = ranks_for(before.estimate.mean, sweeps)[1:-1]
        replace(settings, mean_rank=ranks).require_room(tuning.feature_map.sizes)
        start = before.absorb_waiting(ops, settings)
        start = start if sweeps.rank is None else start._replace(answer_ranks=())
        estimate = yield from smooth_estimate(
            ops, settings, start, tuning.feature_map.features, rows, sweeps
        )
        if not estimate.is_finite:
            raise NonFiniteError(SMOOTHING_OVERFLOWS)
        posterior = InformationPosterior.of(ops, estimate, before.origins)
        state = InformationState(tuning.after_block(settings, before), posterior)
        self._snapshot = self._snapshot_with(state)

    def _floats_per_prediction(self) -> int:
        n_given = max(self._settings.full_block, EXACT_ROWS)
        return 2 * (sum(self._feature_map.sizes) + sum(self.ranks["mean"]) + n_given)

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
            estimate, self._feature_map.whitening, ladder, features, y, site, self._backend
        )

    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        inspection.trial_step(ops, self._settings, self._posterior, self._feature_map.whitening)

    def _options(self) -> dict[str, Any]:
        return self._settings.as_options(self._feature_map.sizes) | {"backend": self._backend}

    def _given_arguments(self) -> list[str]:
        learns = self._settings.learns_basis, self._settings.learns_noise
        return [each for each, own in zip(super()._given_arguments(), learns) if not own]

    def _state_arrays(self) -> dict[str, Any]:
        return checkpoints.to_arrays(self._settings, self._snapshot.state)

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> StreamState:
        return checkpoints.from_arrays(super()._ops, self._settings, self._state, arrays, n_rows)


class TNIFContents(NamedTuple):
    """All that a TNIF holds, for the code that merges filters or fits one on Dask."""

    settings: InformationSettings
    state: InformationState
    known_labels: tuple[Labels, Labels]
    """The columns' names that the filter has met, and those of its basis."""


def contents_of(kf: SingleTNIF) -> TNIFContents:
    return TNIFContents(kf._settings, kf._state, kf._known_labels)


def replace_contents(
    kf: SingleTNIF, settings: InformationSettings, snapshot: Snapshot, complaint: str = ""
) -> None:
    """Change the filter in place. The `complaint` is of rows beyond its basis."""
    kf._warn_once(complaint)
    kf._warn_of_outliers(snapshot.state)
    kf._settings, kf._snapshot = settings, snapshot._replace(state=StreamState.of(snapshot.state))


def blank_copy(kf: SingleTNIF, settings: InformationSettings, basis: Basis) -> SingleTNIF:
    """A filter without rows, for a model's own use. It warns of nothing."""
    result = copy.copy(kf)
    result._settings, result._warned_of = settings, frozenset({SHORTFALL, OUTLIERS})
    result._start(basis, 1.0 if settings.learns_noise else kf.noise_variance)
    return result
