"""The search for the next iterate on one model.

A trial costs one evaluation and a Jacobian costs n, so a model is used for several trials.
"""

import math
from dataclasses import dataclass
from typing import Self

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedPoint
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.model import SqpModel, SqpStep
from aega_core.serialization import serializable


@serializable
@dataclass
class SqpTrial:
    """An evaluated step, with its actual and predicted gain in merit and the radius that it had."""

    point: EvaluatedPoint
    gain: float
    predicted_gain: float
    radius: float

    @property
    def ratio(self) -> float:
        """The actual gain over the predicted one."""
        return self.gain / self.predicted_gain


@serializable
@dataclass
class StepSearch:
    """Applies second-order corrections to a step, extends it while that gains, and shortens it if it fails.

    Attributes:
        step: the current step, before corrections.
        gain_tolerance: a smaller predicted gain is not worth an evaluation.
        points: shape (1, n), the next trial.
        curvature_factor: multiplies the model's curvature.
        corrected_step: the latest correction of `step`.
        current_trial: the best trial of `step` and its corrections.
        best_trial: the best accepted trial.
    """

    step: SqpStep
    predicted_gain: float
    radius: float
    gain_tolerance: float
    points: Floats
    curvature_factor: float = 1.0
    corrected_step: SqpStep | None = None
    correction_count: int = 0
    rejection_count: int = 0
    current_trial: SqpTrial | None = None
    best_trial: SqpTrial | None = None

    @classmethod
    def from_step(cls, model: SqpModel, step: SqpStep, radius: float, gain_tolerance: float) -> Self:
        """Start with `step` itself."""
        predicted_gain = max(model.predict_gain(step), gain_tolerance)
        return cls(step, predicted_gain, radius, gain_tolerance, model.get_trial_point(step)[None])

    def process_trial(self, model: SqpModel, point: EvaluatedPoint) -> bool:
        """Take the result of `points`, and return whether `points` holds another trial."""
        gain = model.compute_merit(point) - model.compute_merit(model.origin)
        trial, previous = SqpTrial(point, gain, self.predicted_gain, self.radius), self.current_trial
        self.current_trial = current = trial if previous is None or trial.gain > previous.gain else previous
        is_progress = current is trial or point.violation < current.point.violation / 2
        return (is_progress and self._request_correction(model, trial)) or self._apply_ratio_test(
            model, current
        )

    def _request_correction(self, model: SqpModel, trial: SqpTrial) -> bool:
        is_correctable = trial.point.violation > 0 or trial.point.residuals is not None
        is_poor = -math.inf < trial.ratio < settings.GOOD_RATIO
        if self.correction_count >= settings.MAX_CORRECTIONS or not (is_correctable and is_poor):
            return False
        corrected = model.correct_step(self.corrected_step or self.step, trial.point)
        min_gain = max(trial.gain, 0.0) + settings.MIN_CORRECTION_GAIN * self.predicted_gain
        if corrected is None or not model.predict_gain(corrected) > min_gain:
            return False
        self.corrected_step, self.points = corrected, model.get_trial_point(corrected)[None]
        self.correction_count += 1
        return True

    def _apply_ratio_test(self, model: SqpModel, trial: SqpTrial) -> bool:
        """Accept or reject `trial`, update the radius, and return whether another step follows."""
        step_norm = model.compute_step_norm(self.step.offset)
        if self.best_trial is not None and trial.gain <= self.best_trial.gain:
            self.radius = self.best_trial.radius
            return False
        if trial.ratio < settings.ACCEPTANCE_RATIO:
            self.rejection_count += 1
            is_severe = trial.ratio <= settings.SEVERE_FAILURE_RATIO
            self.radius = step_norm * (
                settings.SEVERE_RADIUS_REDUCTION if is_severe else settings.RADIUS_REDUCTION
            )
            can_retry = model.derivatives.is_measured and self.rejection_count < settings.MAX_REJECTED_STEPS
            return (
                can_retry
                and self.radius > settings.MIN_STEP_LENGTH
                and self._request_step(model, self.gain_tolerance)
            )
        self.best_trial = trial
        if trial.ratio < settings.POOR_RATIO:
            self.radius = step_norm / 2
        if trial.ratio < settings.GOOD_RATIO or self.rejection_count:
            return False
        if self.step.is_at_radius:
            self.radius = min(settings.RADIUS_GROWTH * self.radius, 1.0)
        else:
            self.radius = max(self.radius, min(2 * step_norm, 1.0))
            if trial.ratio < settings.EXCESS_CURVATURE_RATIO:
                return False
            self.curvature_factor *= settings.CURVATURE_REDUCTION
        min_gain = settings.MIN_EXTENSION_GAIN * self.predicted_gain
        return model.derivatives.is_measured and self._request_step(model, min_gain)

    def _request_step(self, model: SqpModel, min_gain: float) -> bool:
        step = model.compute_step(self.radius, self.curvature_factor)
        if step is None or not (predicted_gain := model.predict_gain(step)) > min_gain:
            return False
        self.step, self.predicted_gain, self.points = step, predicted_gain, model.get_trial_point(step)[None]
        self.corrected_step, self.correction_count, self.current_trial = None, 0, None
        return True
