"""Curved constraints, narrow valleys and kinks: each local search converges, and reports no false optimum."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from aega_core import Choice, Integer, Optimizer, Ordered, Real, find_optima
from aega_core.estimates import outlook
from benchmarks.search.suites.costly import printed
from benchmarks.search.suites.stock import truss


def find_minima(f, space, budget, seed=0, **options):
    return find_optima(f, space, direction="minimize", budget=budget, seed=seed, progress=False, **options)


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("seed", range(2))
def test_a_sum_under_one_curved_constraint(seed, digits):
    def f(x):
        return printed(x.sum(), digits), [printed((np.arange(1, 9) ** 2 / x).sum(), digits) - 1]

    (found,) = find_minima(f, [(1, 500)] * 8, 300, seed, constraints=1)
    assert found.converged and found.value == pytest.approx(1296, rel=max(1e-8, 100 * 10.0**-digits))


@pytest.mark.slow
def test_the_ten_bar_truss_has_two_optima():
    def find_masses(seed):
        found = [
            o.value for o in find_minima(truss, [(0.1, 35)] * 10, 2000, seed, constraints=18) if o.converged
        ]
        assert min(abs(found[0] - 5060.85), abs(found[0] - 5076.67)) < 0.01
        return found[:2]

    # The lighter one has a small basin, which about three seeds in four find.
    assert sum(find_masses(seed) == pytest.approx([5060.85, 5076.67], abs=0.01) for seed in range(6)) >= 3


@pytest.mark.parametrize("seed", range(2))
def test_the_truss_is_finished_when_its_constraints_are_told_as_their_worst(seed):
    def f(x):
        mass, limits = truss(x)
        return mass, [limits[:10].max(), limits[10:].max()]

    assert find_minima(f, [(0.1, 35)] * 10, 700, seed, constraints=2)[0].value < 5082


@pytest.mark.parametrize(
    "limit", ["usage <= 1", "max(usage) - 1 <= 0", "1 >= max(usage[:10]) and all(usage[10:] <= 1)"]
)
def test_the_parts_of_a_constraint_on_a_vector_are_followed_one_by_one(limit):
    def f(x):
        mass, limits = truss(x)
        return {"value": mass, "usage": 1 + limits}

    best = find_minima(f, [(0.1, 35)] * 10, 500, constraints={"holds": limit})[0]
    assert best.converged and min(abs(best.value - top) for top in (5060.85, 5076.67)) < 0.01


def test_a_constraint_that_one_element_can_meet_is_kept_whole():
    def f(x):
        return {"value": (x**2).sum(), "v": x}

    found = find_minima(f, [(0, 2)] * 2, 200, constraints={"either": "max(v) >= 1"})
    assert np.array(sorted(o.x.round(3).tolist() for o in found)) == pytest.approx(np.eye(2)[::-1])


def test_a_vector_may_change_its_length_and_the_study_be_restored(tmp_path):
    study = Optimizer([(0, 2)] * 2, direction="minimize", budget=150, seed=0, constraints={"all": "v >= 1"})
    while not study.done:
        batch = study.ask(3)
        rows = zip(batch.ids, batch.x, strict=True)
        study.tell(batch.ids, [{"value": x.sum(), "v": np.repeat(x, 1 + point % 3)} for point, x in rows])
        if study.evaluations in (3, 30):
            study.save(tmp_path / "study.npz")
            study = Optimizer.load(tmp_path / "study.npz")
            assert not study.rebuilt
    assert study.optima()[0].x == pytest.approx([1, 1], abs=1e-5)


def test_no_point_in_a_sloppy_fits_valley_is_converged():
    times = np.linspace(0, 1.15, 24)
    seen = (np.exp(-np.outer(times, [1, 3, 5])) @ [0.1, 0.9, 1.5]).round(4)

    def misfit(x):
        return np.exp(-np.outer(times, x[3:])) @ x[:3] - seen

    def polish_point(x):
        bounds = [0.01] * 3 + [0.1] * 3, [10] * 3 + [20] * 3
        return (
            2 * least_squares(misfit, x, bounds=bounds, x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=None).cost
        )

    found = find_minima(
        misfit, [Real(0.01, 10, log=True)] * 3 + [Real(0.1, 20, log=True)] * 3, 1500, residuals=24
    )
    assert found[0].converged and found[0].value <= 1.001 * polish_point([0.1, 0.9, 1.5, 1, 3, 5])
    assert all(polish_point(o.x) > 0.999 * o.value for o in found if o.converged)
    assert sum(not o.converged for o in found) <= 1


@pytest.mark.parametrize("seed", range(8))
def test_an_impedance_is_fitted_from_bounds_of_many_decades(seed):
    def impedance(r0, r1, c):
        z = r0 + r1 / (1 + 2j * np.pi * np.logspace(0, 5, 20) * r1 * c)
        return np.r_[z.real, z.imag]

    space = [Real(1e-3, 1e7, log=True)] * 2 + [Real(1e-12, 1, log=True)]
    found = find_minima(lambda x: impedance(*x) - impedance(20, 1000, 1e-6), space, 200, seed, residuals=40)
    assert found[0].value < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_wide_bounds_hide_neither_of_two_close_minima(seed):
    found = find_minima(
        lambda x: (x[0] - 1) ** 2 * (x[0] - 4) ** 2 + (x[1] - 2) ** 2, [(-2e4, 2e4)] * 2, 3000, seed
    )
    assert sorted(o.x[0] for o in found) == pytest.approx([1, 4], abs=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("exact", [1, 4])
def test_a_better_point_on_one_minimum_leaves_the_row_of_its_close_neighbour(seed, exact):
    study = Optimizer([(-2e4, 2e4)] * 2, direction="minimize", budget=1500, seed=seed)
    while not study.done:
        batch = study.ask()
        x, y = batch.x.T
        study.tell(batch.ids, (x - 1) ** 2 * (x - 4) ** 2 + (y - 2) ** 2)
    study.add([[exact, 2]], [0.0])
    assert sorted(o.x[0] for o in study.optima()) == pytest.approx([1, 4], abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_two_lines_meet_at_a_kink(seed):
    zeros = np.array([0, 2, 2, 4]) * np.pi + np.array([1, -1, 1, -1]) * np.arccos(0.2)
    found = find_minima(lambda x: abs(np.cos(x[0]) - 0.2), [(0, 12)], 150, seed)
    assert sorted(o.x[0] for o in found) == pytest.approx(zeros, abs=1e-3)


def test_further_gain_is_not_called_unlikely_while_the_best_row_is_unfinished():
    study = Optimizer([(-2, 2)], direction="minimize", budget=300, seed=0)
    while not study.done:
        batch = study.ask()
        study.tell(batch.ids, (batch.x[:, 0] ** 2 - 1) ** 2)
    assert outlook(study).verdict == "unlikely"
    study.add([[0.3]], [-1.0])
    assert outlook(study).verdict == "likely" and "unfinished" in outlook(study).evidence


VARIABLES = [
    Real(0, 2),
    Real(1e-3, 2, log=True),
    Real(0, 2, step=0.05),
    Integer(0, 2),
    Ordered([0.1, 0.5, 0.7, 2]),
]
SHAPES = {
    "diode": lambda x: 1e-12 * np.exp(x.sum(axis=1) / 0.026 / x.shape[1]),
    "tiny": lambda x: 1e-30 * np.cos(7 * x).sum(axis=1),
    "offset": lambda x: 1e9 + np.cos(7 * x).sum(axis=1),
    "rounded": lambda x: np.cos(7 * x).sum(axis=1).round(2),
    "jitter": lambda x: np.cos(7 * x).sum(axis=1) + 1e-3 * np.sin(1e15 * x.sum(axis=1)),
    "ridge": lambda x: -((x[:, 0] - x[:, -1] ** 2) ** 2),
}


@settings(max_examples=40, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    space=st.lists(st.sampled_from([*VARIABLES, Choice([0, 1])]), min_size=1, max_size=3),
    shape=st.sampled_from(list(SHAPES)),
    budget=st.sampled_from([20, 60, 150]),
    size=st.sampled_from([1, 6]),
    seed=st.integers(0, 9),
)
def test_the_first_row_is_never_worse_than_the_best_feasible_result(space, shape, budget, size, seed):
    check_first_row(space, SHAPES[shape], budget, size, seed)


def test_the_first_row_of_a_diode_is_its_best_result():
    check_first_row([Real(0, 2)], SHAPES["diode"], 20, 1, 4)


def check_first_row(space, f, budget, size, seed):
    study, best = Optimizer(space, direction="maximize", budget=budget, constraints=1, seed=seed), []
    while not study.done:
        batch = study.ask(size)
        values, limits = f(batch.x), batch.x[:, 0] - 0.7
        study.tell(batch.ids, values, limits)
        best = sorted([*best, *values[limits <= 0]])[-1:]
        assert [optimum.value for optimum in study.optima()[:1]] == best


@pytest.mark.parametrize("seed", range(2))
def test_a_local_search_without_models_can_end_on_a_plateau(seed):
    study = Optimizer([(0, 1)] * 2, direction="maximize", budget=200_000, seed=seed)
    while study.evaluations < 3000:
        batch = study.ask()
        study.tell(batch.ids, np.maximum(0, 1 - 400 * ((batch.x - 0.3) ** 2).sum(axis=1)))
    assert study.optima()[0].x == pytest.approx([0.3, 0.3], abs=1e-3)


RING = {"ring": "x0^2 + x1^2 == 1"}


def test_the_tolerance_of_a_known_equality_does_not_hold_a_local_search_at_its_optimum():
    def is_solved(seed):
        found = find_minima(lambda x: x[0] * x[1], [(-2, 2)] * 2, 60, seed, constraints=RING)
        return [(o.converged, round(o.value, 8)) for o in found] == [(True, -0.5)] * 2

    assert sum(map(is_solved, range(10, 20))) >= 8


def test_an_optimum_that_sqp_has_bounded_is_listed_before_it_has_converged():
    study = Optimizer([(-2, 2)] * 2, direction="minimize", budget=200, seed=1, constraints=RING)
    while not study.done and len(study.optima()) < 2:
        batch = study.ask(1)
        study.tell(batch.ids, [x * y + x / 10 for x, y in batch.x])
    best, second = study.optima()
    assert not (best.converged and second.converged)
    np.testing.assert_allclose([best.x, second.x], [[-0.731, 0.683], [0.681, -0.733]], atol=0.05)
