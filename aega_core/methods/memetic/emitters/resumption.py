"""Jobs for a stagnant search, which recover what early stopping may have missed."""

import math

import numpy as np

from aega_core.methods.memetic.basins.elite_update import remove_elite
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.screening import StartSelectionJob
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.solvers import LocalSearchJob, StartPoint, start_local_search

# A job is due after this many evaluations per d + 1 without a success or a resumption.
_IDLE_EVALUATIONS_PER_AXIS = 10
# They must also be this fraction of all evaluations so far.
_IDLE_FRACTION = 1 / 8
# After this many evaluations, new local searches find more.
_MAX_ISSUED_COUNT = 3000
# Upper limit of a resumed search's initial radius.
_MAX_INITIAL_RADIUS = 0.05
# A neighbour search builds its own model, so it waits for this many evaluations per quadratic coefficient.
_IDLE_EVALUATIONS_PER_COEFFICIENT = 8
# The range of a neighbour search's distance from the elite.
_NEIGHBOR_DISTANCE_RANGE = (0.01, 0.04)
# That distance, in initial radii.
_RADII_PER_DISTANCE = 3
# In a basin narrower than this, the distance shrinks by a random factor.
_TYPICAL_WIDTH = 0.01
# The smallest such factor corresponds to this fraction of the basin's width.
_MIN_WIDTH_FRACTION = 0.1


def create_resumption_job(context: SearchContext) -> Job | None:
    """If one is due: resume the best search that stopped far from its optimum, or search beside an elite."""
    elites, progress, dimension = context.elites, context.progress, context.dimensions
    if progress.issued_count > _MAX_ISSUED_COUNT or not context.can_use_local_models:
        return None
    idle_count = progress.issued_count - max(progress.last_success_at, progress.last_resumption_at)
    is_idle = idle_count >= max(
        _IDLE_EVALUATIONS_PER_AXIS * (dimension + 1), _IDLE_FRACTION * progress.issued_count
    )
    if not (is_idle or context.is_sparse):
        return None
    rows = elites.get_ranked_rows()
    is_unfinished = ~elites.located[rows] & (elites.location_error[rows] > LOCATED_DISTANCE)
    rows = rows[is_unfinished & (elites.violation[rows] <= 0)]
    if not is_idle:
        # A search that was stopped as uncompetitive goes on as soon as the budget suffices for it.
        rows = rows[elites.fitness[rows] >= max(elites.threshold, context.get_competitive_fitness())]
        if not len(rows):
            return None
    if not len(rows) and idle_count < _IDLE_EVALUATIONS_PER_COEFFICIENT * math.comb(dimension + 2, 2):
        return None
    progress.last_resumption_at = progress.issued_count
    if not len(rows):
        return _create_neighbor_search(context)
    radius = min(float(elites.location_error[rows[0]]), _MAX_INITIAL_RADIUS)
    start = StartPoint(elites.get_point(rows[0]), radius, goal="resume")
    remove_elite(context, rows[0])
    return start_local_search(context, start)


def record_resumption_end(context: SearchContext, job: Job) -> None:
    """Restart the idle count after a neighbour search, since these would otherwise take every evaluation."""
    if isinstance(job, LocalSearchJob) and job.start.is_independent:
        context.progress.last_resumption_at = context.progress.issued_count


def _create_neighbor_search(context: SearchContext) -> Job | None:
    """A search for an elite's close neighbour, which searches that head for the elite stop short of.

    It starts from the better of two points on opposite sides of the elite.
    """
    elites, rows = context.elites, context.elites.select_qualifying_rows()
    if not len(rows) or context.is_mixed:
        return None
    row = rows[elites.hop_count[rows].argmin()]
    elites.hop_count[row] += 1
    distance = context.sample_log_uniform(*_NEIGHBOR_DISTANCE_RANGE)
    direction = context.rng.standard_normal(context.dimensions)
    width = context.sample_log_uniform(_MIN_WIDTH_FRACTION * float(elites.width[row]), _TYPICAL_WIDTH)
    distance *= min(width / _TYPICAL_WIDTH, 1.0)
    # Each coordinate moves as far as it would in two dimensions.
    distance *= math.sqrt(max(context.dimensions / 2, 1))
    points = elites.u[row] + np.outer([distance, -distance], direction / np.linalg.norm(direction))
    points = context.reflect_points(points)
    radius = distance / _RADII_PER_DISTANCE
    return StartSelectionJob(context.geometry.snapped(points), radius, is_independent=True)
