"""Recovery of elites from evaluations made elsewhere: a warm start, or a study whose snapshot is lost."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.memetic.basins.elite_update import LocalOptimum, insert_elite, record_optimum
from aega_core.methods.memetic.basins.replication import REPLICATION_COUNT, average_optimum
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.solvers import verify_optimum
from aega_core.methods.protocol import Elites

# A finished local search leaves at least two points in a grid cell of this width.
_CLUSTER_CELL_WIDTH = 0.004
# It leaves points on all sides of its optimum within this distance.
_NEIGHBORHOOD_RADIUS = 0.03
# The maximum number of points examined as optima.
_MAX_CANDIDATE_COUNT = 50_000
# The maximum number of those that get a local model.
_MAX_MODEL_COUNT = 300
# The maximum number of imported rows in the evaluation archive.
_MAX_ARCHIVED_ROWS = 3000
# The maximum number of their coordinates.
_MAX_ARCHIVED_COORDINATES = 300_000
# Thinning keeps one point per grid cell of at least this width.
_MIN_THINNING_WIDTH = 0.01
# Of a thinned sample, one part in this many consists of the best points.
_BEST_PART_DIVISOR = 8
# A recovered optimum within this distance of an elite is that elite.
_DUPLICATE_DISTANCE = 1e-4
# A neighbour within this distance in every coordinate coincides with the optimum.
_COINCIDENT_DISTANCE = 1e-5
# A coordinate within this distance of a bound is on it.
_BOUND_DISTANCE = 1e-6
# The number of neighbours, per d + 1, by which a candidate is judged.
_NEIGHBORS_PER_AXIS = 12
# CMA-ES ends with at least this many coincident points per d + 1.
_COINCIDENT_POINTS_PER_AXIS = 6
# A neighbour is near-optimal within `_NEAR_OPTIMAL_FRACTION * scale + _NEAR_OPTIMAL_NOISE_FACTOR * noise`.
_NEAR_OPTIMAL_FRACTION = 1e-4
_NEAR_OPTIMAL_NOISE_FACTOR = 300
# A constraint is active if its slack is below this fraction of its range over the near-optimal neighbours.
_ACTIVE_SLACK_FRACTION = 0.01
# In a mixed space, the weight of the continuous axes in distances between recovered optima.
_CONTINUOUS_AXIS_WEIGHT = 0.2
# Round-off in a projected coordinate.
_ROUNDOFF = 1e-14


def thin_results(results: EvaluatedBatch, max_count: int) -> EvaluatedBatch:
    """At most `max_count` rows, with each cluster of points reduced to its best."""
    ranked = results.rank_rows()
    width = max(_MIN_THINNING_WIDTH, max_count ** (-1 / max(results.u.shape[1], 1)) / 2)
    rows = ranked[_group_by_label(_hash_cells(results.u, width)[ranked])[0]]
    if len(rows) > max_count:
        best_count = max_count // _BEST_PART_DIVISOR
        others = np.linspace(best_count, len(rows) - 1, max_count - best_count).astype(np.int64)
        rows = np.concatenate([rows[:best_count], rows[others]])
    return results.select_rows(rows)


def select_rows_to_archive(context: SearchContext, results: EvaluatedBatch) -> Ints:
    """All rows or, of too many, the best and an even selection of the others."""
    max_count = max(min(_MAX_ARCHIVED_ROWS, _MAX_ARCHIVED_COORDINATES // max(context.dimensions, 1)), 1)
    if len(results.u) <= max_count:
        return np.arange(len(results.u))
    ranked = results.rank_rows()
    return np.unique(np.r_[ranked[: max_count // 2], ranked[:: 2 * len(ranked) // max_count]])


def adopt_elites(context: SearchContext, elites: Elites, constraints: Floats) -> None:
    """Insert the optima among previously reported elites, unchanged. `constraints` has shape (n, c)."""
    # The best row is reported even if it is no optimum.
    is_optimum = elites.converged | (
        elites.wanted & ((np.arange(len(elites.u)) > 0) | (elites.wanted.sum() > 1))
    )
    for row in np.flatnonzero(is_optimum):
        fitness, error = float(elites.fitness[row]), float(elites.error[row])
        optimum = LocalOptimum(
            EvaluatedPoint(elites.u[row].copy(), fitness, float(elites.violation[row]), constraints[row]),
            _NEIGHBORHOOD_RADIUS,
            converged=bool(elites.converged[row]),
            error=error,
            replication_count=REPLICATION_COUNT if error else 1,
            visits=int(elites.visits[row]),
        )
        if elites.wanted[row] and context.task.peaks == "best":
            # It stays tied with the best, whatever the new tie tolerance is.
            optimum.geometry = LocalGeometry(optimality_gap=float(elites.fitness[0]) - fitness)
        insert_elite(context, optimum)


def recover_elites(context: SearchContext, results: EvaluatedBatch) -> None:
    """Record the optima at which earlier local searches evidently ended, best first."""
    is_noisy = context.task.noisy
    min_distance = 2 * _NEIGHBORHOOD_RADIUS if is_noisy else _DUPLICATE_DISTANCE
    for optimum in _find_replicated_optima(results) if is_noisy else _find_enclosed_optima(context, results):
        if context.elite_index.find_nearest(optimum.point.u)[1] > min_distance:
            record_optimum(context, optimum)


def _find_replicated_optima(results: EvaluatedBatch) -> list[LocalOptimum]:
    """In a noisy study, only an optimum is evaluated `REPLICATION_COUNT` times in a row."""
    boundaries = np.flatnonzero(np.r_[True, np.diff(results.u, axis=0).any(axis=1), True])
    groups = [
        results.select_rows(slice(start, end))
        for start, end in itertools.pairwise(boundaries)
        if end - start >= REPLICATION_COUNT
    ]
    optima = [
        average_optimum(LocalOptimum(group.get_point(0), _NEIGHBORHOOD_RADIUS), group) for group in groups
    ]
    return [optimum for optimum in optima if optimum is not None]


def _find_enclosed_optima(context: SearchContext, results: EvaluatedBatch) -> list[LocalOptimum]:
    """The best point of each cluster that shows the pattern of a finished local search."""
    results = results.select_rows(results.rank_rows())
    is_discrete, coordinates = context.geometry.levels > 0, results.u
    if context.is_mixed:
        # Scaled so that adjacent integers are neighbours.
        indices = context.geometry.get_indices(coordinates)
        coordinates = np.where(is_discrete, indices * _NEIGHBORHOOD_RADIUS / 2, coordinates)
    has_continuous_axes = len(context.continuous_axes) > 0
    rows, counts = _group_by_label(_hash_cells(coordinates, _CLUSTER_CELL_WIDTH))
    rows = rows[(results.violation[rows] <= 0) & (counts > has_continuous_axes)][:_MAX_CANDIDATE_COUNT]
    if not len(rows):
        return []
    tree = KDTree(coordinates, balanced_tree=False, compact_nodes=False)
    neighbor_count = _NEIGHBORS_PER_AXIS * (context.dimensions + 1)
    optima, models_left = {}, _MAX_MODEL_COUNT if context.evaluations.size and has_continuous_axes else 0
    for row in rows.tolist():
        neighbors = tree.query(coordinates[row], neighbor_count, distance_upper_bound=_NEIGHBORHOOD_RADIUS)[1]
        neighbors = neighbors[neighbors < len(coordinates)]
        if neighbors.min() != row:
            continue
        point = results.get_point(row)
        if _is_search_end(context, results, row, neighbors):
            optima[row] = LocalOptimum(point, _NEIGHBORHOOD_RADIUS)
        elif (models_left := models_left - 1) >= 0 and (
            verified := verify_optimum(context, point, _NEIGHBORHOOD_RADIUS)
        ):
            optima[row] = LocalOptimum(point, _NEIGHBORHOOD_RADIUS, True, *verified)
    if optima:
        # A search may have been stopped near a better optimum, or passed one that the next integer beats.
        weights = np.where(is_discrete, 1.0, _CONTINUOUS_AXIS_WEIGHT if context.is_mixed else 1.0)
        tree = KDTree(coordinates[list(optima)] * weights)
        better, worse = np.array(list(optima))[
            tree.query_pairs(_NEIGHBORHOOD_RADIUS, output_type="ndarray")
        ].T
        is_same = np.linalg.norm(coordinates[better] - coordinates[worse], axis=1) < _CLUSTER_CELL_WIDTH
        tie = context.tolerances.get_tie_tolerance(results.fitness[0])
        is_dominated = results.fitness[better] - results.fitness[worse] > tie
        for row in set(worse[context.is_mixed | is_dominated | is_same].tolist()):
            del optima[row]
    return list(optima.values())


def _is_search_end(context: SearchContext, results: EvaluatedBatch, row: int, neighbors: Ints) -> bool:
    """Whether the `neighbors` of `row`, which is the best of them, are those of a finished local search."""
    space, tolerances, axes, u = (
        context.task.space,
        context.tolerances,
        context.continuous_axes,
        results.u[row],
    )
    offsets, deficits = results.u[neighbors] - u, np.abs(results.fitness[row] - results.fitness[neighbors])
    if not len(axes):
        is_adjacent = np.abs(offsets * space.levels).sum(axis=1) < 1.5
        return bool(_find_enclosed_axes(u, offsets[is_adjacent], 1 / space.levels)[~space.unordered].all())
    is_in_slice = ~offsets[:, space.levels > 0].any(axis=1)
    is_coincident = is_in_slice & ((deficits == 0) | (np.abs(offsets).max(axis=1) < _COINCIDENT_DISTANCE))
    # Earlier searches concentrate on good regions, so `fitness_scale` may be far below the one they used.
    scale = max(tolerances.fitness_scale, results.fitness[0] - tolerances.median)
    noise = tolerances.get_noise_bound(results.fitness[row])
    is_near_optimal = is_coincident | (
        is_in_slice & (deficits < _NEAR_OPTIMAL_FRACTION * scale + _NEAR_OPTIMAL_NOISE_FACTOR * noise)
    )
    constraint_ranges = np.ptp(results.constraints[neighbors[is_near_optimal]], axis=0)
    is_active = -results.constraints[row] < _ACTIVE_SLACK_FRACTION * constraint_ranges
    if is_active.any() and is_near_optimal.sum() > 2 * len(axes) + 1:
        return True
    is_finished = (
        (np.abs(u[axes] - 0.5) == 0.5).all()
        or is_coincident.sum() > _COINCIDENT_POINTS_PER_AXIS * (len(axes) + 1)
        or _has_central_stencil(offsets[is_near_optimal])
    )
    return bool(is_finished and _find_enclosed_axes(u, offsets[is_near_optimal], _BOUND_DISTANCE)[axes].all())


def _find_enclosed_axes(u: Floats, offsets: Floats, bound_distance: Floats | float) -> Bools:
    """(d,); whether there is a point or a bound on both sides of `u`. `offsets` has shape (n, d)."""
    is_enclosed_below = (offsets.min(axis=0) < 0) | (u < bound_distance)
    return np.asarray(is_enclosed_below & ((offsets.max(axis=0) > 0) | (u > 1 - bound_distance)))


def _has_central_stencil(offsets: Floats) -> bool:
    """Whether one of the points (n, d) lies exactly midway between two others."""
    projections = np.unique(offsets @ np.cos(np.arange(offsets.shape[1])))
    first, second = np.triu_indices(len(projections), 2)
    midpoints = (projections[first] + projections[second]) / 2
    gaps = projections[np.searchsorted(projections, midpoints - _ROUNDOFF)] - midpoints
    return bool((gaps < _ROUNDOFF).any())


def _group_by_label(labels: Ints) -> tuple[Ints, Ints]:
    """The first row with each label, in ascending order, and the number of rows with that label."""
    _, rows, counts = np.unique(labels, return_index=True, return_counts=True)
    order = rows.argsort()
    return rows[order], counts[order]


def _hash_cells(u: Floats, width: float) -> Ints:
    """A hash of each row's grid cell. The grid is shifted so that round numbers are not on its lines."""
    labels = np.zeros(len(u), dtype=np.int64)
    for column in u.T:
        labels = labels * 6364136223846793005 + (column / width + 0.382).astype(np.int64)
    return labels
