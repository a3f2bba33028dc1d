"""The `aega report` command."""

from pathlib import Path

import click

from aega_server.cli.output_files import check_replaceable
from aega_server.cli.source import FILE, StudySource, add_source_options
from aega_server.cli.terminal import print_message


@click.command()
@click.argument("name")
@click.option("--output", "-o", type=FILE, default="report.html", help="The file to write.")
@click.option(
    "--tolerance",
    type=click.FloatRange(min=0, min_open=True),
    help="How much worse the value may get within a peak's width.  [default: 5% of the gap between "
    "the best value and a typical one]",
)
@add_source_options
def report(name: str, source: StudySource, output: Path, tolerance: float | None) -> None:
    """Write the optima and figures as one offline HTML file."""
    from aega_server.web import write_report

    with source.open_catalog(read_only=True) as catalog:
        study = catalog.study(name)
        check_replaceable(output, catalog, name)
        write_report(study, output, name=name, tolerance=tolerance)
    print_message(f"Wrote {output}")
