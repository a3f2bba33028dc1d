"""`aega ask` and `aega tell`: rounds of experiments by hand."""

__lazy_modules__ = [
    "aega_core.results.notes",
    "aega_core.study.answers",
    "aega_core.study.history",
    "aega_server.cli.trial",
    "aega_server.files.decoding",
    "aega_server.files.duplicate_rows",
    "aega_server.files.round_sheet",
    "aega_server.files.runs",
    "aega_server.files.table",
    "numpy",
]

import shlex
from pathlib import Path
from typing import Any

import click
import numpy as np

from aega_core.results.notes import format_ranges
from aega_core.study.answers import apply_formulas
from aega_core.study.history import History
from aega_server.cli.importing import make_import_options, parse_id_ranges, table_options
from aega_server.cli.output_files import check_replaceable, infer_format, open_output
from aega_server.cli.source import FILE, Catalog, Study, StudySource, add_source_options, is_store
from aega_server.cli.status import format_evaluations, format_optima_summary, format_progress
from aega_server.cli.terminal import format_count, print_message
from aega_server.cli.trial import parse_variable_value
from aega_server.files.decoding import FileError
from aega_server.files.duplicate_rows import describe_difference
from aega_server.files.round_sheet import SheetResults, read_round, write_round
from aega_server.files.runs import describe_unlisted_rows
from aega_server.files.table import ImportOptions


@click.command()
@click.argument("name")
@click.option("--count", type=click.IntRange(1, 10_000), default=8, metavar="N", help="How many new points.")
@click.option("--output", "-o", type=FILE, help="A new .csv or .xlsx file, instead of standard output.")
@click.option("--open", "only_open", is_flag=True, help="Write the points that still wait, and no new ones.")
@click.option("--give-up", metavar="7,20-25", help="These open points will not be run. They cost no budget.")
@click.option("--fix", multiple=True, metavar="NAME=VALUE", help="Every new point has this value.")
@click.option(
    "--share", multiple=True, metavar="NAME", help="All new points have one value of this variable."
)
@add_source_options
def ask(
    name: str,
    count: int,
    output: Path | None,
    only_open: bool,
    give_up: str | None,
    fix: tuple[str, ...],
    share: tuple[str, ...],
    source: StudySource,
) -> None:
    """Write a sheet of points to run by hand. They wait for as long as it takes."""
    if (format := infer_format(output, "csv")) == "json":
        raise click.UsageError("a sheet is CSV or a workbook: name --output .csv or .xlsx")
    if (fix or share) and (only_open or give_up is not None):
        raise click.UsageError("--fix and --share apply to new points, so not with --open or --give-up")
    with source.open_catalog() as catalog:
        study = catalog.study(name)
        if give_up is not None:
            study.cancel_points(cancelled_ids := np.unique(parse_id_ranges(give_up)))
            return print_message(
                f"Gave up {format_count(len(cancelled_ids), 'point')}, at no cost to the budget."
            )
        restrictions: dict[str, Any] = {
            "fixed_params": _parse_fixed_params(study, fix),
            "shared_variables": list(share),
        }
        check_replaceable(output, catalog, name)
        with open_output(output, format) as file:  # first, so that a bad path shows before points are spent
            ids = study.get_sheet_ids() if only_open else study.ask_for_sheet(count, **restrictions)
            if not len(ids):
                raise ValueError(
                    _describe_none_open(catalog, study) if only_open else _describe_exhaustion(study)
                )
            write_round(file, format, study.history(), ids)
        earlier_count = len(study.get_sheet_ids()) - len(ids)
    rest = f" {format_count(earlier_count, 'earlier one')} still open: --open writes them again."
    destination = f" to {output}" * bool(output)
    print_message(
        f"Wrote {format_count(len(ids), 'point')}{destination}.{rest * (earlier_count > 0)}",
        err=True,
    )


def _parse_fixed_params(study: Study, assignments: tuple[str, ...]) -> dict[str, Any]:
    """The values of --fix by column. A vector's name fixes all its elements."""
    settings, params = study.settings, {}
    for assignment in assignments:
        name, separator, text = (part.strip() for part in assignment.partition("="))
        if not separator:
            raise click.UsageError(f"--fix takes NAME=VALUE, such as lot=B, not {assignment!r}")
        for element in settings.space.vectors.get(name, [name]):
            if element in params:
                raise click.UsageError(f"--fix gives {element} twice")
            params[element] = parse_variable_value(settings, element, text, "--fix")
    return params


