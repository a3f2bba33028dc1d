"""Writing one study's rows of the store. `JournalView` reads them."""

import json
import sqlite3
import uuid
from collections.abc import Mapping
from typing import NamedTuple, Self

from aega_client.status import SUCCESSOR
from aega_core.study.settings import Settings
from aega_server.store import rows
from aega_server.store.database import Database
from aega_server.store.events import Transaction

_APPEND = f"INSERT INTO events (study, number, {rows.COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_TABLES = {"events": "study", "snapshots": "study", "shown": "study", "run_records": "study", "studies": "id"}


class Snapshot(NamedTuple):
    """A study's state after the event number `events`. The other fields may be unreadable."""

    events: int
    progress: str
    leases: str
    method: bytes


class StoredReport(NamedTuple):
    """A study's counts and `Optimizer.shown` after the event number `events`."""

    events: int
    progress: str
    findings: str


class Journal:
    """Writes one study's events, snapshots and reports."""

    def __init__(self, database: Database, key: int, name: str, uid: str) -> None:
        self.database, self.key, self.name, self.uid = database, key, name, uid
        self.change_count = 0  # transactions of this process that changed events or notes

    @classmethod
    def list_journals(cls, database: Database) -> list[Self]:
        with database.begin_read() as connection:
            return [cls(database, *row) for row in connection.execute("SELECT id, name, uid FROM studies")]

    @staticmethod
    def read_successors(database: Database) -> dict[str, str]:
        """Return the uid of each superseded revision, with that of the revision that replaced it."""
        with database.begin_read() as connection:
            if connection.execute("PRAGMA user_version").fetchone()[0] < 3:
                return {}
            query = "SELECT uid, value FROM studies, json_each(notes) WHERE key = ?"
            return dict(connection.execute(query, (SUCCESSOR,)))

    @classmethod
    def create_study(cls, database: Database, name: str, settings: Settings) -> Self:
        uid = uuid.uuid4().hex
        with database.begin_write() as connection:
            row = (name, uid, json.dumps(settings.to_dict()))
            insert = connection.execute("INSERT INTO studies (name, uid, settings) VALUES (?, ?, ?)", row)
        assert insert.lastrowid is not None
        return cls(database, insert.lastrowid, name, uid)

    def replace_by_revision(
        self,
        earlier_name: str,
        settings: Settings,
        notes: Mapping[str, str],
        change: Transaction,
        snapshot: bytes,
    ) -> Self:
        """In one transaction, rename this study and give its name to a new one that begins with `change`."""
        uid = uuid.uuid4().hex
        with self.database.begin_write() as connection:
            connection.execute(
                "UPDATE studies SET name = ?, notes = json_patch(notes, ?) WHERE id = ?",
                (earlier_name, json.dumps({SUCCESSOR: uid}), self.key),
            )
            # The stored counts say that it is unfinished.
            connection.execute(
                "UPDATE shown SET progress = json_set(progress, '$.done', json('true')) WHERE study = ?",
                (self.key,),
            )
            row = (self.name, uid, json.dumps(settings.to_dict()), json.dumps(notes))
            key = connection.execute(
                "INSERT INTO studies (name, uid, settings, notes) VALUES (?, ?, ?, ?)", row
            ).lastrowid
            assert key is not None
            event_count = _insert_change(connection, key, change, after=0)
            connection.execute(
                "INSERT INTO snapshots VALUES (?, ?, '{}', '{}', ?)", (key, event_count, snapshot)
            )
        self.change_count += 1
        revised, self.name = type(self)(self.database, key, self.name, uid), earlier_name
        return revised

    def append_change(self, change: Transaction, after: int) -> int:
        """Store all of `change` or none, following the event number `after`, and return the last number."""
        with self.database.begin_write() as connection:
            last_number = _insert_change(connection, self.key, change, after)
        self.change_count += 1
        return last_number

    def save_snapshot(self, snapshot: Snapshot) -> None:
        with self.database.begin_write() as connection:
            connection.execute("REPLACE INTO snapshots VALUES (?, ?, ?, ?, ?)", (self.key, *snapshot))

    def save_report(self, shown: StoredReport, *, sync: bool) -> None:
        with self.database.begin_write(sync=sync) as connection:
            connection.execute("REPLACE INTO shown VALUES (?, ?, ?, ?)", (self.key, *shown))

    def replace_settings(self, settings: Settings) -> None:
        """Store `settings`, which have the study's first budget."""
        with self.database.begin_write() as connection:
            text = json.dumps(settings.to_dict())
            connection.execute("UPDATE studies SET settings = ? WHERE id = ?", (text, self.key))
        self.change_count += 1

    def set_notes(self, notes: Mapping[str, str]) -> None:
        """Update the notes. An empty text removes its key."""
        patch = json.dumps({key: text or None for key, text in notes.items()})
        with self.database.begin_write() as connection:
            connection.execute(
                "UPDATE studies SET notes = json_patch(notes, ?) WHERE id = ?", (patch, self.key)
            )
        self.change_count += 1

    def delete_study(self) -> None:
        with self.database.begin_write() as connection:
            for table, column in _TABLES.items():
                connection.execute(f"DELETE FROM {table} WHERE {column} = ?", (self.key,))


def _insert_change(connection: sqlite3.Connection, key: int, change: Transaction, after: int) -> int:
    if change.records:
        records = ((key, point, *rows.encode_record(record)) for point, record in change.records.items())
        connection.executemany("REPLACE INTO run_records VALUES (?, ?, ?, ?)", records)
    encoded = (row for event in change.events for row in rows.encode_event(event))
    numbered = ((key, number, *row) for number, row in enumerate(encoded, after + 1))
    return after + connection.executemany(_APPEND, numbered).rowcount
