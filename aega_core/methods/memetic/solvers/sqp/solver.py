"""Trust-region SQP with an l1 merit function (Nocedal and Wright, Numerical Optimization, chapter 18).

Convergence is claimed only where a freshly measured Jacobian predicts no gain above the noise. A failed step
is no such evidence: it triggers a noise estimate, which distinguishes noise from a nonsmooth function.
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
from aega_core.methods.memetic.solvers.early_stopping import find_nearest_elite
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.sqp.curvature import Secant, build_curvature, update_residual_curvature
from aega_core.methods.memetic.solvers.sqp.jacobian import JacobianEstimate, get_probe_points
from aega_core.methods.memetic.solvers.sqp.model import SqpModel, SqpStep
from aega_core.methods.memetic.solvers.sqp.noise import (
    LocalNoise,
    compute_probe_lengths,
    get_equality_slack,
    get_noise_line,
)
from aega_core.methods.memetic.solvers.sqp.reduced_hessian_check import ReducedHessianCheck
from aega_core.methods.memetic.solvers.sqp.step_search import StepSearch
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable

# What `points` are for. A "feasible point" is evaluated only so that the user has one. A "restoration"
# becomes the iterate. The "study noise" is shared with other jobs, and "local noise" follows a failure.
SqpStage = Literal[
    "jacobian", "jacobian retry", "trial", "feasible point", "restoration", "check",
    "study noise", "local noise",
]  # fmt: skip


@serializable
@dataclass
class SqpSolver(LocalSolver):
    """Alternates between a Jacobian and a `StepSearch`, and ends with a second-order check.

    Attributes:
        iterate: may be infeasible.
        spacing: shape (n,), the lengths of the Jacobian's probes.
        probes: the successful probes of the pending Jacobian.
        last_measured: the latest Jacobian that came from probes and not from Broyden's update.
        use_central_differences: whether the next Jacobian takes two probes per axis.
        margin_factor: multiplies the constraints' margins.
        gains: per step, the increase of the merit function.
        violations: per step, the violation at its end.
    """

    # A new solver would have to learn the curvature again.
    can_pause: ClassVar[bool] = False

    iterate: EvaluatedPoint
    radius: float
    points: Floats
    noise: LocalNoise
    spacing: Floats
    stage: SqpStage = "jacobian"
    probes: list[EvaluatedPoint] = field(default_factory=list)
    model: SqpModel | None = None
    last_measured: JacobianEstimate | None = None
    secants: list[Secant] = field(default_factory=list)
    search: StepSearch | None = None
    check: ReducedHessianCheck | None = None
    check_count: int = 0
    use_central_differences: bool = False
    margin_factor: float = 1.0
    restoration_count: int = 0
    gains: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)
    geometry: LocalGeometry = field(default_factory=LocalGeometry)
    location_error: float = math.inf

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start where constraints matter, and to finish any least-squares problem."""
        if not _is_sqp_needed(context, handover):
            return None
        point, radius = handover.state.best_point, handover.step_length
        if handover.status not in ("start", "smooth", "constrained"):
            radius = max(radius, handover.state.initial_radius / 2)
        noise = LocalNoise(np.zeros(2 + context.task.constraints))
        solver = cls(point, min(radius, 1.0), point.u[None], noise, point.u)
        estimate = context.tolerances.noise_estimate
        if estimate.is_inexact.any() and not estimate.table_count:
            solver._request_noise_line(context, subspace, "study noise")
        else:
            solver._request_jacobian(context, subspace)
        return solver

    @property
    def step_count(self) -> int:
        """The number of accepted steps."""
        return len(self.gains)

    @property
    def step_length(self) -> float:
        """The trust-region radius."""
        return min(self.radius, settings.MAX_STEP_LENGTH)

    def get_geometry(self) -> LocalGeometry:
        """Return what is known about the optimum, which is little before convergence."""
        return replace(self.geometry)

    def is_iterate_preferred(self, status: SolverStatus) -> bool:
        """Prefer the iterate only at convergence, since the merit function accepts worse points."""
        return status == "converged"

    def is_near_optimum(self, context: SearchContext) -> bool:
        """Return whether the step limit is reached, or the predicted gain at a feasible point is small."""
        if self.step_count > shared_settings.APPROACH_MAX_STEPS + len(self.iterate.u):
            return True
        min_gain = shared_settings.APPROACH_MIN_GAIN * context.tolerances.fitness_scale
        return (
            self.search is not None and self.search.predicted_gain < min_gain and self.iterate.violation <= 0
        )

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take the results of the current stage."""
        match self.stage:
            case "jacobian" | "jacobian retry":
                return self._process_probes(context, subspace, results)
            case "trial":
                return self._process_trial(context, subspace, results.get_point(0))
            case "feasible point":
                assert self.search is not None
                self.stage, self.points = "trial", self.search.points
                return "stepping"
            case "restoration":
                return self._process_restoration(context, subspace, results.get_point(0))
            case "check":
                return self._process_check(context, subspace, results)
            case "study noise" | "local noise":
                return self._process_noise_line(context, subspace, results)

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Extrapolate from the recent gains, and compare the planned step with the nearest elite."""
        iterate, target, (threshold, safety_factor, _) = self.iterate, self.points[0], criteria
        max_gain = (
            shared_settings.PREDICTED_GAIN_FACTOR
            * safety_factor
            * sum(self.gains[-settings.RECENT_GAIN_COUNT :])
        )
        if self.step_count > settings.RECENT_GAIN_COUNT and threshold - iterate.fitness > max_gain:
            return "below_threshold"
        min_fitness = -math.inf
        if iterate.violation <= 0:
            min_fitness = iterate.fitness - context.tolerances.get_tie_tolerance(iterate.fitness)
        elite, _ = find_nearest_elite(context, subspace, target, min_fitness)
        if elite is None or not self.step_count:
            return None
        remaining, distance = compute_norm(elite.u - target), compute_norm(elite.u - iterate.u)
        max_remaining = min(
            shared_settings.MAX_REMAINING_DISTANCE_FRACTION * distance, settings.MAX_ELITE_DISTANCE
        )
        return "duplicate" if remaining * math.sqrt(safety_factor) < max_remaining else None

    # --- The model

    def _request_jacobian(self, context: SearchContext, subspace: Subspace) -> SolverStatus:
        u = self.iterate.u
        lengths = compute_probe_lengths(self.noise.get_deviations(context, self.iterate), self.model, len(u))
        self.spacing = lengths * subspace.get_scales(context, u)
        if context.has_known_constraints:
            self.spacing = np.full(len(u), max(self.spacing.mean(), settings.MIN_REPAIRED_PROBE_LENGTH))
        self.stage, self.probes = "jacobian", []
        self.points = get_probe_points(context, subspace, u, self.spacing, self.use_central_differences)
        if not len(self.points) or (context.task.residuals and self.iterate.residuals is None):
            self.points = np.vstack([u, self.points])  # a repeated point costs no evaluation
        return "busy"

    def _process_probes(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        is_valid, u = results.fitness > context.tolerances.penalty_threshold, self.iterate.u
        for row in np.flatnonzero(is_valid).tolist():
            if (self.points[row] == u).all():
                self.iterate = results.get_point(row).with_coordinates(u)
            else:
                self.probes.append(results.get_point(row))
        if not is_valid.all():
            # The failure may be random, or the probe may have left the region where the simulator works.
            self.points = clip_to_cube(2 * u - self.points[~is_valid])
            status: SolverStatus = "rough" if self.stage == "jacobian retry" else "busy"
            self.stage = "jacobian retry"
            return status
        self.use_central_differences = False
        second_derivatives = self.model.derivatives.second_derivatives if self.model else None
        derivatives = JacobianEstimate.from_probes(
            context, subspace, self.iterate, self.probes, self.spacing, second_derivatives
        )
        if not np.isfinite(derivatives.matrix).all():
            return "rough"
        self._update_model(context, subspace, derivatives)
        self.last_measured, self.probes = derivatives, []
        if not (derivatives.matrix.any() or len(derivatives.unprobed_directions)):
            is_noise_known = (
                self.noise.estimate_count or self.noise.get_deviations(context, self.iterate).any()
            )
            return "flat" if is_noise_known else self._request_noise_line(context, subspace, "local noise")
        return self._plan_step(context, subspace)

    def _update_model(
        self, context: SearchContext, subspace: Subspace, derivatives: JacobianEstimate
    ) -> None:
        previous, origin = self.model, derivatives.origin
        scales = subspace.get_scales(context, origin.u)
        curvature = self._update_curvature(context, subspace, derivatives, scales)
        variation = max(context.tolerances.fitness_scale, previous.local_variation if previous else 0.0)
        deviations = self.noise.get_deviations(context, origin)[:-1]
        deviations[0] += settings.RELATIVE_ROUNDOFF * abs(origin.fitness)
        deviations[0] += variation * get_equality_slack(context, derivatives, scales)
        row_norms = np.linalg.norm(derivatives.constraint_jacobian * scales, axis=1)
        margins = (deviations[1:] + settings.MIN_MARGIN_DISTANCE * row_norms) * self.margin_factor
        for pair in context.task.equalities:
            is_known = pair in context.task.known_equalities
            fraction = settings.KNOWN_EQUALITY_MARGIN if is_known else settings.EQUALITY_MARGIN
            margins[list(pair)] = -fraction * origin.constraints[list(pair)].mean()
        multipliers = previous.multipliers if previous else np.zeros(len(margins))
        penalties = previous.penalties if previous else np.zeros(len(margins))
        self.model = SqpModel(derivatives, scales, curvature, deviations, margins, multipliers, penalties)

    def _update_curvature(
        self, context: SearchContext, subspace: Subspace, current: JacobianEstimate, scales: Floats
    ) -> Floats | None:
        """Record the secant from the last measured Jacobian to `current`, and return the new curvature."""
        model, previous = self.model, self.last_measured
        if model is None:
            return None
        if previous is None or not current.is_measured or (previous.origin.u == current.origin.u).all():
            return model.curvature
        mean_scales = np.sqrt(scales * subspace.get_scales(context, previous.origin.u))
        if current.origin.residuals is not None:
            return update_residual_curvature(model, previous, current, mean_scales)
        step = (current.origin.u - previous.origin.u) / mean_scales
        self.secants.append((step, (current.matrix - previous.matrix) * mean_scales))
        del self.secants[: -settings.MAX_SECANTS]
        if self.check_count:  # rebuilding from the secants would discard what the check has measured
            return build_curvature(self.secants[-1:], model.multipliers, model.curvature)
        return build_curvature(self.secants, model.multipliers)

    def _get_gain_tolerance(self, context: SearchContext, model: SqpModel) -> float:
        """Return the predicted gain below which a step is not worth an evaluation."""
        if context.task.residuals:
            tolerance = -settings.LEAST_SQUARES_GAIN_TOLERANCE * self.iterate.fitness
        else:
            tolerance = settings.RELATIVE_GAIN_TOLERANCE * min(
                model.local_variation, context.tolerances.fitness_scale
            )
        return tolerance + settings.NOISE_MULTIPLE * model.noise + context.tolerances.negligible_gain + 1e-300

    # --- Steps

    def _plan_step(self, context: SearchContext, subspace: Subspace) -> SolverStatus:
        model, self.search = self.model, None
        assert model is not None
        while True:
            if (step := model.compute_step(self.radius)) is None:
                return "rough"
            step = self._iterate_multipliers(model, step)
            model.update_penalties(step, context.tolerances.fitness_scale * settings.MIN_RELATIVE_CURVATURE)
            tolerance, predicted_gain = self._get_gain_tolerance(context, model), model.predict_gain(step)
            is_negligible = (
                predicted_gain < tolerance or model.compute_step_norm(step.offset) < settings.MIN_STEP_LENGTH
            )
            # A gain that is negligible only because of the radius does not show convergence.
            if not (is_negligible and step.is_at_radius and self.radius < settings.MAX_STEP_LENGTH):
                break
            self.radius *= settings.RADIUS_GROWTH**2
        self._update_location_error(model, step, predicted_gain, is_negligible)
        if is_negligible and not model.derivatives.is_measured:
            return self._request_jacobian(context, subspace)
        if is_negligible and self.iterate.violation <= 0:
            return self._test_convergence(context, subspace, step)
        if self._has_stalled(context, predicted_gain):
            return "stalled"
        if is_negligible:
            return self._request_restoration(self.iterate, step) or "stalled"
        self.search = StepSearch.from_step(model, step, self.radius, tolerance)
        self.stage, self.points = "trial", self.search.points
        is_near = predicted_gain < settings.FEASIBLE_POINT_GAIN * model.local_variation
        if is_near and self.iterate.violation > 0 and not step.is_relaxed:
            return self._request_restoration(self.iterate, step, "feasible point") or "stepping"
        return "stepping"

    def _update_location_error(
        self, model: SqpModel, step: SqpStep, predicted_gain: float, is_negligible: bool
    ) -> None:
        """Bound the location once convergence is superlinear, and for as long as the steps stay short."""
        distance = settings.LOCATION_ERROR_PER_STEP * compute_norm(step.offset * model.scales)
        is_superlinear = is_negligible or (
            self.gains and predicted_gain < settings.SUPERLINEAR_GAIN_RATIO * self.gains[-1]
        )
        is_still_short = distance <= max(self.location_error, LOCATED_DISTANCE) < math.inf
        is_bounded = (is_superlinear and not step.is_at_radius) or is_still_short
        self.location_error = distance if is_bounded and not step.is_relaxed else math.inf

    def _iterate_multipliers(self, model: SqpModel, step: SqpStep) -> SqpStep:
        """Solve again until the multipliers match those with which the curvature was built."""
        if model.origin.residuals is not None or self.check_count:
            return step
        row_norms = np.linalg.norm(model.jacobian, axis=1)
        for _ in range(settings.MAX_MULTIPLIER_ITERATIONS):
            change = np.abs(step.multipliers - model.multipliers) @ row_norms
            if change <= settings.MULTIPLIER_TOLERANCE * (step.multipliers @ row_norms):
                break
            model.multipliers = step.multipliers
            model.curvature = build_curvature(self.secants, model.multipliers)
            step = model.compute_step(self.radius) or step
        return step

    def _has_stalled(self, context: SearchContext, predicted_gain: float) -> bool:
        window = settings.STALL_WINDOW
        if self.step_count <= window:
            return False
        if self.step_count > settings.MAX_STEPS:
            return True
        if (
            min(self.violations[-window:])
            > settings.STALL_VIOLATION_RATIO * min(self.violations[:-window])
            > 0
        ):
            return True
        assert self.model is not None
        gap, gains = context.tolerances.best - self.model.compute_merit(self.iterate), self.gains[-window:]
        return (
            predicted_gain > settings.STALL_EXEMPT_GAIN_RATIO * max(gains)
            and sum(gains) < settings.STALL_GAP_FRACTION * gap
        )

    def _process_trial(
        self, context: SearchContext, subspace: Subspace, point: EvaluatedPoint
    ) -> SolverStatus:
        model, search = self.model, self.search
        assert model is not None and search is not None
        if search.process_trial(model, point):
            self.points = search.points
            return "busy"
        derivatives = model.derivatives
        probe_lengths = model.compute_step_norm(search.step.offset * model.scales / derivatives.spacing)
        is_noisy = model.noise > settings.RELATIVE_GAIN_TOLERANCE * model.local_variation
        is_short = probe_lengths < settings.CENTRAL_DIFFERENCE_STEP
        self.use_central_differences = bool(search.rejection_count and is_short and is_noisy)
        if (best := search.best_trial) is None:
            if not derivatives.is_measured or (self.use_central_differences and not derivatives.is_central):
                return self._request_jacobian(context, subspace)
            self.radius = search.radius
            return self._handle_failed_search(context, subspace, model)
        self.iterate, self.radius = best.point, search.radius
        self.gains.append(best.gain)
        self.violations.append(best.point.violation)
        is_budget_ending = context.progress.remaining_count <= len(self.iterate.u) + settings.MAX_RESTORATIONS
        if (
            is_budget_ending
            and self.iterate.violation > 0
            and (status := self._request_restoration(self.iterate, search.step))
        ):
            return status
        if (
            context.task.residuals
            and best.ratio > settings.GOOD_RATIO
            and (best.point.u != model.origin.u).any()
        ):
            self._update_model(
                context, subspace, derivatives.apply_broyden_update(self.iterate, model.scales)
            )
            return self._plan_step(context, subspace)
        return self._request_jacobian(context, subspace)

    def _handle_failed_search(
        self, context: SearchContext, subspace: Subspace, model: SqpModel
    ) -> SolverStatus:
        """Test first whether the model was wrong, and then whether noise explains the failure."""
        if (step := model.compute_step(settings.REFERENCE_RADIUS)) is None:
            return "rough"
        if self.iterate.violation > 0:
            if status := self._request_restoration(self.iterate, step):
                return status
        elif not model.is_checked:
            return self._test_convergence(context, subspace, step, after_failure=True)
        else:
            gradient_noise = model.noise * model.scales / model.derivatives.spacing
            tolerance = self._get_gain_tolerance(context, model)
            if (
                model.predict_gain(step)
                < settings.NOISE_MULTIPLE * compute_norm(gradient_noise * step.offset) + tolerance
            ):
                return self._finish_search(model, step, tolerance)
        return self._request_local_noise(context, subspace) or ("stalled" if step.is_relaxed else "rough")

    # --- Feasibility restoration

    def _request_restoration(
        self, point: EvaluatedPoint, step: SqpStep, stage: SqpStage = "restoration"
    ) -> SolverStatus | None:
        """Request the nearest point that is predicted to be feasible, or return None if there is none."""
        assert self.model is not None
        self.restoration_count += stage == "restoration"
        if self.restoration_count > settings.MAX_RESTORATIONS:
            return None
        if (u := self.model.restore_feasibility(point, step.factor)) is None:
            return None
        self.stage, self.points = stage, u[None]
        return "busy"

    def _process_restoration(
        self, context: SearchContext, subspace: Subspace, point: EvaluatedPoint
    ) -> SolverStatus:
        model = self.model
        assert model is not None
        if point.violation <= 0:
            self.iterate = point
            probe_lengths = model.compute_step_norm((point.u - model.origin.u) / model.derivatives.spacing)
            if point.residuals is not None or probe_lengths > 1:
                return self._request_jacobian(context, subspace)
            model.derivatives.origin = point  # within one probe length, the Jacobian is still valid
            return self._plan_step(context, subspace)
        if not context.task.equalities:
            self.margin_factor, model.margins = 2 * self.margin_factor, 2 * model.margins
        if point.fitness == -math.inf or (step := model.compute_step(settings.REFERENCE_RADIUS)) is None:
            return "stalled"
        return (
            self._request_restoration(point, step)
            or self._request_local_noise(context, subspace)
            or "stalled"
        )

    # --- Noise

    def _request_noise_line(
        self, context: SearchContext, subspace: Subspace, stage: SqpStage
    ) -> SolverStatus:
        self.stage, self.points = stage, get_noise_line(context, subspace, self.iterate.u)
        return "busy"

    def _request_local_noise(self, context: SearchContext, subspace: Subspace) -> SolverStatus | None:
        """Request a noise estimate after a failure, or return None if their limit is reached."""
        if self.noise.estimate_count >= settings.MAX_NOISE_ESTIMATES:
            return None
        return self._request_noise_line(context, subspace, "local noise")

    def _process_noise_line(
        self, context: SearchContext, subspace: Subspace, line: EvaluatedBatch
    ) -> SolverStatus:
        after_failure = self.stage == "local noise"
        if self.noise.record_line(context, self.iterate, line, after_failure) or self.model is None:
            self.radius = max(self.radius, settings.REFERENCE_RADIUS)
            return self._request_jacobian(context, subspace)
        if not after_failure:
            return self._plan_step(context, subspace)
        return "rough" if self.iterate.violation <= 0 else "stalled"

    # --- Convergence

    def _test_convergence(
        self, context: SearchContext, subspace: Subspace, step: SqpStep, after_failure: bool = False
    ) -> SolverStatus:
        """Finish if the curvature in every free direction is measured, and otherwise request the check."""
        model, estimate = self.model, context.tolerances.noise_estimate
        assert model is not None
        if estimate.table_count == 1 and (
            estimate.residual_error > 0 or estimate.is_stale(self.iterate.fitness)
        ):
            return self._request_noise_line(context, subspace, "study noise")
        self.check = check = ReducedHessianCheck.from_model(
            model, step, self._get_gain_tolerance(context, model)
        )
        lengths = check.stencil.lengths
        # The Gauss-Newton curvature is measured, and suffices unless it is singular.
        is_full_rank_fit = (
            context.task.residuals and not after_failure and (lengths < check.stencil.max_lengths).all()
        )
        if model.is_checked or is_full_rank_fit or not len(lengths):
            if (
                after_failure
                and model.predict_gain(step) > settings.CHECK_DECREASE_MULTIPLE * check.gain_tolerance
            ):
                return self._request_local_noise(context, subspace) or "rough"
            return self._finish_search(model, step, check.gain_tolerance)
        self.check_count += 1
        self.stage, self.points = "check", check.get_points(model)
        return "busy" if self.check_count <= settings.MAX_CHECKS else "rough"

    def _process_check(
        self, context: SearchContext, subspace: Subspace, probes: EvaluatedBatch
    ) -> SolverStatus:
        model, check = self.model, self.check
        assert model is not None and check is not None
        if (probes.fitness <= context.tolerances.penalty_threshold).any():
            return "rough"
        result = check.correct_model(model, probes)
        if result.is_nonsmooth:
            return self._request_local_noise(context, subspace) or "rough"
        self.radius = max(self.radius, settings.REFERENCE_RADIUS)
        if result.better_point is not None:
            self.iterate = result.better_point
            return self._request_jacobian(context, subspace)
        model.is_checked, self.geometry.flat_direction = not result.is_inconclusive, result.flat_direction
        return self._plan_step(context, subspace)

    def _finish_search(self, model: SqpModel, step: SqpStep, tolerance: float) -> SolverStatus:
        """Set `geometry`. The location error is the distance over which the model loses `tolerance`."""
        lengths = ReducedHessianCheck.from_model(model, step, tolerance).stencil.lengths
        distance = float(lengths.max(initial=0.0)) / math.sqrt(settings.CHECK_DECREASE_MULTIPLE)
        self.geometry = LocalGeometry(
            model.total_curvature / np.outer(model.scales, model.scales) if len(lengths) else None,
            self.geometry.flat_direction,
            location_error=distance * float(model.scales.max()),
            optimality_gap=tolerance,
            is_strict=self.geometry.flat_direction is None,
            multipliers=model.multipliers if model.multipliers.any() else None,
            error=model.noise,
        )
        return "converged"


def _is_sqp_needed(context: SearchContext, handover: Handover) -> bool:
    task, state = context.task, handover.state
    if handover.status in ("constrained", "slow"):
        return True
    if handover.status in ("start", "smooth"):
        if state.best_point.violation > 0 or task.equalities or (task.residuals and state.goal == "polish"):
            return True
        return bool(task.residuals or context.has_known_constraints) and not handover.can_use_models(context)
    # Interpolated derivatives are too coarse to show convergence in the narrow valley of a fit.
    follows_model = handover.previous is not None and handover.previous.is_model_based
    return bool(task.residuals) and follows_model and state.goal != "approach"
