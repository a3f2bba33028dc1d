"""Sequential mixed-integer linear programming with move limits, after Loh and Papalambros (1991).

At an active constraint, each improving move is infeasible on its own. So a poll measures the effect of every
axis on every output, and a small program combines the moves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.solvers.chain import LocalSearchOutcome
from aega_core.methods.memetic.solvers.discrete import lattice, settings
from aega_core.methods.memetic.solvers.discrete.milp import CandidateValues, solve_milp
from aega_core.methods.memetic.solvers.discrete.separable import SeparableModel
from aega_core.methods.memetic.solvers.local_search import LocalSearchJob
from aega_core.methods.memetic.solvers.start import StartPoint
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable


@serializable
@dataclass
class SavedOptimum:
    """The result of a local search, kept while it tries to repair a better but infeasible design."""

    point: EvaluatedPoint
    geometry: LocalGeometry
    outcome: LocalSearchOutcome | None


@serializable
@dataclass
class SequentialMilpJob(LocalSearchJob):
    """Alternates between the stages below.

    - "poll": ± the mesh size on each axis and, in the first poll and at the finest mesh, every other option.
    - "trial": the solution of the program.
    - "continuous": a search on the continuous axes, once no trial improves at the finest mesh.
    - "pairs": without continuous axes, a final check of the promising pairs of unit moves.

    Attributes:
        radius: the poll's radius, in units of each variable's scale.
        best_polled: the best point of the latest poll.
        predicted_outputs: shape (1 + constraints,), the model's prediction for the pending trial.
        trials: the points that were tried since the latest poll.
        is_continuous_optimal: whether the continuous axes are optimal for the current discrete values.
        uses_wide_steps: whether the candidates are `settings.WIDE_DISCRETE_STEPS`.
        near_miss: the first trial with wide steps that had a higher fitness but was infeasible.
        saved_optimum: set while the search continues from `near_miss`.
        fixed_axis: the discrete axis that gains most in `near_miss`. It is fixed until that is feasible.
    """

    stage: Literal["poll", "trial", "continuous", "pairs"] = "poll"
    radius: float = 0.0
    model: SeparableModel | None = None
    best_polled: EvaluatedPoint | None = None
    predicted_outputs: Floats = field(default_factory=lambda: np.zeros(0))
    trials: list[Floats] = field(default_factory=list)
    is_continuous_optimal: bool = False
    uses_wide_steps: bool = False
    near_miss: EvaluatedPoint | None = None
    saved_optimum: SavedOptimum | None = None
    fixed_axis: int = -1
    poll_count: int = 0

    @classmethod
    def from_iterate(cls, context: SearchContext, iterate: EvaluatedPoint, start: StartPoint) -> Self:
        """Create a job that continues the local search of `start` from `iterate`."""
        job = cls(iterate, start, iterate.u[None], Subspace.from_anchor(context, iterate.u))
        job._plan_first_points(context)
        return job

    @property
    def location_error(self) -> float:
        """Always inf: a discrete move can improve until the final check."""
        return math.inf

    @property
    def uses_models(self) -> bool:
        """Whether the results of `points` must be stored in the evaluation archive."""
        return self.stage == "trial" or super().uses_models

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Take the results of `points`. Return the job that continues, or None at the end."""
        match self.stage:
            case "poll":
                valid = results.select_rows(
                    np.flatnonzero(results.fitness > context.tolerances.penalty_threshold)
                )
                self.model = SeparableModel.from_poll(context, self.iterate, valid)
                self.best_polled, self.trials = results.get_best(), []
                return self._request_trial(context, np.zeros(1 + context.task.constraints))
            case "trial":
                return self._process_trial(context, results.get_point(0))
            case "pairs":
                if self._is_improvement(context, best := results.get_best()):
                    return self._accept_point(context, best)
                return self._end_search(context, "converged")
            case "continuous":
                return self._process_continuous(context, results)

    @property
    def _is_repairing(self) -> bool:
        return self.saved_optimum is not None and self.iterate.violation > 0

    def _plan_first_points(self, context: SearchContext) -> None:
        if self.start.goal != "polish":
            self.radius = min(
                max(self.start.initial_radius, settings.MIN_INITIAL_RADIUS), settings.MAX_RADIUS
            )
        self._request_poll(context)

    # --- Polls

    def _compute_mesh(self, context: SearchContext) -> Ints:
        u = self.iterate.u
        return lattice.compute_mesh(context, u, self.radius * context.geometry.get_axis_scales(u))

    def _is_mesh_finest(self, context: SearchContext) -> bool:
        return bool(
            (self._compute_mesh(context)[lattice.get_ordered_axes(context, self.iterate.u)] == 1).all()
        )

    def _list_continuous_steps(
        self, context: SearchContext, multiples: Sequence[float]
    ) -> tuple[Ints, Floats]:
        """Return the axis and the point for each of `multiples` of the probe on each continuous axis."""
        u, axes = self.iterate.u, context.get_continuous_axes(self.iterate.u)
        lengths = max(self.radius, settings.MIN_CONTINUOUS_PROBE) * context.geometry.get_axis_scales(u)
        points = u + (np.diag(lengths)[axes, None] * np.array(multiples)[:, None]).reshape(-1, len(u))
        return np.repeat(axes, len(multiples)), np.where(
            context.geometry.periodic, points, np.clip(points, 0, 1)
        )

    def _request_poll(self, context: SearchContext) -> Job:
        u, is_finest = self.iterate.u, self._is_mesh_finest(context)
        self.poll_count, self.uses_wide_steps, self.near_miss = self.poll_count + 1, False, None
        moves = lattice.list_axis_moves(context, u, self._compute_mesh(context))
        if self.poll_count == 1 or is_finest:
            moves = np.vstack([moves, lattice.list_option_moves(context, u)])
        points = lattice.apply_moves(context, u, moves)
        if context.has_known_constraints and is_finest:
            points = np.vstack([points, lattice.list_exchange_points(context, u, moves)])
        points = np.vstack([points, self._list_continuous_steps(context, (1.0, -1.0))[1]])
        self.stage, self.points = "poll", points if len(points) else u[None]
        return self

    # --- Trials

    def _list_candidates(self, context: SearchContext, model: SeparableModel) -> CandidateValues:
        u, geometry = self.iterate.u, context.geometry
        is_wide = self.uses_wide_steps or self._is_repairing
        multiples = settings.WIDE_DISCRETE_STEPS if is_wide else settings.CANDIDATE_STEPS
        steps = np.rint(np.outer(multiples, self._compute_mesh(context))).astype(np.int64)
        ordered_axes = lattice.get_ordered_axes(context, u)
        moves = (np.eye(len(u), dtype=np.int64)[ordered_axes, None] * steps).reshape(-1, len(u))
        axes = np.repeat(ordered_axes, len(steps))
        if self.poll_count == 1 or self._is_mesh_finest(context):
            option_moves = lattice.list_option_moves(context, u)
            choice_axes = np.flatnonzero(geometry.unordered & geometry.get_active_mask(u))
            moves = np.vstack([moves, option_moves, np.zeros((len(choice_axes), len(u)), dtype=np.int64)])
            axes = np.r_[axes, np.abs(option_moves).argmax(axis=1), choice_axes]
        is_wide = self.is_continuous_optimal or self._is_repairing
        continuous_axes, continuous_points = self._list_continuous_steps(
            context, settings.WIDE_CONTINUOUS_STEPS if is_wide else settings.CANDIDATE_STEPS
        )
        points = np.vstack([lattice.apply_moves(context, u, moves), continuous_points])
        axes = np.r_[axes, continuous_axes]
        coordinates = points[np.arange(len(axes)), axes]
        rows = np.sort(np.unique(np.column_stack([axes, coordinates]), axis=0, return_index=True)[1])
        if self._is_repairing:
            rows = rows[axes[rows] != self.fixed_axis]
        changes = model.predict_changes(context, points[rows])
        return CandidateValues(axes[rows], coordinates[rows], changes, geometry.levels[axes[rows]] > 0)

    def _list_excluded_points(self, context: SearchContext) -> list[Floats]:
        """Return the points whose discrete values have had all their trials."""
        max_trials = settings.TRIALS_PER_ASSIGNMENT if len(context.get_continuous_axes(self.iterate.u)) else 1
        assignments = [point * (context.geometry.levels > 0) for point in self.trials]
        excluded = [
            one for one in assignments if sum((one == other).all() for other in assignments) >= max_trials
        ]
        return [*excluded, self.iterate.u] if self.is_continuous_optimal or max_trials == 1 else excluded

    def _request_trial(self, context: SearchContext, correction: Floats) -> Job | None:
        """Request the optimum of the model with `correction` added to its outputs, if that improves."""
        iterate, model = self.iterate, self.model
        assert model is not None
        max_trials = settings.MAX_TRIALS
        if self._is_mesh_finest(context):
            max_trials = settings.MAX_FINEST_TRIALS * (1 + self.uses_wide_steps)
        if len(self.trials) >= max_trials or not len(
            (candidates := self._list_candidates(context, model)).axes
        ):
            return self._handle_no_improvement(context)
        constraint_changes = np.abs(candidates.changes[:, 1:])
        continuous_ranges = constraint_changes[~candidates.is_discrete].max(axis=0, initial=0.0)
        margins = settings.MARGIN_FRACTION * (1 + len(self.trials)) * continuous_ranges
        margins[[column for pair in context.task.equalities for column in pair]] = 0.0
        weights = solve_milp(
            candidates, iterate.constraints + correction[1:] + margins, self._list_excluded_points(context)
        )
        if weights is None:
            return self._handle_no_improvement(context)
        self.predicted_outputs = iterate.outputs + weights @ candidates.changes
        outputs = self.predicted_outputs + correction
        constraints = outputs[1:] - settings.FEASIBILITY_TOLERANCE * constraint_changes.max(axis=0)
        u = iterate.u.copy()
        u[candidates.axes] = np.bincount(candidates.axes, weights * candidates.coordinates)[candidates.axes]
        predicted = EvaluatedPoint(u, outputs[0], float(np.maximum(constraints, 0).sum()), constraints)
        if not self._is_improvement(context, predicted):
            return self._handle_no_improvement(context)
        self.stage, self.points = "trial", context.geometry.snapped(u[None])
        self.trials.append(self.points[0])
        return self

    def _process_trial(self, context: SearchContext, trial: EvaluatedPoint) -> Job | None:
        assert self.model is not None and self.best_polled is not None
        if self._is_improvement(context, trial):
            self._update_radius(context, trial)
            prefers_poll = self.best_polled.is_better_than(trial) and not self.saved_optimum
            return self._accept_point(context, self.best_polled if prefers_poll else trial)
        if trial.fitness <= context.tolerances.penalty_threshold:
            return self._handle_no_improvement(context)
        if self.uses_wide_steps and self.near_miss is None and trial.fitness > self.iterate.fitness:
            self.near_miss = trial
        # A repair may have moved the trial, which is not an error of the model.
        requested, evaluated = self.model.predict_changes(context, np.array([self.points[0], trial.u]))
        correction = trial.outputs - self.predicted_outputs - (evaluated - requested)
        correction[1:] += settings.OVERSHOOT_FRACTION * np.maximum(trial.constraints, 0)
        return self._request_trial(context, correction)

    def _update_radius(self, context: SearchContext, trial: EvaluatedPoint) -> None:
        iterate, geometry, is_finest = self.iterate, context.geometry, self._is_mesh_finest(context)
        ratio = 1.0
        if iterate.violation <= 0:
            ratio = (trial.fitness - iterate.fitness) / (self.predicted_outputs[0] - iterate.fitness)
        step = np.abs(geometry.compute_offset(iterate.u, trial.u) / geometry.get_axis_scales(iterate.u))
        probe = max(self.radius, settings.MIN_CONTINUOUS_PROBE)
        # Continuous axes at their move limits would otherwise need one poll for each short step.
        is_at_move_limit = (
            step[context.get_continuous_axes(iterate.u)] > settings.CANDIDATE_STEPS[-2] * probe
        ).any()
        if is_finest and is_at_move_limit and ratio > settings.POOR_RATIO:
            self.radius = min(settings.RADIUS_GROWTH * probe, settings.MAX_RADIUS)
        elif not ratio > settings.POOR_RATIO or step[~geometry.unordered].max(initial=0.0) < self.radius:
            self.radius *= settings.RADIUS_REDUCTION
        elif ratio > settings.GOOD_RATIO and len(self.trials) == 1 and not is_finest:
            self.radius = min(settings.RADIUS_GROWTH * self.radius, settings.MAX_RADIUS)

    def _handle_no_improvement(self, context: SearchContext) -> Job | None:
        """Continue after the program has found no better design at this mesh."""
        assert self.best_polled is not None and self.model is not None
        iterate, best, was_finest = self.iterate, self.best_polled, self._is_mesh_finest(context)
        self.radius *= settings.RADIUS_REDUCTION
        if self._is_repairing:
            return self._restore_saved_optimum()
        if self._is_improvement(context, best) and not (
            was_finest and self.subspace.contains_point(context, best.u)
        ):
            return self._accept_point(context, best)
        if not was_finest:
            return self._request_poll(context)
        has_continuous_axes = len(context.get_continuous_axes(iterate.u)) > 0
        if has_continuous_axes and not self.is_continuous_optimal:
            return self._search_continuous_axes(context, best if best.is_better_than(iterate) else iterate)
        if not self.uses_wide_steps:
            # Moves can interact favourably, so the first trial relaxes the constraints.
            changes = self._predict_moves(context, lattice.list_single_moves(context, iterate.u))
            relaxation = settings.INTERACTION_FRACTION * np.abs(changes).max(axis=0, initial=0.0)
            self.uses_wide_steps = True
            return self._request_trial(context, np.r_[0.0, -relaxation[1:]])
        if has_continuous_axes:
            return self._end_search(
                context, self.outcome if self.outcome in ("converged", "located") else "stalled"
            )
        self.stage, self.points = "pairs", self._list_promising_pairs(context)
        return self if len(self.points) else self._end_search(context, "converged")

    def _predict_moves(self, context: SearchContext, moves: Ints) -> Floats:
        assert self.model is not None
        return self.model.predict_changes(context, lattice.apply_moves(context, self.iterate.u, moves))

    def _list_promising_pairs(self, context: SearchContext) -> Floats:
        """Return the points two single moves away that may be feasible and better, given interactions."""
        iterate = self.iterate
        moves = lattice.list_single_moves(context, iterate.u)
        changes = self._predict_moves(context, moves)
        first, second = np.nonzero(np.triu(moves @ moves.T == 0))
        sums = changes[first] + changes[second]
        uncertainties = settings.INTERACTION_FRACTION * np.minimum(
            np.abs(changes[first]), np.abs(changes[second])
        )
        constraints = iterate.constraints + sums[:, 1:]
        may_be_feasible = (constraints - uncertainties[:, 1:] <= 0).all(axis=1)
        # From an infeasible iterate, every feasible point is an improvement.
        max_gains = sums[:, 0] + uncertainties[:, 0] + (iterate.violation > 0) * np.abs(sums).max(initial=0)
        max_gains = np.where(may_be_feasible, max_gains, 0.0)
        relative_violations = np.maximum(constraints / (uncertainties[:, 1:] + 1e-300), 0).max(axis=1)
        order = np.lexsort((-max_gains, sums[:, 0] <= 0, relative_violations))
        rows = order[max_gains[order] > 0][: settings.PAIRS_PER_AXIS * context.dimensions]
        return lattice.apply_moves(context, iterate.u, moves[first[rows]] + moves[second[rows]])

    # --- The continuous axes

    def _search_continuous_axes(self, context: SearchContext, point: EvaluatedPoint) -> Job:
        self.stage = "continuous"
        self._start_chain(
            context, StartPoint(point, max(self.radius, settings.MIN_CONTINUOUS_PROBE), goal="polish")
        )
        return self

    def _process_continuous(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        outcome, best = self._advance_chain(context, results, -math.inf)
        if not self.iterate.is_better_than(best, context.tolerances.get_significance_threshold(best.fitness)):
            self.iterate = best
        if outcome is None:
            return self
        self.outcome, self.is_continuous_optimal = outcome, True
        self._record_geometry(context)
        self.chain = None
        if self.saved_optimum and self.saved_optimum.point.is_better_than(self.iterate):
            return self._restore_saved_optimum()
        if outcome in ("duplicate", "overtaken"):
            return self._end_search(context, outcome)
        return self._request_poll(context)

    # --- Acceptance and termination

    def _is_improvement(self, context: SearchContext, point: EvaluatedPoint) -> bool:
        tolerances, fitness = context.tolerances, self.iterate.fitness
        if len(context.continuous_axes):
            return point.is_better_than(self.iterate, tolerances.get_tie_tolerance(fitness))
        return point.is_better_than(
            self.iterate, tolerances.get_noise_threshold(fitness) + tolerances.negligible_gain
        )

    def _accept_point(self, context: SearchContext, point: EvaluatedPoint) -> Job | None:
        self.iterate = iterate = point.with_coordinates(context.geometry.clip_to_cube(point.u))
        self.subspace, self.is_continuous_optimal = Subspace.from_anchor(context, iterate.u), False
        if self.saved_optimum and iterate.violation <= 0 and self.saved_optimum.point.is_better_than(iterate):
            # The repair may have left slack in the constraints, which the continuous axes can use.
            if len(self.subspace.axes):
                return self._search_continuous_axes(context, iterate)
            return self._restore_saved_optimum()
        if context.elite_index.find_nearest(iterate.u)[1] == 0:
            return self._end_search(context, "duplicate")
        if self.poll_count >= settings.MAX_POLLS:
            return self._end_search(context, "stalled")
        return self._request_poll(context)

    def _end_search(self, context: SearchContext, outcome: LocalSearchOutcome | None) -> Job | None:
        """End with `outcome`, unless this is the study's best design and has a `near_miss` to repair."""
        iterate, u = self.iterate, self.iterate.u
        tie_tolerance = context.tolerances.get_tie_tolerance(iterate.fitness)
        if self.saved_optimum and not iterate.is_better_than(self.saved_optimum.point, tie_tolerance):
            return self._restore_saved_optimum()
        self.outcome = outcome
        if outcome not in ("converged", "located") or self.model is None:
            return None
        self.local_geometry = geometry = (
            self.local_geometry if self.is_continuous_optimal else LocalGeometry()
        )
        changes = self._predict_moves(context, moves := lattice.list_unit_moves(context, u))
        if (changes[:, 0] > 0).any() or geometry.multipliers is not None:
            geometry.step_changes = np.zeros((len(u), changes.shape[1]))
            np.maximum.at(geometry.step_changes, np.abs(moves).argmax(axis=1), np.abs(changes))
        if self.near_miss is None or iterate.fitness + tie_tolerance < context.tolerances.best:
            return None
        self.saved_optimum = SavedOptimum(iterate, geometry, outcome)
        single_axis_points = np.where(np.eye(len(u), dtype=bool), self.near_miss.u, u)
        gains = self.model.predict_changes(context, single_axis_points)[:, 0]
        self.fixed_axis = int(np.where(context.geometry.levels > 0, gains, -np.inf).argmax())
        return self._accept_point(context, self.near_miss)

    def _restore_saved_optimum(self) -> Job | None:
        saved = self.saved_optimum
        assert saved is not None
        self.iterate, self.local_geometry, self.outcome = saved.point, saved.geometry, saved.outcome
        return None
