import numpy as np
import pytest

from aega_core import Optimizer, Real


def compute_loss(x):
    return (np.sin(2 * (x - [0.3, 0.62, 0.45, 0.7])) ** 2).sum(axis=1)


def test_the_surrogate_learns_from_runs_outside_the_space():
    """Without these runs, 24 evaluations reach about 0.01."""
    study = Optimizer([Real(0, 1, step=0.01)] * 4, direction="minimize", budget=24, seed=1)
    x = np.random.default_rng(0).uniform(-0.1, 1.1, (80, 4))
    with pytest.warns(RuntimeWarning, match="80 runs lie outside"):
        study.add(x, compute_loss(x))
    while not study.done:
        batch = study.ask(4)
        study.tell(batch.ids, compute_loss(batch.x))
    assert study.optima()[0].value < 1e-3
    assert min(row.id for row in study.population()) >= 80


def test_the_local_model_learns_from_runs_outside_the_space():
    def find_best_value(outside_count):
        study = Optimizer([(0, 1)] * 6, direction="minimize", budget=20, seed=0, residuals=6)
        x = np.random.default_rng(0).uniform(0.3, 0.9, (outside_count, 6))
        x[:, 0] += 0.71
        if outside_count:
            with pytest.warns(RuntimeWarning, match="lie outside"):
                study.add(x, np.sin(x - 0.8))
        while not study.done:
            batch = study.ask(1)
            study.tell(batch.ids, np.sin(batch.x - 0.8))
        return study.optima()[0].value

    assert find_best_value(100) < find_best_value(0) / 10
