"""`aega optima` and `aega export`."""

__lazy_modules__ = [
    "aega_client.program.kept_directories",
    "aega_core",
    "aega_core.estimates.advice",
    "aega_server.files.export",
]

from collections.abc import Sequence
from pathlib import Path

import click

from aega_client.program.kept_directories import find_kept_directory
from aega_core import Optimum
from aega_core.estimates.advice import EstimateSummary
from aega_server.cli.output_files import TABLE_FORMATS, check_replaceable, infer_format, open_output
from aega_server.cli.source import FILE, Study, StudySource, add_source_options
from aega_server.cli.status import format_optima_summary
from aega_server.cli.terminal import format_count, print_message
from aega_server.files.export import write_evaluations, write_optima

KEEP_DIRECTORY_KEY = "aega.keep"
_output_option = click.option("--output", "-o", type=FILE, help="Write to this file, not to standard output.")


@click.command()
@click.argument("name")
@click.option(
    "--format",
    type=click.Choice(["table", *TABLE_FORMATS]),
    help="By default a table, or as the name of --output says.",
)
@click.option(
    "--shortlist",
    type=click.IntRange(min=1),
    metavar="K",
    help="Only K good optima that differ most, the best among them.",
)
@_output_option
@add_source_options
def optima(
    name: str, format: str | None, shortlist: int | None, output: Path | None, source: StudySource
) -> None:
    """Show a study's optima, best first."""
    format = format or infer_format(output, "table")
    with source.open_catalog(read_only=True) as catalog:
        study = catalog.study(name)
        check_replaceable(output, catalog, name)
        found, settings, progress, remarks = study.optima(), study.settings, study.progress(), study.remarks
        selected = found.shortlist(shortlist) if shortlist else found
        directories, advice = (
            find_kept_directories(study, selected),
            EstimateSummary.from_study(study, selected),
        )
    with open_output(output, format) as file:
        if format != "table":
            write_optima(file, format, settings, selected, directories, advice)
        elif selected:
            print("\n\n".join(filter(None, [selected.table(), advice.format_text()])), file=file)
    if format == "table":
        print_kept_directories(directories)
    if not found:
        print_message(
            f"No optima: {format_optima_summary(found, progress)}.\n{advice.format_text()}".strip(),
            err=format != "table",
        )
    if len(selected) < len(found):
        print_message(f"A shortlist: {len(selected):,} of {len(found):,} optima.", err=True)
    for remark in remarks:
        print_message(f"Note: {remark}", err=True)


@click.command()
@click.argument("name")
@click.option(
    "--format", type=click.Choice(TABLE_FORMATS), help="By default CSV, or as the name of --output says."
)
@_output_option
@add_source_options
def export(name: str, format: str | None, output: Path | None, source: StudySource) -> None:
    """Write every evaluation as CSV, JSON or a workbook."""
    format = format or infer_format(output, "csv")
    with source.open_catalog(read_only=True) as catalog:
        study = catalog.study(name)
        check_replaceable(output, catalog, name)
        with open_output(output, format) as file:
            count = write_evaluations(file, format, study.settings, study.history_pages())
    if output:
        print_message(f"Wrote {format_count(count, 'evaluation')} to {output}.", err=True)


def find_kept_directories(study: Study, optima: Sequence[Optimum]) -> list[Path | None]:
    """For each optimum, the directory with its solver's files, if that is kept on this machine."""
    keep = study.notes.get(KEEP_DIRECTORY_KEY)
    return [
        find_kept_directory(Path(keep), o.id, o.params) if keep and o.id is not None else None for o in optima
    ]


def print_kept_directories(directories: list[Path | None]) -> None:
    for rank, directory in enumerate(directories, 1):
        if directory:
            print_message(f"The files of optimum {rank}: {directory}")
