"""The recently active workers of a study."""

from collections import Counter, OrderedDict

from aega_client.status import BY_HAND, WorkerStatus
from aega_server.store.leases import Clock


class WorkerRegistry:
    """Drops a worker whose last call is more than `seconds` ago."""

    def __init__(self, seconds: float, clock: Clock) -> None:
        self._seconds, self._clock = seconds, clock
        self._last_calls: OrderedDict[str, tuple[float, int]] = (
            OrderedDict()
        )  # time and results, oldest first

    def record_call(self, worker: str, results: int = 0) -> None:
        """Record a call of `worker` that delivered `results` new results."""
        if worker not in ("", BY_HAND):
            _, earlier = self._last_calls.pop(worker, (0.0, 0))
            self._last_calls[worker] = self._clock(), earlier + results
        self._drop_inactive()

    def list_active(self, points: Counter[str]) -> list[WorkerStatus]:
        """Return the workers sorted by name. `points` counts the points that each holds."""
        self._drop_inactive()
        now = self._clock()
        return [
            WorkerStatus(name, points[name], results, now - called_at)
            for name, (called_at, results) in sorted(self._last_calls.items())
        ]

    def _drop_inactive(self) -> None:
        while self._last_calls and self._clock() - next(iter(self._last_calls.values()))[0] > self._seconds:
            self._last_calls.popitem(last=False)
