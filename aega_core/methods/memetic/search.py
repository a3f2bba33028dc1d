"""The memetic search as `Optimizer` sees it: a job queue that the scheduler keeps filled."""

import math
from dataclasses import dataclass, field
from itertools import islice
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, compute_violation
from aega_core.methods.memetic.archive.elites import EliteArchive
from aega_core.methods.memetic.archive.evaluations import EvaluationArchive
from aega_core.methods.memetic.basins import recovery
from aega_core.methods.memetic.basins.deduplication import DuplicateTestJob
from aega_core.methods.memetic.basins.elite_update import remove_elite_at
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.sample import get_sample_capacity
from aega_core.methods.memetic.emitters.screening import ScreeningJob, StartSelectionJob
from aega_core.methods.memetic.emitters.warm_start import ValidationJob
from aega_core.methods.memetic.goals.optima import report_optima
from aega_core.methods.memetic.job_queue import JobQueue, ProposalBuilder
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.precision.noise_estimate import NoiseEstimate
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.progress import SearchProgress
from aega_core.methods.memetic.scheduler import PRIORITY, Scheduler
from aega_core.methods.memetic.solvers import LocalSearchJob, StartPoint
from aega_core.methods.protocol import Elites, Errors, Kind, Origin, Proposal, Task
from aega_core.serialization import serializable

# With n evaluations to the nearer end of the study, the default batch size is
# `1 + n // _BATCH_LINEAR_DIVISOR + (n // _BATCH_QUADRATIC_DIVISOR) ** 2`, up to `_MAX_BATCH_SIZE`.
_BATCH_LINEAR_DIVISOR = 150
_BATCH_QUADRATIC_DIVISOR = 500
_MAX_BATCH_SIZE = 128
# While local models are in use, n is divided by this.
_MODEL_BATCH_DIVISOR = 3
# By default, the remaining budget must cover the running jobs this many times before another one starts.
_MIN_JOB_GENERATIONS = 20
# The initial radius of a search from a user's guess.
_GUESS_RADIUS = 0.05
# The initial radius of a search from a best point that no search has claimed.
_UNCLAIMED_RADIUS = 0.02
# After this many imported results have proved wrong, all unverified ones are discarded.
_MAX_CONTRADICTION_COUNT = 3
# More observed results than this per axis replace the sample's current round.
_OBSERVED_SAMPLE_PER_AXIS = 4
# At least this many of them enter the sample.
_MIN_OBSERVED_SAMPLE_SIZE = 64


@serializable
@dataclass
class MemeticState:
    """The complete state of the search.

    Attributes:
        best: the best evaluation so far.
        is_best_unclaimed: whether possibly no local search is heading for `best`.
        observed_count: the results that it did not propose.
        contradiction_count: the imported results that have proved wrong.
    """

    rng: np.random.Generator
    elites: EliteArchive
    evaluations: EvaluationArchive
    scheduler: Scheduler
    tolerances: ValueTolerances
    jobs: JobQueue = field(default_factory=JobQueue)
    progress: SearchProgress = field(default_factory=SearchProgress)
    best: EvaluatedPoint | None = None
    is_best_unclaimed: bool = False
    observed_count: int = 0
    improvement_count: int = 0
    contradiction_count: int = 0

    @classmethod
    def create_initial(cls, task: Task, rng: np.random.Generator) -> Self:
        """The state before any evaluation."""
        elites = EliteArchive.create_empty(task.space.dimensions, task.constraints)
        tolerances = ValueTolerances(task.resolution, NoiseEstimate.create_empty(task.constraints))
        return cls(
            rng, elites, EvaluationArchive.create_empty(task), Scheduler.create_for(task, rng), tolerances
        )


