"""A derivative-free trust-region solver with one evaluation per step.

Its loop is that of BOBYQA (Powell 2009) and DFO-LS (Cartis and others 2019): fit a model, step, apply the
ratio test, and take a geometry step when the training points leave the gradient uncertain.
"""

import math
from dataclasses import dataclass, field, replace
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
)
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.solvers import settings as shared_settings
from aega_core.methods.memetic.solvers.noise_detection.settings import RUGGEDNESS_PERTURBATION
from aega_core.methods.memetic.solvers.noise_detection.solver import detect_ruggedness, perturb_point
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.memetic.solvers.trust_region import geometry_steps, settings
from aega_core.methods.memetic.solvers.trust_region.assessment import (
    StepAssessment,
    assess_step,
    compute_bracket_radius,
    compute_gain_tolerance,
)
from aega_core.methods.memetic.solvers.trust_region.convergence import ConvergenceEstimate
from aega_core.methods.memetic.solvers.trust_region.kink_interpolation import interpolate_kink
from aega_core.methods.memetic.solvers.trust_region.metric import update_metric
from aega_core.methods.memetic.solvers.trust_region.model import TrustRegionModel
from aega_core.methods.memetic.solvers.trust_region.ratio_test import EvaluatedStep, StepHistory
from aega_core.methods.memetic.solvers.trust_region.stopping import PlannedStep, check_planned_step
from aega_core.methods.memetic.solvers.trust_region.subproblem import ModelStep, ReducedModel, maximize_model
from aega_core.models.taylor import Smoothness
from aega_core.serialization import serializable


