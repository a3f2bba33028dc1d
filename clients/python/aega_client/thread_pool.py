"""The threads of a worker that call the user's function."""

import contextlib
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue

from aega_client.errors import SetupFailed
from aega_client.results import Evaluate, Evaluation, EvaluationRequest, evaluate_request
from aega_core.study.settings import Settings


class EvaluationThreadPool:
    """Evaluates jobs, and holds each result until it is delivered.

    Args:
        on_interrupt: called with a KeyboardInterrupt or SetupFailed that came out of `evaluate`.

    Attributes:
        is_cancelled: once set, no job starts, and failures are dropped, since the stop may have caused them.
    """

    def __init__(
        self, evaluate: Evaluate, settings: Settings, size: int, on_interrupt: Callable[[BaseException], None]
    ) -> None:
        self._evaluate, self._settings, self.size, self._on_interrupt = evaluate, settings, size, on_interrupt
        self._jobs: SimpleQueue[EvaluationRequest | None] = SimpleQueue()
        self._finished_queue: SimpleQueue[Evaluation | None] = SimpleQueue()  # None only wakes the reader
        self._busy_turns: set[int] = set()
        self._unsent: dict[int, Evaluation] = {}  # by turn
        self.is_cancelled = False

    @property
    def is_busy(self) -> bool:
        return bool(self._busy_turns)

    @property
    def unsent(self) -> list[Evaluation]:
        """The results that the server does not have yet. Thread-safe."""
        return list(self._unsent.copy().values())

    def start(self) -> None:
        for _ in range(self.size):
            threading.Thread(target=self._evaluate_jobs, name="aega-evaluate", daemon=True).start()

    def close(self) -> None:
        """Let each thread end after its job."""
        for _ in range(self.size):
            self._jobs.put(None)

    def submit_job(self, job: EvaluationRequest) -> None:
        self._busy_turns.add(job.sequence_number)
        self._jobs.put(job)

    def collect_finished(self, timeout: float | None) -> list[Evaluation]:
        """Return the jobs finished since the last call. Wait up to `timeout` seconds for the first."""
        evaluations = []
        with contextlib.suppress(Empty):
            while True:
                evaluation, timeout = self._finished_queue.get(timeout=timeout), 0.0
                evaluations += [evaluation] if evaluation else []
        return evaluations

    def wake_collector(self) -> None:
        """End the wait in `collect_finished`. Safe in a signal handler."""
        self._finished_queue.put(None)

    def mark_sent(self, evaluations: list[Evaluation]) -> None:
        for evaluation in evaluations:
            del self._unsent[evaluation.job.sequence_number]

    def _evaluate_jobs(self) -> None:
        while (job := self._jobs.get()) and not self.is_cancelled:
            try:
                evaluation = evaluate_request(self._evaluate, job, self._settings)
            except (KeyboardInterrupt, SetupFailed) as interrupt:
                if not self.is_cancelled:
                    self._on_interrupt(interrupt)
                return
            if not (evaluation.failure and self.is_cancelled):
                if job.id is not None:
                    self._unsent[job.sequence_number] = evaluation
                self._finished_queue.put(evaluation)
            self._busy_turns.discard(job.sequence_number)
