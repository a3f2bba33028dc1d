"""Which constraints hold an optimum where it is."""

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.study.evaluation_table import EvaluationTable, hash_rows
from aega_core.study.settings import Settings

# A constraint is active within this fraction of its typical size, plus this multiple of its error.
_ACTIVE_FRACTION, _ACTIVE_ERRORS = 1e-3, 3
_SAMPLED_ROWS = 2_000
# A row of a trade-off is on a boundary within this distance in the unit cube, if its slack is also within
# this fraction of the constraint's median size over the first runs, which sample the whole space.
_FRONT_DISTANCE, _FRONT_FRACTION = 0.01, 0.05
# Those runs are this number more than the axes. Later ones crowd the boundary.
_EXTRA_RUN_COUNT = 3


def compute_activity_tolerances(
    settings: Settings, evaluation_table: EvaluationTable, errors: list[float]
) -> Floats:
    """Per constraint, how near to 0 it is at its limit."""
    rows = slice(0, evaluation_table.size, 1 + evaluation_table.size // _SAMPLED_ROWS)
    sizes = np.abs(evaluation_table.constraints[rows][~np.isnan(evaluation_table.values[rows])])
    # The upper quartile is typical, since most results crowd the optima.
    typical = np.quantile(sizes, 0.75, axis=0) if sizes.size else np.zeros(sizes.shape[1])
    return np.asarray(_ACTIVE_FRACTION * typical + _ACTIVE_ERRORS * np.array(errors) + settings.tolerances)


def find_blocking_constraints(settings: Settings, evaluation_table: EvaluationTable, point: int) -> Bools:
    """Per constraint, whether a better value one step away breaks it.

    A stock size never sits on its limit.
    """
    space, blocking = settings.space, np.zeros(settings.constraints, dtype=bool)
    geometry, x = space.geometry, evaluation_table.x[point]
    if not (
        settings.constraints and len(axes := np.flatnonzero((geometry.levels > 0) & ~geometry.unordered))
    ):
        return blocking
    u, each = space.to_unit(x[None])[0], np.arange(2 * len(axes))
    steps = np.vstack([np.eye(len(u))[axes], -np.eye(len(u))[axes]])
    neighbour_points, columns = (
        geometry.move_to_indices(u, geometry.get_indices(u) + steps),
        np.tile(space.free[axes], 2),
    )
    neighbours = np.tile(x, (len(each), 1))
    neighbours[each, columns] = space.from_unit(neighbour_points)[each, columns]
    rows = np.array([evaluation_table.first_id.get(fingerprint, -1) for fingerprint in hash_rows(neighbours)])
    gains = np.where(
        rows >= 0, settings.sign * (evaluation_table.values[rows] - evaluation_table.values[point]), np.nan
    )
    blocking |= (settings.compute_excess(evaluation_table.constraints[rows[gains > 0]]) > 0).any(axis=0)
    if settings.formulas and (known := settings.formulas.known) and len(known.columns):
        # What a known constraint forbids is never run. It would be better if the step the other way is worse.
        fitness = known.fitness(np.vstack([u, neighbour_points]))
        is_better = np.roll(gains, len(axes)) < 0 if fitness is None else fitness[1:] > fitness[0]
        broken = (known.constraints(neighbour_points)[is_better] > 0).any(axis=0)
        blocking[settings.stored_columns[known.columns[broken]]] = True
    return blocking


def find_active_on_front(settings: Settings, evaluation_table: EvaluationTable, ids: Ints) -> Bools:
    """Shape (rows, constraints): whether each row of a trade-off lies on each constraint's boundary.

    A front's rows are not refined as optima are, so the boundary's distance decides: the slack over the
    steepest slope from the row to another run.
    """
    space, is_active = settings.space, np.zeros((len(ids), settings.constraints), dtype=bool)
    if not is_active.size:
        return is_active
    rows = np.flatnonzero(np.isfinite(evaluation_table.values[: evaluation_table.size]))
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    distances = space.geometry.compute_distances(
        space.to_unit(evaluation_table.x[ids]), space.to_unit(evaluation_table.x[rows])
    )
    excesses = settings.compute_excess(evaluation_table.constraints[rows])
    for column, slacks in enumerate(-settings.compute_excess(evaluation_table.constraints[ids]).T):
        slopes = np.abs(excesses[:, column] + slacks[:, None]) / np.maximum(distances, _FRONT_DISTANCE)
        is_near = slacks <= _FRONT_DISTANCE * slopes.max(axis=1)
        typical = np.median(np.abs(excesses[: space.dimensions + _EXTRA_RUN_COUNT, column]))
        is_active[:, column] = is_near & (slacks <= _FRONT_FRACTION * typical)
    return is_active
