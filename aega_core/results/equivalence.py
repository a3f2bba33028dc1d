"""Which optima are one row under `interchangeable` and `distinct_by`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.methods.noisy.settings import TIE_STANDARD_ERRORS
from aega_core.results.optimum import Optimum
from aega_core.results.run_outputs import read_run_outputs
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.settings import Settings

# Two numbers agree within the first fraction of their spread over the study's runs. If they also agree
# within the relative tolerance, the second fraction suffices. Optima are not located more exactly.
_STRICT_FRACTION, _LOOSE_FRACTION, _RELATIVE_TOLERANCE = 3e-4, 3e-3, 0.01
# A value is stationary at an optimum, so it agrees more closely than an output, by this factor.
_VALUE_FACTOR = 0.1
# With noise, an optimum is located, and its outputs agree, only within this fraction of the spread.
_NOISY_FRACTION = 0.1
_ROUNDING = 1e-12
_VALUE_ERRORS = 3.0
# The spread is taken from this many of the first runs, which sample the whole space.
_SPREAD_RUN_COUNT = 40
# Permutations are one point within this distance in the unit cube.
_PERMUTATION_DISTANCE = 0.01


def group_equivalents(
    optima: Sequence[Optimum], settings: Settings, evaluation_table: EvaluationTable, value_error: float
) -> list[list[int]]:
    """Partition the indices of `optima`. Groups, and the indices in each, keep the order of the list."""
    if not optima:
        return []
    space, ids = (
        settings.space,
        np.flatnonzero(np.isfinite(evaluation_table.values[: evaluation_table.size]))[:_SPREAD_RUN_COUNT],
    )
    runs = [
        outputs | settings.evaluate_derived(x, outputs) | _name_variables(settings, x) | {"": value}
        for x, value, outputs in zip(
            evaluation_table.x[ids],
            evaluation_table.values[ids],
            read_run_outputs(evaluation_table, ids),
            strict=True,
        )
    ]
    rows = [o.outputs | o.values | _name_variables(settings, o.x) | {"": o.value} for o in optima]
    errors = np.nan_to_num([optimum.standard_error for optimum in optima])
    value_tolerance = max(settings.resolution or 0, _VALUE_ERRORS * value_error * (not settings.noisy))
    values = _Quantity("", rows, runs, 1 if settings.objectives else _VALUE_FACTOR)
    objectives = [_Quantity(name, rows, runs) for name in settings.objectives]
    quantities = [_Quantity(name, rows, runs) for name in settings.distinct_by]
    u = space.to_unit(np.array([optimum.x for optimum in optima]))

    groups, is_open = [], np.ones(len(optima), dtype=bool)
    for index in range(len(optima)):
        if not is_open[index]:
            continue
        is_open[index] = False
        tolerances = np.maximum(value_tolerance, TIE_STANDARD_ERRORS * np.hypot(errors, errors[index]))
        is_tied = is_open & values.find_agreeing_rows(index, tolerances[:, None])
        for objective in objectives:
            is_tied &= objective.find_agreeing_rows(index)
        is_equivalent = is_tied & bool(quantities)
        for quantity in quantities:
            is_equivalent &= quantity.find_agreeing_rows(
                index, _NOISY_FRACTION * settings.noisy * quantity.spread
            )
        if space.geometry.symmetry and is_tied.any():
            is_equivalent[is_tied] |= (
                space.geometry.compute_distances(u[index], u[is_tied])[0] <= _PERMUTATION_DISTANCE
            )
        groups.append([index, *np.flatnonzero(is_equivalent).tolist()])
        is_open &= ~is_equivalent
    return groups


class _Quantity:
    """One number or vector per optimum, and its spread over some runs."""

    def __init__(
        self,
        name: str,
        rows: Sequence[Mapping[str, Any]],
        runs: Sequence[Mapping[str, Any]],
        factor: float = 1,
    ) -> None:
        cells = [np.ravel(row.get(name, np.nan)) for row in [*rows, *runs]]
        table = np.full((len(cells), max(map(len, cells))), np.nan)
        for row, cell in zip(table, cells, strict=True):
            row[: len(cell)] = cell
        self._table, self._factor = table[: len(rows)], factor
        self._is_missing = np.array([name not in row for row in rows])
        # The median, since a penalty or a pole may be of any size.
        deviations = np.ma.masked_invalid(np.abs(table[len(rows) :] - table[0]))
        self.spread: Floats = np.ma.median(np.ma.masked_equal(deviations, 0), axis=0).filled(0)

    def find_agreeing_rows(self, index: int, min_tolerance: Floats | float = 0.0) -> Bools:
        """Per optimum, whether it agrees with the optimum `index`."""
        table, reference, spread = self._table, self._table[index], self.spread * self._factor
        loose = np.minimum(_LOOSE_FRACTION * spread, _RELATIVE_TOLERANCE * np.abs(reference))
        tolerance = np.maximum(np.maximum(_STRICT_FRACTION * spread, loose), min_tolerance)
        is_equal = np.abs(table - reference) <= tolerance + _ROUNDING * np.abs(reference)
        is_equal |= np.isnan(table) & np.isnan(reference)
        return np.asarray(is_equal.all(axis=1) & ~self._is_missing & ~self._is_missing[index])


def _name_variables(settings: Settings, x: Floats) -> dict[str, Any]:
    """The numbers of `x` by variable, and by vector."""
    flat = dict(zip(settings.space.names, x.tolist(), strict=True))
    return flat | settings.space.nest_vectors(flat)
