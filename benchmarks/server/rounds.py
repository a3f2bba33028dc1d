"""The studies and the timed loop that the speed benchmarks share."""

import time
from collections.abc import Callable

import numpy as np

from aega_client import Client, RemoteStudy
from aega_core.arrays import Floats


def sphere(x: Floats) -> Floats:
    return np.asarray(np.sum(x**2, axis=1))


def rastrigin(x: Floats) -> Floats:
    return np.asarray(np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=1))


def create_study(client: Client, name: str, budget: int = 10**9) -> RemoteStudy:
    """A 5-D study with the default method."""
    return client.create_study(name, [(-5, 5)] * 5, direction="minimize", budget=budget, seed=0)


def time_rounds(study: RemoteStudy, f: Callable[[Floats], Floats], rounds: int, size: int = 1) -> Floats:
    """The seconds that each round of the plain loop took: done, ask, tell."""
    marks = [time.perf_counter()]
    for _ in range(rounds):
        assert not study.done
        batch = study.ask(size)
        assert len(batch) == size
        study.tell(batch.ids, f(batch.x))
        marks.append(time.perf_counter())
    return np.diff(marks)


def format_times(seconds: Floats) -> str:
    mean, median, worst = 1000 * np.array([seconds.mean(), np.median(seconds), seconds.max()])
    return f"mean {mean:.2f} ms, median {median:.2f} ms, slowest {worst:.0f} ms"
