"""The quadratic model and the merit function of SQP. For least squares, the model is Levenberg-Marquardt's.

Offsets, derivatives and curvatures in this module are in units of each variable's scale.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedPoint, clip_to_cube, compute_norm, decompose_symmetric
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.jacobian import JacobianEstimate, stack_outputs
from aega_core.methods.memetic.solvers.sqp.subproblem import find_damping, solve_subproblem
from aega_core.serialization import serializable


@serializable
@dataclass
class SqpStep:
    """A solution of the subproblem.

    Attributes:
        offset: shape (n,).
        multipliers: shape (constraints,).
        factor: shape (n, n), the upper Cholesky factor of the curvature that was used.
        outputs: the linear prediction at the step's end, in the order of `stack_outputs`.
        quadratic_term: the decrease of the fitness due to curvature, which `outputs` omits.
        is_at_radius: whether the trust region limits the step.
        is_relaxed: whether it violates the linearised constraints.
    """

    offset: Floats
    multipliers: Floats
    factor: Floats
    outputs: Floats
    quadratic_term: float
    is_at_radius: bool
    is_relaxed: bool


@serializable
@dataclass
class SqpModel:
    """The model at one iterate.

    Attributes:
        scales: shape (n,), the typical magnitude of each variable.
        curvature: shape (n, n), the negated Hessian of the Lagrangian, or None while it is unknown. For
            least squares, only the term that Gauss-Newton omits.
        deviations: shape (1 + constraints,), the noise of the fitness and of each constraint.
        margins: shape (constraints,), by how much a step must satisfy each constraint.
        penalties: shape (constraints,), the weights of the violations in the merit function.
        is_checked: whether a second-order check has measured the curvature here.
    """

    derivatives: JacobianEstimate
    scales: Floats
    curvature: Floats | None
    deviations: Floats
    margins: Floats
    multipliers: Floats
    penalties: Floats
    is_checked: bool = False

    @property
    def origin(self) -> EvaluatedPoint:
        """The iterate."""
        return self.derivatives.origin

    @property
    def gradient(self) -> Floats:
        """The gradient of the fitness, shape (n,)."""
        return self.derivatives.gradient * self.scales

    @property
    def jacobian(self) -> Floats:
        """The Jacobian of the constraints, shape (constraints, n)."""
        return self.derivatives.constraint_jacobian * self.scales

    @property
    def lagrangian_gradient(self) -> Floats:
        """Shape (n,)."""
        return np.asarray(self.gradient - self.multipliers @ self.jacobian)

    @property
    def noise(self) -> float:
        """The standard deviation of the Lagrangian."""
        return float(self.deviations[0] + self.multipliers @ self.deviations[1:])

    @property
    def local_variation(self) -> float:
        """The scale on which the fitness varies near the iterate."""
        curvature = 0.0 if self.curvature is None else float(self.curvature.diagonal().mean())
        return compute_norm(self.gradient) + curvature * settings.REFERENCE_RADIUS

    @property
    def total_curvature(self) -> Floats:
        """`curvature` plus the Gauss-Newton term, shape (n, n)."""
        jacobian = self.derivatives.residual_jacobian * self.scales
        return np.asarray(2 * jacobian.T @ jacobian + (0.0 if self.curvature is None else self.curvature))

    def set_curvature(self, direction: Floats, measured: float) -> None:
        """Match the curvature along a unit `direction`, by a rank-one update that keeps it semidefinite."""
        matrix = np.zeros((len(direction),) * 2) if self.curvature is None else self.curvature
        product, excess = matrix @ direction, measured - float(direction @ self.total_curvature @ direction)
        if excess > 0:
            matrix = matrix + np.outer(direction, direction) * excess
        elif (current := float(direction @ product)) > 0:
            matrix = matrix - np.outer(product, product) * min(-excess / current, 1.0) / current
        self.curvature = matrix

    def compute_merit(self, point: EvaluatedPoint) -> float:
        """Return the fitness minus the penalised violations."""
        if point.fitness == -math.inf:
            return -math.inf
        return point.fitness - float(self.penalties @ np.maximum(point.constraints, 0))

    def predict_gain(self, step: SqpStep) -> float:
        """Return the predicted increase of the merit function."""
        count = 1 + len(self.penalties)
        constraints, residuals = step.outputs[1:count], step.outputs[count:]
        fitness = -float(residuals @ residuals) if len(residuals) else float(step.outputs[0])
        merit = fitness - step.quadratic_term - float(self.penalties @ np.maximum(constraints, 0))
        return merit - self.compute_merit(self.origin)

    def update_penalties(self, step: SqpStep, min_slope: float) -> None:
        """Take the multipliers of `step`, and set penalties of at least `min_slope` per unit of distance."""
        self.multipliers, row_norms = step.multipliers, np.linalg.norm(self.jacobian, axis=1)
        step_slope = float(self.gradient @ step.offset) / (compute_norm(step.offset) or 1.0)
        slope = max(
            settings.MIN_PENALTY_PER_GRADIENT * compute_norm(self.gradient),
            settings.MIN_PENALTY_PER_STEP_SLOPE * step_slope,
            min_slope,
            # The active set changes between steps, so every constraint costs as much as the most costly one.
            float((step.multipliers * row_norms).max(initial=0.0)),
        )
        min_penalties = slope / np.where(row_norms > 0, row_norms, np.inf)
        averaged = settings.PENALTY_MEMORY * self.penalties + (1 - settings.PENALTY_MEMORY) * step.multipliers
        self.penalties = np.maximum(
            np.maximum(settings.PENALTY_PER_MULTIPLIER * step.multipliers, averaged), min_penalties
        )

    def compute_step(self, radius: float, curvature_factor: float = 1.0) -> SqpStep | None:
        """Solve the subproblem, with `curvature` times `curvature_factor`. Return None on overflow."""
        curvature = None if self.curvature is None else curvature_factor * self.curvature
        is_fit = self.origin.residuals is not None
        factor, free_step = (self._solve_gauss_newton if is_fit else self._solve_newton)(radius, curvature)
        if not np.isfinite(free_step).all():
            return None
        # For least squares, the damping enforces the radius, and the box only limits what constraints add.
        low, high = self._get_step_bounds(2 * radius if is_fit else radius)
        solution = solve_subproblem(
            factor, free_step, self.origin.constraints + self.margins, self.jacobian, low, high
        )
        if solution is None:
            return None
        offset, multipliers, is_relaxed = solution
        outputs = stack_outputs(self.origin) + self.derivatives.matrix @ (offset * self.scales)
        quadratic_term = 0.0 if curvature is None else float(offset @ curvature @ offset) / 2
        is_at_radius = (
            self.compute_step_norm(free_step if is_fit else offset) > settings.BOUNDARY_FRACTION * radius
        )
        return SqpStep(offset, multipliers, factor, outputs, quadratic_term, is_at_radius, is_relaxed)

    def correct_step(self, step: SqpStep, trial: EvaluatedPoint) -> SqpStep | None:
        """Return `step` with a second-order correction from its result, or None if that is too long.

        For least squares, this is the geodesic acceleration of Transtrum and Sethna (2012).
        """
        offset, outputs = (trial.u - self.origin.u) / self.scales, stack_outputs(trial)
        free_step, jacobian, step_norm = offset, self.jacobian, self.compute_step_norm(step.offset)
        if trial.residuals is not None:
            residual_errors = (outputs - step.outputs)[1 + len(self.penalties) :]
            gradient = -2 * residual_errors @ self.derivatives.residual_jacobian * self.scales
            free_step = offset + lapack.dpotrs(step.factor, gradient)[0]
        if not (np.isfinite(free_step).all() and step_norm > 0):
            return None
        low = np.maximum(-self.origin.u / self.scales, offset - step_norm)
        high = np.minimum((1 - self.origin.u) / self.scales, offset + step_norm)
        values = self._tighten_constraints(trial) - jacobian @ offset
        if (solution := solve_subproblem(step.factor, free_step, values, jacobian, low, high)) is None:
            return None
        correction = solution.offset - offset
        if self.compute_step_norm(correction) > settings.MAX_CORRECTION_FRACTION * step_norm:
            return None
        outputs = outputs + self.derivatives.matrix @ (correction * self.scales)
        return replace(
            step, offset=solution.offset, outputs=outputs, quadratic_term=0.0, is_relaxed=solution.is_relaxed
        )

    def restore_feasibility(self, point: EvaluatedPoint, factor: Floats) -> Floats | None:
        """Return the nearest coordinates, in the metric of `factor`, that are predicted to be feasible."""
        low, high = -point.u / self.scales, (1 - point.u) / self.scales
        solution = solve_subproblem(
            factor, np.zeros(len(low)), self._tighten_constraints(point), self.jacobian, low, high
        )
        if solution is None or solution.is_relaxed:
            return None
        return clip_to_cube(point.u + solution.offset * self.scales)

    def get_trial_point(self, step: SqpStep) -> Floats:
        """Return the end of `step` in subspace coordinates, exactly on any bound that it reaches."""
        u = self.origin.u + step.offset * self.scales
        return np.where(u < settings.BOUND_TOLERANCE, 0.0, np.where(u > 1 - settings.BOUND_TOLERANCE, 1.0, u))

    def compute_step_norm(self, offset: Floats) -> float:
        """Return the trust region's norm: Euclidean for least squares, and otherwise the maximum norm."""
        return compute_norm(offset) if self.origin.residuals is not None else float(np.abs(offset).max())

    def _tighten_constraints(self, point: EvaluatedPoint) -> Floats:
        return (
            point.constraints + self.margins + settings.OVERSHOOT_FRACTION * np.maximum(point.constraints, 0)
        )

    def _get_step_bounds(self, radius: float) -> tuple[Floats, Floats]:
        u, scales = self.origin.u, self.scales
        max_increase = np.minimum(radius, settings.MAX_STEP_LENGTH / scales)
        max_decrease = np.minimum(max_increase, settings.MAX_RELATIVE_DECREASE)
        return np.maximum(-u / scales, -max_decrease), np.minimum((1 - u) / scales, max_increase)

    def _get_unprobed_directions(self) -> Floats:
        """Return unit rows along which the derivatives are unknown. Steps along them are penalised."""
        directions = self.derivatives.unprobed_directions * self.scales
        return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def _solve_newton(self, radius: float, curvature: Floats | None) -> tuple[Floats, Floats]:
        """Return the Cholesky factor of the regularised curvature, and the unconstrained step or NaN."""
        gradient, unprobed = self.gradient, self._get_unprobed_directions()
        gradient_norm, identity = compute_norm(gradient) or 1e-100, np.eye(len(gradient))
        if curvature is None:
            # Only the Lagrangian's gradient moves the iterate. The full gradient would give too short steps.
            slope = max(
                compute_norm(self.lagrangian_gradient), settings.MIN_RELATIVE_DERIVATIVE**2 * gradient_norm
            )
            curvature = (
                identity * settings.INITIAL_CURVATURE_FRACTION * slope / (radius * math.sqrt(len(gradient)))
            )
        max_curvature = curvature.diagonal().max()
        ridge = (
            settings.MIN_RELATIVE_CURVATURE * gradient_norm + settings.RELATIVE_ROUNDOFF * 10 * max_curvature
        )
        matrix = curvature + identity * ridge
        matrix += unprobed.T @ unprobed * (max_curvature + gradient_norm) / settings.MIN_RELATIVE_CURVATURE
        factor, error_code = lapack.dpotrf(matrix, clean=True)
        return factor, np.full(len(gradient), np.nan) if error_code else lapack.dpotrs(factor, gradient)[0]

    def _solve_gauss_newton(self, radius: float, curvature: Floats | None) -> tuple[Floats, Floats]:
        """Do the same by QR factorisation, since the normal equations can be too ill-conditioned."""
        assert self.origin.residuals is not None
        u, gradient, n = self.origin.u, self.gradient, len(self.scales)
        jacobian = math.sqrt(2) * self.derivatives.residual_jacobian * self.scales
        if not np.isfinite(squared_norm := float((jacobian**2).sum())):
            return np.eye(n), np.full(n, np.nan)
        unprobed = self._get_unprobed_directions() * np.linalg.norm(jacobian)
        blocks = [jacobian, unprobed / math.sqrt(settings.MIN_RELATIVE_CURVATURE)]
        if curvature is not None:
            eigenvalues, eigenvectors = decompose_symmetric(curvature)
            blocks.append((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
        system = np.zeros((sum(map(len, blocks)) + n, n + 1))
        system[:-n, :n] = np.vstack(blocks)
        system[: len(jacobian), n] = math.sqrt(2) * self.origin.residuals
        system = _triangularize_system(system)
        is_free = ~(((u <= 0) & (gradient < 0)) | ((u >= 1) & (gradient > 0)))
        damping = find_damping(system[:, np.flatnonzero(is_free)], system[:, n], radius)
        damping = max(damping, settings.MIN_RELATIVE_DAMPING * squared_norm)
        system = _triangularize_system(np.vstack([system, math.sqrt(damping) * np.eye(n, n + 1)]))
        return system[:, :n], -lapack.dtrtrs(system[:, :n], system[:, n])[0]


def _triangularize_system(system: Floats) -> Floats:
    """Reduce a least-squares system [A | b] from shape (m, n + 1) to a triangular (n, n + 1)."""
    return np.asarray(np.triu(lapack.dgeqrf(system)[0][: system.shape[1] - 1]))
