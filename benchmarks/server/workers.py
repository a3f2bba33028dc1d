"""The workers of the kill benchmark: Python scripts that log what was acknowledged, and `aega work` jobs."""

import contextlib
import json
import logging
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from aega_client import Client
from benchmarks.server.rounds import rastrigin

# Rastrigin's function as a program that, like many solvers, ends tidily on SIGTERM with an interim number.
_SIMULATOR = """
trap 'echo -1; exit 0' TERM
sleep 0.2
awk 'BEGIN {
    for (i = 1; i < ARGC; i++) sum += ARGV[i] ^ 2 + 10 - 10 * cos(2 * atan2(0, -1) * ARGV[i])
    printf "%.17g\\n", sum
}' "$@"
"""
_EXIT_TIMEOUT = 30
_MAX_EVALUATION_SECONDS = 0.2  # of a script: it usually holds points when a revision comes


class ScriptWorker:
    """A loop of ask and tell in a process of its own."""

    def __init__(self, address: str, log: Path) -> None:
        context = multiprocessing.get_context("forkserver")  # imports once for all
        context.set_forkserver_preload([__name__])
        self._process = context.Process(target=_run_script, args=(address, log))
        self._process.start()
        self.pid = self._process.pid or 0

    @property
    def exit_code(self) -> int | None:
        return self._process.exitcode

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


class BatchJob:
    """`aega work` with two simulators, as a scheduler would run it."""

    def __init__(self, address: str, directory: Path) -> None:
        if not (simulator := directory / "simulator.sh").exists():
            simulator.write_text(_SIMULATOR)
        command = [sys.executable, "-m", "aega_server", "work", "s", "--server", address, "--workers", "2"]
        command += ["--", "sh", str(simulator.resolve()), *(f"{{x{axis}}}" for axis in range(5))]
        with (directory / "jobs.log").open("a") as log:
            self._process = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)
        self.pid = self._process.pid

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def preempt(self) -> None:
        """SIGTERM to every process of the job, `aega` last and 50 ms late."""
        for pid in _find_descendants(self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
        time.sleep(0.05)
        self._process.terminate()

    def wait(self) -> None:
        self._process.wait(_EXIT_TIMEOUT)


def read_acknowledgements(log: Path) -> list[Any]:
    """What the scripts have logged: "asked" with ids and points, and "told" with ids and values."""
    return [json.loads(line[:-1]) for line in log.read_text().splitlines() if line.endswith(";")]


def log_acknowledgement(log: Path, *entry: object) -> None:
    with log.open("ab", buffering=0) as file:
        file.write(b"\n" + json.dumps(entry).encode() + b";")  # a kill can truncate a line


def _run_script(address: str, log: Path) -> None:
    logging.disable(logging.WARNING)
    with Client(address, connect_timeout=120) as client:
        while True:
            study = client.study("s")
            while not study.done:
                batch = study.ask(random.choice([1, 1, 8]))
                log_acknowledgement(log, "asked", batch.ids.tolist(), batch.x.tolist())
                time.sleep(random.uniform(0, _MAX_EVALUATION_SECONDS))
                study.tell(batch.ids, values := rastrigin(batch.x))
                log_acknowledgement(log, "told", batch.ids.tolist(), values.tolist())
            if not study.progress().superseded:
                return


def _find_descendants(pid: int) -> list[int]:
    """Parents before their children. Only Linux shows any."""
    children: list[int] = []
    with contextlib.suppress(OSError):  # it has just ended
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [*children, *(later for child in children for later in _find_descendants(child))]
