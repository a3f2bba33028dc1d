"""The state of one `find_optima` call: the next points, the failures, and the stop conditions."""

import logging
import warnings
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.drivers.loop.change_detection import ChangeDetector
from aega_core.drivers.loop.checkpointing import CheckpointWriter
from aega_core.drivers.loop.circuit_breaker import (
    DEFAULT_GIVE_UP_AFTER,
    BrokenSetupError,
    CallFailure,
    CircuitBreaker,
    add_return_hint,
)
from aega_core.drivers.loop.deadline import Deadline
from aega_core.drivers.loop.objective import CallOutcome, FunctionCall
from aega_core.drivers.loop.progress import ProgressCallback
from aega_core.optimizer import Optimizer

_log = logging.getLogger("aega_core")


class SearchSession:
    """Passes points and results between an optimizer and an evaluation loop. It saves the study on exit.

    Attributes:
        unfinished_ids: the ids that an earlier call handed out and got no result for.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        path: str | None,
        progress_callback: ProgressCallback,
        circuit_breaker: CircuitBreaker,
        deadline: Deadline,
        change_detector: ChangeDetector,
    ) -> None:
        self._optimizer, self._progress_callback = optimizer, progress_callback
        self._circuit_breaker, self._deadline = circuit_breaker, deadline
        self._change_detector = change_detector
        self._checkpoint_writer = CheckpointWriter(optimizer, path)
        history = optimizer.history()
        self.unfinished_ids = np.flatnonzero(history.order < 0)
        self._backlog = self.unfinished_ids, history.x[self.unfinished_ids]
        self._has_succeeded = bool(np.isfinite(history.values).any())
        self._initial_remarks = set(optimizer.remarks)
        self._error_count = self._unanswered_count = 0
        self._first_error: CallFailure | None = None
        self._setup_failure: CallFailure | None = None
        self._is_stopped = False

    def __enter__(self) -> Self:
        self._change_detector.store_fingerprint()
        self._checkpoint_writer.save_now()  # an unwritable path fails before any evaluation
        if self._checkpoint_writer.error:
            raise self._checkpoint_writer.error
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if outage_ids := self._circuit_breaker.outage_ids:
            self._optimizer.retry(outage_ids)
        self._change_detector.record_final_state()
        self._checkpoint_writer.save_now()
        if error is not None:
            self._add_checkpoint_note(error)
        elif self._checkpoint_writer.error:
            self._add_checkpoint_note(self._checkpoint_writer.error)
            raise self._checkpoint_writer.error

    @property
    def is_stopped(self) -> bool:
        """Whether the time limit or the progress function has ended the run."""
        return self._is_stopped or self._deadline.has_passed

    def start_calls(self, count: int, *, vectorized: bool, prefetch: bool = False) -> list[FunctionCall]:
        """Start a control call if one is due, or else up to `count` calls, unfinished points first.

        Args:
            prefetch: let the method choose the batch size, and keep the surplus points for later calls.
        """
        if not self.is_stopped and (
            control := self._circuit_breaker.start_control_call(lambda: self._optimizer.done)
        ):
            return [FunctionCall(control[0], np.zeros(0, dtype=np.int64), control[1][None])]
        if self.is_stopped or not self._circuit_breaker.allows_new_calls or self._optimizer.done:
            return []
        if not len(self._backlog[0]):
            batch = self._optimizer.ask(None if vectorized or prefetch else count)
            self._backlog = batch.ids, batch.x
        ids, x = self._pop_backlog(len(self._backlog[0]) if vectorized else count)
        parts = min(count, len(ids))
        rows = [slice(len(ids) * part // parts, len(ids) * (part + 1) // parts) for part in range(parts)]
        return [
            FunctionCall(self._circuit_breaker.start_call(len(ids[part])), ids[part], x[part])
            for part in rows
        ]

    def record_outcome(self, call: FunctionCall, outcome: CallOutcome) -> None:
        if outcome.failure and outcome.failure.is_setup:
            self._setup_failure, self._is_stopped = outcome.failure, True
            return self.discard_call(call)
        self._change_detector.record_output_files()
        if len(call.ids):
            self._optimizer.record_results(call.ids, self._optimizer.screen_answers(outcome.answers))
        failure = outcome.failure
        if failure is None:
            self._has_succeeded = True
            self._circuit_breaker.record_success(
                call.turn, call.x[np.isfinite(outcome.answers.values).argmax()]
            )
            return
        self._circuit_breaker.record_failure(call.turn, call.ids.tolist(), failure)
        if not failure.unanswered:
            self._error_count, self._first_error = (
                self._error_count + len(call.ids),
                self._first_error or failure,
            )
        elif not self._has_succeeded and self._unanswered_count < DEFAULT_GIVE_UP_AFTER:
            self._unanswered_count += len(call.ids)
            if self._unanswered_count >= DEFAULT_GIVE_UP_AFTER and self._circuit_breaker.allows_new_calls:
                _log.warning(
                    "No answer at the first %d points (%s). Going on.",
                    self._unanswered_count,
                    add_return_hint(failure).reason,
                )

    def discard_call(self, call: FunctionCall) -> None:
        """Leave a call's points unfinished, for the next run."""
        self._circuit_breaker.discard_call(call.turn)

    def schedule_save(self) -> None:
        """Schedule a save of the recorded results."""
        self._checkpoint_writer.schedule_save()

    def report_progress(self) -> None:
        """Show the progress, and raise if the checkpoint cannot be written."""
        try:
            self._progress_callback(self._optimizer)
        except StopIteration:
            self._is_stopped = True
        if self._checkpoint_writer.error:
            raise self._checkpoint_writer.error

    def report_problems(self) -> None:
        """Raise if the setup is broken, and warn of new remarks and of failed evaluations."""
        if self._setup_failure:
            raise OSError(self._setup_failure.reason)
        if breakdown := self._circuit_breaker.breakdown:
            raise _add_advice(breakdown)
        for remark in self._optimizer.remarks:
            if remark not in self._initial_remarks:
                warnings.warn(remark, RuntimeWarning, stacklevel=3)
        # A bug in `f` must not pass for a region where it cannot be evaluated.
        if self._first_error is not None and self._error_count:
            message = f"{self._error_count} evaluations failed, such as with {self._first_error.reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _pop_backlog(self, count: int) -> tuple[Ints, Floats]:
        ids, x = self._backlog
        self._backlog = ids[count:], x[count:]
        return ids[:count], x[:count]

    def _add_checkpoint_note(self, error: BaseException) -> None:
        path, save_error = self._checkpoint_writer.path, self._checkpoint_writer.error
        if path is None and not self._has_succeeded:
            return
        if path is None or save_error:
            path = self._checkpoint_writer.save_to_fallback_path()
        results = f"The {self._optimizer.evaluations} results so far"
        if path is None:
            error.add_note(f"{results} could not be saved anywhere. They are in this error's `optimizer`.")
            vars(error)["optimizer"] = self._optimizer
            return
        note = (
            f"{results} are saved{' elsewhere' if save_error else ''}. "
            f"To go on, call find_optima again with checkpoint={path!r}."
        )
        if error is save_error or (save_error and isinstance(error, OSError)):
            raise type(save_error)(f"{save_error}. {note}") from error.__context__
        error.add_note(note)


def _add_advice(breakdown: BrokenSetupError) -> BrokenSetupError:
    if breakdown.failure.traceback:
        breakdown.add_note(f"\nOne of them:\n{breakdown.failure.traceback}")
    breakdown.add_note(
        f"Its {breakdown.failure_count} failed points will go out again, at no cost to the budget."
        if breakdown.is_outage
        else "If f works on only a small part of the space, return NaN elsewhere, or raise give_up_after."
    )
    return breakdown
