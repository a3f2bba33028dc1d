"""The worker loop: keeps some threads evaluating points until the study is done."""

import functools
import math
import threading
import time
import uuid
from collections.abc import Callable

from aega_client import conversion, limits
from aega_client.connection import Backoff, ResourceExhausted, ServerUnreachable, log
from aega_client.errors import StudyNotFound
from aega_client.generated import study_service_pb2 as pb
from aega_client.results import Evaluate, Evaluation, EvaluationRequest, Result
from aega_client.spool import ResultSpool
from aega_client.study import RemoteStudy
from aega_client.thread_pool import EvaluationThreadPool
from aega_core.drivers.loop.circuit_breaker import DEFAULT_GIVE_UP_AFTER, CircuitBreaker
from aega_core.drivers.loop.deadline import Deadline, validate_time_limit
from aega_core.drivers.withdrawal import finish_evaluator
from aega_core.problem.variables import validate_integer
from aega_core.study.answers import Answers

# How long a stopped worker keeps trying to deliver to a server that is down; and to give points back.
_DELIVERY_TIMEOUT, _RELEASE_TIMEOUT = 10.0, 4.0
# A result that takes longer to deliver goes to a file meanwhile, in case the worker is killed.
_SPOOL_DELAY_SECONDS = 1.0
_POLL_SECONDS = 0.1


def _log_failure(result: Result) -> None:
    if result.value is None:
        log.warning("evaluation %d failed: %r", result.id, result.reason)


