"""The directions in which one can leave an optimum without losing value, to second order.

They are the null space of the Hessian of the Lagrangian, within the bounds and constraints that are active.
"""

from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.models.quadratic import Quadratic

_STANDARD_ERRORS = 4.0
# A curvature counts as none only if it is known to be below this fraction of the strongest one.
_MAX_CURVATURE_BOUND, _KINK_CURVATURE_BOUND = 0.1, 0.001
# Below this fraction of the strongest curvature, rounding in the fit hides any other.
_ROUNDING = 1e-11
# A constraint whose boundary is nearer than this, in the cube, may be active.
_NEAR_BOUNDARY = 2e-3
# A slope is compared with curvatures as the one that would build it up over this distance.
_GRADIENT_LENGTH = 0.25
# A fitted direction may be off by this sine, and so include part of the normal gradient.
_DIRECTION_ERROR = 0.05


class Tangents(NamedTuple):
    """What the curvature at an optimum says.

    Attributes:
        directions: orthonormal rows (k, axes) without curvature; none for an isolated optimum.
        curvature_bound: the largest curvature that they may have, as a fraction of the strongest.
        gradient_norm, curvature: the strongest in any direction, of the loss raised to `power`.
        floor_fraction: the fraction of the optimum's loss that is left at the bottom of the valley.
        min_gradient: a lower bound of the gradient along the directions.
    """

    directions: Floats
    curvature_bound: float = 1.0
    gradient_norm: float = 0.0
    curvature: float = 0.0
    power: int = 1
    floor_fraction: float = 1.0
    min_gradient: float = 0.0

    def compute_max_loss(self, distances: Floats) -> Floats:
        """The loss at `distances` from a curve of such optima, in the steepest direction."""
        return np.asarray(
            (self.gradient_norm * distances + self.curvature * distances**2 / 2) ** (1 / self.power)
        )


def estimate_tangents(offsets: Floats, loss: Floats, constraints: Floats, on_bound: Bools) -> Tangents | None:
    """Estimate them from the points around an optimum, which is the first. None if they are too few.

    Args:
        offsets: shape (n, axes), in the cube.
        loss: shape (n,), how much worse than the level that the optimum has, or nearly has.
        constraints: shape (n, c), each 0 on its boundary.
        on_bound: shape (axes,).
    """
    try:
        return _fit_smooth_or_kinked(offsets, loss, constraints, on_bound)
    except np.linalg.LinAlgError, ValueError:  # a penalty such as 1e300 has overflowed the fit
        return None


def _fit_smooth_or_kinked(
    offsets: Floats, loss: Floats, constraints: Floats, on_bound: Bools
) -> Tangents | None:
    smooth = _fit_tangents(offsets, loss, constraints, on_bound)
    if smooth is not None and len(smooth.directions):
        return smooth
    # The square of a kink, such as an absolute difference or a root mean square, is smooth.
    kinked = _fit_tangents(offsets, loss**2, constraints[:, :0], np.zeros_like(on_bound))
    has_active_constraint = on_bound.any() or len(_find_near_constraints(offsets, constraints)[0])
    if not kinked or smooth is not None or has_active_constraint:
        return smooth
    # Squaring hides the curvature along a kink, so that it is never known to be slight.
    return kinked._replace(
        power=2, min_gradient=0.0, curvature_bound=max(kinked.curvature_bound, _KINK_CURVATURE_BOUND)
    )


def _fit_tangents(offsets: Floats, loss: Floats, constraints: Floats, on_bound: Bools) -> Tangents | None:
    from scipy.linalg import null_space

    own_loss, loss = loss[0], loss - loss[0]
    model = Quadratic.fitted(offsets, loss)
    gradient = model.gradient
    columns, normals = _find_near_constraints(offsets, constraints)
    normals = np.vstack([normals, np.eye(len(gradient))[on_bound]])
    multipliers = np.linalg.lstsq(normals.T, -gradient, rcond=1e-3)[0]
    steepest = np.abs(np.linalg.eigvalsh(model.hessian)).max()
    # A constraint whose multiplier is insignificant is not active.
    min_multiplier = max(_STANDARD_ERRORS * np.linalg.norm(model.gradient_errors), _NEAR_BOUNDARY * steepest)
    # Where a curve along a constraint ends in a corner, the bounds carry none of the force.
    alone = np.linalg.lstsq(normals[: len(columns)].T, -gradient, rcond=1e-3)[0]
    if len(columns) and np.linalg.norm(gradient + alone @ normals[: len(columns)]) < min_multiplier:
        multipliers = np.append(alone, np.zeros(on_bound.sum()))
    is_active = np.abs(multipliers) > min_multiplier
    if is_active[: len(columns)].any():
        model = Quadratic.fitted(offsets, loss + (multipliers * is_active)[: len(columns)] @ columns)
    free = null_space(normals[is_active], rcond=1e-3) if is_active.any() else np.eye(len(gradient))
    curvatures, vectors = np.linalg.eigh(free.T @ model.hessian @ free)
    directions = (free @ vectors).T
    margins = _STANDARD_ERRORS * model.curvature_errors(directions)
    strongest = max(
        (curvatures - margins).max(initial=0), is_active.any() * np.linalg.norm(gradient) / _GRADIENT_LENGTH
    )
    # Beside a curved valley, not quite on its floor, the slope that is left bends the contours.
    residual_gradient = np.linalg.norm(free.T @ gradient) / _GRADIENT_LENGTH
    is_insignificant = curvatures <= margins + _STANDARD_ERRORS * residual_gradient + _ROUNDING * strongest
    if not np.isfinite(margins).all():
        return None
    if not is_insignificant.any():
        return Tangents(directions[:0])
    curvature_bounds = np.abs(curvatures) + margins
    if not (null := is_insignificant & (curvature_bounds < _MAX_CURVATURE_BOUND * strongest)).any():
        return None
    descent = ((directions[~is_insignificant] @ gradient) ** 2 / curvatures[~is_insignificant]).sum() / 2
    gradient_noise = _STANDARD_ERRORS * np.linalg.norm(
        model.gradient_errors
    ) + _DIRECTION_ERROR * np.linalg.norm(gradient)
    return Tangents(
        directions[null],
        curvature_bound=curvature_bounds[null].max() / strongest,
        gradient_norm=float(np.linalg.norm(gradient)),
        curvature=steepest,
        floor_fraction=1 - descent / own_loss if own_loss > 0 else 0.0,
        min_gradient=float(max(np.linalg.norm(directions[null] @ gradient) - gradient_noise, 0.0)),
    )


def _find_near_constraints(offsets: Floats, constraints: Floats) -> tuple[Floats, Floats]:
    """The constraints whose boundary is near the optimum, scaled to unit gradient: values and normals."""
    columns, normals = [], []
    for column in constraints.T:
        # A constraint that is nowhere near 0, compared with how it varies, needs no fit.
        if abs(column[0]) < np.ptp(column):
            normal = Quadratic.fitted(offsets, column - column[0]).gradient
            if abs(column[0]) < _NEAR_BOUNDARY * (length := np.linalg.norm(normal)):
                columns.append((column - column[0]) / length)
                normals.append(normal / length)
    return np.reshape(columns, (-1, len(offsets))), np.reshape(normals, (-1, offsets.shape[1]))
