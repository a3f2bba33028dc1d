"""Pairing a persistent program's answers with their points.

A log line that looks like an answer shifts every later answer to the next point. It shows as a surplus
answer: right after the true one, while the next request is still unread, or when the input is closed.
"""

import bisect
import functools
import time
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from aega_client.errors import EvaluationFailed, SetupFailed
from aega_client.program.answer import Answer
from aega_client.program.error_output import append_error_output
from aega_client.program.output_files import read_blocks
from aega_client.program.persistent_process import PersistentProcess
from aega_client.program.reading import FailurePatternMatched, ResultReader
from aega_client.program.text import quote_text
from aega_client.program.watchdog import GRACE_SECONDS

# An outstanding answer is awaited for this multiple of the longest run so far.
_OUTSTANDING_FACTOR = 3


class _Exchange(NamedTuple):
    run_id: int | None
    request: str
    result: Answer | None  # None if the lines are no valid answer


class PersistentProgram:
    """One process of a persistent program, and the answers that it has given.

    Args:
        hold_answer: waits after a run of the given duration, as `preemption` describes.
        invalid_run_ids: receives the ids of the runs that may have got another point's answer.

    Attributes:
        last_lines: the output for the latest request.
    """

    def __init__(
        self,
        process: PersistentProcess,
        reader: ResultReader,
        timeout: float | None,
        hold_answer: Callable[[float], None],
        invalid_run_ids: set[int],
    ) -> None:
        self.process, self.last_lines = process, list[str]()
        self._reader, self._timeout = reader, timeout
        self._hold_answer, self._invalid_run_ids = hold_answer, invalid_run_ids
        self._exchanges: list[_Exchange] = []
        self._max_duration = 0.0

    def evaluate_request(self, request: str, run_id: int | None) -> Answer:
        """Return the answer to `request`.

        Raises:
            EvaluationFailed: the run has failed. It is a SetupFailed after a surplus answer.
        """
        if surplus := self._split_answers(self.process.read_available_lines()):
            self._hold_answer(0)  # a signal handler may have printed it
            self._raise_surplus(self.last_lines, surplus[0])
        try:
            lines = self._request_answer(request)
            self._exchanges.append(_Exchange(run_id, request, self._try_parse(lines)))
            self._reader.check_failure_pattern(lambda _: [], lambda: read_blocks(self.process.stderr))
            return self._parse_answer(lines)
        except SetupFailed:
            self.process.terminate()
            raise
        except EvaluationFailed as failure:
            if isinstance(failure, FailurePatternMatched):
                self.process.terminate()  # or a late answer would pass for the next point's
            raise append_error_output(failure, self.process.stderr) from None

    def check_last_answer(self) -> None:
        """Let the process exit, and raise SetupFailed if it still had an answer to give."""
        surplus = self._split_answers(self._read_until_exit())
        if surplus and self._invalidate_shifted_answers():  # or else the program prints a number on exit
            raise SetupFailed(_describe_surplus(self.last_lines, surplus[0]))

    def _request_answer(self, request: str) -> list[str]:
        started_at, previous_lines = time.monotonic(), self.last_lines
        try:
            try:
                lines = self.process.request_answer(request, self._is_complete, self._timeout)
            finally:
                self._max_duration = max(self._max_duration, duration := time.monotonic() - started_at)
                self._hold_answer(duration)
        except KeyboardInterrupt, SetupFailed:
            if self.process.was_busy and self._exchanges and self._exchanges[-1].run_id is not None:
                self._invalid_run_ids.add(self._exchanges[-1].run_id)
            raise
        except EvaluationFailed:
            if self.process.was_busy and self._invalidate_shifted_answers():
                raise SetupFailed(_describe_surplus([], previous_lines)) from None
            raise
        if self.process.answered_early:
            self._raise_surplus(previous_lines, lines)
        further_lines = (
            self._read_until_exit() if self.process.was_busy else self.process.read_available_lines()
        )
        if surplus := self._split_answers(further_lines):
            self._raise_surplus(lines, surplus[0])
        return lines

    def _is_complete(self, lines: list[str]) -> bool:
        self.last_lines = lines
        self._reader.check_failure_pattern(lambda _: lines[-1:], list)
        return self._reader.is_complete(lines)

    def _raise_surplus(self, answer: list[str], surplus: list[str]) -> NoReturn:
        self._invalidate_shifted_answers()
        raise SetupFailed(_describe_surplus(answer, surplus))

    def _invalidate_shifted_answers(self) -> bool:
        """Invalidate the answers after the last that a new process reproduces, and return whether any are."""
        exchanges, self._exchanges = self._exchanges, []
        self.process.terminate()
        # The exchanges are invalid until proved otherwise, in case this is interrupted.
        run_ids = {exchange.run_id for exchange in exchanges if exchange.run_id is not None}
        self._invalid_run_ids |= run_ids
        self.process.start_process()
        exit_answer_count = len(self._split_answers(self._read_until_exit()))
        # A result that equals the next one would be reproduced even if it were shifted.
        results = [*(exchange.result for exchange in exchanges), None]
        candidates = [i for i in range(len(exchanges)) if results[i] not in (None, results[i + 1])]

        @functools.cache
        def is_shifted(index: int) -> bool:
            return not self._is_reproduced(exchanges[index], exit_answer_count)

        # A shift lasts, so the shifted answers are a suffix, which is most often empty.
        if candidates and is_shifted(candidates[-1]):
            del candidates[bisect.bisect_left(candidates, True, key=is_shifted) :]
        valid_count = candidates[-1] + 1 if candidates else 0
        self._invalid_run_ids -= run_ids - {exchange.run_id for exchange in exchanges[valid_count:]}
        return valid_count < len(exchanges)

    def _is_reproduced(self, exchange: _Exchange, exit_answer_count: int) -> bool:
        """`exit_answer_count` is how many answers the program prints without any request."""
        try:
            lines = self.process.request_answer(exchange.request, self._reader.is_complete, self._timeout)
        except EvaluationFailed:
            return False
        further_answers = self._split_answers(self._read_until_exit())
        return len(further_answers) == exit_answer_count and self._try_parse(lines) == exchange.result

    def _read_until_exit(self) -> list[str]:
        return self.process.read_until_exit(GRACE_SECONDS + _OUTSTANDING_FACTOR * self._max_duration)

    def _split_answers(self, lines: list[str]) -> list[list[str]]:
        answers: list[list[str]] = [[]]
        for line in lines:
            answers[-1].append(line)
            if self._reader.is_complete(answers[-1]):
                answers.append([])
        return answers[:-1]

    def _parse_answer(self, lines: list[str]) -> Answer:
        return self._reader.read_result(lambda _: lines if self._reader.outputs else lines[-1:])

    def _try_parse(self, lines: list[str]) -> Answer | None:
        try:
            return self._parse_answer(lines)
        except EvaluationFailed:
            return None


def _describe_surplus(answer: list[str], surplus: list[str]) -> str:
    first = f"{quote_text(answer[-1].strip())} and then " if answer else ""
    return (
        f"the persistent program printed more answers than it got points: "
        f"{first}{quote_text(surplus[-1].strip())}. "
        "Set a pattern that matches only the answer, or send log lines to standard error"
    )
