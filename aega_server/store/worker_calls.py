"""The calls that workers make on a stored study: leasing points and telling results."""

import dataclasses
import hashlib
from typing import Any, Literal, NamedTuple

import numpy as np

from aega_client import limits
from aega_client.conversion import to_int_array
from aega_client.status import BY_HAND, WorkerStatus
from aega_core.arrays import Bools, Floats, Ints
from aega_core.study.answers import (
    Answers,
    apply_formulas,
    check_known_ids,
)
from aega_core.study.answers.table import NOT_FINITE
from aega_core.study.history import SET_ASIDE, Batch
from aega_core.study.revision import find_allowed_rows
from aega_core.study.told_runs import build_runs
from aega_server.store.database import log
from aega_server.store.events import Event, Transaction, clip_reasons, is_restricted
from aega_server.store.leases import LOST_WORKERS_REASON
from aega_server.store.loaded_study import LoadedStudy
from aega_server.store.outages import OutageMonitors
from aega_server.store.revision_chain import LinkedStudy
from aega_server.store.study_cache import StudyCache
from aega_server.store.worker_registry import WorkerRegistry


class TellReceipt(NamedTuple):
    """The number of new results, the reason of the first failure, and whether the study is done."""

    accepted: int
    failure: str
    done: bool


class LeasingStudy(LinkedStudy):
    """The part of `StoredStudy` that serves workers."""

    def __init__(self, cache: StudyCache) -> None:
        super().__init__(cache)
        self.lease_seconds = cache.policy.lease_seconds
        self._worker_registry = WorkerRegistry(self.lease_seconds, cache.policy.clock)
        self._monitors = OutageMonitors(self.history, cache.policy.clock)

    def workers(self) -> list[WorkerStatus]:
        if not self._cache.is_loaded:
            return []
        with self._cache.lock_state(counts_as_use=False) as state:
            return self._worker_registry.list_active(state.leases.count_by_worker())

    def lease_points(
        self,
        count: int | None,
        worker: str,
        request_id: str = "",
        *,
        detect_outages: bool = False,
        **options: Any,
    ) -> Batch | None:
        """Give `worker` up to `count` points, abandoned ones first, or None if the study is done.

        Args:
            detect_outages: follow this worker's failures, and give it control runs if they are many.
            options: the keyword arguments of `Optimizer.ask`, as JSON data. A restricted request gets only
                new points.

        Raises:
            SimulatorBroken: with `detect_outages`, the worker must stop.
        """
        with self._cache.lock_state() as state:
            self._worker_registry.record_call(worker)
            if repeated := state.leases.find_granted(worker, request_id):
                state.leases.renew_leases(repeated)
                return state.optimizer.get_points(to_int_array(repeated))
            monitor = None
            if detect_outages and worker not in ("", BY_HAND) and not state.is_superseded:
                monitor = self._monitors.ensure_monitor(worker, state.optimizer.budget)
                held = state.leases.filter_held(worker, monitor.leased_ids)
                monitor.forget_points(list(set(monitor.leased_ids).difference(held)))
                if (control := monitor.lease_control(request_id, state.done, self.lease_seconds)) is not None:
                    return dataclasses.replace(
                        state.optimizer.get_points(to_int_array([control])), kinds=["control"]
                    )
                if not monitor.allows_more:
                    return state.optimizer.get_points(to_int_array([]))
            if state.done:
                return None
            holder = {"worker": worker, "request_id": request_id}
            batch = self._lease_batch(state, count, holder, {key: v for key, v in options.items() if v})
            if monitor:
                monitor.record_lease(batch.ids.tolist())
            return batch if len(batch) or not state.optimizer.done else None

    def record_results(self, ids: Ints, answers: Answers, worker: str = "") -> int:
        """Store the first result of each point, whoever holds it, and count those."""
        return self.receive_results(ids, answers, worker).accepted

    def receive_results(
        self, ids: Ints, answers: Answers, worker: str, x: Floats | None = None
    ) -> TellReceipt:
        """As `record`, with more in the reply.

        Args:
            x: the points that were evaluated. A result whose id has another point, as after a backup was
                restored, is added at its own.
        """
        if (settings := self.settings).formulas is not None:
            if x is None:
                with self._cache.lock_state() as state:
                    x = _get_points(state, ids)
            # Formulas can be slow, so they are applied outside the lock.
            answers = apply_formulas(settings, settings.space.validate_points(x, allow_outside=True), answers)
        with self._cache.lock_state() as state:
            x = _get_points(state, ids) if x is None else x
            state.check_outputs(answers)
            answers = clip_reasons(state.optimizer.screen_answers(answers))
            failures = (answers.get_reasons()[row] for row in np.flatnonzero(np.isnan(answers.values)))
            failure = next((reason or NOT_FINITE for reason in failures), "")
            accepted = 0
            if (is_mismatched := _find_mismatched(state, ids, x)).any():
                mismatched, matched = np.flatnonzero(is_mismatched), np.flatnonzero(~is_mismatched)
                accepted += self._store_mismatched(
                    state, ids[mismatched], x[mismatched], answers.select_rows(mismatched)
                )
                ids, x, answers = ids[matched], x[matched], answers.select_rows(matched)
            accepted += self._store_results(state, ids, x, answers)
            self._worker_registry.record_call(worker, accepted)
            if monitor := self._monitors.find_monitor(worker):
                monitor.record_results(ids, answers, x)
                if refundable := monitor.refundable_ids:
                    failed_ids = state.optimizer.history().get_failure_ids()
                    self._void_rows(state, "retry", np.intersect1d(failed_ids, refundable))
            return TellReceipt(accepted, failure, state.done)

    def renew_leases(self, ids: list[int], worker: str) -> list[int]:
        """Extend the leases that `worker` holds, and return the rest of `ids`."""
        if self.successor is not None and worker != BY_HAND:
            return self.successor.renew_leases(self._select_carried(ids), worker)
        with self._cache.lock_state() as state:
            self._worker_registry.record_call(worker)
            held = (
                self._find_on_sheets(state, ids)
                if worker == BY_HAND
                else state.leases.filter_held(worker, ids)
            )
            state.leases.renew_leases(held)
            if monitor := self._monitors.find_monitor(worker):
                held += monitor.renew_control(ids, self.lease_seconds)
            return sorted(set(ids).difference(held))

    def release_leases(self, ids: list[int], worker: str, *, crashed: bool = False) -> None:
        """Free those of `ids` that `worker` holds. With `crashed`, that counts against them."""
        with self._cache.lock_state() as state:
            if self.successor is not None:
                self.successor.release_leases(self._select_carried(ids), worker, crashed=crashed)
            if monitor := self._monitors.find_monitor(worker):
                monitor.forget_points(ids)
            if held := state.leases.filter_held(worker, ids):
                self._cache.commit_events(state, Event("release", to_int_array(held), {"crashed": crashed}))

    def _store_results(self, state: LoadedStudy, ids: Ints, x: Floats, answers: Answers) -> int:
        fresh = state.leases.find_pending_rows(ids.tolist())
        if len(fresh) < len(ids):
            self._check_not_left_behind(state, np.delete(ids, fresh))
        told = (ids, answers) if len(fresh) == len(ids) else (ids[fresh], answers.select_rows(fresh))
        events = [Event("tell", told[0], answers=told[1])] if fresh else []
        # The worker was slow, not dead. The failure stands, and the result is added beside it.
        if late := _find_late_rows(ids, answers, state.leases.given_up):
            events.append(
                state.build_addition(x[late], answers.select_rows(late), {"late_for": ids[late].tolist()})
            )
        rows = fresh + late
        if self.successor is not None:
            runs = build_runs(self.settings, x[rows], answers.select_rows(rows))
            self._forward_runs(dict(zip(ids[rows].tolist(), runs, strict=True)), "ignore")
        self._cache.commit_events(state, *events)
        return len(rows)

    def _store_mismatched(self, state: LoadedStudy, ids: Ints, x: Floats, answers: Answers) -> int:
        """Add each successful result at its own point, once, and count the additions."""
        if state.is_superseded:
            raise ValueError(f"id {ids[0]} is not that of this point, and {self.name} has been revised")
        x, added_count = self.settings.space.validate_points(x, allow_outside=True), 0
        for row in np.flatnonzero(~np.isnan(answers.values)).tolist():
            request_id = f"{ids[row]} at {hashlib.sha256(x[row].tobytes()).hexdigest()}"
            if request_id not in state.replies:
                details = {"request_id": request_id, "late_for": []}
                self._cache.commit_events(
                    state, state.build_addition(x[[row]], answers.select_rows([row]), details)
                )
                added_count += 1
        return added_count

    def _lease_batch(
        self, state: LoadedStudy, count: int | None, holder: dict[str, str], options: dict[str, Any]
    ) -> Batch:
        variable_count = len(state.optimizer.settings.space.names)
        max_count = min(count or limits.MAX_BATCH_SIZE, limits.get_max_batch_size(variable_count))
        if is_restricted(options):
            return self._lease_restricted(state, count and max_count, holder, options)
        abandoned = state.leases.find_abandoned(holder["worker"], max_count)
        while self._drop_disallowed(state, abandoned.reissuable_ids):
            abandoned = state.leases.find_abandoned(holder["worker"], max_count)
        if abandoned.exhausted_ids:
            self._fail_exhausted(state, abandoned.exhausted_ids)
        ids = abandoned.reissuable_ids
        is_enough = abandoned.is_last_attempt or len(ids) == max_count or (ids and not count)
        with self._cache.begin_change(state) as change:
            if ids:
                change.events.append(Event("lease", to_int_array(ids), holder))
            if not (is_enough or state.is_stalled):
                new = _ask_optimizer(state, change, max_count - len(ids) if count else None, holder, options)
                if len(new) > max_count:
                    change.events.append(Event("release", new.ids[max_count:], {"crashed": False}))
                elif not ids:
                    return new
                ids = ids + new.ids[:max_count].tolist()
        return state.optimizer.get_points(to_int_array(ids))

    def _lease_restricted(
        self, state: LoadedStudy, count: int | None, holder: dict[str, str], options: dict[str, Any]
    ) -> Batch:
        with self._cache.begin_change(state) as change:
            try:
                return _ask_optimizer(state, change, count, holder, options)
            except (
                ValueError
            ) as error:  # an invalid restriction, which `begin_change` would blame on the search
                refusal = error
        raise refusal

    def _drop_disallowed(self, state: LoadedStudy, abandoned_ids: list[int]) -> bool:
        """Set aside abandoned points that a revision has ruled out, and return whether there were any."""
        if not len(ids := to_int_array([point for point in abandoned_ids if point < self.carried_row_count])):
            return False
        settings = state.optimizer.settings
        if len(ids := ids[~find_allowed_rows(settings, state.optimizer.get_points(ids).x)]):
            failures = Answers.create_failures(settings, [SET_ASIDE] * len(ids))
            self._cache.commit_events(state, Event("tell", ids, answers=failures), Event("retry", ids))
        return bool(len(ids))

    def _fail_exhausted(self, state: LoadedStudy, ids: list[int]) -> None:
        failures = Answers.create_failures(state.optimizer.settings, [LOST_WORKERS_REASON] * len(ids))
        self._cache.commit_events(
            state, Event("tell", to_int_array(ids), {"given_up": True}, answers=failures)
        )
        log.warning("study %r: recorded %s as failed: %s", self.name, ids, LOST_WORKERS_REASON)

    def _void_rows(
        self, state: LoadedStudy, kind: Literal["retry", "withdraw"], ids: Ints, request_id: str = ""
    ) -> Ints:
        if request_id in state.replies:
            return to_int_array(state.replies[request_id])
        if len(ids):
            self._cache.commit_events(state, Event(kind, ids, {"request_id": request_id}))
        return ids


