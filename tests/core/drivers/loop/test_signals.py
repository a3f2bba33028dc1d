"""`find_optima` in a process of its own, under the signals of a terminal and of a scheduler."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from aega_core import Optimizer

# The first QUICK_COUNT evaluations end together. The others run a program that waits for the file `go`.
SCRIPT = """
import itertools, multiprocessing, signal, subprocess, sys, threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from aega_core import find_optima

QUICK_COUNT, calls = int(sys.argv[2]), itertools.count()
barrier = threading.Barrier(QUICK_COUNT if "Thread" in sys.argv[1] else 1)

def f(x):
    if next(calls) < QUICK_COUNT:
        barrier.wait()
    else:
        subprocess.run("touch started-$$; until [ -e go ]; do sleep 0.05; done", shell=True, check=True)
    return x[0]

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    find_optima(f, [(0, 1)], direction="minimize", budget=int(sys.argv[3]), checkpoint="c.npz",
                executor=eval(sys.argv[1]))
"""


@pytest.fixture
def start(tmp_path):
    started = []

    def popen(executor, quick=0, budget=100):
        (tmp_path / "script.py").write_text(SCRIPT)
        command = [sys.executable, "script.py", executor, str(quick), str(budget)]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True)
        )
        return started[-1]

    yield popen
    (tmp_path / "go").touch()
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def count_running(directory):
    return len(list(directory.glob("started-*")))


def load_counts(directory):
    study = Optimizer.load(directory / "c.npz")
    return study.evaluations, study.history().failed.sum()


@pytest.mark.parametrize("executor", ["ThreadPoolExecutor(8)", "None"])
def test_results_are_saved_while_the_next_evaluations_run(tmp_path, start, wait_for, executor):
    start(executor, quick=8)
    wait_for(lambda: count_running(tmp_path) and load_counts(tmp_path) == (8, 0), seconds=60)


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_a_terminals_ctrl_c_spares_a_process_pool_and_its_programs(tmp_path, start, wait_for, start_method):
    process = start(f"ProcessPoolExecutor(3, multiprocessing.get_context({start_method!r}))", budget=2)
    wait_for(lambda: count_running(tmp_path) == 2)
    os.killpg(process.pid, signal.SIGINT)
    assert "Waiting for 2" in process.stderr.readline()
    (tmp_path / "go").touch()
    assert "The 2 results so far are saved" in process.communicate(timeout=60)[1]
    assert load_counts(tmp_path) == (2, 0)


def test_a_second_ctrl_c_ends_a_process_pool(tmp_path, start, wait_for):
    process = start("ProcessPoolExecutor(2)")
    wait_for(lambda: count_running(tmp_path) == 2)
    os.killpg(process.pid, signal.SIGINT)
    assert "Waiting for 2" in process.stderr.readline()
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == -signal.SIGINT
    assert load_counts(tmp_path) == (0, 0)


def test_programs_that_ctrl_c_kills_have_not_failed(tmp_path, start, wait_for):
    process = start("ThreadPoolExecutor(3)", quick=3)
    wait_for(lambda: count_running(tmp_path) == 3)
    os.killpg(process.pid, signal.SIGINT)
    process.wait(60)
    assert load_counts(tmp_path) == (3, 0)
