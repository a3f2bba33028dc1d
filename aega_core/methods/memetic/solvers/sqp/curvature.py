"""The quasi-Newton curvature of the Lagrangian, from the Jacobians at successive iterates."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.jacobian import JacobianEstimate
from aega_core.methods.memetic.solvers.sqp.model import SqpModel
from aega_core.models.quasi_newton import update_damped_bfgs, update_structured_bfgs

# A scaled step, shape (n,), and the change of each output's gradient over it, shape (1 + constraints, n).
Secant = tuple[Floats, Floats]


def build_curvature(
    secants: list[Secant], multipliers: Floats, initial: Floats | None = None
) -> Floats | None:
    """Apply a damped BFGS update to `initial` for each secant. None means that no curvature is known.

    All secants are weighted by the current `multipliers`, since earlier estimates may have been poor.
    """
    weights, curvature = np.r_[-1.0, multipliers], initial
    for step, gradient_changes in secants:
        curvature = update_damped_bfgs(curvature, step, weights @ gradient_changes)
    return curvature


def update_residual_curvature(
    model: SqpModel, previous: JacobianEstimate, current: JacobianEstimate, scales: Floats
) -> Floats | None:
    """Return the correction of Gauss-Newton after the step from `previous` to `current`, over `scales`.

    It is None while Gauss-Newton alone reduces the sum of squares quickly (Fletcher and Xu 1987).
    """
    assert current.origin.residuals is not None
    if not current.origin.fitness < settings.SLOW_RESIDUAL_RATIO * previous.origin.fitness:
        return None
    change = model.multipliers @ (current.constraint_jacobian - previous.constraint_jacobian)
    change += 2 * current.origin.residuals @ (current.residual_jacobian - previous.residual_jacobian)
    return update_structured_bfgs(
        model.curvature, (current.origin.u - previous.origin.u) / scales, change * scales
    )
