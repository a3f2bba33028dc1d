"""Predictor steps along a family. A `direction`, shape (objectives,), trades one scaled loss for another."""

from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.memetic.goals.pareto_front.model import FrontModel
from aega_core.methods.memetic.goals.pareto_front.nodes import get_design_spacing
from aega_core.methods.protocol import Task


class PredictedPoint(NamedTuple):
    """A point, shape (dimensions,), and the predicted changes of the scaled losses, shape (objectives,)."""

    u: Floats
    loss_changes: Floats


def predict_by_secant(
    task: Task, archive: ParetoArchive, previous_row: int, row: int, direction: Floats, spacing: float
) -> PredictedPoint | None:
    """Extrapolate from `previous_row` through `row`, if that follows `direction` on continuous axes only.

    In a narrow valley, this is more accurate than a model.
    """
    geometry, u = task.space.geometry, archive.u[row]
    offset = geometry.compute_offset(archive.u[previous_row], u)
    changes = archive.get_scaled_losses(row) - archive.get_scaled_losses(previous_row)
    if offset[(geometry.levels > 0) | ~geometry.get_active_mask(u)].any() or changes @ direction <= 0:
        return None
    design_steps = np.abs(offset).max() / get_design_spacing(spacing)
    step_count = max(design_steps, np.abs(changes).max() / (settings.PREDICTOR_STEP_FRACTION * spacing))
    return PredictedPoint(u + offset / step_count, changes / step_count)


def predict_by_model(model: FrontModel, direction: Floats, spacing: float) -> PredictedPoint | None:
    """Move the target closer until the step is short enough. A truncated step would leave the front."""
    if not model.taylor:
        return None
    target_length, max_step = settings.PREDICTOR_STEP_FRACTION * spacing, get_design_spacing(spacing)
    for _ in range(settings.MAX_PREDICTOR_RESCALINGS):
        step, changes = model.compute_target_step(target_length * direction, 2 * max_step)
        if (excess := np.abs(step).max() / max_step) < settings.MAX_PREDICTOR_EXCESS:
            break
        target_length = min(target_length, abs(changes @ direction) / 2) / excess
    divisor = max(excess / settings.MAX_PREDICTOR_EXCESS, 1)
    return PredictedPoint(model.apply_step(step / divisor), changes / divisor) if step.any() else None