def _describe_none_open(catalog: Catalog, study: Study) -> str:
    """Points that do not fit a revised space stay open in the revision that handed them out."""
    name = next((name for name in study.earlier_revisions if len(catalog.study(name).get_sheet_ids())), None)
    return "no point is open" + (
        f" in this revision: see `aega ask {shlex.quote(name)} --open`" if name else ""
    )


def _describe_exhaustion(study: Study) -> str:
    if study.done:
        return f"{study.name} is finished: `aega extend` raises its budget"
    return f"the rest of the budget is handed out ({format_progress(study.progress())}): see --open"


@click.command()
@click.argument("name")
@click.argument("table", type=FILE, metavar="SHEET")
@click.option(
    "--correct", is_flag=True, help="Replace results that were told before with those of the sheet."
)
@table_options
@add_source_options
def tell(name: str, table: Path, correct: bool, source: StudySource, **options: Any) -> None:
    """Store the results in a sheet from `aega ask`. Blank rows stay open."""
    if is_store(table):
        raise ValueError(f"{table} is a store, not a sheet")
    with source.open_catalog() as catalog:
        study = catalog.study(name)
        revision, history, sheet = _read_in_its_revision(
            table, catalog, study, make_import_options(**options)
        )
        correction_command = None if correct else f"aega tell {shlex.join([name, str(table)])} --correct"
        rows = _find_new_rows(sheet, history, correction_command)
        ids, x, answers = sheet.ids[rows], sheet.x[rows], sheet.answers.select_rows(rows)
        if rows:
            revision.amend_results(ids, x, answers, correct=correct)
        warnings = list(sheet.warnings)
        if len(changed_ids := ids[(x != history.x[ids]).any(axis=1)]):
            changed = format_ranges(sorted(changed_ids))
            warnings.append(f"Stored at the settings in the sheet, which were changed: id {changed}.")
        results = apply_formulas(revision.settings, x, answers)
        warnings += describe_unlisted_rows(revision.settings, x, results, np.array(sheet.lines)[rows])
        for warning in warnings:
            print_message(warning, err=True)
        failure_count, progress = int(np.isnan(results.values).sum()), study.progress()
        known = f", and had {len(sheet.ids) - len(ids):,} already" * (len(ids) < len(sheet.ids))
        print_message(f"Stored {format_evaluations(len(ids), failure_count)}{known}.")
        print_message(f"{format_progress(progress)}; {format_optima_summary(study.optima(), progress)}.")
        for remark in study.remarks:
            print_message(f"Note: {remark}", err=True)


def _read_in_its_revision(
    path: Path, catalog: Catalog, study: Study, options: ImportOptions
) -> tuple[Study, History, SheetResults]:
    """Read a sheet with the settings that it was written for. The store passes its results on from there.

    That is the newest revision that can read it, unless an older one has a variable for a further column.
    """
    match: tuple[Study, History, SheetResults] | None = None
    errors: list[FileError] = []
    for name in [study.name, *study.earlier_revisions]:
        revision: Study = catalog.study(name)
        if match and {*revision.settings.space.names}.isdisjoint(match[2].unread_headers):
            continue
        history = revision.history()
        try:
            match = revision, history, read_round(path, history, options)
        except FileError as error:
            errors.append(error)
    if match is None:
        raise max(errors, key=lambda error: error.line or 0)  # from the revision that read the most of it
    return match


def _find_new_rows(sheet: SheetResults, history: History, correction_command: str | None) -> list[int]:
    """The rows to store. With a `correction_command`, one that differs from a stored result is refused."""
    assert history.settings
    results, rows = apply_formulas(history.settings, sheet.x, sheet.answers), []
    for row, point_id in enumerate(sheet.ids.tolist()):
        if history.order[point_id] >= 0:
            point_change = "its settings differ" if (sheet.x[row] != history.x[point_id]).any() else None
            if not (change := describe_difference(history, point_id, results, row) or point_change):
                continue
            if correction_command:
                raise ValueError(
                    f"line {sheet.lines[row]}: id {point_id} was told before, and now {change}. "
                    f"Nothing was stored. To replace it, run `{correction_command}`"
                )
        rows.append(row)
    return rows
