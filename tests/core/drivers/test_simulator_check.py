import itertools

import numpy as np
import pytest

from aega_core import Optimizer
from aega_core.drivers.simulator_check import find_discrepancy, select_runs_to_repeat
from aega_core.study.answers import apply_formulas, read_answer


def simulate(x):
    return {"y": (x * x - 1) ** 2 + 0.1 * x, "sag": 3 + x, "shape": [x, 2 * x]}


def run_study(simulator, budget=80):
    study = Optimizer({"x": (-2, 2)}, direction="minimize", budget=budget, value="y", seed=1)
    while not study.done:
        batch = study.ask()
        study.tell(batch.ids, [simulator(params["x"]) for params in batch.params])
    return study


def compare(study, simulator):
    history, settings = study.history(), study.settings

    def repeat_runs(ids):
        for x in history.x[ids]:
            yield apply_formulas(settings, x[None], read_answer(settings, simulator(x[0])))

    run_ids = select_runs_to_repeat(history, [optimum.id for optimum in study.optima()])
    return find_discrepancy(history, run_ids, study.errors, repeat_runs)


@pytest.fixture(scope="module")
def study():
    return run_study(simulate)


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda x: {"y": 7}, "the value of evaluation"),
        (lambda x: {"sag": 10 * (3 + x)}, "output sag of evaluation"),
        (lambda x: {"shape": [x, 2.001 * x]}, "output shape[1] of evaluation"),
        (lambda x: {"shape": [x]}, "now has 1 numbers, not 2"),
        (lambda x: {"y": np.nan}, "fails now"),
        (lambda x: {"y": -5} if abs(x - 0.987) < 0.02 else {}, "is now -5"),  # only at the second optimum
    ],
)
def test_any_changed_number_is_a_discrepancy(study, edit, expected):
    assert expected in compare(study, lambda x: simulate(x) | edit(x))


def test_rounding_and_added_or_removed_outputs_are_no_discrepancy(study):
    assert compare(study, lambda x: {"y": simulate(x)["y"] * (1 + 1e-13), "mass": 1}) is None


def test_a_timer_is_no_discrepancy_and_hides_none():
    clock = itertools.count()
    study = run_study(lambda x: simulate(x) | {"clock": next(clock)})
    assert compare(study, lambda x: simulate(x) | {"clock": next(clock)}) is None
    assert "output sag" in compare(study, lambda x: simulate(x) | {"clock": next(clock), "sag": 0})


def test_noise_is_distinguished_from_a_change():
    random = np.random.default_rng(0)

    def simulate_with_noise(x, shift=0):
        return {"y": x * x + random.normal(0, 0.01), "field": shift + random.normal(0, 1, 50)}

    study = run_study(simulate_with_noise, budget=20)
    assert [compare(study, simulate_with_noise) for _ in range(20)] == [None] * 20
    assert "output field" in compare(study, lambda x: simulate_with_noise(x, shift=30))


def test_imported_runs_are_not_repeated_but_carried_runs_are():
    study = Optimizer({"x": (0, 1)}, direction="minimize", budget=5)
    study.add([[0.1], [0.2]], [2.0, 1.0])
    assert select_runs_to_repeat(study.history(), [1]) == []
    assert select_runs_to_repeat(study.history(), [1], carried_count=1) == [0]
