"""When to polish an elite: to converge fully on an optimum that is so far only located."""

import numpy as np

from aega_core.methods.memetic.context import SearchContext

# An optimum is located when its location error is below this distance.
LOCATED_DISTANCE = 3e-3
# Multiplies a solver's estimated optimality gap.
GAP_SAFETY_FACTOR = 3.0
# In a curved valley, the true location error may be this multiple of the estimate.
_VALLEY_ERROR_FACTOR = 30.0
# Upper limit of that true location error.
_MAX_AMBIGUITY_RADIUS = 0.05
# A polish that costs less than this fraction of the remaining budget is done at once.
_NEGLIGIBLE_COST_FRACTION = 0.04
# The budget reserved for deferred polishes is this multiple of their estimated cost.
_RESERVE_SAFETY_FACTOR = 2.0
# Upper limit of that reserve, as a fraction of the budget.
_MAX_RESERVE_FRACTION = 0.2
# In a sparse study, which may find dozens of optima, the limit is lower, but allows the next many batches.
_SPARSE_RESERVE_FRACTION = 0.08
_MIN_RESERVED_BATCH_COUNT = 8
# The best elite's polish starts this many times earlier, so that it ends in time.
_BEST_ELITE_RESERVE_FACTOR = 1.6
# There, polishes start early only after this many evaluations per axis without a success, and this
# fraction of all so far.
_SPARSE_STAGNATION_PER_AXIS = 40
_SPARSE_STAGNATION_FRACTION = 0.4
# Deferred polishes start early after this many local searches without a success.
_STAGNATION_SEARCH_COUNT = 3
# Added to an elite's optimality gap, as a fraction of `damped_range`, for model error.
_MODEL_ERROR_FRACTION = 1e-3
# A smooth polish costs `_SMOOTH_BASE_COST + _SMOOTH_COST_PER_AXIS * d` evaluations.
_SMOOTH_BASE_COST = 2
_SMOOTH_COST_PER_AXIS = 1.5
# Evaluations per axis for a nonsmooth polish.
_NONSMOOTH_COST_PER_AXIS = 25.0


def get_ambiguity_radius(location_error: float) -> float:
    """The distance within which an optimum with this location error may turn out to be a known one."""
    return min(_VALLEY_ERROR_FACTOR * location_error, _MAX_AMBIGUITY_RADIUS)


def estimate_polish_cost(context: SearchContext, smooth: bool) -> float:
    """The number of evaluations that polishing one located optimum takes."""
    dimension = len(context.continuous_axes)
    if smooth:
        return _SMOOTH_BASE_COST + _SMOOTH_COST_PER_AXIS * dimension
    return _NONSMOOTH_COST_PER_AXIS * dimension


def can_defer_polish(context: SearchContext, smooth: bool) -> bool:
    """Whether locating other optima has priority over polishing this one."""
    if not smooth and context.task.peaks == "all":
        return True
    negligible_cost = _NEGLIGIBLE_COST_FRACTION * context.progress.remaining_count
    return estimate_polish_cost(context, smooth) > negligible_cost


def select_elite_to_polish(context: SearchContext) -> int | None:
    """The row of the best unpolished elite that may qualify, if a polish is due."""
    elites, progress = context.elites, context.progress
    if not elites.unpolished[: elites.size].any():
        return None
    rows = np.flatnonzero(elites.unpolished[: elites.size])
    possible_gains = elites.optimality_gap[rows] + _MODEL_ERROR_FRACTION * context.tolerances.damped_range
    rows = rows[(elites.fitness[rows] + possible_gains >= elites.threshold) & (elites.violation[rows] <= 0)]
    if not len(rows):
        return None
    # A converged elite is polished only to average out noise, which is as slow as a nonsmooth polish.
    is_smooth = (
        elites.curvature[rows].any(axis=1) & (elites.width[rows] > LOCATED_DISTANCE) & ~elites.converged[rows]
    ).tolist()
    total_cost = sum(estimate_polish_cost(context, smooth) for smooth in is_smooth)
    reserve = min(_RESERVE_SAFETY_FACTOR * total_cost, _MAX_RESERVE_FRACTION * progress.budget)
    max_idle_count = max(reserve, _STAGNATION_SEARCH_COUNT * progress.local_search_cost)
    best = int(np.argmax(elites.fitness[rows]))
    if context.is_sparse:
        batch_reserve = _MIN_RESERVED_BATCH_COUNT * max(progress.worker_count, context.dimensions)
        reserve = max(min(reserve, _SPARSE_RESERVE_FRACTION * progress.budget), batch_reserve)
        if rows[best] == elites.get_ranked_rows()[0]:
            reserve *= _BEST_ELITE_RESERVE_FACTOR
        reserve = min(reserve, _MAX_RESERVE_FRACTION * progress.budget)
        max_idle_count = max(
            _SPARSE_STAGNATION_PER_AXIS * context.dimensions,
            _SPARSE_STAGNATION_FRACTION * progress.issued_count,
        )
    elif not can_defer_polish(context, is_smooth[best]):
        return int(rows[best])
    is_stagnant = progress.issued_count - progress.last_success_at > max_idle_count
    return int(rows[best]) if progress.remaining_count <= reserve or is_stagnant else None
