"""A study in a store: an `Optimizer` whose points are leased and whose every change is on disk first."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aega_client import limits
from aega_client.conversion import to_int_array
from aega_client.status import BY_HAND
from aega_core.arrays import Floats, Ints
from aega_core.problem.variables import validate_integer
from aega_core.study.answers import (
    Answers,
    Constraints,
    OutputsLike,
    Reasons,
    StandardErrors,
    Values,
    apply_formulas,
    check_known_ids,
    parse_additions,
    parse_ids,
)
from aega_core.study.history import GIVEN_UP
from aega_core.study.settings import Settings
from aega_core.study.told_runs import build_runs, collect_runs, drop_result, is_same_run
from aega_server.store.events import Event, Transaction, clip_reasons
from aega_server.store.late_results import describe_conflict
from aega_server.store.loaded_study import LoadedStudy
from aega_server.store.revisions import RevisionRequest
from aega_server.store.study_cache import StudyCache
from aega_server.store.worker_calls import LeasingStudy

type Reviser = Callable[[StoredStudy, RevisionRequest], StoredStudy]


class StoredStudy(LeasingStudy):
    """A study with the interface of `RemoteStudy`. Get one from `Studies`; threads may share it."""

    def __init__(self, cache: StudyCache, reviser: Reviser) -> None:
        super().__init__(cache)
        self._reviser = reviser

    @property
    def budget(self) -> int:
        return self.settings.budget

    @budget.setter
    def budget(self, budget: int) -> None:
        with self._cache.lock_state() as state:
            progress = state.get_progress()
            budget = validate_integer("budget", budget, max(1, progress.evaluations + progress.pending))
            if budget > limits.MAX_BUDGET:
                raise ValueError(f"budget must be below 2**63, not {budget}")
            if budget != progress.budget:
                self._cache.commit_events(state, Event("budget", to_int_array([]), {"budget": budget}))

    def add(
        self,
        x: ArrayLike | Sequence[Mapping[str, Any]],
        values: Values = None,
        constraints: Constraints = None,
        *,
        reasons: Reasons = None,
        outputs: OutputsLike = None,
        standard_errors: StandardErrors = None,
        request_id: str = "",
    ) -> Ints:
        """As `Optimizer.add`. Here and below, a repeat of a `request_id` only gives the same reply."""
        points, answers = parse_additions(
            self.settings, x, values, constraints, reasons, outputs, standard_errors=standard_errors
        )
        return self.record_added(points, answers, request_id)

    def record_added(self, x: Floats, answers: Answers, request_id: str = "") -> Ints:
        """As `add`, for checked points and results."""
        answers = clip_reasons(apply_formulas(self.settings, x, answers))
        with self._cache.lock_state() as state:
            if request_id in state.replies or not len(x):
                return to_int_array(state.replies.get(request_id, []))
            if state.is_superseded:
                raise ValueError(f"{self.name} has been revised: add the points to the latest revision")
            state.check_outputs(answers)
            event = state.build_addition(x, answers, {"request_id": request_id})
            self._cache.commit_events(state, event)
            return event.ids

    def retry(self, ids: ArrayLike | None = None, *, reason: str | None = None, request_id: str = "") -> Ints:
        """As `Optimizer.retry`."""
        with self._cache.lock_state() as state:
            failures = state.optimizer.history().get_failure_ids(reason)
            if ids is not None:
                check_known_ids(chosen := parse_ids(ids), state.point_count)
                failures = np.intersect1d(failures, chosen)
                if self.successor is not None:  # it may have the same late failures
                    self.successor.retry(to_int_array(self._select_carried(chosen.tolist())), reason=reason)
            return self._void_rows(state, "retry", failures, request_id)

    def withdraw(self, ids: ArrayLike, *, request_id: str = "") -> Ints:
        """As `Optimizer.withdraw`."""
        with self._cache.lock_state() as state:
            added_ids = state.optimizer.history().get_added_ids(parse_ids(ids))
            return self._void_rows(state, "withdraw", added_ids, request_id)

    def set_notes(self, notes: Mapping[str, str]) -> None:
        """As `RemoteStudy.set_notes`."""
        limits.check_notes(self.notes | dict(notes))
        self._cache.journal.set_notes(notes)

    def revise_settings(
        self,
        settings: Settings,
        was: Mapping[str, Any],
        *,
        new_simulator: bool,
        notes: Mapping[str, str] | None = None,
    ) -> StoredStudy:
        """As `RemoteStudy.revise_settings`."""
        return self._reviser(self, RevisionRequest(settings, was, new_simulator, notes or {}))

    def ask_for_sheet(
        self,
        count: int,
        *,
        fixed_params: Mapping[str, Any] | None = None,
        shared_variables: Sequence[str] | None = None,
    ) -> Ints:
        """As `RemoteStudy.ask_by_hand`."""
        batch = self.lease_points(
            count, BY_HAND, fixed_params=fixed_params, shared_variables=shared_variables, rounded=True
        )
        return batch.ids if batch else to_int_array([])

    def get_sheet_ids(self) -> Ints:
        """As `RemoteStudy.get_sheet_ids`."""
        with self._cache.lock_state() as state:
            return to_int_array(self._find_on_sheets(state, state.leases.leased_ids.tolist()))

    def amend_results(self, ids: Ints, x: Floats, answers: Answers, *, correct: bool = False) -> None:
        """As `RemoteStudy.amend`."""
        settings = self.settings
        x = settings.space.validate_points(x, allow_outside=True)
        answers = clip_reasons(apply_formulas(settings, x, answers))
        runs = dict(zip(ids.tolist(), build_runs(settings, x, answers), strict=True))
        with self._cache.lock_state() as state:
            check_known_ids(ids, state.point_count)
            state.check_outputs(answers)
            history = state.optimizer.history()
            if history.void[ids].any() or len(runs) < len(ids):
                raise ValueError("ids must hold each point once, and none that was retried or withdrawn")
            stored = collect_runs(history, {}, ids)
            is_open, is_moved = history.order[ids] < 0, (x != history.x[ids]).any(axis=1)
            is_corrected = np.array([i in stored and not is_same_run(stored[i], runs[i]) for i in runs], bool)
            if is_corrected.any() and not correct:
                raise ValueError(describe_conflict(ids[is_corrected][0]))
            changed_runs = {point: runs[point] for point in ids[is_open | is_corrected].tolist()}
            self._forward_runs(changed_runs, "replace" if correct else "refuse")
            fresh, changed = np.flatnonzero(is_open), np.flatnonzero(is_corrected | is_moved)
            events = [
                Event("tell", ids[fresh], answers=answers.select_rows(fresh)),
                Event("amend", ids[changed], x=x[changed], answers=answers.select_rows(changed)),
            ]
            moved = set(ids[is_moved].tolist())
            records = {
                point: None if point in moved else drop_result(record)
                for point, record in self._read_records(ids[is_corrected].tolist()).items()
                if point in changed_runs
            }
            self._cache.commit_transaction(
                state, Transaction([event for event in events if len(event.ids)], records)
            )

    def cancel_points(self, ids: ArrayLike, *, request_id: str = "") -> None:
        """As `RemoteStudy.cancel_points`."""
        points = np.unique(parse_ids(ids)).tolist()
        with self._cache.lock_state() as state:
            if request_id not in state.replies:
                for point in sorted(set(points).difference(self._find_on_sheets(state, points))):
                    raise ValueError(f"{point} is not the id of an open point")
                self._cancel_pending(state, points, request_id)
            if (current := self.get_current_revision()) is not self:
                with current._cache.lock_state() as current_state:
                    current._cancel_pending(current_state, points, request_id)

    def undo_add(self) -> int:
        """As `RemoteStudy.undo_add`."""
        return len(self.withdraw_latest())

    def withdraw_latest(self, request_id: str = "") -> Ints:
        """Withdraw the remaining points of the latest table that has any, and return their ids."""
        with self._cache.lock_state() as state:
            is_added = state.optimizer.history().kinds == "added"
            remaining = (ids[is_added[ids]] for ids in map(to_int_array, reversed(state.tables)))
            return self._void_rows(
                state, "withdraw", next(filter(len, remaining), to_int_array([])), request_id
            )

    def _cancel_pending(self, state: LoadedStudy, ids: list[int], request_id: str) -> None:
        if len(pending := to_int_array(ids)[state.leases.find_pending_rows(ids)]):
            failures = Answers.create_failures(self.settings, [GIVEN_UP] * len(pending))
            tell = Event("tell", pending, answers=failures)
            self._cache.commit_events(state, tell, Event("retry", pending, {"request_id": request_id}))
