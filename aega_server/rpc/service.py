"""The RPCs of aega.v1.StudyService, which the proto describes. `handlers` connects them to gRPC."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aega_client import conversion, limits
from aega_client.generated import study_service_pb2 as pb
from aega_core.arrays import Ints
from aega_core.study.answers import Answers
from aega_server.rpc import paging
from aega_server.store.outages import SimulatorBroken
from aega_server.store.studies import Studies
from aega_server.store.study import StoredStudy

_WAIT_SECONDS = 1.0
_WATCH_INTERVAL = 0.25
_NAME_FIELDS = ("study", "study_uid", "worker", "request_id")


class ShuttingDown(Exception):
    """The server is draining."""


class StudyServicer:
    """Checks requests, and converts between messages and the studies' own types."""

    def __init__(self, studies: Studies) -> None:
        self._studies = studies
        self._listings = paging.OptimaListings()
        self.draining = threading.Event()

    def Ask(self, request: pb.AskRequest) -> pb.AskResponse:
        _check_batch("count", request.count)
        return _answer_ask(self._find_study(request), request, request.worker)

    def Tell(self, request: pb.TellRequest) -> pb.TellResponse:
        _check_batch("ids", len(request.ids))
        _check_batch("next.count", request.next.count)
        _check_names(request.next)
        study = self._find_study(request)
        ids = conversion.to_int_array(request.ids)
        if not request.study_uid:
            study = study.find_asking_revision(ids)
        settings = study.settings
        answers = conversion.answers_from_message(request, len(ids), settings)
        x = (
            conversion.unflatten_table("x", request.x, len(ids), len(settings.space.names))
            if request.x
            else None
        )
        accepted, failure, done = study.receive_results(ids, answers, request.worker, x)
        next_reply = None
        if request.HasField("next"):
            try:
                next_reply = _answer_ask(study, request.next, request.worker)
            except SimulatorBroken:  # the results are stored, so the next Ask reports this
                next_reply = pb.AskResponse(outcome=pb.ASK_OUTCOME_WAIT, study_uid=study.uid)
            done = next_reply.outcome == pb.ASK_OUTCOME_FINISHED
        return pb.TellResponse(accepted=accepted, next=next_reply, done=done, failure=failure)

    def RenewLeases(self, request: pb.RenewLeasesRequest) -> pb.RenewLeasesResponse:
        _check_batch("ids", len(request.ids))
        study = self._find_study(request)
        lost = study.renew_leases(list(request.ids), request.worker)
        return pb.RenewLeasesResponse(lease_seconds=study.lease_seconds, lost_ids=lost)

    def ReleaseLeases(self, request: pb.ReleaseLeasesRequest) -> pb.ReleaseLeasesResponse:
        _check_batch("ids", len(request.ids))
        self._find_study(request).release_leases(list(request.ids), request.worker, crashed=request.crashed)
        return pb.ReleaseLeasesResponse()

    def CreateStudy(self, request: pb.CreateStudyRequest) -> pb.CreateStudyResponse:
        limits.check_settings(request.settings)  # before the work of reading them
        settings = conversion.settings_from_message(request.settings, new=True)
        return pb.CreateStudyResponse(
            study=_describe_study(self._studies.create_from_settings(request.name, settings))
        )

    def GetStudy(self, request: pb.GetStudyRequest) -> pb.GetStudyResponse:
        return pb.GetStudyResponse(study=_describe_study(self._find_study(request)))

    def ListStudies(self, request: pb.ListStudiesRequest) -> pb.ListStudiesResponse:
        names, token = paging.paginate_by_name(self._studies.study_names(), str, request)
        return pb.ListStudiesResponse(names=names, next_page_token=token)

    def SetBudget(self, request: pb.SetBudgetRequest) -> pb.SetBudgetResponse:
        study = self._find_study(request)
        study.budget = request.budget
        return pb.SetBudgetResponse(progress=conversion.progress_to_message(study.progress()))

    def ReviseStudy(self, request: pb.ReviseStudyRequest) -> pb.ReviseStudyResponse:
        study = self._find_study(request)
        limits.check_settings(request.settings)
        settings = conversion.settings_from_message(request.settings, new=True)
        was = dict(zip(request.was, conversion.options_from_messages(request.was.values()), strict=True))
        revised = study.revise_settings(
            settings, was, new_simulator=request.new_simulator, notes=request.notes
        )
        return pb.ReviseStudyResponse(study=_describe_study(revised), earlier=study.name)

    def Amend(self, request: pb.AmendRequest) -> pb.AmendResponse:
        _check_batch("results.ids", count := len(request.results.ids))
        study = self._find_study(request)
        x = conversion.unflatten_table("x", request.x, count, len(study.settings.space.names))
        answers = conversion.answers_from_message(request.results, count, study.settings)
        study.amend_results(
            conversion.to_int_array(request.results.ids), x, answers, correct=not request.keep_results
        )
        return pb.AmendResponse()

    def CancelPoints(self, request: pb.CancelPointsRequest) -> pb.CancelPointsResponse:
        _check_batch("ids", len(request.ids))
        self._find_study(request).cancel_points(
            conversion.to_int_array(request.ids), request_id=request.request_id
        )
        return pb.CancelPointsResponse()

    def SetNotes(self, request: pb.SetNotesRequest) -> pb.SetNotesResponse:
        self._find_study(request).set_notes(request.notes)
        return pb.SetNotesResponse()

    def DeleteStudy(self, request: pb.DeleteStudyRequest) -> pb.DeleteStudyResponse:
        self._studies.delete_study(self._find_study(request).name)
        return pb.DeleteStudyResponse()

    def Add(self, first: pb.AddRequest, rest: Iterator[pb.AddRequest]) -> pb.AddResponse:
        study = self._find_study(first)
        settings, total = study.settings, first.total
        if not 0 <= total <= limits.MAX_ADDED_POINTS:
            raise ValueError(f"total must be from 0 to {limits.MAX_ADDED_POINTS} points, not {total}")
        limits.check_table(total, settings, outputs=0)
        tables, results, points, size = [], [], 0, 0
        for part in itertools.chain([first], rest):
            count = len(part.values) or len(part.x) // len(settings.space.names)
            points, size = points + count, size + part.ByteSize()
            if points > total:
                raise ValueError(f"total is {total}, but the stream holds more points")
            if size > limits.MAX_ADDED_BYTES:
                raise ValueError(f"a table must be at most {limits.MAX_ADDED_BYTES} bytes: add it in parts")
            results.append(conversion.answers_from_message(part, count, settings))
            tables.append(conversion.unflatten_table("x", part.x, count, len(settings.space.names)))
        if points < total:
            raise ValueError(f"total is {total}, but the stream holds {points} points")
        limits.check_table(total, settings, len({name for part in results for name in part.outputs}))
        x, answers = (
            settings.space.validate_points(np.concatenate(tables), allow_outside=True),
            Answers.concatenate(results),
        )
        del tables, results  # free the parts before more copies are made
        ids = study.record_added(x, answers, first.request_id)
        return pb.AddResponse(first_id=int(ids[0]) if len(ids) else 0)

    def Withdraw(self, request: pb.WithdrawRequest) -> pb.WithdrawResponse:
        study = self._find_study(request)
        if request.latest and request.ids:
            raise ValueError("give either ids or latest")
        if request.latest:
            ids = study.withdraw_latest(request.request_id)
        else:
            ids = study.withdraw(_parse_id_ranges(study, request), request_id=request.request_id)
        return pb.WithdrawResponse(ids=conversion.encode_id_ranges(ids))

    def Retry(self, request: pb.RetryRequest) -> pb.RetryResponse:
        study = self._find_study(request)
        if len(request.reason.encode()) > limits.MAX_REASON_BYTES:
            raise ValueError(f"reason must be at most {limits.MAX_REASON_BYTES} bytes")
        chosen = _parse_id_ranges(study, request) if request.ids else None
        ids = study.retry(chosen, reason=request.reason or None, request_id=request.request_id)
        return pb.RetryResponse(ids=conversion.encode_id_ranges(ids))

    def ListOptima(self, request: pb.ListOptimaRequest) -> pb.ListOptimaResponse:
        study = self._find_study(request)
        optima, token = self._listings.get_page(
            request, study.population if request.population else study.optima
        )
        return pb.ListOptimaResponse(optima=optima, next_page_token=token)

    def ListEvaluations(self, request: pb.ListEvaluationsRequest) -> pb.ListEvaluationsResponse:
        return paging.paginate_history(self._find_study(request), request)

    def ListWorkers(self, request: pb.ListWorkersRequest) -> pb.ListWorkersResponse:
        workers, token = paging.paginate_by_name(
            self._find_study(request).workers(), lambda w: w.name, request
        )
        return pb.ListWorkersResponse(
            workers=map(conversion.worker_to_message, workers), next_page_token=token
        )

    def GetTrace(self, request: pb.GetTraceRequest) -> pb.GetTraceResponse:
        return conversion.trace_to_message(self._find_study(request).trace())

    def GetDiagnostics(self, request: pb.GetDiagnosticsRequest) -> pb.GetDiagnosticsResponse:
        study = self._find_study(request)
        return conversion.diagnostics_to_message(study.errors, study.remarks)

    def GetProgress(self, request: pb.GetProgressRequest) -> pb.GetProgressResponse:
        return pb.GetProgressResponse(
            progress=conversion.progress_to_message(self._find_study(request).progress())
        )

    def WatchProgress(
        self, request: pb.WatchProgressRequest, watched: Callable[[], bool]
    ) -> Iterator[pb.WatchProgressResponse]:
        """A watcher polls and holds no lock while it sends, so one that stops reading stalls no one."""
        study, sent = self._find_study(request), None
        while watched():
            if (progress := conversion.progress_to_message(study.progress())) != sent:
                yield pb.WatchProgressResponse(progress=(sent := progress))
            if progress.done:
                return
            if self.draining.wait(_WATCH_INTERVAL):
                raise ShuttingDown("the server is shutting down")

    def _find_study(self, request: Any) -> StoredStudy:
        _check_names(request)
        if not request.study:
            raise ValueError("study must name a study")
        return self._studies.study(request.study, getattr(request, "study_uid", ""))


