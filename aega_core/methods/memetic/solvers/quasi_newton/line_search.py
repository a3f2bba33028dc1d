"""A line search by quadratic interpolation (Nocedal and Wright, Numerical Optimization, 3.5).

A trial costs one evaluation and a gradient costs n, so the search is more exact in more dimensions.
"""

import math
from dataclasses import dataclass
from typing import Self

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedPoint, clip_to_cube, compute_norm
from aega_core.methods.memetic.solvers.quasi_newton import settings
from aega_core.serialization import serializable


@serializable
@dataclass
class LineSearch:
    """Evaluates `origin.u + step_size * step`, one trial at a time.

    Attributes:
        step: shape (n,).
        derivative: the directional derivative along `step` at the origin.
        predicted_gain: the model's gain for the full step.
        points: shape (1, n), the next trial.
        best: the best trial that improved on the origin.
        gain: the fitness of `best` minus that of the origin.
        is_gradient_confirmed: whether a trial achieved a sufficient part of the linear prediction.
        curvature: the negated second derivative along `step`, from the latest trial.
    """

    origin: EvaluatedPoint
    step: Floats
    derivative: float
    predicted_gain: float
    points: Floats
    step_size: float = 1.0
    best: EvaluatedPoint | None = None
    gain: float = 0.0
    trial_count: int = 0
    failure_count: int = 0
    is_gradient_confirmed: bool = False
    curvature: float = 0.0

    @classmethod
    def from_step(
        cls, origin: EvaluatedPoint, step: Floats, derivative: float, predicted_gain: float
    ) -> Self:
        """Start with the full step."""
        return cls(origin, step, derivative, predicted_gain, clip_to_cube(origin.u + step)[None])

    def process_trial(self, trial: EvaluatedPoint) -> bool:
        """Take a trial's result, and return whether `points` holds another trial."""
        self.trial_count += 1
        if trial.fitness == -math.inf:
            # The first failed evaluation may be random, so it barely shortens the step.
            is_first = self.trial_count == 1
            self.failure_count += not is_first
            factor = settings.FIRST_FAILURE_BACKTRACK if is_first else settings.LATER_FAILURE_BACKTRACK
            return self.best is None and self._scale_step(factor)
        gain = trial.fitness - self.origin.fitness
        deficit = 1 - gain / (self.derivative * self.step_size)
        self.curvature = 2 * self.derivative * deficit / self.step_size
        optimal_factor = 0.5 / deficit if deficit > settings.LINEAR_DEFICIT else settings.LINEAR_EXTRAPOLATION
        if gain > self.gain:
            self.best, self.gain = trial, gain
            self.is_gradient_confirmed |= deficit < settings.MAX_CONFIRMING_DEFICIT
            if self.failure_count:
                return False
            root_n = math.sqrt(len(self.step))
            min_factor = 1 + 1 / root_n
            can_extend = compute_norm(self.step) * self.step_size < settings.MAX_EXTENDED_LENGTH * root_n
            if optimal_factor > min_factor and can_extend:
                return self._scale_step(min(optimal_factor, settings.MAX_EXTENSION))
            return (
                self.trial_count == 1 and optimal_factor < 1 / min_factor and self._scale_step(optimal_factor)
            )
        if self.best is not None:
            return False
        self.failure_count += 1
        return self._scale_step(min(max(optimal_factor, settings.MIN_BACKTRACK), settings.MAX_BACKTRACK))

    def _scale_step(self, factor: float) -> bool:
        self.step_size *= factor
        self.points = clip_to_cube(self.origin.u + self.step_size * self.step)[None]
        return self.failure_count < settings.MAX_FAILED_TRIALS
