"""Keeping out the answers of runs that a job scheduler has interrupted.

A scheduler sends SIGTERM to each process of a job in turn. A program that receives it before this process
does may exit normally, with an interim number. Nothing in that answer shows it, so every answer is held
until this process's own signal has had time to arrive.

During the GraceTime of a preemption, Slurm signals only the job's steps. A worker in the batch script
receives no signal for minutes, so it queries Slurm.
"""

import math
import os
import re
import subprocess
import threading
import time

from aega_client.errors import SetupFailed

MIN_HOLD_SECONDS, _MAX_HOLD_SECONDS = 0.25, 2.0
_HOLD_FRACTION = 0.02  # of the run's duration, between those bounds
# Each query is an RPC to the cluster's controller, which Slurm asks scripts to keep rare.
_QUERY_INTERVAL_SECONDS = 30.0
_QUERY_TIMEOUT_SECONDS = 30.0
# A run waits for the next query if that takes at most this fraction of its own duration.
_MAX_WAIT_FRACTION = 0.1


def get_hold_seconds(duration: float) -> float:
    """Return how long to hold the answer of a run that took `duration` seconds."""
    return max(MIN_HOLD_SECONDS, min(_HOLD_FRACTION * duration, _MAX_HOLD_SECONDS))


class SlurmMonitor:
    """Asks Slurm whether it is preempting this job, at most once per `_QUERY_INTERVAL_SECONDS`.

    A short run between two queries is accepted provisionally.

    Args:
        invalid_run_ids: receives the ids of the provisional runs, if the next query finds a preemption.
    """

    def __init__(self, invalid_run_ids: set[int], closed: threading.Event) -> None:
        self._job_id = os.environ.get("SLURM_JOB_ID", "")
        self._invalid_run_ids, self._closed = invalid_run_ids, closed
        self._provisional_run_ids: set[int] = set()
        self._queried_at, self._is_preempting = -math.inf, False
        self._lock = threading.Lock()

    def check_run(self, run_id: int | None, duration: float) -> None:
        """Raise SetupFailed if the run that has just ended may have been cut short by a preemption."""
        if not self._job_id.isdigit():
            return
        ended_at = time.monotonic()
        with self._lock:
            delay = 0 if self._is_preempting else self._queried_at + _QUERY_INTERVAL_SECONDS - ended_at
            if delay > _MAX_WAIT_FRACTION * duration:
                self._provisional_run_ids |= set() if run_id is None else {run_id}
                return
        self._closed.wait(max(delay, 0))
        self._check_since(ended_at)

    def check_provisional_runs(self) -> None:
        """Raise SetupFailed if a preemption has begun since the last query, and runs have ended since."""
        if self._provisional_run_ids:
            self._check_since(time.monotonic())

    def _check_since(self, ended_at: float) -> None:
        with self._lock:
            if self._queried_at < ended_at and not self._is_preempting:
                self._queried_at = time.monotonic()
                self._is_preempting = _query_preemption(self._job_id)
                if self._is_preempting:
                    self._invalid_run_ids |= self._provisional_run_ids
                self._provisional_run_ids.clear()
        if self._is_preempting:
            raise SetupFailed(
                f"Slurm is preempting job {self._job_id}, and may have cut the run short. "
                "The run has cost no budget"
            )


def _query_preemption(job_id: str) -> bool:
    command = ["scontrol", "show", "job", job_id]
    try:
        reply = subprocess.run(command, capture_output=True, timeout=_QUERY_TIMEOUT_SECONDS).stdout
    except OSError, subprocess.TimeoutExpired:
        return False
    # One task of an array has the array's own id, for which scontrol prints a record of every task.
    records = re.split(rb"(?m)^(?=JobId=)", reply)
    own = (record for record in records if re.match(rb"JobId=%d\b" % int(job_id), record))
    return any(re.search(rb"\bPreemptTime=(?!None|Unknown)\S", record) for record in own)
