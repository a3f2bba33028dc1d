"""A worker as `aega run` and `aega work` use it: with signals, failure messages and a display."""

import contextlib
import functools
import os
import re
import shlex
import signal
from typing import Any

import click

from aega_client import RemoteStudy, Result, SetupFailed, Worker
from aega_client.program import Objective, Program
from aega_client.program.answer import Answer
from aega_client.program.fingerprint import Fingerprint
from aega_client.program.source_monitor import SourceMonitor
from aega_core.drivers.loop.circuit_breaker import BrokenSetupError
from aega_core.drivers.withdrawal import finish_evaluator
from aega_core.results.failure_causes import normalize_cause, summarize_reason
from aega_server.cli.display import ProgressDisplay
from aega_server.cli.simulator_change import check_simulator
from aega_server.cli.tables import KEEP_DIRECTORY_KEY
from aega_server.cli.terminal import (
    escape_control_characters,
    format_count,
    handle_stop_signals,
    print_message,
)

_MAX_REPORTED_CAUSES = 10
_MISSING_FILE = re.compile(
    r"(?i)no such file|not found|(can.?t|cannot|could not) (open|find)|no module named"
)


class _CommandLineWorker(Worker):
    _default_give_up_after = 8


def register_simulator(
    study: RemoteStudy,
    simulator: Program | Objective,
    fingerprint: Fingerprint,
    ignore_change: bool,
    workers: int,
) -> None:
    """Store the fingerprint and the `keep` directory, or raise a ClickException if the results differ."""
    if change := check_simulator(study, simulator, fingerprint, ignore_change, workers):
        raise click.ClickException(
            escape_control_characters(f"{change}.\nThe study would mix two models. ")
            + "`aega run FILE --revise` sets the old values aside, and starts from the old optima. "
            "--ignore-change goes on regardless."
        )
    keep_directory = simulator.keep_directory if isinstance(simulator, Program) else None
    if keep_directory and study.notes.get(KEEP_DIRECTORY_KEY) != str(keep_directory):
        study.set_notes({KEEP_DIRECTORY_KEY: str(keep_directory)})


class WorkerSession:
    """Evaluates points until the study is done, the time is up, a signal arrives or the simulator breaks."""

    def __init__(
        self,
        study: RemoteStudy,
        simulator: Program | Objective,
        workers: int,
        time_limit: float | None,
        give_up_after: int | None,
        ignore_change: bool,
    ) -> None:
        self.result_count = self.failure_count = 0
        self._study, self._simulator = study, simulator
        self._worker = _CommandLineWorker(
            study,
            self._evaluate_point,
            workers=workers,
            on_result=self._record_result,
            time_limit=time_limit,
            give_up_after=give_up_after,
        )
        self._display = ProgressDisplay(study)
        self._signal_number, self._is_aborted = 0, False
        self._reported_causes: set[str] = set()
        self._source_monitor = None if ignore_change else SourceMonitor(simulator)
        self._unedited_start_count = simulator.process_start_count

    def run_worker(self) -> int:
        """Work, and return the number of the signal that stopped it, or 0.

        Raises:
            ClickException: the simulator is broken.
            SetupFailed: its answers cannot be trusted.
        """
        try:
            with handle_stop_signals(self._handle_signal), self._display:
                self._worker.run()
        except BrokenSetupError as breakdown:
            raise click.ClickException(
                escape_control_characters(self._explain_breakdown(breakdown))
            ) from None
        finally:
            self._close_simulator()
        return self._signal_number

    @property
    def stop_reason(self) -> str:
        """Empty if the study is finished."""
        if self._signal_number:
            return "Stopped"
        if self._worker.is_superseded:
            return f"{self._study.name} was revised: run the same command to work on the new revision"
        return "" if self._worker.is_study_done else "Stopped at the time limit"

    def _close_simulator(self) -> None:
        try:
            if self._is_aborted:
                self._simulator.close()
            with handle_stop_signals(_raise_interrupt):
                amend = functools.partial(self._study.amend_results, correct=True)
                finish_evaluator(self._simulator, self._study, amend)
        finally:
            self._simulator.close()

    def _explain_breakdown(self, breakdown: BrokenSetupError) -> str:
        reason = breakdown.failure.reason
        lines = [f"{breakdown.summary}. Mend the cause and run this again.", f"The last one: {reason}"]
        if breakdown.is_outage:
            refunded = format_count(breakdown.failure_count, "failed point")
            return "\n".join([*lines, f"Its {refunded} will go out again, at no cost to the budget."])
        if isinstance(self._simulator, Program) and _MISSING_FILE.search(reason):
            lines.append("The program runs in a fresh folder: list what it needs under files (or --copy).")
        lines += [
            f"`aega retry {shlex.quote(self._study.name)}` gives back the budget that the failures took.",
            "If the simulator works on only a small part of the space, raise --give-up-after.",
        ]
        return "\n".join(lines)

    def _evaluate_point(self, params: dict[str, Any]) -> Answer:
        start_count = self._simulator.process_start_count
        edited = self._source_monitor.find_changed_files() if self._source_monitor else []
        if not edited:
            self._unedited_start_count = start_count
        answer = self._simulator(params)
        if self._is_aborted:  # the program may have received the signal too, and printed an interim number
            raise KeyboardInterrupt
        # A process that has been running since before the edit still has the old code.
        if edited and self._simulator.process_start_count > self._unedited_start_count:
            raise SetupFailed(
                f"{', '.join(path.name for path in edited)} changed while the study was running. "
                "Run the same command again: it compares the results before it goes on. "
                "--ignore-change allows such edits"
            )
        return answer

    def _record_result(self, result: Result) -> None:
        self.result_count += 1
        if result.value is not None:
            return
        self.failure_count += 1
        cause = normalize_cause(summary := summarize_reason(result.reason or ""))
        if cause not in self._reported_causes and len(self._reported_causes) < _MAX_REPORTED_CAUSES:
            self._reported_causes.add(cause)
            with contextlib.suppress(OSError):  # a closed terminal must not stop the work
                print_message(
                    f"Evaluation {result.id} failed: {summary} (repeats are only counted)",
                    err=True,
                )

    def _handle_signal(self, signal_number: int) -> None:
        # Only a user at a terminal can send a second signal, so nothing else waits for the running points.
        is_graceful = (
            signal_number == signal.SIGINT and not self._signal_number and os.isatty(0) and os.isatty(2)
        )
        self._signal_number = signal_number
        self._display.notice = (
            "Finishing the running evaluations. Ctrl-C again ends them now." if is_graceful else ""
        )
        self._worker.stop(finish=is_graceful)
        self._is_aborted = not is_graceful


def _raise_interrupt(signal_number: int) -> None:
    raise KeyboardInterrupt
