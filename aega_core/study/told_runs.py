"""Runs as they were told, independent of any settings.

A history holds a run in the form that its study's settings allow. What that form loses is kept in a record
beside the history: the whole run if it was set aside, and otherwise only the parts that differ.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.study.answers import Answers
from aega_core.study.answers.table import STANDARD_ERROR, is_computed
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows, select_output_rows
from aega_core.study.settings import Settings

# A run, or a record of one. It is stored, so it may only gain optional keys.
#   params       variable name → value
#   outputs      name → number or vector, with "value" or "residuals" if those were told
#   constraints  the constraint values that were told
#   reason       why it failed, or None
#   assumed      the names in `params` whose values `was` has supplied
#   held         removed variable → the value that it has had since its removal
#   obsolete     the run is from another simulator
#   error_of     the value to which the output "standard_error" belongs
#   carried      the record only supplements the history's row
#   moved_to     the run is stored under this id instead; such a record has no other key
type Run = dict[str, Any]

_POINT_KEYS = ("params", "assumed", "held", "carried")


def build_runs(settings: Settings, x: Floats, answers: Answers) -> list[Run]:
    """Return one run per row of `x` and `answers`, to which the formulas have been applied."""
    runs = []
    rows = zip(
        settings.space.to_flat_params(x),
        columns_to_rows(answers.outputs, len(x)),
        answers.get_reasons(),
        strict=True,
    )
    for row, (params, outputs, reason) in enumerate(rows):
        value = float(answers.values[row])
        run: Run = {"params": params, "outputs": outputs, "constraints": [], "reason": reason or ""}
        if not math.isnan(value):
            run["reason"] = None
            if not is_computed(settings):
                residuals = answers.residuals
                outputs |= {"value": value} if residuals is None else {"residuals": residuals[row]}
            if not settings.named_constraints:
                run["constraints"] = answers.constraints[row].tolist()
            if STANDARD_ERROR in outputs:
                run["error_of"] = value
        runs.append(run)
    return runs


def collect_runs(history: History, records: Mapping[int, Run], ids: Ints | None = None) -> dict[int, Run]:
    """Return the runs as they were told, by id: all of them, or those among `ids`."""
    assert history.settings
    is_live = (history.order >= 0) & ~history.void
    rows = np.flatnonzero(is_live) if ids is None else ids[is_live[ids]]
    answers = Answers(
        history.values[rows],
        history.constraints[rows],
        [history.reasons.get(point) for point in rows.tolist()],
        None if history.residuals is None else history.residuals[rows],
        select_output_rows(history.outputs, rows),
    )
    runs = dict(zip(rows.tolist(), build_runs(history.settings, history.x[rows], answers), strict=True))
    for point in records if ids is None else records.keys() & ids.tolist():
        record = dict(records[point])
        if not record.pop("carried", False):
            if "moved_to" not in record:
                runs.setdefault(point, record)
        elif point in runs:  # otherwise it has been withdrawn
            runs[point] |= record | {"outputs": runs[point]["outputs"] | record.get("outputs", {})}
    return dict(sorted(runs.items()))


def build_supplement(told: Run, carried: Run) -> Run | None:
    """Return the record that restores `told` from the history's row `carried`, or None if they are equal."""
    record = {key: entry for key, entry in told.items() if key != "outputs" and entry != carried.get(key)}
    outputs = {
        name: output
        for name, output in told["outputs"].items()
        if not _are_equal(output, carried["outputs"].get(name))
    }
    return record | {"outputs": outputs, "carried": True} if record or outputs else None


def drop_result(supplement: Run) -> Run:
    """Return the part of a carried run's record that still holds after its result has been corrected."""
    return {key: supplement[key] for key in _POINT_KEYS if key in supplement}


def is_same_run(first: Run, second: Run) -> bool:
    """Return whether two runs have exactly the same result, and the same value in each shared variable."""
    return (
        all(second["params"].get(name, value) == value for name, value in first["params"].items())
        and first["constraints"] == second["constraints"]
        and (first["reason"] is None) == (second["reason"] is None)
        and first["outputs"].keys() == second["outputs"].keys()
        and all(_are_equal(output, second["outputs"][name]) for name, output in first["outputs"].items())
    )


def _are_equal(output: Any, other: Any) -> bool:
    return other is not None and np.array_equal(output, other, equal_nan=True)
