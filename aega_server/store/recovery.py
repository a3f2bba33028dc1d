"""Restoring a study's optimizer from the store, by replay or by a rebuild."""

import contextlib

import numpy as np

from aega_core import Optimizer
from aega_server.store.database import log
from aega_server.store.events import Event
from aega_server.store.history import read_history
from aega_server.store.journal import Snapshot, StoredReport
from aega_server.store.view import JournalView


def recover_optimizer(view: JournalView, snapshot: Snapshot | None, name: str) -> Optimizer:
    """Return the optimizer in its exact last state, or else a rebuilt one with the same optima."""
    shown = view.read_report()
    try:
        return _replay_from_snapshot(view, snapshot, shown)
    except Exception as error:  # the snapshot is only a cache
        if view.event_count:
            log.warning("the search of study %r is rebuilt: %s", name, error)
    method = snapshot.method if snapshot and isinstance(snapshot.method, bytes) else None
    findings = shown.findings if shown else None
    return Optimizer.restore(view.settings, read_history(view), method, findings)


def load_read_only_optimizer(view: JournalView, snapshot: Snapshot | None, name: str) -> Optimizer:
    """Return an optimizer that reports the stored optima, and is never asked for points."""
    if (shown := view.read_report()) is None:
        return recover_optimizer(view, snapshot, name)
    if view.has_results(after=shown.events):
        # A fast study stores its list up to a second late. The calls of that second give the true one.
        with contextlib.suppress(ValueError):
            return _replay_from_snapshot(view, snapshot, shown)
    stored = Optimizer.from_reported_state(view.settings, read_history(view), shown.findings)
    return stored or recover_optimizer(view, snapshot, name)


def replay_event(optimizer: Optimizer, event: Event) -> None:
    """Repeat the call that `event` records. Raises a ValueError if an ask gives other points."""
    if event.type == "budget":
        optimizer.budget = event.details["budget"]
    elif event.type == "retry":
        optimizer.retry(event.ids)
    elif event.type == "withdraw":
        optimizer.withdraw(event.ids)
    elif event.answers is not None:
        if event.type == "amend":
            assert event.x is not None
            optimizer.amend(event.ids, event.x, event.answers)
        elif event.x is None:
            optimizer.record_results(event.ids, event.answers)
        else:
            optimizer.record_added(event.x, event.answers)
    elif event.x is not None:
        batch = optimizer.ask(event.details["count"], **event.details.get("options", {}))
        if not np.array_equal(batch.x, event.x) or batch.kinds != event.kinds:
            raise ValueError("its saved state does not lead to the stored points, as on another processor")


def _replay_from_snapshot(
    view: JournalView, snapshot: Snapshot | None, shown: StoredReport | None
) -> Optimizer:
    """Replay the events since `snapshot`. Raises a ValueError if that diverges from the stored study."""
    if snapshot is None:
        raise ValueError("it has no saved state")
    snapshot_view = view.rewind_to(snapshot.events)
    optimizer = Optimizer.resume(snapshot_view.settings, read_history(snapshot_view), snapshot.method)
    if optimizer is None:
        raise ValueError("its saved state is from another release, or damaged")
    for number, event in view.read_events(after=snapshot.events):
        replay_event(optimizer, event)
        if shown and number == shown.events and optimizer.encode_reported_state() != shown.findings:
            raise ValueError("its saved state does not lead to the stored optima, as on another processor")
    return optimizer
