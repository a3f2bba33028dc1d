"""Memory and file sizes of a fit with 10,000 residuals."""

import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from aega_core import Optimizer
from aega_core.study.answers import parse_results

RESIDUALS = 10_000
_TIMES = np.linspace(0, 10, RESIDUALS)
_SPACE = [(0.1, 3)] * 4


def _model(x):
    return x[0] * np.exp(-x[1] * _TIMES) + x[2] * np.exp(-x[3] * _TIMES)


_MEASURED = _model([1, 0.2, 2, 1.5]) + np.random.default_rng(0).normal(0, 0.02, RESIDUALS)


def _residuals(x):
    return _model(x) - _MEASURED


def peak_megabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measured(budget):
    from aega_server.store.studies import Studies

    options = {"direction": "minimize", "budget": budget, "residuals": RESIDUALS, "seed": 1000}
    before, optimizer = peak_megabytes(), Optimizer(_SPACE, **options)
    while not optimizer.done:
        batch = optimizer.ask(1)
        optimizer.tell(batch.ids, [_residuals(batch.x[0])])
    growth = peak_megabytes() - before
    with tempfile.TemporaryDirectory() as folder:
        checkpoint, store = Path(folder, "study.npz"), Path(folder, "studies.db")
        optimizer.save(checkpoint)
        with Studies(store) as studies:
            study = studies.create_study("fit", _SPACE, **options)
            while not study.done:
                batch = study.lease_points(1, "worker")
                study.record_results(batch.ids, parse_results(study.settings, 1, [_residuals(batch.x[0])]))
        return (
            budget,
            8e-6 * RESIDUALS * budget,
            growth,
            *(f.stat().st_size / 1e6 for f in (checkpoint, store)),
        )


def many_residuals():
    """Rows of: evaluations, and the MB of their residuals, the memory's growth, checkpoint and store."""
    for budget in (250, 500, 1000, 2000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            yield fresh.submit(_measured, budget).result()
