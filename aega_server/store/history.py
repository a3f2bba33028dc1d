"""A study's history from its stored events, whole or in pages. This needs nothing of the method."""

import dataclasses
import itertools
import sys
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from aega_core.arrays import Ints
from aega_core.study.history import History
from aega_core.study.outputs import decode_outputs, select_output_rows, write_outputs
from aega_server.store import rows
from aega_server.store.view import VOIDING_EVENTS, JournalView

_POINTS = "ids, x, kinds"
_RESULTS = "ids, objective, constraints, reasons, residuals, outputs"
_NOT_AMENDMENT = "type != 'amend'"
_CHUNK_BYTES = 2**22
_ROW_BYTES = 64  # what a row takes in memory beside its numbers


def read_history(view: JournalView) -> History:
    """Return every point and result."""
    newest = view.select_events("ids", f"length(x) AND {_NOT_AMENDMENT}", backwards=True).fetchone()
    size = int(rows.decode_ints(newest[0])[-1]) + 1 if newest else 0
    points, results = (
        view.select_events(_POINTS, f"x IS NOT NULL AND {_NOT_AMENDMENT}"),
        view.select_events(_RESULTS, f"objective IS NOT NULL AND {_NOT_AMENDMENT}"),
    )
    return _assemble_history(view, range(size), points, results)


class HistoryIndex:
    """Which events hold each point and its result. Pages can then be read one transaction at a time.

    Attributes:
        pages: the ids of each page, which is a few megabytes. There is at least one.
    """

    def __init__(self, view: JournalView) -> None:
        self._count = view.event_count
        point_events, result_events, told, output_sizes = array("q"), array("q"), bytearray(), array("q")
        columns = "number, ids, length(x), length(objective), length(outputs)"
        for number, ids, x, values, outputs in view.select_events(
            columns, f"(length(x) OR length(objective)) AND {_NOT_AMENDMENT}"
        ):
            count = len(ids) // 8
            if x:
                point_events.extend([number] * count)
            if values:
                told += ids
                result_events.extend([number] * count)
                output_sizes.extend([(outputs or 0) // count] * count)
        size, ids = len(point_events), rows.decode_ints(told)
        self._point_events, self._result_events, self._order = (
            np.array(point_events),
            np.zeros(size, int),
            np.full(size, -1),
        )
        self._result_events[ids], self._order[ids] = result_events, np.arange(len(ids))
        settings = view.settings
        numbers = len(settings.space.names) + settings.constraints + settings.residuals
        row_sizes = np.full(size, 8 * numbers + _ROW_BYTES)
        row_sizes[ids] += np.array(output_sizes, dtype=int)
        starts = [0, *(1 + np.flatnonzero(np.diff(np.cumsum(row_sizes) // _CHUNK_BYTES))).tolist()]
        self.pages = list(map(range, starts, [*starts[1:], size], strict=False))

    def read_page(self, view: JournalView, ids: range) -> History:
        """Return the rows `ids` as they were when the index was built. Reasons keep their ids."""
        view, span = view.rewind_to(self._count), slice(ids.start, ids.stop)
        points = view.select_events(_POINTS, _build_number_condition(self._point_events[span]))
        results = view.select_events(_RESULTS, _build_number_condition(self._result_events[span]))
        return dataclasses.replace(_assemble_history(view, ids, points, results), order=self._order[span])


def _build_number_condition(events: Ints) -> str:
    return f"number IN ({','.join(map(str, np.unique(events).tolist()))})"


def _assemble_history(
    view: JournalView, ids: range, points: Iterable[Any], results: Iterable[Any]
) -> History:
    """Build the rows `ids` from events that may hold others. `order` counts only these events' results."""
    settings, size = view.settings, len(ids)
    history = History(
        x=np.full((size, len(settings.space.names)), np.nan),
        kinds=np.empty(size, dtype=object),
        values=np.full(size, np.nan),
        constraints=np.full((size, settings.constraints), np.nan),
        order=np.full(size, -1),
        reasons={},
        residuals=np.full((size, settings.residuals), np.nan) if settings.residuals else None,
        settings=settings,
    )
    for blobs, x, kinds in _iterate_chunks(points, blob_columns=[1]):
        count, selected, target = _locate_ids(blobs, ids)
        history.x[target] = rows.decode_floats(b"".join(x), count, history.x.shape[1])[selected]
        history.kinds[target] = np.array(list(map(sys.intern, " ".join(kinds).split())), dtype=object)[
            selected
        ]
    earlier = 0
    for blobs, values, constraints, reasons, residuals, outputs in _iterate_chunks(
        results, blob_columns=[1, 2, 4, 5]
    ):
        count, selected, target = _locate_ids(blobs, ids)
        history.order[target], earlier = earlier + selected, earlier + count
        history.values[target] = rows.decode_floats(b"".join(values), count)[selected]
        history.constraints[target] = rows.decode_floats(b"".join(constraints), count, settings.constraints)[
            selected
        ]
        if history.residuals is not None:
            tables = map(rows.decode_residuals, residuals, values, itertools.repeat(settings.residuals))
            history.residuals[target] = np.concatenate(list(tables))[selected]
        for text in filter(None, reasons):
            history.reasons.update(item for item in rows.decode_reasons(text).items() if item[0] in ids)
        for blob, packed in zip(blobs, outputs, strict=True):
            if packed:
                _, selected, target = _locate_ids([blob], ids)
                write_outputs(
                    history.outputs, size, target, select_output_rows(decode_outputs(packed), selected)
                )
    for event in view.read_amendments():
        assert event.x is not None and event.answers is not None
        _, selected, target = _locate_ids([event.ids.tobytes()], ids)
        history = history.amend_rows(
            target, event.x[selected], event.answers.select_rows(selected), ids.start
        )
    history.x.flags.writeable = False  # so that an optimizer takes it over without a copy
    _, _, voided = _locate_ids([blob for (blob,) in view.select_events("ids", VOIDING_EVENTS)], ids)
    return history.void_rows(voided, ids.start) if len(voided) else history


def _iterate_chunks(events: Iterable[Any], blob_columns: list[int]) -> Iterator[Iterable[Any]]:
    """Yield the columns of about `_CHUNK_BYTES` of events at a time, since NumPy is slow on single ones."""
    chunk, size = [], 0
    for event in events:
        chunk.append(event)
        size += _ROW_BYTES
        for column in blob_columns:
            size += len(event[column] or b"")
        if size > _CHUNK_BYTES:
            yield zip(*chunk, strict=True)
            chunk, size = [], 0
    if chunk:
        yield zip(*chunk, strict=True)


def _locate_ids(blobs: Iterable[bytes], ids: range) -> tuple[int, Ints, Ints]:
    """Return the number of ids in `blobs`, the indices of those in `ids`, and their offsets in `ids`."""
    stored_ids = rows.decode_ints(b"".join(blobs))
    selected = np.flatnonzero((stored_ids >= ids.start) & (stored_ids < ids.stop))
    return len(stored_ids), selected, stored_ids[selected] - ids.start
