"""BFGS with a line search, on forward differences (Nocedal and Wright, Numerical Optimization, 6.1)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry, compute_norm
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.solvers import settings as shared_settings
from aega_core.methods.memetic.solvers.early_stopping import find_nearest_elite
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.quasi_newton import settings
from aega_core.methods.memetic.solvers.quasi_newton.hessian_check import HessianCheck
from aega_core.methods.memetic.solvers.quasi_newton.line_search import LineSearch
from aega_core.methods.memetic.solvers.quasi_newton.model import BfgsModel
from aega_core.methods.memetic.solvers.quasi_newton.stencil import Stencil
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable


@serializable
@dataclass
class BfgsSolver(LocalSolver):
    """Alternates between a gradient and a line search, and ends with a second-order check.

    Attributes:
        radius: the maximum length of the next step.
        stencil: the pending probes of a gradient or of `check`.
        gain: the latest step's increase of the fitness.
        gradient_failure_score: see `settings.MAX_GRADIENT_FAILURE_SCORE`.
        checked_point: the latest iterate that passed the second-order check.
    """

    iterate: EvaluatedPoint
    model: BfgsModel
    radius: float
    step_length: float
    stencil: Stencil | None = None
    check: HessianCheck | None = None
    line_search: LineSearch | None = None
    gain: float = math.inf
    gradient_failure_score: int = 0
    step_count: int = 0
    check_count: int = 0
    checked_point: EvaluatedPoint | None = None

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self:
        """Always start. The curvature of a related optimum, if known, is the initial model."""
        point, curvature, radius = handover.state.best_point, handover.state.curvature, handover.step_length
        model = BfgsModel.create_initial(len(point.u), curvature)
        solver = cls(point, model, radius, radius if curvature is None else 0.0)
        solver._request_gradient(context.tolerances)
        return solver

    @property
    def points(self) -> Floats:
        """The points to evaluate next. There are none once the probes have failed."""
        stage = self.stencil or self.line_search
        return stage.points if stage else np.zeros((0, len(self.iterate.u)))

    @property
    def location_error(self) -> float:
        """Always inf: a BFGS model does not bound the distance to the optimum."""
        return math.inf

    @property
    def observed_slope(self) -> float:
        """The norm of the latest gradient."""
        return compute_norm(self.model.gradient)

    def get_geometry(self) -> LocalGeometry:
        """Return the model's curvature, and twice the latest step as the location error."""
        location_error = 2 * compute_norm(self.line_search.step) if self.line_search else 0.0
        return LocalGeometry(self.model.curvature, location_error=location_error)

    def is_near_optimum(self, context: SearchContext) -> bool:
        """Return whether a check has begun, the step limit is reached, or the predicted gain is small."""
        if self.check or self.step_count > shared_settings.APPROACH_MAX_STEPS + len(self.iterate.u):
            return True
        min_gain = shared_settings.APPROACH_MIN_GAIN * context.tolerances.fitness_scale
        line_search = self.line_search
        return self.model.has_curvature and line_search is not None and line_search.predicted_gain < min_gain

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take results. After "stepping", `line_search` holds a new step, or is None if one was taken."""
        tolerances = context.tolerances
        if (
            context.task.constraints
            and ((results.violation > 0) & (results.fitness > self.iterate.fitness)).any()
        ):
            return "constrained"
        if self.stencil is None:
            status = self._process_trial(tolerances, results.get_point(0))
        else:
            status = self._process_probes(tolerances, self.stencil.collect_results(results))
        if status == "rough" and self.model.origin is not None:
            return "flat" if self.observed_slope < settings.FLAT_SLOPE * tolerances.fitness_scale else "rough"
        return status

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Test a planned step against the threshold, and a completed step against the nearest elite."""
        iterate, model, (threshold, safety_factor, initial_radius) = self.iterate, self.model, criteria
        if self.line_search is not None:
            max_gain = max(shared_settings.PREDICTED_GAIN_FACTOR * self.line_search.predicted_gain, self.gain)
            is_too_low = iterate.fitness + safety_factor * max_gain < threshold
            return "below_threshold" if is_too_low and not self.gradient_failure_score else None
        if not model.has_curvature:
            return None
        elite, width = find_nearest_elite(context, subspace, iterate.u, iterate.fitness)
        if elite is None:
            return None
        distance = compute_norm(offset := elite.u - iterate.u)
        if distance * safety_factor**2 < shared_settings.COINCIDENCE_FRACTION * min(initial_radius, width):
            return "duplicate"
        # Near a different optimum close to the elite, the gap would not match the curvature.
        predicted_gap, gap = 0.5 * offset.dot(model.curvature).dot(offset), elite.fitness - iterate.fitness
        is_consistent = (
            predicted_gap / settings.ELITE_GAP_TOLERANCE < gap < settings.ELITE_GAP_TOLERANCE * predicted_gap
        )
        is_near = distance * math.sqrt(safety_factor) < 2 * min(self.step_length, width)
        return "duplicate" if is_consistent and is_near else None

    def _request_gradient(self, tolerances: ValueTolerances) -> SolverStatus:
        u, scale = self.iterate.u, tolerances.fitness_scale
        noise = tolerances.get_noise_bound(self.iterate.fitness) + settings.MIN_NOISE * scale
        self.line_search = None
        self.stencil = Stencil.from_offsets(
            u, self.model.get_probe_offsets(u, self.step_length, noise, scale)
        )
        return "busy"

    def _process_probes(self, tolerances: ValueTolerances, probes: EvaluatedBatch | None) -> SolverStatus:
        if probes is None:
            return "busy"
        self.stencil = None
        if -math.inf in probes.fitness.tolist():
            return "rough"
        if self.check is not None:
            return self._process_check(tolerances, self.check, probes)
        return (
            self._plan_step(tolerances)
            if self.model.move_origin(self.iterate, probes, self.radius)
            else "rough"
        )

    def _plan_step(self, tolerances: ValueTolerances) -> SolverStatus:
        self.line_search = LineSearch.from_step(
            self.iterate, *self.model.compute_step(self.iterate.u, self.radius)
        )
        if not math.isfinite(self.line_search.predicted_gain):
            return "rough"
        if self._is_step_negligible(tolerances, self.line_search, 1):
            return self._request_check(tolerances)
        self.step_count += 1
        max_steps = settings.MAX_STEPS + settings.MAX_STEPS_PER_AXIS * len(self.iterate.u)
        return "stepping" if self.step_count < max_steps else "rough"

    def _process_trial(self, tolerances: ValueTolerances, trial: EvaluatedPoint) -> SolverStatus:
        search = self.line_search
        assert search is not None
        if search.process_trial(trial):
            return "busy"
        self.gradient_failure_score = max(
            self.gradient_failure_score + (-1 if search.is_gradient_confirmed else 2), 0
        )
        if search.best is None:
            return self._handle_failed_step(tolerances, search)
        self.step_length, self.gain = compute_norm(search.best.u - self.iterate.u), search.gain
        self.iterate = search.best
        if search.failure_count:
            self.radius = 2 * self.step_length
        else:
            self.radius = max(settings.RADIUS_GROWTH * self.step_length, 0.5 * self.radius)
        if self.gradient_failure_score >= settings.MAX_GRADIENT_FAILURE_SCORE:
            return "rough"
        if self.step_length < settings.MIN_BACKTRACKED_LENGTH and search.failure_count:
            return self._handle_failed_step(tolerances, search)
        if search.trial_count == 1 and len(self.iterate.u) <= settings.MAX_AXES_FOR_MIXED_PROBES:
            # A check with mixed probes measures the full quadratic, so the step from it is almost exact.
            scale = tolerances.fitness_scale
            is_from_check = (
                self.checked_point is not None and self.checked_point.fitness == search.origin.fitness
            )
            is_as_predicted = (
                abs(self.gain - search.predicted_gain) < settings.PREDICTION_TOLERANCE * search.predicted_gain
            )
            is_final = (
                self.gain < settings.FINAL_STEP_GAIN * scale and self.step_length < settings.FINAL_STEP_LENGTH
            )
            if is_from_check and is_as_predicted and is_final:
                return "converged"
            is_small = (
                self.gain < settings.CHECK_TRIGGER_GAIN * scale
                and self.step_length < settings.CHECK_TRIGGER_LENGTH
            )
            if is_small and not self.check_count:
                return self._request_check(tolerances)
        self._request_gradient(tolerances)
        return "stepping"

    def _handle_failed_step(self, tolerances: ValueTolerances, search: LineSearch) -> SolverStatus:
        """Near an optimum, rounding dominates a forward difference, but not the check's longer probes."""
        if search.best is None and 0 < search.curvature < math.inf and not self.model.has_curvature:
            # A local search that starts at an optimum has no other curvature with which to size the check.
            self.model.curvature = np.eye(len(search.step)) * (
                search.curvature / compute_norm(search.step) ** 2
            )
            search.predicted_gain = search.derivative**2 / (2 * search.curvature)
        if self._is_step_negligible(tolerances, search, settings.FAILURE_TOLERANCE_FACTOR):
            return self._request_check(tolerances)
        is_small = search.predicted_gain < shared_settings.APPROACH_MIN_GAIN * tolerances.fitness_scale
        if is_small and not self._has_valid_check(tolerances):
            self.gradient_failure_score = 0
            return self._request_check(tolerances)
        return "rough"

    def _is_step_negligible(self, tolerances: ValueTolerances, search: LineSearch, factor: float) -> bool:
        """Require a short step as well as a small gain, since any gain along a narrow valley is small."""
        fitness = self.iterate.fitness
        noise = tolerances.get_noise_bound(fitness) + settings.MIN_NOISE * tolerances.fitness_scale
        if search.predicted_gain < factor * noise:
            return True
        return (
            search.predicted_gain < 2 * factor * tolerances.get_convergence_tolerance(fitness)
            and compute_norm(search.step) < settings.NEGLIGIBLE_STEP_LENGTH * factor**0.5
        )

    def _get_check_decrease(self, tolerances: ValueTolerances) -> float:
        noise = tolerances.get_noise_bound(self.iterate.fitness)
        return settings.CHECK_DECREASE * tolerances.fitness_scale + settings.CHECK_NOISE_MULTIPLE * noise

    def _has_valid_check(self, tolerances: ValueTolerances) -> bool:
        return (
            self.checked_point is not None
            and self.iterate.fitness - self.checked_point.fitness < self._get_check_decrease(tolerances)
            and compute_norm(self.iterate.u - self.checked_point.u) < settings.CHECK_VALIDITY_RADIUS
        )

    def _request_check(self, tolerances: ValueTolerances) -> SolverStatus:
        u, gradient = self.iterate.u, self.model.gradient
        outward_slopes = np.where(u <= 0, -gradient, gradient * (u >= 1))
        is_optimal_vertex = (outward_slopes > settings.ACTIVE_BOUND_SLOPE * tolerances.fitness_scale).all()
        if is_optimal_vertex or self._has_valid_check(tolerances):
            return "converged"
        self.check_count += 1
        if self.check_count > settings.MAX_CHECKS:
            return "rough"
        self.line_search = None
        self.check = HessianCheck.from_model(u, self.model, self._get_check_decrease(tolerances))
        self.stencil = Stencil.from_offsets(u, self.check.offsets)
        return "busy"

    def _process_check(
        self, tolerances: ValueTolerances, check: HessianCheck, probes: EvaluatedBatch
    ) -> SolverStatus:
        iterate, model, self.check = self.iterate, self.model, None
        changes = probes.fitness - iterate.fitness
        noise = (
            tolerances.get_noise_bound(iterate.fitness) + settings.MIN_CHECK_NOISE * tolerances.fitness_scale
        )
        if np.abs(changes).max() <= noise:
            return "rough"
        escape_step = check.correct_model(model, changes, noise)
        model.origin, best = iterate, probes.get_best()
        self.radius = max(self.radius, settings.RADIUS_PER_CHECK_PROBE * float(np.abs(check.offsets).max()))
        if escape_step is not None:
            step = 2 * math.copysign(1, model.gradient.dot(escape_step)) * escape_step
            self.line_search = LineSearch.from_step(iterate, step, noise, 0.0)
            return "busy"
        if not best.is_better_than(iterate, 2 * tolerances.get_roundoff(iterate.fitness)):
            self.checked_point = iterate
        elif len(check.free_axes) < len(iterate.u):
            self.step_length, self.iterate = compute_norm(best.u - iterate.u), best
            return self._request_gradient(tolerances)
        return self._plan_step(tolerances)
