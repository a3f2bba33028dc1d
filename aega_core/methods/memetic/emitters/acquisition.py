"""Leads the first evaluations of a constrained study by expected improvement, and then rests.

Local searches cannot tell which feasible region is best, and global models can. At the end, a local search
starts from the best point, since only that can show it to be an optimum.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aega_core.methods.memetic.acquisition.planner import AcquisitionPlanner, supports_acquisition
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, EvaluationJob, RunningJobs
from aega_core.methods.memetic.emitters.screening import screen_start
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# Its weight while it leads. It is far above that of all other emitters.
_LEADING_WEIGHT = 1000.0
# It ends after this number of evaluations per axis, and at the latest after the following number.
_EVALUATIONS_PER_AXIS = 10
_MAX_EVALUATION_COUNT = 150
# The initial radius of the local search from the best point.
_START_RADIUS = 0.02


def uses_acquisition(context: SearchContext) -> bool:
    """Return whether a constraint needs an evaluation, and no guesses or residuals give a better start."""
    task = context.task
    return (
        task.constraints > (len(task.known.columns) if task.known else 0)
        and not (task.guesses or task.residuals or context.is_mixed)
        and context.can_use_local_models
        and supports_acquisition(task)
    )


@serializable
@dataclass
class AcquisitionEmitter(Emitter):
    """The state of the acquisition.

    Attributes:
        pending_count: its points whose results are awaited.
        is_start_due: whether it has proposed points, and the local search from the best is yet to start.
        has_ended: whether it proposes no more points.
    """

    name: ClassVar[str] = "acquisition"
    initial_job_cost: ClassVar[int] = 1
    yields_to_local_searches: ClassVar[bool] = False

    planner: AcquisitionPlanner = field(default_factory=AcquisitionPlanner)
    pending_count: int = 0
    is_start_due: bool = False
    has_ended: bool = False

    def get_weight(self, context: SearchContext) -> float:
        if self.has_ended:
            return _LEADING_WEIGHT * (self.is_start_due and not self.pending_count)
        is_early = context.progress.issued_count < _get_max_evaluation_count(context)
        return _LEADING_WEIGHT * (self.is_start_due or (is_early and uses_acquisition(context)))

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        archive, pending = context.evaluations, running.get_pending_points(context.dimensions)
        results = archive.select_rows(slice(archive.size))
        is_late = archive.size + len(pending) >= _get_max_evaluation_count(context)
        self.has_ended |= self.is_start_due and (is_late or self.planner.has_converged(context.task))
        if self.has_ended:
            if self.pending_count or not (self.is_start_due and archive.size):
                return None
            self.is_start_due = False
            return screen_start(
                context, StartPoint(archive.get_point(results.rank_rows()[0]), _START_RADIUS), False
            )
        point = self.planner.propose_point(
            context.task, context.rng, results.u, -results.fitness[:, None], results.constraints, pending
        )
        if point is None:
            return None
        self.pending_count, self.is_start_due = self.pending_count + 1, True
        return EvaluationJob(Kind.EXPLORE, np.array([point]))

    def record_job(self, context: SearchContext, job: Job, cost: int, reward: float) -> None:
        self.pending_count -= isinstance(job, EvaluationJob)


def _get_max_evaluation_count(context: SearchContext) -> int:
    return min(_EVALUATIONS_PER_AXIS * (context.dimensions + 1), _MAX_EVALUATION_COUNT)
