"""What programs and Python objectives share: child processes, scratch directories and shutdown."""

import contextlib
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from aega_client.program.cases import Cases, validate_cases
from aega_client.program.persistent_process import PersistentProcess
from aega_client.program.placeholders import get_run_fields
from aega_client.program.preemption import SlurmMonitor, get_hold_seconds
from aega_client.program.processes import ProcessManager, wait_for_exit
from aega_client.program.scratch import ScratchDirectory
from aega_core.study.current_run import current_run


class Evaluator:
    """A function of `params` that runs in child processes. Any number of threads may call it at once.

    Attributes:
        invalid_run_ids: the evaluations whose answers were returned, and later proved unreliable. A call
            or `finish` raises SetupFailed when it adds any.
        held_seconds: the total time for which answers were held, which is not the program's own.
    """

    def __init__(self, cases: Cases | None) -> None:
        self.cases = validate_cases(cases)
        self.invalid_run_ids: set[int] = set()
        self.held_seconds = 0.0
        self._scratch = ScratchDirectory()
        self._processes = ProcessManager(self._scratch.path)
        self._slurm = SlurmMonitor(self.invalid_run_ids, self._processes.closed)
        self._idle_processes: list[PersistentProcess] = []
        self._borrowed_count = 0
        self._lock = threading.Lock()
        self._finalizer = weakref.finalize(
            self, _shut_down, self._processes, self._idle_processes, self._scratch
        )

    @property
    def process_start_count(self) -> int:
        """How many child processes have been started."""
        return self._processes.start_count

    def finish(self) -> None:
        """After the last call, raise SetupFailed if answers have proved unreliable. `with` calls this."""
        self._slurm.check_provisional_runs()

    def close(self) -> None:
        """Terminate all processes. A call in progress raises KeyboardInterrupt, as it has not failed."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with contextlib.closing(self):
            if error_type is None:
                self.finish()

    def _get_fields(self, params: Mapping[str, Any], case: str | None) -> dict[str, Any]:
        """Return all that a placeholder can name."""
        fields, case_fields = {**get_run_fields(), **params}, self.cases.get(case or "", {})
        for name in fields.keys() & case_fields.keys():
            raise ValueError(f"cases: {name} is also a variable or a derived name: rename one of them")
        return fields | case_fields

    def _hold_answer(self, duration: float) -> None:
        """Wait until a scheduler's signal would have arrived, after a run of `duration` seconds."""
        self.held_seconds += (seconds := get_hold_seconds(duration))
        self._processes.closed.wait(seconds)
        self._processes.check_open()
        self._slurm.check_run(get_run_id(), duration)

    def _create_run_directory(self, parent: Path | None = None) -> Path:
        self._processes.check_open()
        return Path(tempfile.mkdtemp(prefix="run-", dir=parent or self._scratch.path))

    @contextlib.contextmanager
    def _borrow_process(self, create_process: Callable[[], PersistentProcess]) -> Iterator[PersistentProcess]:
        with self._lock:
            idle = self._idle_processes.pop() if self._idle_processes else None
        process = idle or create_process()
        with self._lock:
            self._borrowed_count += 1
        try:
            yield process
        except KeyboardInterrupt:
            process.terminate()  # or its late answer would pass for the next point's
            raise
        finally:
            with self._lock:
                self._idle_processes.append(process)
                self._borrowed_count -= 1


def get_run_id() -> int | None:
    """Return the id of the evaluation in progress, or None if its result will not be stored."""
    run = current_run.get()
    return None if run is None or run.is_control else run.id


def _shut_down(processes: ProcessManager, idle: list[PersistentProcess], scratch: ScratchDirectory) -> None:
    wait_for_exit([child for process in idle if (child := process.close_input())])
    processes.close()
    while idle:
        idle.pop().terminate()
    scratch.remove()
