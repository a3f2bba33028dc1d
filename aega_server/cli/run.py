"""`aega run`."""

import dataclasses
from pathlib import Path

import click

from aega_server.cli.manage import add_revise_options, create_or_extend
from aega_server.cli.source import FILE, store_option
from aega_server.cli.status import format_failures, format_optima_summary, format_progress, format_state
from aega_server.cli.tables import find_kept_directories, print_kept_directories
from aega_server.cli.terminal import print_message
from aega_server.cli.work import give_up_option, ignore_change_option, time_limit_option, workers_option


@click.command()
@click.argument("study_file", type=FILE)
@store_option
@workers_option
@time_limit_option
@give_up_option
@add_revise_options
@ignore_change_option
def run(
    study_file: Path,
    store: Path,
    workers: int,
    time_limit: float | None,
    give_up_after: int | None,
    revise: bool,
    was: dict[str, str],
    ignore_change: bool,
) -> None:
    """Run a study on this machine. Run it again to resume.

    STUDY_FILE names the variables and the simulator. Raise its budget to go on with a finished study.
    """
    from aega_core.estimates.advice import EstimateSummary
    from aega_server.cli import revising
    from aega_server.cli.worker_session import WorkerSession, register_simulator
    from aega_server.files.study_file import StudyFile
    from aega_server.rpc.server import open_private_client
    from aega_server.store.studies import Studies

    if was and not revise:
        raise click.UsageError("--was goes with --revise")
    definition = StudyFile.read(study_file)
    with (
        definition.open_simulator(definition.settings) as simulator,
        Studies(store, reclaim_leases=True) as studies,
        open_private_client(studies) as client,
    ):
        fingerprint = definition.fingerprint(simulator)
        if revise and definition.name in studies.study_names():
            revising.revise_study(
                studies.study(definition.name), definition, was, (simulator, fingerprint), ignore_change
            )
        study, message = create_or_extend(studies, definition)
        print_message(message, err=True)
        register_simulator(client.study(study.name), simulator, fingerprint, ignore_change, workers)
        session = WorkerSession(
            client.study(study.name), simulator, workers, time_limit, give_up_after, ignore_change
        )
        signal_number = session.run_worker()
        progress, optima = dataclasses.replace(study.progress(), pending=0, released=0), study.optima()
        stop_reason = "" if progress.done and not signal_number else session.stop_reason
        state = stop_reason or format_state(study, progress).capitalize()
        print_message(f"{state}. {format_progress(progress)}; {format_optima_summary(optima, progress)}.")
        if progress.failed:
            print_message(format_failures(study))
        for remark in study.remarks:
            print_message(f"Note: {remark}", err=True)
        if optima:
            print_message(f"\n{optima!r}")
            print_kept_directories(find_kept_directories(study, optima))
        if advice := EstimateSummary.from_study(study, optima).format_text():
            print_message(f"\n{advice}")
    if stop_reason:
        print_message("\nEvery result is saved. Run the same command to resume.", err=True)
    if signal_number:
        raise SystemExit(128 + signal_number)
    if 0 < progress.failed == progress.evaluations + progress.added:
        raise click.ClickException("every evaluation failed")
