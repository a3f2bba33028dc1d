"""The holder and deadline of each pending point, and the number of workers that it has lost."""

import itertools
import json
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from aega_client.status import BY_HAND
from aega_core.arrays import Ints
from aega_server.store.events import Event

Clock = Callable[[], float]

# A point that has lost this many workers is recorded as failed.
MAX_LOST_WORKERS = 3
LOST_WORKERS_REASON = f"{MAX_LOST_WORKERS} workers in turn crashed or fell silent while evaluating this point"


class _Lease(NamedTuple):
    worker: str
    request_id: str
    deadline: float


class AbandonedPoints(NamedTuple):
    """Pending points that no live worker has.

    Attributes:
        exhausted_ids: those to record as failed.
        reissuable_ids: those to hand out again.
        is_last_attempt: `reissuable_ids` is one point on its last attempt. It is leased alone, so that
            a crash which it causes does not count against other points.
    """

    exhausted_ids: list[int]
    reissuable_ids: list[int]
    is_last_attempt: bool


class LeaseTable:
    """Every pending point is held by a worker, is on a sheet without a deadline, or is free.

    An expired lease stays with its worker, who can still renew it, until someone else asks.
    Deadlines are not stored: after a restart every lease starts again.

    Attributes:
        given_up: points recorded as failed for losing their workers, whose result may yet come.
    """

    def __init__(self, seconds: float, clock: Clock) -> None:
        self._seconds, self._clock = seconds, clock
        self._held: OrderedDict[int, _Lease] = OrderedDict()  # soonest deadline first
        self._on_sheets: dict[int, _Lease] = {}
        self._free: OrderedDict[int, None] = OrderedDict()
        self._requests: dict[tuple[str, str], set[int]] = {}
        self._loss_counts: Counter[int] = Counter()
        self.given_up: set[int] = set()

    def find_pending_rows(self, ids: list[int]) -> list[int]:
        """Return the first index in `ids` of each pending point."""
        first_rows = dict(zip(reversed(ids), reversed(range(len(ids))), strict=True))
        return sorted(
            [
                row
                for point, row in first_rows.items()
                if point in self._held or point in self._free or point in self._on_sheets
            ]
        )

    @property
    def released_count(self) -> int:
        """The number of pending points without a holder."""
        return len(self._free)

    @property
    def sheet_point_count(self) -> int:
        return len(self._on_sheets)

    @property
    def leased_ids(self) -> Ints:
        """The points that a worker or a sheet holds, in order."""
        return np.array(sorted([*self._held, *self._on_sheets]), dtype=np.int64)

    def get_holder(self, point: int) -> dict[str, str]:
        """Return the details of an event that gives a leased point to its present holder."""
        lease = self._held.get(point) or self._on_sheets[point]
        return {"worker": lease.worker, "request_id": lease.request_id}

    def apply_event(self, event: Event) -> None:
        """Update the leases for a stored event."""
        ids, details = event.ids.tolist(), event.details
        if event.type == "ask":
            self._add_leases(ids, details["worker"], details["request_id"])
        elif event.type == "lease":
            self._loss_counts.update(point for point in ids if point in self._held)
            self._remove_leases(ids)
            self._add_leases(ids, details["worker"], details["request_id"])
        elif event.type == "release":
            self._remove_leases(ids)
            self._free.update(dict.fromkeys(ids))
            self._loss_counts.update(ids if details["crashed"] else ())
        elif event.type == "tell":
            self._remove_leases(ids)
            for point in ids if self._loss_counts else ():
                self._loss_counts.pop(point, None)
            self.given_up.update(ids if details.get("given_up") else ())
        elif event.type == "add":
            self.given_up.difference_update(details.get("late_for", ()))

    def find_abandoned(self, worker: str, count: int) -> AbandonedPoints:
        """Select up to `count` released or expired points for `worker`."""
        now, exhausted_ids, points = self._clock(), [], list[int]()
        expired = itertools.takewhile(lambda point: self._held[point].deadline <= now, self._held)
        allows_last_attempt = not self._has_last_attempt(worker, now)
        for point in itertools.chain(self._free, expired):
            loss_count = self._loss_counts[point] + (point in self._held)
            if loss_count >= MAX_LOST_WORKERS:
                exhausted_ids.append(point)
            elif loss_count < MAX_LOST_WORKERS - 1:
                points.append(point)
                if len(points) == count:
                    break
            elif allows_last_attempt and not points:
                return AbandonedPoints(exhausted_ids, [point], is_last_attempt=True)
        return AbandonedPoints(exhausted_ids, points, is_last_attempt=False)

    def find_granted(self, worker: str, request_id: str) -> list[int]:
        """Return the points that are still leased under this request id."""
        return sorted(self._requests.get((worker, request_id), ())) if request_id else []

    def filter_held(self, worker: str, ids: Iterable[int]) -> list[int]:
        """Return those of `ids` that `worker` holds, each once."""
        if worker == BY_HAND:
            return [point for point in dict.fromkeys(ids) if point in self._on_sheets]
        return [i for i in dict.fromkeys(ids) if i in self._held and self._held[i].worker == worker]

    def renew_leases(self, held: list[int]) -> None:
        """Restart the leases of `held`."""
        deadline = self._clock() + self._seconds
        for point in filter(self._held.__contains__, held):
            self._held[point] = self._held.pop(point)._replace(deadline=deadline)

    def shift_deadlines(self, seconds: float) -> None:
        """Add `seconds` to every deadline."""
        for point, lease in self._held.items():
            self._held[point] = lease._replace(deadline=lease.deadline + seconds)

    def count_by_worker(self) -> Counter[str]:
        """Count the points that each worker holds."""
        return Counter(lease.worker for lease in self._held.values())

    def to_json(self) -> str:
        """Serialize everything but the deadlines."""
        held = [[*request, sorted(ids)] for request, ids in self._requests.items()]
        loss_count, given_up = list(self._loss_counts.items()), sorted(self.given_up)
        return json.dumps(
            {"held": held, "free": list(self._free), "strikes": loss_count, "given_up": given_up}
        )

    @classmethod
    def from_json(cls, text: str, seconds: float, clock: Clock) -> Self:
        """Reverse `to_json`."""
        data, leases = json.loads(text), cls(seconds, clock)
        for worker, request_id, ids in data["held"]:
            leases._add_leases(ids, worker, request_id)
        leases._free.update(dict.fromkeys(data["free"]))
        leases._loss_counts.update(dict(data["strikes"]))
        leases.given_up.update(data["given_up"])
        return leases

    def _has_last_attempt(self, worker: str, now: float) -> bool:
        """A crash costs a process all its points, so it gets one last attempt at a time."""
        if not (worker and self._loss_counts) or worker == BY_HAND:
            return False
        last_attempts = (
            point for point, loss_count in self._loss_counts.items() if loss_count == MAX_LOST_WORKERS - 1
        )
        return any(self._held[i].deadline > now for i in self.filter_held(worker, last_attempts))

    def _add_leases(self, ids: list[int], worker: str, request_id: str) -> None:
        if ids:
            holder = self._on_sheets if worker == BY_HAND else self._held
            holder.update(dict.fromkeys(ids, _Lease(worker, request_id, self._clock() + self._seconds)))
            self._requests.setdefault((worker, request_id), set()).update(ids)

    def _remove_leases(self, ids: list[int]) -> None:
        for point in ids:
            if (lease := self._held.pop(point, None) or self._on_sheets.pop(point, None)) is None:
                self._free.pop(point, None)
                continue
            request = self._requests[lease[:2]]
            request.remove(point)
            if not request:
                del self._requests[lease[:2]]
