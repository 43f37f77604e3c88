"""One of several outputs: its own filter, and a link that answers in its place while it errs less.

A new link first stands a trial. It and a fresh filter learn the output's rows again, a few for each
row of the stream, and each predicts every row before it learns it.
"""

import copy
from collections.abc import Callable, Iterator
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.calibration import CLEAR_GAIN, TINY
from tnkalman.filters.information.outputs.link import Link, Terms, find_relations, fresh_filter
from tnkalman.filters.information.single import SingleTNIF, contents_of
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.validation import Floats

DECAY = 0.98
"""What a row leaves of a link's lead."""
LEAST_ROWS = 6
CATCH_UP = 3
"""The rows that a trial takes for each row of the stream."""


class Output(NamedTuple):
    own: SingleTNIF
    link: Link | None = None
    lead: float = 0.0
    """The link's recent wins over the own filter, less its losses. A row counts for up to 1."""
    trial: "LinkTrial | None" = None

    @property
    def answering_link(self) -> Link | None:
        return self.link if self.lead > 0 else None

    @property
    def terms(self) -> Terms:
        """The filters whose sum answers."""
        return link.terms if (link := self.answering_link) else ((1.0, self.own),)

    def filters(self) -> Iterator[SingleTNIF]:
        yield self.own
        yield from (kf for _, kf in self.link.terms) if self.link else ()
        yield from self.trial.candidate.filters() if self.trial else ()

    def changed(self, change: Callable[[SingleTNIF], object]) -> "Output":
        """The output with this done to a copy of each filter that goes on learning."""

        def apply(kf: SingleTNIF) -> SingleTNIF:
            change(result := copy.copy(kf))
            return result

        own, link, lead, trial = self
        link = link and link._replace(rest=apply(link.rest))
        trial = trial and trial._replace(candidate=trial.candidate.changed(change))
        return Output(apply(own), link, lead, trial)

    def update(self, X: Floats, y: Floats, noise: Floats | None) -> tuple["Output", Prediction]:
        """A y of NaN is skipped. During a trial, the rows must come one at a time."""
        own, link, lead, trial = copy.copy(self.own), *self[1:]
        made = own.update(X, y, noise_variance=noise, skip_missing=True)
        if link:
            link, helped = link.update(X, y, noise)
            *leads, lead = accumulate(_wins(y, helped.mean, made.mean), _next_lead, initial=lead)
            made = Prediction(*np.where(np.array(leads) > 0, helped, made))
        after = Output(own, link, lead, trial)
        if trial:
            new = Measurements(X, y, np.zeros(len(y)) if noise is None else noise)
            rows = Measurements(
                *map(np.concatenate, zip(trial.rows, new.take(np.flatnonzero(~np.isnan(y)))))
            )
            after = after._replace(trial=trial._replace(rows=rows)).after_trial_rows(CATCH_UP)
        return after, made

    def with_trial(self, helpers: dict[int, Terms]) -> "Output":
        """The output with a trial of the likeliest helper, if any is clearly related. That needs
        all of its rows."""
        settings, (tuning, posterior), _ = contents_of(self.own)
        if not (helpers and settings.tunes):
            return self
        kept = tuning.keep_waiting(posterior, posterior.waiting.added_noise(settings)).kept
        if kept.size < max(posterior.n_rows, LEAST_ROWS):
            return self
        judge = self.terms[-1][1]
        found = find_relations(judge, kept.take(~kept.is_outlier).rows, list(helpers.values()))
        (gain, rho), helper = max(zip(found, helpers))
        if not gain > CLEAR_GAIN:
            return self
        link = Link.first(helper, helpers[helper], rho, self.own)
        candidate = Output(fresh_filter(self.own, self.own.basis), link)
        return self._replace(trial=LinkTrial(candidate, kept.rows))

    def after_trial_rows(self, count: int | None = None) -> "Output":
        """Give the trial so many of its rows, or all. If that ends it, its link takes the place of
        any earlier one, provided that it leads by more than chance would give."""
        if self.trial is None:
            return self
        candidate, rows = self.trial
        some, rows = rows.take(slice(count)), rows.take(slice(count or len(rows.y), None))
        for is_given, run in groupby(range(len(some.y)), lambda row: some.noise[row] > 0):
            X, y, noise = some.take(np.array(list(run)))
            candidate, _ = candidate.update(X, y, noise if is_given else None)
        if len(rows.y):
            return self._replace(trial=LinkTrial(candidate, rows))
        by_chance = np.sqrt(2 * (1 - DECAY ** (2 * candidate.own.n_rows)) / (1 - DECAY**2))
        if candidate.lead <= by_chance:
            return Output(self.own)
        # The helper knew the trial's ground, which flatters it, so later rows must keep the lead.
        return Output(self.own, candidate.link, float(by_chance))


class LinkTrial(NamedTuple):
    candidate: Output
    rows: Measurements
    """Those that it has yet to learn, with a noise of 0 where that is the filter's own."""


def _wins(y: Floats, first: Floats, second: Floats) -> list[float]:
    """From 1 where only the first mean is right, to -1 where only the second is."""
    a, b = (y - first) ** 2, (y - second) ** 2
    return ((b - a) / (a + b + TINY)).tolist()


def _next_lead(lead: float, win: float) -> float:
    return lead if np.isnan(win) else DECAY * lead + win
