"""The global Gaussian process, the expected improvement, and the studies that they open."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import approx_fprime
from scipy.stats import norm

from aega_core import Choice, Integer, Optimizer, Real
from aega_core.models.expected_improvement import (
    HypervolumeImprovement,
    compute_log_improvement,
    find_non_dominated,
)
from aega_core.models.gaussian_process import GaussianProcess, Kernel, fit_kernel

AXES = np.arange(3)
TWO_OBJECTIVES = {"f": "minimize", "g": "minimize"}


def create_data(count, seed=0):
    u = np.random.default_rng(seed).random((count, 3))
    return u, np.column_stack([np.sin(5 * u[:, 0]) + u[:, 1], u[:, 0] * u[:, 2] - u[:, 1] ** 2])


def run_study(study, function, batch_size=1, count=None):
    while not study.done and study.evaluations != count:
        batch = study.ask(batch_size)
        study.tell(batch.ids, [function(**params) for params in batch.params])
    return study


@pytest.mark.parametrize("is_squared_exponential", [False, True])
def test_gradients_match_finite_differences(is_squared_exponential):
    u, outputs = create_data(15)
    kernel = Kernel(np.array([0.4, 0.7, 1.0]), 1e-3, is_squared_exponential, 0.8, 0.3, 0.2)
    process, point, coefficients = (
        GaussianProcess(u, AXES, outputs, kernel),
        np.full(3, 0.4),
        np.array([2, -1]),
    )

    def compute_cost(logarithms):
        return GaussianProcess(u, AXES, outputs, kernel.with_logarithms(logarithms)).compute_cost()[0]

    expected = approx_fprime(kernel.logarithms, compute_cost, 1e-6)
    assert process.compute_cost()[1] == pytest.approx(expected, abs=1e-3)
    expected = approx_fprime(point, lambda x: process.predict_means(x[None])[0][0] @ coefficients, 1e-7)
    assert process.predict_means(point[None])[1](coefficients[None])[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("column", "max_error"), [(0, 0.05), (1, 1e-3)], ids=["smooth", "quadratic"])
def test_a_fitted_process_is_accurate_and_its_deviations_cover_its_errors(column, max_error):
    (u, outputs), (test_u, expected) = create_data(30), create_data(100, seed=1)
    outputs = outputs[:, [column]]
    kernel = fit_kernel(u, AXES, outputs, Kernel.create_prior_median(3))
    means, deviations = GaussianProcess(u, AXES, outputs, kernel).predict_distribution(test_u)
    errors = np.abs(means[:, 0] - expected[:, column])
    assert errors.max() < max_error and deviations.max() < max_error
    assert np.mean(errors < 3 * deviations) > 0.9


@pytest.mark.parametrize("score", [3.0, 0.0, -0.99, -1.01, -8.0, -60.0])
def test_log_improvement_matches_its_integral(score):
    integral = quad(lambda gain: gain * np.exp(score * gain - gain**2 / 2), 0, 20, points=[0.1])[0]
    actual = compute_log_improvement(2 * score, np.zeros(1), np.full(1, 2.0))
    assert actual[0] == pytest.approx(np.log(2 * integral) + norm.logpdf(score))


@pytest.mark.parametrize("objective_count", [2, 3, 4])
def test_a_certain_hypervolume_improvement_equals_the_count_of_grid_cells(objective_count):
    rng = np.random.default_rng(objective_count)
    losses, candidates = rng.integers(1, 6, (2, 12, objective_count)).astype(float)
    front, candidates = losses[find_non_dominated(losses)], candidates - 1
    cells = np.array(list(itertools.product(range(6), repeat=objective_count)))
    cells = cells[~(losses[:, None] <= cells).all(axis=2).any(axis=0)]
    improvement = HypervolumeImprovement(front, np.zeros(objective_count), np.full(objective_count, 6.0))
    actual = np.exp(improvement.compute_logarithm(candidates, np.full(candidates.shape, 1e-9)))
    assert actual == pytest.approx((candidates[:, None] <= cells).all(axis=2).sum(axis=1), abs=1e-6)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_a_front_in_five_variables_is_found_in_forty_evaluations(batch_size):
    def compute_outputs(x, **others):
        distance = sum((value - 0.3) ** 2 for value in others.values())
        return {"f": x + distance, "g": (1 - x) ** 2 + distance}

    study = Optimizer(dict.fromkeys("xabcd", (0, 1)), objectives=TWO_OBJECTIVES, budget=40, seed=0)
    rows = np.array([optimum.x for optimum in run_study(study, compute_outputs, batch_size).optima()])
    x = rows[((rows[:, 1:] - 0.3) ** 2).sum(axis=1) < 0.01, 0]
    assert np.diff([0, *np.sort(x), 1]).max() < 0.25


def test_a_front_of_mixed_variables_is_found_despite_failures_and_penalties():
    def compute_outputs(x, angle, count, kind):
        excess = (kind != "b") + abs(count - 3) / 5 + 1 - np.cos(angle)
        return None if x > 0.9 else {"f": x + excess, "g": 1e300 if count == 6 else 1 - x + excess}

    space = {"x": (0, 1), "angle": Real(0, 2 * np.pi, periodic=True), "count": Integer(1, 6)}
    study = Optimizer(space | {"kind": Choice(["a", "b", "c"])}, objectives=TWO_OBJECTIVES, budget=60, seed=0)
    optima = run_study(study, compute_outputs).optima()
    assert sum(optimum.values["f"] + optimum.values["g"] < 1.1 for optimum in optima) >= 4


def test_the_first_points_of_a_front_depend_on_neither_the_budget_nor_a_checkpoint(tmp_path):
    def compute_outputs(x, y):
        return {"f": x + y**2, "g": np.cos(3 * x) + y**2}

    small, large = (
        Optimizer({"x": (0, 1), "y": (-1, 1)}, objectives=TWO_OBJECTIVES, budget=budget, seed=0)
        for budget in (15, 200_000)
    )
    run_study(large, compute_outputs, count=9).save(tmp_path / "checkpoint")
    resumed = run_study(Optimizer.load(tmp_path / "checkpoint"), compute_outputs, count=15)
    assert resumed.history().x.tolist() == run_study(small, compute_outputs).history().x.tolist()


def compute_lens_outputs(**params):
    """A linear loss on the intersection of two balls, which fills under 0.1% of the space."""
    x = np.array(list(params.values()))
    return {
        "value": x[1:].sum(),
        "left": ((x - [-0.8, 0, 0, 0, 0]) ** 2).sum(),
        "right": ((x - [0.8, 0, 0, 0, 0]) ** 2).sum(),
    }


@pytest.mark.parametrize(("budget", "batch_size"), [(40, 1), (64, 8), (150, 1)])
def test_a_small_feasible_region_is_solved_early_and_then_converged(budget, batch_size):
    constraints = {"in_left": "left <= 1", "in_right": "right <= 1"}
    study = Optimizer(
        dict.fromkeys("abcde", (-2, 2.5)),
        direction="minimize",
        constraints=constraints,
        budget=budget,
        seed=0,
    )
    best = run_study(study, compute_lens_outputs, batch_size).optima()[0]
    assert best.value == pytest.approx(-1.2, abs=1e-3)
    assert best.converged or budget < 150
