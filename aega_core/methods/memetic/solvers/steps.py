"""Steps that maximise a quadratic model gᵀs − sᵀBs/2, subject to |s| ≤ radius and u + s in the unit cube.

`u` and `gradient` (g) have shape (n,). `curvature` (B) is the negated Hessian, of shape (n, n).
"""

import math

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import clip_to_cube, compute_norm, decompose_symmetric

# A step may exceed the radius by this factor.
_RADIUS_TOLERANCE = 1.05
_MAX_SECULAR_ITERATIONS = 12
# Bounds that a step reaches within this fraction of its length of each other become active together.
_SIMULTANEOUS_BOUND_FRACTION = 0.1
_MAX_ACTIVE_SET_ITERATIONS = 3
# A projected step that loses is shortened by this factor, at most `_MAX_BACKTRACKS` times.
_BACKTRACK_FACTOR = 0.3
_MAX_BACKTRACKS = 8
# The shift that makes a singular B definite, relative to its largest eigenvalue.
_RELATIVE_REGULARIZATION = 1e-12


def solve_trust_region_step(u: Floats, gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """Return the step for any symmetric `curvature`, with an active-set method for the bounds."""
    step = _solve_in_ball(gradient, curvature, radius)
    is_active = np.zeros(len(u), dtype=bool)
    while min(target := (u + step).tolist()) < 0 or max(target) > 1:
        # Fix the axes that reach their bound first, and solve again for the others.
        projected = clip_to_cube(u + step) - u
        fractions = np.where(np.abs(u + step - 0.5) > 0.5, projected / step, np.inf)
        if not (fractions[~is_active] < np.inf).any():
            break
        is_active |= fractions <= fractions[~is_active].min() + _SIMULTANEOUS_BOUND_FRACTION
        step, free = np.where(is_active, projected, 0.0), np.flatnonzero(~is_active)
        squared_radius = radius**2 - step @ step
        if len(free) and squared_radius > 0:
            reduced_gradient = (gradient - curvature @ step)[free]
            step[free] = _solve_in_ball(reduced_gradient, curvature[free][:, free], math.sqrt(squared_radius))
    return step


def _solve_in_ball(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """Apply the method of Moré and Sorensen (1983), in the eigenbasis of `curvature`."""
    eigenvalues, eigenvectors = decompose_symmetric(curvature)
    components = gradient @ eigenvectors
    regularization = _RELATIVE_REGULARIZATION * abs(eigenvalues[-1]) * (eigenvalues[0] <= 0)
    min_shift = max(-eigenvalues[0], 0.0) + regularization
    shift = max(min_shift, (np.abs(components) / radius - eigenvalues).max(), 1e-300)
    for _ in range(_MAX_SECULAR_ITERATIONS):
        step = components / (eigenvalues + shift)
        norm = compute_norm(step)
        if norm <= _RADIUS_TOLERANCE * radius:
            break
        shift += (norm / radius - 1) * norm**2 / (step @ (step / (eigenvalues + shift)))
    if eigenvalues[0] < 0 and norm < radius / 2:  # the "hard case"
        step[0] = math.copysign(math.sqrt(radius**2 - norm**2), step[0])
    return np.asarray(eigenvectors @ step)


def solve_projected_newton_step(u: Floats, gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """Return an approximate step for a positive definite `curvature`: Newton's, shortened and projected."""
    step = _solve_newton_system(curvature, gradient)
    if min(target := (u + step).tolist()) < 0 or max(target) > 1:
        is_active = ((u <= 0) & (gradient <= 0)) | ((u >= 1) & (gradient >= 0))
        for _ in range(_MAX_ACTIVE_SET_ITERATIONS):
            free = np.flatnonzero(~is_active)
            step = np.zeros(len(u))
            if len(free):
                step[free] = _solve_newton_system(curvature[free][:, free], gradient[free])
            is_outward = ((u <= 0) & (step < 0)) | ((u >= 1) & (step > 0))
            if not is_outward.any():
                break
            is_active |= is_outward
        step *= min(1.0, radius / (compute_norm(step) or 1.0))
        # Projection can make the predicted gain negative. It changes a shorter step less.
        for _ in range(_MAX_BACKTRACKS):
            projected = clip_to_cube(u + step) - u
            if gradient.dot(projected) > 0.5 * projected.dot(curvature).dot(projected):
                break
            step *= _BACKTRACK_FACTOR
        return projected
    norm = compute_norm(step)
    return step if norm <= radius else step * (radius / norm)


def _solve_newton_system(curvature: Floats, gradient: Floats) -> Floats:
    """Solve by Cholesky factorisation, or return a scaled gradient if that fails."""
    _, step, error_code = lapack.dposv(curvature, gradient)
    return gradient / np.abs(curvature).max() if error_code else step
