"""Reading one study's rows of the store."""

import contextlib
import dataclasses
import functools
import json
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from aega_client.status import SUCCESSOR, Progress
from aega_core.arrays import Ints
from aega_core.study.settings import Settings
from aega_core.study.told_runs import Run
from aega_server.store import rows
from aega_server.store.events import Event
from aega_server.store.journal import Snapshot, StoredReport

VOIDING_EVENTS = "type IN ('retry', 'withdraw')"


class JournalView:
    """One study's events up to a moment, within one read transaction.

    Attributes:
        event_count: the number of its last event.
    """

    def __init__(self, connection: sqlite3.Connection, key: int, settings: Settings, count: int) -> None:
        self._connection, self._key, self._first_settings, self.event_count = connection, key, settings, count
        self._format = connection.execute("PRAGMA user_version").fetchone()[0]
        self._is_format_1 = self._format == 1

    @classmethod
    def open_latest(cls, connection: sqlite3.Connection, key: int) -> Self | None:
        """Return a view of all events, or None if it has been deleted."""
        query = "SELECT settings, (SELECT max(number) FROM events WHERE study = id) FROM studies WHERE id = ?"
        row = connection.execute(query, (key,)).fetchone()
        return row and cls(connection, key, _parse_settings(row[0]), row[1] or 0)

    def rewind_to(self, count: int) -> Self:
        """Return a view of the events up to the number `count`."""
        return type(self)(self._connection, self._key, self._first_settings, count)

    @functools.cached_property
    def budgets(self) -> list[int]:
        """Every budget that the study has had, oldest first."""
        changes = self.select_events(
            "details", "type IN ('add', 'budget') AND type = 'budget'"
        )  # for the index
        return [self._first_settings.budget, *(json.loads(details)["budget"] for (details,) in changes)]

    @functools.cached_property
    def settings(self) -> Settings:
        """The settings, with the budget at `event_count`."""
        return dataclasses.replace(self._first_settings, budget=self.budgets[-1])

    def read_notes(self) -> dict[str, str]:
        if self._format < 3:
            return {}
        (text,) = self._connection.execute("SELECT notes FROM studies WHERE id = ?", (self._key,)).fetchone()
        return dict(json.loads(text))

    def read_records(self, ids: Sequence[int] | None = None) -> dict[int, Run]:
        """Return the records of runs by id: all, or at least those of `ids` and of the ids they moved to."""
        (text,) = self._connection.execute("SELECT aside FROM studies WHERE id = ?", (self._key,)).fetchone()
        records = {int(point): run for point, run in json.loads(text).items()}
        query = "SELECT id, details, outputs FROM run_records WHERE study = ?"
        if ids is not None:
            query += f" AND id IN ({','.join(map(str, ids))})"
        for point, *columns in self._connection.execute(query, (self._key,)) if self._format >= 4 else ():
            records[point] = rows.decode_record(*columns)
        records = {point: record for point, record in records.items() if record}
        moved = [records[point]["moved_to"] for point in ids or () if "moved_to" in records.get(point, ())]
        return records | self.read_records(moved) if moved else records

    def read_amendments(self) -> list[Event]:
        if self._format < 3:
            return []
        found = self.select_events(f"number, {rows.COLUMNS}", "type = 'amend'")
        return [event for _, event in rows.decode_events(found, self._first_settings)]

    def read_snapshot(self) -> Snapshot | None:
        row = self._select_row("snapshots", Snapshot._fields)
        return row and Snapshot(*row)

    def read_report(self) -> StoredReport | None:
        row = None if self._is_format_1 else self._select_row("shown", StoredReport._fields)
        return row and StoredReport(*row)

    def read_progress(self) -> Progress | None:
        """Return the stored counts, or None unless they are up to date."""
        columns = "events", "progress"
        row = None if self._is_format_1 else self._select_row("shown", columns)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            count, text = row or self._select_row("snapshots", columns)
            counts = json.loads(text)
            # Format 1 omits the failures among added points, and formats 1 to 3 some kinds of pending points.
            is_complete = ("released" in counts or not counts["added"]) and (
                "on_sheets" in counts or not counts["pending"]
            )
            if count == self.event_count and is_complete:
                return Progress(**counts | {"superseded": SUCCESSOR in self.read_notes()})
        return None

    def read_events(self, after: int) -> Iterator[tuple[int, Event]]:
        """Yield each event after the number `after`, with its number."""
        return rows.decode_events(
            self.select_events(f"number, {rows.COLUMNS}", "number > ?", after), self._first_settings
        )

    def has_results(self, after: int) -> bool:
        """Return whether any result follows the event number `after`."""
        return (
            self.select_events("1", "number > ? AND type IN ('tell', 'add', 'amend')", after).fetchone()
            is not None
        )

    def has_lease_event(self, ids: Ints) -> bool:
        """Return whether any of `ids` went to another worker after the first."""
        return any(
            np.isin(rows.decode_ints(blob), ids).any()
            for (blob,) in self.select_events("ids", "type = 'lease'")
        )

    def read_edits(self) -> Iterator[tuple[str, Sequence[int], dict[str, Any]]]:
        """Yield the type, ids and details of each addition, then of each retry and withdrawal."""
        first = None
        additions = self.select_events("ids, details", "type IN ('add', 'budget') AND type = 'add'")
        for blob, text in additions:
            ids, details = rows.decode_ints(blob), json.loads(text)
            first = int(ids[0]) if first is None else first
            if not details.get("continued"):
                yield "add", range(first, ids[-1] + 1), details
                first = None
        for kind, blob, text in self.select_events("type, ids, details", VOIDING_EVENTS):
            yield kind, rows.decode_ints(blob).tolist(), json.loads(text)

    def select_events(
        self, columns: str, condition: str, *arguments: object, backwards: bool = False
    ) -> sqlite3.Cursor:
        """Select columns of the events that meet a condition, oldest first unless `backwards`."""
        if self._is_format_1:  # a read-only store is not migrated
            columns = columns.replace("residuals", "NULL").replace("outputs", "NULL")
        order = "ORDER BY number DESC" if backwards else "ORDER BY number"
        # The plus keeps SQLite from choosing its index by this bound, and not by the condition.
        query = f"SELECT {columns} FROM events WHERE study = ? AND +number <= ? AND {condition} {order}"
        return self._connection.execute(query, (self._key, self.event_count, *arguments))

    def _select_row(self, table: str, columns: Sequence[str]) -> Any:
        query = f"SELECT {', '.join(columns)} FROM {table} WHERE study = ?"
        return self._connection.execute(query, (self._key,)).fetchone()


@functools.lru_cache(maxsize=32)
def _parse_settings(settings: str) -> Settings:
    return Settings.from_dict(json.loads(settings))
