"""The second-order check of the Lagrangian, in the null space of the active constraints and bounds."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, clip_to_cube
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.jacobian import stack_outputs
from aega_core.methods.memetic.solvers.sqp.model import SqpModel, SqpStep
from aega_core.models.second_order_check import SecondOrderCheck
from aega_core.serialization import serializable


class CheckResult(NamedTuple):
    """What the probes have shown.

    Attributes:
        is_inconclusive: whether they were too short to measure the curvature in some direction.
        is_nonsmooth: whether the derivative changes between them by more than the curvature explains.
        flat_direction: a unit vector, in subspace coordinates, along which the Lagrangian is constant.
        better_point: a probe that shows the iterate to be a saddle point.
    """

    is_inconclusive: bool
    is_nonsmooth: bool
    flat_direction: Floats | None
    better_point: EvaluatedPoint | None


@serializable
@dataclass
class ReducedHessianCheck:
    """A `SecondOrderCheck` in scaled coordinates, and the gain tolerance for which it was sized."""

    stencil: SecondOrderCheck
    gain_tolerance: float

    @classmethod
    def from_model(cls, model: SqpModel, step: SqpStep, gain_tolerance: float) -> Self:
        """Plan the probes, with the constraints and bounds that are active at the end of `step`."""
        u, identity = model.origin.u, np.eye(len(model.scales))
        is_at_bound = np.abs(model.get_trial_point(step) - 0.5) == 0.5
        unprobed = model.derivatives.unprobed_directions * model.scales
        normals = np.vstack([model.jacobian[step.multipliers > 0], identity[is_at_bound], unprobed])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        stencil = SecondOrderCheck.from_curvature(
            model.total_curvature,
            null_space(normals, settings.DEPENDENT_NORMAL_ANGLE) if len(normals) else identity,
            is_at_bound,
            np.minimum(u, 1 - u) / model.scales,
            settings.CHECK_DECREASE_MULTIPLE * gain_tolerance,
            (settings.MIN_STEP_LENGTH, settings.MAX_CHECK_PROBE_LENGTH),
        )
        return cls(stencil, gain_tolerance)

    def get_points(self, model: SqpModel) -> Floats:
        """Return the probes in subspace coordinates, shape (2 * directions, n)."""
        return clip_to_cube(model.origin.u + self.stencil.get_offsets() * model.scales)

    def correct_model(self, model: SqpModel, probes: EvaluatedBatch) -> CheckResult:
        """Store the measured derivatives and curvatures in `model`, and interpret them."""
        origin, derivatives, tolerance = model.origin, model.derivatives, self.gain_tolerance
        directions, lengths = self.stencil.directions, self.stencil.lengths
        changes = (
            probes.fitness - origin.fitness - (probes.constraints - origin.constraints) @ model.multipliers
        )
        decreases = self.stencil.estimate_curvature(changes).diagonal() / 2

        previous_slopes = directions @ model.lagrangian_gradient
        outputs = np.array([stack_outputs(probes.get_point(row)) for row in range(len(changes))])
        errors = (
            self.stencil.estimate_derivatives(outputs) - (derivatives.matrix * model.scales) @ directions.T
        )
        derivatives.matrix += errors @ directions / model.scales
        slope_changes = np.abs(directions @ model.lagrangian_gradient - previous_slopes)
        slope_noise = (
            np.abs(directions) @ (model.scales / derivatives.spacing) * model.noise * settings.NOISE_MULTIPLE
        )
        # Over a forward difference of similar length, smooth curvature changes the derivative just as much.
        is_unclipped = lengths < self.stencil.max_lengths
        is_long = lengths > settings.MIN_KINK_PROBE_RATIO * (derivatives.spacing / model.scales).max()
        is_kink = (decreases > tolerance) & (slope_changes > decreases / (2 * lengths) + slope_noise)

        curvatures = 2 * np.maximum(decreases, tolerance / settings.NOISE_MULTIPLE) / lengths**2
        for direction, curvature in zip(directions, curvatures.tolist(), strict=True):
            model.set_curvature(direction, curvature)
        is_flat = np.abs(decreases) <= tolerance
        flat_direction = directions[is_flat.argmax()] * model.scales
        return CheckResult(
            is_inconclusive=bool((is_flat & is_unclipped).any()),
            is_nonsmooth=bool((is_unclipped & is_long & is_kink).any()),
            flat_direction=flat_direction / np.linalg.norm(flat_direction) if is_flat.any() else None,
            better_point=probes.get_point(int(changes.argmax())) if decreases.min() < -tolerance else None,
        )
