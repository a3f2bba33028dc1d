"""What the solvers' early-stopping rules need to know about the elites and the other local searches."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedPoint
from aega_core.methods.memetic.solvers.subspace import Subspace


def find_nearest_elite(
    context: SearchContext, subspace: Subspace, coordinates: Floats, min_fitness: float
) -> tuple[EvaluatedPoint | None, float]:
    """Return the elite nearest to one point, in subspace coordinates, and the width of its basin.

    Returns (None, 0) if that elite is infeasible, below `min_fitness` or outside the subspace.
    """
    elites = context.elites
    u = subspace.map_to_cube(coordinates)
    row, _ = context.elite_index.find_nearest(u)
    if row < 0 or elites.violation[row] > 0 or elites.fitness[row] < min_fitness:
        return None, 0.0
    if not subspace.contains_point(context, elites.u[row]):
        return None, 0.0
    elite = elites.get_point(row)
    return elite.with_coordinates(subspace.map_from_cube(context, context.geometry.align(elite.u, u))), float(
        elites.width[row]
    )


def find_better_iterates(
    context: SearchContext, subspace: Subspace, iterate: EvaluatedPoint, margin: float
) -> Floats:
    """Return the iterates of the local searches in this subspace that beat `iterate` by `margin`.

    Returns:
        Shape (count, n), in subspace coordinates.
    """
    better = [
        point.u
        for point in context.get_active_iterates()
        if point.is_better_than(iterate, margin) and subspace.contains_point(context, point.u)
    ]
    return subspace.map_from_cube(context, np.reshape(better, (len(better), context.dimensions)))
