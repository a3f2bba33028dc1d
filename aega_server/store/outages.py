"""Detection of a broken simulator, for workers that have none of their own."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.drivers.loop.circuit_breaker import CallFailure, CircuitBreaker
from aega_core.study.answers import Answers
from aega_core.study.answers.table import NOT_FINITE
from aega_core.study.history import History
from aega_server.store.leases import Clock

_MAX_MONITORS = 10_000  # per study; that of the least recently active worker is dropped
# A stopped worker is refused for this long, which covers its other threads and a repeated request.
_REFUSAL_SECONDS = 5.0


class SimulatorBroken(RuntimeError):
    """The worker that asked has a broken simulator, and must stop."""


@dataclass
class _ControlRun:
    turn: int
    point: int
    request_id: str
    deadline: float


class OutageMonitor:
    """Follows one worker's leases and results with the circuit breaker that Python's workers use."""

    def __init__(self, budget: int, read_history: Callable[[], History], clock: Clock) -> None:
        self._guard = CircuitBreaker(None, budget, read_history)
        self._read_history, self._clock = read_history, clock
        self._turns: dict[int, int] = {}  # by leased id
        self._control: _ControlRun | None = None
        self._refused_at: float | None = None

    @property
    def leased_ids(self) -> list[int]:
        return list(self._turns)

    @property
    def allows_more(self) -> bool:
        """Whether the worker may lease new points now."""
        return self._guard.allows_new_calls

    @property
    def refundable_ids(self) -> list[int]:
        """The points that failed through an outage, and should go out again."""
        return self._guard.outage_ids

    @property
    def has_expired(self) -> bool:
        return self._refused_at is not None and self._clock() - self._refused_at > _REFUSAL_SECONDS

    def record_lease(self, ids: list[int]) -> None:
        self.forget_points(ids)
        self._turns |= {point: self._guard.start_call() for point in ids}

    def forget_points(self, ids: list[int]) -> None:
        """Note that the worker will not report these points."""
        for point in self._turns.keys() & ids:
            self._guard.discard_call(self._turns.pop(point))
        if self._control and self._control.point in ids:
            self._guard.discard_call(self._control.turn)
            self._control = None

    def record_results(self, ids: Ints, answers: Answers, points: Floats) -> None:
        """Follow one Tell. As in a batched call of `find_optima`, any success in it excuses its failures."""
        is_failed, reasons = np.isnan(answers.values), answers.get_reasons()
        for row, point in enumerate(ids.tolist()):
            if self._control and self._control.point == point:
                turn, self._control = self._control.turn, None
            elif point in self._turns:
                turn = self._turns.pop(point)
            else:
                continue
            if not is_failed[row]:
                self._guard.record_success(turn, points[row])
            elif is_failed.all():
                reason = reasons[row] or NOT_FINITE
                self._guard.record_failure(
                    turn, [point], CallFailure(reason, unanswered=reason.startswith(NOT_FINITE))
                )
            else:
                self._guard.discard_call(turn)

    def lease_control(self, request_id: str, is_study_done: bool, lease_seconds: float) -> int | None:
        """Return the id of a successful point that the worker should evaluate again, if that is due.

        Raises:
            SimulatorBroken: the first evaluations all failed, or the control runs did.
        """
        if self._control and self._control.deadline <= self._clock():
            self.forget_points([self._control.point])
        if self._control and request_id and self._control.request_id == request_id:
            return self._control.point
        if control := self._guard.start_control_call(lambda: is_study_done):
            turn, x = control
            history = self._read_history()
            point = int(np.flatnonzero((history.x == x).all(axis=1) & np.isfinite(history.values))[-1])
            self._control = _ControlRun(turn, point, request_id, self._clock() + lease_seconds)
            return point
        if breakdown := self._guard.breakdown:
            self._refused_at = self._clock() if self._refused_at is None else self._refused_at
            refund = f" ({breakdown.failure_count:,} failed points cost no budget, and will go out again)"
            raise SimulatorBroken(f"{breakdown}{refund if breakdown.is_outage else ''}")
        return None

    def renew_control(self, ids: list[int], lease_seconds: float) -> list[int]:
        """Extend the control run's lease if it is among `ids`, and return the ids that were renewed."""
        if self._control is None or self._control.point not in ids:
            return []
        self._control.deadline = self._clock() + lease_seconds
        return [self._control.point]


class OutageMonitors:
    """The monitors of one study's workers, by name. They are kept in memory only."""

    def __init__(self, read_history: Callable[[], History], clock: Clock) -> None:
        self._create_monitor = functools.partial(OutageMonitor, read_history=read_history, clock=clock)
        self._monitors: OrderedDict[str, OutageMonitor] = OrderedDict()

    def find_monitor(self, worker: str) -> OutageMonitor | None:
        return self._monitors.get(worker)

    def ensure_monitor(self, worker: str, budget: int) -> OutageMonitor:
        """Return the worker's monitor, which is new if it had none or has been stopped before."""
        monitor = self._monitors.pop(worker, None)
        self._monitors[worker] = (
            self._create_monitor(budget) if not monitor or monitor.has_expired else monitor
        )
        if len(self._monitors) > _MAX_MONITORS:
            self._monitors.popitem(last=False)
        return self._monitors[worker]
