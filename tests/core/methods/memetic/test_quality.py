"""Seeded runs that fail if search quality collapses. The figures themselves are in benchmarks/."""

import dataclasses

import numpy as np
import pytest

from benchmarks.search.driver import run_in_batches, search, solve, solve_costly
from benchmarks.search.suites import COSTLY, messy, paper, shapes


def get_reported_points(optimizer):
    return [optimum.x for optimum in optimizer.optima()]


@pytest.mark.parametrize(
    ("name", "budget"), [("f1", 600), ("f2", 600), ("f3", 4000), ("f4", 8000), ("f9-4", 40_000)]
)
def test_the_papers_functions_give_every_optimum_and_nothing_else(name, budget):
    problem = paper.PROBLEMS[name]
    options = {"direction": "maximize", "budget": budget, "peaks": problem.peaks}
    points = get_reported_points(search(lambda x: [problem.function(x)], problem.bounds, seed=0, **options))
    assert problem.found(points) == len(points) == len(problem.optima)


@pytest.mark.parametrize(
    "name",
    [
        "bent-valley",
        "rosenbrock-wide",
        "roots-2d",
        "fit-absorption",
        "cones-2d",
        "wells-4d",
        "edges-3d",
        "twins",
    ],
)
def test_awkward_shapes_give_each_optimum_once(name):
    problem = shapes.PROBLEMS[name]
    problem = dataclasses.replace(problem, budget=min(2 * problem.budget, 1500))
    assert problem.score(get_reported_points(solve(problem, seed=0))) == (len(problem.optima), 0)


@pytest.mark.parametrize("name", messy.PROBLEMS)
def test_messy_objectives_give_each_optimum_once(name):
    problem = messy.PROBLEMS[name]
    if not problem.options.get("noisy"):
        problem = dataclasses.replace(problem, budget=800)
    optimizer = solve(problem, seed=0)
    assert problem.score(get_reported_points(optimizer)) == (len(problem.optima), 0)
    if problem.limits:
        assert (problem.limits(np.array(get_reported_points(optimizer))) <= 0).all()
    if not problem.options.get("noisy"):
        assert len(np.unique(optimizer.history().x, axis=0)) == problem.budget


def test_64_workers_never_wait_and_find_every_optimum():
    problem = dataclasses.replace(shapes.PROBLEMS["roots-2d"], budget=1500)
    assert problem.score(get_reported_points(solve(problem, seed=0, workers=64))) == (8, 0)


@pytest.mark.parametrize(("factor", "shift", "unit"), [(1e-9, 0, 1), (1, 1e6, 1), (1e12, 0, 1), (1, 0, 1e-6)])
def test_the_units_of_values_and_variables_do_not_matter(factor, shift, unit):
    units = np.array([1, unit])
    optimizer = search(
        lambda x: [factor * shapes.himmelblau(x / units) + shift],
        [(-6, 6), (-6 * unit, 6 * unit)],
        seed=0,
        direction="minimize",
        budget=300,
        peaks="best",
    )
    assert shapes.PROBLEMS["himmelblau-300"].score(get_reported_points(optimizer) / units) == (4, 0)


def test_a_noisy_value_is_an_estimate_and_not_the_best_single_result():
    optimizer = solve(messy.PROBLEMS["noisy"], seed=1)
    for optimum in optimizer.optima():
        assert 0 < optimum.standard_error < messy.NOISE / 3
        assert abs(optimum.value - shapes.himmelblau(optimum.x[None])[0]) < 4 * optimum.standard_error
    assert optimizer.optima()[0].value > optimizer.history().values.min() + messy.NOISE


def test_the_workers_last_results_count_and_the_study_can_continue():
    problem = COSTLY["small"]()["himmelblau"]
    optimizer = solve_costly(problem, seed=2, workers=8)
    assert problem.score(get_reported_points(optimizer)) == (1, 0)
    optimizer.budget += 100
    run_in_batches(optimizer, lambda rows: [[problem.function(x) for x in rows]])
    assert [optimum.converged for optimum in optimizer.optima()] == [True] * 4
