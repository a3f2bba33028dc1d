"""A fit with 10,000 residuals: how the store and the server's memory grow with the evaluations."""

import time
from pathlib import Path

import numpy as np

from aega_client import Client, limits
from benchmarks.server.process import ServerProcess

_TIMES = np.linspace(0, 10, limits.MAX_RESIDUALS)
_BATCH = 8


def run(directory: Path, stages: tuple[int, ...] = (250, 500, 1000, 2000)) -> None:
    data = _compute_curves(np.array([[2, 0.3, 1.5, 1]])) + np.random.default_rng(0).normal(
        0, 0.05, len(_TIMES)
    )
    space = [(0.1, 5), (0, 2), (0.1, 5), (0, 6)]
    with ServerProcess(directory / "residuals.db") as server, Client(server.address) as client:
        study = client.create_study("s", space, direction="minimize", budget=1, residuals=len(_TIMES), seed=0)
        for budget in stages:
            study.budget, started, earlier = budget, time.perf_counter(), study.evaluations
            while not study.done:
                batch = study.ask(_BATCH)
                study.tell(batch.ids, _compute_curves(batch.x) - data)
            each = 1000 * (time.perf_counter() - started) / (budget - earlier)
            store, log = (Path(f"{server.store}{suffix}").stat().st_size / 1e6 for suffix in ("", "-wal"))
            print(
                f"{budget} evaluations, {8 * len(_TIMES) * budget / 1e6:.0f} MB of residuals: a store of "
                f"{store:.0f} MB and a log of {log:.0f} MB; "
                f"the server peaked at {server.read_peak_megabytes():.0f} MB; {each:.1f} ms per evaluation"
            )


def _compute_curves(x: np.ndarray) -> np.ndarray:
    """Damped oscillations."""
    height, damping, frequency, phase = x.T[:, :, None]
    return height * np.exp(-damping * _TIMES) * np.cos(frequency * _TIMES + phase)
