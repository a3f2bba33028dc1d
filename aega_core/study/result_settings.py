"""Checks the settings that say what a result is: value, residuals, constraints and measurements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aega_core.arrays import fill_masked
from aega_core.problem.formulas import Formulas, FormulaSource
from aega_core.problem.formulas.complex_parts import split_complex
from aega_core.problem.space import Space
from aega_core.problem.variables import validate_integer

MAX_RESIDUALS = 10_000
_MAX_OBJECTIVES = 4
_MAX_MEASUREMENTS = 200_000


Objectives = tuple[tuple[str, str], ...]


def parse_objectives(options: Mapping[str, Any], direction: object) -> Objectives:
    """Those of a trade-off, or none. What does not go with them raises a ValueError."""
    if (given := options.get("objectives")) is None:
        return ()
    if not isinstance(given, Mapping) or not 2 <= len(given) <= _MAX_OBJECTIVES:
        raise ValueError(
            'objectives must be two to four names with directions, like {"a": "minimize", "b": "maximize"}, '
            f"not {given!r}. For one, use value and direction"
        )
    for name, goal in given.items():
        if not isinstance(name, str) or not name or "`" in name:
            raise ValueError(f"objectives are named as outputs, variables or derived names are, not {name!r}")
        if goal not in ("minimize", "maximize"):
            raise ValueError(f'objectives: {name} must be "minimize" or "maximize", not {goal!r}')
    for key, setting in {**options, "direction": direction}.items():
        if setting and key in ("direction", "value", "residuals", "noisy", "within", "resolution"):
            raise ValueError(f"{key} does not go with objectives: leave one of them out")
    return tuple(given.items())


def parse_result_settings(
    space: Space, direction: str, options: Mapping[str, Any], objectives: Objectives
) -> dict[str, Any]:
    """The fields of `Settings` that say what a result is, and how it becomes a value."""
    value, residuals = options.get("value"), options.get("residuals")
    value = f"`{objectives[0][0]}`" if objectives else value
    constraints = options.get("constraints", 0)
    if value is not None and not isinstance(value, str):
        raise ValueError(f'value must be a formula as text, such as "2 * area", not {value!r}')
    if isinstance(residuals, list | tuple) and residuals and all(isinstance(one, str) for one in residuals):
        residuals = f"[{', '.join(residuals)}]"
    if not isinstance(residuals, str):
        residuals = 0 if residuals is None else validate_integer("residuals", residuals, 0)
    if residuals != 0 and value is not None:
        raise ValueError(
            "give value or residuals, not both: with residuals, the value is their sum of squares"
        )
    if residuals != 0 and direction != "minimize":
        raise ValueError('with residuals, direction must be "minimize": the value is their sum of squares')
    named = _parse_named_constraints(constraints)
    measurements = _parse_measurements(options.get("measurements"), space)
    formulas = None
    derived = _parse_derived(options.get("derived"), {*space.names, *space.vectors, *measurements})
    if named or derived or value is not None or isinstance(residuals, str):
        sign = 1.0 if direction == "maximize" else -1.0
        formulas = Formulas(
            space,
            sign,
            FormulaSource(value, residuals, tuple(named.items()), measurements, derived, objectives),
        )
    elif measurements:
        raise ValueError('measurements need a formula that uses them, such as residuals="y - measured"')
    count = formulas.residuals if formulas else int(residuals)
    if count > MAX_RESIDUALS:
        raise ValueError(f"residuals must be at most {MAX_RESIDUALS}, not {count}")
    return {
        "constraints": len(named)
        if isinstance(constraints, Mapping)
        else validate_integer("constraints", constraints, 0),
        "residuals": count,
        "formulas": formulas,
    }


def _parse_derived(given: object, taken: set[str]) -> tuple[tuple[str, str], ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ValueError(
            f'derived must be names with their formulas, like {{"twice": "2 * x"}}, not {given!r}'
        )
    for name, formula in given.items():
        if not isinstance(name, str) or not name or not isinstance(formula, str):
            raise ValueError(f'derived {name} must be a formula as text, like "2 * x", not {formula!r}')
        if name in taken or name in ("value", "residuals"):
            raise ValueError(
                f"derived {name} has the name of a variable, a measurement or the result: rename it"
            )
    return tuple(sorted(given.items()))


def _parse_named_constraints(constraints: object) -> dict[str, str]:
    if isinstance(constraints, str | list | tuple):
        raise ValueError(
            'constraints must be a whole number, or names with their formulas, like {"stiff": "f1 >= 80"}, '
            f"not {constraints!r}"
        )
    named = dict(constraints) if isinstance(constraints, Mapping) else {}
    for name, formula in named.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"a constraint's name must be non-empty text, not {name!r}")
        if not isinstance(formula, str):
            raise ValueError(f'constraint {name} must be a formula as text, like "f1 >= 80", not {formula!r}')
    return named


def _parse_measurements(table: Any, space: Space) -> dict[str, tuple[float, ...]]:
    if table is None:
        return {}
    if not hasattr(table, "items"):
        raise ValueError(f"measurements must map names to lists of numbers, not be a {type(table).__name__}")
    columns = {}
    for name in dict(table.items()):
        if not isinstance(name, str) or not name or name in space.variables or name in space.vectors:
            raise ValueError(f"measurements need names of their own, as text, and {name!r} is not one")
    for name, given in split_complex(table):
        try:
            column = np.asarray(fill_masked(given), dtype=float)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"measurements: {name} must hold numbers: {error}") from None
        if column.ndim != 1 or np.isnan(column).all():
            raise ValueError(f"measurements: {name} must be a flat list of one or more numbers")
        for row in np.flatnonzero(np.isinf(column)):
            raise ValueError(f"measurements: {name}[{row}] is {column[row]}, and must be a finite number")
        # One object for every NaN, since lists compare by identity first.
        columns[name] = tuple(math.nan if math.isnan(number) else number for number in column.tolist())
    if sum(map(len, columns.values())) > _MAX_MEASUREMENTS:
        raise ValueError(f"measurements must not hold more than {_MAX_MEASUREMENTS} numbers in all")
    return columns
