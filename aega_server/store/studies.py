"""The studies of one store file."""

import dataclasses
import itertools
import threading
import time
import weakref
from typing import Any, Self

from aega_client import conversion, limits
from aega_client.errors import StudyExists, StudyNotFound
from aega_client.security import PathLike
from aega_core.problem.space import SpaceLike
from aega_core.study.settings import Settings
from aega_server.store.database import Database
from aega_server.store.journal import Journal
from aega_server.store.leases import Clock
from aega_server.store.revisions import REQUEST_DIGEST, RevisionRequest, prepare_revision
from aega_server.store.study import Reviser, StoredStudy
from aega_server.store.study_cache import CachePolicy, StudyCache

_MAX_LEASE_SECONDS = 366 * 24 * 3600
_MAINTENANCE_INTERVAL = 1.0
_CLOSE_TIMEOUT = 2.0  # for snapshots, which are only a cache
# Only estimates read these, so they change without a revision.
_REPORTING_SETTINGS = ("specification", "absolute_sigma")
_SUMMARIZED_SETTINGS = {
    "space": "the variables differ",
    "start": "the start points differ",
    "measurements": "the measurements differ",
}


class LimitReached(OSError):
    """A valid request exceeds the capacity of the store or the server."""


class Studies:
    """A store, with the methods of `Client`. Threads may share it.

    Args:
        read_only: works while the store is being served. A study shows the moment of its first use.
        create: whether a missing file becomes a new store.
        lease_seconds: how long a silent worker keeps its points.
        reclaim_leases: the workers of an earlier run died with it, so do not wait for them.
        clock: seconds, for the leases.

    Raises:
        OSError: the file is missing, in use, not a store, or from a newer release.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        read_only: bool = False,
        create: bool = True,
        lease_seconds: float = 60.0,
        reclaim_leases: bool = False,
        clock: Clock = time.monotonic,
    ) -> None:
        if not 0 < lease_seconds <= _MAX_LEASE_SECONDS:
            raise ValueError(f"a lease must last more than 0 seconds and at most a year, not {lease_seconds}")
        self._policy = CachePolicy(read_only, lease_seconds, reclaim_leases, clock)
        self._database = Database(path, read_only=read_only, create=create)
        self._lock = threading.Lock()  # for creating and deleting; a look-up never waits
        self._studies: dict[str, StoredStudy] = {}
        try:
            for journal in Journal.list_journals(self._database):
                self._register_study(journal)
            self._link_revisions()
        except BaseException:
            self._database.close()
            raise
        self._closed = threading.Event()
        if not read_only:
            arguments = weakref.ref(self), self._closed  # so that garbage collection closes the store
            threading.Thread(
                target=_run_maintenance_loop, args=arguments, name="aega-maintenance", daemon=True
            ).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Save snapshots and release the store. Omitting this only slows the next start."""
        self._closed.set()
        deadline = time.monotonic() + _CLOSE_TIMEOUT
        for study in list(self._studies.values()):
            study._cache.close(deadline)
        self._database.close()

    def create_study(self, name: str, space: SpaceLike, **options: Any) -> StoredStudy:
        """As `Client.create_study`."""
        return self.create_from_settings(name, Settings.from_arguments(space, **options))

    def create_from_settings(self, name: str, settings: Settings) -> StoredStudy:
        """As `create_study`, for checked settings."""
        _check_limits(name, settings)
        with self._lock:
            if name not in self._studies:
                self._check_capacity()
                self._register_study(Journal.create_study(self._database, name, settings))
            study = self._studies[name]
        budgets = (
            [] if settings.budget in study.budgets else [f"budget is {study.budget}, not {settings.budget}"]
        )
        if found := describe_differences(study.settings, settings) + budgets:
            raise StudyExists(
                f"study {name!r} exists with other settings ({'; '.join(found)}). To keep its runs, "
                "revise it: "
                "--revise on the command line, or `revised` in Python. Or use another name, or delete it"
            )
        requested = settings.inherit_from(stored := study.settings)
        if any(getattr(stored, key) != getattr(requested, key) for key in _REPORTING_SETTINGS):
            study._cache.replace_settings(dataclasses.replace(requested, budget=study.budgets[0]))
        return study

    def study(self, name: str, uid: str = "") -> StoredStudy:
        """Return the study with this name, and this uid if one is given, or raise StudyNotFound."""
        study = self._studies.get(name)
        if uid and (study is None or study.uid != uid):  # a revision may have renamed it
            renamed = (one for one in list(self._studies.values()) if one.name.startswith(f"{name}@"))
            study = next((one for one in renamed if one.uid == uid), study)
        if study is None:
            names = self.study_names()
            known = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
            raise StudyNotFound(f"there is no study {name!r}; the store has {known or 'none'}")
        if uid and uid != study.uid:
            raise StudyNotFound(f"study {name!r} has been deleted, and a new study has taken its name")
        return study

    def get_revisions(self, name: str) -> list[StoredStudy]:
        """Return all revisions of the study that `name` belongs to, oldest first."""
        current = self.study(name).get_current_revision()
        return [current, *current.iterate_predecessors()][::-1]

    def study_names(self) -> list[str]:
        """The names of all studies, sorted."""
        return sorted(self._studies)

    def delete_study(self, name: str) -> None:
        """Remove a study and all its evaluations for good, or raise StudyNotFound."""
        study = self.study(name)
        study._cache.delete_study()
        with self._lock:
            if self._studies.get(name) is study:
                del self._studies[name]
                if study.predecessor is not None:
                    study.predecessor.successor = None
                if study.successor is not None:
                    study.successor.predecessor = None

    def run_maintenance(self) -> None:
        """Store deferred reports and evict idle studies. A thread calls this every second."""
        for study in list(self._studies.values()):
            if study._cache.is_loaded:
                study._cache.run_maintenance()

    def _register_study(self, journal: Journal, predecessor: StoredStudy | None = None) -> StoredStudy:
        study = StoredStudy(StudyCache(journal, self._policy), _create_reviser(weakref.ref(self)))
        study.predecessor, self._studies[journal.name] = predecessor, study
        return study

    def _link_revisions(self) -> None:
        by_uid = {study.uid: study for study in self._studies.values()}
        for uid, successor_uid in Journal.read_successors(self._database).items():
            if uid in by_uid and successor_uid in by_uid:
                by_uid[uid].successor, by_uid[successor_uid].predecessor = by_uid[successor_uid], by_uid[uid]

    def _revise_study(self, study: StoredStudy, request: RevisionRequest) -> StoredStudy:
        limits.check_settings(conversion.settings_to_message(request.settings))
        request = request._replace(settings=request.settings.inherit_from(study.settings))
        with study._cache.lock_state() as state:
            if state.is_superseded:
                if study.successor and study.successor.notes.get(REQUEST_DIGEST) == request.compute_digest():
                    return study.successor
                raise ValueError(f"{study.name} has been revised already: revise the latest revision")
            chain = [revision._cache for revision in (study, *study.iterate_predecessors())]
            change, notes, optimizer = prepare_revision(request, state, chain)
            snapshot = optimizer.encode_snapshot()
            with self._lock:
                self._check_capacity()
                names = (f"{study.name}@{number}" for number in itertools.count(1))
                earlier_name = next(name for name in names if name not in self._studies)
                journal = study._cache.journal.replace_by_revision(
                    earlier_name, request.settings, notes, change, snapshot
                )
                state.is_superseded, self._studies[earlier_name] = True, study
                study.successor = self._register_study(journal, predecessor=study)
                return study.successor

    def _check_capacity(self) -> None:
        if len(self._studies) >= limits.MAX_STUDIES:
            raise LimitReached(f"a store holds at most {limits.MAX_STUDIES} studies: delete one first")


