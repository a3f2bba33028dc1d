"""The optimum of a separable model, as a multiple-choice mixed-integer linear program."""

from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.memetic.solvers.discrete import settings


class CandidateValues(NamedTuple):
    """The values from which the program chooses, one per row. Each axis includes its current value.

    Attributes:
        axes: shape (rows,), the axis of each value.
        coordinates: shape (rows,), the value in the unit cube.
        changes: shape (rows, 1 + constraints), its predicted effect on the fitness and the constraints.
        is_discrete: shape (rows,), whether its weight is binary. Continuous values may be interpolated.
    """

    axes: Ints
    coordinates: Floats
    changes: Floats
    is_discrete: Bools


def solve_milp(candidates: CandidateValues, constraints: Floats, excluded: list[Floats]) -> Floats | None:
    """Return the candidates' weights in the best feasible design, or else in the least infeasible one.

    Args:
        candidates: the weights sum to 1 on each axis.
        constraints: shape (constraints,), the values to which the changes are added.
        excluded: points from which the design must differ on at least one discrete axis.

    Returns:
        Shape (rows,), or None if there is no such design.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

    axes, coordinates, changes, is_discrete = candidates
    ranges = np.abs(changes).max(axis=0) + 1e-300
    axis_rows = (axes == np.unique(axes)[:, None]).astype(float)
    max_changes = sum(changes[row > 0, 1:].max(axis=0) for row in axis_rows)
    reachable = np.flatnonzero((constraints + max_changes > 0) & (ranges[1:] > 1e-300))
    costs, constraint_rows = -changes[:, 0] / ranges[0], (changes / ranges)[:, 1 + reachable].T
    is_purely_discrete = (
        np.abs(constraint_rows[:, ~is_discrete]).max(axis=1, initial=0.0) < settings.FEASIBILITY_TOLERANCE
    )
    slacks = settings.FEASIBILITY_TOLERANCE / 2 * is_purely_discrete - (constraints / ranges[1:])[reachable]
    if not np.isfinite(costs.sum() + constraint_rows.sum() + slacks.sum()):
        return None
    # A "no-good" cut: not all of an excluded point's discrete values may be chosen.
    cuts = np.reshape([is_discrete & (coordinates == point[axes]) for point in excluded], (-1, len(costs)))
    matrix = np.vstack([constraint_rows, cuts, axis_rows])
    upper = np.r_[slacks, np.full(len(cuts), len(np.unique(axes[is_discrete])) - 1), np.ones(len(axis_rows))]
    lower = np.r_[np.full(len(slacks) + len(cuts), -np.inf), np.ones(len(axis_rows))]
    # The program with elastic variables is harder, so it is solved only if the plain one is infeasible.
    for elastic_count in (0, len(reachable)):
        solution = milp(
            np.r_[costs, np.full(elastic_count, settings.VIOLATION_PENALTY)],
            integrality=np.r_[is_discrete, np.zeros(elastic_count)],
            bounds=Bounds(0, np.r_[np.ones(len(costs)), np.full(elastic_count, np.inf)]),
            constraints=LinearConstraint(
                np.hstack([matrix, -np.eye(len(matrix), elastic_count)]), lower, upper
            ),
            options={"node_limit": settings.MAX_NODES, "mip_rel_gap": settings.RELATIVE_GAP},
        )
        if solution.x is not None:
            weights = solution.x[: len(costs)]
            return np.asarray(np.where(is_discrete, np.rint(weights), weights.clip(0)))
    return None
