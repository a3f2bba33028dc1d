"""Refusing to resume a checkpoint with a function that no longer gives its results."""

import json
import logging
from collections.abc import Callable, Iterator

import numpy as np

from aega_core.drivers.loop.circuit_breaker import BrokenSetupError
from aega_core.drivers.loop.fingerprint import FunctionFingerprint
from aega_core.drivers.loop.objective import CallOutcome, FunctionCall
from aega_core.drivers.simulator_check import find_discrepancy, select_runs_to_repeat
from aega_core.optimizer import Optimizer
from aega_core.study.answers import Answers

_log = logging.getLogger("aega_core")

_NOTE_KEY = "aega.function"
# A repeated point that raises is tried this often, in case `f` fails at random.
_MAX_ATTEMPTS = 3


class ChangeDetector:
    """Keeps the fingerprint of `f` in an optimizer's notes, and compares it on resumption.

    A function may change its own state, such as a cache, a counter or a log file. So its objects are
    accepted as they were at either the start or the end of the last call of `find_optima`, and files
    that change during its first evaluation are taken for its output.
    """

    def __init__(self, f: object, optimizer: Optimizer) -> None:
        self._f, self._optimizer = f, optimizer
        self._fingerprint = FunctionFingerprint(f)
        self._digests, self._files = [self._fingerprint.digest], self._fingerprint.hash_files()
        self._stored = json.loads(optimizer.notes.get(_NOTE_KEY, "{}"))
        self._output_files: set[str] = set(self._stored.get("output_files", ()))
        self._has_evaluated = False

    @property
    def has_changed(self) -> bool:
        """Whether the fingerprint differs from the stored one, or none is stored."""
        files = self._stored.get("files", {})
        return self._fingerprint.digest not in self._stored.get("digests", ()) or any(
            files.get(name) != self._files.get(name) for name in {*files, *self._files} - self._output_files
        )

    def check_results(self, evaluate: Callable[[FunctionCall], CallOutcome], path: str) -> None:
        """If `f` has changed, evaluate stored points again. That costs no budget.

        Raises:
            ValueError: a result differs.
            RuntimeError: `f` raises at a point where it once succeeded.
        """
        if not self.has_changed:
            # A new process starts from the state that the first call started from.
            self._digests = list(dict.fromkeys([*self._stored["digests"][:1], *self._digests]))
            return
        history = self._optimizer.history()
        if not (run_ids := select_runs_to_repeat(history, [row.id for row in self._optimizer.optima()])):
            return
        _log.warning("f may have changed since %s was saved. Repeating %d evaluations.", path, len(run_ids))

        def repeat_runs(ids: list[int]) -> Iterator[Answers]:
            for run_id in ids:
                for attempt in range(_MAX_ATTEMPTS):
                    call = FunctionCall(-1 - attempt, np.zeros(0, np.int64), history.x[[run_id]], run_id)
                    if (failure := (outcome := evaluate(call)).failure) is None:
                        break
                if failure and failure.is_setup:
                    raise OSError(failure.reason)
                if failure and not failure.unanswered:
                    breakdown = BrokenSetupError(failure, 0, is_outage=True)
                    breakdown.add_note(failure.traceback or "")
                    raise breakdown
                yield outcome.answers

        if discrepancy := find_discrepancy(history, run_ids, self._optimizer.errors, repeat_runs):
            raise ValueError(
                f"f has changed since checkpoint {path} was saved: {discrepancy}. The study would mix two "
                f"models. Pass another checkpoint, or start from the old optima with Optimizer.load({path!r})"
                ".revised(new_simulator=True).save(NEW_PATH). ignore_change=True resumes regardless."
            )

    def store_fingerprint(self) -> None:
        """Make the current function the study's own."""
        fingerprint = {
            "digests": self._digests,
            "files": self._files,
            "output_files": sorted(self._output_files),
        }
        self._optimizer.notes = self._optimizer.notes | {_NOTE_KEY: json.dumps(fingerprint)}

    def record_output_files(self) -> None:
        """Call this after each evaluation."""
        if not self._has_evaluated:
            self._has_evaluated, files = True, self._fingerprint.hash_files()
            self._output_files |= {name for name, _ in files.items() ^ self._files.items()}
            self.store_fingerprint()

    def record_final_state(self) -> None:
        """Call this after the last evaluation."""
        self._digests.append(FunctionFingerprint(self._f).digest)
        self.store_fingerprint()
