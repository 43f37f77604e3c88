"""When a stream's model is fitted again, and how that work is spread over the rows."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from tnkalman.regression.options import Options
from tnkalman.regression.refitting import job
from tnkalman.regression.refitting.schedule import Schedule
from tnkalman.regression.refitting.spec import CONTINUE, REQUESTED, ROUTINE


def jobs_until(n_rows, options):
    """The counts of rows at which refits start, and those at which any job does."""
    schedule, refits, jobs = Schedule(), [], [0]
    while len(jobs) < 1000:
        fit = SimpleNamespace(train=jobs[-1] >= options.first_train_at)
        memory = SimpleNamespace(fit=fit, options=options)
        if (due := schedule.next_due(options, memory)) > n_rows:
            break
        kind = schedule.kind_at(due, options)
        schedule = schedule.after_job(due, due, kind)
        jobs.append(due)
        refits += [due] * (kind != CONTINUE)
    return np.array(refits), np.array(jobs[1:])


def test_the_work_a_row_is_bounded_and_so_is_the_lag_of_the_train():
    refits, jobs = jobs_until(100_000, Options(memory=5000))
    assert Options().warmup in refits and (refits[1:] <= 2 * refits[:-1]).all()
    assert refits.sum() < 4 * 100_000
    assert np.diff(jobs).max() < 5000 / 2  # so no row is dropped before the train has learnt it


def test_without_auto_refit_only_the_train_learns():
    refits, jobs = jobs_until(1000, Options(auto_refit=False))
    assert not len(refits) and jobs.tolist() == [800, 960]


@pytest.mark.parametrize(
    ("surprise", "is_outdated", "kind"),
    [(5, False, CONTINUE), (50, False, REQUESTED), (1, True, REQUESTED)],
)
def test_a_leap_in_the_errors_or_a_new_input_brings_a_refit_forward(surprise, is_outdated, kind):
    schedule = Schedule(1, 1000, 1000).after_block(surprise, is_outdated).after_block(1, False)
    assert [schedule.kind_at(n, Options()) for n in (1150, 1200)] == [CONTINUE, kind]
    assert schedule.after_job(1200, 1200, REQUESTED).kind_at(2200, Options()) == ROUTINE


@pytest.mark.parametrize(("n_kept", "pieces"), [(200, 1000), (2000, 100), (50_000, 25)])
def test_larger_pieces_are_spread_over_more_rows_but_a_job_always_ends(n_kept, pieces, monkeypatch):
    done = count()
    monkeypatch.setattr(job, "refit", lambda spec: (None for _ in done))
    spec = SimpleNamespace(rows=SimpleNamespace(size=n_kept), n_rows=1)
    assert job.Job(spec, 0).result_at(100) is None
    assert next(done) == pieces
