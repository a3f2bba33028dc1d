"""Tables with a column per variable, output and constraint, which may share a name."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.space import Space
from aega_core.problem.variables import Integer, Real

Column = tuple[str, Any]


def make_unique_names(names: Iterable[str], key: Callable[[str], str] = str) -> list[str]:
    """`names`, with underscores after any whose `key` an earlier one has.

    >>> make_unique_names(["value", "x", "value", "value"])
    ['value', 'x', 'value_', 'value__']
    """
    unique_names, seen = [], set()
    for name in names:
        while key(name) in seen:
            name += "_"
        seen.add(key(name))
        unique_names.append(name)
    return unique_names


def get_variable_columns(space: Space, x: Floats) -> list[Column]:
    """A column per variable, of the type that the user gave."""
    columns: list[Column] = []
    for (name, cells), variable in zip(space.to_columns(x).items(), space.variables.values(), strict=True):
        if isinstance(variable, Real | Integer):
            # An integer's column holds a float where a run was outside the space.
            is_whole = isinstance(variable, Integer) and float not in map(type, cells)
            columns.append((name, np.array(cells, dtype=np.int64 if is_whole else float)))
        else:
            # Left to itself, pandas would turn None among numbers into NaN.
            columns.append((name, np.array(cells, dtype=object) if None in cells else cells))
    return columns


def build_frame(columns: list[Column], index_name: str, index: Any) -> Any:
    """A DataFrame of these columns, under unique names."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas needs pandas: install the `pandas` extra, or run `pip install pandas`"
        ) from None
    *unique_names, index_name = make_unique_names([*(name for name, _ in columns), index_name])
    data = {name: cells for name, (_, cells) in zip(unique_names, columns, strict=True)}
    return pandas.DataFrame(data, index=pandas.Index(index, name=index_name))
