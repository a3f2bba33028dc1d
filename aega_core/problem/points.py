"""Reads points in the forms that users have them: rows, dicts, frames and series."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import Option, Variable, find_option_index, get_indexed_options, is_number
from aega_core.problem.vectors import Vectors, expand_vectors, is_sequence

Variables = Mapping[str, Variable]


def parse_points(points: Any, variables: Variables, label: str, vectors: Vectors) -> Floats:
    """An (n, variables) array, which is `points` itself if that is one. Names count wherever there are any.

    A conditional variable's cell may be missing, and is NaN then. Values are not checked against bounds.

    Raises:
        ValueError: starting with `label`, if the shape, a name or an option is wrong.
    """
    if vectors:
        points = _flatten_vectors(points, variables, vectors, label)
    if (column_names := _get_column_names(points)) is not None:
        if _is_matched_by_name(column_names, variables):
            return _parse_columns(points, column_names, variables, label)
    elif (named := _get_named_entries(points, variables)) is not None:
        points = [named]
    if isinstance(points, Sequence) and not isinstance(points, str):
        if not points:
            return np.zeros((0, len(variables)))
        points = [_parse_row(point, variables, label) for point in points]
    try:
        x = np.asarray(points, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{label} must be rows of numbers or dicts of params: {error}") from None
    if x.ndim != 2 or x.shape[1] != len(variables):
        raise ValueError(f"{label} must have shape (n, {len(variables)}), not {x.shape}")
    return x


def _flatten_vectors(points: Any, variables: Variables, vectors: Vectors, label: str) -> Any:
    """Return `points` with an entry or a column per element in place of each vector's."""
    is_mapping = isinstance(points, Mapping)
    column_names = list(points) if is_mapping else _get_column_names(points) or []
    named = [column_name for column_name in column_names if column_name in vectors]
    if named and all(is_sequence(points[name]) and all(map(is_sequence, points[name])) for name in named):
        columns = {
            column_name: points[column_name] for column_name in column_names if column_name in variables
        }
        for name in named:
            rows = [expand_vectors({name: row}, vectors, label, broadcast=False) for row in points[name]]
            columns |= {element: [row[element] for row in rows] for element in vectors[name]}
        return columns
    if column_names and not (is_mapping and named):
        return points

    def flatten_point(point: Any) -> Any:
        params = _get_named_entries(point, [*variables, *vectors])
        return point if params is None else expand_vectors(params, vectors, label, broadcast=False)

    return list(map(flatten_point, points)) if type(points) in (list, tuple) else flatten_point(points)


def _get_column_names(table: Any) -> list[Any] | None:
    """The column names of a frame (pandas, Polars, Arrow), a dict of columns or a structured array."""
    if isinstance(table, np.ndarray):
        return list(table.dtype.names) if table.dtype.names else None
    if isinstance(table, Mapping):
        return list(table) if table and all(np.ndim(column) == 1 for column in table.values()) else None
    kind = type(table)
    return next(
        (list(getattr(table, key)) for key in ("column_names", "columns") if hasattr(kind, key)), None
    )


def _is_matched_by_name(column_names: list[Any], variables: Collection[str]) -> bool:
    """Columns are matched by position only if they, or the variables, have no names."""
    if any(column_name in variables for column_name in column_names):
        return True
    unnamed = list(variables) == [f"x{column}" for column in range(len(variables))]
    return not unnamed and any(isinstance(column_name, str) for column_name in column_names)


def _get_named_entries(point: Any, variables: Collection[str]) -> Mapping[str, Any] | None:
    """A dict as it is, an optimum's params, or the variables' entries in a series or a named tuple."""
    if isinstance(point, Mapping):
        return point
    if isinstance(params := getattr(point, "params", None), dict):
        return params
    if hasattr(point, "_asdict"):
        entries = list(point._asdict().items())
        if not all(name in point._fields or name.rpartition("[")[0] in point._fields for name in variables):
            return None
    elif hasattr(point, "index") and hasattr(point, "items"):
        entries = list(point.items())
        if not _is_matched_by_name([column_name for column_name, _ in entries], variables):
            return None
    else:
        return None
    return {column_name: value for column_name, value in entries if column_name in variables} or dict(entries)


def _parse_row(point: Any, variables: Variables, label: str) -> Any:
    if type(point) in (list, tuple):
        if len(point) != len(variables) or str not in map(type, point):
            return point
        cells = zip(variables.items(), point, strict=True)
        return [
            parse_cell(name, v, cell, label) if isinstance(cell, str) else cell for (name, v), cell in cells
        ]
    params = _get_named_entries(point, variables)
    if params is None:
        return point
    if params.keys() != variables.keys():
        unknown = [key for key in params if key not in variables]
        if unknown or any(name not in params and not v.when for name, v in variables.items()):
            hint = format_suggestion(str(unknown[0]), variables.keys() - params.keys()) if unknown else ""
            raise ValueError(
                f"{label}: a point must have the keys {list(variables)}, not {list(params)}{hint}"
            )
    return [
        parse_cell(name, v, params[name], label) if name in params else np.nan
        for name, v in variables.items()
    ]


def parse_cell(name: str, variable: Variable, value: Any, label: str) -> Any:
    """The number that a row holds for `value`: an option's index, or NaN for a blank."""
    options = get_indexed_options(variable)
    if options is None:
        return np.nan if _is_blank(value) else value
    index = find_option_index(options, None if _is_blank(value) else value)
    if index is None and not variable.when:
        raise ValueError(f"{label}: {name} = {value!r} is not a value of {variable}")
    return np.nan if index is None else index


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"


def _parse_columns(table: Any, column_names: list[Any], variables: Variables, label: str) -> Floats:
    x = np.full(
        (len(table[column_names[0]]) if isinstance(table, Mapping) else len(table), len(variables)), np.nan
    )
    for column, (name, variable) in enumerate(variables.items()):
        if column_names.count(name) > 1:
            raise ValueError(f"{label} has more than one column called {name}")
        if name not in column_names:
            if variable.when:
                continue
            others = [str(column_name) for column_name in column_names if column_name not in variables]
            raise ValueError(
                f"{label} has no column called {name}{format_suggestion(name, others)}, only {column_names}"
            )
        # As objects, since NumPy would turn the options [1, "a"] into ["1", "a"].
        cells = np.asarray(table[name], dtype=object if isinstance(table[name], list | tuple) else None)
        if cells.shape != (len(x),):
            raise ValueError(f"{label}: the column {name} must hold {len(x)} values, as the first does")
        options = get_indexed_options(variable)
        if cells.dtype.kind not in "iuf" or (options is not None and _could_be_numbers(options)):
            cells = np.array(
                [parse_cell(name, variable, cell, label) for cell in cells.tolist()], dtype=object
            )
        elif options is not None and None in options:
            cells = np.where(np.isnan(cells), options.index(None), cells)
        try:
            x[:, column] = cells
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{label}: the column {name} must hold numbers: {error}") from None
    return x


def _could_be_numbers(options: tuple[Option, ...]) -> bool:
    """If not, a column of numbers can only hold indices, as `Batch.x` does."""
    return any(is_number(option) or isinstance(option, bool) for option in options)
