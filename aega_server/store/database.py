"""The store's SQLite file: its format, its single writer, and durable transactions."""

import contextlib
import logging
import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from aega_client.security import PathLike
from aega_core.storage import atomic
from aega_server.store.file_systems import Sharing, detect_sharing

FORMAT = 4
_APPLICATION_ID = int.from_bytes(b"AEGA")
_BUSY_TIMEOUT = 30.0
_CHECKPOINT_TIMEOUT_MS = 500

log = logging.getLogger("aega_server")

# Each script takes a store to the next format, and a new store runs them all. Never change a released one.
_FORMAT_1 = f"""
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE studies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    uid TEXT NOT NULL,
    settings TEXT NOT NULL       -- JSON, with the first budget
);
CREATE TABLE events (            -- the source of truth; rows are only ever appended
    study INTEGER NOT NULL,
    number INTEGER NOT NULL,     -- from 1 within a study
    type TEXT NOT NULL,
    ids BLOB,                    -- little-endian int64
    kinds TEXT,                  -- one word per new point
    details TEXT NOT NULL,       -- JSON
    x BLOB,                      -- these three: little-endian float64, row by row
    objective BLOB,
    constraints BLOB,
    reasons TEXT,                -- JSON, by id
    UNIQUE (study, number)
);
CREATE INDEX rare_events ON events (study, number) WHERE type IN ('add', 'budget');
CREATE TABLE snapshots (         -- a cache: the state after that event number
    study INTEGER PRIMARY KEY,
    events INTEGER NOT NULL,
    progress TEXT NOT NULL,      -- JSON
    leases TEXT NOT NULL,        -- JSON
    method BLOB NOT NULL
);
"""
_FORMAT_2 = """
ALTER TABLE events ADD COLUMN residuals BLOB;  -- as constraints
ALTER TABLE events ADD COLUMN outputs BLOB;    -- see aega_core.outputs.packed
CREATE INDEX strikes ON events (study, number) WHERE type IN ('retry', 'withdraw');
CREATE TABLE shown (             -- no cache: what the user could see after that event number
    study INTEGER PRIMARY KEY,
    events INTEGER NOT NULL,
    progress TEXT NOT NULL,      -- JSON
    findings TEXT NOT NULL       -- JSON, see aega_core.shown
);
"""
_FORMAT_3 = """
ALTER TABLE studies ADD COLUMN notes TEXT NOT NULL DEFAULT '{}';  -- JSON, text by key
ALTER TABLE studies ADD COLUMN aside TEXT NOT NULL DEFAULT '{}';  -- JSON, see aega_core.study.revision
CREATE INDEX amendments ON events (study, number) WHERE type = 'amend';
"""
# From format 4, `events.residuals` omits the rows of failures, and `studies.aside` is only read.
_FORMAT_4 = """
CREATE TABLE run_records (       -- see aega_core.study.told_runs; these override `studies.aside`
    study INTEGER NOT NULL,
    id INTEGER NOT NULL,
    details TEXT NOT NULL,       -- JSON: the record without its outputs, or null if it was deleted
    outputs BLOB,                -- as in `events`
    UNIQUE (study, id)
);
"""
_MIGRATIONS = (_FORMAT_1, _FORMAT_2, _FORMAT_3, _FORMAT_4)


class StoreError(OSError):
    """The store cannot be opened or read."""


class WriteError(StoreError):
    """A transaction was rolled back, most often because the disk is full."""


