"""Runs local solvers in sequence, until the optimum is reached or the local search is stopped early."""

import math
from dataclasses import dataclass, field
from typing import Literal, Self

from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, LocalGeometry, decompose_symmetric
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE, can_defer_polish, get_ambiguity_radius
from aega_core.methods.memetic.solvers import registry, settings
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverChainState,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.start import StartPoint
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable

# How a local search ends. A "located" optimum is polished later.
LocalSearchOutcome = Literal["converged", "located", "stalled", "plateau"] | StopReason


@serializable
@dataclass
class NonsmoothnessDetector:
    """Decides when a solver that may have stalled on a kink is interrupted for a test.

    Attributes:
        is_suspected: whether the latest batch ended at what may be a kink.
        stall_count: the number of such batches with failed steps. It is negative after a test.
        interrupted: during a test, the interrupted solver and its last status.
    """

    is_suspected: bool = False
    stall_count: int = 0
    interrupted: tuple[LocalSolver, SolverStatus] | None = None

    def record_batch(self, solver: LocalSolver, status: SolverStatus) -> bool:
        """Record the solver's state after a batch, and return whether a test is due."""
        self.is_suspected = solver.may_be_nonsmooth
        if not self.is_suspected:
            return False
        self.stall_count += solver.location_error < LOCATED_DISTANCE and solver.has_failed_steps
        return status == "converged" or self.stall_count >= settings.STALLS_BEFORE_TEST

    def begin_test(self, solver: LocalSolver, status: SolverStatus) -> None:
        """Store the interrupted solver and its status."""
        self.interrupted, self.is_suspected = (solver, status), False
        self.stall_count = -settings.STALLS_BEFORE_RETEST

    def end_negative_test(self) -> tuple[LocalSolver, SolverStatus]:
        """Return the interrupted solver and its status."""
        assert self.interrupted is not None
        interrupted, self.interrupted, self.is_suspected = self.interrupted, None, True
        return interrupted


