"""kill -9 the server and its workers amid sheets, revisions and preemptions: nothing may be lost or false."""

import contextlib
import itertools
import os
import random
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from aega_client import Client, RemoteStudy
from aega_core.arrays import Ints
from aega_core.study.answers import parse_results
from aega_core.study.history import History
from aega_server.store.studies import Studies
from benchmarks.server.process import ServerProcess
from benchmarks.server.rounds import create_study, rastrigin
from benchmarks.server.workers import BatchJob, ScriptWorker, log_acknowledgement, read_acknowledgements

_LEASE_SECONDS = 2
_SHEET_SIZE = 4
_KILLS_PER_REVISION = 10
# OpenBLAS's kernels for these processors round differently, as the nodes of a mixed cluster do.
_PROCESSORS = ("Nehalem", "Haswell", "Sandybridge")


class _StudyOwner:
    """The study's user, who works through sheets and revises the study while the server is being killed."""

    def __init__(self, client: Client, log: Path) -> None:
        self.study, self.sheet_count, self.revision_count = create_study(client, "s"), 0, 0
        self._log = log
        self._open_sheet: tuple[RemoteStudy, Ints] | None = None

    def run_round(self, should_revise: bool) -> None:
        """Tell the open sheet and ask for another, which then stays open across any revision."""
        self.close_sheet()
        ids = self.study.ask_for_sheet(_SHEET_SIZE)
        log_acknowledgement(self._log, "asked", ids.tolist(), self.study.history().x[ids].tolist())
        self._open_sheet, self.sheet_count = (self.study, ids), self.sheet_count + 1
        if should_revise:
            self.revision_count += 1
            bound = 5 + self.revision_count / 1000
            self.study = self.study.revised(space=[(-bound, bound)] * 5)

    def close_sheet(self) -> None:
        """Cancel the sheet's first point and tell the others, to the revision that asked for them."""
        if self._open_sheet is not None:
            study, ids = self._open_sheet
            study.cancel_points(ids[:1])
            values = rastrigin(x := study.history().x[ids[1:]])
            study.amend_results(ids[1:], x, parse_results(study.settings, len(x), values))
            log_acknowledgement(self._log, "told", ids[1:].tolist(), values.tolist())
            self._open_sheet = None


def run(directory: Path, kills: int = 200, scripts: int = 6) -> None:
    """Raises an AssertionError at the first broken promise."""
    rng, log, processors = random.Random(0), directory / "acknowledged.jsonl", itertools.cycle(_PROCESSORS)
    log.touch()
    compared, preempted, listed = 0, 0, list[list[float]]()
    with (
        (directory / "server.log").open("w") as server_log,
        ServerProcess(directory / "kills.db", "--lease", _LEASE_SECONDS, log=server_log) as server,
        ThreadPoolExecutor(1) as thread,
        Client(server.address) as client,
    ):
        first_revision = (owner := _StudyOwner(client, log)).study
        kept = first_revision.ask(2)  # told only after every kill
        log_acknowledgement(log, "asked", kept.ids.tolist(), kept.x.tolist())
        script_workers, job = (
            [ScriptWorker(server.address, log) for _ in range(scripts)],
            BatchJob(server.address, directory),
        )
        try:
            for kill in range(kills):
                _wait_for_traffic(log)
                if job.exit_code is not None or _holds_points(owner.study, job):
                    preempted += job.exit_code is None
                    job.preempt()
                    job.wait()
                    job = BatchJob(server.address, directory)
                script_workers.pop(rng.randrange(scripts)).kill()
                # Every other kill comes amid the calls. For the rest, the study is paused and compared.
                is_paused = kill % 2 == 1
                calls = None if is_paused else thread.submit(owner.run_round, kill % _KILLS_PER_REVISION == 0)
                time.sleep(rng.uniform(0, 1))
                with _pause_workers([*script_workers, job] if is_paused else []):
                    before = _read_reported_state(owner.study) if is_paused else None
                    server.kill()
                    _check_against_log(server.store, log)  # now, or a second evaluation could cover a loss
                    server.start(OPENBLAS_CORETYPE=next(processors))
                    if (
                        before
                        and (after := _read_reported_state(owner.study))["results"] == before["results"]
                    ):
                        assert after == before, f"kill {kill} changed what the study shows"
                        compared += 1
                        listed += [x for x, _, converged, _ in before["optima"] if converged]
                script_workers.append(ScriptWorker(server.address, log))
                if calls:
                    calls.result()
            owner.close_sheet()
            first_revision.tell(kept.ids, rastrigin(kept.x))
            log_acknowledgement(log, "told", kept.ids.tolist(), rastrigin(kept.x).tolist())
            study = owner.study
            study.budget = budget = (progress := study.progress()).evaluations + progress.pending + 100
            _wait_until(lambda: all(script.exit_code is not None for script in script_workers))
            assert [script.exit_code for script in script_workers] == [0] * scripts
        finally:
            for worker in (*script_workers, job):
                worker.kill()
        history, handed_out = _check_against_log(server.store, log)
        assert study.done and np.sum((history.kinds != "added") & ~history.void) == budget, "the budget broke"
        assert sorted(history.order) == list(range(len(history.x))), "a result is missing or doubled"
        assert len(study.earlier_revisions) == owner.revision_count, "a revision is missing or doubled"
        # Rastrigin's minima lie near whole numbers, so rounding a point names its peak.
        peaks = {tuple(np.rint(x)) for x in listed}
        gone = peaks - {tuple(np.rint(optimum.x)) for optimum in study.optima()}
    print(
        f"{kills} kills each of the server and of one of {scripts} workers, {preempted} jobs preempted, "
        f"{owner.revision_count} revisions and {owner.sheet_count} sheets: "
        f"{np.isfinite(history.values).sum()} results, none lost or doubled, and none false; "
        f"{sum(n > 1 for n in handed_out.values())} points went to a second script, and "
        f"{history.failed.sum()} were given up; the search was rebuilt "
        f"{(directory / 'server.log').read_text().count('is rebuilt')} times; "
        f"all {compared} comparisons across a restart showed the same optima and trace; "
        f"{len(gone)} of their {len(peaks)} peaks are no longer listed"
    )