def _ask_optimizer(
    state: LoadedStudy,
    change: Transaction,
    count: int | None,
    holder: dict[str, str],
    options: dict[str, Any],
) -> Batch:
    batch = state.optimizer.ask(count, **options)
    # Even an empty ask is stored, because a replay must make every call that the method saw.
    details = {**holder, "count": count} | ({"options": options} if options else {})
    change.events.append(Event("ask", batch.ids, details, batch.x, batch.kinds))
    return batch


def _get_points(state: LoadedStudy, ids: Ints) -> Floats:
    check_known_ids(ids, state.point_count)
    return state.optimizer.get_points(ids).x


def _find_mismatched(state: LoadedStudy, ids: Ints, x: Floats) -> Bools:
    """Return per id whether the study does not have the point `x` under it."""
    check_known_ids(ids[ids < 0], state.point_count)
    is_mismatched = ids >= state.point_count
    is_mismatched[~is_mismatched] = (
        state.optimizer.get_points(ids[~is_mismatched]).x != x[~is_mismatched]
    ).any(axis=1)
    return is_mismatched


def _find_late_rows(ids: Ints, answers: Answers, given_up: set[int]) -> list[int]:
    """Return the first row of each id in `given_up`, unless that row is a failure."""
    rows = (int(np.argmax(ids == point)) for point in given_up.intersection(ids.tolist() if given_up else ()))
    return sorted(row for row in rows if not np.isnan(answers.values[row]))
