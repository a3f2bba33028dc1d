"""`aega work`."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from aega_server.cli.source import FILE, StudySource, add_server_options
from aega_server.cli.status import format_evaluations
from aega_server.cli.terminal import print_message

_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}

workers_option = click.option(
    "--workers", type=click.IntRange(min=1), default=1, metavar="N", help="How many evaluations run at once."
)
give_up_option = click.option(
    "--give-up-after",
    type=click.IntRange(min=0),
    metavar="N",
    help='Stop if the first N evaluations all fail. By default 8, and far more for "no answer here". '
    "0 never stops, not even for a simulator that stops working later.",
)


ignore_change_option = click.option(
    "--ignore-change", is_flag=True, help="Go on even if the simulator has changed and gives other results."
)


def _parse_duration(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if not (parts := re.fullmatch(r"(\d+(?:\.\d*)?|\.\d+) ?(s|m|min|h|d|)", text.strip())):
        raise click.BadParameter("write a number of seconds, or one with a unit, such as 90m, 7.5h or 2d")
    return float(parts[1]) * _SECONDS_PER_UNIT[parts[2]]


time_limit_option = click.option(
    "--time-limit",
    callback=_parse_duration,
    metavar="SECONDS",
    help="Start no evaluation after this long. Takes units too: 90m, 8h, 2d.",
)


def create_pair_parser(
    advice: str,
) -> Callable[[click.Context, click.Parameter, tuple[str, ...]], dict[str, str]]:
    """Return a callback that parses a repeated option of the form NAME=TEXT."""

    def parse_pairs(
        context: click.Context, option: click.Parameter, given: tuple[str, ...]
    ) -> dict[str, str]:
        if not all("=" in pair for pair in given):
            raise click.BadParameter(advice)
        return dict(pair.split("=", 1) for pair in given)

    return parse_pairs


@click.command()
@click.argument("name")
@click.argument("command", nargs=-1, metavar="[-- COMMAND...]")
@add_server_options
@workers_option
@time_limit_option
@give_up_option
@ignore_change_option
@click.option("--study-file", type=FILE, help="Take the simulator and its options from this file.")
@click.option("--objective", metavar="FILE.py:FUNCTION", help="Call a Python function, not a command.")
@click.option("--timeout", type=float, metavar="SECONDS", help="Fail an evaluation that takes longer.")
@click.option("--stdin", metavar="TEXT", help="Send this, with placeholders filled in, instead of JSON.")
@click.option(
    "--template",
    "templates",
    multiple=True,
    callback=create_pair_parser("write the file's name and its template, such as input.dat=input.template"),
    metavar="NAME=TEMPLATE",
    help="Write this input file from a template. Repeatable.",
)
@click.option(
    "--copy", "files", multiple=True, metavar="PATH", help="Copy into each working folder. Repeatable."
)
@click.option("--output", metavar="NAME", help="Read the answer from this file, not from standard output.")
@click.option("--pattern", metavar="REGEX", help="Find the answer with this regular expression.")
@click.option(
    "--find",
    "outputs",
    multiple=True,
    callback=create_pair_parser("write the output's name and its pattern, such as 'mass=Total mass:'"),
    metavar="NAME=REGEX",
    help="Find this named output, as --pattern finds an answer. Repeatable.",
)
@click.option("--failure-pattern", metavar="REGEX", help="An evaluation that prints this has failed.")
@click.option(
    "--exit-status",
    "exit_statuses",
    type=int,
    multiple=True,
    metavar="N",
    help="An exit status of a good run, by default 0. Repeatable.",
)
@click.option("--decimal-comma", is_flag=True, help="The program reads and writes 1,5 for 1.5.")
@click.option("--spice-suffixes", is_flag=True, help="The program writes 4.7k for 4700.")
@click.option("--persistent", is_flag=True, help="Start the program once; it answers line by line.")
@click.option("--keep", metavar="FOLDER", help="Keep every working folder in here.")
def work(
    name: str,
    source: StudySource,
    workers: int,
    time_limit: float | None,
    give_up_after: int | None,
    ignore_change: bool,
    study_file: Path | None,
    **options: Any,
) -> None:
    """Evaluate a served study's points until it is finished.

    \b
    aega work NAME --server HOST:PORT -- ./simulator {x} {y}
    """
    given = {
        key: value for key, value in options.items() if value not in (None, (), {}) and value is not False
    }
    if ("command" in given) + ("objective" in given) + bool(study_file) != 1:
        raise click.UsageError("give one of: a command after --, --objective, --study-file")
    if study_file and given:
        raise click.UsageError("--study-file gives all of the simulator's options: set them there")
    if "objective" in given and given.keys() - {"objective", "timeout"}:
        raise click.UsageError("of the simulator's options, only --timeout goes with --objective")

    from aega_server.cli.worker_session import WorkerSession, register_simulator
    from aega_server.files.study_file import StudyFile, open_simulator

    definition = StudyFile.read(study_file) if study_file else None
    with source.connect_client() as client:
        study = client.study(name)
        settings = study.settings
        with (
            definition.open_simulator(settings)
            if definition
            else open_simulator(given, settings) as simulator
        ):
            fingerprint = definition.fingerprint(simulator) if definition else simulator.fingerprint()
            register_simulator(study, simulator, fingerprint, ignore_change, workers)
            session = WorkerSession(study, simulator, workers, time_limit, give_up_after, ignore_change)
            signal_number = session.run_worker()
        state = session.stop_reason or f"{name} is finished"
    print_message(
        f"{state}. This worker made {format_evaluations(session.result_count, session.failure_count)}."
    )
    if signal_number:
        raise SystemExit(128 + signal_number)