def _holds_points(study: RemoteStudy, job: BatchJob) -> bool:
    return any(worker.name.endswith(f":{job.pid}") and worker.points for worker in study.workers())


@contextlib.contextmanager
def _pause_workers(workers: list[ScriptWorker | BatchJob]) -> Iterator[None]:
    def send(number: int) -> None:
        for worker in workers:
            if worker.exit_code is None:
                os.kill(worker.pid, number)

    send(signal.SIGSTOP)
    try:
        yield
    finally:
        send(signal.SIGCONT)


def _read_reported_state(study: RemoteStudy) -> dict[str, Any]:
    """What the study lists, once the calls under way have ended."""
    while True:
        progress = study.progress()
        optima = [(o.x.tolist(), o.value, o.converged, o.visits) for o in study.optima()]
        trace = [column.tolist() for column in vars(study.trace()).values()]
        if study.progress() == progress:
            return {"results": progress, "optima": optima, "trace": trace}


def _check_against_log(store: Path, log: Path) -> tuple[History, Counter[int]]:
    """Return the stored history, and how often each point went to a script."""
    entries = read_acknowledgements(log)
    with Studies(store, read_only=True) as studies:
        history = studies.study("s").history()
    told = ~np.isnan(history.values)
    assert np.allclose(history.values[told], rastrigin(history.x[told]), rtol=0, atol=1e-9), (
        "a result is false"
    )
    failed = np.flatnonzero(history.failed).tolist()
    assert all("workers in turn" in history.reasons.get(i, "") for i in failed), "a failure is false"
    asked, answered = ([i for what, ids, _ in entries if what == w for i in ids] for w in ("asked", "told"))
    points = [x for what, _, data in entries if what == "asked" for x in data]
    is_void = history.void
    assert all(is_void[i] or history.x[i].tolist() == x for i, x in zip(asked, points, strict=True)), (
        "a point changed"
    )
    # By point, because a result that comes after the server gave up is kept under a new id.
    point_by_id, stored = dict(zip(asked, points, strict=True)), set(map(tuple, history.x[told].tolist()))
    assert stored.issuperset(tuple(point_by_id[i]) for i in answered), "a result was lost"
    return history, Counter(asked)


def _wait_for_traffic(log: Path) -> None:
    size = log.stat().st_size
    _wait_until(lambda: log.stat().st_size > size + 2000)


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "the study is stuck"
        time.sleep(0.02)
