"""Updates of the elite archive: insertion, merging, the qualification threshold and population control."""

import math
from dataclasses import dataclass, field

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.archive.elites import STANDARD_ERRORS
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.polishing import GAP_SAFETY_FACTOR, LOCATED_DISTANCE
from aega_core.methods.selection import compute_threshold
from aega_core.serialization import serializable

# A point coincides with an elite within this distance, without a basin test.
_COINCIDENT_DISTANCE = 1e-5
# In a narrow basin, that distance shrinks to this fraction of its width.
_COINCIDENT_WIDTH_FRACTION = 0.01
# Population control starts at this many elites that do not qualify.
_MAX_UNQUALIFIED_COUNT = 1000
# It runs once per this many insertions.
_CULL_INTERVAL = 100
# Improving an elite by this fraction of `fitness_scale` is rewarded as a new optimum is.
_NOVEL_GAIN_FRACTION = 1e-4
# The reward, under `peaks="best"`, for an optimum that replaces the best and so adds no row.
_DISPLACEMENT_REWARD = 0.3
# The reward, in a costly study, for an optimum that is not among the best.
_UNCOMPETITIVE_REWARD = 0.1


@serializable
@dataclass
class LocalOptimum:
    """The end point of a local search, before it enters the archive. `EliteArchive` describes the fields.

    Attributes:
        is_novel: whether its insertion earns a reward.
        is_polished: whether it is the result of a polish.
    """

    point: EvaluatedPoint
    initial_radius: float
    located: bool = True
    converged: bool = True
    geometry: LocalGeometry = field(default_factory=LocalGeometry)
    error: float = 0.0
    replication_count: int = 1
    visits: int = 1
    is_novel: bool = True
    is_polished: bool = False

    @property
    def optimality_gap(self) -> float:
        """An upper bound on the remaining gain; 0 if the search was stopped because it cannot qualify."""
        return GAP_SAFETY_FACTOR * self.geometry.optimality_gap * self.located

    def is_qualifying(self, context: SearchContext) -> bool:
        """Whether it is feasible, and its upper bound reaches the threshold."""
        upper_bound = self.point.fitness + STANDARD_ERRORS * self.error + self.optimality_gap
        return self.point.violation <= 0 and upper_bound >= context.elites.threshold


def is_coincident(context: SearchContext, point: EvaluatedPoint, row: int, distance: float) -> bool:
    """Whether `point`, at this `distance` from elite `row`, equals it to within the user's resolution."""
    if row < 0:
        return False
    if distance < min(_COINCIDENT_DISTANCE, _COINCIDENT_WIDTH_FRACTION * context.elites.width[row]):
        return True
    resolution = context.geometry.get_resolution(point.u)
    return bool(
        resolution.any()
        and (np.abs(context.geometry.compute_offset(point.u, context.elites.u[row])) <= resolution).all()
    )


def record_optimum(context: SearchContext, optimum: LocalOptimum) -> None:
    """Insert a new elite, or merge with one that another search has just inserted at the same point."""
    row, distance = context.elite_index.find_nearest(optimum.point.u)
    if is_coincident(context, optimum.point, row, distance):
        merge_optimum(context, optimum, row)
        return
    insert_elite(context, optimum)
    if context.elites.size % _CULL_INTERVAL == 0:
        _cull_elites(context)


def insert_elite(context: SearchContext, optimum: LocalOptimum) -> None:
    """Insert a new elite without any comparison."""
    elites, point = context.elites, optimum.point
    row = int(elites.add_rows(point.u[None], point.fitness, point.violation)[0])
    elites.visits[row] = optimum.visits
    _write_elite(context, optimum, row, optimum.is_novel)


def merge_optimum(context: SearchContext, optimum: LocalOptimum, row: int) -> None:
    """Count another visit to the basin of elite `row`, and keep the better or more accurate point."""
    elites, tolerances, point = context.elites, context.tolerances, optimum.point
    elites.visits[row] += optimum.visits
    elite = elites.get_point(row)
    margin = tolerances.get_significance_threshold(point.fitness)
    margin += STANDARD_ERRORS * math.hypot(optimum.error, elites.error[row])
    is_more_accurate = (optimum.converged, optimum.located) > (elites.converged[row], elites.located[row])
    is_more_accurate |= (
        optimum.converged
        and tolerances.error > 0
        and 0 < optimum.geometry.location_error < elites.location_error[row] / 2
    )
    if (is_more_accurate and not elite.is_better_than(point, margin)) or point.is_better_than(elite, margin):
        novel_gain = margin + _NOVEL_GAIN_FRACTION * tolerances.fitness_scale
        is_novel = point.is_better_than(elite, novel_gain) or not elites.located[row]
        elites.move_rows(row, point.u, point.fitness, point.violation)
        context.elite_index.invalidate_row(row)
        _write_elite(context, optimum, row, is_novel and optimum.is_novel)


