"""Carrying a study's runs over to other settings.

Every run keeps its id. One that the new settings can use becomes an added point, and the row of any other is
void. Each revision derives from the runs as they were told, which `told_runs` restores.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.formulas.complex_parts import get_joined_names
from aega_core.problem.space import Space
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import find_option_index, get_indexed_options, is_number
from aega_core.study.answers import Answers, apply_formulas, is_formula_failure, parse_results
from aega_core.study.answers.table import STANDARD_ERROR, is_computed
from aega_core.study.history import ASIDE, GUESS, History
from aega_core.study.outputs import rows_to_columns
from aega_core.study.settings import Settings
from aega_core.study.told_runs import Run, build_runs, build_supplement, collect_runs

_RESULT_KEYS = ("value", "residuals", "objectives")
OTHER_SIMULATOR = "of an earlier simulator"


class Assumptions(NamedTuple):
    """What a revision assumes about the runs of earlier revisions.

    Attributes:
        was: the value that an added variable had in those runs, or that a removed one has from now on.
        corrected: the names in `was` that both revisions have. Their assumed values are replaced.
        new_simulator: their values no longer count.
    """

    was: dict[str, Any]
    corrected: list[str]
    new_simulator: bool

    def apply_to(self, run: Run, space: Space) -> Run:
        """Return `run` with the assumed values of the variables that `space` has added or removed."""
        assumed = [name for name in run.get("assumed", ()) if name not in self.corrected]
        replaced = set(run.get("assumed", ())).difference(assumed)
        params = {name: value for name, value in run["params"].items() if name not in replaced}
        added = {name: v for name, v in self.was.items() if name in space.variables and name not in params}
        held = {
            name: value
            for name, value in (run.get("held", {}) | self.was).items()
            if name in params and name not in space.variables
        }
        optional = {
            "assumed": [*assumed, *added],
            "held": held,
            "obsolete": self.new_simulator or run.get("obsolete"),
        }
        required = {key: entry for key, entry in run.items() if key not in optional}
        return required | {"params": params | added} | {key: v for key, v in optional.items() if v}


class CarriedRun(NamedTuple):
    """A run under new settings.

    Attributes:
        x: shape (1, variables).
        answers: its result, with the new formulas applied.
        supplement: the record of what these lose of the run as it was told, if anything.
    """

    x: Floats
    answers: Answers
    supplement: Run | None


class Revision(NamedTuple):
    """A study under its new settings.

    Attributes:
        history: its settings have a budget that covers the open points.
        aside: the records of `told_runs`, by id.
        summary: how many runs were carried and set aside, and why.
    """

    history: History
    records: dict[int, Run]
    summary: str
    assumptions: Assumptions


def revise_settings(old: Settings, changes: Mapping[str, Any]) -> Settings:
    """The old settings with some arguments changed. Guesses that no longer fit are dropped."""
    arguments = old.arguments
    if any(changes.get(key) for key in _RESULT_KEYS):
        arguments = {key: given for key, given in arguments.items() if key not in _RESULT_KEYS}
        arguments |= {"direction": None} if changes.get("objectives") else {}
    arguments |= {"start": None, **changes}
    new = Settings.from_arguments(**arguments).inherit_from(old)
    if "start" in changes or not old.start:
        return new
    x = np.array(
        [_encode_params(new.space, params) for params in old.space.to_flat_params(np.array(old.start))]
    )
    x = new.space.validate_points(x[~new.space.get_outside_mask(x).any(axis=1)])
    arguments["start"] = x[find_allowed_rows(new, x)]
    return Settings.from_arguments(**arguments).inherit_from(old)


def derive_revision(
    old: History,
    records: Mapping[int, Run],
    new: Settings,
    was: Mapping[str, Any] | None = None,
    guesses: Sequence[int] | None = None,
    open_ids: Ints | None = None,
) -> Revision:
    """Derive the history that the runs of `old` and its `records` have under the settings `new`.

    Args:
        was: as in `Assumptions`.
        guesses: if the simulator has changed, the ids of the old optima. No run is carried then.
        open_ids: the pending points that stay pending if the new space can store them. By default, all.
    """
    assert old.settings
    old_space, row_count = old.settings.space, len(old.x)
    was = old_space.expand_vectors(new.space.expand_vectors(was or {}, "was"), "was")
    runs = collect_runs(old, records)
    corrected = sorted(was.keys() & old_space.variables.keys() & new.space.variables.keys())
    assumptions = Assumptions(_complete_was(was, runs, old_space, new.space), corrected, guesses is not None)
    new_records = {point: record for point, record in records.items() if "moved_to" in record}
    x, kinds = np.tile(new.space.low, (row_count, 1)), np.full(row_count, ASIDE, dtype=object)
    results, causes = [Answers.create_failures(new, [""])] * row_count, Counter[str]()

    for point, told in runs.items():
        run = assumptions.apply_to(told, new.space)
        if isinstance(carried := carry_run(run, new), str):
            causes[carried] += 1
            new_records[point] = run
            if guesses and point in guesses:
                row = _convert_point(run, new.space)
                if not isinstance(row, str) and find_allowed_rows(new, row)[0]:
                    kinds[point], x[point] = GUESS, row[0]
        else:
            kinds[point], x[point], results[point] = "added", carried.x[0], carried.answers
            if carried.supplement:
                new_records[point] = carried.supplement

    open_ids = np.flatnonzero(old.order < 0) if open_ids is None else open_ids
    is_open = np.zeros(row_count, dtype=bool)
    if not assumptions.new_simulator:
        for point, params in zip(open_ids, old_space.to_flat_params(old.x[open_ids]), strict=True):
            run = assumptions.apply_to({"params": params}, new.space)
            if not isinstance(row := _convert_point(run, new.space), str):
                kinds[point], x[point], is_open[point] = old.kinds[point], row[0], True

    open_count = int(is_open.sum())
    answers = Answers.concatenate(results) if row_count else Answers.create_failures(new, [])
    history = History(
        x,
        kinds,
        answers.values,
        answers.constraints,
        np.where(is_open, -1, np.cumsum(~is_open) - 1),
        {point: reason for point, reason in enumerate(answers.get_reasons()) if reason},
        answers.residuals,
        answers.outputs,
        dataclasses.replace(new, budget=max(new.budget, open_count)),
    )
    summary = _summarize_runs(len(runs), causes) + _summarize_open_points(len(open_ids), open_count)
    return Revision(history, new_records, summary, assumptions)


def carry_run(run: Run, settings: Settings) -> CarriedRun | str:
    """Return `run` under these settings, or the reason why they cannot use it."""
    if run.get("obsolete"):
        return OTHER_SIMULATOR
    if isinstance(x := _convert_point(run, settings.space), str):
        return x
    if isinstance(answers := _convert_result(run, settings, x), str):
        return answers
    return CarriedRun(x, answers, build_supplement(run, build_runs(settings, x, answers)[0]))


def find_allowed_rows(settings: Settings, x: Floats) -> Bools:
    """Return per row of `x` whether a study with these settings may hand the point out."""
    is_allowed = ~settings.space.find_outside_rows(x)
    if settings.formulas and settings.formulas.known:
        is_allowed &= settings.formulas.known.is_feasible(x)
    return is_allowed


def _complete_was(was: dict[str, Any], runs: Mapping[int, Run], old: Space, new: Space) -> dict[str, Any]:
    """Check the names in `was`, and add each removed variable that has only ever had one value."""
    values: dict[str, set[Any]] = {name: set() for name in old.variables.keys() - new.variables.keys()}
    held: dict[str, Any] = {}
    for run in runs.values():
        held |= run.get("held", {})
        for name in run["params"].keys() - new.variables.keys():
            values.setdefault(name, set()).add(run["params"][name])
    for name in was.keys() - new.variables.keys() - values.keys():
        raise ValueError(f"was: there is no variable {name}{format_suggestion(name, [*new.names, *values])}")
    constant = {name: next(iter(seen)) for name, seen in values.items() if len(seen) == 1}
    return constant | {name: value for name, value in held.items() if name in values} | was


def _encode_params(space: Space, params: Mapping[str, Any]) -> Floats:
    """Return a row of `x`, with NaN for a value that is missing or of the wrong type."""
    row = np.full(len(space.names), np.nan)
    for column, (name, variable) in enumerate(space.variables.items()):
        if name in params:
            options = get_indexed_options(variable)
            number = find_option_index(options, params[name]) if options else params[name]
            row[column] = number if is_number(number) else np.nan
    return row


def _convert_point(run: Run, space: Space) -> Floats | str:
    """Return the run's point in `space`, of shape (1, variables), or the reason why it has none."""
    params, held = run["params"], run.get("held", {})
    x = _encode_params(space, params)[None]
    # The models can learn from a run outside the space, but not if it differs in a variable that is fixed.
    is_unusable = ~space.is_storable(x)[0] | (space.get_outside_mask(x)[0] & (space.low == space.high))
    for column in np.flatnonzero(is_unusable):
        name = space.names[column]
        if name in params:
            return f"outside the space in {name}"
        return f"with no value of {name} (give it as `was`)"
    for name in sorted(params.keys() - space.variables.keys()):
        if name not in held:
            return f"with the variable {name}, which is gone (give the value that it has now as `was`)"
        if params[name] != held[name]:
            return f"with another value of {name}"
    return space.normalize_points(x)


