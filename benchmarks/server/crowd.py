"""Many workers at once, and what a slow study or idle watchers do to a neighbour."""

import contextlib
import logging
import logging.handlers
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from aega_client import Client, Worker
from benchmarks.server.process import ServerProcess
from benchmarks.server.rounds import create_study, format_times, rastrigin, sphere, time_rounds

_WATCHERS = 50


def run(directory: Path, workers: int = 200, rounds: int = 500, largest_batch: int = 10_000) -> None:
    with ServerProcess(directory / "crowd.db") as server, Client(server.address) as client:
        _measure_many_workers(server.address, client, workers)
        print(
            f"ask and tell, alone: {format_times(time_rounds(create_study(client, 'alone'), sphere, rounds))}"
        )
        with contextlib.ExitStack() as stack:
            study = create_study(client, "watched")
            for _ in range(_WATCHERS):
                watcher = stack.enter_context(Client(server.address))
                next(stack.enter_context(contextlib.closing(watcher.study("watched").watch())))
            print(
                f"with {_WATCHERS} watchers that do not read: "
                f"{format_times(time_rounds(study, sphere, rounds))}"
            )
        _measure_beside_slow_study(server.address, client, largest_batch)


def _measure_many_workers(address: str, client: Client, workers: int) -> None:
    study, evaluated = create_study(client, "crowded", budget=25 * workers), list[object]()
    retries = logging.handlers.BufferingHandler(10**6)
    logging.getLogger("aega_client").addHandler(retries)

    def simulate(params: dict[str, float]) -> float:
        time.sleep(0.2)
        return sum(x * x for x in params.values())

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(workers) as threads:
        studies = [stack.enter_context(Client(address)).study(study.name) for _ in range(workers)]
        started = time.perf_counter()
        list(threads.map(lambda own: Worker(own, simulate, on_result=evaluated.append).run(), studies))
        seconds = time.perf_counter() - started
    print(
        f"{workers} workers on as many connections, 0.2 s per evaluation: {len(evaluated)} evaluations "
        f"for a budget of {study.budget} in {seconds:.1f} s, {len(retries.buffer)} errors or retries"
    )


def _measure_beside_slow_study(address: str, client: Client, batch: int) -> None:
    """The slow study is asked for the largest batches, and so computes without a pause."""
    study, rounds = create_study(client, "neighbour"), []
    with Client(address) as other, ThreadPoolExecutor(1) as thread:
        slow = thread.submit(time_rounds, create_study(other, "slow"), rastrigin, 10, batch)
        while not slow.done():
            rounds.append(time_rounds(study, sphere, 1))
    print(
        f"beside a study whose rounds take {slow.result().mean():.1f} s: "
        f"{format_times(np.concatenate(rounds))}"
    )
