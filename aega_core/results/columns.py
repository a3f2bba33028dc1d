"""Optima as table columns and as JSON records, derived from the fields of `Optimum`."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, get_origin

import numpy as np

from aega_core.problem.space import Space
from aega_core.results.optimum import ColumnFormat, Optimum
from aega_core.study.frames import build_frame, get_variable_columns

# Tables begin with these fields. The others follow in the order of their declaration.
_LEADING_FIELDS = ("params", "values", "value", "standard_error")
_FIELDS = {field.name: field for field in dataclasses.fields(Optimum) if ColumnFormat in field.metadata}
_FIELDS = {name: _FIELDS[name] for name in _LEADING_FIELDS} | _FIELDS

LAZY_FIELDS = tuple(name for name, field in _FIELDS.items() if field.metadata[ColumnFormat].is_lazy)


class OptimumColumn(NamedTuple):
    """One column of a table of optima.

    Attributes:
        field: the field of `Optimum` that it comes from.
        name: its name in frames and exports. Two columns may have the same.
        label: its header in the printed table, or None if that leaves it out.
        cells: one per optimum: a number, a bool, an option, a list, or None where a dict lacks the key.
        is_default: whether every cell holds the field's default, so that exports leave the column out.
    """

    field: str
    name: str
    label: str | None
    cells: list[Any]
    is_default: bool = False


def build_columns(
    optima: Sequence[Optimum], space: Space | None, constraint_names: Iterable[str] = ()
) -> list[OptimumColumn]:
    """Every column of a table of `optima`. `constraint_names` completes the header of an empty table."""
    keys = {
        "values": [name for name in optima[0].values if name not in optima[0].params] if optima else [],
        "outputs": select_output_names(optima),
        "constraints": list(optima[0].constraints if optima else constraint_names),
        # An inactive constraint always has the price 0.
        "prices": list(dict.fromkeys(name for o in optima for name in o.prices if name in o.at_limit)),
    }
    columns = list(_build_variable_columns(optima, space))
    for name, field in list(_FIELDS.items())[1:]:
        column_format, cells = field.metadata[ColumnFormat], [getattr(optimum, name) for optimum in optima]
        if get_origin(field.type) is dict:
            columns += [
                OptimumColumn(
                    name,
                    column_format.prefix + key,
                    None if column_format.label is None else column_format.label + key,
                    [cell.get(key) for cell in cells],
                )
                for key in keys.get(name, dict.fromkeys(key for cell in cells for key in cell))
            ]
        else:
            default = field.default_factory() if callable(field.default_factory) else field.default
            is_default = not column_format.is_required and all(cell == default for cell in cells)
            columns.append(OptimumColumn(name, name, column_format.label, cells, is_default))
    return columns


def build_record(optimum: Optimum) -> dict[str, Any]:
    """Every field but `x`, as JSON data."""
    return {name: to_json_data(getattr(optimum, name)) for name in _FIELDS}


def to_json_data(data: Any) -> Any:
    """`data` with lists for arrays, and None for NaN and infinity."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: to_json_data(entry) for key, entry in data.items()}
    if isinstance(data, list):
        return list(map(to_json_data, data))
    return None if isinstance(data, float) and not math.isfinite(data) else data


def build_optima_frame(optima: Sequence[Optimum], space: Space | None) -> Any:
    """A DataFrame with every column of `build_columns`, indexed by rank from 1."""
    columns = get_variable_columns(space, _stack_points(optima, space)) if space else []
    columns += [
        (column.name, [np.nan if cell is None else cell for cell in column.cells])
        for column in build_columns(optima, space)[len(columns) :]
    ]
    return build_frame(columns, "rank", np.arange(1, len(optima) + 1))


def select_output_names(optima: Sequence[Optimum]) -> list[str]:
    """The names of the outputs of `optima`, except one that only repeats the value or an objective."""
    names = dict.fromkeys(
        name for optimum in optima for name in optimum.outputs if name not in optimum.values
    )
    if all(optimum.outputs.get("value") == optimum.value for optimum in optima):
        names.pop("value", None)
    return list(names)


def _build_variable_columns(optima: Sequence[Optimum], space: Space | None) -> Iterator[OptimumColumn]:
    if space:
        table = space.to_columns(_stack_points(optima, space))
    else:
        table = {name: [o.params[name] for o in optima] for name in (optima[0].params if optima else ())}
    return (OptimumColumn("params", name, name, cells) for name, cells in table.items())


def _stack_points(optima: Sequence[Optimum], space: Space) -> Any:
    return np.reshape([optimum.x for optimum in optima], (-1, len(space.names)))
