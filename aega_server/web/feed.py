"""The dashboard's data, cached so that viewers do not slow the workers."""

import contextlib
import hashlib
import threading
import time
from dataclasses import asdict, dataclass
from typing import Any

from aega_client import StudyNotFound
from aega_server.store.studies import Studies
from aega_server.store.study import StoredStudy
from aega_server.web.page import to_json
from aega_server.web.view import build_view

# After a view is built, it is not rebuilt for this multiple of its build time.
_REBUILD_DELAY_FACTOR = 9
_MAX_CACHED_VIEWS = 8


@dataclass(frozen=True)
class _CachedView:
    revisions: list[dict[str, str]]
    change_count: int
    rebuild_time: float
    etag: str
    body: bytes


class Feed:
    """JSON about the studies of one server."""

    def __init__(self, studies: Studies) -> None:
        self._studies = studies
        self._views: dict[str, _CachedView] = {}  # by uid, least recently used first
        self._lock = threading.Lock()

    def get_overview(self) -> bytes:
        """Every study's progress and active workers."""
        rows = []
        for name in self._studies.study_names():
            with contextlib.suppress(StudyNotFound):  # deleted since it was listed
                study = self._studies.study(name)
                rows.append({"name": name, **asdict(study.progress()), "workers": _list_workers(study)})
        return to_json(rows).encode()

    def get_workers(self, name: str) -> bytes:
        """The active workers of the study `name`."""
        return to_json(_list_workers(self._studies.study(name))).encode()

    def get_view(self, name: str) -> tuple[str, bytes]:
        """The ETag and the body of the data for the page of the study `name`."""
        study = self._studies.study(name)
        with self._lock:
            revisions = [{"name": each.name, "uid": each.uid} for each in self._studies.get_revisions(name)]
            view, change_count, start = self._views.pop(study.uid, None), study.change_count, time.monotonic()
            if (
                view is None
                or view.revisions != revisions
                or (view.change_count != change_count and start > view.rebuild_time)
            ):
                body = to_json(
                    build_view(study, study.name) | {"uid": study.uid, "revisions": revisions}
                ).encode()
                etag, end = f'"{hashlib.sha256(body).hexdigest()[:32]}"', time.monotonic()
                rebuild_time = end + _REBUILD_DELAY_FACTOR * (end - start)
                view = _CachedView(revisions, change_count, rebuild_time, etag, body)
            self._views[study.uid] = view
            if len(self._views) > _MAX_CACHED_VIEWS:
                del self._views[next(iter(self._views))]
        return view.etag, view.body


def _list_workers(study: StoredStudy) -> list[dict[str, Any]]:
    return [{"study": study.name, **asdict(worker)} for worker in study.workers()]
