"""Keeping a `concurrent.futures` executor full."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from typing import Any

from aega_core.drivers.loop import process_pools
from aega_core.drivers.loop.interrupts import InterruptHandler
from aega_core.drivers.loop.objective import CallOutcome, FunctionCall, ObjectiveFunction
from aega_core.drivers.loop.session import SearchSession

# While no result arrives, the deadline and the executor's capacity are checked at this interval.
_POLL_SECONDS = 0.1
_CRASH_REASON = "its process died while it evaluated this point"

# Submits a call to an executor. For None, a process pool only loads the objective.
type SubmitCall = Callable[[Executor, Any], Future[Any]]


@contextlib.contextmanager
def open_submitter(executor: Executor | None, objective: ObjectiveFunction) -> Iterator[SubmitCall]:
    """Yield the function that submits calls of `objective` to executors of this type."""
    if not isinstance(executor, ProcessPoolExecutor):
        yield lambda target, call: target.submit(objective, call)
        return
    with contextlib.closing(process_pools.PickledObjective(objective, executor)) as pickled:
        yield lambda target, call: target.submit(process_pools.evaluate_in_process, pickled.path, call)


class ExecutorLoop:
    """Gives a worker its next point as soon as it has finished the last."""

    def __init__(
        self,
        executor: Executor,
        workers: int | None,
        objective: ObjectiveFunction,
        submit: SubmitCall,
        session: SearchSession,
        interrupts: InterruptHandler,
    ) -> None:
        self._executor, self._workers, self._objective = executor, workers, objective
        self._submit, self._session, self._interrupts = submit, session, interrupts
        self._dask_client = getattr(executor, "_client", None)
        self._submitted: dict[Future[CallOutcome], FunctionCall] = {}
        self._interrupted_calls: list[FunctionCall] = []  # running when the executor broke
        self._isolated_pools: list[ProcessPoolExecutor] = []
        self._max_running_count = 0

    def run_until_done(self) -> None:
        """Evaluate until the session ends. On any exit, wait for the running calls and record them."""
        try:
            while self._submit_calls():
                if fatal_error := self._collect_results():
                    raise fatal_error
                self._session.report_progress()
        except BrokenExecutor as error:
            self._wait_for_all()
            self._record_crashing_calls(error)
            raise
        finally:
            self._shut_down()

    def _submit_calls(self) -> bool:
        """Submit calls for all free workers, and return whether any call is outstanding."""
        if self._session.is_stopped and self._dask_client is None:  # Dask would cancel running calls too
            self._cancel_queued()
        capacity = self._workers or self._get_capacity()
        while (free_count := capacity - len(self._submitted)) > 0:
            calls = self._session.start_calls(free_count, vectorized=self._objective.vectorized)
            if not calls:
                break
            for call in calls:
                self._submitted[self._submit(self._executor, call)] = call
        return bool(self._submitted)

    def _get_capacity(self) -> int:
        """The number of calls that the executor runs at once, which its interface does not expose."""
        if self._dask_client is not None and hasattr(self._dask_client, "nthreads"):
            return max(1, int(sum(self._dask_client.nthreads().values())))
        if isinstance(size := getattr(self._executor, "_max_workers", None), int):
            return size
        # Offer one call more than it was ever seen to run, until one has to queue.
        self._max_running_count = max(
            self._max_running_count, sum(future.running() for future in self._submitted)
        )
        return max(self._max_running_count + 1, os.cpu_count() or 1)

    def _collect_results(self) -> BaseException | None:
        """Wait briefly, record every finished call, and return the first error that ends the loop."""
        # Raised within `wait`, Ctrl-C can leave a future locked, and the executor then never ends.
        wait(self._submitted, _POLL_SECONDS, FIRST_COMPLETED)
        self._interrupts.raise_if_pending()
        fatal_errors = [self._process_future(future) for future in list(self._submitted) if future.done()]
        if fatal_errors:
            self._session.schedule_save()
        return next((fatal_error for fatal_error in fatal_errors if fatal_error is not None), None)

    def _process_future(self, future: Future[CallOutcome]) -> BaseException | None:
        call = self._submitted.pop(future)
        if future.cancelled():
            self._session.discard_call(call)
            return CancelledError("the executor cancelled an evaluation: was it shut down?")
        error = future.exception()
        if isinstance(error, BrokenExecutor):
            self._interrupted_calls.append(call)
            return error
        if not isinstance(error, Exception | None):
            self._session.discard_call(call)
            return error
        settings = self._objective.settings
        outcome = future.result() if error is None else CallOutcome.from_error(settings, len(call.x), error)
        if (
            outcome.failure and self._interrupts.was_interrupted
        ):  # Ctrl-C also hits the programs that `f` starts
            self._session.discard_call(call)
        else:
            self._session.record_outcome(call, outcome)
        return None

    def _record_crashing_calls(self, error: BrokenExecutor) -> None:
        """Record as failed the points that kill their process, so that a rerun skips them."""
        candidates, self._interrupted_calls = [call for call in self._interrupted_calls if len(call.ids)], []
        if isinstance(self._executor, ProcessPoolExecutor):
            if not self._rerun_isolated(self._executor, candidates):
                error.add_note(process_pools.STARTUP_ADVICE)
            crashing_calls, cause = self._interrupted_calls, _CRASH_REASON
        else:
            crashing_calls = [call for call in candidates if call.ids[0] in self._session.unfinished_ids]
            cause = "the executor broke twice while this point was under way"
        for call in crashing_calls:
            reason = f"{type(error).__name__}: {cause}"
            self._session.record_outcome(
                call, CallOutcome.from_error(self._objective.settings, len(call.x), error, reason)
            )
            error.add_note(f"Recorded as failed, since {cause}: x = {call.x.squeeze().tolist()}")

    def _rerun_isolated(self, broken: ProcessPoolExecutor, calls: list[FunctionCall]) -> bool:
        """Rerun each call in a pool of its own, so that only a crashing call is interrupted again.

        Returns:
            False if no such pool could start.
        """
        if self._session.is_stopped or not calls:
            return True
        self._isolated_pools = [process_pools.create_isolated_pool(broken) for _ in calls]
        # A process that cannot start or load `f` is no evidence against its point.
        probes = [self._submit(pool, None) for pool in self._isolated_pools]
        for call, pool, probe in zip(calls, self._isolated_pools, probes, strict=True):
            with self._interrupts.allow_interrupt():
                has_started = probe.exception() is None
            if has_started:
                self._submitted[self._submit(pool, call)] = call
        any_started = bool(self._submitted)
        self._wait_for_all()
        return any_started

    def _cancel_queued(self) -> None:
        for future in list(self._submitted):
            if future.cancel():
                self._session.discard_call(self._submitted.pop(future))

    def _wait_for_all(self) -> None:
        while self._submitted:
            self._collect_results()

    def _shut_down(self) -> None:
        try:
            self._cancel_queued()
            self._collect_results()
            if count := len(self._submitted):
                print(f"Waiting for {count} running evaluations. Ctrl-C abandons them.", file=sys.stderr)
            self._wait_for_all()
        finally:
            if self._submitted:
                for executor in (self._executor, *self._isolated_pools):
                    if isinstance(executor, ProcessPoolExecutor):
                        executor.terminate_workers()
            for isolated_pool in self._isolated_pools:
                isolated_pool.shutdown()
