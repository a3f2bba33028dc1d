"""The interface of an emitter. `registry.py` lists the implementations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import LocalSearchJob
from aega_core.methods.memetic.solvers.batch_points import propose_supporting_point
from aega_core.methods.protocol import Kind, Task
from aega_core.serialization import serializable


class RunningJobs(Protocol):
    """What an emitter may know of the job queue."""

    def list_local_searches(self) -> list[LocalSearchJob]:
        """The running local searches."""

    def get_pending_points(self, dimensions: int) -> Floats:
        """(n, d) points whose results are awaited."""


class Emitter(ABC):
    """A source of jobs. A subclass is a `@serializable` dataclass, and draws only on `context.rng`.

    Attributes:
        name: its key in the statistics.
        initial_job_cost: the expected evaluations per job and per d + 1, before any is measured.
        yields_to_local_searches: whether the scheduler may give its turn to a running local search.
    """

    name: ClassVar[str]
    initial_job_cost: ClassVar[int]
    yields_to_local_searches: ClassVar[bool] = True

    @classmethod
    def create_for(cls, task: Task, rng: np.random.Generator) -> Self:
        """The emitter before any evaluation."""
        return cls()

    @abstractmethod
    def get_weight(self, context: SearchContext) -> float:
        """Its relative share of the evaluations before rewards count. 0 switches it off."""

    @abstractmethod
    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        """A new job, or None if it has nothing to propose now."""

    def record_job(self, context: SearchContext, job: Job, cost: int, reward: float) -> None:  # noqa: B027
        """Learn from a finished `job`: one that it created, or the last successor of one."""

    def discard_starts(self) -> None:  # noqa: B027
        """Drop any queued start points, because the results behind them proved wrong."""


@serializable
@dataclass
class EvaluationJob:
    """Evaluates `points` and keeps the columns of the results for `Emitter.record_job`."""

    kind: Kind
    points: Floats
    columns: tuple[Floats, ...] = ()

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> None:
        """Store the results."""
        self.columns = results.columns


def create_supporting_job(context: SearchContext, running: RunningJobs) -> Job | None:
    """A point that improves the model of a running local search, if a spare worker is best used so."""
    if context.progress.pending_count < 2:
        return None
    pending = running.get_pending_points(context.dimensions)
    points = propose_supporting_point(context, running.list_local_searches(), pending)
    return None if points is None else EvaluationJob(Kind.CLIMB, points)
