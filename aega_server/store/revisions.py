"""What a store needs to replace a study by its next revision: the new revision's events, notes and search."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from aega_client import limits
from aega_client.status import ASSUMPTIONS, CARRIED_ROWS, REVISION_SUMMARY
from aega_core import Optimizer
from aega_core.study.answers import Answers
from aega_core.study.history import ASIDE, History
from aega_core.study.revision import OTHER_SIMULATOR, Assumptions, derive_revision
from aega_core.study.settings import Settings
from aega_core.study.told_runs import Run, collect_runs
from aega_server.store.events import Event, Transaction
from aega_server.store.history import read_history
from aega_server.store.leases import LeaseTable
from aega_server.store.loaded_study import LoadedStudy
from aega_server.store.study_cache import StudyCache

# The note that identifies the request which made a revision.
REQUEST_DIGEST = "aega.request"


class RevisionRequest(NamedTuple):
    """The arguments of `RemoteStudy.revise_settings`."""

    settings: Settings
    was: Mapping[str, Any]
    new_simulator: bool
    notes: Mapping[str, str]

    def compute_digest(self) -> str:
        arguments = self.settings.to_dict(), dict(self.was), self.new_simulator, dict(self.notes)
        return hashlib.sha256(json.dumps(arguments, sort_keys=True).encode()).hexdigest()


class PreparedRevision(NamedTuple):
    """A new revision that is not stored yet."""

    change: Transaction
    notes: dict[str, str]
    optimizer: Optimizer


def prepare_revision(
    request: RevisionRequest, state: LoadedStudy, chain: list[StudyCache]
) -> PreparedRevision:
    """Derive the next revision of the study in `state`, whose revisions are `chain`, newest first."""
    history = state.optimizer.history()
    with chain[0].open_view() as view:
        records, old_notes = view.read_records(), view.read_notes()
    records |= _collect_stranded_runs(history, records, chain)
    guesses = [optimum.id or 0 for optimum in state.optimizer.optima()] if request.new_simulator else None
    revised = derive_revision(
        history, records, request.settings, request.was, guesses, state.leases.leased_ids
    )
    settings = revised.history.settings
    assert settings

    # Imports can no longer be undone, and another simulator has another fingerprint.
    obsolete_prefix = "aega." if request.new_simulator else "aega.imports"
    notes = {key: text for key, text in old_notes.items() if not key.startswith(obsolete_prefix)}
    notes = {key: text for key, text in (notes | dict(request.notes)).items() if text} | {
        REVISION_SUMMARY: revised.summary,
        CARRIED_ROWS: str(len(history.x)),
        ASSUMPTIONS: json.dumps(revised.assumptions._asdict()),
        REQUEST_DIGEST: request.compute_digest(),
    }
    limits.check_notes(notes)

    events = list(_build_initial_events(revised.history, state.leases))
    if settings.budget != request.settings.budget:
        events.append(Event("budget", np.arange(0), {"budget": settings.budget}))
    optimizer = Optimizer.from_revision(settings, revised.history, revised.summary)
    return PreparedRevision(Transaction(events, dict(revised.records)), notes, optimizer)


def parse_assumptions(notes: Mapping[str, str]) -> Assumptions:
    """Return what the revision with these notes assumes about the runs of the one before."""
    if ASSUMPTIONS in notes:
        return Assumptions(**json.loads(notes[ASSUMPTIONS]))
    return Assumptions({}, [], OTHER_SIMULATOR in notes.get(REVISION_SUMMARY, ""))  # format 3


def _collect_stranded_runs(
    history: History, records: Mapping[int, Run], chain: Iterable[StudyCache]
) -> dict[int, Run]:
    """Return the late results that format 3 stored only in the revision that had asked for them."""
    missing = np.setdiff1d(np.flatnonzero(history.kinds == ASIDE), list(records)).astype(np.int64)
    stranded: dict[int, Run] = {}
    steps: list[tuple[Assumptions, Settings]] = []
    for later, earlier in itertools.pairwise(chain):
        with later.open_view() as view:
            steps.insert(0, (parse_assumptions(notes := view.read_notes()), view.settings))
        if not len(missing := missing[missing < int(notes.get(CARRIED_ROWS, 0))]):
            break
        if ASSUMPTIONS not in notes:
            with earlier.open_view() as view:
                runs = collect_runs(read_history(view), {}, missing)
            for assumptions, settings in steps:
                runs = {point: assumptions.apply_to(run, settings.space) for point, run in runs.items()}
            stranded |= runs
    return stranded


def _build_initial_events(history: History, leases: LeaseTable) -> Iterator[Event]:
    """Yield an addition for each stretch of closed rows, and an ask for each stretch with one lease."""
    holders = {point: leases.get_holder(point) for point in np.flatnonzero(history.order < 0).tolist()}
    reasons = [history.reasons.get(point) for point in range(len(history.x))]
    answers = Answers(history.values, history.constraints, reasons, history.residuals, history.outputs)
    for holder, stretch in itertools.groupby(range(len(history.x)), holders.get):
        ids = np.fromiter(stretch, np.int64)
        rows = slice(ids[0], ids[-1] + 1)
        x, kinds = history.x[rows], history.kinds[rows].tolist()
        if holder is None:
            yield Event("add", ids, {"revision": True}, x, kinds, answers.select_rows(rows))
        else:
            yield Event("ask", ids, {"revision": True, **holder}, x, kinds)
