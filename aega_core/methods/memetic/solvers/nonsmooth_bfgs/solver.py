"""Undamped BFGS with an inexact line search (Lewis and Overton, "Nonsmooth optimization via quasi-Newton
methods", 2013).

A smooth model stalls at any point of a kink, but BFGS follows the kink. A point is stationary if 0 lies in
the convex hull of the gradients at nearby points.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import (
    EvaluatedBatch,
    EvaluatedPoint,
    LocalGeometry,
    clip_to_cube,
    compute_norm,
    decompose_symmetric,
)
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.solvers import settings as shared_settings
from aega_core.methods.memetic.solvers.early_stopping import find_nearest_elite
from aega_core.methods.memetic.solvers.nonsmooth_bfgs import settings
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.models.finite_differences import compute_forward_differences, get_forward_offsets
from aega_core.models.least_distance import NNLS_ITERATIONS_PER_UNKNOWN
from aega_core.models.quasi_newton import update_inverse_bfgs
from aega_core.serialization import serializable


@serializable
@dataclass
class NonsmoothBfgsSolver(LocalSolver):
    """Tests for a kink, and then alternates between a gradient at `origin` and a line search from there.

    Attributes:
        iterate: the best point so far. `origin` starts beside the kink, so it may be worse.
        max_slope: the largest gradient norm in `bundle`, or the previous solver's slope while that is empty.
        gain: the latest step's increase of the fitness.
        inverse_hessian: shape (n, n), of the negated fitness.
        bundle: the latest origins with their gradients, oldest first.
        direction: shape (n,). The trial point is `origin.u + step_size * direction`.
        bracket: the largest step size that was too short, and the smallest that was too long.
        short_trial: the result at the first of these.
        optimality_gap: a bound on the fitness still to be gained, or inf before stationarity is shown.
    """

    starts_with_kink_test: ClassVar[bool] = True

    iterate: EvaluatedPoint
    points: Floats
    step_length: float
    max_slope: float
    gain: float
    inverse_hessian: Floats
    stage: Literal["kink test", "first iterate", "gradient", "line search"] = "kink test"
    origin: EvaluatedPoint | None = None
    bundle: list[tuple[EvaluatedPoint, Floats]] = field(default_factory=list)
    direction: Floats | None = None
    step_size: float = 1.0
    bracket: tuple[float, float] = (0.0, math.inf)
    short_trial: EvaluatedPoint | None = None
    trial_count: int = 0
    step_count: int = 0
    location_error: float = math.inf
    optimality_gap: float = math.inf

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start where a smooth solver's steps have become short, if the values have enough digits."""
        state, point, step_length = handover.state, handover.state.best_point, handover.step_length
        slope = handover.previous.observed_slope if handover.previous else None
        if slope is None or state.suspended_solver or state.goal == "approach":
            return None
        if len(point.u) == 1 or step_length > LOCATED_DISTANCE or context.has_known_constraints:
            return None
        offset = max(
            step_length, min(settings.START_OFFSET, state.initial_radius / settings.START_OFFSET_DIVISOR)
        )
        if (
            not settings.SIGNAL_TO_NOISE**2 * context.tolerances.get_noise_bound(point.fitness)
            < slope * offset
        ):
            return None
        radius = max(settings.TEST_RADIUS_PER_STEP * step_length, offset / settings.SIGNAL_TO_NOISE)
        radius = min(radius, settings.MAX_TEST_RADIUS)
        direction = context.rng.standard_normal(len(point.u)) * (np.abs(point.u - 0.5) < 0.5 - radius)
        probes = np.outer(settings.TEST_POSITIONS, direction) * (radius / (compute_norm(direction) or 1.0))
        return cls(point, point.u + probes, offset, slope, slope * offset, np.eye(len(point.u)))

    def get_geometry(self) -> LocalGeometry:
        """Return the bounds from the stationarity test, and a direction orthogonal to all gradients."""
        if self.location_error == math.inf:
            return LocalGeometry(location_error=self.step_length)
        gradients = np.array([gradient for _, gradient in self.bundle])
        eigenvalues, eigenvectors = decompose_symmetric(gradients.T @ gradients)
        is_flat = bool(eigenvalues[0] < settings.FLAT_GRADIENT_RATIO**2 * eigenvalues[-1])
        return LocalGeometry(
            flat_direction=eigenvectors[:, 0].copy() if is_flat else None,
            location_error=self.location_error,
            optimality_gap=self.optimality_gap,
            is_strict=not is_flat,
        )

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take the results of the current stage."""
        tolerances = context.tolerances
        if self.stage == "kink test":
            return self._process_kink_test(results)
        if (best := results.get_best()).is_better_than(self.iterate):
            self.location_error += compute_norm(best.u - self.iterate.u)
            self.iterate = best
        if self.stage == "line search":
            status = self._process_trial(tolerances, best)
        elif results.violation.any():
            status = "rough"
        elif self.stage == "first iterate":
            status = self._request_gradient(tolerances, best)
        else:
            status = self._process_gradient(tolerances, results)
        location_tolerance = subspace.get_location_tolerance(context)
        if status == "rough":
            location_tolerance = max(location_tolerance, shared_settings.LOCATION_TOLERANCE)
        gain_tolerance = tolerances.get_convergence_tolerance(self.iterate.fitness)
        is_converged = self.location_error < location_tolerance or self.optimality_gap < gain_tolerance
        return "converged" if is_converged else status

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Extrapolate from the gain and the distance since the oldest point of the bundle."""
        iterate, (threshold, safety_factor, _) = self.iterate, criteria
        if len(self.bundle) <= len(iterate.u):
            return None
        oldest, root_factor = self.bundle[0][0], math.sqrt(safety_factor)
        max_gain = shared_settings.RECENT_VARIATION_FACTOR * root_factor * (iterate.fitness - oldest.fitness)
        if iterate.fitness + min(max_gain, safety_factor * self.optimality_gap) < threshold:
            return "below_threshold"
        elite, _ = find_nearest_elite(context, subspace, iterate.u, iterate.fitness)
        distance_moved = compute_norm(oldest.u - iterate.u)
        return (
            "duplicate"
            if elite and compute_norm(elite.u - iterate.u) * root_factor < distance_moved
            else None
        )

    def _process_kink_test(self, results: EvaluatedBatch) -> SolverStatus:
        outer, inner = (self.iterate.fitness - results.fitness).reshape(2, 2).sum(axis=1).tolist()
        is_kink = 0 < settings.MIN_DECREASE_RATIO * inner < outer < settings.MAX_DECREASE_RATIO * inner
        if results.violation.any() or not is_kink:
            return "no kink"
        offset = results.u[0] - self.iterate.u
        self.stage = "first iterate"
        self.points = clip_to_cube(self.iterate.u + offset * (self.step_length / compute_norm(offset)))[None]
        return "busy"

    def _request_gradient(self, tolerances: ValueTolerances, origin: EvaluatedPoint) -> SolverStatus:
        min_change = settings.SIGNAL_TO_NOISE * tolerances.get_noise_bound(origin.fitness)
        change = max(settings.PROBE_GAIN_FRACTION * self.gain, min_change)
        probe_length = max(change / self.max_slope, settings.MIN_PROBE_LENGTH)
        self.stage, self.origin = "gradient", origin
        self.points = clip_to_cube(origin.u + get_forward_offsets(origin.u, probe_length))
        return "busy"

    def _process_gradient(self, tolerances: ValueTolerances, probes: EvaluatedBatch) -> SolverStatus:
        origin = self.origin
        assert origin is not None
        offsets = probes.u - origin.u
        gradient = compute_forward_differences(offsets, probes.fitness - origin.fitness)
        gradient[((origin.u <= 0) & (gradient < 0)) | ((origin.u >= 1) & (gradient > 0))] = 0.0
        if not 0 < (slope := compute_norm(gradient)) < math.inf:
            return "rough"
        if self.bundle:
            previous, previous_gradient = self.bundle[-1]
            self.inverse_hessian = update_inverse_bfgs(
                self.inverse_hessian, origin.u - previous.u, previous_gradient - gradient
            )
        elif slope > settings.RUGGED_SLOPE_RATIO * self.max_slope:
            return "rugged"
        else:
            self.inverse_hessian *= 2 * self.step_length / slope
        self.bundle = [*self.bundle, (origin, gradient)][-2 * len(gradient) - 2 :]
        self.max_slope = max(compute_norm(stored) for _, stored in self.bundle)
        self._test_stationarity(
            tolerances.get_noise_bound(origin.fitness) / float(np.abs(offsets.diagonal()).min())
        )

        self.stage, self.direction = "line search", self.inverse_hessian @ gradient
        self.step_count += 1
        self.bracket, self.short_trial, self.trial_count = (0.0, math.inf), None, 0
        self._request_trial(min(1.0, settings.MAX_STEP_LENGTH / compute_norm(self.direction)))
        return "stepping" if self.step_count <= settings.MAX_STEPS_PER_AXIS * len(gradient) else "rough"

    def _test_stationarity(self, gradient_noise: float) -> None:
        """Find the fewest recent gradients whose convex hull contains 0, and bound the optimum with them."""
        from scipy.optimize import nnls  # slow to import, and most studies have no kink

        newest_first = self.bundle[::-1]
        gradients = np.array([gradient for _, gradient in newest_first])
        offsets = np.array([self.iterate.u - point.u for point, _ in newest_first])
        gains = self.iterate.fitness - np.array([point.fitness for point, _ in newest_first])
        system = np.vstack([gradients.T / self.max_slope, np.ones(len(gradients))])
        for count in range(2, len(gradients) + 1):
            weights, residual = nnls(
                system[:, :count], np.eye(len(system))[-1], maxiter=NNLS_ITERATIONS_PER_UNKNOWN * count
            )
            if residual < settings.STATIONARITY_TOLERANCE + gradient_noise / self.max_slope:
                radius = float(np.linalg.norm(offsets[:count][weights > 0], axis=1).max())
                location_error = settings.LOCATION_ERROR_FACTOR * radius
                if location_error < self.location_error:
                    # Each linearisation bounds a concave function from above, and so does their mean.
                    linearization_errors = np.abs((gradients * offsets).sum(axis=1) - gains)[:count]
                    self.location_error = location_error
                    self.optimality_gap = float(weights @ linearization_errors)
                    self.optimality_gap += residual * self.max_slope * location_error
                return

    def _process_trial(self, tolerances: ValueTolerances, trial: EvaluatedPoint) -> SolverStatus:
        (origin, gradient), (too_short, too_long) = self.bundle[-1], self.bracket
        offset = trial.u - origin.u
        predicted_gain, gain = float(gradient @ offset), trial.fitness - origin.fitness
        if predicted_gain <= tolerances.get_noise_bound(origin.fitness):
            return "rough"
        has_hit_bound = ((np.abs(trial.u - 0.5) == 0.5) & (trial.u != origin.u)).any()
        can_extend = compute_norm(offset) < settings.MAX_STEP_LENGTH and not has_hit_bound
        if trial.violation > 0 or gain < settings.MIN_GAIN_RATIO * predicted_gain:
            too_long = self.step_size
        elif gain > settings.MAX_GAIN_RATIO * predicted_gain and can_extend:
            too_short, self.short_trial = self.step_size, trial
        else:
            return self._accept_step(tolerances, origin, trial)
        if self.trial_count >= settings.MAX_TRIALS:
            return (
                "rough"
                if self.short_trial is None
                else self._accept_step(tolerances, origin, self.short_trial)
            )
        self.bracket = too_short, too_long
        self._request_trial(2 * too_short if too_long == math.inf else (too_short + too_long) / 2)
        return "busy"

    def _request_trial(self, step_size: float) -> None:
        assert self.origin is not None and self.direction is not None
        self.step_size, self.trial_count = step_size, self.trial_count + 1
        self.points = clip_to_cube(self.origin.u + step_size * self.direction)[None]

    def _accept_step(
        self, tolerances: ValueTolerances, origin: EvaluatedPoint, trial: EvaluatedPoint
    ) -> SolverStatus:
        self.step_length, self.gain = compute_norm(trial.u - origin.u), trial.fitness - origin.fitness
        return self._request_gradient(tolerances, trial)