@serializable
@dataclass
class TrustRegionSolver(LocalSolver):
    """Maximises from a feasible `iterate`, without modelling the constraints.

    Attributes:
        smoothness: the latest model's hyperparameters, from which the next fit starts.
        metric: shape (n, n), see `metric.py`.
        first_archive_row: if positive, the models ignore the archive's rows before this one.
        accuracy_factor: divides the noise term of the gain tolerance.
        stage: what `points` are for.
        tie_count: the number of consecutive results that equal the iterate's.
        geometry_batch_count: the number of batches of geometry steps since the last step.
    """

    is_model_based: ClassVar[bool] = True

    iterate: EvaluatedPoint
    radius: float
    points: Floats
    smoothness: Smoothness
    metric: Floats
    estimate: ConvergenceEstimate
    first_archive_row: int = 0
    accuracy_factor: float = 1.0
    history: StepHistory = field(default_factory=StepHistory)
    stage: Literal["start", "step", "geometry", "ruggedness test"] = "start"
    is_ruggedness_tested: bool = False
    tie_count: int = 0
    step_count: int = 0
    evaluation_count: int = 0
    geometry_batch_count: int = 0

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start if models are affordable."""
        if not handover.can_use_models(context):
            return None
        state = handover.state
        solver = cls.create_at(state.best_point, handover.step_length)
        solver.first_archive_row = state.first_archive_row
        is_noisy_polish = state.goal == "polish" and context.tolerances.error > 0
        if is_noisy_polish and state.initial_radius > settings.NOISY_POLISH_RADIUS:
            solver.accuracy_factor = settings.NOISY_POLISH_ACCURACY
        return solver

    @classmethod
    def create_at(cls, point: EvaluatedPoint, radius: float) -> Self:
        """Create a solver without a model. It first requests `point` itself, which costs no evaluation."""
        length_scale = settings.INITIAL_LENGTH_SCALE_RADII * radius
        return cls(
            point,
            radius,
            point.u[None],
            Smoothness(length_scale),
            np.eye(len(point.u)),
            ConvergenceEstimate(length_scale),
        )

    @property
    def step_length(self) -> float:
        """The trust-region radius."""
        return self.radius

    @property
    def location_error(self) -> float:
        """The model's bound on the distance to the optimum, or inf until it shows a smooth one."""
        return self.estimate.location_error

    @property
    def observed_slope(self) -> float:
        """The largest slope over a failed step."""
        return self.history.max_slope

    @property
    def is_location_reliable(self) -> bool:
        """False if the iterate may be in a curved valley."""
        return not self.estimate.may_be_in_valley

    @property
    def is_location_confirmed(self) -> bool:
        """Whether the latest gain was as predicted, or the location error is very small."""
        return self.history.is_as_predicted or self.location_error < settings.CONFIRMED_LOCATION_ERROR

    @property
    def may_be_nonsmooth(self) -> bool:
        """Whether the model's length scale is short enough for a kink."""
        return self.estimate.may_be_on_kink

    @property
    def has_failed_steps(self) -> bool:
        """Whether the failure score is at least that of one failure at a kink."""
        return self.history.failure_score >= settings.KINK_FAILURE_SCORE

    @property
    def needs_archive(self) -> bool:
        """False only for the ruggedness test, whose point is too close to be fitted."""
        return self.stage != "ruggedness test"

    def get_geometry(self) -> LocalGeometry:
        """Return the latest model's estimate."""
        return self.estimate.get_geometry(self.radius)

    def pop_suspect_step(self) -> tuple[EvaluatedPoint, EvaluatedPoint] | None:
        """Return and forget a short step that lost far more than the model explains."""
        endpoints, self.history.suspect_step = self.history.suspect_step, None
        return endpoints

    def replan_points(self, context: SearchContext, subspace: Subspace) -> Self | None:
        """Return a copy with a new model, unless that model ends the search."""
        solver = replace(self, geometry_batch_count=0)
        return solver if solver.plan_points(context, subspace) in ("busy", "stepping") else None

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Test the planned step. See `stopping.py`."""
        step = PlannedStep(
            self.iterate, self.points[0], self.estimate, self.history, self.first_archive_row > 0
        )
        return check_planned_step(context, subspace, step, criteria)

    def is_near_optimum(self, context: SearchContext) -> bool:
        """Return whether the optimum is near, the predicted gain is small, or the step limit is reached."""
        estimate, scale = self.estimate, context.tolerances.fitness_scale
        is_near = estimate.location_error < settings.APPROACH_LOCATION_ERROR
        if is_near and estimate.optimality_gap < settings.APPROACH_OPTIMALITY_GAP * scale:
            return True
        is_gain_small = (
            self.step_count > 0 and abs(estimate.predicted_gain) < shared_settings.APPROACH_MIN_GAIN * scale
        )
        return is_gain_small or self.step_count > shared_settings.APPROACH_MAX_STEPS + len(self.metric)

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take the results of the current stage, which must be in the archive already."""
        iterate, point = self.iterate, results.get_point(0)
        self.evaluation_count += len(results.u)
        self.tie_count = self.tie_count + len(results.u) if (results.fitness == iterate.fitness).all() else 0
        match self.stage:
            case "step":
                is_moved = compute_norm(point.u - self.points[0]) > settings.NEGLIGIBLE_DISTANCE
                is_infeasible_gain = point.violation > 0 and point.fitness > iterate.fitness
                if is_infeasible_gain or (is_moved and context.has_known_constraints):
                    return "constrained"
                self._process_step(point)
            case "geometry":
                self._process_geometry_steps(results)
            case "ruggedness test" if detect_ruggedness(
                context.tolerances, iterate, point, self.observed_slope
            ):
                return "rugged"
        return self._check_progress(context) or self.plan_points(context, subspace)

    def plan_points(self, context: SearchContext, subspace: Subspace) -> SolverStatus:
        """Fit a model, and set `points` unless the search ends."""
        model = self._fit_model(context, subspace)
        if (
            model is not None
            and context.progress.pending_count > 1
            and self._adopt_better_point(context, subspace, model)
        ):
            model = self._fit_model(context, subspace)
        if model is None:
            return "rough"
        if (count := self._count_insufficient_points(model)) is not None:
            return self._request_geometry(
                model, geometry_steps.find_missing_directions(model, count), self.radius
            )
        if (step := maximize_model(model, self.iterate.u, self.radius)) is None:
            return "rough"
        self._store_model(model, step)

        reduced, step_length = ReducedModel.from_step(model, self.iterate.u, step), compute_norm(step.offset)
        can_test_bounds = (
            step_length < settings.BOUND_TEST_STEP_LENGTH
            and self.geometry_batch_count < 2 * settings.MAX_GEOMETRY_BATCHES
        )
        if can_test_bounds and len(directions := geometry_steps.find_unconfirmed_bounds(model, reduced)):
            max_distance = self.estimate.length_scale / settings.BOUND_PROBE_DIVISOR
            return self._request_geometry(
                model, directions, min(settings.BOUND_TEST_RADIUS / 2, max_distance)
            )

        is_at_radius = step_length > settings.BOUNDARY_FRACTION * self.radius
        tolerance = compute_gain_tolerance(
            context.tolerances, step, self.estimate.width, model.noise / self.accuracy_factor
        )
        assessment = assess_step(reduced, step, tolerance, self.radius if is_at_radius else math.inf)
        distance = math.inf if is_at_radius else step_length + 2 * assessment.uncertainty
        if self._test_convergence(context, subspace, model, assessment, distance) or self._is_stalled(
            context, distance
        ):
            context.tolerances.record_misfit(self.estimate.fitted_noise, self.iterate.fitness)
            return "converged"
        return (
            self._request_kink_step(context, model, tolerance)
            or self._improve_geometry(model, step, assessment)
            or self._request_step(context, model, step, assessment, is_at_radius)
        )

    # --- The model

    def _fit_model(self, context: SearchContext, subspace: Subspace) -> TrustRegionModel | None:
        centre = context.geometry.clip_to_cube(subspace.map_to_cube(self.iterate.u))
        rows = context.select_training_rows()
        if self.first_archive_row:
            rows = rows[
                (rows >= self.first_archive_row) | (context.evaluations.fitness[rows] == self.iterate.fitness)
            ]
        return TrustRegionModel.fit_nearest(
            context, centre, subspace.axes, rows, self.smoothness, self.metric
        )

    def _adopt_better_point(
        self, context: SearchContext, subspace: Subspace, model: TrustRegionModel
    ) -> bool:
        """Move to a better nearby point that another job has evaluated, and return whether there was one."""
        max_distance = min(2 * self.radius, settings.MAX_ADOPTION_DISTANCE)
        rows = model.rows[np.linalg.norm(model.offsets, axis=1) <= max_distance]
        if not len(rows) or not self.step_count:
            return False
        best = context.evaluations.select_rows(rows).get_best()
        if not (self._is_significantly_better(best) and subspace.contains_point(context, best.u)):
            return False
        self.iterate = best.with_coordinates(subspace.map_from_cube(context, best.u))
        return True

    def _is_significantly_better(self, point: EvaluatedPoint) -> bool:
        return point.is_better_than(self.iterate, settings.SIGNIFICANT_GAIN_DEVIATIONS * self.estimate.noise)

    def _count_insufficient_points(self, model: TrustRegionModel) -> int | None:
        """Return the number of usable training points if they cannot give a gradient, and otherwise None."""
        if model.surplus_count < 1 and self.geometry_batch_count < settings.MAX_GEOMETRY_BATCHES:
            return len(model.offsets)
        if self.step_count or self.geometry_batch_count or self.radius >= settings.SMALL_INITIAL_RADIUS:
            return None
        count = int((np.linalg.norm(model.offsets, axis=1) < settings.SMALL_START_NEIGHBOURHOOD).sum())
        return count if count <= len(self.metric) else None

    def _store_model(self, model: TrustRegionModel, step: ModelStep) -> None:
        """Keep what the ratio test and the next fit need."""
        self.smoothness = model.taylor.smoothness
        self.estimate = ConvergenceEstimate(
            self.smoothness.length_scale, step.curvature, model.noise, model.fitted_noise, step.predicted_gain
        )
        if model.surplus_count > len(self.metric) > 1 and not len(step.centre.residuals):
            self.metric = update_metric(self.metric, step.curvature)

    # --- Steps

    def _request_kink_step(
        self, context: SearchContext, model: TrustRegionModel, tolerance: float
    ) -> SolverStatus | None:
        """In one dimension after a failed step, try two lines, which fit a kink better than a polynomial."""
        if len(self.metric) > 1 or not self.observed_slope or context.is_mixed:
            return None
        step = interpolate_kink(
            model.offsets[:, 0], context.evaluations.fitness[model.rows] - self.iterate.fitness
        )
        if step is None or step.gain <= settings.SIGNIFICANT_GAIN_DEVIATIONS * self.estimate.noise:
            return None
        if step.gain < tolerance:
            return "converged"
        # This converges in so few evaluations that the local search should not pause.
        self.estimate.location_error, self.estimate.predicted_gain = math.inf, step.gain
        self.stage, self.points = "step", self.iterate.u[None] + step.offset
        self.step_count += 1
        return "stepping"

    def _improve_geometry(
        self, model: TrustRegionModel, step: ModelStep, assessment: StepAssessment
    ) -> SolverStatus | None:
        """Request geometry steps in the directions that make the step too uncertain, if there are any."""
        step_length, uncertainty = compute_norm(step.offset), assessment.uncertainty
        is_limit_reached = self.geometry_batch_count >= settings.MAX_GEOMETRY_BATCHES
        fraction = (
            settings.MAX_STEP_UNCERTAINTY_AFTER_FAILURE
            if self.history.has_failed
            else settings.MAX_STEP_UNCERTAINTY
        )
        if not (
            (uncertainty > fraction * step_length and not is_limit_reached)
            or step_length < settings.MIN_RADIUS
        ):
            return None
        count = max(int((assessment.deviations > max(fraction * step_length, uncertainty / 2)).sum()), 1)
        if not len(directions := assessment.directions[:count]):
            return "rough"
        signal_distances = np.minimum(
            geometry_steps.compute_signal_distances(directions, step.curvature, model.noise),
            min(settings.MAX_NOISY_GEOMETRY_STEP, self.estimate.length_scale / 2),
        )
        self.history.failure_score += settings.GEOMETRY_STEP_SCORE + is_limit_reached
        distance = min(max(settings.GEOMETRY_STEP_DEVIATIONS * uncertainty, step_length), self.radius)
        return self._request_geometry(model, directions, np.maximum(distance, signal_distances))

    def _request_geometry(
        self, model: TrustRegionModel, directions: Floats, distances: Floats | float
    ) -> SolverStatus:
        self.stage = "geometry"
        self.points = geometry_steps.get_geometry_points(model, self.iterate.u, directions, distances)
        self.geometry_batch_count += 1
        return "busy"

    def _request_step(
        self,
        context: SearchContext,
        model: TrustRegionModel,
        step: ModelStep,
        assessment: StepAssessment,
        is_at_radius: bool,
    ) -> SolverStatus:
        self.stage, self.points = "step", clip_to_cube(self.iterate.u + step.offset)[None]
        self.step_count, self.geometry_batch_count = self.step_count + 1, 0
        is_reliable = assessment.uncertainty < compute_norm(step.offset) and model.surplus_count > len(
            self.metric
        )
        if is_reliable and not (is_at_radius or self.history.has_failed):
            self.estimate.predicted_fitness = step.end.fitness
        self.estimate.prediction_uncertainty = (
            2 * abs(step.predicted_gain)
            + settings.SIGNIFICANT_GAIN_DEVIATIONS * model.noise
            + settings.MIN_PREDICTION_UNCERTAINTY * context.tolerances.improvement_range
        )
        return "stepping"

    def _process_step(self, point: EvaluatedPoint) -> None:
        step = EvaluatedStep(self.iterate, point, self.estimate.predicted_gain, self.estimate.noise)
        self.radius = self.history.apply_ratio_test(step, self.radius, self.smoothness)
        if point.violation <= 0 and (step.gain > 0 or step.is_within_noise):
            self.iterate = point

    def _process_geometry_steps(self, results: EvaluatedBatch) -> None:
        best = results.get_best()
        if best.fitness == -math.inf:
            self.radius *= settings.RADIUS_REDUCTION
            self.history.failure_score += settings.FAILED_GEOMETRY_STEP_SCORE
        elif self._is_significantly_better(best):
            self.iterate = best

    # --- Termination

    def _test_convergence(
        self,
        context: SearchContext,
        subspace: Subspace,
        model: TrustRegionModel,
        assessment: StepAssessment,
        distance: float,
    ) -> bool:
        """Update `estimate` with the model's `distance` to the optimum, and return whether it is reached."""
        estimate, n = self.estimate, len(self.metric)
        # Before the first step the training points are far apart, so more of them are needed.
        min_surplus = len(assessment.deviations) if self.step_count else settings.INITIAL_SURPLUS_PER_AXIS * n
        if assessment.is_saddle or model.surplus_count < min_surplus:
            return False
        is_bounded = distance < settings.MAX_RELATIVE_LOCATION_ERROR * estimate.length_scale
        estimate.location_error = distance if is_bounded else math.inf
        estimate.is_strict = assessment.is_strict and is_bounded
        estimate.optimality_gap = assessment.predicted_gap + assessment.uncertain_gap + 2 * estimate.noise
        if n == 1 and not is_bounded:
            neighbours = context.evaluations.select_rows(model.rows)
            is_no_better = (neighbours.fitness <= self.iterate.fitness) | (neighbours.violation > 0)
            estimate.location_error = compute_bracket_radius(
                model.offsets[is_no_better, 0], self.iterate.u[0]
            )
        resolution = context.geometry.get_resolution(subspace.map_to_cube(self.iterate.u))[subspace.axes]
        is_resolved = bool(estimate.location_error <= resolution.min())
        return is_resolved or max(assessment.predicted_gap, assessment.uncertain_gap) < assessment.tolerance

    def _is_stalled(self, context: SearchContext, distance: float) -> bool:
        """Return whether it is at a degenerate or noisy optimum, where the convergence test cannot hold."""
        estimate = self.estimate
        if estimate.optimality_gap == math.inf or estimate.curvature is None:
            return False
        estimate.is_degenerate = float(np.abs(estimate.curvature).max()) < context.tolerances.damped_range
        location_error = settings.DEGENERATE_ERROR_FACTOR * distance
        if (
            estimate.is_degenerate
            and estimate.location_error == math.inf
            and location_error < LOCATED_DISTANCE
        ):
            estimate.location_error = location_error
            if location_error < settings.NEGLIGIBLE_DISTANCE:
                return True
        return self.history.idle_count >= (settings.MAX_IDLE_STEPS + len(self.metric) / 2) * math.sqrt(
            self.accuracy_factor
        )

    def _check_progress(self, context: SearchContext) -> SolverStatus | None:
        """Return a status if the steps so far show that another model would not help."""
        n, tolerances, history, estimate = len(self.metric), context.tolerances, self.history, self.estimate
        if self.radius < tolerances.noise_radius:
            self.radius, history.failure_score = tolerances.noise_radius, history.failure_score + 1
            if history.failure_score >= settings.MAX_FAILURE_SCORE + n:
                return "converged"
        if self.tie_count > n + 2 and not estimate.noise > tolerances.get_roundoff(self.iterate.fitness):
            return "flat"
        is_bounded = estimate.location_error < math.inf
        max_evaluations = (settings.SLOW_EVALUATIONS + settings.SLOW_EVALUATIONS_PER_AXIS * n) * (
            1 + is_bounded
        )
        if self.evaluation_count > max_evaluations and (context.task.residuals or context.task.constraints):
            return "slow"
        # Only `peaks="best"` needs all digits of a kink's location, to detect ties.
        is_kink = (
            context.task.peaks != "best"
            and estimate.length_scale <= settings.KINK_LENGTH_SCALE_RADII * self.radius
        )
        min_radius = settings.MIN_KINK_RADIUS if is_kink else settings.MIN_RADIUS
        if self.radius < min_radius or self.step_count > settings.MAX_STEPS_PER_AXIS * (n + 1):
            return "converged" if n == 1 else "rough"
        if n == 1:
            return None
        if history.failure_score >= settings.MAX_FAILURE_SCORE + n:
            is_within_noise = estimate.optimality_gap < settings.GAIN_ERROR_DEVIATIONS * estimate.noise
            return "converged" if is_within_noise and is_bounded else "rough"
        if (
            history.failure_score >= settings.RUGGEDNESS_TEST_SCORE
            and history.max_slope
            and not self.is_ruggedness_tested
        ):
            self.is_ruggedness_tested = True
            if context.rng.random() < tolerances.noise_estimate.ruggedness_test_probability:
                self.stage = "ruggedness test"
                self.points = perturb_point(self.iterate.u, RUGGEDNESS_PERTURBATION)
                return "busy"
        return None
