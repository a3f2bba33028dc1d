"""The noise of each output near the iterate, and the finite-difference lengths that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, compute_norm
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.jacobian import JacobianEstimate
from aega_core.methods.memetic.solvers.sqp.model import SqpModel
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.models.noise_estimation import (
    DEFAULT_HALF_LENGTH,
    draw_line_end,
    estimate_noise,
    get_line_points,
)
from aega_core.serialization import serializable


@serializable
@dataclass
class LocalNoise:
    """The noise that this local search has measured after failed steps, in addition to the study's.

    Attributes:
        deviations: shape (constraints + 2,), of the fitness, each constraint, and a typical residual.
        estimate_count: the number of such measurements.
    """

    deviations: Floats
    estimate_count: int = 0

    def get_deviations(self, context: SearchContext, point: EvaluatedPoint) -> Floats:
        """Return the larger of the local and the study's estimates at `point`, ordered as `deviations`."""
        tolerances, estimate = context.tolerances, context.tolerances.noise_estimate
        fitness_deviation = tolerances.get_noise_deviation(point.fitness)
        deviations: Floats = np.maximum(
            np.r_[fitness_deviation, estimate.constraint_errors, estimate.residual_error], self.deviations
        )
        if point.residuals is not None:
            # Without a measurement, the residuals' noise is inferred from that of their sum of squares.
            norm, count = math.sqrt(-point.fitness), len(point.residuals)
            inferred = tolerances.error / (norm + math.sqrt(norm**2 + count * tolerances.error) + 1e-300)
            deviations[-1] = deviations[-1] or inferred
            deviations[0] = deviations[-1] * (2 * norm + count * deviations[-1])
        return deviations

    def record_line(
        self, context: SearchContext, iterate: EvaluatedPoint, line: EvaluatedBatch, after_failure: bool
    ) -> bool:
        """Estimate the noise from the results at `get_noise_line`, and return whether it has changed.

        Args:
            context: holds the study's noise estimate.
            iterate: the line's origin.
            line: the results.
            after_failure: if true, the estimate is local and covers all outputs. Otherwise it is the
                study's, and covers only the outputs that are known to be inexact.
        """
        tolerances, estimate = context.tolerances, context.tolerances.noise_estimate
        before = self.get_deviations(context, iterate)
        estimate.table_count += not after_failure
        self.estimate_count += after_failure
        if (line.fitness <= tolerances.penalty_threshold).any():
            return False
        deviations = estimate_noise(np.column_stack([line.fitness, line.constraints]))
        residual_deviation = 0.0
        if line.residuals is not None:
            residual_deviation = float(np.mean(estimate_noise(line.residuals) ** 2)) ** 0.5
        if after_failure:
            self.deviations = np.maximum(self.deviations, np.r_[deviations, residual_deviation])
        else:
            deviations[0] *= not (tolerances.digits.is_rounded or context.task.residuals)
            # The noise at an infeasible point must not count as that at the best optimum.
            fitness = iterate.fitness if iterate.violation <= 0 else min(iterate.fitness, tolerances.median)
            estimate.record_noise(deviations * estimate.is_inexact, fitness)
            estimate.residual_error = residual_deviation * estimate.is_inexact[0]
        after = self.get_deviations(context, iterate)
        roundoff = settings.RELATIVE_ROUNDOFF * np.abs(np.r_[iterate.outputs, 0.0])
        return bool(
            (
                np.maximum(before, after)
                > settings.NOISE_CHANGE_FACTOR * np.minimum(before, after) + roundoff
            ).any()
        )


def get_noise_line(context: SearchContext, subspace: Subspace, u: Floats) -> Floats:
    """Return the points of a random line from `u` whose end satisfies the known constraints."""
    end_offset = draw_line_end(context.rng, u, subspace.get_scales(context, u) * DEFAULT_HALF_LENGTH)
    if context.has_known_constraints:
        end_offset = np.nan_to_num(subspace.repair_points(context, (u + end_offset)[None])[0] - u)
    return get_line_points(u, end_offset)


def get_equality_slack(context: SearchContext, derivatives: JacobianEstimate, scales: Floats) -> float:
    """Return how far a repair can move a point within the tolerances of known equalities, over `scales`.

    No probe measures the derivative in that direction, so the resulting change of fitness counts as noise.
    """
    columns = np.array(context.task.known_equalities)
    if not len(columns) or not len(derivatives.unprobed_directions):
        return 0.0
    row_norms = np.linalg.norm(derivatives.constraint_jacobian[columns[:, 0]] * scales, axis=1)
    tolerances = np.abs(derivatives.origin.constraints[columns].sum(axis=1))
    widths = tolerances / np.where(row_norms > 0, row_norms, np.inf)
    # A tolerance that is wider than the probes is probed like any other direction.
    return float(widths[widths < derivatives.spacing.max()].sum())


def compute_probe_lengths(deviations: Floats, model: SqpModel | None, dimensions: int) -> Floats:
    """Return scaled probe lengths, shape (dimensions,), over which each relevant output exceeds its noise.

    Args:
        deviations: from `LocalNoise.get_deviations`.
        model: the model at the previous iterate, if any.
        dimensions: the number of axes.
    """
    if model is None:
        length = settings.INITIAL_NOISY_PROBE_LENGTH if deviations.any() else settings.INITIAL_PROBE_LENGTH
        return np.full(dimensions, length)
    jacobian = model.jacobian
    if model.origin.residuals is not None:
        slopes = np.sqrt(np.mean((model.derivatives.residual_jacobian * model.scales) ** 2, axis=0))
        noise = deviations[-1] + settings.RELATIVE_ROUNDOFF * slopes.max()
    else:
        curvatures = 0.0 if model.curvature is None else model.curvature.diagonal()
        if (measured := model.derivatives.second_derivatives) is not None:
            total = np.abs(measured[0]) + model.multipliers @ np.abs(measured[1:])
            curvatures = total * model.scales**2 / settings.TRUNCATION_ERROR_REDUCTION
        slopes = np.abs(model.gradient) + model.multipliers @ np.abs(jacobian) + curvatures
        noise = model.noise
        slopes = np.maximum(slopes, settings.MIN_RELATIVE_DERIVATIVE * compute_norm(model.gradient))
    # Inactive constraints that the next step can reach need accurate derivatives too.
    row_norms = np.linalg.norm(jacobian, axis=1)
    is_reachable = (model.multipliers == 0) & (
        model.origin.constraints + settings.MAX_STEP_LENGTH * row_norms > 0
    )
    constraint_ratio = (deviations[1:-1] / (row_norms + 1e-300))[is_reachable].max(initial=0.0)
    noise_ratios = np.maximum(noise / (slopes + 1e-300), constraint_ratio)
    return np.asarray(
        np.clip(2 * np.sqrt(noise_ratios), settings.MIN_PROBE_LENGTH, settings.MAX_PROBE_LENGTH)
    )
