"""The trust-region subproblem: optimise the model's means within a ball, subject to its constraints."""

import functools

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.solvers.gp_trust_region import settings
from aega_core.methods.memetic.solvers.gp_trust_region.model import LocalResultModel


def solve_subproblem(model: LocalResultModel, u: Floats, radius: float) -> tuple[Floats, Floats]:
    """The best step (d,) from `u` within `radius` and the cube, and its Lagrange multipliers (c,).

    If the model has no feasible point there, the step minimises the violation.
    """
    from scipy.optimize import minimize  # slow to import

    values, jacobian = model.predict_results(0 * u)
    # Each output is divided by its change over the trust region, and the step by the radius.
    scales = radius * np.linalg.norm(jacobian, axis=1) + 1e-300
    margins = settings.CONSTRAINT_MARGIN / radius
    is_least_squares = model.objective_count > 1 and values[0] < 0
    log_scale = min(scales[0] / -values[0], 1.0) if is_least_squares else 1.0

    @functools.lru_cache(maxsize=1)
    def predict_scaled(key: bytes) -> tuple[Floats, Floats]:
        outputs, gradients = model.predict_results(np.frombuffer(key) * radius)
        return outputs / scales, gradients * (radius / scales[:, None])

    def compute_loss(step: Floats) -> tuple[float, Floats]:
        outputs, gradients = predict_scaled(step.tobytes())
        if not is_least_squares:
            return values[0] / scales[0] - outputs[0], -gradients[0]
        # The logarithm keeps SLSQP's absolute tolerance meaningful as the residuals vanish.
        loss = max(-outputs[0], 0.0) - 1e-12 * values[0] / scales[0]
        return np.log(loss) / log_scale, -gradients[0] / (loss * log_scale)

    def compute_violation(step: Floats) -> tuple[float, Floats]:
        outputs, gradients = predict_scaled(step.tobytes())
        excess = np.maximum(outputs[1:] + 2 * margins, 0)
        return excess @ excess / 2, excess @ gradients[1:]

    ball = {"type": "ineq", "fun": lambda step: 1 - step @ step, "jac": lambda step: -2 * step}
    limits = {
        "type": "ineq",
        "fun": lambda step: -predict_scaled(step.tobytes())[0][1:] - margins,
        "jac": lambda step: -predict_scaled(step.tobytes())[1][1:],
    }
    bounds = np.column_stack([np.maximum(-u / radius, -1), np.minimum((1 - u) / radius, 1)])
    options = {"maxiter": settings.SUBPROBLEM_ITERATIONS, "ftol": settings.SUBPROBLEM_TOLERANCE}
    run_slsqp = functools.partial(minimize, jac=True, method="SLSQP", bounds=bounds, options=options)
    step, multipliers = 0 * u, np.zeros(len(values) - 1)
    if (values[1:] > 0).any():
        step = run_slsqp(compute_violation, step, constraints=[ball]).x
    if not (predict_scaled(step.tobytes())[0][1:] > settings.MAX_SUBPROBLEM_VIOLATION).any():
        result = run_slsqp(compute_loss, step, constraints=[ball, limits][: 1 + bool(len(multipliers))])
        step = result.x
        if result.success:
            multipliers = result.multipliers[1:] * (-values[0] * log_scale if is_least_squares else scales[0])
            multipliers /= scales[1:]
    return radius * np.clip(step / max(float(np.linalg.norm(step)), 1), *bounds.T), multipliers
