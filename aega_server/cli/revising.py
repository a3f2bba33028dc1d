"""`--revise`: a study takes the settings of its edited file."""

import json
from collections.abc import Mapping
from typing import Any

from aega_client.program import Objective, Program
from aega_client.program.fingerprint import Fingerprint
from aega_client.status import REVISION_SUMMARY
from aega_core.study.revision import derive_revision
from aega_core.study.settings import Settings
from aega_server.cli import simulator_change
from aega_server.cli.source import Study
from aega_server.cli.terminal import print_message
from aega_server.cli.trial import parse_variable_value
from aega_server.files.study_file import StudyFile
from aega_server.store.revisions import parse_assumptions
from aega_server.store.studies import describe_differences


def revise_study(
    study: Study,
    definition: StudyFile,
    was: Mapping[str, str],
    simulator: tuple[Program | Objective, Fingerprint] | None,
    ignore_change: bool = False,
) -> None:
    """Revise the study if its settings differ from the file's, or its simulator gives other results."""
    new, old, notes = definition.settings, study.settings, study.notes
    assumed = parse_assumptions(notes).was
    values = _parse_was(was, new, old, assumed)
    is_new_simulator, is_edited = (
        False,
        bool(describe_differences(old, new) or not values.items() <= assumed.items()),
    )
    if simulator and (parts := simulator_change.list_changed_parts(study, simulator[1])):
        is_new_simulator = not ignore_change and _gives_other_results(study, new, values, simulator[0], parts)
        notes = simulator_change.build_acceptance_notes(simulator[1], {} if is_new_simulator else notes)
        if not (is_new_simulator or is_edited):
            study.set_notes(notes)
    if is_new_simulator or is_edited:
        revised = study.revise_settings(new, values, new_simulator=is_new_simulator, notes=notes)
        print_message(
            f"Revised {revised.name}. {revised.notes[REVISION_SUMMARY]} The earlier revision is "
            f"{study.name}.",
            err=True,
        )


def _parse_was(
    was: Mapping[str, str], new: Settings, old: Settings, assumed: Mapping[str, Any]
) -> dict[str, Any]:
    """Convert each text to the type of its variable, which an earlier revision may have removed."""
    values = {}
    for name, text in old.space.expand_vectors(new.space.expand_vectors(was, "--was"), "--was").items():
        if name in new.space.variables or name in old.space.variables:
            values[name] = parse_variable_value(
                new if name in new.space.variables else old, name, text, "--was"
            )
        elif isinstance(assumed.get(name), str):
            values[name] = text
        else:
            try:
                values[name] = json.loads(text)
            except ValueError:
                values[name] = text
    return values


def _gives_other_results(
    study: Study, new: Settings, was: Mapping[str, Any], simulator: Program | Objective, parts: str
) -> bool:
    old = study.settings
    was = {name: value for name, value in was.items() if name in (*old.space.names, *new.space.names)}
    carried = derive_revision(study.history(), {}, new, was).history
    if not (carried.kinds == "added").any():
        return bool(len(carried.x))  # no run can be repeated for comparison
    formulas = [
        (one.value, one.residual_formula, one.named_constraints, one.derived, one.constraints)
        for one in (old, new)
    ]
    errors = study.errors if formulas[0] == formulas[1] else None
    optima = [optimum.id for optimum in study.optima()]
    if evidence := simulator_change.repeat_known_runs(
        carried, len(carried.x), errors, simulator, parts, optima
    ):
        print_message(f"Note: {simulator_change.SimulatorChange(parts, evidence)}.", err=True)
    return bool(evidence)
