"""The quadratic subproblem of SQP, with its relaxation if the linearised constraints are inconsistent."""

from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.models.least_distance import project_onto_polyhedron


class SubproblemSolution(NamedTuple):
    """A step, shape (n,), the constraints' multipliers, and whether the constraints were relaxed."""

    offset: Floats
    multipliers: Floats
    is_relaxed: bool


def solve_subproblem(
    factor: Floats, free_step: Floats, values: Floats, jacobian: Floats, low: Floats, high: Floats
) -> SubproblemSolution | None:
    """Minimise |factor · (step − free_step)| subject to values + jacobian · step ≤ 0 and the bounds.

    Inconsistent constraints are relaxed by the method of Byrd and Omojokun (N&W 18.5).

    Args:
        factor: shape (n, n), the upper Cholesky factor of the curvature.
        free_step: shape (n,), the unconstrained optimum of the model.
        values: shape (m,), the constraints at the iterate.
        jacobian: shape (m, n).
        low: shape (n,), the lower bounds of the step.
        high: shape (n,), the upper bounds of the step.

    Returns:
        None if the computation overflows.
    """
    normals, count = np.vstack([jacobian, np.eye(len(free_step)), -np.eye(len(free_step))]), len(values)
    solution = project_onto_polyhedron(factor, free_step, normals, np.concatenate([-values, high, -low]))
    if solution is not None:
        return SubproblemSolution(np.clip(solution.x, low, high), solution.multipliers[:count], False)
    ranges = np.linalg.norm(jacobian * (high - low), axis=1) + 1e-300
    if (normal_step := _solve_normal_step(values, jacobian, ranges, low, high)) is None:
        return None
    min_violations = np.maximum(values + jacobian @ normal_step, 0.0)
    allowed = min_violations + settings.KEPT_VIOLATION_FRACTION * np.maximum(values - min_violations, 0.0)
    allowed += settings.RELAXATION_SLACK * ranges * (min_violations > 0)
    solution = project_onto_polyhedron(
        factor, free_step, normals, np.concatenate([allowed - values, high, -low])
    )
    if solution is None:
        return SubproblemSolution(normal_step, np.zeros(count), True)
    return SubproblemSolution(np.clip(solution.x, low, high), solution.multipliers[:count], True)


def _solve_normal_step(
    values: Floats, jacobian: Floats, ranges: Floats, low: Floats, high: Floats
) -> Floats | None:
    """Return the step that minimises the sum of squared violations, each divided by its entry of `ranges`."""
    widths = high - low
    reachable = np.flatnonzero(values + np.abs(jacobian) @ widths > 0)
    n, count = len(low), len(reachable)
    box = np.eye(n, n + count)
    elastic_rows = np.hstack([jacobian[reachable] * widths / ranges[reachable, None], -np.eye(count)])
    box_bounds = settings.NORMAL_STEP_FRACTION * np.concatenate([high / widths, -low / widths])
    bounds = np.concatenate(
        [-np.minimum(values / ranges, settings.MAX_RELATIVE_VIOLATION)[reachable], box_bounds]
    )
    weights = np.diag(np.concatenate([np.full(n, settings.NORMAL_STEP_RIDGE), np.ones(count)]))
    solution = project_onto_polyhedron(
        weights, np.zeros(n + count), np.vstack([elastic_rows, box, -box]), bounds
    )
    return None if solution is None else solution.x[:n] * widths


def find_damping(matrix: Floats, residuals: Floats, radius: float) -> float:
    """Return the μ for which the minimiser of |residuals + matrix·s|² + μ|s|² has about the norm `radius`.

    This is the Levenberg-Marquardt parameter of Moré (1978). `matrix` has shape (len(residuals), n).
    """
    left_vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    components, eigenvalues = singular_values * (residuals @ left_vectors), singular_values**2
    damping = settings.MIN_RELATIVE_DAMPING * eigenvalues.max(initial=0.0) + 1e-200
    for _ in range(settings.MAX_DAMPING_ITERATIONS):
        step = components / (eigenvalues + damping)
        if not (norm := float(np.linalg.norm(step))) * settings.BOUNDARY_FRACTION > radius:
            break
        damping += (norm / radius - 1) * norm**2 / (step @ (step / (eigenvalues + damping)))
    return float(damping)
