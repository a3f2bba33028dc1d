"""Mixed-variable pattern search (Audet and Dennis 2001), with the pattern move of Hooke and Jeeves (1961)."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from aega_core.arrays import Ints
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.solvers.chain import LocalSearchOutcome
from aega_core.methods.memetic.solvers.discrete import lattice, settings
from aega_core.methods.memetic.solvers.discrete.sequential_milp import SequentialMilpJob
from aega_core.methods.memetic.solvers.local_search import LocalSearchJob
from aega_core.methods.memetic.solvers.start import Goal, StartPoint
from aega_core.serialization import serializable


@serializable
@dataclass
class PatternSearchJob(LocalSearchJob):
    """Alternates between the stages below, and hands over to `SequentialMilpJob` at an active constraint.

    - "approach": a brief search on the continuous axes.
    - "poll": ± the mesh size on each ordered axis and, at the finest mesh, every other option.
    - "pattern": the poll's improving moves, combined.
    - "diagonal": unit moves on two axes at once.
    - "extended poll": a move on one ordered axis, followed by a brief search on the continuous axes.
    - "finish": a full search on the continuous axes, once no other stage improves.

    Attributes:
        mesh: shape (dimensions,), the number of levels that a poll steps over.
        moves: those that lead to `points`. In an extended poll, the remaining ones, with the next one last.
        best_polled: during a pattern move, the best point of the preceding poll.
        archives_polls: whether the polls' results are stored for models.
        continuous_state: how far the continuous axes are optimised for the current discrete values.
        move_count: the number of accepted discrete moves.
        last_diagonal_move: `move_count` when the diagonal moves were last tried.
        median_decrease: the iterate's fitness minus that of its median neighbour.
    """

    stage: Literal["approach", "poll", "pattern", "diagonal", "extended poll", "finish"] = "approach"
    mesh: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    moves: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    best_polled: EvaluatedPoint | None = None
    archives_polls: bool = False
    continuous_state: Literal["stale", "approached", "finished"] = "stale"
    move_count: int = 0
    last_diagonal_move: int = -1
    median_decrease: float = math.inf

    @property
    def location_error(self) -> float:
        """The continuous search's location error in the last stage, and inf before it."""
        return super().location_error if self.stage == "finish" else math.inf

    @property
    def uses_models(self) -> bool:
        """Whether the results of `points` must be stored in the evaluation archive."""
        return self.archives_polls if self.chain is None else super().uses_models

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Take the results of `points`. Return the job that continues, or None at the end."""
        if self.stage in ("poll", "pattern", "diagonal"):
            return self._process_moves(context, results)
        if self.chain is None:
            if results.fitness[0] == -np.inf or (results.u[0] == self.iterate.u).all():
                return self._continue_extended_poll(context)
            return self._search_continuous_axes(context, results.get_point(0), "approach")
        threshold = -math.inf
        if self.stage != "approach" and self.iterate.violation <= 0:
            threshold = context.elites.threshold if self.stage == "finish" else self.iterate.fitness
        outcome, best = self._advance_chain(context, results, threshold)
        if self.stage != "extended poll":
            self.iterate = best
        return self if outcome is None else self._end_continuous_search(context, best, outcome)

    def _plan_first_points(self, context: SearchContext) -> None:
        start = self.start
        self.archives_polls = (
            context.can_use_local_models and context.dimensions <= settings.MAX_ARCHIVED_DIMENSIONS
        )
        self.mesh = lattice.compute_mesh(context, self.iterate.u, start.initial_radius)
        if not len(self.subspace.axes):
            self._request_poll(context)
        elif start.goal == "polish":
            self.stage, self.mesh, self.last_diagonal_move = "finish", np.ones_like(self.mesh), 0
            self._start_chain(context, start)
        else:
            self._start_chain(
                context, StartPoint(self.iterate, start.initial_radius, start.curvature, goal="approach")
            )

    def _end_continuous_search(
        self, context: SearchContext, best: EvaluatedPoint, outcome: LocalSearchOutcome
    ) -> Job | None:
        if self.stage == "extended poll":
            if not best.is_better_than(self.iterate, context.tolerances.get_tie_tolerance(best.fitness)):
                self.chain = None
                return self._continue_extended_poll(context)
            move = self._accept_move(context, best)
            self.moves = np.vstack([self._shuffle_unit_moves(context), move, 2 * move])
        self.outcome = outcome
        self._record_geometry(context)
        self.chain = None
        if outcome in ("duplicate", "plateau", "overtaken") or (
            outcome == "below_threshold" and self.stage == "finish"
        ):
            return None
        if self.local_geometry.multipliers is not None and not context.task.noisy:
            return self._switch_to_milp(context, self.iterate)
        if self.stage == "extended poll":
            return self._continue_extended_poll(context)
        self.continuous_state = "finished" if self.stage == "finish" or context.task.noisy else "approached"
        return self._request_poll(context)

    def _search_continuous_axes(self, context: SearchContext, point: EvaluatedPoint, goal: Goal) -> Job:
        curvature = self.local_geometry.curvature
        diagonal = None if curvature is None else curvature.diagonal().copy()
        self._start_chain(context, StartPoint(point, self.start.initial_radius / 2, diagonal, goal=goal))
        return self

    def _switch_to_milp(self, context: SearchContext, point: EvaluatedPoint) -> Job:
        return SequentialMilpJob.from_iterate(context, point, self.start)

    def _accept_move(self, context: SearchContext, point: EvaluatedPoint) -> Ints:
        """Make `point` the iterate, and return the move that leads to it."""
        move = context.geometry.get_indices(point.u) - context.geometry.get_indices(self.iterate.u)
        self.iterate, self.move_count = point, self.move_count + 1
        return move

    def _is_mesh_finest(self, context: SearchContext) -> bool:
        return bool((self.mesh[lattice.get_ordered_axes(context, self.iterate.u)] == 1).all())

    def _request_poll(self, context: SearchContext) -> Job:
        moves = lattice.list_axis_moves(context, self.iterate.u, self.mesh)
        if self._is_mesh_finest(context):
            moves = np.vstack([moves, lattice.list_option_moves(context, self.iterate.u)])
        return self._request_moves(context, "poll", moves if len(moves) else np.zeros_like(self.mesh)[None])

    def _request_moves(
        self, context: SearchContext, stage: Literal["poll", "pattern", "diagonal"], moves: Ints
    ) -> Job:
        self.stage = stage
        self.moves = moves
        self.points = lattice.apply_moves(context, self.iterate.u, moves)
        if context.task.noisy:
            self.points = np.repeat(
                np.vstack([self.iterate.u, self.points]), context.replication_count, axis=0
            )
        return self

    def _average_replicates(
        self, context: SearchContext, results: EvaluatedBatch
    ) -> tuple[EvaluatedBatch, float]:
        """Return one result per move, and the margin by which a move must improve on the iterate."""
        tolerances, means = context.tolerances, results.average_replicates(context.replication_count)
        margin = tolerances.get_noise_threshold(self.iterate.fitness) + tolerances.negligible_gain
        if context.task.noisy:
            if means.fitness[0] > -np.inf:
                self.iterate = means.get_point(0)
                deviations = results.fitness - np.repeat(means.fitness, context.replication_count)
                margin += float(deviations[results.fitness > -np.inf].std())
            means = means.select_rows(slice(1, None))
        return means, margin

    def _process_moves(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        means, margin = self._average_replicates(context, results)
        best = means.get_best()
        if not context.task.noisy and ((means.violation > 0) & (means.fitness > self.iterate.fitness)).any():
            return self._switch_to_milp(context, best if best.is_better_than(self.iterate) else self.iterate)
        if self.stage == "pattern":
            assert self.best_polled is not None
            best = self.best_polled if self.best_polled.is_better_than(best) else best
            if not best.is_better_than(self.iterate, margin):
                self.mesh = np.maximum(self.mesh // 2, 1)
                return self._request_poll(context)
        elif self.stage == "poll" and (job := self._update_mesh(context, means, margin)) is not None:
            return job
        if not best.is_better_than(self.iterate, margin) or self.move_count >= settings.MAX_PATTERN_MOVES:
            return self._advance_stage(context, margin)
        move, self.continuous_state = self._accept_move(context, best), "stale"
        if context.elite_index.find_nearest(best.u)[1] == 0:
            return self._end_search("duplicate")
        if self.stage == "diagonal":
            return self._request_moves(context, "diagonal", move[None])
        return self._request_poll(context)

    def _update_mesh(self, context: SearchContext, means: EvaluatedBatch, margin: float) -> Job | None:
        """Adapt the mesh to a poll, and request a pattern move or a finer poll if either is useful."""
        self.median_decrease, best = float(np.median(self.iterate.fitness - means.fitness)), means.get_best()
        move = lattice.combine_moves(context, self.iterate, self.moves, means, margin)
        was_finest = self._is_mesh_finest(context)
        divisors = np.where(move, settings.MESH_DIVISOR, settings.CENTRED_MESH_DIVISOR)
        self.mesh = np.maximum(np.maximum(np.abs(move) // 2, self.mesh // divisors), 1)
        if move.any() and not (self.moves == move).all(axis=1).any():
            self.best_polled = best
            # Where axes interact, the combined move overshoots, so half of it is tried too.
            half = np.where(np.abs(move) > 1, move // 2, move * (context.rng.random(len(move)) < 0.5))
            half = np.where(context.geometry.unordered, move * (half != 0), half)
            tries_half = np.count_nonzero(move) > 2 and half.any()
            return self._request_moves(
                context, "pattern", np.array([move, half]) if tries_half else move[None]
            )
        if move.any():
            self.mesh = np.maximum(self.mesh, np.abs(move))
        return (
            None if was_finest or best.is_better_than(self.iterate, margin) else self._request_poll(context)
        )

    def _advance_stage(self, context: SearchContext, margin: float) -> Job | None:
        """Continue with the next larger neighbourhood after moves that did not improve, or end."""
        if self.stage == "diagonal" and self.last_diagonal_move != self.move_count:
            return self._request_poll(context)
        has_continuous_axes = len(context.get_continuous_axes(self.iterate.u)) > 0
        if has_continuous_axes and self.continuous_state == "stale":
            self.stage = "approach"
            return self._search_continuous_axes(context, self.iterate, "approach")
        if has_continuous_axes and self.continuous_state == "approached":
            self.stage, self.moves = "extended poll", self._shuffle_unit_moves(context)
            if self.last_diagonal_move == self.move_count:
                self.moves = self.moves[:0]
            return self._continue_extended_poll(context)
        if (job := self._request_diagonals(context)) is not None:
            return job
        if has_continuous_axes:
            return self._end_search("located" if self.outcome == "located" else "converged")
        is_flat = not context.task.noisy and self.median_decrease <= margin
        has_range = not is_flat and self.median_decrease != math.inf
        fitness_range = settings.BASIN_RANGE_PER_DECREASE * self.median_decrease if has_range else 0.0
        self.local_geometry = LocalGeometry(is_flat=is_flat, fitness_range=fitness_range)
        is_plateau = is_flat and context.tolerances.is_background(self.iterate.fitness)
        return self._end_search("plateau" if is_plateau else "converged")

    def _request_diagonals(self, context: SearchContext) -> Job | None:
        if self.last_diagonal_move == self.move_count:
            return None
        self.last_diagonal_move, moves = self.move_count, lattice.list_diagonal_moves(context, self.iterate.u)
        return self._request_moves(context, "diagonal", moves) if len(moves) else None

    def _shuffle_unit_moves(self, context: SearchContext) -> Ints:
        return context.rng.permutation(lattice.list_unit_moves(context, self.iterate.u))

    def _continue_extended_poll(self, context: SearchContext) -> Job:
        if len(self.moves) and self.move_count < settings.MAX_PATTERN_MOVES:
            self.points = lattice.apply_moves(context, self.iterate.u, self.moves[-1:])
            self.moves = self.moves[:-1]
            return self
        if (job := self._request_diagonals(context)) is not None:
            return job
        self.stage = "finish"
        return self._search_continuous_axes(context, self.iterate, "locate")

    def _end_search(self, outcome: LocalSearchOutcome) -> Job | None:
        self.outcome = outcome
        return None