class Database:
    """An open store. See `Studies` for the arguments.

    Raises:
        StoreError: the file is missing, in use, not a store, or from a newer release. It is untouched.
    """

    def __init__(self, path: PathLike, *, read_only: bool, create: bool) -> None:
        self.path, self._file = Path(path), Path(path).resolve()
        self._lock = threading.Lock()
        self._writer: sqlite3.Connection | None = None
        self._writer_lock: sqlite3.Connection | None = None
        self._syncing = True
        self._sharing = detect_sharing(self._file)
        if self._sharing is Sharing.NETWORK_WITHOUT_LOCKS:
            raise StoreError(
                f"the store {path} is on a network file system without locks across hosts, where it could be "
                "corrupted: give --store a path on a local disk"
            )
        try:
            if not read_only and self._has_remote_log():
                self._acquire_writer_lock()
            if not self._read_format() and (read_only or not create):
                raise StoreError(f"there is no store at {path}")
            if not read_only:
                self._open_for_writing()
        except sqlite3.Error as error:
            self._close_connections()
            raise StoreError(f"cannot open the store {path}: {error}") from None
        except BaseException:
            self._close_connections()
            raise

    @contextlib.contextmanager
    def begin_read(self) -> Iterator[sqlite3.Connection]:
        """Open a read transaction on its own connection."""
        try:
            with contextlib.closing(self._connect_reader()) as connection:
                connection.execute("BEGIN")
                yield connection
        except sqlite3.Error as error:
            raise StoreError(f"cannot read the store {self.path}: {error}") from None

    @contextlib.contextmanager
    def begin_write(self, *, sync: bool = True) -> Iterator[sqlite3.Connection]:
        """A transaction that is on disk when the block ends, or raises a WriteError.

        Without `sync` it survives a crash of the process, but a power cut only after the next synced one.
        """
        with self._lock:
            if self._writer is None:
                raise StoreError(f"the store {self.path} is not open for writing")
            try:
                if sync != self._syncing and self._sharing is Sharing.LOCAL:  # only WAL is safe without
                    self._writer.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
                    self._syncing = sync
                with self._writer:
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield self._writer
            except sqlite3.Error as error:
                raise WriteError(f"cannot write to the store {self.path}: {error}") from None

    def copy_to(self, target: Path) -> None:
        """Write one moment of the store, compacted, to the new file `target`."""
        _create_private_file(target)
        try:
            with contextlib.closing(self._connect_reader()) as connection:
                connection.execute("PRAGMA query_only = OFF")
                connection.execute("VACUUM INTO ?", (target.as_uri(),))
        except sqlite3.Error as error:
            raise StoreError(f"cannot copy the store {self.path}: {error}") from None

    def close(self) -> None:
        """Checkpoint the write-ahead log into the file, and release the writer lock."""
        with self._lock:
            try:
                if self._writer is not None:
                    self._checkpoint_log(self._writer)
            except (sqlite3.Error, OSError) as error:
                log.warning("%s is complete only with its -wal file, so keep both: %s", self.path, error)
            finally:
                self._close_connections()

    def _checkpoint_log(self, writer: sqlite3.Connection) -> None:
        writer.execute(f"PRAGMA busy_timeout = {_CHECKPOINT_TIMEOUT_MS}")
        _, logged, checkpointed = writer.execute("PRAGMA wal_checkpoint(FULL)").fetchone()
        if checkpointed != logged:
            return self._replace_by_copy(writer)
        # Out of WAL mode the store is one file, which even a read-only directory can serve.
        with contextlib.suppress(sqlite3.OperationalError):  # a reader has it open
            writer.execute("PRAGMA busy_timeout = 0")
            writer.execute("PRAGMA journal_mode = DELETE")

    def _replace_by_copy(self, writer: sqlite3.Connection) -> None:
        """Replace the file by a complete copy, because an open read transaction blocks the checkpoint.

        The copy is page for page: should a crash leave the old log beside it, that changes nothing.
        """
        temporary_path = self._get_sibling_path("-copy")
        temporary_path.unlink(missing_ok=True)
        try:
            _create_private_file(temporary_path)
            with contextlib.closing(_open_connection(temporary_path, "rw")) as copy:
                shutil.copymode(self._file, temporary_path)
                writer.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
            writer.close()
            temporary_path.replace(self._file)
        finally:
            temporary_path.unlink(missing_ok=True)
        sync_path(self._file.parent)  # the log may go only once the new name is on disk
        for suffix in ("-wal", "-shm"):
            self._get_sibling_path(suffix).unlink(missing_ok=True)

    def _close_connections(self) -> None:
        for connection in (self._writer, self._writer_lock):
            if connection is not None:
                connection.close()
        self._writer = self._writer_lock = None

    def _has_remote_log(self) -> bool:
        """Return whether there is a write-ahead log that a process on another host may be writing."""
        return (
            self._sharing is Sharing.NETWORK
            and self._writer_lock is None
            and self._get_sibling_path("-wal").exists()
        )

    def _connect_reader(self) -> sqlite3.Connection:
        if self._has_remote_log():
            raise StoreError(
                f"the store {self.path} has a write-ahead log, which is unsafe to read over a network file "
                "system: use --server, or if no server is running, start `aega serve` on it once"
            )
        # With a log present, "rw" would checkpoint it on closing. Without, "ro" would leave an empty
        # one behind, and could not roll back a partly created store. Neither writes anything else.
        connection = _open_connection(self._file, "ro" if self._get_sibling_path("-wal").exists() else "rw")
        connection.execute("PRAGMA query_only = ON")
        return connection

    def _get_sibling_path(self, suffix: str) -> Path:
        return self._file.with_name(self._file.name + suffix)

    def _read_format(self) -> int:
        """Return 0 if the file is missing or empty. Raises a StoreError unless this release can read it."""
        if not self._file.parent.is_dir():
            raise StoreError(f"there is no store at {self.path}: its directory does not exist")
        if not self._file.exists():
            return 0
        application_id = version = 0
        if self._file.is_file():
            try:
                with contextlib.closing(self._connect_reader()) as connection:
                    (application_id,) = connection.execute("PRAGMA application_id").fetchone()
                    (version,) = connection.execute("PRAGMA user_version").fetchone()
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                    raise
            if self._file.stat().st_size == 0:
                return 0
        if application_id != _APPLICATION_ID:
            raise StoreError(f"{self.path} is not an AEGA store")
        if not 0 < version <= FORMAT:
            raise StoreError(
                f"{self.path} has store format {version} and this release reads {FORMAT}: upgrade aega"
            )
        return int(version)

    def _acquire_writer_lock(self) -> None:
        # SQLite's own lock on an empty second file: portable, and gone when the process dies.
        _create_private_file(self._get_sibling_path("-lock"))
        self._writer_lock = _open_connection(self._get_sibling_path("-lock"), "rw", timeout=0.5)
        try:
            self._writer_lock.execute("PRAGMA journal_mode = OFF")
            self._writer_lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StoreError(
                f"the store {self.path} is in use by another aega process: stop it, or go through --server"
            ) from None

    def _open_for_writing(self) -> None:
        if self._writer_lock is None:
            self._acquire_writer_lock()
        version = self._read_format()  # again, now that no one else can be creating it
        _create_private_file(self._file)  # SQLite gives the journal and the log the same permissions
        self._writer = _open_connection(self._file, "rw")
        self._writer.execute("PRAGMA synchronous = FULL")  # in WAL mode, NORMAL does not sync a commit
        self._writer.execute("PRAGMA fullfsync = ON")  # on macOS, fsync alone stops at the drive's cache
        if version < FORMAT:
            steps = "".join(_MIGRATIONS[version:])
            self._writer.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")
        journal_mode = "WAL" if self._sharing is Sharing.LOCAL else "TRUNCATE"
        self._writer.execute(f"PRAGMA journal_mode = {journal_mode}")
        self._writer.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")
        self._writer.execute("PRAGMA user_version")  # any read creates the log, which readers look for


def sync_path(path: Path) -> None:
    """Flush a file, or a directory's entries, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        atomic.sync_to_disk(descriptor)
    finally:
        os.close(descriptor)


def _create_private_file(path: Path) -> None:
    """An existing file is not opened, as closing it would drop this process's SQLite locks on it."""
    try:
        path.touch(mode=0o600, exist_ok=False)
    except FileExistsError:
        pass
    except OSError as error:
        raise StoreError(f"cannot create {path}: {error.strerror}") from None


def _open_connection(file: Path, mode: str, timeout: float = _BUSY_TIMEOUT) -> sqlite3.Connection:
    uri = f"{file.as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=timeout, isolation_level=None, check_same_thread=False)
