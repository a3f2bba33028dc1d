"""A study's state to a snapshot and back, and what can be saved from a snapshot that is of no use.

A snapshot is a stamp, what was shown as JSON, and the method's state as bytes of its own. The first two
stay readable when the method's classes change.
"""

import contextlib

import numpy as np

from aega_core import serialization
from aega_core.storage import format_1
from aega_core.study.dispatcher import Dispatcher
from aega_core.study.evaluation_table import EvaluationTable
from aega_core.study.reported_state import ReportedState
from aega_core.study.settings import Settings
from aega_core.study.state import StudyState


class UnusableSnapshot(Exception):
    """Why a snapshot cannot be carried on from."""


def encode_snapshot(state: StudyState, version: int) -> bytes:
    """All that the history does not hold."""
    state.replay_if_deferred()
    dispatcher = state.dispatcher
    method_state = dispatcher.search.state
    cache = b""
    if method_state is not None:
        cache = serialization.dumps((method_state, dispatcher.tickets, state.improvements, state.pinned))
    stamp = version, state.evaluation_table.size, *state.counts
    return serialization.dumps((stamp, state.get_reported().to_json(), np.frombuffer(cache, dtype=np.uint8)))


def resume_state(settings: Settings, table: EvaluationTable, blob: bytes | None, version: int) -> StudyState:
    """Reverse `encode_snapshot`, or raise `UnusableSnapshot`."""
    if not isinstance(blob, bytes):
        raise UnusableSnapshot("it has no saved state")
    try:
        stamp, *parts = serialization.loads(blob, lambda name, fields: None)
        if stamp[0] != version:
            raise UnusableSnapshot(
                f"the snapshot is from another release (version {stamp[0]}, not {version})"
            )
        if stamp[1:] != (counts := (table.size, table.results, table.void)):
            raise UnusableSnapshot(
                f"the snapshot has (points, results, void) = {stamp[1:]}, but the history has {counts}"
            )
        if not len(parts[1]):
            raise UnusableSnapshot("its method saves no state")
        reported = ReportedState.from_json(parts[0])
        method_state, tickets, improvements, pinned = serialization.loads(parts[1].tobytes())
    except (serialization.UnreadableSnapshot, ValueError) as error:
        raise UnusableSnapshot(f"its saved state is damaged, or from another release ({error})") from error
    dispatcher = Dispatcher(settings, table, method_state, tickets)
    state = StudyState(dispatcher, reported.progress, reported)
    state.improvements, state.pinned = improvements, pinned
    return state


def find_last_reported(
    settings: Settings, table: EvaluationTable, blob: bytes | None, text: str | None
) -> ReportedState | None:
    """The latest that the text or the snapshot can tell of what this history's study has shown."""
    found = []
    with contextlib.suppress(ValueError):
        found.append(ReportedState.from_json(text or ""))
    if isinstance(blob, bytes):
        with contextlib.suppress(serialization.UnreadableSnapshot, ValueError):
            found.append(ReportedState.from_json(serialization.loads(blob, lambda name, fields: None)[1]))
        if old := format_1.read_reported_state(blob, settings, table):
            found.append(old)
    return max(
        (reported for reported in found if reported.is_consistent_with(table)),
        key=lambda reported: reported.counts,
        default=None,
    )
