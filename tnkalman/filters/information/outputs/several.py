"""A TNIF's several outputs. Each public method stands in for the TNIF's of the same name.

An output with far fewer rows than another tries that one as its helper, and tries again whenever
either has grown by half. All of this goes by counts of rows, so nothing depends on the batching.
"""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from tnkalman.backends.ordering import Optimizer, with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.filters.information.outputs.link import Terms, can_help, predict_sum
from tnkalman.filters.information.outputs.output import Output
from tnkalman.filters.information.predictor import FrozenPredictor, Predictive
from tnkalman.filters.information.single import SingleTNIF, contents_of
from tnkalman.filters.prediction import Prediction
from tnkalman.questions.function import TrainFunction, weighted_sum
from tnkalman.questions.several import OutputFunctions
from tnkalman.reading import Labels
from tnkalman.reading.targets import read_noises, read_targets
from tnkalman.tables import Text
from tnkalman.validation import Floats, Integers, as_generator, positive_each

Result = TypeVar("Result")

GROWTH = 1.5
SCARCE = 2
"""A new helper must have this many times the rows. Trials among all outputs would multiply a row's
time."""


class OutputFilters(NamedTuple):
    each: tuple[Output, ...]
    names: Labels = ()
    n_rows: int = 0
    """The rows that any output has learnt."""

    @classmethod
    def of(
        cls, filters: Sequence[SingleTNIF], names: Labels = (), n_rows: int = 0
    ) -> "OutputFilters":
        each = tuple(Output(kf._branch(n_outputs=len(filters))) for kf in filters)
        return cls(each, names, n_rows)

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(all="ignore")
    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise_variance: ArrayLike | None = None,
        skip_missing: bool = False,
        progress: bool = False,
    ) -> tuple["OutputFilters", Prediction]:
        X, labels, Y, names = self._read(X, y, skip_missing)
        noise = self._read_noises(noise_variance, Y, names)
        after, made, start = self._with_labels(labels), np.empty((2, *Y.shape)), 0
        stages = _stages(self._counts + np.cumsum(np.r_[np.zeros_like(Y[:1]), ~np.isnan(Y)], 0))
        has_grown = stages[1:] > stages[:-1]
        ends = np.append(np.flatnonzero(has_grown.any(axis=1)) + 1, len(X))
        with tqdm(total=len(X), unit="row") if progress else nullcontext() as bar:
            while start < len(X):
                is_trying = any(each.trial for each in after.each)
                rows = slice(start, start + 1 if is_trying else ends[ends > start][0])

                def learn(k: int, output: Output, rows: slice = rows) -> Output:
                    own = None if noise is None else noise[rows, k]
                    output, made[:, rows, k] = output.update(X[rows], Y[rows, k], own)
                    return output

                where = f"counting rows from row {start}, " * bool(start)
                after = after._replace(each=after._map(learn, where))
                after, start = after._with_trials(has_grown[rows.stop - 1]), rows.stop
                if bar is not None:
                    bar.update(start - bar.n)
        n_rows = self.n_rows + int(np.count_nonzero(~np.isnan(Y).all(axis=1)))
        return OutputFilters(after.each, names, n_rows), Prediction(*made)

    @on_one_blas_thread
    def predict(self, X: ArrayLike) -> Prediction:
        rows, _ = self._longest._read_rows(X)
        return Prediction(*np.stack([predict_sum(each.terms, rows) for each in self.each], -1))

    @on_one_blas_thread
    def forecast(self, X: ArrayLike, *, include_noise: bool = False) -> Prediction:
        rows, _ = self._longest._read_rows(X)
        models = [each.answering_link or each.own for each in self.each]
        made = [each.forecast(rows, include_noise=include_noise) for each in models]
        return Prediction(*np.stack(made, -1))

    def predict_covariance(self, X: ArrayLike) -> Floats:
        rows, _ = self._longest._read_rows(X)
        parts = ([f**2 * kf.predict_covariance(rows) for f, kf in each.terms] for each in self.each)
        return np.stack([np.sum(each, axis=0) for each in parts], -1)

    def predictor(self) -> FrozenPredictor:
        frozen = self._longest.predictor()
        row = np.zeros((1, self._longest._basis.n_inputs))

        def predictive(kf: SingleTNIF) -> Predictive:
            settings, state, _ = contents_of(kf)
            return Predictive.of(state.shaped_for(settings, row))

        terms = [[(factor, predictive(kf)) for factor, kf in each.terms] for each in self.each]
        return replace(frozen, _outputs=terms)

    def mean_function(self) -> OutputFunctions:
        return self._functions(SingleTNIF.mean_function)

    def sample_functions(self, n: int, random_state: Any = 0) -> OutputFunctions:
        random = as_generator(random_state)
        return self._functions(lambda kf: kf.sample_functions(n, random))

    def refit(self) -> "OutputFilters":
        def refit(_: int, output: Output) -> Output:
            return output._replace(trial=None).changed(SingleTNIF.refit)

        return self._replace(each=self._map(refit)).with_links()

    def smooth(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise_variance: ArrayLike | None = None,
        skip_missing: bool = False,
        **options: Any,
    ) -> "OutputFilters":
        rows, _, Y, _ = self._read(X, y, skip_missing)
        noise = self._read_noises(noise_variance, Y, self.names)

        def smooth(k: int, output: Output) -> Output:
            if np.isnan(Y[:, k]).all():
                return output
            own, given = copy.copy(output.own), None if noise is None else noise[:, k]
            own.smooth(rows, Y[:, k], noise_variance=given, skip_missing=True, **options)
            return output._replace(own=own)

        return self._replace(each=self._map(smooth))

    def summary(self) -> Text:
        def describe(k: int, output: Output) -> str:
            lines = [f"Output {self._name(k)}. {output.own.summary()}"]
            if link := output.answering_link:
                lines.append(
                    f"It answers as {link.given[-1][0]:.4g} times output "
                    f"{self._name(link.helper)} plus a rest, which has erred less than that.\n"
                    f"The rest: {link.rest.summary()}"
                )
            return "\n\n".join(lines)

        return Text("\n\n".join(self._map(describe)))

    def network(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError("each output has its own graphs. Ask those of one, from kf.output(0)")

    def step_cost(self) -> NoReturn:
        self.network()

    @property
    def noise_variance(self) -> Floats:
        return np.array([each.terms[-1][1].noise_variance for each in self.each])

    @property
    def nbytes(self) -> int:
        return sum(kf.nbytes for each in self.each for kf in each.filters())

    def with_noise(self, value: ArrayLike) -> "OutputFilters":
        noises = self._read_noises(value, np.zeros((1, len(self.each))), self.names)
        assert noises is not None
        return self._with_each("noise_variance", noises[0])

    def with_backend(self, name: str) -> "OutputFilters":
        return self._with_each("backend", [name] * len(self.each))

    @on_one_blas_thread
    @with_own_optimizer
    @np.errstate(all="ignore")
    def with_links(self) -> "OutputFilters":
        """Hold all trials now, for the outputs with the most rows first."""
        after = self
        for k in np.argsort(-self._counts, kind="stable").tolist():
            output = after.each[k].with_trial(after._helpers(k))
            if output.trial and (output := output.after_trial_rows()).link:
                (rest := copy.copy(output.link.rest)).refit()
                output = output._replace(link=output.link._replace(rest=rest))
            after = after._replace(each=(*after.each[:k], output, *after.each[k + 1 :]))
        return after

    @property
    def _optimizer(self) -> Optimizer:
        return self.each[0].own._optimizer

    @property
    def _counts(self) -> Integers:
        return np.array([each.own.n_rows for each in self.each])

    @property
    def _longest(self) -> SingleTNIF:
        """The filter with the most rows, which reads X for all."""
        return max((each.own for each in self.each), key=lambda kf: kf.n_rows)

    def _name(self, k: int) -> str:
        return repr(self.names[k] if self.names else k)

    def _map(
        self, function: Callable[[int, Output], Result], where: str = ""
    ) -> tuple[Result, ...]:
        results = []
        for k, output in enumerate(self.each):
            try:
                results.append(function(k, output))
            except ValueError as error:
                raise type(error)(f"For output {self._name(k)}, {where}{error}") from None
        return tuple(results)

    def _with_each(self, name: str, values: Any) -> "OutputFilters":
        def assign(k: int, output: Output) -> Output:
            return output.changed(lambda kf: setattr(kf, name, values[k]))

        return self._replace(each=self._map(assign))

    def _with_labels(self, labels: Labels) -> "OutputFilters":
        """The first frame names the inputs of all outputs."""
        if not labels or (self._longest._snapshot.labels and self.n_rows):
            return self
        return self._replace(
            each=tuple(each._replace(own=each.own._branch(labels)) for each in self.each)
        )

    def _read(self, X: Any, y: Any, allow_nan: bool) -> tuple[Floats, Labels, Floats, Labels]:
        """X and y, each with its names."""
        Y, names = read_targets(y, len(self.each), self.names, allow_nan)
        rows, labels = self._longest._read_rows(X, Y[:, 0])
        if len(rows) != len(Y):
            raise ValueError(f"X has {len(rows):,} rows, but y has {len(Y):,}")
        return rows, labels, Y, names

    def _read_noises(self, given: ArrayLike | None, Y: Floats, names: Labels) -> Floats | None:
        """Where y is missing, its noise may be too."""
        if given is None:
            return None
        noise = np.where(np.isnan(Y), 1.0, read_noises(given, (len(Y), len(self.each)), names))
        return positive_each(noise.ravel(), noise.size, "noise_variance", "row").reshape(Y.shape)

    def _helpers(self, k: int) -> dict[int, Terms]:
        counts, link = self._counts, self.each[k].answering_link
        return {
            j: terms
            for j, terms in enumerate(each.terms for each in self.each)
            if counts[j] >= max(SCARCE * counts[k], 1) or (link and link.helper == j)
            if len(terms) < len(self.each) and can_help(terms)
        }

    def _with_trials(self, has_grown: Any) -> "OutputFilters":
        def start(k: int, output: Output) -> Output:
            helpers = self._helpers(k)
            if output.trial or not has_grown[[k, *helpers]].any():
                return output
            return (output if output.answering_link else Output(output.own)).with_trial(helpers)

        return self._replace(each=self._map(start)) if has_grown.any() else self

    def _functions(self, of_filter: Callable[[SingleTNIF], TrainFunction]) -> OutputFunctions:
        def of_output(_: int, output: Output) -> TrainFunction:
            labels = self._longest._snapshot.labels  # a helper may be older than the first frame
            return weighted_sum([(f, of_filter(kf._branch(labels))) for f, kf in output.terms])

        return OutputFunctions(self._map(of_output), self.names)


def _stages(counts: Floats) -> Floats:
    return np.log1p(counts) // np.log(GROWTH)