class MemeticSearch:
    """Implements `Search`.

    NumPy's warnings are off: a penalty such as 1e300 overflows a local model, and CMA-ES then takes over.
    """

    def __init__(self, task: Task, state: MemeticState) -> None:
        self.state = state
        self.context = SearchContext(
            task, state.rng, state.tolerances, state.elites, state.evaluations, state.progress
        )
        self.context.get_active_iterates = state.jobs.list_active_iterates
        self.context.outside_evaluations = state.scheduler.surrogate.outside

    @property
    def improvements(self) -> int:
        """A count that rises whenever an optimum is found or improved."""
        return self.state.improvement_count

    @np.errstate(all="ignore")
    def propose(self, count: int | None, remaining: int) -> Proposal:
        """Take points from the running jobs first, and start new jobs for the rest."""
        state, jobs, context, progress = self.state, self.state.jobs, self.context, self.state.progress
        progress.issued_count = jobs.issued_count + state.observed_count
        progress.remaining_count, progress.pending_count = remaining, len(jobs.entry_ids)
        min_count, max_count = count or self._get_default_batch_size(), count or remaining
        progress.worker_count = progress.pending_count + min_count
        builder = ProposalBuilder(jobs.issued_count)
        if context.is_sparse and context.points_per_search > 1:
            jobs.sort_by_promise()
        if (job := state.scheduler.create_urgent_polish(context, jobs)) is not None:
            jobs.prepend_job(job, PRIORITY)
        for entry_id, entry in jobs.entries.items():
            if entry.unsent_count:
                jobs.issue_points(entry_id, max_count - len(builder.kinds), context, builder)
                if len(builder.kinds) >= min_count:
                    return builder.build_proposal()
        for entry_id, entry in jobs.entries.items():
            if entry.received and len(builder.kinds) < min_count:
                jobs.issue_extra_points(entry_id, max_count - len(builder.kinds), context, builder)
        if state.is_best_unclaimed and state.best and state.scheduler.sample.round_count:
            state.is_best_unclaimed = False
            state.scheduler.priority_starts.append(StartPoint(state.best, _UNCLAIMED_RADIUS))
        job_cost = max(
            [progress.local_search_cost, *(entry.cost for entry in islice(jobs.entries.values(), 1))]
        )
        while len(builder.kinds) < min_count:
            is_queue_full = len(jobs.entries) * _MIN_JOB_GENERATIONS * job_cost > remaining
            if count is None and builder.kinds and is_queue_full:
                break
            entry_id = jobs.append_job(*state.scheduler.select_job(context, jobs))
            jobs.issue_points(entry_id, max_count - len(builder.kinds), context, builder)
        return builder.build_proposal()

    @np.errstate(all="ignore")
    def receive(
        self, tickets: Ints, fitness: Floats, constraints: Floats, residuals: Floats | None = None
    ) -> None:
        """Store results, and advance each job that has all of its results."""
        jobs, context = self.state.jobs, self.context
        violation = compute_violation(fitness, constraints)
        row = argsort_best_first(fitness, violation)[0]
        if entry := jobs.find_entry(ticket := int(tickets[row])):
            point = EvaluatedPoint(
                entry.pending[ticket], float(fitness[row]), float(violation[row]), constraints[row]
            )
            self._update_best(point, _leaves_points_unclaimed(entry.job))
        rows, u = jobs.select_for_archive(tickets.tolist(), context.can_use_local_models)
        if rows:
            results = EvaluatedBatch(np.array(u), fitness[rows], violation[rows], constraints[rows])
            context.record_evaluations(results, None if residuals is None else residuals[rows])
        outcomes = zip(fitness.tolist(), violation.tolist(), constraints.tolist(), strict=True)
        for row, (ticket, outcome) in enumerate(zip(tickets.tolist(), outcomes, strict=True)):
            entry_id = jobs.store_result(ticket, outcome, None if residuals is None else residuals[row])
            if entry_id is not None:
                self._advance_job(entry_id)
        if (
            context.progress.pending_count > 1
            and context.progress.remaining_count == 1
            and not jobs.entry_ids
        ):
            # The budget is spent, and the workers' last results came in after most searches had planned.
            jobs.replan_local_searches(context)

    @np.errstate(all="ignore")
    def observe_outside(
        self, u: Floats, fitness: Floats, constraints: Floats, residuals: Floats | None = None
    ) -> None:
        """Keep results outside the space for the models. They are never listed."""
        results = EvaluatedBatch(u, fitness, compute_violation(fitness, constraints), constraints)
        self.state.scheduler.surrogate.record_outside_results(self.context, results, residuals)

    @np.errstate(all="ignore")
    def observe(
        self,
        u: Floats,
        fitness: Floats,
        constraints: Floats,
        residuals: Floats | None = None,
        origin: Origin = "added",
    ) -> None:
        """Take results that it did not propose."""
        results = EvaluatedBatch(u, fitness, compute_violation(fitness, constraints), constraints)
        state, sample, context = self.state, self.state.scheduler.sample, self.context
        self._update_best(results.get_best(), is_unclaimed=origin != "start")
        state.observed_count += len(u)
        if context.can_use_local_models:
            rows = recovery.select_rows_to_archive(context, results)
            context.record_evaluations(
                results.select_rows(rows), None if residuals is None else residuals[rows], origin == "added"
            )
        if origin == "start":
            guesses = [
                results.get_point(row) for row in results.rank_rows()[::-1] if fitness[row] > -math.inf
            ]
            state.scheduler.priority_starts += [
                StartPoint(guess.with_coordinates(guess.u.copy()), _GUESS_RADIUS, is_refinement=True)
                for guess in guesses
            ]
            return
        spare_capacity = 2 * get_sample_capacity(context.dimensions) - len(sample.u)
        if len(u) > _OBSERVED_SAMPLE_PER_AXIS * context.dimensions > 0:
            sample.target_size, max_count = 1, max(spare_capacity // 2, _MIN_OBSERVED_SAMPLE_SIZE)
            sample.add_results(context, recovery.thin_results(results, max_count))
            if origin == "added" or not context.elites.size:
                recovery.recover_elites(context, results)
        elif spare_capacity > 0:
            sample.add_results(context, results)

    @np.errstate(all="ignore")
    @np.errstate(all="ignore")
    def adopt(self, elites: Elites, constraints: Floats) -> None:
        """Take over the optima that were reported to the user."""
        recovery.adopt_elites(self.context, elites, constraints)

    def errors(self) -> Errors:
        """The measured noise: for the value at least its rounding, and in a noisy study its scatter."""
        state, elites, deviation = self.state, self.state.elites, 0.0
        if self.context.task.noisy:
            rows = np.flatnonzero(elites.replication_count[: elites.size] > 1).tolist()
            deviation = float(np.median([*map(elites.get_noise, rows)] or [0.0]))
        elif state.best and len(self.context.continuous_axes):
            deviation = state.tolerances.get_noise_deviation(state.best.fitness)
        return Errors(deviation, state.tolerances.noise_estimate.constraint_errors.copy())

    @np.errstate(all="ignore")
    def elites(self) -> Elites:
        """The elite archive, the running local searches, and the best point so far."""
        return report_optima(self.context, self.state.jobs, self.state.best)

    def _get_default_batch_size(self) -> int:
        """Parallel jobs share no results and may not finish, so batches are small at both ends."""
        count = min(self.state.progress.issued_count, self.state.progress.remaining_count)
        if self.context.can_use_local_models:
            count //= _MODEL_BATCH_DIVISOR
        return min(
            1 + count // _BATCH_LINEAR_DIVISOR + (count // _BATCH_QUADRATIC_DIVISOR) ** 2, _MAX_BATCH_SIZE
        )

    def _advance_job(self, entry_id: int) -> None:
        """Pass an entry's job its results, and book the job if it leaves the queue."""
        state, context = self.state, self.context
        context.reward = 0.0
        if (entry := state.jobs.advance_job(entry_id, context)) is not None:
            state.improvement_count += context.reward > 0
            state.scheduler.record_finished(context, entry, context.reward)
            state.is_best_unclaimed |= self._has_abandoned_best(entry.job)
            if isinstance(entry.job, ValidationJob) and entry.job.correction is not None:
                self._correct_import(entry.job.start.point, entry.job.correction)
        elif (entry := state.jobs.evict_if_too_large(entry_id)) is not None:
            assert isinstance(entry.job, LocalSearchJob)
            state.scheduler.record_evicted(entry, entry.job.start)

    def _has_abandoned_best(self, job: Job) -> bool:
        """Whether `job` is a local search that improved the best point and then stopped early."""
        best = self.state.best
        if not isinstance(job, LocalSearchJob) or best is None or best.violation > 0:
            return False
        tie = self.state.tolerances.get_tie_tolerance(best.fitness)
        return (
            job.outcome in ("stalled", "below_threshold", "overtaken")
            and not best.is_better_than(job.iterate, tie)
            and job.iterate.is_better_than(job.start.point, tie)
        )

    def _update_best(self, point: EvaluatedPoint, is_unclaimed: bool) -> None:
        state, best = self.state, self.state.best
        if point.fitness == -math.inf or (best and not point.is_better_than(best)):
            return
        tie = state.tolerances.get_tie_tolerance(point.fitness)
        state.improvement_count += best is None or point.is_better_than(best, tie)
        u = self.context.geometry.clip_to_cube(point.u)
        state.best = EvaluatedPoint(u, point.fitness, point.violation, point.constraints.copy())
        state.is_best_unclaimed = is_unclaimed
        state.tolerances.record_best(point.fitness)

    def _correct_import(self, imported: EvaluatedPoint, evaluated: EvaluatedPoint) -> None:
        """Replace an imported result by the study's own."""
        state, context, evaluations = self.state, self.context, self.state.evaluations
        state.contradiction_count += abs(evaluated.fitness - imported.fitness) > 0
        distrusts_imports = state.contradiction_count >= _MAX_CONTRADICTION_COUNT
        discarded_rows = np.flatnonzero(evaluations.is_unverified[: evaluations.size] & distrusts_imports)
        discarded_points = np.vstack([imported.u, evaluations.u[discarded_rows]])
        state.scheduler.sample.invalidate_points(discarded_points)
        for u in discarded_points:
            remove_elite_at(context, u)
        if len(discarded_rows):
            evaluations.keep_rows(np.setdiff1d(np.arange(evaluations.size), discarded_rows))
            context.reindex_archive()
            state.scheduler.discard_starts(context)
        state.scheduler.sample.calibrate_tolerances(context)
        state.best = None
        for point in [evaluated, *map(context.elites.get_point, context.elites.get_ranked_rows()[:1])]:
            self._update_best(point, is_unclaimed=True)
        if evaluations.size:
            self._update_best(evaluations.select_rows(slice(evaluations.size)).get_best(), is_unclaimed=True)


def _leaves_points_unclaimed(job: Job) -> bool:
    """Whether a new best point from `job` needs a local search of its own."""
    is_restart = isinstance(job, StartSelectionJob) and job.kind == Kind.EXPLORE
    return is_restart or isinstance(job, ScreeningJob | DuplicateTestJob)
