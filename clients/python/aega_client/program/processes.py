"""Starting and terminating child processes, each with its whole process group."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from aega_client.errors import EvaluationFailed
from aega_client.program import watchdog
from aega_client.program.watchdog import GRACE_SECONDS, signal_group

type Process = subprocess.Popen[bytes]
type Stream = IO[bytes] | int

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGINT") if hasattr(signal, name)]
# A simulator that logs its environment would put the token into the store and the report.
_SECRET_VARIABLES = ("AEGA_TOKEN", "AEGA_TOKEN_FILE")


class ProcessManager:
    """The running children of one simulator, shared by threads.

    If this process is killed, a watchdog terminates them and deletes `scratch_directory`.

    Attributes:
        closed: set once no more children may start.
        start_count: how many children have been started.
    """

    def __init__(self, scratch_directory: Path) -> None:
        self.closed, self.start_count = threading.Event(), 0
        self._scratch_directory = scratch_directory
        self._running: set[Process] = set()
        self._watchdog: Process | None = None
        self._lock = threading.Lock()

    def start_process(
        self,
        command: Sequence[str],
        directory: Path,
        stdin: Stream,
        stdout: Stream,
        stderr: Stream,
        variables: Mapping[str, str] | None = None,
    ) -> Process:
        """Start a child in its own session, so that the terminal's Ctrl-C does not reach it."""
        environment = {name: value for name, value in os.environ.items() if name not in _SECRET_VARIABLES}
        with self._lock:
            self.check_open()
            try:
                self._watchdog = self._watchdog or self._start_watchdog()
                process = subprocess.Popen(
                    command,
                    cwd=directory,
                    stdin=stdin,
                    stdout=stdout,
                    stderr=stderr,
                    env={**environment, **(variables or {})},
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                raise EvaluationFailed(f"cannot start {command[0]}: {error}") from None
            self.start_count += 1
            self._running.add(process)
            self._notify_watchdog(process.pid)
        return process

    def terminate_processes(self, *processes: Process) -> None:
        """Send SIGTERM to the process groups, so that they can release a licence, and then SIGKILL."""
        alive = [process for process in processes if process.poll() is None]
        for process in alive:
            signal_group(process.pid, signal.SIGTERM)
        wait_for_exit(alive)
        for process in processes:
            signal_group(process.pid, signal.SIGKILL)
            process.wait()
            with self._lock:
                self._running.discard(process)
                self._notify_watchdog(-process.pid)

    def close(self) -> None:
        """Terminate every child, and start no more."""
        with self._lock:
            self.closed.set()
            running = list(self._running)
        self.terminate_processes(*running)
        with self._lock:
            if self._watchdog:
                self._watchdog.kill()
                self._watchdog.communicate()
                self._watchdog = None

    def describe_exit(self, status: int) -> str:
        """Return a child's exit status in words."""
        if -status in _STOP_SIGNALS or status - 128 in _STOP_SIGNALS:
            # A scheduler signals this process too. Wait for that, or the point would count as failed.
            self.closed.wait(GRACE_SECONDS)
        if status >= 0:
            return f"the program exited with status {status}"
        return f"the program was killed by signal {-status} ({signal.strsignal(-status)})"

    def check_open(self) -> None:
        """Raise KeyboardInterrupt once closed: an evaluation that was interrupted has not failed."""
        if self.closed.is_set():
            raise KeyboardInterrupt("the program was closed")

    def _start_watchdog(self) -> Process:
        command = [
            sys.executable,
            "-I",
            "-S",
            watchdog.__file__,
            str(os.getpid()),
            str(self._scratch_directory),
        ]
        null = subprocess.DEVNULL
        return subprocess.Popen(
            command, 0, stdin=subprocess.PIPE, stdout=null, stderr=null, cwd="/", start_new_session=True
        )

    def _notify_watchdog(self, group: int) -> None:
        if self._watchdog and self._watchdog.stdin:
            with contextlib.suppress(BrokenPipeError):
                self._watchdog.stdin.write(b"%d\n" % group)


def wait_for_exit(processes: Sequence[Process]) -> None:
    """Wait up to `GRACE_SECONDS` for these process groups to exit."""
    deadline = time.monotonic() + GRACE_SECONDS
    for process in processes:
        while (process.poll() is None or signal_group(process.pid, 0)) and time.monotonic() < deadline:
            time.sleep(0.01)


def validate_timeout(timeout: float | None) -> float | None:
    """Return `timeout`, or raise a ValueError."""
    if timeout is not None and not 0 < timeout < math.inf:
        raise ValueError(f"timeout must be a number of seconds above 0, not {timeout!r}")
    return timeout


def describe_timeout(timeout: float | None) -> str:
    return f"timeout: no answer within {timeout:g} s"
