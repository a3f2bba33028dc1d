"""A derivative-free trust-region method (Conn, Scheinberg and Vicente, 2009) on a local Gaussian process.

An iteration evaluates a step or, after a poor step, a geometry point in the direction in which the gradient
is least certain. The solver never claims convergence: another one polishes the optimum that it locates.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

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
from aega_core.methods.memetic.solvers.early_stopping import find_better_iterates, find_nearest_elite
from aega_core.methods.memetic.solvers.gp_trust_region import settings
from aega_core.methods.memetic.solvers.gp_trust_region.model import LocalResultModel, get_initial_log_scales
from aega_core.methods.memetic.solvers.gp_trust_region.subproblem import solve_subproblem
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverChainState,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable


@serializable
@dataclass
class GpTrustRegionSolver(LocalSolver):
    """Points are compared by an l1 merit function, so the iterate may be infeasible.

    Attributes:
        penalties: (c,) weights of the constraint violations in the merit function.
        log_scales: (d,) logarithms of the kernel's length scales.
        predicted_gain: of the step in row 0 of `points`; None if that is no step.
        is_gradient_known: whether the model's gradient was accurate enough for the radius at that step.
        needs_geometry: whether a poor step awaits a check of the gradient.
        check_count: the negligible steps since the last real gain.
        is_valley_checked: whether the direction of least curvature has been probed since then.
        merits: the iterate's merit after each evaluation.
    """

    can_pause: ClassVar[bool] = False  # it reports "located" itself

    iterate: EvaluatedPoint
    radius: float
    points: Floats
    penalties: Floats
    log_scales: Floats
    predicted_gain: float | None = None
    is_gradient_known: bool = False
    needs_geometry: bool = False
    check_count: int = 0
    is_valley_checked: bool = False
    failure_count: int = 0
    step_count: int = 0
    merits: list[float] = field(default_factory=list)
    geometry: LocalGeometry = field(default_factory=LocalGeometry)
    location_error: float = math.inf

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start a search for a new optimum, where the evaluations are too few to cover the space."""
        state, point = handover.state, handover.state.best_point
        is_exploratory = state.goal in ("locate", "resume") and not (
            state.is_refinement or state.first_archive_row
        )
        follows_cma_es = handover.previous is not None and handover.previous.accepts_extra_points
        if not (context.is_sparse and is_exploratory) or follows_cma_es:
            return None
        radius, penalties = min(handover.step_length, settings.MAX_RADIUS), np.zeros(len(point.constraints))
        return cls(point, radius, point.u[None], penalties, get_initial_log_scales(context))

    @property
    def step_length(self) -> float:
        """The trust-region radius."""
        return self.radius

    @property
    def needs_archive(self) -> bool:
        return True

    def get_geometry(self) -> LocalGeometry:
        """Return what is known about the optimum, which is little until it is located."""
        is_located = self.geometry.curvature is not None
        error = self.location_error if is_located else max(self.radius, settings.CHECK_RADIUS)
        return replace(self.geometry, location_error=error)

    def is_iterate_preferred(self, status: SolverStatus) -> bool:
        """Never: the merit function accepts worse points."""
        return False

    def prepare_handover(self, state: SolverChainState, status: SolverStatus) -> float:
        state.is_refinement = True
        return self.radius

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take one iteration, and count how the solver ends."""
        status = self._iterate_once(context, subspace, results)
        context.progress.model_failure_excess += (status == "smooth") - (status == "located")
        return status

    def _iterate_once(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Apply the ratio test, move to the best point, and plan the next batch."""
        is_valid = results.fitness > context.tolerances.penalty_threshold
        merits = results.fitness - np.maximum(results.constraints, 0) @ self.penalties
        gains = np.where(is_valid, merits - self._compute_merit(self.iterate.outputs), -np.inf)
        best = int(gains.argmax())
        self.failure_count += not is_valid.all()
        if self.predicted_gain is not None:
            ratio = gains[best] / max(self.predicted_gain, 1e-300)
            self._update_radius(ratio, compute_norm(results.u[best] - self.iterate.u))
            if gains[best] > settings.SMALL_GAIN_FACTOR * self._get_gain_tolerance(context):
                self.check_count, self.is_valley_checked = 0, False
        if gains[best] > 0:
            self.iterate = results.get_point(best)
        self.merits += [self._compute_merit(self.iterate.outputs)] * len(gains)
        is_failing = (
            self.failure_count > settings.MAX_FAILURE_COUNT
            or len(self.merits) > settings.MAX_EVALUATIONS_PER_AXIS * context.dimensions * len(gains)
            or self.radius < settings.MIN_RADIUS
        )
        center = context.geometry.clip_to_cube(subspace.map_to_cube(self.iterate.u))
        if is_failing or (model := LocalResultModel.fit_around(context, center, self.log_scales)) is None:
            return "smooth"
        self.log_scales = model.adapt_log_scales(context)
        return self._plan_batch(context, model)

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Stop near a better elite or iterate, or if the recent gains fall far short of the threshold."""
        u, merit, caution = self.iterate.u, self.merits[-1], math.sqrt(criteria.safety_factor)
        radius = settings.DUPLICATE_DISTANCE / caution
        elite, _ = find_nearest_elite(context, subspace, u, merit)
        if elite is not None and compute_norm(elite.u - self.points[0]) < min(
            radius, compute_norm(elite.u - u)
        ):
            return "duplicate"
        better_iterates = find_better_iterates(context, subspace, self.iterate, 0.0)
        if (np.linalg.norm(better_iterates - u, axis=1) < radius / 2).any():
            return "overtaken"
        window = (len(u) + 1) * math.isqrt(len(self.points))
        if self.step_count * len(self.points) <= window or len(self.merits) < window:
            return None
        recent_gain = merit - self.merits[-window] + (self.predicted_gain or 0.0)
        max_merit = merit + settings.REMAINING_GAIN_FACTOR * caution * recent_gain
        return "below_threshold" if max_merit < criteria.threshold else None

    def _compute_merit(self, outputs: Floats) -> float:
        return float(outputs[0] - self.penalties @ np.maximum(outputs[1:], 0))

    def _get_gain_tolerance(self, context: SearchContext) -> float:
        fitness, tolerances = self.iterate.fitness, context.tolerances
        if context.task.residuals:
            tolerance = -settings.LEAST_SQUARES_GAIN_TOLERANCE * fitness
        else:
            tolerance = settings.GAIN_TOLERANCE * tolerances.damped_range
        return tolerance + tolerances.get_convergence_tolerance(fitness)

    def _update_radius(self, ratio: float, step_length: float) -> None:
        if ratio > settings.GOOD_RATIO:
            self.radius = min(max(self.radius, settings.RADIUS_GROWTH * step_length), settings.MAX_RADIUS)
        elif ratio < settings.POOR_RATIO:
            # While the gradient is uncertain, a poor step says little about the radius.
            self.radius *= (
                settings.RADIUS_SHRINK if self.is_gradient_known else settings.UNCERTAIN_RADIUS_SHRINK
            )
            self.needs_geometry = True

    def _update_penalties(self, model: LocalResultModel, multipliers: Floats) -> None:
        """Keep each penalty above its multiplier. The first ones are the ratios of the gradients' norms."""
        if len(multipliers) and not self.penalties.any():
            norms = np.linalg.norm(model.predict_results(0 * self.iterate.u)[1], axis=1)
            self.penalties = norms[0] / (norms[1:] + 1e-300) * (norms[1:] > 0)
        self.penalties = np.maximum(self.penalties, settings.PENALTY_FACTOR * multipliers)

    def _plan_batch(self, context: SearchContext, model: LocalResultModel) -> SolverStatus:
        u, count = self.iterate.u, context.points_per_search
        uncertainty, known_uncertainty = (
            model.get_uncertain_directions(0 * u)[0][0],
            self._get_known_uncertainty(model),
        )
        self.is_gradient_known, self.location_error = uncertainty <= known_uncertainty, math.inf
        if uncertainty > settings.MAX_GRADIENT_UNCERTAINTY or (
            self.needs_geometry and not self.is_gradient_known
        ):
            return self._plan_geometry_batch(model, count)
        step, multipliers = solve_subproblem(model, u, self.radius)
        self._update_penalties(model, multipliers)
        gain = self._compute_merit(model.predict_results(step)[0]) - self._compute_merit(self.iterate.outputs)
        if not math.isfinite(gain):
            return "smooth"
        step_length, tolerance = compute_norm(step), self._get_gain_tolerance(context)
        is_interior = step_length < settings.FULL_STEP_FRACTION * self.radius
        if is_interior and self.is_gradient_known and gain < settings.SMALL_GAIN_FACTOR * tolerance:
            self.location_error = 2 * step_length
        is_negligible = (is_interior and gain < tolerance) or step_length < settings.MIN_STEP_LENGTH
        if not is_negligible or (self.iterate.violation > 0 and gain > 0):
            is_creeping = not is_interior and self.radius < settings.CREEPING_RADIUS
            return "smooth" if is_creeping else self._plan_step_batch(model, step, gain, count)
        self.radius = min(self.radius, max(2 * step_length, settings.CHECK_RADIUS))
        self.check_count += count
        max_uncertainty = max(settings.MIN_GRADIENT_UNCERTAINTY, self._get_known_uncertainty(model))
        if self.check_count <= len(u) and uncertainty > max_uncertainty:
            return self._plan_geometry_batch(model, count)
        geometry = model.describe_optimum(u, step, multipliers)
        if not self.is_valley_checked:
            return self._plan_valley_check(geometry)
        self.location_error = self.radius = max(2 * step_length, settings.MIN_RADIUS)
        self.geometry = geometry
        self.geometry.optimality_gap = max(gain, 0.0) + tolerance
        # In a valley that is flatter than the model can resolve, any point looks like the optimum.
        return "smooth" if self._is_unresolved(context) else "located"

    def _is_unresolved(self, context: SearchContext) -> bool:
        """Whether the least curvature is below the model's resolution, and much gain may hide behind it."""
        assert self.geometry.curvature is not None
        eigenvalues = np.abs(decompose_symmetric(self.geometry.curvature)[0])
        resolution = settings.MIN_RESOLVED_CURVATURE_RATIO * eigenvalues.max()
        is_negligible = (
            context.task.residuals and resolution < -settings.NEGLIGIBLE_CURVATURE * self.iterate.fitness
        )
        return bool(eigenvalues.min() < resolution and not is_negligible)

    def _get_known_uncertainty(self, model: LocalResultModel) -> float:
        return settings.UNCERTAINTY_PER_RADIUS * self.radius / model.length_scale

    def _plan_step_batch(
        self, model: LocalResultModel, step: Floats, gain: float, count: int
    ) -> SolverStatus:
        """Spare workers get a step of another length, and geometry points around the end of `step`."""
        u, steps, length = self.iterate.u, [step], compute_norm(step)
        if count > 2:
            is_limited = length > settings.FULL_STEP_FRACTION * self.radius
            factor = settings.ALTERNATIVE_STEP_FACTOR
            steps.append(solve_subproblem(model, u, factor * length)[0] if is_limited else step / factor)
        if count > 1:
            distance = min(max(length, self.radius / 4), model.length_scale / 2) / 2
            steps += self._select_geometry_steps(model, step, distance, count - len(steps))
        self.points, self.predicted_gain = clip_to_cube(u + np.array(steps)), gain
        self.step_count += 1
        return "stepping"

    def _plan_geometry_batch(self, model: LocalResultModel, count: int) -> SolverStatus:
        u, distance = self.iterate.u, min(self.radius, model.length_scale / 2) / 2
        self.points = clip_to_cube(u + np.array(self._select_geometry_steps(model, 0 * u, distance, count)))
        self.predicted_gain, self.needs_geometry = None, False
        return "busy"

    def _plan_valley_check(self, geometry: LocalGeometry) -> SolverStatus:
        """Probe both ways along the least curvature, where a small error in the model hides the most gain."""
        assert geometry.curvature is not None
        step = settings.CHECK_RADIUS * decompose_symmetric(geometry.curvature)[1][:, 0]
        self.points = clip_to_cube(self.iterate.u + np.array([step, -step]))
        self.predicted_gain, self.is_valley_checked = None, True
        return "busy"

    def _select_geometry_steps(
        self, model: LocalResultModel, origin: Floats, distance: float, count: int
    ) -> list[Floats]:
        """Steps to points at `distance` from the offset `origin`, in the `count` least certain directions.

        Of each direction's two sides, take the one that the model prefers, or the longer one at a bound.
        """
        u, steps = self.iterate.u, []
        for direction in model.get_uncertain_directions(origin)[1][:count]:
            sides = clip_to_cube(u + origin + np.outer([distance, -distance], direction)) - u
            scores = np.linalg.norm(sides - origin, axis=1)
            if scores.min() > settings.FULL_STEP_FRACTION * distance:
                scores = np.array([self._compute_merit(model.predict_results(side)[0]) for side in sides])
            steps.append(sides[scores.argmax()])
        return steps
