"""The tensor network information filter as users meet it, for one output or several."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import by_name
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.outputs import checkpoints
from tnkalman.filters.information.outputs.several import OutputFilters
from tnkalman.filters.information.periods import period_of_each
from tnkalman.filters.information.settings import AUTO, MAX_RANK, USUAL_RANK, InformationSettings
from tnkalman.filters.information.single import SingleTNIF
from tnkalman.filters.information.tuning.first_basis import blank_basis
from tnkalman.filters.prediction import Prediction
from tnkalman.reading import Labels, read_bounds
from tnkalman.reading.targets import count_outputs, find_output
from tnkalman.validation import positive, positive_each

Method = TypeVar("Method", bound=Callable[..., Any])


def _answering(method: Method) -> Method:
    """With several outputs, the method of this name in `OutputFilters` answers."""

    @wraps(method)
    def answer(kf: "TNIF", *arguments: Any, **keywords: Any) -> Any:
        if kf._outputs is None:
            return method(kf, *arguments, **keywords)
        return getattr(kf._outputs, method.__name__)(*arguments, **keywords)

    return cast(Method, answer)


def _changing(method: Method) -> Method:
    """With several outputs, the method of this name in `OutputFilters` gives the next ones."""
    answer = _answering(method)

    @wraps(method)
    def change(kf: "TNIF", *arguments: Any, **keywords: Any) -> None:
        kf._outputs = answer(kf, *arguments, **keywords)

    return cast(Method, change)


def _of_each(name: str, join: Callable[[list[Any]], Any] = tuple) -> Any:
    """A property that has a value for each output."""
    single = getattr(SingleTNIF, name)

    def get(kf: "TNIF") -> Any:
        if kf._outputs is None:
            return single.fget(kf)
        return join([getattr(each.own, name) for each in kf._outputs.each])

    return property(get, doc=single.__doc__)


class TNIF(SingleTNIF):
    """Online GP regression in information form, with the weights' mean as a tensor train.

    The information matrix is the prior's plus a few Kronecker products, each of which stands for
    a cluster of rows. The posterior is one Gaussian around the train, calibrated on the errors that
    the filter has made. On the first few hundred rows it is the exact GP's. An outlier counts for
    nearly nothing. This filter is the library's own, and is not in the paper.

    What you give it stays fixed, and what you leave out is learnt. To do that, it keeps a sample of
    up to 3,072 rows. It searches on them as its first rows arrive, and again after a change of the
    function or on new ground. That work, and each block's step, is spread over the
    rows that follow, and takes effect when it is done.

    If its first y has several columns, it learns each as an output. Answers then gain an axis over
    the outputs, and each attribute has a value for each.

    Args:
        basis: The features and their prior, or a list with one for each output. Without it, the
            filter learns the mean of y, each input's smoothness and relevance, and the order of the
            sites.
        noise_variance: The variance of the noise on y, or one for each output.
        mean_rank: A number or one for each bond, clipped to what the sizes allow; or "auto", to
            learn each bond's. The default is 10 with a basis, and "auto" without.
        max_rank: The highest rank that "auto" chooses, which bounds the memory and a row's time.
        bounds: A pair (low, high) for each input, if the basis is learnt. A dict, or a frame such
            as `X.agg(["min", "max"])`, names the inputs too. Without bounds, the basis widens as
            the rows leave its range.
        periods: A dict from an input's index or name to its period, if the basis is learnt. The
            function then repeats exactly in that input, whose bounds are not used. For a column of
            dates, give seconds or a duration.
        components: The most Kronecker products. One serves until the inputs are seen to depend on
            each other. By default there are 128 for two sites, down to 16 for nine or more.
        block: The most rows that one step takes. Rows wait until their block is full, and
            predictions count them meanwhile. The first eight blocks' worth of rows are kept and
            fitted together.
        forgetting: Each row multiplies the information of those before it by this. With 1,
            nothing is forgotten.
        backend: "numpy" or "jax".
        optimizer: The opt_einsum optimiser that orders each column of each graph, by name or as
            an object. A checkpoint holds a name, and "dp" in place of an object.

    Raises:
        ValueError: If an argument is out of range.
        MemoryLimitError: If a step would pass the memory limit.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> X = np.random.default_rng(0).uniform(-1, 1, (500, 3))
        >>> kf = tk.TNIF()
        >>> _ = kf.update(X, np.sin(X.sum(axis=1)))
        >>> print(kf.predict([0.5, 0.5, 0.0]).mean.round(2))
        [0.84]
    """

    _outputs: OutputFilters | None = None
    """If there are several, they hold all rows, and this filter's own state is not used."""

    def __init__(
        self,
        basis: Basis | Sequence[Basis] | None = None,
        noise_variance: ArrayLike | None = None,
        mean_rank: int | Sequence[int] | str | None = None,
        *,
        max_rank: int = MAX_RANK,
        bounds: Sequence[Sequence[float]] | None = None,
        periods: Mapping[int | str, float] | None = None,
        components: int | None = None,
        block: int = 256,
        forgetting: float = 1.0,
        backend: str = "numpy",
        optimizer: Any = "dp",
    ) -> None:
        learns = basis is None, noise_variance is None
        rank = (AUTO if basis is None else USUAL_RANK) if mean_rank is None else mean_rank
        box: Any
        box, labels = (None, ()) if bounds is None else read_bounds(bounds)
        settings = InformationSettings(
            rank, components, block, forgetting, max_rank, box, *learns, optimizer, periods
        )
        if settings.periods and labels:
            period_of_each(settings.periods, len(labels), labels)
        self._settings, self.backend = settings, backend
        first = blank_basis(np.zeros(settings.n_inputs or 1)) if basis is None else basis
        filters = []
        for own, noise in _pair_up(first, 1.0 if noise_variance is None else noise_variance):
            self._start(own, noise, labels)
            filters.append(copy.copy(self))
        self._outputs = OutputFilters.of(filters) if len(filters) > 1 else None

    @wraps(SingleTNIF.update)
    def update(self, X: ArrayLike, y: ArrayLike, **options: Any) -> Prediction:
        outputs = self._outputs
        if outputs is None and not self._snapshot.n_rows:
            count = count_outputs(X, y, self._state.n_inputs(self._settings))
            outputs = OutputFilters.of([self] * count) if count > 1 else None
        if outputs is None:
            return super().update(X, y, **options)
        self._outputs, made = outputs.update(X, y, **options)
        return made

    predict, forecast = _answering(SingleTNIF.predict), _answering(SingleTNIF.forecast)
    predict_covariance = _answering(SingleTNIF.predict_covariance)
    predictor, summary = _answering(SingleTNIF.predictor), _answering(SingleTNIF.summary)
    mean_function = _answering(SingleTNIF.mean_function)
    sample_functions = _answering(SingleTNIF.sample_functions)
    network, step_cost = _answering(SingleTNIF.network), _answering(SingleTNIF.step_cost)
    refit, smooth = _changing(SingleTNIF.refit), _changing(SingleTNIF.smooth)
    basis, mean, ranks = _of_each("basis"), _of_each("mean"), _of_each("ranks")
    n_waiting = _of_each("n_waiting", np.array)
    normalized_innovation = _of_each("normalized_innovation", np.array)

    @property
    def noise_variance(self) -> Any:
        """The variance of the noise on y: as given, or as learnt so far, which is 1 before any row.

        A value that you set holds for the rows that follow, and the noise is no longer learnt.
        """
        return super().noise_variance if self._outputs is None else self._outputs.noise_variance

    @noise_variance.setter
    def noise_variance(self, value: ArrayLike) -> None:
        if self._outputs is None:
            self._fix_noise(value)
        else:
            self._outputs = self._outputs.with_noise(value)

    @property
    def backend(self) -> str:
        """The library that runs the steps, "numpy" or "jax". It can be set at any time."""
        return self._backend

    @backend.setter
    def backend(self, name: str) -> None:
        by_name(name)
        self._backend, self._outputs = name, self._outputs and self._outputs.with_backend(name)

    @property
    def n_rows(self) -> int:
        """The number of rows learnt so far, by any output."""
        return (self._outputs or self._snapshot).n_rows

    @property
    def nbytes(self) -> int:
        """The bytes of all arrays that the posterior holds. The rows that are kept or wait make it
        vary from row to row, within a bound."""
        return (self._outputs or self._snapshot.state).nbytes

    @property
    def output_names(self) -> Labels:
        """The names of several outputs, in the order of the answers, if y came with any."""
        return self._outputs.names if self._outputs else ()

    def output(self, which: int | str) -> "TNIF":
        """Copy the filter of one output, as it stands without the help of any other.

        Args:
            which: The output's index or name.

        Returns:
            A TNIF of a single output, whose graphs you can inspect.

        Raises:
            ValueError: If there is no such output.
        """
        filters = [each.own for each in self._outputs.each] if self._outputs else [self]
        own = filters[find_output(which, len(filters), self.output_names)]
        return cast(TNIF, own._branch(n_outputs=1))

    def _record(self) -> dict[str, Any]:
        return super()._record() if self._outputs is None else checkpoints.to_record(self._outputs)

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        if "outputs" not in record:
            return super()._restore(record)
        outputs = checkpoints.from_record(record)
        model = copy.copy(cast(Self, outputs.each[0].own))
        model._outputs = outputs
        return model

    @classmethod
    def _before_any_row(cls, record: dict[str, Any]) -> Self:
        basis, noise = record["basis"], record["noise_variance"]
        if not (learnt := record["state"].get("tuning", {}).get("learns", ())):
            return super()._before_any_row(record)
        model = cls(
            None if "basis" in learnt else basis,
            None if "noise_variance" in learnt else noise,
            **record["options"],
        )
        model._start(basis, positive(noise, "noise_variance"))
        return model

    def __repr__(self) -> str:
        if self._outputs is None:
            return super().__repr__()
        return f"<TNIF of {len(self._outputs.each)} outputs, after {self.n_rows:,} rows>"


def outputs_of(kf: TNIF) -> OutputFilters | None:
    return kf._outputs


def set_outputs(kf: TNIF, outputs: OutputFilters) -> None:
    kf._outputs = outputs


def _pair_up(basis: Any, noise: Any) -> list[tuple[Basis, float]]:
    """Each output's basis and noise variance."""
    is_list = isinstance(basis, list | tuple) and len(basis) > 1 and not isinstance(basis, Basis)
    bases = basis if is_list else [basis] * np.size(noise)
    if len(bases) < 2:
        return [(basis, positive(noise, "noise_variance"))]
    if len({getattr(each, "n_inputs", None) for each in bases}) > 1:
        raise ValueError("the outputs' bases must all have the same number of inputs")
    return list(zip(bases, positive_each(noise, len(bases), "noise_variance", "output").tolist()))
