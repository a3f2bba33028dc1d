"""Telling the user where the study's own evaluation contradicts an added one."""

from collections.abc import Callable

import numpy as np

from aega_core.arrays import Ints
from aega_core.methods.protocol import Kind
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.settings import Settings

# Imported tables are often rounded, so values agree within these fractions of their own and a typical value.
_RELATIVE_TOLERANCE, _TYPICAL_VALUE_TOLERANCE = 1e-3, 1e-6
_STANDARD_DEVIATIONS = 6
# Noise is detected in the first `_MAX_COMPARED_RUNS` runs: points within `_REPEAT_DISTANCE` differ by more
# than `_NOISE_THRESHOLD` times the median absolute deviation of the first `_SAMPLE_RUNS` values.
_MIN_RUNS, _SAMPLE_RUNS, _MAX_COMPARED_RUNS = 6, 20, 2000
_REPEAT_DISTANCE, _NOISE_THRESHOLD = 1e-11, 2e-3


def compute_value_tolerance(
    settings: Settings, table: EvaluationTable, error: float
) -> Callable[[float], float]:
    """Return a function from a value to the largest difference that still agrees with it."""
    values = table.values[: table.size]
    sizes = np.abs(values[~np.isnan(values)])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    floor = max(settings.resolution or 0.0, _STANDARD_DEVIATIONS * error, _TYPICAL_VALUE_TOLERANCE * typical)
    return lambda value: floor + _RELATIVE_TOLERANCE * abs(value)


def _get_told_margin(table: EvaluationTable, ids: list[int]) -> float:
    return _STANDARD_DEVIATIONS * float(np.sqrt(np.nansum(table.get_standard_errors(np.array(ids)) ** 2)))


def find_contradictions(
    settings: Settings, table: EvaluationTable, ids: Ints, error: float
) -> dict[int, str]:
    """Per added point that disagrees with an own result, one of the two being among `ids`: a remark.

    Args:
        error: the standard deviation of a value.
    """
    pairs = {
        (added, table.get_authoritative_id(added))
        for point in ids.tolist()
        for added in table.same_point.get(point, ())
        if table.kinds[added] == Kind.ADDED and point in (added, table.get_authoritative_id(added))
    }
    if not pairs or (table.noisy and not error):
        return {}
    values, tolerance = table.values, compute_value_tolerance(settings, table, error)
    remarks = {}
    for added, own in sorted(pairs):
        if table.kinds[own] == Kind.ADDED or table.order[own] < 0 or np.isnan(values[added]):
            continue
        feasible = [(settings.compute_excess(table.constraints[row]) <= 0).all() for row in (added, own)]
        if np.isnan(values[own]):
            if own < added:
                continue
            finding = "failed"
        elif abs(values[own] - values[added]) > tolerance(values[own]) + _get_told_margin(
            table, [own, added]
        ):
            finding = f"gave {values[own]:.6g}"
        elif feasible[0] and not feasible[1]:
            finding = "broke a constraint"
        else:
            continue
        remarks[added] = (
            f"The added point {added} has the value {values[added]:.6g}, but evaluating it (as point {own}) "
            f"{finding}. The study goes by its own result, and the history keeps both."
        )
    return remarks


def detect_undeclared_noise(settings: Settings, table: EvaluationTable) -> list[str]:
    """A remark if the study is not `noisy`, yet most of its repeats and near repeats disagree widely."""
    rows = np.flatnonzero(~np.isnan(table.values[: min(table.size, _MAX_COMPARED_RUNS)]))
    rows = rows[~table.outside[rows]]
    if table.noisy or len(rows) < _MIN_RUNS:
        return []
    u, values = settings.space.to_unit(table.x[rows]), table.values[rows]
    order = np.argsort(u @ np.sqrt(np.arange(2, 2 + u.shape[1])), kind="stable")
    is_repeat = np.abs(np.diff(u[order], axis=0)).max(axis=1, initial=0) < _REPEAT_DISTANCE
    differences = np.abs(np.diff(values[order]))[is_repeat]
    typical, spread = (
        float(np.quantile(differences, 0.5, method="lower")) if len(differences) else 0.0,
        float(np.median(np.abs(values[:_SAMPLE_RUNS] - np.median(values[:_SAMPLE_RUNS])))),
    )
    if typical <= _NOISE_THRESHOLD * spread or not spread:
        return []
    return [
        "Runs at the same point, or all but the same, disagree widely. If the results are random, set noisy."
    ]


def describe_outside_runs(table: EvaluationTable, ids: Ints) -> list[str]:
    """A remark if any of `ids` is a run outside the space."""
    if not len(ids := ids[table.outside[ids] & ~table.is_void(ids)]):
        return []
    space, point = table.space, table.x[ids[0]]
    name = space.names[column := int(space.get_outside_mask(point[None])[0].argmax())]
    count = "1 run lies" if len(ids) == 1 else f"{len(ids):,} runs lie"
    return [
        f"{count} outside the space: point {ids[0]} has {name} = {point[column]:.15g}, which is not a "
        f"value of {space.variables[name]}. Such runs are stored for the models, and are never listed."
    ]
