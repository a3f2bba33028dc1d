"""The named numbers and vectors that an evaluation gives, kept as columns."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aega_core.arrays import Floats, Ints, fill_masked
from aega_core.problem.formulas.complex_parts import split_complex

Output = float | Floats
# Name → a column. One of numbers alone is of floats, NaN where missing; any other is of objects, None there.
Outputs = dict[str, NDArray[Any]]

_FLOAT, _INT = "<f8", "<i8"
_MISSING, _NUMBER = -2, -1  # in place of a vector's length


def rows_to_columns(rows: Sequence[Mapping[str, Any] | None]) -> Outputs:
    """Turn one dict per point into columns, without what is neither a number nor a vector of them."""
    cells: dict[str, dict[int, Output]] = {}
    for row, outputs in enumerate(rows):
        for name, given in () if outputs is None else split_complex(outputs):
            if (output := _parse_output(given)) is not None:
                cells.setdefault(str(name), {})[row] = output
    return {name: _build_column(len(rows), entries) for name, entries in cells.items()}


def columns_to_rows(outputs: Outputs, count: int) -> list[dict[str, Output]]:
    """Reverse `rows_to_columns`."""
    rows: list[dict[str, Output]] = [{} for _ in range(count)]
    for name, column in outputs.items():
        for row, output in zip(rows, column.tolist(), strict=True):
            if not _is_missing(output):
                row[name] = output
    return rows


def parse_outputs(count: int, given: Any) -> Outputs:
    """Read a dict per point, or a dict or frame of columns, or raise a ValueError."""
    if given is None:
        return {}
    if not hasattr(given, "items") or hasattr(given, "dtype"):
        rows = list(given) if isinstance(given, Iterable) else [given]
        if len(rows) != count or not all(row is None or hasattr(row, "items") for row in rows):
            raise ValueError(f"outputs must be a list of {count} dicts or None, one per point")
        return rows_to_columns(rows)
    outputs: Outputs = {}
    for name, column in given.items():
        if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) == 0:
            column = [column] * count
        elif count == 1 and len(column) != 1 and isinstance(given, Mapping):  # the one point's vector
            column = [column]
        if len(column) != count:
            raise ValueError(f"outputs: {name} must have {count} entries, one per point, not {len(column)}")
        column = fill_masked(column) if np.ma.is_masked(column) else column
        if hasattr(column, "dtype") and np.ndim(column) == 1 and np.asarray(column).dtype.kind in "biuf":
            outputs[str(name)] = np.array(column, dtype=float)
        else:
            outputs |= rows_to_columns([{name: entry} for entry in column])
    return outputs


def write_outputs(outputs: Outputs, size: int, rows: Ints, new: Outputs) -> None:
    """Write `new` into these rows of `outputs`, whose columns have `size` rows."""
    for name, column in new.items():
        if name not in outputs:
            outputs[name] = create_blank_column(size, column.dtype)
        elif column.dtype != outputs[name].dtype:
            outputs[name], column = _convert_to_objects(outputs[name]), _convert_to_objects(column)
        outputs[name][rows] = column


def merge_outputs(parts: Iterable[tuple[Ints, Outputs]], size: int) -> Outputs:
    """Columns of `size` rows, from the outputs of several groups of rows."""
    outputs: Outputs = {}
    for rows, new in parts:
        write_outputs(outputs, size, rows, new)
    return outputs


def select_output_rows(outputs: Outputs, rows: Any) -> Outputs:
    """Some rows of each column."""
    return {name: column[rows] for name, column in outputs.items()}


def create_blank_column(size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """A column in which all is missing."""
    return np.full(size, None if dtype.hasobject else np.nan, dtype)


def encode_outputs(outputs: Outputs) -> bytes:
    """The stored form, which must not change.

    A line of JSON lists each column's name, its rows, and whether it has vectors. The columns follow as
    little-endian doubles. One with vectors begins with each entry's length, as int64.
    """
    index = [[name, len(column), column.dtype.hasobject] for name, column in outputs.items()]
    parts = [json.dumps(index).encode(), b"\n"]
    for column in outputs.values():
        if column.dtype.hasobject:
            lengths = [_MISSING if o is None else len(o) if np.ndim(o) else _NUMBER for o in column]
            parts.append(np.array(lengths, _INT).tobytes())
            parts += [np.asarray(output, _FLOAT).tobytes() for output in column if output is not None]
        else:
            parts.append(column.astype(_FLOAT, copy=False).tobytes())
    return b"".join(parts)


def decode_outputs(blob: bytes) -> Outputs:
    """Reverse `encode_outputs`. Raises a ValueError if it is cut short."""
    offset = blob.index(b"\n") + 1

    def read(dtype: str, count: int) -> NDArray[Any]:
        nonlocal offset
        array = np.frombuffer(blob, dtype, count, offset)
        offset += array.nbytes
        return array

    outputs: Outputs = {}
    for name, count, has_vectors in json.loads(blob[:offset]):
        if not has_vectors:
            outputs[name] = read(_FLOAT, count).astype(float)
            continue
        outputs[name] = np.full(count, None)
        for row, length in enumerate(read(_INT, count).tolist()):
            if length != _MISSING:
                outputs[name][row] = read(_FLOAT, 1).item() if length == _NUMBER else read(_FLOAT, length)
    return outputs


def _parse_output(given: Any) -> Output | None:
    if isinstance(given, float):
        return float(given)
    if given is None or isinstance(given, str | bytes | Mapping):
        return None
    try:
        given = fill_masked(given)
        if np.asarray(given).dtype.kind not in "biufO":
            return None
        array = np.array(given, dtype=float)
    except TypeError, ValueError, OverflowError:
        return None
    if not array.ndim:
        return float(array)
    array = array.ravel()
    array.flags.writeable = False  # every history shares it
    return array


def _build_column(size: int, entries: dict[int, Output]) -> NDArray[Any]:
    numbers = all(isinstance(output, float) for output in entries.values())
    column = create_blank_column(size, np.dtype(float if numbers else object))
    for row, output in entries.items():
        if not _is_missing(output):
            column[row] = output
    return column


def _is_missing(output: Output | None) -> bool:
    return output is None or (isinstance(output, float) and math.isnan(output))


def _convert_to_objects(column: NDArray[Any]) -> NDArray[Any]:
    return column if column.dtype.hasobject else np.where(np.isnan(column), np.array(None), column)
