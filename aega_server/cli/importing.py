"""`aega import`, with its dry run and its undoing."""

__lazy_modules__ = [
    "aega_core.arrays",
    "aega_core.results.notes",
    "aega_core.results.optima",
    "aega_core.study.answers",
    "aega_core.study.outputs",
    "aega_core.study.settings",
    "aega_server.files.duplicate_rows",
    "aega_server.files.runs",
    "aega_server.files.table",
    "numpy",
]

import json
import re
import shlex
from pathlib import Path
from typing import Any

import click
import numpy as np

from aega_core.arrays import Ints
from aega_core.results.notes import format_ranges
from aega_core.results.optima import align_columns, format_cell
from aega_core.study.answers import STANDARD_ERROR
from aega_core.study.outputs import columns_to_rows
from aega_core.study.settings import Settings
from aega_server.cli.source import FILE, Command, Study, StudySource, add_source_options, is_store
from aega_server.cli.status import format_evaluations
from aega_server.cli.terminal import format_count, print_message
from aega_server.files.duplicate_rows import NEW, REPEATED, find_corrections, find_stored_ids
from aega_server.files.runs import ImportedTable, check_percent_scale, describe_unlisted_rows
from aega_server.files.table import ImportOptions, read_table

_PREVIEW_ROW_COUNT = 10
_MAX_ID_COUNT = 10_000_000
_IMPORT_LOG_KEY, _IMPORT_LOG_LENGTH = "aega.imports", 50


