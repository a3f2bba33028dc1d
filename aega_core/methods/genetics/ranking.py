"""The order of results: lower constraint violation first, then higher fitness."""

import numpy as np

from aega_core.arrays import Bools, Floats, Ints


def compute_violation(fitness: Floats, constraints: Floats) -> Floats:
    """Return each result's violation: 0 if feasible, the sum of positive values if not, inf if failed.

    Args:
        fitness: shape (n,), -inf for a failed evaluation.
        constraints: shape (n, constraint_count), at most 0 where feasible.
    """
    return np.where(fitness == -np.inf, np.inf, np.maximum(constraints, 0.0).sum(axis=-1))


def is_better(fitness: Floats, violation: Floats, other_fitness: Floats, other_violation: Floats) -> Bools:
    """Return, elementwise, whether the first result is strictly better than the other."""
    return np.where(violation == other_violation, fitness > other_fitness, violation < other_violation)


def argsort_best_first(fitness: Floats, violation: Floats) -> Ints:
    """Return the indices that sort results along the last axis, best first. The sort is stable."""
    return np.lexsort((-fitness, violation))
