"""Arrays and ids to repeated protobuf fields, and back."""

from collections.abc import Sequence

import numpy as np

from aega_client.generated import study_service_pb2 as pb
from aega_core.arrays import Floats, Ints


def flatten_table(table: Floats) -> list[float]:
    """Return the numbers of a table in row-major order."""
    numbers: list[float] = table.ravel().tolist()
    return numbers


def to_float_array(field: Sequence[float]) -> Floats:
    """A repeated field as an array."""
    return np.array(field[:], dtype=float)


def to_int_array(field: Sequence[int]) -> Ints:
    """A repeated field as an array."""
    return np.array(field[:], dtype=np.int64)


def unflatten_table(name: str, field: Sequence[float], rows: int, columns: int) -> Floats:
    """Reverse `flatten_table`, or raise a ValueError that names the field."""
    if len(field) != rows * columns:
        raise ValueError(f"{name} must hold {rows} rows of {columns} numbers, not {len(field)} numbers")
    return to_float_array(field).reshape(rows, columns)


def encode_id_ranges(ids: Ints) -> list[pb.IdRange]:
    """Encode the distinct ids as sorted ranges."""
    ids = np.unique(ids)
    runs = np.split(ids, 1 + np.flatnonzero(np.diff(ids) != 1))
    return [pb.IdRange(first=int(run[0]), count=len(run)) for run in runs if len(run)]


def decode_id_ranges(ranges: Sequence[pb.IdRange], points: int | None = None) -> Ints:
    """Reverse `encode_id_ranges`. Raises a ValueError if an id is negative or at least `points`."""
    parts, end = [to_int_array([])], 0
    for first, count in sorted((run.first, run.count) for run in ranges):
        if count < 0:
            raise ValueError(f"ids: a count must not be negative, as {count} is")
        if first < 0 or (points is not None and first + count > points):
            unknown = first if first < 0 else max(first, points or 0)
            raise ValueError(f"ids holds the unknown id {unknown}, which this study never gave")
        parts.append(np.arange(max(first, end), end := max(first + count, end)))
    return np.concatenate(parts)