def table_options(command: Command) -> Command:
    """Add the options that `aega import` and `aega tell` share, for `make_import_options`."""
    options = [
        click.option(
            "--column", multiple=True, metavar="NAME=TITLE", help="A column that has another title."
        ),
        click.option("--keep", multiple=True, metavar="TITLE", help="Store this column too, as an output."),
        click.option("--ignore", multiple=True, metavar="TITLE", help="Do not read this column."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook, if several would do."),
        click.option(
            "--encoding", metavar="NAME", help="The code page, if it is neither Unicode nor cp1252."
        ),
        click.option(
            "--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark, if it is in doubt."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command("import")
@click.argument("name")
@click.argument("table", type=FILE, required=False)
@click.option("--dry-run", is_flag=True, help="Show what would be read, and change nothing.")
@click.option("--undo", is_flag=True, help="Take out the latest import, or the rows of TABLE, or --ids.")
@click.option("--ids", metavar="7,20-25", help="With --undo: these imported rows, numbered as in the export.")
@click.option("--value", metavar="TITLE", help="The column that holds the value.")
@table_options
@click.option("--skip-outside", is_flag=True, help="Leave out rows outside the bounds, steps or choices.")
@click.option(
    "--empty",
    type=click.Choice(["failed", "skip"]),
    help="Whether a row with an empty result has failed, or has not been run yet.",
)
@click.option(
    "--row-names/--no-row-names",
    default=None,
    help="Whether each row starts with a name that has no title, as R writes it.",
)
@add_source_options
def import_table(
    name: str,
    table: Path | None,
    dry_run: bool,
    undo: bool,
    ids: str | None,
    source: StudySource,
    **options: Any,
) -> None:
    """Warm-start a study from a table of earlier runs.

    TABLE is CSV, JSON, .xlsx or .ods, with a column per variable and `value`. All its runs go in, or
    none, and they cost no budget. Those that the study has already are not added again.
    """
    if ids is not None and (table or not undo):
        raise click.UsageError("--ids goes with --undo, and without a TABLE")
    if not table and (not undo or dry_run):
        raise click.UsageError("give a TABLE" if dry_run else "give a TABLE to import, or --undo")
    if table and is_store(table):
        raise ValueError(f"{table} is a store, not a table: write one from it with `aega export`")
    import_options = make_import_options(**options)
    selected_ids = None if ids is None else parse_id_ranges(ids)
    with source.open_catalog(read_only=dry_run) as catalog:
        study = catalog.study(name)
        if table is None:
            if selected_ids is None:
                return _undo_latest(study)
            return _report_undone(study, study.withdraw(selected_ids), "they are out")
        rows = read_table(table, study.settings, import_options)
        for warning in rows.warnings:
            print_message(warning, err=True)
        if undo:
            _undo_table(study, name, rows, dry_run)
        elif (ids_added := _add_rows(study, name, rows, dry_run)) is not None:
            _log_import(study, table, ids_added)


def make_import_options(column: tuple[str, ...], decimal: str | None, **options: Any) -> ImportOptions:
    """Convert the command's options, or raise a UsageError."""
    if invalid := [pair for pair in column if not re.fullmatch(".+=.+", pair)]:
        raise click.UsageError(f"--column takes NAME=TITLE, such as x=length, not {invalid[0]!r}")
    columns = {name.strip(): header for name, _, header in (pair.partition("=") for pair in column)}
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    return ImportOptions(decimal_mark=mark, columns=columns, **options)


def parse_id_ranges(text: str) -> list[int]:
    """The ids in a text such as "7,20-25", or a UsageError."""
    matches = [re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?", part.strip()) for part in text.split(",")]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) for match in matches if match]
    if len(ranges) < len(matches) or not all(ranges) or sum(map(len, ranges)) > _MAX_ID_COUNT:
        raise click.UsageError(f"ids are numbers and rising ranges, such as 7,20-25, not {text!r}")
    return [number for numbers in ranges for number in numbers]


def _add_rows(study: Study, name: str, table: ImportedTable, dry_run: bool) -> list[int] | None:
    """Import the new rows, and return their ids, or None for a dry run."""
    settings = study.settings
    if table.percentages:
        check_percent_scale(table, study.history())
    is_noisy = settings.noisy or STANDARD_ERROR in table.results.outputs
    stored_ids = find_stored_ids(table.x, table.results, study.history_pages(), noisy=is_noisy)
    if len(repeats := table.lines[stored_ids == REPEATED]):
        print_message(
            f"Skipped {format_count(len(repeats), 'repeat')} of earlier rows, at line "
            f"{format_ranges(repeats.tolist())}.",
            err=True,
        )
    changed = {} if is_noisy else find_corrections(table.x, table.results, study.history_pages())
    _report_corrections(name, table, changed, stored_ids)
    if known := int((np.delete(stored_ids, list(changed)) >= 0).sum()):
        print_message(f"Skipped {format_count(known, 'row')} that the study has already.", err=True)
    new = np.flatnonzero(stored_ids == NEW)
    answers, results = table.answers.select_rows(new), table.results.select_rows(new)
    failed = np.flatnonzero(np.isnan(results.values))
    for line, given_reason, reason in zip(
        table.lines[new], answers.get_reasons(), results.get_reasons(), strict=True
    ):
        if reason != given_reason:
            print_message(f"Line {line} is the first that a formula fails on: {reason}", err=True)
            break
    for warning in describe_unlisted_rows(settings, table.x[new], results, table.lines[new]):
        print_message(warning, err=True)
    counts = format_evaluations(len(new), len(failed))
    if dry_run:
        if len(new):
            print_message(_format_preview(settings, table, new.tolist()))
        print_message(f"Would import {counts} into {name}. Nothing was changed.")
        return None
    ids = []
    if len(new):
        constraints = None if settings.named_constraints else answers.constraints
        ids = study.add(
            table.x[new], answers.told, constraints, reasons=answers.reasons, outputs=answers.outputs or None
        ).tolist()
    print_message(f"Imported {counts} into {name}.")
    return ids


def _report_corrections(
    name: str, table: ImportedTable, changed: dict[int, tuple[int, str]], stored_ids: Ints
) -> None:
    for row, (point, difference) in list(changed.items())[:_PREVIEW_ROW_COUNT]:
        consequence = "The line is skipped" if stored_ids[row] >= 0 else "Both count"
        print_message(
            f"Line {table.lines[row]} differs from the imported row {point}: {difference}. {consequence}.",
            err=True,
        )
    if changed:
        ids = _format_id_ranges([point for point, _ in changed.values()])
        undo = f"aega import {shlex.quote(name)} --undo --ids {ids}"
        print_message(
            f"To replace {format_count(len(changed), 'row')}, run `{undo}`, and import the table again.",
            err=True,
        )


def _format_id_ranges(ids: list[int]) -> str:
    """As --ids takes them."""
    present = set(ids)
    firsts, lasts = (sorted(n for n in present if n + side not in present) for side in (-1, 1))
    return ",".join(f"{a}-{b}" if b > a else str(a) for a, b in zip(firsts, lasts, strict=True))


def _get_import_log(study: Study) -> list[dict[str, Any]]:
    """Per recent import: the file's name, the first id, the row count, and the study's total after it."""
    return list(json.loads(study.notes.get(_IMPORT_LOG_KEY, "[]")))


def _log_import(study: Study, table: Path, ids: list[int]) -> None:
    entry = {
        "file": table.name,
        "first": min(ids, default=0),
        "count": len(ids),
        "added": study.progress().added,
    }
    study.set_notes({_IMPORT_LOG_KEY: json.dumps([*_get_import_log(study)[-_IMPORT_LOG_LENGTH:], entry])})


def _undo_latest(study: Study) -> None:
    for latest in _get_import_log(study)[-1:]:
        if not latest["count"] and latest["added"] == study.progress().added > 0:
            raise ValueError(
                f"nothing was taken out of {study.name}: the latest import, of {latest['file']}, "
                "added no row. To take out earlier rows, give --undo their TABLE or --ids"
            )
    _report_undone(study, study.withdraw_latest(), "it has no imported rows left")


def _undo_table(study: Study, name: str, table: ImportedTable, dry_run: bool) -> None:
    stored_ids = find_stored_ids(table.x, table.results, study.history_pages(), noisy=True, only_added=True)
    ids = stored_ids[stored_ids >= 0]
    if dry_run:
        return print_message(
            f"Would take {format_count(len(ids), 'imported evaluation')} out of {name}. Nothing was changed."
        )
    _report_undone(
        study, study.withdraw(ids) if len(ids) else ids, "it has none of these rows from an import"
    )


def _report_undone(study: Study, ids: Ints, failure_cause: str) -> None:
    if not len(ids):
        raise ValueError(f"nothing was taken out of {study.name}: {failure_cause}")
    imports = [
        entry
        for entry in _get_import_log(study)
        if ((ids >= entry["first"]) & (ids < entry["first"] + entry["count"])).any()
    ]
    source = f", from {', '.join(dict.fromkeys(entry['file'] for entry in imports))}" if imports else ""
    print_message(f"Took {format_count(len(ids), 'imported evaluation')} out of {study.name}.")
    print_message(f"They had the ids {format_ranges(ids.tolist())}{source}.", err=True)


def _format_preview(settings: Settings, table: ImportedTable, rows: list[int]) -> str:
    """The first and last rows as they were parsed, and the best one, which is often a misread row."""
    results, half = table.results, _PREVIEW_ROW_COUNT // 2
    feasible = (settings.compute_excess(results.constraints[rows]) <= 0).all(axis=1) & ~np.isnan(
        results.values[rows]
    )
    feasible &= ~settings.space.find_outside_rows(table.x[rows])
    best = rows[int(np.where(feasible, settings.sign * results.values[rows], -np.inf).argmax())]
    previewed_rows = sorted({*rows[:half], *rows[-half:], best})
    previewed = results.select_rows(previewed_rows)
    lines: list[list[Any]] = [
        ["line", *settings.space.names, "value", *previewed.outputs, *settings.constraint_names]
    ]
    notes = [""]
    points = zip(*settings.space.to_columns(table.x[previewed_rows]).values(), strict=True)
    given_outputs = columns_to_rows(previewed.outputs, len(previewed_rows))
    for row, point, outputs, reason in zip(
        previewed_rows, points, given_outputs, previewed.get_reasons(), strict=True
    ):
        given = [np.asarray(outputs.get(name, np.nan)).tolist() for name in previewed.outputs]
        numbers = [float(results.values[row]), *given, *results.constraints[row].tolist()]
        lines.append([table.lines[row], *point, *("-" if n != n else n for n in numbers)])
        reason = (reason or "").partition("\n")[0][:80]
        is_best = row == best and bool(feasible.any())
        notes.append(f"failed: {reason}".rstrip(": ") if np.isnan(results.values[row]) else "best" * is_best)
    text = align_columns([list(map(format_cell, line)) for line in lines], list(map(format_cell, notes)))
    return text + f"\n... and {len(rows) - len(previewed_rows):,} more" * (len(previewed_rows) < len(rows))
