"""The two rules that `operators="stepwise"` adds to the inferred operators."""

import numpy as np
import pytest

from aega_core import Classic, Integer, Optimizer
from tests.core.methods.classic.test_figures import GenerationRunner, make_crossover_runner


def evaluate_staircase(x):
    return np.floor(4 * x)


@pytest.mark.parametrize(("operators", "expected"), [("inferred", [0.3]), ("stepwise", [0.2, 0.3])])
def test_close_parents_on_different_steps_both_survive(operators, expected):
    runner = make_crossover_runner(evaluate_staircase, (0.2, 0.3), (0.2, 0.3), sigma=0.2, operators=operators)
    assert runner.run_generation() == expected


@pytest.mark.parametrize(("operators", "is_added"), [("inferred", True), ("stepwise", False)])
def test_a_mutant_near_an_individual_on_its_own_step_is_not_added(operators, is_added):
    def move_first(parents, rng):
        return np.where(parents == 0.05, 0.9, parents)

    settings = {"crossover_probability": 0, "mutation_probability": 1, "operators": operators}
    runner = GenerationRunner(evaluate_staircase, [0.05, 0.85], 0.1, mutation=move_first, **settings)
    assert (0.9 in runner.run_generation()) == is_added


def test_a_probe_that_is_rounded_onto_its_origin_is_not_a_plateau():
    def find_population(operators):
        method = Classic(population_size=20, operators=operators)
        optimizer = Optimizer([Integer(0, 40)] * 2, direction="minimize", budget=300, method=method, seed=0)
        while not optimizer.done:
            batch = optimizer.ask()
            optimizer.tell(batch.ids, (batch.x - [17.3, 21.1]) ** 2 @ [1, np.pi])
        return [elite.x.tolist() for elite in optimizer.population()]

    assert find_population("stepwise") == find_population("inferred")
