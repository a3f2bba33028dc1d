"""SciPy's local solvers: restarted as peers, and run to full precision to judge a reported point."""

import contextlib
import functools

import numpy as np
from scipy.optimize import least_squares, minimize


class BudgetExhaustedError(Exception):
    """Stops a solver."""


def run_least_squares(problem, simulate, start, tolerance):
    bounds = (-np.inf, np.inf) if problem.is_periodic else (0, 1)
    least_squares(simulate, start, bounds=bounds, ftol=tolerance, xtol=tolerance / 100, max_nfev=60)


def run_slsqp(problem, simulate, start, tolerance):
    @functools.cache
    def get_outputs(u):
        outputs = simulate(np.array(u))
        return np.log([outputs @ outputs + 1e-14]) if problem.is_least_squares else outputs

    constraint = {"type": "ineq", "fun": lambda u: -get_outputs(tuple(u))[1:]}
    weight = 1 if tolerance > 1e-6 else 1e-2  # a polish takes short steps, and so stays in its basin
    minimize(
        lambda u: weight * get_outputs(tuple(u))[0],
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[constraint] * (len(get_outputs(tuple(start))) > 1),
        tol=tolerance,
        options={"maxiter": 600},
    )


def run_local_search(problem, solver, start, tolerance, budget=np.inf):
    """The best point that `solver` evaluated from `start` in the unit cube, and its number of runs."""
    runs = []

    def simulate(u):
        if len(runs) >= budget:
            raise BudgetExhaustedError
        outputs = problem.simulate(x := problem.map_from_cube(np.asarray(u)))
        penalized = outputs[0] + 1e6 * max([0, *(outputs[1:] - 1e-6)])
        runs.append((outputs @ outputs if problem.is_least_squares else penalized, x))
        return outputs

    with contextlib.suppress(BudgetExhaustedError):
        solver(problem, simulate, start, tolerance)
    return min(runs, key=lambda run: run[0])[1], len(runs)


def polish_point(problem, x):
    """The minimum that `x` belongs to."""
    low, high = np.transpose(problem.bounds)
    for solver in [run_least_squares] * problem.is_least_squares + [run_slsqp] * (not problem.canonicalize):
        start = np.clip((np.asarray(x) - low) / (high - low), 1e-10, 1 - 1e-10)
        x = min(x, run_local_search(problem, solver, start, 1e-11)[0], key=problem.compute_value)
    return x


def run_restarts(problem, solver, seed):
    """The end points of searches from random starts, until the budget is spent."""
    rng, budget, points = np.random.default_rng(seed), problem.budget, []
    while budget > 0:
        x, run_count = run_local_search(problem, solver, rng.random(len(problem.bounds)), 1e-4, budget)
        points.append(x)
        budget -= run_count
    return points
