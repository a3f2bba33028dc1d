"""The ratio test that updates the radius, and the history of the steps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedPoint, compute_norm
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.models.taylor import Smoothness
from aega_core.serialization import serializable


class EvaluatedStep(NamedTuple):
    """A step with its predicted gain, and the standard deviation of the fitness."""

    origin: EvaluatedPoint
    end: EvaluatedPoint
    predicted_gain: float
    noise: float

    @property
    def length(self) -> float:
        """The Euclidean length."""
        return compute_norm(self.end.u - self.origin.u)

    @property
    def gain(self) -> float:
        """The actual increase of the fitness."""
        return self.end.fitness - self.origin.fitness

    @property
    def is_within_noise(self) -> bool:
        """Whether noise can explain both the predicted gain and its error, so the model is trusted."""
        max_error = settings.GAIN_ERROR_DEVIATIONS * self.noise
        return self.predicted_gain < max_error and self.gain > self.predicted_gain - max_error


@serializable
@dataclass
class StepHistory:
    """A summary of the steps so far.

    Attributes:
        failure_score: see `settings.py`.
        has_failed: whether the latest step failed.
        is_as_predicted: whether the latest step's gain was close to the prediction.
        idle_count: the steps since the last success that predicted almost no gain, or reversed direction.
        last_offset: shape (n,), the latest step.
        recent_changes: per latest step, the larger of the absolute and the predicted gain.
        max_slope: the largest slope over a failed step.
        suspect_step: the endpoints of a step that may have crossed a discontinuity.
    """

    failure_score: float = 0.0
    has_failed: bool = False
    is_as_predicted: bool = False
    idle_count: int = 0
    last_offset: Floats | None = None
    recent_changes: tuple[float, ...] = (math.inf,)
    max_slope: float = 0.0
    suspect_step: tuple[EvaluatedPoint, EvaluatedPoint] | None = None

    def apply_ratio_test(self, step: EvaluatedStep, radius: float, smoothness: Smoothness) -> float:
        """Record `step`, which a model with this `smoothness` planned, and return the next radius."""
        change = max(abs(step.gain), step.predicted_gain)
        self.recent_changes = (*self.recent_changes, change)[-settings.RECENT_CHANGE_COUNT :]
        previous_offset, self.last_offset = self.last_offset, step.end.u - step.origin.u
        ratio = step.gain / step.predicted_gain if step.predicted_gain > 0 else 0.0
        self.is_as_predicted = (
            step.is_within_noise or 1 / settings.PREDICTION_FACTOR < ratio < settings.PREDICTION_FACTOR
        )
        self.has_failed = not (step.is_within_noise or ratio >= settings.POOR_RATIO)
        if self.has_failed:
            self._record_failure(step, smoothness)
            return settings.RADIUS_REDUCTION * min(step.length, radius)
        if not step.is_within_noise:
            self.failure_score, self.idle_count = max(self.failure_score + settings.SUCCESS_SCORE, 0.0), 0
            growth = settings.RADIUS_GROWTH if ratio > settings.GOOD_RATIO else 1.0
            return min(max(settings.RADIUS_REDUCTION * radius, growth * step.length), settings.MAX_RADIUS)
        self.failure_score += settings.NOISY_STEP_SCORE
        if step.length > settings.BOUNDARY_FRACTION * radius:
            return min(settings.NOISY_RADIUS_GROWTH * radius, settings.MAX_RADIUS)
        is_reversal = previous_offset is not None and float(previous_offset @ self.last_offset) < 0
        self.idle_count += is_reversal or step.predicted_gain < settings.IDLE_GAIN_FRACTION * step.noise
        return radius

    def _record_failure(self, step: EvaluatedStep, smoothness: Smoothness) -> None:
        usual_loss = max(step.predicted_gain, smoothness.curvature * step.length**2)
        is_large_loss = -step.gain * (1 + self.failure_score) ** 2 > settings.SUSPECT_LOSS_FACTOR * usual_loss
        if is_large_loss and step.length < settings.MAX_SUSPECT_STEP_LENGTH:
            self.suspect_step = step.origin, step.end
        if step.gain > -math.inf and step.length:
            self.max_slope = max(self.max_slope, (abs(step.gain) + abs(step.predicted_gain)) / step.length)
        is_kink = smoothness.length_scale < settings.KINK_LENGTH_SCALE_STEPS * step.length
        self.failure_score += settings.KINK_FAILURE_SCORE if is_kink else settings.SMOOTH_FAILURE_SCORE
