"""What is reported as an optimum, and what is not."""

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Real
from benchmarks.search.driver import run_in_batches, search
from benchmarks.search.suites.shapes import himmelblau

SQUARE = [(-2, 2)] * 2


def find_reported_optima(f, space=SQUARE, budget=1000, **options):
    return search(lambda x: [f(x)], space, seed=0, direction="minimize", budget=budget, **options).optima()


def compute_radius(x):
    return np.linalg.norm(x, axis=1)


@pytest.mark.parametrize(
    ("f", "space"),
    [
        (lambda x: (compute_radius(x) - 1) ** 2, SQUARE),
        (lambda x: np.abs(compute_radius(x) - 1), SQUARE),
        (lambda x: (compute_radius(x) - 1) ** 2, [(-2, 2)] * 5),
        (lambda x: (compute_radius(x) - 10).round() ** 2, [Integer(-20, 20)] * 2),
    ],
    ids=["smooth", "sharp", "sphere", "integers"],
)
def test_a_ring_gives_a_bounded_list_of_points_on_it(f, space):
    found = find_reported_optima(f, space, budget=9000)
    assert 1 <= len(found) <= 24
    assert all(optimum.value < 1e-4 for optimum in found)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.maximum(compute_radius(x), 1),
        lambda x: np.floor(3 * compute_radius(x)),
        lambda x: (x[:, 0] - x[:, 1]) ** 2,
        lambda x: np.zeros(len(x)),
    ],
    ids=["plateau", "terraces", "straight ridge", "constant"],
)
def test_one_flat_optimum_is_one_optimum(f):
    (optimum,) = find_reported_optima(f)
    assert optimum.value == pytest.approx(f(np.zeros((1, 2)))[0], abs=1e-8)


@pytest.mark.parametrize("seed", [4, 5, 8])
def test_a_running_local_search_on_a_known_ridge_is_no_second_optimum(seed):
    optimizer = Optimizer(SQUARE, direction="minimize", budget=500, seed=seed)
    while optimizer.evaluations < 260:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, (batch.x[:, 0] - batch.x[:, 1]) ** 2)
        assert len(optimizer.optima()) == 1


def test_a_variable_without_effect_does_not_multiply_the_optima():
    found = find_reported_optima(lambda x: himmelblau(x[:, :2]), [(-6, 6)] * 3)
    assert len(found) == 4


def test_a_plateau_between_narrow_wells_is_no_optimum():
    found = find_reported_optima(
        lambda x: -np.exp(-60 * compute_radius(x - 1) ** 2) - np.exp(-60 * compute_radius(x + 1) ** 2) / 2
    )
    assert [round(optimum.value, 6) for optimum in found] == [-1, -0.5]


def test_a_saddle_that_was_added_is_no_optimum():
    def f(x):
        return (x**4).sum(axis=1) + (x**2).sum(axis=1) - 4 * x[:, 0] * x[:, 1]

    optimizer = Optimizer(SQUARE, direction="minimize", budget=1000, seed=0)
    optimizer.add([[0, 0]], [0])
    run_in_batches(optimizer, lambda x: [f(x)])
    assert [round(optimum.value, 6) for optimum in optimizer.optima()] == [-0.5, -0.5]


def _spring(x):
    """Arora's tension spring: the least weight lies in a long wedge between two limits."""
    wire, coil, turns = x.T
    deflection = 1 - coil**3 * turns / (71785 * wire**4)
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1
    surge, size = 1 - 140.45 * wire / (coil**2 * turns), (wire + coil) / 1.5 - 1
    return (turns + 2) * coil * wire**2, np.c_[deflection, stress, surge, size]


@pytest.mark.parametrize(
    ("f", "space", "constraints", "values"),
    [
        (lambda x: (0.01 * x[:, 1] - x[:, 0], x[:, :1] - 1), SQUARE, 1, [-1.02]),
        (lambda x: (x @ [1, 1.3], 1 - compute_radius(x)[:, None] ** 2), [(0, 2)] * 2, 1, [1, 1.3]),
        (_spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 4, [0.012665233]),
    ],
    ids=["linear", "concave", "wedge"],
)
def test_a_slope_along_a_constraint_is_followed_to_its_end(f, space, constraints, values):
    for seed in range(2):
        found = search(f, space, seed=seed, direction="minimize", budget=400, constraints=constraints)
        assert [optimum.value for optimum in found.optima()] == pytest.approx(values, abs=1e-8)


def test_running_local_searches_are_in_the_population_but_only_the_best_point_is_an_optimum():
    optimizer = Optimizer([(-6, 6)] * 2, direction="minimize", budget=2000, seed=0)
    for count in (32, 8):
        batch = optimizer.ask(count)
        optimizer.tell(batch.ids, himmelblau(batch.x))
    (best,) = optimizer.optima()
    assert not best.converged
    assert best.value == optimizer.history().values.min()
    assert len(optimizer.population()) > 1


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("answer", [(np.nan, np.nan), (1.0, 1.0)], ids=["all fail", "none feasible"])
def test_a_study_without_a_feasible_result_ends_with_no_optimum(answer, noisy):
    optimizer = search(
        lambda x: np.tile(answer, (len(x), 1)).T,
        SQUARE,
        seed=0,
        direction="minimize",
        budget=600,
        constraints=1,
        noisy=noisy,
    )
    assert (optimizer.evaluations, optimizer.optima()) == (600, [])


def test_noise_on_a_mixed_space_still_leads_to_the_optimum():
    rng = np.random.default_rng(0)
    found = find_reported_optima(
        lambda x: (
            np.log10(x[:, 0]) ** 2 + (x[:, 1] - 3) ** 2 + 2 * (x[:, 2] != 1) + rng.normal(0, 0.05, len(x))
        ),
        [Real(1e-3, 1e3, log=True), Integer(0, 9), Choice(["a", "b", "c"])],
        budget=3000,
        noisy=True,
    )
    assert [(round(np.log10(o.x[0]), 0), *o.x[1:]) for o in found] == [(0, 3, 1)]


@pytest.mark.parametrize(("noisy", "evaluations"), [(False, 1), (True, 50)])
def test_a_space_of_fixed_variables_is_one_point(noisy, evaluations):
    optimizer = search(lambda x: [x[:, 0]], [(2, 2)], seed=0, direction="minimize", budget=50, noisy=noisy)
    assert optimizer.evaluations == evaluations
    assert [optimum.value for optimum in optimizer.optima()] == [2]
