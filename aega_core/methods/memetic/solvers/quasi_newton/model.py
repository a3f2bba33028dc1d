"""A quadratic model of the fitness, from forward differences and BFGS updates."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, compute_norm
from aega_core.methods.memetic.solvers.quasi_newton import settings
from aega_core.methods.memetic.solvers.steps import solve_projected_newton_step
from aega_core.models.finite_differences import compute_forward_differences, get_forward_offsets
from aega_core.models.quasi_newton import update_damped_bfgs
from aega_core.serialization import serializable


@serializable
@dataclass
class BfgsModel:
    """fitness(origin + s) ≈ origin.fitness + gradient·s − s·curvature·s / 2.

    Attributes:
        gradient: shape (n,).
        curvature: shape (n, n), the negated Hessian.
        has_curvature: False while `curvature` only sets the length of the first step.
        origin: None before the first gradient.
    """

    gradient: Floats
    curvature: Floats
    has_curvature: bool
    origin: EvaluatedPoint | None = None

    @classmethod
    def create_initial(cls, dimensions: int, curvature: Floats | None) -> Self:
        """Create a model, optionally with the diagonal `curvature` of a related optimum, shape (n,)."""
        matrix = np.eye(dimensions) if curvature is None else np.diag(curvature)
        return cls(np.zeros(dimensions), matrix, curvature is not None)

    def get_probe_offsets(self, u: Floats, step_length: float, noise: float, fitness_scale: float) -> Floats:
        """Return forward-difference offsets, shape (n, n), that balance `noise` against truncation error."""
        if self.has_curvature:
            lengths = np.sqrt(settings.PROBE_NOISE_MULTIPLE * noise / self.curvature.diagonal())
            lengths = np.minimum(lengths, settings.MAX_PROBE_LENGTH)
        else:
            lengths = np.full(len(u), min((noise / fitness_scale) ** 0.5, settings.MAX_INITIAL_PROBE_LENGTH))
        min_length = settings.PROBE_PER_STEP_LENGTH * step_length + settings.MIN_PROBE_LENGTH
        return get_forward_offsets(u, np.maximum(lengths, min_length))

    def move_origin(self, origin: EvaluatedPoint, probes: EvaluatedBatch, radius: float) -> bool:
        """Update the model from the probes at a new origin, and return whether it can give a step.

        Args:
            origin: the new iterate.
            probes: the results at `get_probe_offsets`.
            radius: the length of the next step, if the curvature is still unknown.
        """
        second_derivatives = -self.curvature.diagonal() if self.has_curvature else None
        gradient = compute_forward_differences(
            probes.u - origin.u, probes.fitness - origin.fitness, second_derivatives
        )
        if self.origin is not None:
            known = self.curvature if self.has_curvature else None
            if (
                updated := update_damped_bfgs(known, origin.u - self.origin.u, self.gradient - gradient)
            ) is not None:
                self.curvature, self.has_curvature = updated, True
        self.gradient, self.origin = gradient, origin
        if not self.has_curvature:
            gradient_norm = compute_norm(gradient)
            if not settings.MIN_GRADIENT_NORM < gradient_norm < settings.MAX_GRADIENT_NORM:
                return False
            self.curvature = np.eye(len(gradient)) * (gradient_norm / radius)
        return True

    def compute_step(self, u: Floats, radius: float) -> tuple[Floats, float, float]:
        """Return the step from `u`, the directional derivative along it, and its predicted gain."""
        step = solve_projected_newton_step(u, self.gradient, self.curvature, radius)
        derivative = float(self.gradient.dot(step))
        return step, max(derivative, 1e-300), derivative - 0.5 * float(step.dot(self.curvature).dot(step))
