"""A study in memory."""

import contextlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from aega_client import limits
from aega_client.status import SUCCESSOR, Progress
from aega_core import Optimizer
from aega_core.arrays import Floats
from aega_core.study.answers import Answers
from aega_server.store.events import Event, is_restricted
from aega_server.store.journal import Snapshot, StoredReport
from aega_server.store.leases import Clock, LeaseTable
from aega_server.store.recovery import replay_event
from aega_server.store.view import JournalView


class LoadedStudy:
    """The state that a study's stored events produce.

    Attributes:
        event_count: the number of the last stored event.
        point_count, result_count: how many rows the history has, and how many of them are told.
        tables: the ids of each table that a user added, oldest first.
        replies: request id → the ids that it added, retried or withdrew.
        output_names: of all results.
        is_stalled: the method proposes no point until the next change.
        is_superseded: a later revision has taken over.
    """

    def __init__(
        self,
        view: JournalView,
        snapshot: Snapshot | None,
        optimizer: Optimizer,
        lease_seconds: float,
        clock: Clock,
    ) -> None:
        self.event_count, self.budgets, self.is_stalled = view.event_count, view.budgets, False
        self.is_superseded = SUCCESSOR in view.read_notes()
        self.optimizer = optimizer
        self._recount_rows()
        self.tables: list[Sequence[int]] = []
        self.replies: dict[str, Sequence[int]] = {}
        for edit in view.read_edits():
            self._index_edit(*edit)
        self.leases = _restore_leases(
            view, snapshot, lease_seconds, clock
        )  # last, so that loading does not use up the leases

    @property
    def result_count(self) -> int:
        return self.point_count - self.optimizer.pending

    @property
    def done(self) -> bool:
        return self.is_superseded or self.optimizer.done

    def apply_event(self, event: Event) -> None:
        """Apply a stored event. An ask was made on the optimizer before it was stored."""
        if event.type != "ask":
            replay_event(self.optimizer, event)
        self.leases.apply_event(event)
        if event.x is not None:
            self.point_count += len(event.ids)
        if event.answers is not None:
            self._failed_count += int(np.isnan(event.answers.values).sum())
            self.output_names.update(event.answers.outputs)
        if event.type == "add":
            self._added_count += len(event.ids)
            self._index_edit("add", range(event.ids[0], self.point_count), event.details)
        elif event.type in ("retry", "withdraw"):
            self._recount_rows()
            self._index_edit(event.type, event.ids.tolist(), event.details)
        elif event.type == "amend":
            self._recount_rows()
        elif event.type == "budget":
            self.budgets.append(event.details["budget"])
        if event.type not in ("lease", "release"):
            is_free_ask = event.type == "ask" and not is_restricted(event.details.get("options", {}))
            self.is_stalled = is_free_ask and not len(event.ids) and self.optimizer.pending > 0

    def check_outputs(self, answers: Answers) -> None:
        """Raise a ValueError if these results would take the study past the limits on outputs."""
        if answers.outputs:
            limits.check_outputs(answers.outputs)
            if len(self.output_names.union(answers.outputs)) > limits.MAX_OUTPUTS:
                raise ValueError(f"outputs: a stored study has at most {limits.MAX_OUTPUTS} different names")

    def build_addition(self, x: Floats, answers: Answers, details: dict[str, Any]) -> Event:
        """Return the event that adds these points and results under the next ids."""
        ids = np.arange(self.point_count, self.point_count + len(x))
        return Event("add", ids, details, x, ["added"] * len(x), answers)

    def get_progress(self) -> Progress:
        optimizer = self.optimizer
        return Progress(
            optimizer.budget,
            optimizer.evaluations,
            self._failed_count,
            optimizer.pending,
            self._added_count,
            self.done,
            self.leases.released_count,
            self._void_count,
            self.leases.sheet_point_count,
            self.is_superseded,
        )

    def build_report(self) -> StoredReport:
        return StoredReport(
            self.event_count, json.dumps(vars(self.get_progress())), self.optimizer.encode_reported_state()
        )

    def build_snapshot(self) -> Snapshot:
        counts = json.dumps(vars(self.get_progress()))
        return Snapshot(self.event_count, counts, self.leases.to_json(), self.optimizer.encode_snapshot())

    def _recount_rows(self) -> None:
        history = self.optimizer.history()
        self.point_count, self.output_names = len(history.x), set(history.outputs)
        self._void_count = int(history.void.sum())
        self._added_count, self._failed_count = (
            int((history.kinds == "added").sum()),
            int(history.failed.sum()),
        )

    def _index_edit(self, kind: str, ids: Sequence[int], details: dict[str, Any]) -> None:
        if details.get("request_id"):
            self.replies[details["request_id"]] = ids
        if kind == "add" and not details.keys() & {"late_for", "revision"}:
            self.tables.append(ids)


def _restore_leases(view: JournalView, snapshot: Snapshot | None, seconds: float, clock: Clock) -> LeaseTable:
    leases, after = LeaseTable(seconds, clock), 0
    if snapshot is not None:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            leases, after = LeaseTable.from_json(snapshot.leases, seconds, clock), snapshot.events
    for _, event in view.read_events(after):
        leases.apply_event(event)
    return leases