def _check_names(request: Any) -> None:
    for field in _get_name_fields(request.DESCRIPTOR):
        limit = limits.MAX_REVISION_NAME_LENGTH if field == "study" else limits.MAX_NAME_LENGTH
        if len(getattr(request, field)) > limit:
            raise ValueError(f"{field} must be at most {limit} characters long")


@functools.cache
def _get_name_fields(descriptor: Any) -> list[str]:
    return [field for field in _NAME_FIELDS if field in descriptor.fields_by_name]


def _check_batch(field: str, size: int) -> None:
    if size > limits.MAX_BATCH_SIZE:
        raise ValueError(f"{field}: a call takes at most {limits.MAX_BATCH_SIZE} points, not {size}")


def _parse_id_ranges(study: StoredStudy, request: pb.WithdrawRequest | pb.RetryRequest) -> Ints:
    return conversion.decode_id_ranges(request.ids, study.progress().points)


def _answer_ask(study: StoredStudy, request: pb.AskRequest, worker: str) -> pb.AskResponse:
    fixed_values = conversion.options_from_messages(request.fixed_params.values())
    batch = study.lease_points(
        request.count or None,
        worker,
        request.request_id,
        detect_outages=not request.detects_outages,
        fixed_params=dict(zip(request.fixed_params, fixed_values, strict=True)),
        shared_variables=list(request.shared_variables),
        rounded=request.rounded,
    )
    if batch is None:
        return pb.AskResponse(
            outcome=pb.ASK_OUTCOME_FINISHED, study_uid=study.uid, superseded=study.progress().superseded
        )
    if not len(batch):
        wait = min(_WAIT_SECONDS, study.lease_seconds / 2)
        return pb.AskResponse(outcome=pb.ASK_OUTCOME_WAIT, wait_seconds=wait, study_uid=study.uid)
    return pb.AskResponse(
        outcome=pb.ASK_OUTCOME_POINTS,
        ids=batch.ids.tolist(),
        x=conversion.flatten_table(batch.x),
        kinds=batch.kinds,
        lease_seconds=study.lease_seconds,
        study_uid=study.uid,
    )


def _describe_study(study: StoredStudy) -> pb.Study:
    return pb.Study(
        name=study.name,
        uid=study.uid,
        notes=study.notes,
        earlier_revisions=study.earlier_revisions,
        progress=conversion.progress_to_message(study.progress()),
        settings=conversion.settings_to_message(study.settings),
    )