def _create_reviser(reference: weakref.ref[Studies]) -> Reviser:
    def revise(study: StoredStudy, request: RevisionRequest) -> StoredStudy:
        if (studies := reference()) is None:
            raise OSError("the store is closed")
        return studies._revise_study(study, request)

    return revise


def _run_maintenance_loop(reference: weakref.ref[Studies], closed: threading.Event) -> None:
    while not closed.wait(_MAINTENANCE_INTERVAL) and (studies := reference()):
        studies.run_maintenance()
        del studies


def _check_limits(name: str, settings: Settings) -> None:
    if not 0 < len(name) <= limits.MAX_NAME_LENGTH or not name.isprintable():
        raise ValueError(f"name must be 1 to {limits.MAX_NAME_LENGTH} printable characters")
    limits.check_settings(conversion.settings_to_message(settings))


def describe_differences(stored: Settings, requested: Settings) -> list[str]:
    """Describe each difference from `stored` for which `requested` needs a revision."""
    old, new = stored.arguments, requested.inherit_from(stored).arguments
    return [
        _SUMMARIZED_SETTINGS.get(key) or f"{key} is {old.get(key)!r}, not {new.get(key)!r}"
        for key in old | new
        if old.get(key) != new.get(key) and key not in ("budget", *_REPORTING_SETTINGS)
    ]
