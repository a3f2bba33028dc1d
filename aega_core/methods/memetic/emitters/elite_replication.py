"""In a noisy study, further evaluations of the least certain elite."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aega_core.methods.memetic.basins.replication import REPLICATION_COUNT, EliteReplicationJob
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, RunningJobs
from aega_core.serialization import serializable

_WEIGHT = 0.1


@serializable
@dataclass
class ReplicationEmitter(Emitter):
    """Replicates the qualifying elite with the largest standard error."""

    name: ClassVar[str] = "replication"
    initial_job_cost: ClassVar[int] = 4

    def get_weight(self, context: SearchContext) -> float:
        return _WEIGHT * context.task.noisy

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        elites, rows = context.elites, context.elites.select_qualifying_rows()
        if not len(rows):
            return None
        row = rows[elites.error[rows].argmax()]
        return EliteReplicationJob(np.tile(elites.u[row], (REPLICATION_COUNT, 1)))
