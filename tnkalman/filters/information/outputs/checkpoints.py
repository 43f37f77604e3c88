"""What a TNIF of several outputs writes to a checkpoint. Each filter is saved as a model."""

from typing import Any

import numpy as np

from tnkalman.filters.information.outputs.link import Link
from tnkalman.filters.information.outputs.output import LinkTrial, Output
from tnkalman.filters.information.outputs.several import OutputFilters
from tnkalman.filters.information.single import SingleTNIF
from tnkalman.filters.information.tuning.checkpoints import require_rows
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.reading import check_labels
from tnkalman.validation import integer


def to_record(outputs: OutputFilters) -> dict[str, Any]:
    each, names, n_rows = outputs
    return {"outputs": list(map(_record_of, each)), "names": names, "n_rows": n_rows}


def from_record(record: dict[str, Any]) -> OutputFilters:
    count = integer(len(record["outputs"]), "the number of outputs", 2)
    each = tuple(_output_from(saved, count) for saved in record["outputs"])
    filters = [kf for output in each for kf in output.filters()]
    if not all(isinstance(kf, SingleTNIF) and np.ndim(kf.n_waiting) == 0 for kf in filters):
        raise ValueError("each of its outputs must be a TNIF of one output")
    if len({kf.basis.n_inputs for kf in filters if kf.n_rows}) > 1:
        raise ValueError("its outputs do not have the same inputs")
    return OutputFilters(
        each, check_labels(record["names"], count), integer(record["n_rows"], "n_rows", 0)
    )


def _record_of(output: Output) -> dict[str, Any]:
    own, link, lead, trial = output
    in_trial = trial and {"candidate": _record_of(trial.candidate), "rows": trial.rows._asdict()}
    return {"own": own, "link": link and link._asdict(), "lead": lead, "trial": in_trial}


def _output_from(saved: dict[str, Any], n_outputs: int) -> Output:
    own, link, trial = saved["own"]._branch(n_outputs=n_outputs), saved["link"], saved["trial"]
    if link:
        given = tuple((float(factor), kf) for factor, kf in link["given"])
        rest = link["rest"]._branch(n_outputs=n_outputs, reorders=False)
        link = Link(integer(link["helper"], "a helper's index", 0, n_outputs - 1), given, rest)
    if trial:
        require_rows(rows := Measurements(**trial["rows"]), len(rows.y), own.basis.n_inputs)
        trial = LinkTrial(_output_from(trial["candidate"], n_outputs), rows)
    return Output(own, link, float(saved["lead"]), trial)
