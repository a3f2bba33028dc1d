"""Points for idle workers near a local search's next step. They improve its model, and so save batches."""

from collections.abc import Iterable

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import clip_to_cube, compute_norm
from aega_core.methods.memetic.solvers import settings
from aega_core.methods.memetic.solvers.local_search import LocalSearchJob


def propose_supporting_point(
    context: SearchContext, local_searches: Iterable[LocalSearchJob], pending_points: Floats
) -> Floats | None:
    """Return one point, shape (1, dimensions), or None if the worker should explore instead.

    Args:
        context: the shared state of the search.
        local_searches: the running local searches.
        pending_points: shape (count, dimensions), the points whose results are awaited.
    """
    progress = context.progress
    candidates = [job for job in local_searches if job.can_replan]
    if progress.pending_count < 2 or not candidates:
        return None
    batch_count = settings.LOCAL_SEARCH_BATCHES + settings.LOCAL_SEARCH_BATCHES_PER_AXIS * len(
        context.continuous_axes
    )
    # At 1, the remaining batches just suffice for one new local search.
    urgency = batch_count * progress.pending_count / max(progress.remaining_count, 1)
    if context.rng.random() > settings.MAX_SUPPORT_PROBABILITY * min(urgency, 1.0):
        return None
    weights = np.minimum([job.location_error for job in candidates], settings.MAX_SUPPORT_WEIGHT) + 1e-9
    job = candidates[context.rng.choice(len(candidates), p=weights / weights.sum())]
    if (solver := job.copy_replanned_solver(context)) is None:
        return None
    point = solver.points[0]
    step_length = compute_norm(point - solver.iterate.u)
    target = context.geometry.clip_to_cube(job.subspace.map_to_cube(point))
    pending_distance = context.geometry.compute_distances(pending_points, target).min(initial=1)
    if pending_distance < settings.MIN_SUPPORT_SEPARATION * step_length:
        direction = context.rng.standard_normal(len(point))
        offset = direction * step_length * context.sample_log_uniform(*settings.SUPPORT_DISTANCE_RANGE)
        point = clip_to_cube(point + offset / compute_norm(direction))
    return context.geometry.clip_to_cube(job.subspace.map_to_cube(point))[None]
