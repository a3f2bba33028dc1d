"""`make demo`: a server and a simulator, each a process of its own, search for drug schedules."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from aega_client import Client, RemoteStudy
from clients.chemotherapy import encoding, model
from clients.chemotherapy.alternatives import format_treatment_days, select_alternatives
from clients.chemotherapy.plot import save_figure

_STUDY_NAME = "chemotherapy"
_MAX_SCHEDULES = 6
_TRADE_OFF = {"objectives": {"index": "maximize", "toxicity": "minimize"}, "peaks": "best"}
# Listing the optima takes the server's time from the search.
_POLL_SECONDS = 1.0


@click.command()
@click.option("--clearing", is_flag=True, help="Let toxicity wear off.")
@click.option("--trade-off", is_flag=True, help="Trade the tumour's reduction against toxicity.")
@click.option("--budget", type=click.IntRange(min=1), default=15_000, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True)
@click.option(
    "--output", type=click.Path(file_okay=False, path_type=Path), default="build/demo", show_default=True
)
def main(clearing: bool, trade_off: bool, budget: int, seed: int, output: Path) -> None:
    """Find different drug schedules for Martin's model of chemotherapy."""
    console = Console(highlight=False, markup=False)
    console.print("Drug schedules for Martin's model: a textbook model, not medical advice.")
    output.mkdir(parents=True, exist_ok=True)
    with _start_server(output / "studies.db") as address, Client(address) as client:
        if _STUDY_NAME in client.study_names():
            client.delete_study(_STUDY_NAME)
        study = client.create_study(
            _STUDY_NAME,
            encoding.SPACE,
            **(_TRADE_OFF if trade_off else {"direction": "maximize"}),
            budget=budget,
            constraints=model.CONSTRAINT_COUNT,
            seed=seed,
        )
        with _start_module(
            "clients.chemotherapy.simulator", address, _STUDY_NAME, *["--clearing"] * clearing
        ) as simulator:
            console.print(f"The server is on {address}, and the simulator is process {simulator.pid}.")
            _show_progress(study, simulator, console)
        optima = study.optima()
    if not optima:
        raise click.ClickException("no feasible schedule was found: raise --budget")

    shortlist = optima.shortlist(_MAX_SCHEDULES) if trade_off else select_alternatives(optima, _MAX_SCHEDULES)
    doses = encoding.decode_doses(np.array([optimum.x for optimum in shortlist]))
    trajectories = model.simulate_schedules(doses, clearing)
    console.print(f"\n{len(optima)} feasible optima. A shortlist of {len(doses)} that clearly differ:")
    console.print(_build_table(doses, trajectories))
    schedules = [
        {"index": index, "doses": row}
        for index, row in zip(trajectories.index[:, -1], doses.tolist(), strict=True)
    ]
    (output / "schedules.json").write_text(json.dumps(schedules) + "\n")
    save_figure(doses, trajectories, output / "schedules.png")
    console.print(f"Wrote schedules.json, schedules.png and studies.db to {output}.")


@contextmanager
def _start_module(module: str, *arguments: str) -> Iterator[subprocess.Popen[str]]:
    command = [sys.executable, "-m", module, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def _start_server(store: Path) -> Iterator[str]:
    with _start_module("aega_server", "serve", "--port", "0", "--store", str(store)) as process:
        assert process.stdout is not None
        if not (first_line := process.stdout.readline()):
            raise click.ClickException("the server did not start")
        yield first_line.removeprefix("Serving on ").strip()


def _show_progress(study: RemoteStudy, simulator: subprocess.Popen[str], console: Console) -> None:
    """Show a bar in a terminal, or a line per tenth of the budget in a log."""
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, tenths, running = bar.add_task("", total=study.budget), 0, True
        while running:
            time.sleep(_POLL_SECONDS)
            running = simulator.poll() is None
            progress, optima = study.progress(), study.optima()
            found = (
                f"optima: {len(optima)}, best index: {optima[0].value:.2f}"
                if optima
                else "nothing feasible yet"
            )
            bar.update(task, completed=progress.evaluations, description=found)
            if bar.disable and (reached := 10 * progress.evaluations // progress.budget) > tenths:
                tenths = reached
                console.print(f"{progress.evaluations}/{progress.budget} {found}")
    if simulator.returncode:
        raise click.ClickException(f"the simulator ended with status {simulator.returncode}")


def _build_table(doses: model.Floats, trajectories: model.Trajectories) -> Table:
    table = Table("#", "Index", "Cells left", "Peak level", "Toxicity", "Days of treatment", box=None)
    for row, schedule in enumerate(doses):
        cells = (
            f"{trajectories.index[row, -1]:.2f}",
            f"{trajectories.cells[row, -1]:,.0f}",
            f"{trajectories.drug[row].max():.1f}",
            f"{trajectories.toxicity[row]:.0f}",
        )
        table.add_row(str(row + 1), *cells, format_treatment_days(schedule))
    return table


if __name__ == "__main__":
    main()
