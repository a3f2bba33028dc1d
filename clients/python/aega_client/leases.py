"""The points that this process has asked for and not yet told."""

import contextlib
import itertools
import os
import socket
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from aega_client import limits
from aega_client.connection import Connection
from aega_client.conversion import split_answers
from aega_client.generated import study_service_pb2 as pb
from aega_core.arrays import Ints
from aega_core.study.answers import Answers, check_known_ids

_RENEWALS_PER_LEASE = 3
_RELEASE_TIMEOUT = 3.0


class LeaseManager:
    """Asks and tells for one study, and renews the leases in between from a thread.

    Each method makes one attempt, and is safe to repeat with the same arguments.
    """

    def __init__(self, connection: Connection, study: str, uid: str) -> None:
        self._connection, self._study, self._uid = connection, study, uid
        self._worker = f"{socket.gethostname()[:200]}:{os.getpid()}"
        self._lock = threading.Lock()
        self._ids: set[int] = set()
        # By id, the points not yet told. An id has several only if the server was restored from a backup.
        self._points: dict[int, list[list[float]]] = {}
        self._lease_seconds = 0.0
        self._is_renewing = False

    def ask(self, count: int, request_id: str, **fields: Any) -> pb.AskResponse:
        """Lease up to `count` points; with 0, the method picks the count. `fields` go into the request."""
        request = pb.AskRequest(
            study=self._study,
            study_uid=self._uid,
            worker=self._worker,
            count=count,
            request_id=request_id,
            detects_outages=True,
            **fields,
        )
        return self._track_leases(self._connection.call_once("Ask", request))

    def tell(
        self,
        ids: Ints,
        answers: Answers,
        next_ask: pb.AskRequest | None = None,
        x: list[list[float]] | None = None,
    ) -> pb.TellResponse:
        """Deliver one result or more, and return the last reply.

        Args:
            next_ask: a request for points, to send with the last result.
            x: the evaluated points; by default those that were leased under `ids`.
        """
        x = x or self._get_leased_points(ids.tolist())
        if next_ask is not None:
            next_ask.detects_outages = True
        parts = list(split_answers(answers))
        if len(parts) > 1:  # the server checks one message at a time, but a tell is all or nothing
            counts = self._connection.call_once(
                "GetProgress", pb.GetProgressRequest(study=self._study, study_uid=self._uid)
            ).progress
            check_known_ids(ids, counts.evaluations + counts.pending + counts.added + counts.void)
        for rows, fields in parts:
            request = pb.TellRequest(
                study=self._study,
                study_uid=self._uid,
                worker=self._worker,
                ids=ids[rows].tolist(),
                x=[number for point in x[rows] for number in point],
                next=next_ask if rows.stop == len(ids) else None,
                **fields,
            )
            reply: pb.TellResponse = self._connection.call_once("Tell", request)
            self.stop_renewing(request.ids)
        with self._lock:
            for point_id, point in zip(ids.tolist(), x, strict=False):
                if remaining := [other for other in self._points.pop(point_id, []) if other != point]:
                    self._points[point_id] = remaining
        self._track_leases(reply.next)
        return reply

    def release_points(self, ids: Iterable[int] | None = None, *, crashed: bool = False) -> None:
        """Hand back these points, or all. If the server cannot be told, their leases expire."""
        with self._lock:
            points = list(self._ids if ids is None else ids)
        self.stop_renewing(points)
        with contextlib.suppress(OSError, ValueError):
            for part in _split_batches(points):
                request = pb.ReleaseLeasesRequest(
                    study=self._study, study_uid=self._uid, worker=self._worker, ids=part, crashed=crashed
                )
                self._connection.call_once("ReleaseLeases", request, _RELEASE_TIMEOUT)

    def stop_renewing(self, ids: Iterable[int]) -> None:
        """Stop renewing these points, without calling the server."""
        with self._lock:
            self._ids.difference_update(ids)

    def _get_leased_points(self, ids: list[int]) -> list[list[float]]:
        """The point of each id, or an empty list if this process did not lease them all."""
        with self._lock:
            candidates = [self._points.get(point_id, []) for point_id in ids]
        for point_id, points in zip(ids, candidates, strict=True):
            if len(points) > 1:
                raise ValueError(
                    f"id {point_id} was handed out for {len(points)} different points, as happens when a "
                    "backup is restored: pass these results to `add`, with their points"
                )
        return [points[0] for points in candidates] if all(candidates) else []

    def _track_leases(self, reply: pb.AskResponse) -> pb.AskResponse:
        if reply.ids:
            with self._lock:
                self._ids.update(reply.ids)
                rows = itertools.batched(reply.x, len(reply.x) // len(reply.ids), strict=True)
                for point_id, point in zip(reply.ids, map(list, rows), strict=True):
                    if point not in self._points.setdefault(point_id, []):
                        self._points[point_id].append(point)
                self._lease_seconds = reply.lease_seconds
                if not self._is_renewing:
                    self._is_renewing = True
                    threading.Thread(target=self._renew_until_idle, name="aega-leases", daemon=True).start()
        return reply

    def _renew_until_idle(self) -> None:
        interval = self._lease_seconds / _RENEWALS_PER_LEASE
        while not self._connection.closed.wait(interval):
            with self._lock:
                points = list(self._ids)
                if not points:
                    self._is_renewing = False
                    return
            try:
                for part in _split_batches(points):
                    request = pb.RenewLeasesRequest(
                        study=self._study, study_uid=self._uid, worker=self._worker, ids=part
                    )
                    reply = self._connection.call_once("RenewLeases", request, wait=True)
                    self._lease_seconds = reply.lease_seconds
                    self.stop_renewing(reply.lost_ids)
                interval = self._lease_seconds / _RENEWALS_PER_LEASE
            except OSError, ValueError:  # the next ask or tell reports the cause
                interval = min(interval, 1.0)


def _split_batches(ids: list[int]) -> Iterator[list[int]]:
    return (ids[start : start + limits.MAX_BATCH_SIZE] for start in range(0, len(ids), limits.MAX_BATCH_SIZE))
