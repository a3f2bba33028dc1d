"""One run of one method, and the paper's metrics."""

import time

import numpy as np
from scipy.spatial import KDTree

from benchmarks.paper_study.setups import STEP_HEIGHTS
from benchmarks.search.suites.paper import EPSILON

# An optimum with an individual within this distance counts as "near", even if it is not "found".
NEAR = 10 * EPSILON


def run_generations(method, setup, max_evaluations, seed, use_stopping_rule=False):
    """Run `method`, and return the metrics of the last generation within `max_evaluations`.

    "found by rule" and "evaluations by rule" are taken where the paper's stopping rule first held. With
    `use_stopping_rule`, the run ends there.
    """
    evaluations = max_size = last_improvement = 0
    best_score, by_rule, started = -np.inf, {}, time.process_time()

    def evaluate(u):
        nonlocal evaluations
        evaluations += len(u)
        return setup.problem.function(setup.map_from_unit(u))

    for generation, u in enumerate(method(setup, evaluate, np.random.default_rng(seed)), 1):
        if evaluations > max_evaluations and generation > 1:
            break
        x, evaluation_count, max_size = setup.map_from_unit(u), evaluations, max(max_size, len(u))
        if generation >= setup.min_generations and not by_rule:
            if (score := _compute_score(setup.problem, x)) > best_score:
                best_score, last_improvement = score, generation
            if generation - last_improvement >= setup.stall_generations:
                by_rule = {"found by rule": score, "evaluations by rule": evaluation_count}
                if use_stopping_rule:
                    break
    costs = {"evaluations": evaluation_count, "seconds": time.process_time() - started, "largest": max_size}
    return {**compute_metrics(setup.problem, x), **costs, **by_rule}


def compute_metrics(problem, x):
    """Return the optima that the population `x` has found or, on the staircase, its percentage per step."""
    if not len(problem.optima):
        heights = problem.function(x)
        return {"population": len(x), **{f"on {h}": 100 * np.mean(heights == h) for h in STEP_HEIGHTS}}
    distances = KDTree(x).query(problem.optima)[0]
    found = distances[distances <= EPSILON]
    return {
        "population": len(x),
        "found": len(found),
        "near": int((distances <= NEAR).sum()),
        "distance": found.mean() if len(found) else None,
    }


def _compute_score(problem, x):
    """Return the quantity that the stopping rule monitors."""
    return problem.found(x) if len(problem.optima) else problem.function(x).mean()
