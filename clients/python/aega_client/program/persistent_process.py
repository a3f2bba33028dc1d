"""A long-lived child process that reads one line per request, and writes its answer as lines."""

import contextlib
import logging
import math
import os
import selectors
import struct
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from aega_client.errors import EvaluationFailed
from aega_client.program.processes import Process, ProcessManager, describe_timeout
from aega_client.program.text import quote_text, split_lines

_log = logging.getLogger(__name__)

# How often to check whether the process has exited while a child of it keeps the output open.
_EXIT_POLL_SECONDS = 0.5
# How often to check whether the process has read the request, and the delay that shows it to be busy.
_INPUT_POLL_SECONDS, _BUSY_SECONDS = 0.01, 0.1
_SILENCE_WARNING_SECONDS = 5


class PersistentProcess:
    """Used by one thread at a time. It starts when needed, and again after it has exited.

    Its standard output is a pseudo-terminal, since most programs buffer what they write to a pipe.

    Attributes:
        was_busy: whether the last request stayed unread for long, until about the time of the answer or
            the failure. The process may then have been working on the previous request.
        answered_early: whether the last answer came before the process had read any of the request.
    """

    def __init__(
        self, processes: ProcessManager, command: Sequence[str], directory: Path, stderr: Path
    ) -> None:
        self.stderr, self.was_busy, self.answered_early = stderr, False, False
        self._processes, self._command, self._directory = processes, command, directory
        self._process: Process | None = None
        self._output_descriptor = -1
        self._lines, self._partial_line = deque[str](), bytearray()
        self._input_unread_at = -math.inf
        self._warns_of_silence = True

    def request_answer(
        self, request: str, is_complete: Callable[[list[str]], bool], timeout: float | None
    ) -> list[str]:
        """Send a line, and return the lines of output up to that with which `is_complete` is true.

        Raises:
            EvaluationFailed: from `is_complete`, or the process exited or timed out.
        """
        self._processes.check_open()
        self.stderr.write_bytes(b"")
        is_reused = self._process is not None
        process = self._process or self.start_process()
        assert process.stdin
        content = request.rstrip("\n").encode() + b"\n"
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(content)
            process.stdin.flush()
        lines, sent_at = list[str](), time.monotonic()
        try:
            for line in self._read_lines(sent_at + (timeout or math.inf)):
                if line is None:
                    self._warn_of_silence(lines)
                    continue
                lines.append(line)
                if is_complete(lines):
                    self._warns_of_silence = False
                    self.answered_early = _count_unread_bytes(process) >= len(content)
                    return lines
        finally:
            unread_at = self._input_unread_at
            self.was_busy = is_reused and unread_at - sent_at > _BUSY_SECONDS > time.monotonic() - unread_at
        status = process.poll()
        self.terminate()
        if status == 0 and is_reused:  # it had exited after its previous answer
            return self.request_answer(request, is_complete, timeout)
        if status is None:
            cause = describe_timeout(timeout)
        else:
            cause = f"{self._processes.describe_exit(status)} before it answered"
        last_line = _get_last_line(lines)
        raise EvaluationFailed(f"{cause}; its last line was {quote_text(last_line)}" if last_line else cause)

    def read_available_lines(self) -> list[str]:
        """Return the lines that the process has written since its last answer, without waiting."""
        while self._process and self._receive_output():
            pass
        lines, self._lines = list(self._lines), deque()
        return lines

    def read_until_exit(self, timeout: float) -> list[str]:
        """Close the input, and return all further lines. After `timeout` the process is terminated."""
        if self._processes.closed.is_set() or not self.close_input():
            return []
        lines = [line for line in self._read_lines(time.monotonic() + timeout) if line is not None]
        self.terminate()
        return lines

    def close_input(self) -> Process | None:
        """Signal the end of the requests, and return the process if there is one."""
        if self._process and self._process.stdin:
            with contextlib.suppress(BrokenPipeError):
                self._process.stdin.close()
        return self._process

    def terminate(self) -> None:
        if process := self.close_input():
            self._process = None
            self._processes.terminate_processes(process)
            os.close(self._output_descriptor)
            self._lines.clear()
            self._partial_line.clear()

    def start_process(self) -> Process:
        output_descriptor, terminal = os.openpty()
        try:
            with self.stderr.open("ab") as stderr:
                process = self._processes.start_process(
                    self._command, self._directory, subprocess.PIPE, terminal, stderr
                )
        except BaseException:
            os.close(output_descriptor)
            raise
        finally:
            os.close(terminal)
        os.set_blocking(output_descriptor, False)
        self._process, self._output_descriptor = process, output_descriptor
        return process

    def _warn_of_silence(self, lines: list[str]) -> None:
        """A first answer that needs a pattern looks like a log line, and both sides would wait for ever."""
        if self._warns_of_silence and (last_line := _get_last_line(lines)):
            self._warns_of_silence = False
            _log.warning("Waiting for a first answer. If %s was it, set a pattern.", quote_text(last_line))

    def _read_lines(self, deadline: float) -> Iterator[str | None]:
        """Yield lines until the process exits or `deadline` passes, and None during a long silence."""
        process, received_at = self._process, time.monotonic()
        assert process
        with selectors.DefaultSelector() as selector:
            selector.register(self._output_descriptor, selectors.EVENT_READ)
            while (remaining := deadline - time.monotonic()) > 0:
                while self._lines:
                    yield self._lines.popleft()
                has_exited, poll_seconds = process.poll() is not None, _EXIT_POLL_SECONDS
                if _count_unread_bytes(process):
                    self._input_unread_at, poll_seconds = time.monotonic(), _INPUT_POLL_SECONDS
                if chunk := self._receive_output():
                    received_at = time.monotonic()
                elif has_exited:
                    self._lines += split_lines(self._partial_line.decode(errors="replace"))
                    self._partial_line.clear()
                    if not self._lines:
                        return
                elif chunk is None:
                    selector.select(min(remaining, poll_seconds))
                else:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(min(remaining, poll_seconds))
                if time.monotonic() - received_at > _SILENCE_WARNING_SECONDS:
                    yield None

    def _receive_output(self) -> bytes | None:
        """Buffer the available output and return it: None if there is none yet, empty at its end."""
        try:
            chunk = os.read(self._output_descriptor, 1 << 16)
        except BlockingIOError:
            return None
        except OSError:  # Linux reports the end of a terminal as an error
            return b""
        complete, line_end, rest = chunk.rpartition(b"\n")
        if line_end:
            self._lines += split_lines((self._partial_line + complete).decode(errors="replace"))
            self._partial_line.clear()
        self._partial_line += rest
        return chunk


def _count_unread_bytes(process: Process) -> int:
    import fcntl
    import termios

    if not process.stdin or process.stdin.closed:
        return 0
    return int(struct.unpack("i", fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4)))[0])


def _get_last_line(lines: list[str]) -> str:
    return next((line.strip() for line in reversed(lines) if line.strip()), "")
