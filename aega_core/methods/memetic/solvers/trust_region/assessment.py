"""The model's estimate of the distance to the optimum, in location and in fitness."""

import math
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import compute_norm
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.methods.memetic.solvers.trust_region.subproblem import ModelStep, ReducedModel


class StepAssessment(NamedTuple):
    """What the model implies about the optimum that a step approaches.

    Attributes:
        deviations: shape (k,), the standard deviations of the step's end, largest first.
        directions: shape (k, n), the direction of the gradient error that causes each.
        predicted_gap: the optimum's fitness minus the centre's, by the model.
        uncertain_gap: the further gain that the gradient's uncertainty allows.
        tolerance: a gain that is not worth an evaluation.
        is_saddle: whether the curvature is clearly negative in some free direction.
        is_strict: whether it is clearly positive in all.
    """

    deviations: Floats
    directions: Floats
    predicted_gap: float
    uncertain_gap: float
    tolerance: float
    is_saddle: bool
    is_strict: bool

    @property
    def uncertainty(self) -> float:
        """The largest of `deviations`, or 0 if there is no free direction."""
        return float(self.deviations[:1].sum())


def compute_gain_tolerance(tolerances: ValueTolerances, step: ModelStep, width: float, noise: float) -> float:
    """Return the gain that is not worth an evaluation, in a basin of this `width` with this `noise`."""
    mean_curvature = float(np.abs(step.curvature.diagonal()).mean())
    fitness_range = compute_norm(step.centre.gradient) * width + mean_curvature * width**2
    tolerance = settings.RELATIVE_GAIN_TOLERANCE * min(tolerances.fitness_scale, fitness_range)
    if compute_norm(step.offset) > settings.SHORT_STEP_LENGTH:
        tolerance = min(tolerance, settings.VALUE_GAIN_TOLERANCE * max(abs(step.centre.fitness), tolerance))
    return (
        tolerance
        + settings.NOISE_GAIN_TOLERANCE * max(len(step.offset) / 2, 1) * noise
        + tolerances.negligible_gain
    )


def assess_step(reduced: ReducedModel, step: ModelStep, tolerance: float, radius: float) -> StepAssessment:
    """Assess `step`. `radius` is the trust region's if that limits the step, and otherwise inf."""
    flat_curvature, curvatures = tolerance / settings.FLAT_DIRECTION_RADIUS**2, reduced.curvatures
    shift = max(flat_curvature, compute_norm(reduced.gradient) / radius, 1e-300)
    deviations, directions = reduced.compute_step_deviations(shift)
    free_gap, uncertain_gap = reduced.compute_gaps(flat_curvature)
    offset_to_bounds = step.offset - reduced.basis @ (step.offset @ reduced.basis)
    predicted_gap = free_gap + max(float(step.centre.gradient @ offset_to_bounds), 0.0)
    is_saddle = bool(len(curvatures) and curvatures[0] < settings.SADDLE_CURVATURE * flat_curvature)
    min_curvature = max(
        settings.STRICT_CURVATURE * flat_curvature,
        settings.MIN_STRICT_CURVATURE_RATIO * curvatures.max(initial=0),
    )
    is_strict = bool((curvatures > min_curvature).all())
    return StepAssessment(
        deviations, directions, predicted_gap, uncertain_gap, tolerance, is_saddle, is_strict
    )


def compute_bracket_radius(offsets: Floats, u: float) -> float:
    """In one dimension, return the distance within which `u` has an offset or a bound on both sides."""
    above, below = offsets[offsets > 0].min(initial=1 - u), offsets[offsets < 0].max(initial=-u)
    return float(max(above, -below)) if len(offsets) else math.inf
