"""Studies of 1,000 variables, 10,000 points at a time: the slowest call, a restart, and SIGTERM in a call."""

import contextlib
import threading
import time
from pathlib import Path
from typing import Any

from aega_client import Client, RemoteStudy, limits
from aega_core import Classic, Integer, Real
from benchmarks.server.process import ServerProcess

_ROUNDS = 2


def run(directory: Path, variables: int = limits.MAX_VARIABLES, points: int = limits.MAX_BATCH_SIZE) -> None:
    for name, variable, method in [
        ("integers", Integer(0, 9), "memetic"),
        ("classic", Real(0, 9), Classic(population_size=points)),
    ]:
        _measure_study(directory / f"{name}.db", [variable] * variables, method, points)


def _measure_study(store: Path, space: list[Any], method: Any, points: int) -> None:
    with ServerProcess(store) as server, Client(server.address) as client:
        study = client.create_study("s", space, direction="minimize", budget=10**6, method=method, seed=0)
        seconds = [each for _ in range(_ROUNDS) for each in _time_round(study, points)]
        peak = server.read_peak_megabytes()
        server.kill()
        started = time.perf_counter()
        server.start()
        batch = study.ask(1)
        restart = time.perf_counter() - started
        study.tell(batch.ids, [None])  # or a generation would wait for it
        threading.Thread(target=_keep_busy, args=(study, points), daemon=True).start()
        time.sleep(max(seconds) / 2)
        started = time.perf_counter()
        server.process.terminate()
        status = server.process.wait()
        print(
            f"{store.stem}: {_ROUNDS} rounds in {sum(seconds):.1f} s, the slowest ask or tell "
            f"{max(seconds):.1f} s, the server peaked at {peak:.0f} MB; from kill -9 to the next point "
            f"{restart:.1f} s; from SIGTERM to status {status}: {time.perf_counter() - started:.1f} s"
        )


def _time_round(study: RemoteStudy, points: int) -> tuple[float, float]:
    """The seconds of an ask and of a tell."""
    started = time.perf_counter()
    batch = study.ask(points)
    asked = time.perf_counter()
    study.tell(batch.ids, ((batch.x - 3) ** 2).sum(axis=1))
    return asked - started, time.perf_counter() - asked


def _keep_busy(study: RemoteStudy, points: int) -> None:
    with contextlib.suppress(ValueError):  # the client is closed
        while True:
            _time_round(study, points)