def remove_elite(context: SearchContext, row: int) -> None:
    """Remove an elite, which renumbers the rows after it."""
    context.elites.remove_rows(row)
    context.elites.drop_removed_rows()
    context.elite_index.invalidate_row()
    context.elites.threshold = -math.inf
    update_threshold(context)


def remove_elite_at(context: SearchContext, u: Floats) -> None:
    """Remove the elite at exactly the point `u`, if there is one."""
    row, distance = context.elite_index.find_nearest(u)
    if distance == 0:
        remove_elite(context, row)


def update_threshold(context: SearchContext) -> None:
    """Set the fitness that an elite needs to qualify under `peaks` and `within`."""
    elites, task = context.elites, context.task
    if task.peaks == "all" and task.within is None:
        return
    rows = slice(elites.size)
    is_counted = (elites.violation[rows] <= 0) & elites.located[rows]
    lower_bounds = (elites.fitness[rows] - STANDARD_ERRORS * elites.error[rows])[is_counted]
    if (threshold := compute_threshold(lower_bounds, task.peaks, task.within)) > -math.inf:
        elites.threshold = threshold - context.tolerances.get_tie_tolerance(threshold)


def _write_elite(context: SearchContext, optimum: LocalOptimum, row: int, is_novel: bool) -> None:
    elites, point, geometry = context.elites, optimum.point, optimum.geometry
    elites.initial_radius[row], elites.constraints[row] = optimum.initial_radius, point.constraints
    elites.located[row], elites.converged[row] = optimum.located, optimum.converged
    is_noise_limited = (
        context.tolerances.error > 0
        and geometry.location_error > LOCATED_DISTANCE
        and geometry.curvature is not None
        and not optimum.is_polished
    )
    elites.unpolished[row] = optimum.located and (is_noise_limited or not optimum.converged)
    elites.location_error[row], elites.optimality_gap[row] = geometry.location_error, optimum.optimality_gap
    elites.width[row] = min(geometry.width, 1.0)
    elites.error[row], elites.replication_count[row] = optimum.error, optimum.replication_count
    elites.is_flat[row] |= geometry.is_flat
    elites.may_be_flat[row] = geometry.is_flat or geometry.flat_direction is not None
    elites.curvature[row] = 0.0 if geometry.curvature is None else geometry.curvature.diagonal()
    if geometry.fitness_range:
        context.tolerances.record_basin_range(geometry.fitness_range)
    _update_isolation(context, row)
    if optimum.is_qualifying(context):
        if is_novel:
            context.reward += _compute_reward(context, optimum)
            context.progress.last_success_at = context.progress.issued_count
        update_threshold(context)


def _compute_reward(context: SearchContext, optimum: LocalOptimum) -> float:
    fitness = optimum.point.fitness
    tie = context.tolerances.get_tie_tolerance(fitness)
    displaces_best = fitness > context.elites.threshold + 2 * tie + 2 * optimum.optimality_gap
    if displaces_best and context.task.peaks == "best":
        return _DISPLACEMENT_REWARD
    is_competitive = fitness + tie + optimum.optimality_gap >= context.get_competitive_fitness()
    return 1.0 if is_competitive else _UNCOMPETITIVE_REWARD


def _update_isolation(context: SearchContext, row: int) -> None:
    elites = context.elites
    fitness, isolation = elites.fitness[: elites.size], elites.isolation[: elites.size]
    distances = context.elite_index.compute_distances(elites.u[row : row + 1], elites.u[: elites.size])[0]
    distances[row] = math.sqrt(context.dimensions) / 2
    is_as_good = fitness >= fitness[row] - context.tolerances.get_tie_tolerance(fitness[row])
    is_as_good &= elites.violation[: elites.size] <= elites.violation[row]
    np.minimum(isolation, distances, out=isolation, where=~is_as_good)
    isolation[row] = distances[is_as_good].min()


def _cull_elites(context: SearchContext) -> None:
    """Liang and Leung's second population control: of too many unqualified elites, drop the worse half."""
    elites = context.elites
    rows = np.setdiff1d(elites.get_rows(), elites.select_qualifying_rows())
    if len(rows) > _MAX_UNQUALIFIED_COUNT:
        deficits = np.abs(elites.threshold - elites.fitness[rows])
        deficits += context.tolerances.get_significance_threshold(elites.threshold)
        scores = elites.isolation[rows] / np.sqrt(deficits)
        elites.remove_rows(rows[np.argsort(scores, kind="stable")[: len(rows) // 2]])
        elites.drop_removed_rows()
        context.elite_index.invalidate_row()
