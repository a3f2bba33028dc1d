"""A circuit breaker that distinguishes points without an answer from a broken setup.

Failures are recorded as they arrive. The breaker tracks those that no later success has cleared. When
there are many, it requests a control: a point that once succeeded is evaluated again. If that fails too,
the setup is at fault. Before the first success there is no control, so a limit on failures decides.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.drivers.loop.returns import MISSING_RETURN_HINT
from aega_core.problem.variables import validate_integer
from aega_core.study.history import History

DEFAULT_GIVE_UP_AFTER = 10
# A simulator may work on a small part of the space only, so "no answer" has a higher limit than errors.
_MAX_CONSECUTIVE_UNANSWERED = 100
# Before the first success, that limit is at least this fraction of the budget.
_UNANSWERED_BUDGET_FRACTION = 0.5
# A control costs an evaluation, so it waits until a streak exceeds the longest cleared one by this factor.
_FAILURE_STREAK_FACTOR = 2
# The upper limit on that streak. It grows with concurrency: errors accumulate during a slow success.
_MAX_ERRORS, _ERRORS_PER_RUNNING_CALL = 24, 4
# The number of failed controls that proves an outage. A single one could be chance.
_CONTROL_COUNT = 3
# At the end of a study, `_FINAL_FAILURE_COUNT` errors whose reasons share a prefix trigger a control.
_FINAL_FAILURE_COUNT, _REASON_PREFIX_LENGTH = 3, 16


@dataclass(frozen=True)
class CallFailure:
    """A call in which no point succeeded.

    Attributes:
        unanswered: the simulator ran to completion and reported that the point has no answer.
        is_setup: the machine is at fault, so nothing is to be recorded.
    """

    reason: str
    unanswered: bool = False
    traceback: str | None = None
    is_setup: bool = False


def add_return_hint(failure: CallFailure) -> CallFailure:
    """Extend the reason of a function that returned None. Use it only while no call has succeeded."""
    if failure.unanswered and failure.reason.endswith(("the answer was None", "returned None")):
        return replace(failure, reason=f"{failure.reason}: {MISSING_RETURN_HINT}")
    return failure


class _UnclearedFailure(NamedTuple):
    cleared_from: int  # the first turn that began after it had ended
    ids: list[int]
    failure: CallFailure


class BrokenSetupError(RuntimeError):
    """The setup is broken, so further evaluations would fail too.

    Attributes:
        failure: the latest.
        is_outage: points that once worked fail now.
        count: how many evaluations failed.
    """

    def __init__(self, failure: CallFailure, count: int, is_outage: bool) -> None:
        self.failure, self.failure_count, self.is_outage = failure, count, is_outage
        super().__init__(failure, count, is_outage)

    def __str__(self) -> str:
        return f"{self.summary}: {self.failure.reason}"

    @property
    def summary(self) -> str:
        if self.is_outage:
            return "the simulator has stopped working, even at points that it answered before"
        first = (
            "evaluation failed" if self.failure_count == 1 else f"{self.failure_count} evaluations all failed"
        )
        return f"the first {first}"


def get_successful_points(history: History) -> Floats:
    """The latest successful points, without added ones, which may come from another simulator."""
    rows = np.flatnonzero(np.isfinite(history.values) & (history.kinds != "added"))
    return history.x[rows[-_CONTROL_COUNT:]]


class CircuitBreaker:
    """Tracks one loop's calls. Not thread-safe. A call's turn is its index in start order.

    Args:
        give_up_after: the limit on failures before the first success; 0 disables the breaker. With None,
            the limit is `errors` for errors, and higher for points without an answer.
        history: gives the study's history, which is needed only if the loop's own first calls fail.
    """

    def __init__(
        self,
        give_up_after: int | None,
        budget: int,
        history: Callable[[], History],
        errors: int = DEFAULT_GIVE_UP_AFTER,
    ) -> None:
        if give_up_after is None:
            self._error_limit = errors
            self._failure_limit = max(_MAX_CONSECUTIVE_UNANSWERED, int(_UNANSWERED_BUDGET_FRACTION * budget))
        else:
            self._error_limit = self._failure_limit = validate_integer("give_up_after", give_up_after, 0)
        self._history, self._has_read_history = history, False
        self._successful_points: deque[Floats] = deque(maxlen=_CONTROL_COUNT)
        self._next_turn = 0
        self._running: dict[int, int] = {}  # turn → the number of points started before it
        self._started_point_count = 0
        self._uncleared: deque[_UnclearedFailure] = deque()
        self._failure_count = self._error_count = self._max_cleared_count = 0
        self._control_turn: int | None = None
        self._failed_controls: list[CallFailure] = []
        self._gave_up = False

    @property
    def allows_new_calls(self) -> bool:
        """Whether to start another point now, rather than wait for those that run."""
        if self._failed_controls or self._gave_up:
            return False
        if self._successful_points or not self._is_over_limit:
            return True
        # Failures tend to be quick. They prove nothing while one of the first points is still running.
        return self._failure_count < self._failure_limit and any(
            start_index < self._error_limit for start_index in self._running.values()
        )

    @property
    def breakdown(self) -> BrokenSetupError | None:
        """The error to raise, once the breaker has tripped."""
        if self._is_outage:
            return BrokenSetupError(self._failed_controls[-1], self._failure_count, is_outage=True)
        if not self._gave_up:
            return None
        failures = [entry.failure for entry in self._uncleared]
        errors = [failure for failure in failures if not failure.unanswered]
        return BrokenSetupError(
            add_return_hint((errors or failures)[-1]), self._failure_count, is_outage=False
        )

    @property
    def outage_ids(self) -> list[int]:
        """The ids that failed because of an outage, and should be retried."""
        return [point for entry in self._uncleared for point in entry.ids] if self._is_outage else []

    def start_call(self, points: int = 1) -> int:
        """Record that a call starts, and return its turn."""
        self._running[self._next_turn] = self._started_point_count
        self._next_turn, self._started_point_count = self._next_turn + 1, self._started_point_count + points
        return self._next_turn - 1

    def start_control_call(self, is_done: Callable[[], bool]) -> tuple[int, Floats] | None:
        """The turn and the point of a control, if one should start now. Call this before any new point.

        Args:
            is_done: returns whether the study is done.
        """
        if not self._uncleared or self._control_turn is not None or self._is_outage or self._gave_up:
            return None
        is_final_check = not self._running and is_done()
        is_due = self._failed_controls or self._is_control_due(is_final_check)
        is_exhausted = not self._running and (self._is_over_limit or is_final_check)
        if not self._successful_points and (is_exhausted or (is_due and not self._has_read_history)):
            self._successful_points.extend(get_successful_points(self._history()))
            self._has_read_history, self._gave_up = True, is_exhausted and not self._successful_points
        if not (is_due and self._successful_points):
            return None
        self._control_turn = self.start_call()
        return self._control_turn, self._successful_points[
            -1 - len(self._failed_controls) % len(self._successful_points)
        ]

    def record_success(self, turn: int, x: Floats) -> None:
        """Record that a call succeeded at the point `x`. That clears the failures from before it began."""
        was_control = turn == self._control_turn
        self.discard_call(turn)
        if self._is_outage:
            return
        self._successful_points.append(x)
        self._max_cleared_count = max(self._max_cleared_count, self._failure_count)
        while self._uncleared and self._uncleared[0].cleared_from <= turn:
            self._update_counts(self._uncleared.popleft(), -1)
        if was_control or not self._uncleared:
            self._failed_controls.clear()

    def record_failure(self, turn: int, ids: list[int], failure: CallFailure) -> None:
        """Record that a call failed."""
        if turn == self._control_turn:
            self._failed_controls.append(failure)
        elif self._error_limit:
            self._uncleared.append(_UnclearedFailure(self._next_turn, ids, failure))
            self._update_counts(self._uncleared[-1], +1)
        self.discard_call(turn)

    def discard_call(self, turn: int) -> None:
        """Record that a call ended without evidence, as when it is cancelled."""
        del self._running[turn]
        if turn == self._control_turn:
            self._control_turn = None

    def _update_counts(self, entry: _UnclearedFailure, sign: int) -> None:
        self._failure_count += sign * len(entry.ids)
        self._error_count += 0 if entry.failure.unanswered else sign * len(entry.ids)

    @property
    def _is_outage(self) -> bool:
        return len(self._failed_controls) >= _CONTROL_COUNT

    @property
    def _is_over_limit(self) -> bool:
        return 0 < self._error_limit <= self._error_count or 0 < self._failure_limit <= self._failure_count

    def _is_control_due(self, is_final_check: bool) -> bool:
        streak_threshold = _FAILURE_STREAK_FACTOR * self._max_cleared_count + 1
        max_errors = _MAX_ERRORS + _ERRORS_PER_RUNNING_CALL * len(self._running)
        if self._error_count >= min(
            max(streak_threshold, min(self._error_limit, DEFAULT_GIVE_UP_AFTER)), max_errors
        ):
            return True
        if not is_final_check:
            return self._failure_count >= max(streak_threshold, _MAX_CONSECUTIVE_UNANSWERED)
        last = list(self._uncleared)[-_FINAL_FAILURE_COUNT:]
        have_same_prefix = len({entry.failure.reason[:_REASON_PREFIX_LENGTH] for entry in last}) == 1
        min_count = _FINAL_FAILURE_COUNT if self._error_count else DEFAULT_GIVE_UP_AFTER
        return have_same_prefix and self._failure_count >= max(streak_threshold, min_count)
