"""The trust-region solver's early-stopping rule."""

import math
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedPoint, compute_norm
from aega_core.methods.memetic.solvers import settings as shared_settings
from aega_core.methods.memetic.solvers.early_stopping import find_better_iterates, find_nearest_elite
from aega_core.methods.memetic.solvers.protocol import StoppingCriteria, StopReason
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.methods.memetic.solvers.trust_region.convergence import ConvergenceEstimate
from aega_core.methods.memetic.solvers.trust_region.ratio_test import StepHistory


class PlannedStep(NamedTuple):
    """A step from `iterate` to `target`, shape (n,), with the solver's state when it was planned."""

    iterate: EvaluatedPoint
    target: Floats
    estimate: ConvergenceEstimate
    history: StepHistory
    is_independent: bool


def check_planned_step(
    context: SearchContext, subspace: Subspace, step: PlannedStep, criteria: StoppingCriteria
) -> StopReason | None:
    """Return a reason to abandon the local search before `step` is evaluated, or None."""
    (iterate, target, estimate, history, is_independent), (threshold, safety_factor, _) = step, criteria
    if (
        estimate.predicted_fitness is not None
        and estimate.predicted_fitness + safety_factor * estimate.prediction_uncertainty < threshold
    ):
        return "below_threshold"
    max_gain = (
        settings.RECENT_CHANGE_FACTOR
        * math.sqrt(safety_factor)
        * max(*history.recent_changes, estimate.predicted_gain)
    )
    if threshold - iterate.fitness > max(
        settings.LARGE_DEFICIT_FRACTION * context.tolerances.improvement_range, max_gain
    ):
        return "below_threshold"
    may_be_overtaken = (
        not (is_independent or history.has_failed)
        and estimate.location_error > settings.MIN_OVERTAKEN_LOCATION_ERROR
    )
    if may_be_overtaken and _is_overtaken(context, subspace, step, safety_factor):
        return "overtaken"
    min_fitness = iterate.fitness - context.tolerances.get_tie_tolerance(iterate.fitness)
    elite, width = find_nearest_elite(context, subspace, target, min_fitness)
    if elite is None:
        return None
    if is_independent:
        safety_factor *= settings.INDEPENDENT_SAFETY_FACTOR
    remaining, distance = compute_norm(elite.u - target), compute_norm(elite.u - iterate.u)
    if distance * safety_factor < shared_settings.COINCIDENCE_FRACTION * width:
        return "duplicate"
    is_approaching = (
        remaining * math.sqrt(safety_factor) < shared_settings.MAX_REMAINING_DISTANCE_FRACTION * distance
    )
    is_in_basin = remaining * safety_factor < settings.MAX_TARGET_WIDTH_FRACTION * width
    return "duplicate" if is_approaching and is_in_basin and not history.has_failed else None


def _is_overtaken(
    context: SearchContext, subspace: Subspace, step: PlannedStep, safety_factor: float
) -> bool:
    """Return whether `step` leads to the iterate of a better local search."""
    iterates = find_better_iterates(context, subspace, step.iterate, 0.0)
    if not len(iterates):
        return False
    remaining, distances = (np.linalg.norm(iterates - u, axis=1) for u in (step.target, step.iterate.u))
    width = step.estimate.width / safety_factor
    is_approaching = (
        remaining * math.sqrt(safety_factor) < shared_settings.MAX_REMAINING_DISTANCE_FRACTION * distances
    )
    is_approaching &= remaining < settings.MAX_TARGET_WIDTH_FRACTION * width
    return bool(
        (
            (distances > 0) & (is_approaching | (distances < shared_settings.COINCIDENCE_FRACTION * width))
        ).any()
    )
