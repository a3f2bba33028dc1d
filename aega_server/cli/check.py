"""`aega check`."""

from pathlib import Path

import click

from aega_server.cli.source import FILE
from aega_server.cli.work import workers_option


def _parse_values(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write a variable's name and its value, such as width=4.5")
    return {name.strip(): value.strip() for name, _, value in (pair.partition("=") for pair in pairs)}


@click.command()
@click.argument("study_file", type=FILE)
@click.option(
    "--at",
    "values",
    multiple=True,
    callback=_parse_values,
    metavar="NAME=VALUE",
    help="Give a variable this value, or a vector these: t=1,2,3. Repeatable.",
)
@workers_option
@click.option("--keep", is_flag=True, help="Keep the working folder, as after a failure.")
def check(study_file: Path, values: dict[str, str], workers: int, keep: bool) -> None:
    """Evaluate one point, show what was read, and store nothing.

    The point is the first of STUDY_FILE's guesses, or else the middle of the ranges.
    """
    from aega_server.cli.trial import TrialRun
    from aega_server.files.study_file import StudyFile

    definition = StudyFile.read(study_file)
    trial = TrialRun(definition.settings, values)
    with definition.open_simulator(definition.settings) as simulator:
        trial.show_evaluation(simulator, workers, keep)
