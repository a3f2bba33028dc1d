"""The running jobs, and the routing of each result to its job by ticket."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.basins.deduplication import DuplicateTestJob, finish_local_search
from aega_core.methods.memetic.basins.degeneracy import IsolationTestJob
from aega_core.methods.memetic.basins.elite_update import LocalOptimum
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.noise_jobs import DiscontinuityTestJob
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers import LocalSearchJob
from aega_core.methods.protocol import Proposal
from aega_core.serialization import serializable

# The weight of the latest local search in `SearchProgress.local_search_cost`.
_COST_SMOOTHING = 0.2
# The maximum number of coordinates in planned points: two of the largest batches that the server gives.
_MAX_PLANNED_COORDINATES = 20_000_000


@serializable
@dataclass
class JobEntry:
    """One job and the state of its points.

    Attributes:
        emitter_name: the emitter that is charged for it.
        unsent_count: how many of `job.points` are still to be issued.
        pending: ticket → point, for those issued.
        received: (ticket, point, fitness, violation, constraints[, residuals]) since the job last advanced.
        cost: the number of points issued to it and to its predecessors.
        has_searched: whether any of them was a local search.
    """

    job: Job
    emitter_name: str
    unsent_count: int
    pending: dict[int, Floats] = field(default_factory=dict)
    received: list[tuple[Any, ...]] = field(default_factory=list)
    cost: int = 0
    has_searched: bool = False


@serializable
@dataclass
class JobQueue:
    """The entries by id, oldest first. The oldest job is nearest to completion, so it is served first.

    Attributes:
        entry_ids: ticket → entry id, for pending points.
        unbooked_costs: emitter name → points issued to its running jobs.
    """

    entries: dict[int, JobEntry] = field(default_factory=dict)
    entry_ids: dict[int, int] = field(default_factory=dict)
    unbooked_costs: dict[str, int] = field(default_factory=dict)
    last_entry_id: int = 0
    issued_count: int = 0

    def append_job(self, job: Job, emitter_name: str) -> int:
        """Add a job at the end, and return its entry's id."""
        self.last_entry_id += 1
        self.entries[self.last_entry_id] = JobEntry(job, emitter_name, len(job.points))
        return self.last_entry_id

    def prepend_job(self, job: Job, emitter_name: str) -> None:
        """Add a job at the front."""
        entry_id = self.append_job(job, emitter_name)
        self.entries = {entry_id: self.entries.pop(entry_id), **self.entries}

    def sort_by_promise(self) -> None:
        """Order the exploring searches by their iterates, after all other jobs.

        When the workers no longer suffice for all searches, the worst wait, as in successive halving.
        """

        def get_rank(item: tuple[int, JobEntry]) -> tuple[float, float]:
            job = item[1].job
            if not isinstance(job, LocalSearchJob) or job.start.goal == "polish":
                return -math.inf, 0.0
            return 0.0, -job.iterate.fitness

        self.entries = dict(sorted(self.entries.items(), key=get_rank))

    def issue_points(
        self, entry_id: int, max_count: int, context: SearchContext, builder: ProposalBuilder
    ) -> None:
        """Move up to `max_count` of an entry's unsent points into `builder`."""
        entry = self.entries[entry_id]
        points = entry.job.points
        start = len(points) - entry.unsent_count
        points = points[start : start + max_count]
        entry.unsent_count -= len(points)
        self._issue_tickets(entry_id, points, context, builder)

    def issue_extra_points(
        self, entry_id: int, max_count: int, context: SearchContext, builder: ProposalBuilder
    ) -> None:
        """Keep workers busy while a population-based solver waits for stragglers."""
        entry = self.entries[entry_id]
        count = min(max_count, len(entry.job.points) - len(entry.pending))
        if count > 0 and isinstance(entry.job, LocalSearchJob) and entry.job.accepts_extra_points:
            self._issue_tickets(entry_id, entry.job.sample_extra_points(context, count), context, builder)

    def replan_local_searches(self, context: SearchContext) -> None:
        """Let each local search with no issued point plan again, on all results so far."""
        for entry in self.entries.values():
            if isinstance(entry.job, LocalSearchJob) and not (entry.pending or entry.received):
                entry.job.replan_points(context)
                entry.unsent_count = len(entry.job.points)

    def list_active_iterates(self) -> list[EvaluatedPoint]:
        """The iterate of each local search that awaits results."""
        jobs = [entry.job for entry in self.entries.values() if entry.pending or entry.unsent_count]
        return [job.iterate for job in jobs if isinstance(job, LocalSearchJob)]

    def list_local_searches(self) -> list[LocalSearchJob]:
        """The running local searches, including those interrupted by a discontinuity test."""
        jobs = [entry.job for entry in self.entries.values()]
        searches = [job.local_search if isinstance(job, DiscontinuityTestJob) else job for job in jobs]
        return [search for search in searches if isinstance(search, LocalSearchJob)]

    def list_optima_under_test(self) -> list[LocalOptimum]:
        """The optima that await a test before they enter the elite archive."""
        jobs = [entry.job for entry in self.entries.values()]
        return [job.optimum for job in jobs if isinstance(job, DuplicateTestJob | IsolationTestJob)]

    def get_pending_points(self, dimensions: int) -> Floats:
        """(n, d) points whose results are awaited."""
        points = [point for entry in self.entries.values() for point in entry.pending.values()]
        return np.reshape(points, (len(points), dimensions))

    def select_for_archive(self, tickets: list[int], by_default: bool) -> tuple[list[int], list[Floats]]:
        """The indices and points of the tickets that belong in the evaluation archive.

        A job decides by its `uses_models`, since a population's points would crowd out the others. For a job
        without that attribute, `by_default` decides.
        """
        indices, points = [], []
        for index, ticket in enumerate(tickets):
            entry = self.find_entry(ticket)
            if entry and getattr(entry.job, "uses_models", by_default):
                indices.append(index)
                points.append(entry.pending[ticket])
        return indices, points

    def find_entry(self, ticket: int) -> JobEntry | None:
        """The entry that waits for `ticket`, if one still does."""
        return self.entries[self.entry_ids[ticket]] if ticket in self.entry_ids else None

    def store_result(
        self, ticket: int, result: tuple[float, float, list[float]], residuals: Floats | None
    ) -> int | None:
        """Store (fitness, violation, constraints). Return the entry's id if its job has all its results."""
        entry_id = self.entry_ids.pop(ticket, None)
        if entry_id is None:
            return None
        entry = self.entries[entry_id]
        needs_residuals = residuals is not None and isinstance(entry.job, LocalSearchJob | IsolationTestJob)
        entry.received.append((ticket, entry.pending.pop(ticket), *result, *[residuals] * needs_residuals))
        return entry_id if len(entry.received) == len(entry.job.points) else None

    def advance_job(self, entry_id: int, context: SearchContext) -> JobEntry | None:
        """Pass a job its results. If it has finished, remove and return its entry."""
        entry = self.entries[entry_id]
        job, (_, *columns) = entry.job, zip(*sorted(entry.received), strict=True)
        entry.received = []
        successor = job.process_results(context, EvaluatedBatch(*map(np.array, columns)))
        keeps_pending = False
        if isinstance(job, LocalSearchJob):
            entry.has_searched = True
            if successor is None:
                successor = finish_local_search(context, job)
            elif successor is job:
                successor = DiscontinuityTestJob.create_after_step(context, job) or job
                keeps_pending = successor is job and job.accepts_extra_points
        if entry.pending and not keeps_pending:
            for ticket in entry.pending:
                del self.entry_ids[ticket]
            entry.pending = {}
        if successor is None:
            if entry.has_searched:
                progress = context.progress
                weight = _COST_SMOOTHING if progress.local_search_cost else 1
                progress.local_search_cost += weight * (entry.cost - progress.local_search_cost)
            return self._remove_entry(entry_id)
        entry.job, entry.unsent_count = successor, max(len(successor.points) - len(entry.pending), 0)
        return None

    def evict_if_too_large(self, entry_id: int) -> JobEntry | None:
        """Remove and return a local search that has not begun, if such plans would exhaust the memory.

        A large batch opens many one-point jobs. Each becomes a search, whose poll holds 2 d² coordinates.
        """
        entry = self.entries[entry_id]
        is_new_search = isinstance(entry.job, LocalSearchJob) and not entry.has_searched
        if is_new_search and len(self.entries) * entry.job.points.size > _MAX_PLANNED_COORDINATES:
            return self._remove_entry(entry_id)
        return None

    def _remove_entry(self, entry_id: int) -> JobEntry:
        entry = self.entries.pop(entry_id)
        self.unbooked_costs[entry.emitter_name] -= entry.cost
        return entry

    def _issue_tickets(
        self, entry_id: int, points: Floats, context: SearchContext, builder: ProposalBuilder
    ) -> None:
        if not math.isfinite(points.sum()):
            # Values near the largest float overflow a model.
            points = np.where(np.isfinite(points), points, context.rng.random(points.shape))
            points = context.geometry.snapped(points)
        if context.has_known_constraints:
            points = context.repair_points(points)
        entry, tickets = self.entries[entry_id], range(self.issued_count, self.issued_count + len(points))
        self.issued_count += len(points)
        entry.cost += len(points)
        self.unbooked_costs[entry.emitter_name] = self.unbooked_costs.get(entry.emitter_name, 0) + len(points)
        entry.pending.update(zip(tickets, points, strict=True))
        self.entry_ids.update(dict.fromkeys(tickets, entry_id))
        builder.points.append(points)
        builder.kinds += [entry.job.kind] * len(points)


@dataclass
class ProposalBuilder:
    """Collects the points of one proposal. Their tickets are consecutive."""

    first_ticket: int
    points: list[Floats] = field(default_factory=list)
    kinds: list[int] = field(default_factory=list)

    def build_proposal(self) -> Proposal:
        """The proposal, which must have at least one point."""
        tickets = np.arange(self.first_ticket, self.first_ticket + len(self.kinds))
        return Proposal(tickets, np.concatenate(self.points), np.array(self.kinds))
