"""`merge`, and its checks that the filters model one function and share no rows."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tnkalman.backends import by_name
from tnkalman.backends.ordering import ordered_by
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.merging import merge_estimates
from tnkalman.filters.information.outputs.several import OutputFilters
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import AUTO, InformationSettings
from tnkalman.filters.information.single import replace_contents
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.tnif import TNIF, outputs_of, set_outputs
from tnkalman.filters.information.tuning.state import Tuning
from tnkalman.filters.streaming import Snapshot
from tnkalman.limits import require_memory
from tnkalman.reading import Labels
from tnkalman.trains.canonical import inner_ranks


@on_one_blas_thread
def merge(filters: Iterable[TNIF]) -> TNIF:
    """One TNIF that knows what all of these have learnt, waiting rows included.

    It needs none of the data, and leaves the filters as they were. The result has their highest
    ranks, their most components, and the mean of their noise variances, weighed by their rows. Its
    other settings are those of the first. It goes on learning its noise and its ranks if the first
    does, but its basis stays fixed.

    Args:
        filters: One or more TNIFs with the same basis and forgetting, which learnt different rows.
            Filters that each learnt a basis have different ones.
            To merge in rounds, give each round new filters, and merge those with the last result.

    Returns:
        A new filter, which can go on learning.

    Raises:
        TypeError: If one of them is not a TNIF.
        ValueError: If their bases, priors or forgetting differ; or if two of them hold the same
            rows, as copies of a filter that had already learnt some do.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> X = np.linspace(-3, 3, 200)[:, None]
        >>> basis = tk.MercerBasis(X, lengthscale=1.0)
        >>> west, east = tk.TNIF(basis, 1e-4), tk.TNIF(basis, 1e-4)
        >>> _ = west.update(X[:100], np.sin(X[:100]))
        >>> _ = east.update(X[100:], np.sin(X[100:]))
        >>> print(tk.merge([west, east]).predict([-2.0, 2.0]).mean.round(2))
        [-0.91  0.91]
    """
    if not isinstance(filters, Iterable):
        raise TypeError(f"merge takes a list of TNIFs, but got one {type(filters).__name__}")
    filters = list(filters)
    _require_tnifs(filters)
    if any(map(outputs_of, filters)):
        return _merged_by_output(filters)
    _require_mergeable(filters)
    return ordered_by(filters[0]._optimizer, _merged)(filters)


def _merged_by_output(filters: Sequence[TNIF]) -> TNIF:
    all_outputs = [outputs for kf in filters if (outputs := outputs_of(kf))]
    kinds = {(len(each.each), *sorted(each.names)) for each in all_outputs if each.n_rows}
    count, names = len(all_outputs[0].each), max((each.names for each in all_outputs), key=len)
    is_alike = len(all_outputs) == len(filters) and {len(e.each) for e in all_outputs} == {count}
    if len(kinds) > 1 or not is_alike:
        raise ValueError("these filters cannot be merged: their outputs differ in number or names")
    merged = [
        merge(kf.output(names[k] if kf.output_names else k) for kf in filters) for k in range(count)
    ]
    outputs = OutputFilters.of(merged, names, sum(kf.n_rows for kf in filters))
    set_outputs(result := copy.copy(filters[0]), outputs.with_links())
    return result


def _merged(filters: Sequence[TNIF]) -> TNIF:
    first, parts = filters[0], [kf._posterior for kf in filters]
    ranks = tuple(map(max, zip(*(inner_ranks(part.estimate.mean) for part in parts))))
    if not any(kf.n_rows for kf in filters):
        return copy.copy(first)
    sizes = first._feature_map.sizes
    settings = replace(
        first._settings, components=max(len(part.estimate.components.masses) for part in parts)
    )
    settings = replace(settings, learns_basis=False, bounds=None, periods=None)
    if any(inner_ranks(part.estimate.mean) != ranks for part in parts) or settings.learns_ranks:
        settings = replace(settings, mean_rank=ranks)
    prior = InformationState.first(settings, first._basis, first.noise_variance).posterior.estimate
    held = sum(len(part.estimate.kept.y) + part.waiting.n_rows for part in parts)
    own = sum(each.nbytes for each in (*prior.mean, *prior.components.moments))
    size = 3 * held * (sum(sizes) + sum(ranks)) + len(filters) * own
    require_memory(size, f"Merging {len(filters):,} filters", "Merge a few at a time")

    ops = by_name(first.backend)
    with np.errstate(all="ignore"):
        estimate = merge_estimates(ops, settings, prior, parts)
    if not estimate.is_finite:
        raise NonFiniteError("merging these filters would make the mean overflow")
    origins = [origin for part in parts for origin in part.origins]
    innovations = sum(kf.n_rows * kf._snapshot.normalized_innovation for kf in filters)
    settings = replace(settings, mean_rank=AUTO) if first._settings.learns_ranks else settings
    tuning = _merged_tuning(settings, filters)
    state = InformationState(tuning, InformationPosterior.of(ops, estimate, origins))
    labels = next(filter(None, (kf._snapshot.labels for kf in filters)), ())
    snapshot = Snapshot(state, state.n_rows, innovations / state.n_rows, labels)
    replace_contents(result := copy.copy(first), settings, snapshot)
    return result


def _merged_tuning(settings: InformationSettings, filters: Sequence[TNIF]) -> Tuning:
    """The noises are pooled by their degrees of freedom, so a filter's first row does not count."""
    tunings = [kf._state.tuning.after_block(settings, kf._posterior) for kf in filters]
    counts = np.array([kf.n_rows - own.n_repeats for kf, own in zip(filters, tunings)])
    noises, freedom = np.array([own.noise for own in tunings]), np.maximum(counts - 1, 0)
    longest = tunings[counts.argmax()]
    noise = longest.noise + freedom @ (noises - longest.noise) / max(freedom.sum(), 1)
    merged = Tuning.first(filters[0]._feature_map, float(noise))._replace(
        n_uncounted=sum(own.n_uncounted for own in tunings)
    )
    if not settings.tunes:
        return merged
    return merged._replace(
        persistence=longest.persistence,
        usual_persistence=longest.usual_persistence,
        n_repeats=sum(own.n_repeats for own in tunings),
    ).with_samples([(own.kept, kf.n_rows) for kf, own in zip(filters, tunings)])


