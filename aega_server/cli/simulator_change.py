"""Whether a simulator is still the one that gave a study's results."""

import itertools
import json
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from aega_client.program import Objective, Program
from aega_client.program.fingerprint import Fingerprint, compute_digest
from aega_client.results import EvaluationRequest, evaluate_request
from aega_client.status import CARRIED_ROWS
from aega_core.drivers.simulator_check import find_discrepancy, select_runs_to_repeat
from aega_core.results.optimum import MeasuredErrors
from aega_core.study.answers import Answers
from aega_core.study.history import History
from aega_server.cli.source import Study
from aega_server.cli.terminal import format_count, print_message

_FINGERPRINT_NOTE, _ACCEPTED_NOTE = "aega.fingerprint", "aega.accepted"
_MAX_ACCEPTED_COUNT, _MAX_NAMED_PARTS = 50, 8
_POLL_SECONDS = 1.0


class SimulatorChange(NamedTuple):
    """The parts that differ from the stored fingerprint, and how the results differ."""

    parts: str
    discrepancy: str

    def __str__(self) -> str:
        return f"the simulator has changed ({self.parts}), and {self.discrepancy}"


def list_changed_parts(study: Study, fingerprint: Fingerprint) -> str:
    """Return their names, or "" if this fingerprint has been accepted or the study has none."""
    notes = study.notes
    if (
        _FINGERPRINT_NOTE not in notes
        or _hash_fingerprint(fingerprint) in notes.get(_ACCEPTED_NOTE, "").split()
    ):
        return ""
    stored = json.loads(notes[_FINGERPRINT_NOTE])
    names = sorted(
        name for name in stored.keys() | fingerprint.keys() if stored.get(name) != fingerprint.get(name)
    )
    return ", ".join(names[:_MAX_NAMED_PARTS]) + ", …" * (len(names) > _MAX_NAMED_PARTS)


def build_acceptance_notes(fingerprint: Fingerprint, notes: Mapping[str, str]) -> dict[str, str]:
    """Return the notes that accept this fingerprint, beside those that `notes` accept."""
    earlier = notes.get(_ACCEPTED_NOTE, "").split()[-_MAX_ACCEPTED_COUNT:]
    digests = dict.fromkeys([*earlier, _hash_fingerprint(fingerprint)])
    return {_FINGERPRINT_NOTE: json.dumps(fingerprint), _ACCEPTED_NOTE: " ".join(digests)}


def check_simulator(
    study: Study, simulator: Program | Objective, fingerprint: Fingerprint, ignore_change: bool, workers: int
) -> SimulatorChange | None:
    """Accept the simulator, or return why its results must not join the study's."""
    if (parts := list_changed_parts(study, fingerprint)) and not ignore_change:
        carried_count = int(study.notes.get(CARRIED_ROWS, 0))
        # Another worker may be about to deliver the first result of the other simulator.
        while not select_runs_to_repeat(history := study.history(), [], carried_count) and any(
            worker.points for worker in study.workers()
        ):
            time.sleep(_POLL_SECONDS)
        optimum_ids = [optimum.id for optimum in study.optima()]
        if found := repeat_known_runs(
            history, carried_count, study.errors, simulator, parts, optimum_ids, workers
        ):
            return SimulatorChange(parts, found)
    if (
        not (notes := study.notes).items()
        >= (new_notes := build_acceptance_notes(fingerprint, notes)).items()
    ):
        study.set_notes(new_notes)
    return None


def repeat_known_runs(
    history: History,
    carried_count: int,
    errors: MeasuredErrors | None,
    simulator: Program | Objective,
    parts: str,
    optimum_ids: Iterable[int | None],
    workers: int = 1,
) -> str | None:
    """Repeat known runs, at no cost to the budget, and describe the first that is not reproduced."""
    if not (run_ids := select_runs_to_repeat(history, optimum_ids, carried_count)):
        return None
    count = format_count(len(run_ids), "known point")
    print_message(f"The simulator's files or settings have changed ({parts}). Trying {count}.", err=True)

    def repeat_run(run_id: int) -> Answers:
        settings, x = history.settings, history.x[run_id]
        assert settings
        return evaluate_request(
            simulator, EvaluationRequest(0, None, x, settings.space.to_params(x[None])[0], run_id), settings
        ).final

    def repeat_runs(ids: list[int]) -> Iterator[Answers]:
        for batch in itertools.batched(ids, workers, strict=False):  # none starts after a discrepancy
            yield from list(executor.map(repeat_run, batch))

    executor = ThreadPoolExecutor(workers)
    try:
        return find_discrepancy(history, run_ids, errors, repeat_runs)
    finally:
        executor.shutdown(wait=False)  # after Ctrl-C, closing the simulator ends the threads


def _hash_fingerprint(fingerprint: Fingerprint) -> str:
    return compute_digest(json.dumps(fingerprint, sort_keys=True))