def _convert_result(run: Run, settings: Settings, x: Floats) -> Answers | str:
    """Return the run's result under these settings, or the reason why it has none."""
    outputs, reason = run["outputs"], run["reason"]
    required = set(settings.formulas.outputs if settings.formulas else ())
    required |= set() if is_computed(settings) else {"residuals" if settings.residuals else "value"}
    if reason is not None and not is_formula_failure(reason):
        if (blamed := re.match(r"(?:the )?output (\S+?):? ", reason)) and blamed[1] not in required:
            return "failed for an output that is no longer needed"
        return dataclasses.replace(
            Answers.create_failures(settings, [reason]), outputs=rows_to_columns([outputs])
        )
    if missing := sorted(required - get_joined_names(outputs)):
        return f"without the output {missing[0]}"
    constraint_count = 0 if settings.named_constraints else settings.constraints
    if constraint_count and constraint_count != len(run["constraints"]):
        return f"without {constraint_count} constraint values"
    if "residuals" in required and np.size(outputs["residuals"]) != settings.residuals:
        return "with another count of residuals"
    constraints = [run["constraints"]] if constraint_count else None
    answers = apply_formulas(settings, x, parse_results(settings, 1, [outputs], constraints))
    if "error_of" in run and run["error_of"] != answers.values[0]:  # a formula gives another value now
        answers.outputs.pop(STANDARD_ERROR, None)
    return answers


def _summarize_runs(run_count: int, causes: Counter[str]) -> str:
    details = ", ".join(f"{count:,} {cause}" for cause, count in causes.most_common())
    counts = f"Carried {run_count - causes.total():,} of {run_count:,} runs, and set {causes.total():,} aside"
    return f"{counts}: {details}." if details else f"{counts}."


def _summarize_open_points(old_count: int, new_count: int) -> str:
    if not old_count:
        return ""
    rest = " The others remain with the earlier revision." if new_count < old_count else ""
    return f" Kept {new_count:,} of {old_count:,} open points.{rest}"