def _require_tnifs(filters: Sequence[Any]) -> None:
    if not filters:
        raise ValueError("there is no filter to merge")
    for k, kf in enumerate(filters):
        if not isinstance(kf, TNIF):
            raise TypeError(f"only TNIFs can be merged, but filter {k} is a {type(kf).__name__}")


def _require_mergeable(filters: Sequence[TNIF]) -> None:
    holders: dict[str | int, int] = {}
    orders: dict[frozenset[str], Labels] = {}
    for k, kf in enumerate(filters):
        if difference := _difference(filters[0], kf):
            raise ValueError(f"filters 0 and {k} cannot be merged: {difference}")
        labels = kf._snapshot.labels
        if (order := orders.setdefault(frozenset(labels), labels)) != labels:
            raise ValueError(
                f"filter {k} learnt its columns in the order {list(labels)}, and an earlier one in "
                f"the order {list(order)}. Make their basis from a frame, which fixes the order"
            )
        if (earlier := holders.setdefault(id(kf), k)) != k:
            raise ValueError(
                f"filters {earlier} and {k} are the same filter, whose rows would count twice"
            )
        for origin in kf._posterior.origins:
            if (earlier := holders.setdefault(origin, k)) != k:
                raise ValueError(
                    f"filters {earlier} and {k} share an ancestor, whose rows would count twice. "
                    "Learn new rows in new filters, and merge those with the ancestor once"
                )


def _difference(first: TNIF, other: TNIF) -> str | None:
    a, b = first._settings.forgetting, other._settings.forgetting
    if a != b:
        return f"their forgetting differs, {a!r} and {b!r}"
    if (first._settings.learns_basis or other._settings.learns_basis) and not _is_equal(
        first._basis, other._basis
    ):
        return (
            "they have different bases, since a filter without a basis learns its own. Let one "
            "filter, tuned, learn from a sample of all the rows, and make the filters to merge by "
            'TNIF(tuned.basis, mean_rank="auto")'
        )
    kinds = [type(kf._basis).__name__ for kf in (first, other)]
    if type(first._basis) is not type(other._basis):
        return f"their bases differ, a {kinds[0]} and a {kinds[1]}"
    ours, theirs = _fields(first._basis), _fields(other._basis)
    names = [name for name in ours | theirs if not _is_equal(ours.get(name), theirs.get(name))]
    is_same_prior = _is_equal(first._prior_factors, other._prior_factors)
    if names:
        what = "bases" if is_same_prior else "bases and priors"
        return f"their {what} differ in {', '.join(names)}. Make one basis, and give it to them all"
    return None if is_same_prior else "their priors differ"


def _fields(value: Any) -> dict[str, Any]:
    """The columns' names are left out, since they do not change the features."""
    fields = value._record() if hasattr(value, "_record") else getattr(value, "__dict__", {})
    return {name: field for name, field in fields.items() if name != "labels"}


def _is_equal(a: Any, b: Any) -> bool:
    """Compare by value, since a filter that was loaded or sent from elsewhere has a basis
    of its own."""
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_is_equal(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_is_equal, a, b))
    if type(a) is type(b) and _fields(a):
        return _is_equal(_fields(a), _fields(b))
    return np.array_equal(a, b)
