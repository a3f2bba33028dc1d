"""Evaluations per second with one client, beside Optuna."""

import time
from functools import partial
from pathlib import Path
from statistics import fmean

from aega_client import Client, RemoteStudy, Worker
from benchmarks.server.process import ServerProcess
from benchmarks.server.rounds import create_study, sphere, time_rounds

_OPTUNA = "Optuna, 1 at a time"


def _ask_and_tell(study: RemoteStudy, size: int, points: int) -> None:
    time_rounds(study, sphere, points // size, size)


def _run_worker(study: RemoteStudy, points: int) -> None:
    study.budget = study.evaluations + points
    Worker(study, lambda params: sum(x * x for x in params.values())).run()


def run(directory: Path, turns: int = 20) -> None:
    """The contenders take turns, so that a change in the machine's load hits all alike."""
    from benchmarks.server.peer import open_optuna_runner  # only this benchmark needs Optuna

    with (
        open_optuna_runner(directory) as optuna,
        ServerProcess(directory / "rates.db") as server,
        Client(server.address) as client,
    ):
        # The classic search costs next to nothing, so its rate is the server's.
        classic = client.create_study(
            "classic", [(-5, 5)] * 5, direction="minimize", budget=10**9, method="classic", seed=0
        )
        contenders = {  # a function that evaluates a given number of points, and the points of one turn
            _OPTUNA: (optuna, 50),
            "ask and tell, 1 at a time": (partial(_ask_and_tell, create_study(client, "single"), 1), 150),
            "a Worker, 1 at a time": (partial(_run_worker, create_study(client, "worker")), 150),
            "ask and tell, 256 at a time": (partial(_ask_and_tell, create_study(client, "batch"), 256), 2560),
            "ask and tell, 1 at a time, classic": (partial(_ask_and_tell, classic, 1), 150),
        }
        seconds_per_point = {name: [] for name in contenders}
        for _ in range(turns):
            for name, (evaluate, points) in contenders.items():
                started = time.perf_counter()
                evaluate(points)
                seconds_per_point[name].append((time.perf_counter() - started) / points)
    # The default method fits costly models only while a study is young.
    for title, first in (("Over the whole run", 0), ("In its last third", 2 * turns // 3)):
        print(f"{title}:")
        rates = {name: 1 / fmean(seconds[first:]) for name, seconds in seconds_per_point.items()}
        for name, rate in rates.items():
            print(f"  {name}: {rate:.0f}/s, {rate / rates[_OPTUNA]:.1f} times Optuna")
