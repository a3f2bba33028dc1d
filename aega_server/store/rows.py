"""An event as rows of the store, and back.

A row holds a whole call, not a point: a batch then costs one insert, and its arrays are stored bit for
bit. Only a large table takes several rows, so that it can be read in pieces.
"""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aega_client import limits
from aega_core.arrays import Floats, Ints
from aega_core.study.answers import Answers
from aega_core.study.outputs import columns_to_rows, decode_outputs, encode_outputs, rows_to_columns
from aega_core.study.settings import Settings
from aega_core.study.told_runs import Run
from aega_server.store.events import Event

COLUMNS = "type, ids, kinds, details, x, objective, constraints, reasons, residuals, outputs"
_INT, _FLOAT = "<i8", "<f8"


def encode_event(event: Event) -> Iterator[tuple[object, ...]]:
    """Yield the `COLUMNS` of each of the event's rows."""
    if event.type != "add":
        yield _encode_row(event)
        return
    assert event.x is not None and event.kinds is not None and event.answers is not None
    for rows in limits.split_into_messages(event.answers, event.x.shape[1]):
        details = {**event.details, "continued": True} if rows.stop < len(event.ids) else event.details
        yield _encode_row(
            Event(
                "add",
                event.ids[rows],
                details,
                event.x[rows],
                event.kinds[rows],
                event.answers.select_rows(rows),
            )
        )


def decode_events(rows: Iterable[tuple[Any, ...]], settings: Settings) -> Iterator[tuple[int, Event]]:
    """Reverse `encode_event`, for rows that begin with their number. An event has that of its last row."""
    parts: list[Event] = []
    for number, *columns in rows:
        parts.append(event := _decode_row(settings, *columns))
        if not event.details.get("continued"):
            yield number, event if len(parts) == 1 else _join_events(parts)
            parts = []


def decode_ints(blob: bytes | bytearray) -> Ints:
    return np.frombuffer(blob, _INT)


def decode_floats(blob: bytes | bytearray, *shape: int) -> Floats:
    return np.frombuffer(blob, _FLOAT).reshape(shape)


def decode_residuals(blob: bytes, values_blob: bytes, residual_count: int) -> Floats:
    """Return one row per value. The blob has a row for each, or since format 4 only for each success."""
    stored, values = decode_floats(blob, -1, residual_count), decode_floats(values_blob, -1)
    if len(stored) == len(values):
        return stored
    residuals = np.full((len(values), residual_count), np.nan)
    residuals[~np.isnan(values)] = stored
    return residuals


def encode_record(record: Run | None) -> tuple[str, bytes | None]:
    """Return the `details` and `outputs` of a row of `run_records`."""
    if record is None or "outputs" not in record:
        return json.dumps(record), None
    return json.dumps(record | {"outputs": {}}), encode_outputs(rows_to_columns([record["outputs"]]))


def decode_record(details: str, outputs: bytes | None) -> Run | None:
    """Reverse `encode_record`."""
    record: Run | None = json.loads(details)
    return (
        record | {"outputs": columns_to_rows(decode_outputs(outputs), 1)[0]} if record and outputs else record
    )


def decode_reasons(text: str) -> dict[int, str]:
    return {int(point): reason for point, reason in json.loads(text).items()}


def _encode_row(event: Event) -> tuple[object, ...]:
    results: tuple[object, ...] = (None,) * 5
    if (answers := event.answers) is not None:
        reasons = None
        if answers.reasons is not None:
            pairs = zip(event.ids.tolist(), answers.reasons, strict=True)
            reasons = json.dumps({point: reason for point, reason in pairs if reason})
        outputs = encode_outputs(answers.outputs) if answers.outputs else None
        successes = None if answers.residuals is None else answers.residuals[~np.isnan(answers.values)]
        values, constraints, residuals = map(_encode_array, (answers.values, answers.constraints, successes))
        results = values, constraints, reasons, residuals, outputs
    kinds = None if event.kinds is None else " ".join(event.kinds)
    return (
        event.type,
        _encode_array(event.ids, _INT),
        kinds,
        json.dumps(event.details),
        _encode_array(event.x),
        *results,
    )


def _encode_array(array: NDArray[Any] | None, dtype: str = _FLOAT) -> bytes | None:
    return None if array is None else array.astype(dtype, copy=False).tobytes()


def _decode_row(settings: Settings, *columns: Any) -> Event:
    kind, ids, kinds, details, x, values, constraints, reasons, residuals, outputs = columns
    ids, answers = decode_ints(ids), None
    if x is not None:
        x, kinds = (
            decode_floats(x, len(ids), len(settings.space.names)),
            None if kinds is None else kinds.split(),
        )
    if values is not None:
        answers = Answers(
            decode_floats(values, len(ids)),
            decode_floats(constraints, len(ids), settings.constraints),
            reasons and list(map(decode_reasons(reasons).get, ids.tolist())),
            None if residuals is None else decode_residuals(residuals, values, settings.residuals),
            decode_outputs(outputs) if outputs else {},
        )
    return Event(kind, ids, json.loads(details), x, kinds, answers)


def _join_events(parts: list[Event]) -> Event:
    return dataclasses.replace(
        parts[-1],
        ids=np.concatenate([part.ids for part in parts]),
        x=np.concatenate([part.x for part in parts if part.x is not None]),
        kinds=[kind for part in parts for kind in part.kinds or ()],
        answers=Answers.concatenate([part.answers for part in parts if part.answers is not None]),
    )
