"""A study on a server, used like an `Optimizer`."""

import dataclasses
import functools
import math
import time
import uuid
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aega_client import conversion, limits
from aega_client.connection import Backoff, Connection
from aega_client.generated import study_service_pb2 as pb
from aega_client.leases import LeaseManager
from aega_client.status import BY_HAND, Progress, WorkerStatus
from aega_core.arrays import Floats, Ints
from aega_core.problem.variables import validate_integer
from aega_core.results.optima import Optima
from aega_core.results.optimum import MeasuredErrors
from aega_core.study.answers import (
    Answers,
    Constraints,
    OutputsLike,
    Reasons,
    StandardErrors,
    Values,
    parse_additions,
    parse_ids,
    parse_results,
)
from aega_core.study.history import Batch, History, Trace
from aega_core.study.outputs import merge_outputs
from aega_core.study.restriction import Restriction
from aega_core.study.revision import revise_settings
from aega_core.study.settings import Settings

_BULK_CALL_TIMEOUT = 3600.0
# Shorter than a call, so a reply this young is as good as a new one. It saves a loop's third call.
_FRESH_SECONDS = 0.0002


class RemoteStudy:
    """A study on a server. Get one from `Client`; threads may share it.

    Its methods are those of `Optimizer`, and wait out a restart of the server.

    Attributes:
        name: the study's name.
    """

    def __init__(self, connection: Connection, description: pb.Study) -> None:
        self.name, self._uid = description.name, description.uid
        self._connection = connection
        self._settings = conversion.settings_from_message(description.settings)
        self._holdings = LeaseManager(connection, self.name, self._uid)
        self._wait_backoff: Backoff | None = None
        self._unfinished_at = -math.inf

    def __repr__(self) -> str:
        return f"<RemoteStudy {self.name!r} on {self._connection.address}>"

    @property
    def _address(self) -> dict[str, Any]:
        return {"study": self.name, "study_uid": self._uid}

    @property
    def settings(self) -> Settings:
        """The arguments of this study, with the current budget."""
        if self._settings.equality_scales:  # the server measures them from the first results
            self._update_description(self._fetch_description())
        return dataclasses.replace(self._settings, budget=self.budget)

    @property
    def budget(self) -> int:
        """The most points ever handed out. Assign a larger number to go on."""
        return self.progress().budget

    @budget.setter
    def budget(self, budget: int) -> None:
        if (budget := validate_integer("budget", budget, 1)) > limits.MAX_BUDGET:
            raise ValueError(f"budget must be below 2**63, not {budget}")
        self._connection.call_with_retry("SetBudget", pb.SetBudgetRequest(**self._address, budget=budget))

    @property
    def evaluations(self) -> int:
        """How many results were told, by all workers."""
        return self.progress().evaluations

    @property
    def pending(self) -> int:
        """How many points were handed out and not yet told."""
        return self.progress().pending

    @property
    def done(self) -> bool:
        """Whether the study is over."""
        return time.perf_counter() - self._unfinished_at > _FRESH_SECONDS and self.progress().done

    @property
    def errors(self) -> MeasuredErrors:
        """The measured error of the value and of each constraint."""
        return conversion.errors_from_message(self._fetch_diagnostics(), self._settings)

    @property
    def remarks(self) -> list[str]:
        """What the user should know, oldest first, such as added points that proved wrong."""
        return list(self._fetch_diagnostics().remarks)

    @property
    def notes(self) -> dict[str, str]:
        """Texts that clients keep with the study. Keys that begin with `aega.` are the command's."""
        return dict(self._fetch_description().notes)

    @property
    def earlier_revisions(self) -> list[str]:
        """The names of the revisions that this one has replaced, newest first."""
        return list(self._fetch_description().earlier_revisions)

    def ask(
        self,
        n: int | None = None,
        *,
        fixed_params: Mapping[str, Any] | None = None,
        shared_variables: Sequence[str] | None = None,
        rounded: bool = False,
    ) -> Batch:
        """Lease points, as in `Optimizer.ask`. They stay with this client until it tells them or closes.

        The batch is empty while other workers hold all that is left. Asking again then pauses
        for up to a second, so that a plain loop does not flood the server.
        """
        space = self._settings.space
        fields = self._encode_restriction(fixed_params, shared_variables) | {"rounded": rounded}
        if n is None:
            return conversion.batch_from_replies([self._ask_once(0, fields)], space)
        missing, replies = validate_integer("n", n, 0), []
        while missing:
            count = min(missing, limits.get_max_batch_size(len(space.names)))
            replies.append(self._ask_once(count, fields))
            if shared_variables:  # a second request would get other shared values
                break
            missing = missing - count if len(replies[-1].ids) == count else 0
        return conversion.batch_from_replies(replies, space)

    def tell(
        self,
        ids: ArrayLike,
        values: Values = None,
        constraints: Constraints = None,
        *,
        reasons: Reasons = None,
        outputs: OutputsLike = None,
        standard_errors: StandardErrors = None,
    ) -> None:
        """Report results, as in `Optimizer.tell`. They are on the server's disk when this returns."""
        points = parse_ids(ids)
        answers = parse_results(
            self._settings,
            len(points),
            values,
            constraints,
            reasons,
            outputs,
            standard_errors=standard_errors,
        )
        if (
            len(points)
            and not self._connection.retry_action(lambda: self._holdings.tell(points, answers)).done
        ):
            self._unfinished_at = time.perf_counter()

    def add(
        self,
        x: ArrayLike | Sequence[Mapping[str, Any]],
        values: Values = None,
        constraints: Constraints = None,
        *,
        reasons: Reasons = None,
        outputs: OutputsLike = None,
        standard_errors: StandardErrors = None,
    ) -> Ints:
        """Warm-start from points evaluated elsewhere, as in `Optimizer.add`: all of them or none."""
        points, answers = parse_additions(
            self._settings, x, values, constraints, reasons, outputs, standard_errors=standard_errors
        )
        limits.check_outputs(answers.outputs)  # gRPC would hide an error that comes in mid-stream
        request_id = uuid.uuid4().hex

        def parts() -> Iterator[pb.AddRequest]:
            yield pb.AddRequest(
                study=self.name, study_uid=self._uid, request_id=request_id, total=len(points)
            )
            for rows, fields in conversion.split_answers(answers, points.shape[1]):
                yield pb.AddRequest(x=conversion.flatten_table(points[rows]), **fields)

        reply = self._connection.retry_action(
            lambda: self._connection.call_once("Add", parts(), _BULK_CALL_TIMEOUT)
        )
        return np.arange(reply.first_id, reply.first_id + len(points))

    def retry(self, ids: ArrayLike | None = None, *, reason: str | None = None) -> Ints:
        """Send failed points out again, as in `Optimizer.retry`, and return their old ids."""
        if not isinstance(reason, str | None):
            raise ValueError(f"reason must be text, not {reason!r}")
        chosen = None if ids is None else conversion.encode_id_ranges(parse_ids(ids))
        return (
            conversion.to_int_array([])
            if chosen == []
            else self._void_rows("Retry", ids=chosen, reason=reason)
        )

    def withdraw(self, ids: ArrayLike) -> Ints:
        """Take back added points, as in `Optimizer.withdraw`, and return the ids that were still there."""
        return self._void_rows("Withdraw", ids=conversion.encode_id_ranges(parse_ids(ids)))

    def undo_add(self) -> int:
        """Withdraw the latest `add` of which anything still stands, and count its points; 0 if none."""
        return len(self.withdraw_latest())

    def withdraw_latest(self) -> Ints:
        """As `undo_add`, but return the ids."""
        return self._void_rows("Withdraw", latest=True)

    def set_notes(self, notes: Mapping[str, str]) -> None:
        """Store some `notes`. An empty text removes its key."""
        self._connection.call_with_retry("SetNotes", pb.SetNotesRequest(**self._address, notes=notes))

    def revised(
        self, *, was: Mapping[str, Any] | None = None, new_simulator: bool = False, **changes: Any
    ) -> RemoteStudy:
        """As `Optimizer.revised`. The new study takes the name, and this one becomes NAME@1 and is over."""
        return self.revise_settings(
            revise_settings(self.settings, changes), was or {}, new_simulator=new_simulator
        )

    def revise_settings(
        self,
        settings: Settings,
        was: Mapping[str, Any],
        *,
        new_simulator: bool,
        notes: Mapping[str, str] | None = None,
    ) -> RemoteStudy:
        """As `revised`, for checked settings, and with changes to the notes."""
        was = self._settings.space.expand_vectors(settings.space.expand_vectors(was, "was"), "was")
        request = pb.ReviseStudyRequest(
            **self._address,
            settings=conversion.settings_to_message(settings),
            was=_encode_values(was),
            new_simulator=new_simulator,
            notes=notes,
        )
        reply = self._connection.retry_action(
            lambda: self._connection.call_once("ReviseStudy", request, _BULK_CALL_TIMEOUT)
        )
        self.name = reply.earlier
        return RemoteStudy(self._connection, reply.study)

    def ask_for_sheet(
        self,
        count: int,
        *,
        fixed_params: Mapping[str, Any] | None = None,
        shared_variables: Sequence[str] | None = None,
    ) -> Ints:
        """Return the ids of up to `count` rounded points for a sheet. Their leases never expire."""
        request = pb.AskRequest(
            **self._address,
            **self._encode_restriction(fixed_params, shared_variables),
            count=count,
            worker=BY_HAND,
            request_id=uuid.uuid4().hex,
            rounded=True,
        )
        return conversion.to_int_array(self._connection.call_with_retry("Ask", request).ids)

    def get_sheet_ids(self) -> Ints:
        """Return the ids of the points that are open on a sheet."""
        pending = np.flatnonzero(self.history().order < 0)[-limits.MAX_BATCH_SIZE :]
        request = pb.RenewLeasesRequest(**self._address, worker=BY_HAND, ids=pending.tolist())
        return np.setdiff1d(
            pending,
            conversion.to_int_array(self._connection.call_with_retry("RenewLeases", request).lost_ids),
        )

    def amend_results(self, ids: Ints, x: Floats, answers: Answers, *, correct: bool = False) -> None:
        """Store checked results at the points `x` that were really run.

        Args:
            correct: replace results that were told before. Otherwise an id that has another point or
                result raises a ValueError, and nothing of its message is stored.
        """
        for rows, fields in list(conversion.split_answers(answers, x.shape[1])):
            request = pb.AmendRequest(
                **self._address,
                results=pb.TellRequest(ids=ids[rows].tolist(), **fields),
                x=conversion.flatten_table(x[rows]),
                keep_results=not correct,
            )
            self._connection.call_with_retry("Amend", request)

    def cancel_points(self, ids: ArrayLike) -> None:
        """Close points from `ask_by_hand` that will not be run, all or none. They cost no budget."""
        points, request_id = parse_ids(ids).tolist(), uuid.uuid4().hex
        request = pb.CancelPointsRequest(**self._address, request_id=request_id, ids=points)
        self._connection.call_with_retry("CancelPoints", request)

    def optima(self) -> Optima:
        """The distinct feasible peaks that `peaks` asks for, best first."""
        return self._fetch_elites(population=False)

    def population(self) -> Optima:
        """Every current elite, best first, including those still climbing."""
        return self._fetch_elites(population=True)

    def history(self) -> History:
        """Every point and result so far."""
        return _join_pages([page for _, page in self.history_pages()])

    def history_pages(self) -> Iterator[tuple[int, History]]:
        """The history a few megabytes at a time, each page with its first id. Reasons keep their ids."""
        settings = self.settings
        for page in self._connection.iterate_pages(
            "ListEvaluations", pb.ListEvaluationsRequest(**self._address)
        ):
            yield page.ids[0] if page.ids else 0, conversion.history_from_page(page, settings)

    def trace(self) -> Trace:
        """The numbers of optima and elites against evaluations, up to now."""
        reply = self._connection.call_with_retry("GetTrace", pb.GetTraceRequest(**self._address))
        return conversion.trace_from_message(reply)

    def progress(self) -> Progress:
        """All the counts at one moment."""
        reply = self._connection.call_with_retry("GetProgress", pb.GetProgressRequest(**self._address))
        return conversion.progress_from_message(reply.progress)

    def watch(self) -> Generator[Progress]:
        """The progress now and after changes, at most four times a second, until the study is done."""
        for reply in self._connection.iterate_stream(
            "WatchProgress", pb.WatchProgressRequest(**self._address)
        ):
            yield conversion.progress_from_message(reply.progress)

    def workers(self) -> list[WorkerStatus]:
        """The workers that the server has heard from within the last lease period."""
        pages = self._connection.iterate_pages("ListWorkers", pb.ListWorkersRequest(**self._address))
        return [conversion.worker_from_message(worker) for page in pages for worker in page.workers]

    def _fetch_description(self) -> pb.Study:
        description: pb.Study = self._connection.call_with_retry(
            "GetStudy", pb.GetStudyRequest(**self._address)
        ).study
        return description

    def _update_description(self, description: pb.Study) -> None:
        self.name = description.name  # a revision renames the earlier one
        self._settings = conversion.settings_from_message(description.settings)

    def _encode_restriction(
        self, fixed_params: Mapping[str, Any] | None, shared_variables: Sequence[str] | None
    ) -> dict[str, Any]:
        """Check these arguments of `ask`, and return them as fields of an AskRequest."""
        if fixed_params is None and shared_variables is None:
            return {}
        space = self._settings.space
        Restriction.parse_arguments(space, fixed_params, shared_variables)
        shared = [shared_variables] if isinstance(shared_variables, str) else shared_variables
        return {
            "fixed_params": _encode_values(space.expand_vectors(fixed_params or {}, "fixed_params")),
            "shared_variables": shared,
        }

    def _fetch_diagnostics(self) -> pb.GetDiagnosticsResponse:
        request = pb.GetDiagnosticsRequest(**self._address)
        reply: pb.GetDiagnosticsResponse = self._connection.call_with_retry("GetDiagnostics", request)
        return reply

    def _void_rows(self, method: str, **fields: Any) -> Ints:
        kind = getattr(pb, f"{method}Request")
        request = kind(study=self.name, study_uid=self._uid, request_id=uuid.uuid4().hex, **fields)
        return conversion.decode_id_ranges(self._connection.call_with_retry(method, request).ids)

    def _ask_once(self, count: int, fields: Mapping[str, Any]) -> pb.AskResponse:
        reply = self._connection.retry_action(
            functools.partial(self._holdings.ask, count, uuid.uuid4().hex, **fields)
        )
        waiting = self._wait_backoff
        if reply.outcome != pb.ASK_OUTCOME_WAIT:
            self._wait_backoff = None
        elif waiting is None:
            self._wait_backoff = Backoff()
        else:
            time.sleep(waiting.get_next_delay(reply.wait_seconds))
        return reply

    def _fetch_elites(self, population: bool) -> Optima:
        request = pb.ListOptimaRequest(**self._address, population=population)
        entries = (
            entry for page in self._connection.iterate_pages("ListOptima", request) for entry in page.optima
        )
        settings = self._settings
        return Optima(
            (conversion.optimum_from_message(entry, settings) for entry in entries),
            settings.space,
            settings.objectives,
        )


def _encode_values(values: Mapping[str, Any]) -> dict[str, pb.ChoiceValue]:
    messages = conversion.options_to_messages([np.asarray(value).item() for value in values.values()])
    return dict(zip(values, messages, strict=True))


def _join_pages(pages: list[History]) -> History:
    if len(pages) == 1:
        return pages[0]
    names = [name for name, column in vars(pages[0]).items() if isinstance(column, np.ndarray)]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(page, name) for page in pages]) for name in names
    }
    ids = np.split(np.arange(len(columns["x"])), np.cumsum([len(page.x) for page in pages[:-1]]))
    return dataclasses.replace(
        pages[0],
        **columns,
        reasons={point: reason for page in pages for point, reason in page.reasons.items()},
        outputs=merge_outputs(zip(ids, (page.outputs for page in pages), strict=True), len(columns["x"])),
    )
