"""Revising a fit with 10,000 residuals: what it adds to the store, and how long another study waits."""

import contextlib
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from aega_client import Client, limits
from aega_core import Choice
from benchmarks.server.process import ServerProcess
from benchmarks.server.rounds import format_times, sphere, time_rounds

_SPACE = {"a": (0, 1), "b": (0, 1), "lot": Choice(["old", "new"])}
_REVISIONS = {
    "all runs carried": _SPACE | {"a": (0, 2)},
    "all runs set aside": _SPACE | {"lot": Choice(["new"])},
    "all runs restored": _SPACE,
}


def run(directory: Path, run_count: int = 1000) -> None:
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random((run_count, 2)), np.zeros(run_count)])
    residuals = x[:, :1] - x[:, 1:2] * np.linspace(0, 1, limits.MAX_RESIDUALS) - 0.3
    with (
        ServerProcess(directory / "revision.db") as server,
        Client(server.address) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        options = {"direction": "minimize", "budget": 10**6, "seed": 0}
        study = client.create_study("s", _SPACE, residuals=limits.MAX_RESIDUALS, **options)
        study.add(x, residuals)
        neighbour = client.create_study("neighbour", [(-5, 5)] * 5, method="classic", **options)
        print(f"{residuals.nbytes / 1e6:.0f} MB of residuals: a store of {_measure_store(server):.0f} MB")
        for title, space in _REVISIONS.items():
            size, started, rounds = _measure_store(server), time.perf_counter(), []
            revising = thread.submit(study.revised, space=space)
            while not (rounds and revising.done()):
                rounds.append(time_rounds(neighbour, sphere, 1))
            study = revising.result()
            print(
                f"{title}: {time.perf_counter() - started:.1f} s and "
                f"{_measure_store(server) - size:.0f} MB more; "
                f"another study's ask and tell meanwhile: {format_times(np.concatenate(rounds))}"
            )


def _measure_store(server: ServerProcess) -> float:
    """Return the megabytes that the store will have once its log is checkpointed."""
    with contextlib.closing(sqlite3.connect(server.store)) as connection:
        query = "SELECT page_count * page_size / 1e6 FROM pragma_page_count, pragma_page_size"
        return float(connection.execute(query).fetchone()[0])
