"""Loads, locks, snapshots and evicts one study, and keeps its memory consistent with the store."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

from aega_client.errors import StudyNotFound
from aega_core import Optimizer
from aega_core.study.settings import Settings
from aega_server.store.database import StoreError, log
from aega_server.store.events import Event, Transaction
from aega_server.store.journal import Journal
from aega_server.store.leases import Clock
from aega_server.store.loaded_study import LoadedStudy
from aega_server.store.recovery import load_read_only_optimizer, recover_optimizer
from aega_server.store.view import JournalView

# Seconds of search between snapshots, which bounds the replay at the next start.
_WORK_PER_SNAPSHOT = 1.0
# The interval grows if snapshots would take more than this fraction of the time.
_MAX_SNAPSHOT_FRACTION = 0.05
# The report (optima, trace and counts) is stored after every result, within this fraction of the time plus
# the reserve. Beyond that it is deferred until a client reads it, or for `_QUIET_SECONDS` without a change.
_MAX_REPORT_FRACTION, _REPORT_RESERVE_SECONDS = 0.002, 0.1
_QUIET_SECONDS = 1.0
# An unchanged study gets a snapshot once that costs at most this fraction of the time since its last change.
_QUIET_SNAPSHOT_FRACTION = 0.01
# An unused study is evicted from memory after this time.
_IDLE_SECONDS = 600.0


class SearchFailed(OSError):
    """The method raised. The call is safe to repeat, since the method is rebuilt from the evaluations."""


@dataclass(frozen=True)
class CachePolicy:
    """The options that all studies of one store share. See `Studies`."""

    read_only: bool
    lease_seconds: float
    reclaim_leases: bool
    clock: Clock


class StudyCache:
    """Loads a study when it is first needed, and serializes access to it.

    Whenever a change fails halfway, the memory is dropped and loaded again, so it never holds
    what the store does not.
    """

    def __init__(self, journal: Journal, policy: CachePolicy) -> None:
        self.journal, self.policy = journal, policy
        self._lock = threading.RLock()
        self._state: LoadedStudy | None = None
        self._reclaim, self._distrust_snapshot = policy.reclaim_leases, False
        self._unsaved_work, self._snapshot_cost = 0.0, 0.0
        self._reported_event_count, self._report_credit = 0, _REPORT_RESERVE_SECONDS
        self._used_at = self._changed_at = 0.0
        self._last_save_error = ""

    @property
    def is_loaded(self) -> bool:
        return self._state is not None

    @property
    def settings(self) -> Settings:
        """The current settings, read without the lock."""
        if (state := self._state) is not None:
            return state.optimizer.settings
        with self.open_view() as view:
            return view.settings

    @contextlib.contextmanager
    def open_view(self) -> Iterator[JournalView]:
        """Open the stored study in one read transaction."""
        with self.journal.database.begin_read() as connection:
            try:
                view = JournalView.open_latest(connection, self.journal.key)
                if view is not None:
                    yield view
                    return
            except (ValueError, LookupError, TypeError) as error:
                name, path = self.journal.name, self.journal.database.path
                raise StoreError(
                    f"study {name!r} in {path} is damaged, or from a newer release: {error}"
                ) from error
        raise StudyNotFound(f"study {self.journal.name!r} has been deleted")

    @contextlib.contextmanager
    def lock_state(self, *, counts_as_use: bool = True) -> Iterator[LoadedStudy]:
        """Lock the study, loading it if necessary. With `counts_as_use`, delay its eviction."""
        with self._lock:
            state = self._state or self._load_state()
            started = self.policy.clock()
            yield state
            if self._unsaved_work > max(_WORK_PER_SNAPSHOT, self._snapshot_cost / _MAX_SNAPSHOT_FRACTION):
                self._save_snapshot(state)
            now = self.policy.clock()
            self._used_at = now if counts_as_use else self._used_at
            # Workers cannot renew during a long call, such as an import, so it must not count.
            if now - started > self.policy.lease_seconds / 4:
                state.leases.shift_deadlines(now - started)

    @contextlib.contextmanager
    def lock_for_reporting(self) -> Iterator[Optimizer]:
        """Lock the study, store its report, and yield its optimizer."""
        with self.lock_state() as state:
            self._save_report(state)
            yield state.optimizer

    @contextlib.contextmanager
    def begin_change(self, state: LoadedStudy) -> Iterator[Transaction]:
        """Within `lock_state`: yield an empty transaction, then store it and apply its events."""
        started, change = time.perf_counter(), Transaction()
        try:
            yield change
            if change.events or change.records:
                state.event_count = self.journal.append_change(change, after=state.event_count)
            for event in change.events:
                state.apply_event(event)
        except BaseException as error:
            self._state = None
            if isinstance(error, OSError) or not isinstance(error, Exception):
                raise
            # A replay would raise the same error.
            self._distrust_snapshot = True
            log.exception("the search of study %r failed", self.journal.name)
            raise SearchFailed(f"the search failed and will be rebuilt: {error!r}") from error
        if change.events:
            self._unsaved_work += time.perf_counter() - started
            self._save_report_if_due(state, change.events)

    def commit_transaction(self, state: LoadedStudy, transaction: Transaction) -> None:
        """As `begin_change`, for a transaction that is complete."""
        with self.begin_change(state) as change:
            change.events, change.records = transaction.events, transaction.records

    def commit_events(self, state: LoadedStudy, *events: Event) -> None:
        self.commit_transaction(state, Transaction(list(events)))

    def run_maintenance(self) -> None:
        """Store a deferred report or snapshot, and evict an idle study. A locked study is skipped."""
        with self._try_lock(0) as state:
            now = self.policy.clock()
            if state is None or now - self._changed_at < _QUIET_SECONDS:
                return
            self._save_report(state)
            is_idle = now - self._used_at > max(_IDLE_SECONDS, self.policy.lease_seconds)
            is_cheap = self._snapshot_cost < _QUIET_SNAPSHOT_FRACTION * (now - self._changed_at)
            if self._unsaved_work and (is_idle or is_cheap):
                self._save_snapshot(state)
            if is_idle and self._reported_event_count == state.event_count:
                self._state, self._reclaim = None, True  # its leases have expired

    def replace_settings(self, settings: Settings) -> None:
        """Store settings that give the same search, and load the study again with them."""
        with self.lock_state() as state:
            self._save_snapshot(state)
            self.journal.replace_settings(settings)
            self._state = None

    def delete_study(self) -> None:
        with self._lock:
            self.journal.delete_study()
            self._state = None

    def close(self, deadline: float) -> None:
        """Save a snapshot, so that the next start has nothing to replay, unless `deadline` passes first."""
        with self._try_lock(max(0.0, deadline - time.monotonic())) as state:
            if state is not None:
                self._save_report(state)
                if self._unsaved_work and time.monotonic() < deadline:
                    self._save_snapshot(state)

    @contextlib.contextmanager
    def _try_lock(self, seconds: float) -> Iterator[LoadedStudy | None]:
        if self._state is None or not self._lock.acquire(timeout=seconds):
            yield None
            return
        try:
            yield self._state
        finally:
            self._lock.release()

    def _load_state(self) -> LoadedStudy:
        with self.open_view() as view:
            saved, report = None if self._distrust_snapshot else view.read_snapshot(), view.read_report()
            load_optimizer = load_read_only_optimizer if self.policy.read_only else recover_optimizer
            optimizer = load_optimizer(view, saved, self.journal.name)
            state = LoadedStudy(view, saved, optimizer, self.policy.lease_seconds, self.policy.clock)
        self._distrust_snapshot, self._used_at = False, self.policy.clock()
        if self._reclaim:
            self._reclaim = False
            state.leases.shift_deadlines(-self.policy.lease_seconds)
        self._reported_event_count = (
            state.event_count if self.policy.read_only else report.events if report else -1
        )
        # Also for a new or rebuilt search: without a seed, only a snapshot can repeat its steps.
        is_saved = saved and saved.events == state.event_count and not state.optimizer.rebuilt
        if not (self.policy.read_only or is_saved):
            self._save_snapshot(state)
        self._state = state
        return state

    def _save_report_if_due(self, state: LoadedStudy, events: list[Event]) -> None:
        now = self.policy.clock()
        earned = _MAX_REPORT_FRACTION * min(now - self._changed_at, _QUIET_SECONDS)
        self._changed_at = now
        self._report_credit = min(self._report_credit + earned, _REPORT_RESERVE_SECONDS)
        # A rebuild could not tell the effect of these from the history.
        if events[-1].type in ("budget", "retry", "withdraw", "amend") or state.optimizer.done:
            self._save_report(state, sync=True)
        elif events[-1].answers is not None and self._report_credit > 0:
            self._save_report(state)

    def _save_report(self, state: LoadedStudy, *, sync: bool = False) -> None:
        """Store the report unless it is up to date."""
        if self._reported_event_count == state.event_count:
            return
        started = time.perf_counter()
        try:
            self.journal.save_report(state.build_report(), sync=sync)
            self._reported_event_count = state.event_count
        except Exception as error:  # the change itself is stored
            self._log_save_error(error)
        self._report_credit = max(
            self._report_credit - (time.perf_counter() - started), -_REPORT_RESERVE_SECONDS
        )

    def _save_snapshot(self, state: LoadedStudy) -> None:
        started = time.perf_counter()
        self._save_report(state)
        try:
            self.journal.save_snapshot(state.build_snapshot())
            self._last_save_error = ""
        except Exception as error:  # only a cache
            self._log_save_error(error)
        self._unsaved_work, self._snapshot_cost = 0.0, time.perf_counter() - started

    def _log_save_error(self, error: Exception) -> None:
        if str(error) != self._last_save_error:  # a full disk would fill the log
            self._last_save_error = str(error)
            log.warning("cannot save the search state of study %r: %s", self.journal.name, error)
