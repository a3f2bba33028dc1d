"""Random restarts."""

import math
from dataclasses import dataclass
from typing import ClassVar

from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, RunningJobs
from aega_core.methods.memetic.emitters.screening import StartSelectionJob
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

_WEIGHT = 0.5
# The weight in a sparse study, where restarts also take the place of the sample.
_SPARSE_WEIGHT = 1.0
# The range of the initial radius, per √d.
_RADIUS_RANGE = (0.02, 0.1)
# The same in a sparse study. Long first steps on a smooth model pass over poor optima.
_SPARSE_RADIUS_RANGE = (0.07, 0.14)
# The fraction of restarts whose models ignore earlier evaluations. These find an optimum's close neighbours.
_INDEPENDENT_FRACTION = 0.3
# The maximum number of random candidates.
_MAX_CANDIDATE_COUNT = 10


@serializable
@dataclass
class RestartEmitter(Emitter):
    """Starts from a random point: where the space can be covered, one that is far from every elite."""

    name: ClassVar[str] = "restart"
    initial_job_cost: ClassVar[int] = 10

    def get_weight(self, context: SearchContext) -> float:
        return _SPARSE_WEIGHT if context.is_sparse else _WEIGHT

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job:
        if context.is_sparse:
            return _create_sparse_restart(context)
        radius = math.sqrt(context.dimensions) * context.sample_log_uniform(*_RADIUS_RANGE)
        count = int(context.sample_log_uniform(1, _MAX_CANDIDATE_COUNT))
        candidates = context.rng.random((count, context.dimensions))
        farthest = context.elite_index.find_nearest_batch(candidates)[1].argmax()
        is_independent = context.rng.random() < _INDEPENDENT_FRACTION
        points = context.geometry.snapped(candidates[[farthest]])
        return StartSelectionJob(points, radius, is_independent=is_independent, kind=Kind.EXPLORE)


def _create_sparse_restart(context: SearchContext) -> Job:
    """A uniform start. Spare workers evaluate points around it, which the first model needs anyway."""
    axis_radius = context.sample_log_uniform(*_SPARSE_RADIUS_RANGE)
    steps = axis_radius / 2 * context.rng.standard_normal((context.points_per_search, context.dimensions))
    points = context.geometry.snapped(context.reflect_points(context.rng.random(context.dimensions) + steps))
    return StartSelectionJob(points, math.sqrt(context.dimensions) * axis_radius, kind=Kind.EXPLORE)
