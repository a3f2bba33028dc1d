"""Points where steps stall but that are no optimum: kinks, curved valleys, bounds and rounded constraints."""

import pytest

from aega_core import Optimizer, find_optima
from benchmarks.search.suites import COSTLY
from benchmarks.search.suites.costly import printed
from benchmarks.search.suites.small import himmelblau


def find_minima(f, space, budget, seed=0, **options):
    return find_optima(f, space, direction="minimize", budget=budget, seed=seed, progress=False, **options)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["minimax fit, 6 digits", "curved crease"])
def test_a_kink_is_followed_to_its_end(name, seed):
    problem = COSTLY["inexact"]()[name]
    found = find_minima(problem.function, problem.space, problem.budget, seed)
    assert problem.score([optimum.x for optimum in found]) == (1, 0)


def test_two_minima_on_one_kink_are_not_one_flat_answer():
    found = find_minima(lambda x: 5 * abs(x[0] - x[1]) + (x[0] ** 2 - 1) ** 2, [(-2, 2)] * 2, 1200, seed=1)
    assert sorted(optimum.x[0] for optimum in found) == pytest.approx([-1, 1], abs=0.01)
    assert not any(optimum.flat for optimum in found)


def test_a_valley_between_steep_walls_has_one_minimum_that_is_not_flat():
    (found,) = find_minima(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [(-100, 100)] * 2, 600, seed=3
    )
    assert found.x == pytest.approx([1, 1], abs=0.01) and not found.flat


@pytest.mark.parametrize("seed", range(3))
def test_no_row_is_left_on_the_floor_of_a_curved_valley(seed):
    def wood(x):
        valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
        coupling = 10 * (x[1] + x[3] - 2) ** 2 + 0.1 * (x[1] - x[3]) ** 2
        return printed(valleys + (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + coupling, 5)

    assert len(find_minima(wood, [(-10, 10)] * 4, 600, seed)) == 1


@pytest.mark.parametrize("seed", [1, 6, 8])
def test_a_local_search_on_a_well_sampled_slope_in_one_variable_is_no_optimum(seed):
    optimizer = Optimizer([(-2, 2)], direction="minimize", budget=300, seed=seed)
    while not optimizer.done:
        batch = optimizer.ask(8)
        optimizer.tell(batch.ids, (batch.x[:, 0] ** 2 - 1) ** 2 + 0.3 * batch.x[:, 0])
    assert [optimum.x[0] for optimum in optimizer.optima()] == pytest.approx([-1.0356, 0.9601], abs=1e-3)


def test_the_tip_of_a_rounded_cone_is_not_taken_for_noise():
    optimizer = Optimizer([(-6, 6)] * 2, direction="minimize", budget=300, seed=1)
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, [printed(himmelblau(x) ** 0.5, 5) for x in batch.x])
    assert optimizer.errors.value < 1e-4
    assert all(optimum.value < 0.01 for optimum in optimizer.optima() if optimum.converged)


def test_a_narrow_valley_that_meets_a_bound_makes_no_optimum_there():
    def goldstein_price(x):
        a, b = x
        first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
        second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b)
        return printed(first * second, 5)

    found = find_minima(goldstein_price, [(-2, 2)] * 2, 400, seed=2)
    assert [optimum.value for optimum in found] == pytest.approx([3, 30, 84, 840], rel=1e-3)


def test_a_local_search_along_a_kink_survives_a_snapshot_at_every_step():
    problem = COSTLY["inexact"]()["curved crease"]
    original, restored = (Optimizer(problem.space, direction="minimize", budget=600, seed=0) for _ in "ab")
    while original.evaluations < 200:
        restored = Optimizer.restore(restored.settings, restored.history(), restored.encode_snapshot())
        batch = original.ask(1)
        assert restored.ask(1).x.tolist() == batch.x.tolist()
        for optimizer in (original, restored):
            optimizer.tell(batch.ids, [problem.function(batch.x[0])])
