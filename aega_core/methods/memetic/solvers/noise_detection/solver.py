"""Perturbation tests: what changes over a tiny distance is noise, rounding or ruggedness."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.solvers.noise_detection import settings
from aega_core.methods.memetic.solvers.protocol import Handover, LocalSolver, SolverStatus
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable


def perturb_point(u: Floats, size: float) -> Floats:
    """Return `u` moved by about `size` on every axis, towards the centre of the cube, in shape (1, n)."""
    return np.array([u + np.copysign(size * (1 + np.cos(np.arange(len(u))) / 2), 0.5 - u)])


@serializable
@dataclass
class NoiseDetectionTest(LocalSolver):
    """Classifies each output before a study's first local search, and then reports "smooth".

    Under a tiny perturbation, an exact output changes slightly, a rounded one does not change, and a noisy
    one jumps.

    Attributes:
        jumps: shape (outputs,), the changes over the first perturbation that are jumps, and otherwise 0.
    """

    iterate: EvaluatedPoint
    step_length: float
    points: Floats
    step_count: int = 0
    jumps: Floats | None = None
    location_error: float = math.inf

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start unless another local search has already run the test."""
        noise_estimate, point = context.tolerances.noise_estimate, handover.state.best_point
        if noise_estimate.is_tested:
            return None
        noise_estimate.is_tested = True
        return cls(point, handover.step_length, perturb_point(point.u, settings.PERTURBATIONS[0]))

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take the result of one perturbation."""
        perturbed = results.get_point(0)
        size_ratio = np.abs(perturbed.u - self.iterate.u).max() / settings.PERTURBATIONS[self.step_count]
        self.step_count += 1
        if perturbed.fitness == -math.inf or not 0 < size_ratio < settings.MAX_PERTURBATION_RATIO:
            context.tolerances.noise_estimate.is_tested = False
            return "smooth"
        changes = perturbed.outputs - self.iterate.outputs
        if context.task.known is not None:
            changes[1 + context.task.known.columns] = np.nan  # formulas are exact
        if self.jumps is None:
            needs_another = self._detect_jumps(context.tolerances, changes)
        else:
            needs_another = self._record_noise(context.tolerances, self.jumps, changes)
        if not needs_another or self.step_count == len(settings.PERTURBATIONS):
            return "smooth"
        self.points = perturb_point(self.iterate.u, settings.PERTURBATIONS[self.step_count])
        return "busy"

    def _detect_jumps(self, tolerances: ValueTolerances, changes: Floats) -> bool:
        """Set `jumps`, and return whether there are any. A very steep exact output also appears to jump."""
        point = self.iterate
        baseline_gap = abs(tolerances.baseline - point.fitness) if math.isfinite(tolerances.baseline) else 0.0
        ranges = np.r_[max(tolerances.improvement_range, baseline_gap), np.abs(point.constraints) + 1]
        thresholds = settings.JUMP_FRACTION * ranges + settings.RELATIVE_ROUNDOFF * np.abs(point.outputs)
        is_jump = np.abs(changes) > thresholds
        tolerances.noise_estimate.is_inexact |= changes == 0
        self.jumps = np.where(is_jump, changes, 0.0)
        return bool(is_jump.any())

    def _record_noise(self, tolerances: ValueTolerances, jumps: Floats, changes: Floats) -> bool:
        """Estimate the noise of the outputs whose jump persists, and return whether any is inconclusive."""
        # A noisy output can repeat a value, so a change of exactly 0 also counts.
        is_persistent = (np.abs(changes) > settings.NOISE_PERSISTENCE * np.abs(jumps)) | (changes == 0)
        may_persist = np.abs(changes) > settings.INCONCLUSIVE_PERSISTENCE * np.abs(jumps)
        is_noisy = (jumps != 0) & is_persistent
        is_inconclusive = bool(((jumps != 0) & ~is_persistent & may_persist).any())
        tolerances.noise_estimate.is_tested = not is_inconclusive
        deviations = np.std([0 * jumps, jumps, changes], axis=0, ddof=1)
        tolerances.noise_estimate.record_noise(is_noisy * deviations, self.iterate.fitness)
        return is_inconclusive


def detect_ruggedness(
    tolerances: ValueTolerances, point: EvaluatedPoint, perturbed: EvaluatedPoint, slope: float
) -> bool:
    """Return whether the function is rugged at `point`, and update the probability of the next test.

    Args:
        tolerances: gives the noise bound, and holds that probability.
        point: the origin.
        perturbed: the result at `perturb_point(point.u, RUGGEDNESS_PERTURBATION)`.
        slope: the slope that failed steps have met.
    """
    noise = settings.RUGGEDNESS_NOISE_MULTIPLE * tolerances.get_noise_bound(point.fitness)
    change = abs(perturbed.fitness - point.fitness) - noise
    is_rugged = settings.RUGGED_SLOPE_RATIO * slope * settings.RUGGEDNESS_PERTURBATION < change < math.inf
    estimate = tolerances.noise_estimate
    decayed = settings.TEST_PROBABILITY_DECAY * estimate.ruggedness_test_probability
    estimate.ruggedness_test_probability = 1.0 if is_rugged else max(decayed, settings.MIN_TEST_PROBABILITY)
    return is_rugged
