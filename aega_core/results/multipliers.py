"""What each limit and bound costs at an optimum: the multipliers that balance the gradients there."""

import numpy as np
from scipy.optimize import linprog, nnls

from aega_core.arrays import Floats, Ints
from aega_core.results.bounds import find_active_bounds
from aega_core.results.neighbourhood import Neighbourhood
from aega_core.study.constraint_parts import ConstraintParts
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.settings import Settings

Prices = tuple[dict[str, float], dict[str, float]]

# A part of a constraint binds within this fraction of the ranges.
_ACTIVE_DISTANCE = 1e-3
# Prices are given if each slope is known to this fraction, and they balance the value's to within the second.
_MAX_GRADIENT_ERROR, _MAX_RESIDUAL = 0.03, 0.04
# Limits whose gradients are this nearly dependent can stand in for each other.
_RANK_TOLERANCE = 2e-3
_MAX_ACTIVE_COUNT = 100


def estimate_prices(
    settings: Settings,
    evaluation_table: EvaluationTable,
    ids: Ints,
    point: int,
    errors: list[float],
    at_limit: list[str],
) -> Prices:
    """By constraint, and by variable on a bound, from the runs `ids`. What is not known is left out."""
    names, space = settings.constraint_names, settings.space
    inactive_prices = get_inactive_prices(settings, at_limit)
    neighbourhood = Neighbourhood.select_runs(
        space, evaluation_table.x[point], evaluation_table.x, ids, is_held=space.levels > 0
    )
    if (
        not neighbourhood.has_enough_runs
        or (
            value_gradient := _estimate_gradient(
                neighbourhood, settings.sign * evaluation_table.values[neighbourhood.ids], errors[0]
            )
        )
        is None
    ):
        return inactive_prices, {}
    parts = ConstraintParts.for_estimates(settings, evaluation_table)
    table, owners, normals = (
        parts.compute_columns(settings, evaluation_table, neighbourhood.ids),
        parts.get_constraint_indices(settings),
        [],
    )
    distinct = np.unique(np.vstack([owners, table]), axis=1, return_index=True)[1]
    near = [
        column
        for column in distinct
        if names[owners[column]] in at_limit and _may_be_active(neighbourhood, table[:, column])
    ]
    for column in near[:_MAX_ACTIVE_COUNT]:
        if (
            normal := _estimate_gradient(neighbourhood, table[:, column], errors[1 + owners[column]])
        ) is None:
            return inactive_prices, {}
        if (
            normal.any()
            and -table[0, column]
            <= _ACTIVE_DISTANCE * np.linalg.norm(normal) + 2 * settings.tolerances[owners[column]]
        ):
            normals.append((names[owners[column]], True, normal))
    low, high = (
        side[0, np.isin(space.free, neighbourhood.columns)]
        for side in find_active_bounds(space, space.to_unit(neighbourhood.x[None]))
    )
    for axis in np.flatnonzero(low | high):
        outwards = np.eye(len(low))[axis] * (1 if high[axis] else -1) * neighbourhood.units[axis]
        normals.append((space.names[neighbourhood.columns[axis]], False, outwards))
    if not normals or (found := _compute_min_multipliers(value_gradient, normals)) is None:
        return inactive_prices, {}
    constraint_prices = inactive_prices | {
        name: price for (name, is_constraint), price in found.items() if is_constraint
    }
    return {name: constraint_prices[name] for name in names if name in constraint_prices}, {
        n: p for (n, is_constraint), p in sorted(found.items()) if not is_constraint
    }


def get_inactive_prices(settings: Settings, at_limit: list[str]) -> dict[str, float]:
    """The prices that take no model: a limit that does not bind costs nothing."""
    return {name: 0.0 for name in settings.constraint_names if name not in at_limit}


def _may_be_active(neighbourhood: Neighbourhood, values: Floats) -> bool:
    distances = np.maximum(np.linalg.norm(neighbourhood.offsets, axis=1), _ACTIVE_DISTANCE / 10)
    return bool(-values[0] <= 30 * _ACTIVE_DISTANCE * (np.abs(values - values[0]) / distances).max())


def _estimate_gradient(neighbourhood: Neighbourhood, values: Floats, error: float) -> Floats | None:
    if not np.ptp(values):
        return np.zeros(len(neighbourhood.columns))
    if (model := neighbourhood.fit_model(values[:, None], error)) is None:
        return None
    gradient = model.jacobian[0]
    return (
        gradient
        if np.sqrt(model.gradient_covariance.trace()) <= _MAX_GRADIENT_ERROR * np.linalg.norm(gradient)
        else None
    )


def _compute_min_multipliers(
    value_gradient: Floats, normals: list[tuple[str, bool, Floats]]
) -> dict[tuple[str, bool], float] | None:
    """Easing one limit alone gains the least multiplier that it can have, as others may take over."""
    matrix, size = (
        np.array([normal for _, _, normal in normals]).T,
        float(np.linalg.norm(value_gradient)) or 1.0,
    )
    lengths = np.linalg.norm(matrix, axis=0)
    matrix, keys = matrix / lengths, [(name, is_constraint) for name, is_constraint, _ in normals]
    weights, residual_norm = nnls(matrix, value_gradient / size, maxiter=50 * len(keys))
    if residual_norm > _MAX_RESIDUAL:
        return None
    _, singular_values, directions = np.linalg.svd(matrix)
    free, found = directions[int((singular_values > _RANK_TOLERANCE).sum()) :].T, {}
    for key in dict.fromkeys(keys):
        costs = np.array([other == key for other in keys]) * size / lengths
        found[key] = float(costs @ weights)
        if free.size and found[key]:
            moved = linprog(costs @ free / costs.max(), A_ub=-free, b_ub=weights + 1e-9, bounds=(-10, 10))
            found[key] = max(0.0, float(costs @ (weights + free @ moved.x))) if moved.success else found[key]
    return found
