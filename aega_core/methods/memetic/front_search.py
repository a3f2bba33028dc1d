"""The multi-objective search.

After a small sample, the acquisition finds the front on global models. Continuation then refines and covers
each family of Pareto-optimal designs. A weighted sum of the objectives has a local optimum on every family,
so a `MemeticSearch` explores that sum for further ones.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.acquisition.planner import (
    AcquisitionPlanner,
    get_min_sample_size,
    supports_acquisition,
)
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.memetic.goals.pareto_front.continuation import Continuation
from aega_core.methods.memetic.goals.pareto_front.nodes import FrontNode, FrontPointRequest, NodeState
from aega_core.methods.memetic.goals.pareto_front.reporting import report_front
from aega_core.methods.memetic.search import MemeticSearch, MemeticState
from aega_core.methods.protocol import Elites, Errors, Kind, Origin, Proposal, Task
from aega_core.models.sampling import sample_halton
from aega_core.serialization import serializable

_REQUEST_KINDS = {
    "probe": Kind.PROBE,
    "poll": Kind.PROBE,
    "corrector": Kind.CLIMB,
    "predictor": Kind.CLIMB,
    "mutation": Kind.MUTATION,
}


@serializable
@dataclass
class FrontState:
    """The mutable state of the multi-objective search.

    Attributes:
        objective_scales: shape (objectives,), the divisors of the objectives in the weighted sum.
        explorer: the state of the weighted-sum search, or None during the sample and the acquisition.
        failed_points: the points whose evaluation failed before the explorer started.
        pending: ticket → the point, and the explorer's ticket for it if it is the explorer's.
        offered_rows: the archive's rows at the explorer's elites that continuation has been offered.
        exploration_count: the points proposed by the explorer or by mutation.
        improvement_rows: the archive's rows that have counted as improvements.
    """

    rng: np.random.Generator
    archive: ParetoArchive
    sample_seed: int
    objective_scales: Floats
    continuation: Continuation = field(default_factory=Continuation)
    planner: AcquisitionPlanner = field(default_factory=AcquisitionPlanner)
    failed_points: list[Floats] = field(default_factory=list)
    explorer: MemeticState | None = None
    pending: dict[int, tuple[Floats, int | None]] = field(default_factory=dict)
    offered_rows: list[int] = field(default_factory=list)
    issued_count: int = 0
    exploration_count: int = 0
    continuation_count: int = 0
    mutation_count: int = 0
    improvement_rows: list[int] = field(default_factory=list)

    @classmethod
    def create_initial(cls, task: Task, rng: np.random.Generator) -> Self:
        """Create the state before the first evaluation."""
        return cls(rng, ParetoArchive.create_empty(task), int(rng.integers(2**31)), np.ones(task.objectives))


class FrontSearch:
    """Implements `Search`. The argument `residuals` holds the fitness in each objective."""

    def __init__(self, task: Task, state: FrontState) -> None:
        self.state, self._task = state, task
        self._sum_task = replace(task, objectives=0, peaks="all", resolution=settings.WEIGHTED_SUM_RESOLUTION)
        self._explorer = MemeticSearch(self._sum_task, state.explorer) if state.explorer else None
        self._uses_acquisition, axis_count = supports_acquisition(task), task.space.dimensions + 1
        # The number of evaluations from which on the explorer and continuation take over.
        self._opening_size = settings.SAMPLE_SIZE_PER_AXIS * axis_count
        if self._uses_acquisition:
            self._opening_size = min(
                settings.ACQUISITION_SIZE_PER_AXIS * axis_count, settings.MAX_ACQUISITION_SIZE
            )
        self._adopted_states: dict[bytes, NodeState] = {}

    @property
    def improvements(self) -> int:
        """The number of results that have advanced the front, or filled a gap in a family."""
        return len(self.state.improvement_rows)

    @np.errstate(all="ignore")
    def propose(self, count: int | None, remaining: int) -> Proposal:
        """Alternate between continuation and exploration. Exploration fills what continuation cannot."""
        state, task, first_ticket = self.state, self._task, self.state.issued_count
        budget, proposals = first_ticket + remaining, list[tuple[Floats, Kind, int | None]]()
        sample_size = min(self._opening_size, settings.MAX_SAMPLE_FRACTION * budget)
        if self._uses_acquisition:
            sample_size = get_min_sample_size(task)
        if not self._explorer and state.archive.size >= max(sample_size, 2):
            points = self._acquire_points(min(count or 1, remaining))
            proposals = [(u, Kind.EXPLORE, None) for u in points]
            if len(points) < min(count or 1, remaining):
                self._end_opening()
        elif not self._explorer:
            size = min(count or max(int(sample_size) - first_ticket, 1), remaining)
            points = task.allowed(sample_halton(task.space.dimensions, state.sample_seed, first_ticket, size))
            proposals = [(u, Kind.INITIAL, None) for u in points]
        while self._explorer and len(proposals) < min(count or 1, remaining):
            ticket = first_ticket + len(proposals)
            if request := self._request_continuation(ticket, budget) or self._request_mutation(ticket):
                proposals.append((task.allowed(request.u[None])[0], _REQUEST_KINDS[request.purpose], None))
                continue
            explorer_budget = max(1, int((remaining - len(proposals)) * settings.EXPLORATION_FRACTION))
            tickets, points, kinds = self._explorer.propose(1 if count else None, explorer_budget)
            state.exploration_count += len(tickets)
            proposals += zip(points, map(Kind, kinds.tolist()), tickets.tolist(), strict=True)
        state.issued_count += len(proposals)
        for ticket, (u, _, explorer_ticket) in enumerate(proposals, first_ticket):
            state.pending[ticket] = u, explorer_ticket
        points, kinds = np.array([u for u, _, _ in proposals]), np.array([kind for _, kind, _ in proposals])
        return Proposal(np.arange(first_ticket, state.issued_count), points, kinds)

    @np.errstate(all="ignore")
    def receive(
        self, tickets: Ints, fitness: Floats, constraints: Floats, residuals: Floats | None = None
    ) -> None:
        """Archive each result, and pass it to the explorer or the continuation that requested it."""
        assert residuals is not None
        state, sums = self.state, self._compute_weighted_sums(fitness, residuals)
        for index, ticket in enumerate(tickets.tolist()):
            u, explorer_ticket = state.pending.pop(ticket)
            row = self._archive_result(u, fitness[index], residuals[index], constraints[index])
            if explorer_ticket is not None and self._explorer:
                self._explorer.receive(np.array([explorer_ticket]), sums[[index]], constraints[[index]])
            else:
                state.continuation.process_result(self._task, state.archive, ticket, row)
        self._offer_explorer_elites()
        # With scales far from the front's extent, all optima of the sum lie at one end of the front.
        ratios = state.archive.extent / state.objective_scales
        if state.continuation.is_outlined and ratios.max() > settings.MAX_WEIGHT_ERROR * ratios.min():
            self._restart_explorer(state.archive.extent)

    @np.errstate(all="ignore")
    def observe(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        origin: Origin = "added",
    ) -> None:
        """Archive results that it did not request, and start continuation from the non-dominated ones."""
        assert residuals is not None
        for result in zip(u, fitness, residuals, constraints, strict=True):
            self._archive_result(*result)
        if self._explorer:
            self._explorer.observe(
                u, self._compute_weighted_sums(fitness, residuals), constraints, origin=origin
            )
        elif self.state.archive.size >= self._opening_size:
            self._end_opening()
        if self._explorer and len(u) > 1:
            self._offer_front()

    def adopt(self, elites: Elites, constraints: Floats) -> None:
        """Remember the reported designs. They become nodes when their results are observed."""
        self._adopted_states = {
            u.tobytes(): "converged" if is_converged else "correcting"
            for u, is_converged in zip(elites.u, elites.converged, strict=True)
        }

    def errors(self) -> Errors:
        """Return the constraints' noise. That of the weighted sum does not apply to any one objective."""
        return Errors(
            0.0, self._explorer.errors().constraints if self._explorer else np.zeros(self._task.constraints)
        )

    @np.errstate(all="ignore")
    def elites(self) -> Elites:
        """Report the designs on the best front, and those of the dominated families."""
        return report_front(self._task, self.state.archive, self.state.continuation)

    def _archive_result(
        self, u: Floats, fitness: float, objectives: Floats, constraints: Floats
    ) -> int | None:
        """Store one result and return its row, or return None if the evaluation failed."""
        state, archive = self.state, self.state.archive
        if not np.isfinite(fitness):
            if not self._explorer and len(state.failed_points) < self._opening_size:
                state.failed_points.append(self._task.space.geometry.clip_to_cube(u).copy())
            return None
        row = archive.append_result(self._task.space.geometry.clip_to_cube(u), -objectives, constraints)
        if (node_state := self._adopted_states.pop(u.tobytes(), None)) is not None:
            state.continuation.nodes.append(FrontNode(row, state=node_state))
        if archive.is_near_front(row, settings.FRONT_TOLERANCE):
            earlier = np.array(state.improvement_rows, dtype=np.int64)
            is_near = (
                np.abs(archive.u[earlier] - archive.u[row]).max(axis=1, initial=0) < settings.SPACINGS[2]
            )
            max_losses = archive.get_scaled_losses(row) + settings.FRONT_TOLERANCE
            if not (is_near & (archive.get_scaled_losses(earlier) <= max_losses).all(axis=1)).any():
                state.improvement_rows.append(row)
        return row

    def _compute_weighted_sums(self, fitness: Floats, objectives: Floats) -> Floats:
        return np.where(np.isfinite(fitness), (objectives / self.state.objective_scales).sum(axis=1), -np.inf)

    def _acquire_points(self, max_count: int) -> Floats:
        """Return the acquisition's next points. They are fewer than `max_count` only if it has ended."""
        state, archive = self.state, self.state.archive
        points, pending = list[Floats](), [u for u, _ in state.pending.values()]
        spare_count = self._opening_size - archive.size - len(state.failed_points) - len(pending)
        if self._uses_acquisition and spare_count > 0:
            self._update_scales()
            u = np.vstack([archive.u[: archive.size], *state.failed_points])
            losses, constraints = (
                np.pad(table[: archive.size], [(0, len(state.failed_points)), (0, 0)], constant_values=np.nan)
                for table in (archive.losses, archive.constraints)
            )
            while len(points) < min(max_count, spare_count) and not state.planner.has_converged(self._task):
                point = state.planner.propose_point(
                    self._task, state.rng, u, losses, constraints, np.array(pending + points)
                )
                if point is None:
                    break
                points.append(point)
        return np.array(points)

    def _end_opening(self) -> None:
        self._update_scales()
        self._restart_explorer(self.state.archive.sample_range)
        if self._uses_acquisition:
            self._offer_front()

    def _update_scales(self) -> None:
        archive = self.state.archive
        losses = archive.losses[: archive.size]
        # The acquisition's points may crowd one end of the front, so the sample's median is a lower limit.
        sample = losses[: get_min_sample_size(self._task) if self._uses_acquisition else None]
        medians = np.maximum(np.median(losses, axis=0), np.median(sample, axis=0))
        lower_ranges, ranges = medians - losses.min(axis=0), np.ptp(losses, axis=0)
        archive.sample_range = np.where(lower_ranges > 0, lower_ranges, np.where(ranges > 0, ranges, 1.0))
        archive.extent = settings.INITIAL_EXTENT_FRACTION * archive.sample_range

    def _restart_explorer(self, objective_scales: Floats) -> None:
        """Start an explorer on the whole archive. The old one's pending results are only archived."""
        state, archive, rows = self.state, self.state.archive, slice(self.state.archive.size)
        state.objective_scales = objective_scales
        state.pending = {ticket: (u, None) for ticket, (u, _) in state.pending.items()}
        state.explorer = MemeticState.create_initial(
            self._sum_task, np.random.default_rng(state.rng.integers(2**63))
        )
        self._explorer = MemeticSearch(self._sum_task, state.explorer)
        sums = self._compute_weighted_sums(archive.losses[rows, 0], -archive.losses[rows])
        self._explorer.observe(archive.u[rows], sums, archive.constraints[rows], origin="own")

    def _offer_explorer_elites(self) -> None:
        state, archive = self.state, self.state.archive
        if not (elites := state.explorer and state.explorer.elites) or not elites.size:
            return
        points = elites.u[: elites.size][elites.violation[: elites.size] <= 0]
        points = points[~(points[:, None] == archive.u[state.offered_rows]).all(axis=2).any(axis=1)]
        if not len(points):
            return
        for row in (
            self._task.space.geometry.compute_distances(points, archive.u[: archive.size])
            .argmin(axis=1)
            .tolist()
        ):
            if row not in state.offered_rows:
                state.offered_rows.append(row)
                state.continuation.add_start(self._task, archive, row, settings.SPACINGS[1])

    def _offer_front(self) -> None:
        for row in self.state.archive.front.tolist():
            self.state.continuation.add_start(self._task, self.state.archive, row, settings.SPACINGS[0])

    def _request_continuation(self, ticket: int, budget: int) -> FrontPointRequest | None:
        """Return the continuation's next request, unless exploration is below its fraction of the points."""
        state = self.state
        explored_fraction = state.exploration_count / (state.exploration_count + state.continuation_count + 1)
        is_final_phase = ticket >= settings.FINAL_PHASE_START * budget
        if not state.continuation.nodes and ticket >= budget / 2:  # the explorer has found no optimum in time
            self._offer_front()
        if explored_fraction < settings.EXPLORATION_FRACTION and not is_final_phase:
            return None
        max_level = settings.FIRST_FINE_LEVEL[self._task.objectives] - 1
        if is_final_phase or explored_fraction >= settings.LATE_EXPLORATION_FRACTION:
            max_level = len(settings.SPACINGS) + settings.DOMINATED_DELAY
        request = state.continuation.take_request(self._task, state.archive, max_level, ticket)
        state.continuation_count += request is not None
        return request

    def _request_mutation(self, ticket: int) -> FrontPointRequest | None:
        state = self.state
        if state.mutation_count * settings.MUTATION_INTERVAL >= state.exploration_count:
            return None
        if request := state.continuation.request_mutation(self._task, state.archive, state.rng, ticket):
            state.exploration_count += 1
            state.mutation_count += 1
        return request
