"""Rounds points to digits that a person can set."""

import itertools

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.problem.formulas import KnownFormulas
from aega_core.problem.space import Space

# A variable's range keeps at least this many values, unless it has a `resolution`.
_MIN_VALUES_PER_RANGE = 500
# A log variable keeps at least three significant digits.
_MIN_VALUES_PER_MAGNITUDE = 100
# If the nearest rounded point breaks a known constraint, this many others around it are tried, and then
# as many with each further digit.
_NEIGHBOR_COUNT = 256
_MAX_EXTRA_DIGITS = 3


def round_points(space: Space, known: KnownFormulas | None, x: Floats, kept: Floats | None = None) -> Floats:
    """Round the continuous variables of the rows `x`, within the bounds and the known constraints.

    Args:
        kept: shape (variables,); a variable whose entry is not NaN is not rounded.
    """
    is_continuous = np.isin(np.arange(x.shape[1]), space.free[space.levels == 0])
    is_continuous &= True if kept is None else np.isnan(kept)
    result, rng = x.copy(), np.random.default_rng(0)
    for row, point in enumerate(x):
        # A bound is a number that the user wrote.
        columns = np.flatnonzero(is_continuous & (point > space.low) & (point < space.high))
        decimals = np.array(
            [_count_decimals(space, column, point[column]) for column in columns.tolist()], np.int64
        )
        for extra_digits, count in itertools.product(range(_MAX_EXTRA_DIGITS + 1), (0, _NEIGHBOR_COUNT)):
            shifts = rng.uniform(-0.5, 0.5, (count, len(columns))) if count else np.zeros((1, len(columns)))
            candidates = np.tile(point, (len(shifts), 1))
            candidates[:, columns] = _round_with_shifts(point[columns], decimals + extra_digits, shifts)
            candidates = space.normalize_points(np.clip(candidates, space.low, space.high))
            if len(candidates := candidates if known is None else candidates[known.is_feasible(candidates)]):
                result[row] = candidates[
                    np.abs((candidates - point)[:, columns] * 10.0**decimals).sum(1).argmin()
                ]
                break
    return result


def _count_decimals(space: Space, column: int, value: float) -> int:
    """The decimals to keep; negative for tens, hundreds and so on."""
    variable = space.variables[space.names[column]]
    unit = (space.high[column] - space.low[column]) / _MIN_VALUES_PER_RANGE
    if getattr(variable, "log", False):
        unit = min(unit, value / _MIN_VALUES_PER_MAGNITUDE)
    return -int(np.floor(np.log10(getattr(variable, "resolution", None) or unit)))


def _round_with_shifts(values: Floats, decimals: Ints, shifts: Floats) -> Floats:
    """Each of `values` plus its shift, in units of the last digit, as the double nearest to that decimal."""
    digits = np.rint(values * 10.0**decimals + shifts).tolist()
    rows = [
        [float(f"{d:.0f}e{-decimal_count}") + 0.0 for d, decimal_count in zip(row, decimals, strict=True)]
        for row in digits
    ]
    return np.reshape(rows, shifts.shape)
