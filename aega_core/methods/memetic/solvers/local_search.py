"""The job that runs one local search on the continuous axes."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.polishing import GAP_SAFETY_FACTOR
from aega_core.methods.memetic.solvers import settings
from aega_core.methods.memetic.solvers.chain import LocalSearchOutcome, SolverChain
from aega_core.methods.memetic.solvers.protocol import LocalSolver
from aega_core.methods.memetic.solvers.start import StartPoint
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable


@serializable
@dataclass
class LocalSearchJob:
    """Runs a `SolverChain` in a subspace, and converts between its coordinates and the unit cube.

    Attributes:
        iterate: the best point so far.
        points: shape (count, dimensions), the points to evaluate next.
        chain: None while a subclass moves on the discrete axes.
        outcome: how the local search ended, once it has.
        local_geometry: what was known about the optimum at the end.
    """

    kind: ClassVar[Kind] = Kind.CLIMB

    iterate: EvaluatedPoint
    start: StartPoint
    points: Floats
    subspace: Subspace
    chain: SolverChain | None = None
    outcome: LocalSearchOutcome | None = None
    local_geometry: LocalGeometry = field(default_factory=LocalGeometry)
    recentring_count: int = 0
    suspect_step_count: int = 0

    @classmethod
    def from_start(cls, context: SearchContext, start: StartPoint) -> Self:
        """Create a job with its first `points` set."""
        u = start.point.u
        job = cls(start.point, start, u[None], Subspace.from_anchor(context, u))
        job._plan_first_points(context)
        return job

    @property
    def accepts_extra_points(self) -> bool:
        """Whether it can use more points than it asked for, and results that arrive late."""
        return self.chain is not None and self.chain.solver.accepts_extra_points

    @property
    def can_replan(self) -> bool:
        """Whether other jobs' results can change its next points."""
        return self.chain is not None and self.chain.solver.is_model_based

    @property
    def uses_models(self) -> bool:
        """Whether the results of `points` must be stored in the evaluation archive."""
        return self.chain is not None and self.chain.solver.needs_archive

    @property
    def location_error(self) -> float:
        """A bound on the distance from `iterate` to the optimum, or inf if there is none yet."""
        return self.chain.location_error if self.chain else math.inf

    @property
    def optimality_gap(self) -> float:
        """A bound on the fitness still to be gained. Meaningful once `location_error` is finite."""
        return GAP_SAFETY_FACTOR * self.chain.optimality_gap if self.chain else 0.0

    def may_be_flat(self, context: SearchContext) -> bool:
        """Return whether the optimum may be non-isolated. CMA-ES cannot exclude that before it ends."""
        if self.chain is None:
            return False
        return self.accepts_extra_points or self.chain.get_geometry(context, True).flat_direction is not None

    def take_suspect_step(self) -> tuple[EvaluatedPoint, EvaluatedPoint] | None:
        """Return the endpoints of a step that may have crossed a discontinuity, in the unit cube."""
        if self.chain is None or self.suspect_step_count >= settings.MAX_SUSPECT_STEPS:
            return None
        if (endpoints := self.chain.solver.pop_suspect_step()) is None:
            return None
        self.suspect_step_count += 1
        origin, trial = (point.with_coordinates(self.subspace.map_to_cube(point.u)) for point in endpoints)
        return origin, trial

    def copy_replanned_solver(self, context: SearchContext) -> LocalSolver | None:
        """Return a copy of the solver that has planned with all results so far, if it can."""
        return self.chain.solver.replan_points(context, self.subspace) if self.chain else None

    def replan_points(self, context: SearchContext) -> None:
        """Update `points` with other jobs' results. None of the current points may be pending."""
        if self.chain and self.uses_models and (solver := self.copy_replanned_solver(context)):
            if self.chain.replace_solver(solver):
                self.iterate = self._get_chain_best(context)
            self.points = self.subspace.map_to_cube(solver.points)

    def restart_solver(self, context: SearchContext) -> None:
        """Start a new chain at the best point, after the noise estimate has changed."""
        assert self.chain is not None
        start = StartPoint(
            self._get_chain_best(context), self.start.initial_radius / 2, goal=self.chain.state.goal
        )
        self._start_chain(context, start)

    def sample_extra_points(self, context: SearchContext, count: int) -> Floats:
        """Return points for idle workers, shape (count, dimensions). Requires `accepts_extra_points`."""
        assert self.chain is not None
        return self.subspace.map_to_cube(self.chain.solver.sample_extra_points(context, count))

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Take the results of `points`. Return the job that continues, or None at the end."""
        self.outcome, self.iterate = self._advance_chain(context, results, context.elites.threshold)
        if self.outcome is None:
            return self
        self._record_geometry(context)
        return None

    def _plan_first_points(self, context: SearchContext) -> None:
        self._start_chain(context, self.start)

    def _get_chain_best(self, context: SearchContext) -> EvaluatedPoint:
        assert self.chain is not None
        best = self.chain.state.best_point
        return best.with_coordinates(context.geometry.clip_to_cube(self.subspace.map_to_cube(best.u)))

    def _start_chain(self, context: SearchContext, start: StartPoint) -> None:
        self.subspace = subspace = Subspace.from_anchor(context, start.point.u)
        curvature = None if start.curvature is None else start.curvature[subspace.axes]
        start = replace(
            start,
            point=start.point.with_coordinates(subspace.map_from_cube(context, start.point.u)),
            curvature=curvature if curvature is not None and (curvature > 0).all() else None,
        )
        self.chain = SolverChain.from_start(context, subspace, start)
        self.points = subspace.map_to_cube(self.chain.solver.points)

    def _advance_chain(
        self, context: SearchContext, results: EvaluatedBatch, threshold: float
    ) -> tuple[LocalSearchOutcome | None, EvaluatedPoint]:
        """Pass `results` to the chain, and return its outcome, if any, and its best point in the cube."""
        chain, subspace = self.chain, self.subspace
        assert chain is not None
        if subspace.shift is None:
            outcome = chain.process_results(context, subspace, results, threshold)
            self.points = chain.solver.points
            return outcome, chain.state.best_point
        outcome = chain.process_results(context, subspace, subspace.map_results(context, results), threshold)
        best = self._get_chain_best(context)
        is_at_boundary = subspace.is_at_wrap_boundary(context, chain.state.best_point.u)
        if is_at_boundary and self.recentring_count < settings.MAX_RECENTRINGS:
            self.recentring_count += 1
            self._start_chain(context, replace(self.start, point=best, goal=chain.state.goal))
            return None, best
        self.points = subspace.map_to_cube(chain.solver.points)
        return outcome, best

    def _record_geometry(self, context: SearchContext) -> None:
        assert self.chain is not None
        qualifies = (
            self.outcome in ("converged", "located") and self.iterate.fitness >= context.elites.threshold
        )
        geometry = self.chain.get_geometry(context, needs_flat_direction=qualifies)
        self.local_geometry = geometry.embed_in_cube(self.subspace.axes, context.dimensions)
