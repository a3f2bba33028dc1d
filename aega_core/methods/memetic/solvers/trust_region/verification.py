"""Tests whether an archived point is an optimum, without new evaluations."""

from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.memetic.solvers.trust_region.solver import TrustRegionSolver


def verify_optimum(
    context: SearchContext, point: EvaluatedPoint, radius: float
) -> tuple[bool, LocalGeometry] | None:
    """Fit a model around `point` with the trust-region radius `radius`.

    Returns:
        Whether the point is converged, and its geometry in the unit cube. None unless it is located.
    """
    subspace = Subspace.from_anchor(context, point.u)
    if not len(subspace.axes):
        return None
    solver = TrustRegionSolver.create_at(
        point.with_coordinates(subspace.map_from_cube(context, point.u)), radius
    )
    solver.step_count = 1
    is_converged = solver.plan_points(context, subspace) == "converged"
    if solver.location_error > LOCATED_DISTANCE:
        return None
    return is_converged, solver.get_geometry().embed_in_cube(subspace.axes, context.dimensions)
