"""Quasi-Newton updates of a positive definite Hessian approximation B.

The convention is that of minimisation: `step` is s = x₊ − x and `gradient_change` is y = ∇f₊ − ∇f, both of
shape (n,). "N&W" is Nocedal and Wright, Numerical Optimization, second edition.
"""

import math

import numpy as np

from aega_core.arrays import Floats

# The first B is taken only from a step whose cosine with y exceeds this.
_MIN_INITIAL_COSINE = 1e-8
# The smallest factor by which one update scales all of B.
_MIN_SELF_SCALING = 0.35
# Powell's damping keeps sᵀB₊s at or above this fraction of sᵀBs.
_DAMPING_FRACTION = 0.2
# Below this value of sᵀBs, the update underflows.
_MIN_MODEL_CURVATURE = 1e-290


def update_damped_bfgs(hessian: Floats | None, step: Floats, gradient_change: Floats) -> Floats | None:
    """Apply BFGS with self-scaling (Oren and Luenberger 1974) and Powell's damping (N&W 18.3).

    Args:
        hessian: B, shape (n, n), or None before the first step with positive curvature.
        step: s.
        gradient_change: y.

    Returns:
        The updated matrix, or `hessian` itself if the update is not numerically safe.
    """
    curvature = float(step.dot(gradient_change))
    if not math.isfinite(curvature):
        return hessian
    if hessian is None:
        if curvature <= _MIN_INITIAL_COSINE * np.linalg.norm(step) * np.linalg.norm(gradient_change):
            return None
        hessian = np.eye(len(step)) * (curvature / step.dot(step))
    product = hessian.dot(step)
    model_curvature = float(step.dot(product))
    if not _MIN_MODEL_CURVATURE < model_curvature < math.inf:
        return hessian
    if curvature < model_curvature:
        # BFGS corrects too large a curvature only slowly, so scale down the whole matrix.
        scaling = max(curvature / model_curvature, _MIN_SELF_SCALING)
        hessian, product, model_curvature = hessian * scaling, product * scaling, model_curvature * scaling
    if curvature < _DAMPING_FRACTION * model_curvature:
        weight = (1 - _DAMPING_FRACTION) * model_curvature / (model_curvature - curvature)
        gradient_change = weight * gradient_change + (1 - weight) * product
        curvature = _DAMPING_FRACTION * model_curvature
    updated = hessian + gradient_change[:, None] * (gradient_change / curvature)
    updated -= product[:, None] * (product / model_curvature)
    return updated if min(updated.diagonal().tolist()) > 0 else hessian


def update_inverse_bfgs(inverse_hessian: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """Apply undamped BFGS to B⁻¹, shape (n, n) (N&W 6.1). A step with sᵀy ≤ 0 is skipped."""
    curvature = float(step @ gradient_change)
    if not curvature > 0:
        return inverse_hessian
    projection = np.eye(len(step)) - np.outer(step, gradient_change / curvature)
    return np.asarray(projection @ inverse_hessian @ projection.T + np.outer(step, step / curvature))


def update_structured_bfgs(correction: Floats | None, step: Floats, gradient_change: Floats) -> Floats | None:
    """Update the second-order term that Gauss-Newton omits, sized as in NL2SOL (N&W 10.3).

    Args:
        correction: the term so far, shape (n, n), or None for zero.
        step: s.
        gradient_change: the part of y that is due to the change of the Jacobian.

    Returns:
        A positive semidefinite matrix, or None if sᵀy is not positive.
    """
    curvature = float(step @ gradient_change)
    if not 0 < curvature < np.inf:
        return None
    update = np.outer(gradient_change, gradient_change / curvature)
    if correction is None or not (model_curvature := float(step @ correction @ step)) > 0:
        return update
    product = correction @ step
    sizing = min(curvature / model_curvature, 1.0)
    return np.asarray(sizing * (correction - np.outer(product, product / model_curvature)) + update)
