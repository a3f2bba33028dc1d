"""Angles, catalogues, switches, fits and formulas: each form of problem, at a small budget."""

import numpy as np
import pytest

from aega_core import Integer, Real, find_optima
from benchmarks.search.driver import solve_costly
from benchmarks.search.suites import kinds
from benchmarks.search.suites.small import himmelblau


def find_minima(f, space, budget, seed=0, **options):
    return find_optima(f, space, direction="minimize", budget=budget, seed=seed, progress=False, **options)


@pytest.mark.parametrize("name", kinds.kinds())
def test_each_kind_gives_every_optimum_once(name):
    problem = kinds.kinds()[name]
    assert problem.score([optimum.x for optimum in solve_costly(problem, 1).optima()]) == (1, 0)


def test_fractions_may_end_in_the_corners():
    def f(p):
        return -sum((1 + place / 10) * share**2 for place, share in enumerate(p.values()))

    found = find_minima(f, dict.fromkeys("abc", (0, 1)), 100, constraints={"whole": "a + b + c == 1"})
    assert [optimum.value for optimum in found] == pytest.approx([-1.2, -1.1, -1])


def test_integers_trade_against_the_constraint_that_holds_a_real():
    """More plates are better, but they have to get thinner to fit."""

    def f(x):
        plates, thickness = x
        return -plates * thickness**0.5 + plates**1.5 / 8, [plates * thickness / 60 - 1]

    plates = np.arange(1, 201)
    best = plates[np.argmin([f((n, min(60 / n, 10)))[0] for n in plates])]
    found = find_minima(f, [Integer(1, 200), Real(0.1, 10)], 150, constraints=1)
    assert found[0].x == pytest.approx([best, 60 / best], rel=1e-4)


def test_a_guess_is_run_first_and_the_best_row_is_no_worse():
    seen = []

    def needle(x):
        seen.append(x.tolist())
        return himmelblau(x) - 500 * np.exp(-1e4 * (x - 1) @ (x - 1))

    found = find_minima(needle, [(-6, 6)] * 2, 60, start=[[1.002, 1.003]])
    assert seen[0] == [1.002, 1.003] and found[0].value < -393


@pytest.mark.parametrize("rules", [["r == 1"], ["r <= 1", "r >= 1"]])
@pytest.mark.parametrize("seed", range(5))
def test_an_equality_on_an_output_gives_only_its_optima_however_it_is_written(rules, seed):
    def f(p):
        return {"value": p["x"] * p["y"], "r": p["x"] ** 2 + p["y"] ** 2}

    constraints = dict(zip("ab", rules, strict=False))
    found = find_minima(f, dict.fromkeys("xy", (-2, 2)), 250, seed, constraints=constraints)
    assert [optimum.value for optimum in found] == pytest.approx([-0.5, -0.5], abs=1e-3)
    assert found[0].x[0] * found[1].x[0] < 0


def test_a_variables_resolution_lists_no_peak_twice():
    assert len(find_minima(himmelblau, [Real(-6, 6, resolution=0.1)] * 2, 100)) == 4