@serializable
@dataclass
class SolverChain:
    """One local search on the continuous axes. All points are in subspace coordinates.

    Attributes:
        solver: the active solver.
        safety_factor: see `StoppingCriteria`. It is random, so that an optimum that one local search
            abandons is found by another.
        located_batch_count: the number of batches since the optimum was located.
    """

    state: SolverChainState
    solver: LocalSolver
    safety_factor: float
    detector: NonsmoothnessDetector = field(default_factory=NonsmoothnessDetector)
    located_batch_count: int = 0

    @classmethod
    def from_start(cls, context: SearchContext, subspace: Subspace, start: StartPoint) -> Self:
        """Create a chain with the first solver that accepts `start`."""
        safety_factor = settings.MAX_SAFETY_FACTOR
        if start.goal != "resume" and not context.task.noisy:
            safety_factor = context.sample_log_uniform(1, settings.MAX_SAFETY_FACTOR)
        first_row = context.evaluations.size if start.is_independent else 0
        state = SolverChainState(
            start.point,
            start.initial_radius,
            start.goal,
            start.curvature,
            first_row,
            start.population_size,
            start.is_refinement,
        )
        solver = registry.start_solver(context, subspace, Handover(state, "start", start.initial_radius))
        assert solver is not None, "BfgsSolver accepts every start"
        return cls(state, solver, safety_factor)

    @property
    def location_error(self) -> float:
        """A bound on the distance from the best point to the optimum, or inf if there is none yet."""
        is_reliable = not self.detector.is_suspected and self.solver.is_location_reliable
        return self.solver.location_error if is_reliable else math.inf

    @property
    def optimality_gap(self) -> float:
        """The estimated fitness of the optimum minus that of the best point."""
        return self.solver.get_geometry().optimality_gap

    def get_geometry(self, context: SearchContext, needs_flat_direction: bool) -> LocalGeometry:
        """Return what is known about the optimum, with a flat direction only if one is needed."""
        geometry = self.solver.get_geometry()
        if not needs_flat_direction:
            geometry.flat_direction = None
        elif geometry.curvature is not None and geometry.flat_direction is None and not geometry.is_strict:
            eigenvalues, eigenvectors = decompose_symmetric(geometry.curvature)
            scale = context.tolerances.fitness_scale
            if eigenvalues[0] < min(2 * scale, settings.FLAT_CURVATURE_RATIO * max(eigenvalues[-1], scale)):
                geometry.flat_direction = eigenvectors[:, 0].copy()
        return geometry

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch, threshold: float
    ) -> LocalSearchOutcome | None:
        """Take the results of `solver.points`, and return the outcome if the local search has ended.

        Args:
            context: the shared state of the search.
            subspace: the coordinates of `results`.
            results: one row per point.
            threshold: the local search stops early if it cannot reach this fitness.
        """
        solver, self.detector.is_suspected = self.solver, False
        status = solver.process_results(context, subspace, results)
        if solver.is_iterate_preferred(status) or solver.iterate.is_better_than(self.state.best_point):
            self.state.best_point = solver.iterate
        outcome = self._handle_status(context, subspace, status, threshold)
        return outcome or ("located" if self._should_pause(context, subspace, threshold) else None)

    def replace_solver(self, solver: LocalSolver) -> bool:
        """Continue with a replanned copy of the solver. Return whether the best point has changed."""
        self.solver = solver
        if is_better := solver.iterate.is_better_than(self.state.best_point):
            self.state.best_point = solver.iterate
        return is_better

    def _handle_status(
        self, context: SearchContext, subspace: Subspace, status: SolverStatus, threshold: float
    ) -> LocalSearchOutcome | None:
        if status == "no kink":
            self.solver, status = self.detector.end_negative_test()
            if status == "rough":
                return None if self._switch_solver(context, subspace, "no kink", status) else "converged"
            status = "busy" if status == "stepping" else status
        elif self._is_kink_test_due(context, status) and self._switch_solver(
            context, subspace, "nonsmooth", status
        ):
            return None
        best, goal = self.state.best_point, self.state.goal
        is_flat = status == "flat" or (status == "converged" and self.solver.is_on_plateau)
        if is_flat and best.violation <= 0 and context.tolerances.is_background(best.fitness):
            return "plateau"
        if status == "located":
            if self.state.best_point is self.solver.iterate and self.solver.iterate.violation <= 0:
                return status
            status = "smooth"
        if status == "stalled" or status == "plateau":
            return status
        if status not in ("busy", "stepping"):
            return None if self._switch_solver(context, subspace, status, status) else "converged"
        if goal == "approach" and self.solver.is_near_optimum(context):
            return "converged"
        if status == "busy" or goal == "polish":
            return None
        return self._check_early_stop(context, subspace, threshold)

    def _check_early_stop(
        self, context: SearchContext, subspace: Subspace, threshold: float
    ) -> StopReason | None:
        solver = self.solver
        is_far = min(solver.location_error, 2 * solver.step_length) > LOCATED_DISTANCE
        if self.state.goal == "resume" and is_far and solver.is_model_based:
            threshold = -math.inf  # the same distant model has already stopped this local search once
        elif self.state.goal == "locate" and not self.state.is_refinement:
            threshold = max(threshold, context.get_competitive_fitness())
        criteria = StoppingCriteria(threshold, self.safety_factor, self.state.initial_radius)
        return solver.check_early_stop(context, subspace, criteria)

    def _is_kink_test_due(self, context: SearchContext, status: SolverStatus) -> bool:
        if self.state.suspended_solver or self.state.goal == "approach":
            return False
        is_due = self.detector.record_batch(self.solver, status)
        return is_due and status not in ("constrained", "slow") and not context.task.residuals

    def _switch_solver(
        self, context: SearchContext, subspace: Subspace, reason: SolverStatus, status: SolverStatus
    ) -> bool:
        """Start a solver that is registered for `reason`, if any accepts. `status` is the active solver's."""
        previous = self.solver
        handover = Handover(self.state, reason, previous.prepare_handover(self.state, reason), previous)
        if (solver := registry.start_solver(context, subspace, handover)) is None:
            return False
        self.solver, self.detector.interrupted = solver, None
        if solver.starts_with_kink_test:
            self.detector.begin_test(previous, status)
        return True

    def _should_pause(self, context: SearchContext, subspace: Subspace, threshold: float) -> bool:
        """Return whether the optimum is located, and polishing it can be deferred."""
        solver, best = self.solver, self.state.best_point
        if self.state.goal not in ("locate", "resume") or best.violation > 0 or not solver.can_pause:
            return False
        if not (location_error := self.location_error) < LOCATED_DISTANCE:
            return False
        self.located_batch_count += 1
        # Only convergence shows whether an optimum near the threshold reaches it, or whether one near an
        # elite is new.
        if not solver.is_location_confirmed or best.fitness + self.optimality_gap < threshold:
            return False
        _, elite_distance = context.elite_index.find_nearest(subspace.map_to_cube(best.u))
        if elite_distance <= get_ambiguity_radius(location_error):
            return False
        is_recent = self.located_batch_count <= settings.CHEAP_POLISH_BATCHES + len(best.u)
        return can_defer_polish(context, solver.is_model_based and is_recent)
