"""Creates individuals from results that the search did not request: added results, or a study's history."""

import numpy as np

from aega_core.arrays import Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.methods.classic.population import ClassicPopulation, find_neighbours

# Only the best result in each cell of a grid with this resolution is a candidate.
_CELLS_PER_AXIS = 100
# The maximum numbers of candidates, and of results that they are compared with, in few dimensions.
_MAX_CANDIDATES = 5_000
_MAX_COMPARED = 30_000


def add_local_bests(
    population: ClassicPopulation,
    results: EvaluatedPoints,
    metric: DistanceMetric,
    birth_generation: int,
    is_history: bool = False,
) -> None:
    """Add the results that are better than all their nearest results and individuals within σs.

    Args:
        population: modified in place.
        results: shape (n,).
        metric: gives the distances and the threshold σs.
        birth_generation: the current generation.
        is_history: whether the results are the study's own. Those include probes slightly better than
            its individuals, which are skipped because they would hide these from the report.
    """
    # A k-d tree is slower with every dimension, so the limits shrink.
    divisor = int(np.clip(results.u.shape[1] // 5, 1, 50))
    max_candidates, max_compared = _MAX_CANDIDATES // divisor, _MAX_COMPARED // divisor
    cell_bests = _find_cell_bests(results)
    candidates = cell_bests[np.isfinite(results.fitness[cell_bests])][:max_candidates]
    # A study's latest results are near its elites.
    latest = np.arange(max(0, len(results) - max_compared), len(results))
    compared = np.union1d(cell_bests[:max_compared], latest)
    known = EvaluatedPoints.concatenate_points(
        population.get_points(population.get_rows()), results[compared]
    )
    indices = len(known) - len(compared) + np.searchsorted(compared, candidates)

    neighbours = find_neighbours(known.u[indices], known, metric.geometry)
    ranks = np.argsort(known.argsort_best_first())
    candidate, column = np.nonzero(ranks[neighbours] < ranks[indices, None])
    dominated = candidate[
        metric.compute_distances(known.u[indices[candidate]], known.u[neighbours[candidate, column]])
        < metric.threshold
    ]
    local_bests = np.setdiff1d(np.arange(len(indices)), dominated)
    new_points = known[indices[local_bests]]
    if is_history:
        new_points = new_points[~population.has_optimum_near(new_points.u, metric.geometry)]
    population.add_points(new_points, birth_generation)
    population.update_brackets(known, metric.geometry)
    # The nearest results of an optimum can all be on one side, so also use one result per cell.
    if is_history:
        population.update_brackets(results[cell_bests[:max_compared]], metric.geometry)


def _find_cell_bests(results: EvaluatedPoints) -> Ints:
    """Return the index of the best result in each grid cell, best first."""
    cells = np.zeros(len(results), dtype=np.int64)
    for axis in results.u.T:
        # may overflow
        cells = cells * (_CELLS_PER_AXIS + 1) + (axis * _CELLS_PER_AXIS).astype(np.int64)
    order = results.argsort_best_first()
    return order[np.sort(np.unique(cells[order], return_index=True)[1])]
