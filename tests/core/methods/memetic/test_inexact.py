"""Simulators with small budgets and few digits: noise, rounding, cusps, penalties and wrong added results."""

import dataclasses
import warnings
import zlib

import numpy as np
import pytest

from aega_core import Optimizer, find_optima
from benchmarks.search import driver
from benchmarks.search.suites import COSTLY
from benchmarks.search.suites.small import himmelblau

MINIMA = np.array([(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)])
BOX = [(-6, 6)] * 2


def find_minima(f, space, budget, seed=0, **options):
    return find_optima(f, space, direction="minimize", budget=budget, seed=seed, progress=False, **options)


def get_coordinates(optima):
    return np.array(sorted(optimum.x.tolist() for optimum in optima))


def jitter(x):
    return zlib.crc32(x.tobytes()) / 2**31 - 1


def run_to_completion(f, space, budget, optimizer=None, **options):
    optimizer = optimizer or Optimizer(space, direction="minimize", budget=budget, seed=0, **options)
    driver.run_in_batches(optimizer, lambda rows: zip(*(np.atleast_1d(f(x)) for x in rows), strict=True))
    return optimizer


@pytest.mark.parametrize("size", [1e-7, 1e-2])
def test_jitter_hides_no_minimum_and_is_measured(size):
    optimizer = run_to_completion(lambda x: himmelblau(x) + size * jitter(x), BOX, 250)
    assert get_coordinates(optimizer.optima()) == pytest.approx(MINIMA, abs=0.05)
    assert size / 10 < optimizer.errors.value < 3 * size


@pytest.mark.parametrize("seed", range(12))
def test_jitter_is_recognised_in_the_first_half_of_a_small_budget(seed):
    optimizer = Optimizer(BOX, direction="minimize", budget=180, seed=seed)
    while optimizer.evaluations < 90 and not optimizer.errors.value:
        batch = optimizer.ask(1)
        optimizer.tell(batch.ids, [himmelblau(x) + 0.02 * jitter(x) for x in batch.x])
    assert optimizer.errors.value > 0


def test_ripples_are_not_taken_for_noise():
    def rippled(x):
        return sum(0.5**k * (1 - np.cos(3**k * x)).sum() for k in range(20)) + x @ x

    optimizer = run_to_completion(rippled, [(-1, 2)] * 2, 600, peaks="best")
    assert optimizer.errors.value == 0
    assert optimizer.optima()[0].value < 0.01


def test_sixty_runs_locate_four_minima():
    assert get_coordinates(find_minima(himmelblau, BOX, 60, seed=1)) == pytest.approx(MINIMA, abs=0.06)


def test_only_a_real_optimum_is_converged():
    for budget in (30, 45, 60):
        for optimum in find_minima(himmelblau, BOX, budget):
            assert optimum.value < 1e-6 or not optimum.converged


def test_wide_bounds_do_not_blur_the_minima():
    assert get_coordinates(find_minima(himmelblau, [(-1e4, 1e4)] * 2, 1200)) == pytest.approx(
        MINIMA, abs=0.01
    )


@pytest.mark.parametrize("penalty", [1e10, 1e30, 1e300])
def test_a_penalty_of_any_size_hides_nothing(penalty):
    found = find_minima(lambda x: himmelblau(x) if max(abs(x)) < 6 else penalty, [(-15, 15)] * 2, 500)
    assert get_coordinates(found) == pytest.approx(MINIMA, abs=0.01)


def test_an_added_optimum_near_zero_makes_no_penalty_of_the_rest():
    optimizer = Optimizer(BOX, direction="minimize", budget=150, seed=0)
    optimizer.add([[3, 2 + 1e-7]], [himmelblau([3, 2 + 1e-7])])
    assert get_coordinates(run_to_completion(himmelblau, BOX, 0, optimizer).optima()) == pytest.approx(
        MINIMA, abs=0.03
    )


def test_an_added_typo_is_run_again_and_the_history_keeps_both():
    optimizer = Optimizer(BOX, direction="minimize", budget=200, seed=0)
    optimizer.add([[0, 0]], [-50])
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        run_to_completion(himmelblau, BOX, 0, optimizer)
    history = optimizer.history()
    assert get_coordinates(optimizer.optima()) == pytest.approx(MINIMA, abs=0.03)
    assert history.values[~history.x.any(axis=1)].tolist() == [-50, 170]
    assert any("-50" in str(warning.message) for warning in told)


@pytest.mark.parametrize("seed", range(3))
def test_a_rounded_constraint_is_followed_to_the_optimum(seed):
    def f(x):
        return x[0] + x[1], [1 - float(f"{x[0] * x[1]:.5g}") / 4]

    assert get_coordinates(find_minima(f, [(0.5, 6)] * 2, 100, seed, constraints=1)) == pytest.approx(
        np.full((1, 2), 2), abs=0.02
    )


@pytest.mark.parametrize("seed", range(3))
def test_every_cusp_is_found(seed):
    zero = np.arccos(0.2)
    found = find_minima(lambda x: abs(np.cos(x[0]) - 0.2), [(0, 12)], 150, seed)
    assert get_coordinates(found)[:, 0] == pytest.approx(
        np.array([0, 2, 2, 4]) * np.pi + [zero, -zero, zero, -zero], abs=0.01
    )


def test_the_rounding_of_large_values_does_not_hide_small_peaks():
    found = find_minima(lambda x: float(f"{1e4 * x[0] ** 2 + np.cos(5 * x[1]):.5g}"), [(-2, 2)] * 2, 500)
    assert sorted(get_coordinates(found)[:, 1]) == pytest.approx(
        np.array([-3, -1, 1, 3]) * np.pi / 5, abs=0.02
    )


@pytest.mark.parametrize(
    ("suite", "name"), [("solver", "throw"), ("solver", "orbit"), ("residuals", "kinetics")]
)
def test_an_adaptive_solver_gives_every_root(suite, name):
    problem = COSTLY[suite]()[name]
    problem = dataclasses.replace(problem, budget=max(problem.budget, 500 * (name == "orbit")))
    assert problem.score([optimum.x for optimum in driver.solve_costly(problem, 0).optima()]) == (1, 0)


def test_a_resolution_ends_local_searches_early():
    def count_evaluations_to_converge(**options):
        optimizer = Optimizer([(-1, 2)] * 4, direction="minimize", budget=300, seed=0, **options)
        while not any(optimum.converged for optimum in optimizer.optima()):
            batch = optimizer.ask(1)
            optimizer.tell(batch.ids, np.cosh(2 * batch.x).sum(axis=1))
        return optimizer.evaluations, optimizer.optima()[0].value - 4

    (exact_runs, exact_gap) = count_evaluations_to_converge()
    (runs, gap) = count_evaluations_to_converge(resolution=0.01)
    assert runs < exact_runs and exact_gap < 1e-6 and gap < 0.01


def test_no_optimum_leaves_the_list_while_it_is_polished():
    optimizer, counts = Optimizer(BOX, direction="minimize", budget=90, seed=1), []
    while not optimizer.done:
        batch = optimizer.ask(1)
        optimizer.tell(batch.ids, [himmelblau(batch.x[0])])
        counts.append(sum(optimum.value < 0.01 for optimum in optimizer.optima()))
    assert counts == sorted(counts) and counts[-1] == 4
