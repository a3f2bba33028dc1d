"""Ordered values, integers and permutations under constraints."""

import itertools

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Ordered, Real, find_optima
from benchmarks.search.suites import stock
from benchmarks.search.suites.costly import printed


def find_minima(f, space, budget, seed=0, **options):
    return find_optima(f, space, direction="minimize", budget=budget, seed=seed, progress=False, **options)


@pytest.mark.parametrize(
    "name", ["shares", "vessel", "beam", pytest.param("truss, sections", marks=pytest.mark.slow)]
)
def test_a_design_of_stock_sizes_is_found_from_six_digits(name):
    problem = stock.PROBLEMS[name]

    def f(x):
        value, limits = problem.function(x)
        return printed(value, 6), limits.round(6)

    count = len(problem.function(np.ones(len(problem.space)))[1])
    found = find_minima(f, problem.space, problem.budget, constraints=count)
    assert found[0].value <= 1.005 * problem.best and found[0].at_limit and len(found) <= 4


def test_continuous_variables_compensate_for_a_thinner_plate():
    vessel = stock.PROBLEMS["vessel"]
    costs = [
        find_minima(stock.vessel, vessel.space, 400, seed, constraints=3)[0].value
        for seed in (12, 19, 44, 45, 56)
    ]
    assert np.median(costs) == pytest.approx(vessel.best, rel=1e-4)


def test_no_pair_of_steps_improves_a_converged_row():
    (found,) = find_minima(stock.shares, [Integer(1, 500)] * 8, 600, constraints=1)
    assert found.converged
    for up, down in itertools.product(np.vstack([np.eye(8), np.zeros(8)]), repeat=2):
        value, limits = stock.shares(found.x + up - down)
        assert value >= found.value or limits[0] > 0


@pytest.mark.parametrize("as_formulas", [False, True])
def test_times_in_rising_order(as_formulas):
    rules = {f"order{k}": f"x{k} <= x{k + 1}" for k in range(6)}

    def f(x):
        return stock.schedule(x)[0] if as_formulas else stock.schedule(x)

    found = find_minima(f, [Integer(100, 6000)] * 7, 600, constraints=rules if as_formulas else 6)
    assert [(optimum.value, optimum.converged) for optimum in found] == [(125_000, True)]


@pytest.mark.parametrize(("count", "max_count"), [(8, 3), (12, 2)])
def test_a_blend_of_a_few_ingredients(count, max_count):
    target = np.arange(count, 0, -1) / (count * (count + 1) / 2)
    rules = {"whole": "sum(x) == 1", "few": f"sum(x > 0) <= {max_count}"}
    minimum = target[max_count:] @ target[max_count:] + target[max_count:].sum() ** 2 / max_count
    runs = [
        find_minima(lambda x: ((x - target) ** 2).sum(), [(0, 1)] * count, 400, seed, constraints=rules)
        for seed in range(3)
    ]
    # Occasionally the first local search treats the equality's band as nonsmooth, and does not converge.
    finished = [found for found in runs if found[0].converged]
    assert len(finished) >= 2
    for found in finished:
        assert found[0].value == pytest.approx(minimum, rel=1e-6)
        recipes = [tuple(np.flatnonzero(optimum.x)) for optimum in found]
        assert recipes[1] == (*range(max_count - 1), max_count) and len(set(recipes)) == len(recipes) > 3


@pytest.mark.parametrize("kind", [Choice(list("PQRS")), Integer(0, 3)])
def test_a_swap_is_a_neighbour_where_all_must_differ(kind):
    rules = {f"{a}{b}": f"{a} != {b}" for a, b in itertools.combinations("abcd", 2)}
    target = "RPSQ" if isinstance(kind, Choice) else [2, 0, 3, 1]
    found = find_minima(
        lambda p: sum(got != want for got, want in zip(p.values(), target, strict=True)),
        dict.fromkeys("abcd", kind),
        100,
        constraints=rules,
    )
    assert [optimum.value for optimum in found] == [0]


@pytest.mark.parametrize("size", [1, 4])
def test_a_study_ends_when_an_equality_leaves_no_more_points(size):
    space = {"n": Integer(0, 4), "x": Real(0, 5)}
    study = Optimizer(space, direction="minimize", budget=40, constraints={"sum": "n + x == 4.5"}, seed=0)
    while not study.done:
        batch = study.ask(size)
        study.tell(batch.ids, (batch.x[:, 1] - 2.4) ** 2)
    assert (study.evaluations, study.optima()[0].params["n"]) == (5, 2)


@pytest.mark.parametrize("rule", ["stress <= 8", "100 / d <= 8"])
@pytest.mark.parametrize("value", ["d", None])
def test_the_constraint_that_blocks_the_next_size_is_named(rule, value):
    (found,) = find_minima(
        lambda p: {"value": p["d"], "stress": 100 / p["d"]},
        {"d": Ordered([5, 10, 15, 20])},
        20,
        value=value,
        constraints={"strong": rule, "thin": "stress >= 1"},
    )
    assert (found.params, found.at_limit) == ({"d": 15}, ["strong"])
