"""Selects the next job: one that has priority, or else one from the emitter that is due."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aega_core.methods.memetic import polishing
from aega_core.methods.memetic.allocation import EmitterStatistics, StrideAllocator
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.coordinate_swap import CoordinateSwapJob
from aega_core.methods.memetic.emitters.protocol import Emitter, create_supporting_job
from aega_core.methods.memetic.emitters.registry import EMITTER_TYPES
from aega_core.methods.memetic.emitters.resumption import create_resumption_job, record_resumption_end
from aega_core.methods.memetic.emitters.sample import SampleEmitter
from aega_core.methods.memetic.emitters.screening import pop_start_job
from aega_core.methods.memetic.emitters.surrogate import SurrogateEmitter
from aega_core.methods.memetic.emitters.warm_start import ValidationJob
from aega_core.methods.memetic.job_queue import JobEntry, JobQueue
from aega_core.methods.memetic.noise_jobs import NoiseEstimationJob
from aega_core.methods.memetic.solvers import StartPoint, start_local_search
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable

# In place of an emitter's name, for jobs that run whatever the emitters' rewards are.
PRIORITY = "priority"
# The initial radius of a polish is this multiple of the location error.
_POLISH_RADIUS_FACTOR = 3
# Upper limit of that radius.
_MAX_POLISH_RADIUS = 0.05


@serializable
@dataclass
class Scheduler:
    """The emitters, their statistics, and the start points that have priority.

    Attributes:
        priority_starts: guesses, validated imports and unclaimed best points; the next one last.
        swap_threshold: the best elite gets a `CoordinateSwapJob` when its fitness exceeds this.
    """

    emitters: dict[str, Emitter]
    allocator: StrideAllocator
    priority_starts: list[StartPoint] = field(default_factory=list)
    swap_threshold: float = -math.inf

    @classmethod
    def create_for(cls, task: Task, rng: np.random.Generator) -> Self:
        """The scheduler before any evaluation."""
        emitters = {emitter_type.name: emitter_type.create_for(task, rng) for emitter_type in EMITTER_TYPES}
        statistics = {
            name: EmitterStatistics(emitter.initial_job_cost * (task.space.dimensions + 1))
            for name, emitter in emitters.items()
        }
        return cls(emitters, StrideAllocator(statistics))

    @property
    def sample(self) -> SampleEmitter:
        """The emitter that opens the study, and that supplies points when no other can."""
        emitter = self.emitters[SampleEmitter.name]
        assert isinstance(emitter, SampleEmitter)
        return emitter

    @property
    def surrogate(self) -> SurrogateEmitter:
        """The emitter that stores the results outside the space."""
        emitter = self.emitters[SurrogateEmitter.name]
        assert isinstance(emitter, SurrogateEmitter)
        return emitter

    def select_job(self, context: SearchContext, jobs: JobQueue) -> tuple[Job, str]:
        """A new job, and the name of the emitter that is charged for it."""
        if self.sample.round_count:
            if (job := self._create_priority_job(context)) is not None:
                return job, PRIORITY
            weights = {name: weight for name, e in self.emitters.items() if (weight := e.get_weight(context))}
            for name in self.allocator.rank_emitters(weights, jobs.unbooked_costs):
                emitter = self.emitters[name]
                job = create_supporting_job(context, jobs) if emitter.yields_to_local_searches else None
                if (job := job or emitter.create_job(context, jobs)) is not None:
                    self.allocator.record_start(name)
                    return job, name
                self.allocator.record_skip(name)
        self.allocator.record_start(SampleEmitter.name)
        return self.sample.create_sampling_job(context), SampleEmitter.name

    def create_urgent_polish(self, context: SearchContext, jobs: JobQueue) -> Job | None:
        """A polish that goes before the running jobs, which might otherwise spend the rest of the budget."""
        elites, progress = context.elites, context.progress
        if context.is_sparse and (due_row := polishing.select_elite_to_polish(context)) is not None:
            polish_count = sum(search.start.goal == "polish" for search in jobs.list_local_searches())
            if polish_count * context.dimensions < progress.worker_count:
                return _start_polish(context, due_row)
        cost = polishing.estimate_polish_cost(context, smooth=True)
        if progress.remaining_count > cost + progress.pending_count or not elites.size:
            return None
        row = int(elites.get_ranked_rows()[0])
        is_due = elites.unpolished[row] and elites.fitness[row] >= context.tolerances.best
        return _start_polish(context, row) if is_due else None

    def record_finished(self, context: SearchContext, entry: JobEntry, reward: float) -> None:
        """Book a finished job, and pass it to its emitter."""
        job, name = entry.job, entry.emitter_name
        if name == PRIORITY:
            record_resumption_end(context, job)
        else:
            self.allocator.record_end(name, entry.cost, reward)
        if isinstance(job, ValidationJob) and job.correction is None:
            self.priority_starts.append(job.start)
        elif isinstance(job, CoordinateSwapJob):
            self.priority_starts += job.starts
        elif name != PRIORITY:
            self.emitters[name].record_job(context, job, entry.cost, reward)

    def record_evicted(self, entry: JobEntry, start: StartPoint) -> None:
        """Book a job whose local search must wait until a batch has room for it."""
        if entry.emitter_name != PRIORITY:
            self.allocator.record_end(entry.emitter_name, entry.cost, 0.0)
        self.priority_starts.append(start)

    def discard_starts(self, context: SearchContext) -> None:
        """Drop all queued start points."""
        self.priority_starts.clear()
        for emitter in self.emitters.values():
            emitter.discard_starts()
        self.sample.begin_round(context)

    def _create_priority_job(self, context: SearchContext) -> Job | None:
        job = (
            NoiseEstimationJob.create_if_due(context)
            or pop_start_job(context, self.priority_starts, with_probes=False)
            or self._create_swap_job(context)
        )
        if job is not None:
            return job
        row = polishing.select_elite_to_polish(context)
        return create_resumption_job(context) if row is None else _start_polish(context, row)

    def _create_swap_job(self, context: SearchContext) -> Job | None:
        elites = context.elites
        if not (context.has_known_constraints and elites.size):
            return None
        row = int(elites.get_ranked_rows()[0])
        if (fitness := elites.fitness[row]) <= self.swap_threshold:
            return None
        self.swap_threshold = fitness + context.tolerances.get_tie_tolerance(fitness)
        return CoordinateSwapJob.create_for(context, row)


def _start_polish(context: SearchContext, row: int) -> Job:
    elites = context.elites
    elites.unpolished[row] = False
    radius = min(_POLISH_RADIUS_FACTOR * float(elites.location_error[row]), _MAX_POLISH_RADIUS)
    start = StartPoint(elites.get_point(row), radius or polishing.LOCATED_DISTANCE, goal="polish")
    return start_local_search(context, start)
