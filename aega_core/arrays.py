"""Array type names, and growth for tables that are filled row by row."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ensure_capacity[AnyArray: NDArray[Any]](table: AnyArray, rows: int) -> AnyArray:
    """Return `table`, or a zero-padded copy, with at least `rows` rows."""
    if rows <= len(table):
        return table
    # Unlike `zeros_like`, this takes no memory for the rows that are still unused.
    larger = np.zeros((max(rows, len(table) * 3 // 2), *table.shape[1:]), table.dtype)
    larger[: len(table)] = table
    return cast(AnyArray, larger)


def compute_log_determinant(triangle: Floats) -> float:
    """Of a triangular matrix, whatever its sign."""
    return float(np.log(np.abs(triangle.diagonal())).sum())


def fill_masked(data: Any, blank: float = np.nan) -> Any:
    """`data` with `blank` for whatever is masked, also within lists. NumPy would use the hidden numbers."""
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), blank, data.data)
    if isinstance(data, list | tuple) and not set(map(type, data)) <= {float, int, np.float64}:
        return [fill_masked(entry, blank) for entry in data]
    return data


def to_json_list(array: Any) -> Any:
    """An array as nested lists, with None for NaN and infinity, which JSON lacks."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()
