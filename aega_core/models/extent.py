"""How far a region under a quadratic reaches along each axis, when the other axes may follow."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.models.quadratic import hessian, terms

_MAX_ITERATIONS = 60
_ACCURACY = 1e-7
# By how much rounding may break a limit.
_SLACK = 1e-9


def find_extreme_points(coefficients: Floats, levels: Floats, bound_distances: Floats) -> Floats:
    """The points of least and greatest coordinate where no quadratic has risen above its level.

    Args:
        coefficients: shape (terms, quadratics). The first quadratic is the loss.
        levels: shape (quadratics,), the rise from the origin that each may have.
        bound_distances: shape (2, axes), how far down and up the bounds are.

    Returns:
        Shape (2, axes, axes): for each direction and axis, a point; NaN where none was found.
    """
    axes = bound_distances.shape[1]
    gradients = coefficients[1 : axes + 1].T
    hessians = np.array([hessian(column, axes) for column in coefficients.T])

    def margins(z: Floats) -> Floats:
        return np.asarray(levels - terms(np.atleast_2d(z))[:, 1:] @ coefficients[1:])

    points = _find_ellipsoid_extremes(gradients[0], hessians[0], float(levels[0]))
    is_free = (margins(points.reshape(-1, axes)) >= -_SLACK).all(axis=1).reshape(2, axes)
    is_free &= ((points >= -bound_distances[0]) & (points <= bound_distances[1])).all(axis=2)
    if is_free.all():
        return points

    from scipy.optimize import minimize

    # The solver works best in a box of size 1, and with limits of size 1 in it.
    size = bound_distances.sum(axis=0)
    weights = 1 / (np.linalg.norm(gradients * size, axis=1) + levels)
    constraints = {
        "type": "ineq",
        "fun": lambda w: weights * margins(w * size)[0],
        "jac": lambda w: -weights[:, None] * (gradients + hessians @ (w * size)) * size,
    }
    for side, axis in np.argwhere(~is_free):
        found = minimize(
            lambda w, down: (down @ w, down),
            np.zeros(axes),
            args=(np.eye(axes)[axis] * (-1 if side else 1),),
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([-bound_distances[0], bound_distances[1]]) / size[:, None],
            constraints=constraints,
            options={"maxiter": _MAX_ITERATIONS, "ftol": _ACCURACY},
        )
        points[side, axis] = found.x * size if found.success else np.nan
    return points


def _find_ellipsoid_extremes(gradient: Floats, curvature: Floats, level: float) -> Floats:
    """The extremes without bounds or constraints; NaN if the region is then endless."""
    sizes, vectors = np.linalg.eigh(curvature)
    if sizes[0] <= 1e-12 * sizes[-1] or sizes[-1] <= 0:
        return np.full((2, *curvature.shape), np.nan)
    inverse = vectors / sizes @ vectors.T
    centre = -inverse @ gradient
    directions = inverse * np.sqrt((2 * level - gradient @ centre) / inverse.diagonal())[:, None]
    return np.stack([centre - directions, centre + directions])
