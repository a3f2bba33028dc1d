"""Results that were told to an earlier revision, as changes to the current one."""

from collections.abc import Mapping
from typing import Literal

from aega_client.conversion import to_int_array
from aega_core.arrays import Floats
from aega_core.study.answers import Answers
from aega_core.study.history import ASIDE, SET_ASIDE, History
from aega_core.study.revision import CarriedRun, carry_run
from aega_core.study.told_runs import Run, collect_runs, is_same_run
from aega_server.store.events import Event, Transaction
from aega_server.store.leases import LOST_WORKERS_REASON

# What to do if the id has another result already.
type OnConflict = Literal["ignore", "refuse", "replace"]


def find_awaited(history: History, records: Mapping[int, Run], ids: list[int]) -> list[int]:
    """Return those of `ids` that have no result: pending rows, and open points that a revision left out."""
    return [
        point
        for point in ids
        if history.order[point] < 0 or (history.kinds[point] == ASIDE and point not in records)
    ]


def plan_late_results(
    history: History, records: Mapping[int, Run], runs: Mapping[int, Run], on_conflict: OnConflict
) -> Transaction:
    """Return the change that stores `runs` in the study of this `history` and these `records`.

    Raises:
        ValueError: an id has another result and `on_conflict` is "refuse", or was cancelled.
    """
    assert history.settings
    change, next_id = Transaction(), len(history.x)
    for told_id, run in runs.items():
        point = records.get(told_id, {}).get("moved_to", told_id)
        stored = collect_runs(history, records, to_int_array([point])).get(point)
        is_awaited = bool(find_awaited(history, records, [point]))
        supersedes_failure = stored and stored["reason"] == LOST_WORKERS_REASON and run["reason"] is None
        if not (is_awaited or supersedes_failure or _should_replace(point, stored, run, on_conflict)):
            continue
        carried = carry_run(run, history.settings)
        if isinstance(carried, str):
            if not history.void[point]:
                failure = Answers.create_failures(history.settings, [SET_ASIDE])
                change.events += _build_result_events(history, point, history.x[[point]], failure)
                is_added = history.kinds[point] == "added"
                change.events.append(Event("withdraw" if is_added else "retry", to_int_array([point])))
            change.records[point] = run
        elif history.void[point]:  # a void row cannot count again, so the run takes a new one
            change.events.append(_build_addition(next_id, told_id, carried))
            change.records |= {key: {"moved_to": next_id} for key in (told_id, point)}
            change.records[next_id] = carried.supplement
            next_id += 1
        else:
            change.events += _build_result_events(history, point, carried.x, carried.answers)
            change.records[point] = carried.supplement
    return change


def _should_replace(point: int, stored: Run | None, run: Run, on_conflict: OnConflict) -> bool:
    if on_conflict == "ignore" or (stored is not None and is_same_run(stored, run)):
        return False
    if stored is None:
        raise ValueError(f"id {point} was given up, retried or withdrawn in a later revision")
    if on_conflict == "refuse":
        raise ValueError(describe_conflict(point))
    return True


def describe_conflict(point: int) -> str:
    return f"id {point} was told before, with another point or result. Nothing was stored"


def _build_result_events(history: History, point: int, x: Floats, answers: Answers) -> list[Event]:
    ids, is_pending = to_int_array([point]), history.order[point] < 0
    events = [Event("tell", ids, answers=answers)] if is_pending else []
    if not is_pending or (x != history.x[ids]).any():
        events.append(Event("amend", ids, x=x, answers=answers))
    return events


def _build_addition(new_id: int, told_id: int, carried: CarriedRun) -> Event:
    return Event(
        "add", to_int_array([new_id]), {"late_for": [told_id]}, carried.x, ["added"], carried.answers
    )