class Worker:
    """Evaluates a remote study's points, renewing their leases for as long as that takes.

    While it has an undelivered result or a running evaluation, it waits for an unreachable server or a full
    disk without limit; otherwise for the client's `reconnect_timeout`. What it cannot deliver it keeps
    in the directory `aega-undelivered`, where the next worker of the study finds it.

    Args:
        evaluate: takes a dict of params, and returns what `find_optima`'s function would. An
            exception, None or NaN is a failed evaluation. See also `EvaluationFailed`.
        workers: how many threads call `evaluate`.
        on_result: called with each `Result` before it is delivered, one at a time. If it raises,
            the worker stops and `run` raises that. The default logs failures.
        time_limit, give_up_after: as for `find_optima`.

    Attributes:
        is_study_done: whether the server has said that no points are left.
        is_superseded: whether that is because a revision has replaced the study.
    """

    _default_give_up_after = DEFAULT_GIVE_UP_AFTER

    def __init__(
        self,
        study: RemoteStudy,
        evaluate: Evaluate,
        *,
        workers: int = 1,
        on_result: Callable[[Result], object] | None = None,
        time_limit: float | None = None,
        give_up_after: int | None = None,
    ) -> None:
        self._study, self._leases, self._settings = study, study._holdings, study._settings
        self._on_result, self._time_limit = on_result or _log_failure, validate_time_limit(time_limit)
        self._evaluate = evaluate
        self._thread_pool = EvaluationThreadPool(
            evaluate, self._settings, validate_integer("workers", workers, 1), self._stop_with_error
        )
        self._circuit_breaker = CircuitBreaker(
            give_up_after, self._settings.budget, study.history, self._default_give_up_after
        )
        self._running: dict[int, EvaluationRequest] = {}  # by turn
        self._untold: list[Evaluation] = []
        self._request_id = uuid.uuid4().hex
        self._deadline, self._stopped_at = Deadline(math.inf), math.inf
        self._is_stopping = self.is_study_done = self.is_superseded = False
        self._error: BaseException | None = None
        self._outage: OSError | None = None

    def run(self) -> None:
        """Work until the study is done, the time is up or `stop` is called. A worker runs once.

        Ctrl-C acts as `stop()`, and is raised once the finished results are delivered.

        Raises:
            RuntimeError: the first evaluations all failed, or points that once worked fail now.
            OSError: the server stays away or refuses the worker. It says where the results are kept.
        """
        try:
            self._run_supervised()
        finally:
            finish_evaluator(
                self._evaluate, self._study, functools.partial(self._study.amend_results, correct=True)
            )

    def _run_supervised(self) -> None:
        self._deadline, spool = Deadline(self._time_limit), ResultSpool(self._study)
        # Ctrl-C lands in the main thread, and a call to the server can hang, so those happen in another.
        ended = threading.Event()
        work = threading.Thread(target=self._run_thread, args=(spool, ended), name="aega-worker", daemon=True)
        try:
            work.start()
            self._supervise_thread(spool, ended)
        except BaseException:
            self.stop()
            try:
                self._supervise_thread(spool, ended)
            finally:
                if error := self._spool_remaining(spool):
                    log.warning("%s", error)
            raise
        if error := self._spool_remaining(spool):
            raise error

    def stop(self, *, finish: bool = False) -> None:
        """Deliver the finished results, give the running points back, and let `run` return.

        Safe in any thread and in a signal handler. With `finish`, wait for the running points.
        """
        self._is_stopping = True
        if not finish:
            self._thread_pool.is_cancelled, self._stopped_at = True, min(self._stopped_at, time.monotonic())
        self._thread_pool.wake_collector()

    @property
    def _should_stop(self) -> bool:
        return self._is_stopping or self._deadline.has_passed

    @property
    def _running_ids(self) -> set[int]:
        return {job.id for job in self._running.copy().values() if job.id is not None}

    def _stop_with_error(self, error: BaseException) -> None:
        self._error = self._error or error
        self.stop()

    def _supervise_thread(self, spool: ResultSpool, ended: threading.Event) -> None:
        """Wait for the worker thread, and enforce the timeouts even if a server call hangs."""
        while not ended.wait(_POLL_SECONDS):  # an endless wait misses a signal that went to another thread
            now, unsent = time.monotonic(), self._thread_pool.unsent
            spool.sync_files(
                [evaluation for evaluation in unsent if now - evaluation.ended_at > _SPOOL_DELAY_SECONDS]
            )
            if self._should_stop and not self._thread_pool.is_busy:
                self._stopped_at = min(self._stopped_at, now)
            if now - self._stopped_at > (_DELIVERY_TIMEOUT if unsent else _RELEASE_TIMEOUT):
                return

    def _spool_remaining(self, spool: ResultSpool) -> BaseException | None:
        """Keep what was not delivered, and return the error that `run` ends with."""
        self.stop()
        self._leases.stop_renewing(self._running_ids)
        spool.sync_files(unsent := self._thread_pool.unsent)
        if not unsent:
            return self._error
        self._leases.stop_renewing(
            evaluation.job.id for evaluation in unsent if evaluation.job.id is not None
        )
        no_reply = ConnectionError(f"{self._study._connection.address} does not answer")
        cause, location = self._error or self._outage or no_reply, spool.describe_location(unsent)
        if isinstance(cause, OSError | StudyNotFound):
            return type(cause)(f"{cause}; {location}")
        log.warning("%s", location)
        return cause

    def _run_thread(self, spool: ResultSpool, ended: threading.Event) -> None:
        try:
            spool.deliver_files()
            self._thread_pool.start()
            self._dispatch_until_done()
            self._apply_circuit_breaker()
        except BaseException as error:
            self._error = self._error or error
            self._finish_without_server()
        finally:
            self.stop()
            self._thread_pool.close()
            self._leases.release_points(self._running_ids)
            ended.set()

    def _dispatch_until_done(self) -> None:
        timeout: float | None = 0.0
        idle, outage = Backoff(), None
        while True:
            self._collect_results(timeout)
            free_count = self._count_points_to_ask()
            if not free_count and not self._untold:
                if not self._running or (self._thread_pool.is_cancelled and not self._thread_pool.unsent):
                    return
                timeout = None
                continue
            began = time.monotonic()
            try:
                reply = self._tell_and_ask(free_count)
            except (ServerUnreachable, ResourceExhausted) as error:
                if outage is None:
                    outage = Backoff()
                    outage.start_time = max(began, self._study._connection.last_reply_time)
                    log.warning("%s; keeping the results and retrying", error)
                self._outage = error
                self._give_up_if_due(error, outage)
                timeout = outage.get_next_delay()
                continue
            outage = self._outage = None
            if reply.outcome == pb.ASK_OUTCOME_WAIT:
                timeout = idle.get_next_delay(reply.wait_seconds)
            else:
                timeout, idle = 0.0, Backoff()
                self._start_jobs(reply)

    def _collect_results(self, timeout: float | None) -> None:
        for evaluation in self._thread_pool.collect_finished(timeout):
            job = evaluation.job
            del self._running[job.sequence_number]
            if evaluation.failure:
                self._circuit_breaker.record_failure(
                    job.sequence_number, [] if job.id is None else [job.id], evaluation.failure
                )
            else:
                self._circuit_breaker.record_success(job.sequence_number, job.x)
            if job.id is not None:
                self._untold.append(evaluation)
                try:
                    self._on_result(evaluation.to_result())
                except BaseException as error:
                    self._stop_with_error(error)

    def _count_points_to_ask(self) -> int:
        """Start a control if evaluation is due, and return how many new points to ask for."""
        if self._should_stop or len(self._running) == self._thread_pool.size:
            return 0
        if control := self._circuit_breaker.start_control_call(lambda: self.is_study_done):
            turn, x = control
            self._submit_job(EvaluationRequest(turn, None, x, self._settings.space.to_params(x[None])[0]))
        needs_points = self._circuit_breaker.allows_new_calls and not self.is_study_done
        return self._thread_pool.size - len(self._running) if needs_points else 0

    def _tell_and_ask(self, free_count: int) -> pb.AskResponse:
        count = min(free_count, limits.MAX_BATCH_SIZE)
        if self._untold:
            ids = conversion.to_int_array(
                [evaluation.job.id for evaluation in self._untold if evaluation.job.id is not None]
            )
            parts = [evaluation.to_tell for evaluation in self._untold]
            next_ask = pb.AskRequest(count=count, request_id=self._request_id) if count else None
            answers = Answers.concatenate(parts) if len(parts) > 1 else parts[0]
            x = [evaluation.job.x.tolist() for evaluation in self._untold]
            reply = self._leases.tell(ids, answers, next_ask, x).next
            self._thread_pool.mark_sent(self._untold)
        else:
            reply = self._leases.ask(count, self._request_id)
        # Only now, so that a repeat after a lost reply gets the same points.
        self._untold, self._request_id = [], uuid.uuid4().hex
        return reply

    def _start_jobs(self, reply: pb.AskResponse) -> None:
        if reply.superseded and not self.is_superseded:
            self.is_superseded = True
            log.warning(
                "study %r was revised: start the worker again to evaluate the new revision", self._study.name
            )
        self.is_study_done |= reply.outcome == pb.ASK_OUTCOME_FINISHED
        batch = conversion.batch_from_replies([reply], self._settings.space)
        if self._should_stop:
            return self._leases.release_points(set(reply.ids) - self._running_ids)
        running = {(job.id, job.x.tobytes()) for job in self._running.values()}
        for point, x, params in zip(reply.ids, batch.x, batch.params, strict=True):
            # An expired lease can return to its worker. After a restored backup, an id can have another x.
            if (point, x.tobytes()) not in running:
                self._submit_job(EvaluationRequest(self._circuit_breaker.start_call(), point, x, params))

    def _submit_job(self, job: EvaluationRequest) -> None:
        self._running[job.sequence_number] = job
        self._thread_pool.submit_job(job)

    def _give_up_if_due(self, error: OSError, outage: Backoff) -> None:
        is_idle = not (self._untold or self._running or self._is_stopping)
        if is_idle and outage.elapsed >= self._study._connection.reconnect_timeout:
            raise ConnectionError(f"{error}; gave up after {outage.elapsed:.0f} s")
        if self._untold and time.monotonic() - self._stopped_at > _DELIVERY_TIMEOUT:
            raise ConnectionError(str(error))

    def _apply_circuit_breaker(self) -> None:
        if breakdown := self._circuit_breaker.breakdown:
            if breakdown.failure.traceback:
                breakdown.add_note(f"One of them:\n{breakdown.failure.traceback}")
            self._error = self._error or breakdown
        if outage_ids := self._circuit_breaker.outage_ids:
            try:
                self._study.retry(outage_ids)
            except (OSError, ValueError) as error:
                log.warning("%s; the failures stay recorded until `aega retry` sends them out again", error)

    def _finish_without_server(self) -> None:
        """The running evaluations are paid for, so wait for them even if they can only go to a file."""
        self._is_stopping = True
        if self._running and not self._thread_pool.is_cancelled:
            log.warning("%s; finishing the running evaluations, to keep their results", self._error)
        while self._running and not self._thread_pool.is_cancelled:
            self._collect_results(None)
