"""Time and memory of a local study at its largest sizes: python -m benchmarks.sizes"""

import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from aega_core import Classic, Integer, Optimizer

_MEGABYTE = 1e6
_RESIDUALS = 10_000


def _large_add():
    x = np.random.default_rng(0).random((500_000, 100))
    optimizer = Optimizer([(0, 1)] * 100, direction="minimize", budget=100, seed=0)
    optimizer.add(x, np.einsum("ij,ij->i", x, x))
    optimizer.ask(8)
    return optimizer


def _two_wide_rounds(variable, method):
    optimizer = Optimizer([variable] * 1000, direction="minimize", budget=100_000, method=method, seed=0)
    for _ in range(2):
        batch = optimizer.ask(10_000)
        optimizer.tell(batch.ids, ((batch.x - 3) ** 2).sum(axis=1))
    return optimizer


def _long_fit(budget):
    times = np.linspace(0, 3, _RESIDUALS)
    optimizer = Optimizer([(-3, 3)] * 3, direction="minimize", budget=budget, residuals=_RESIDUALS, seed=0)
    while not optimizer.done:
        batch = optimizer.ask(8)
        rate, size, offset = batch.x.T[:, :, None]
        optimizer.tell(batch.ids, size * np.sin(rate * times) + offset - np.sin(2 * times))
    return optimizer


def _measured(run, *arguments):
    """Seconds, and megabytes at the peak and in a checkpoint."""
    start = time.process_time()
    optimizer = run(*arguments)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    with tempfile.TemporaryDirectory() as folder:
        optimizer.save(path := os.path.join(folder, "study.npz"))
        return seconds, peak / _MEGABYTE, os.path.getsize(path) / _MEGABYTE


def main():
    print("| Case | Seconds | Peak MB | Checkpoint MB |\n|---|---|---|---|")
    for name, *call in [
        ("`add` of 500,000 points in 100 variables (your array is 400 MB of the peak)", _large_add),
        ("1,000 integers, two rounds of `ask(10000)` and `tell`", _two_wide_rounds, Integer(0, 9), "memetic"),
        (
            "The same on 1,000 reals, with `Classic(population_size=10000)`",
            _two_wide_rounds,
            (0, 9),
            Classic(population_size=10_000),
        ),
        ("10,000 residuals, 1,000 evaluations", _long_fit, 1000),
        ("10,000 residuals, 4,000 evaluations", _long_fit, 4000),
    ]:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, peak, stored = fresh.submit(_measured, *call).result()
        print(f"| {name} | {seconds:.1f} | {peak:,.0f} | {stored:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
