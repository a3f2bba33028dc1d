import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import redirect_stderr
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from aega_core import Optimizer, Real, find_optima

TIMEOUT_SECONDS = 60  # only a failing test waits this long

search = partial(find_optima, space=[(-2, 2)], direction="minimize", budget=200, seed=1)
create_process_pool = partial(ProcessPoolExecutor, 2, multiprocessing.get_context("fork"))

# The other points are still running when x = 1.75 kills its process.
CRASHING = """
import multiprocessing, os, time
from concurrent.futures import ProcessPoolExecutor
from aega_core import find_optima

def f(x):
    if x[0] == 1.75:
        os._exit(1)
    time.sleep(0.1)
    return x[0]

if __name__ == "__main__":
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        find_optima(f, [(-2, 2)], direction="minimize", budget=12, start=[[0], [1], [-1], [1.75]],
                    executor=pool, checkpoint="c.npz")
"""

SHIFTED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from aega_core import find_optima

shift = 0.0

def set_shift():
    global shift
    shift = -0.5

def f(x):
    return shift

if __name__ == "__main__":
    shift = 1.5
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"), POOL_ARGUMENTS) as pool:
        print(find_optima(f, [(-2, 2)], direction="minimize", budget=2, executor=pool)[0].value)
"""


def double_well(x):
    return (x[..., 0] ** 2 - 1) ** 2


def crash_on_right(x):
    if x[0] > 1.5:
        os._exit(1)
    return double_well(x)


class MinimalExecutor(Executor):
    """Offers nothing but the standard interface."""

    def __init__(self, executor):
        self.submit = executor.submit


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_process_pool_finds_both_wells(vectorized):
    with create_process_pool() as pool:
        optima = search(double_well, executor=pool, vectorized=vectorized)
    assert sorted(optimum.x[0] for optimum in optima) == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("wrap", [lambda pool: pool, MinimalExecutor])
def test_every_worker_stays_busy_while_one_evaluation_straggles(wrap):
    calls, others_done = itertools.count(), threading.Event()
    all_seven = threading.Barrier(7, timeout=TIMEOUT_SECONDS)

    def f(x):
        call = next(calls)
        if call == 0:
            assert others_done.wait(TIMEOUT_SECONDS)
        else:
            all_seven.wait()
        if call == 70:
            others_done.set()
        return double_well(x)

    seen = []
    with ThreadPoolExecutor(8) as pool:
        search(f, executor=wrap(pool), budget=71, progress=seen.append)
    assert np.isfinite(seen[-1].history().values).sum() == 71


def test_workers_limits_the_points_in_flight():
    pending = []
    with ThreadPoolExecutor(8) as pool:
        search(
            double_well,
            executor=pool,
            workers=3,
            budget=40,
            progress=lambda study: pending.append(study.pending),
        )
    assert max(pending) <= 3


def test_the_classic_method_runs_through_its_generations(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        search(double_well, executor=pool, method="classic", budget=300, checkpoint=tmp_path / "c.npz")
    assert Optimizer.load(tmp_path / "c.npz").evaluations == 300


def test_ctrl_c_keeps_the_results_of_running_evaluations(tmp_path):
    started, release, path = (
        threading.Barrier(4, timeout=TIMEOUT_SECONDS),
        threading.Event(),
        tmp_path / "c.npz",
    )

    def slow(x):
        started.wait()
        assert release.wait(TIMEOUT_SECONDS)
        return double_well(x)

    def interrupt(_):
        started.wait()
        signal.raise_signal(signal.SIGINT)

    terminal = SimpleNamespace(write=lambda text: "Waiting for 3" in text and release.set())
    with ThreadPoolExecutor(3) as pool, redirect_stderr(terminal), pytest.raises(KeyboardInterrupt):
        search(slow, executor=pool, progress=interrupt, checkpoint=path)
    assert np.isfinite(Optimizer.load(path).history().values).sum() == 3


def test_only_the_point_that_breaks_the_pool_fails_and_a_rerun_goes_on(tmp_path):
    (tmp_path / "model.py").write_text(CRASHING)
    program = [sys.executable, "model.py"]
    first = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert "BrokenProcessPool" in first.stderr
    assert (
        "Recorded as failed, since its process died while it evaluated this point: x = 1.75" in first.stderr
    )
    subprocess.run(program, cwd=tmp_path, check=True, timeout=TIMEOUT_SECONDS)
    history = Optimizer.load(tmp_path / "c.npz").history()
    assert (len(history.x), history.x[history.failed].tolist()) == (12, [[1.75]])


def test_a_pool_whose_processes_cannot_start_blames_no_point(tmp_path):
    for _ in range(2):
        with create_process_pool(initializer=os._exit, initargs=[1]) as pool, pytest.raises(BrokenExecutor):
            search(double_well, executor=pool, checkpoint=tmp_path / "c.npz")
    assert Optimizer.load(tmp_path / "c.npz").evaluations == 0


def test_another_executor_gives_up_the_points_under_which_it_breaks_twice(tmp_path):
    evaluation_counts = []
    for _ in range(2):
        with create_process_pool() as pool, pytest.raises(BrokenExecutor):
            search(
                crash_on_right,
                executor=MinimalExecutor(pool),
                workers=1,
                start=[[1.75]],
                checkpoint=tmp_path / "c.npz",
            )
        evaluation_counts.append(Optimizer.load(tmp_path / "c.npz").evaluations)
    assert evaluation_counts == [0, 1]


def test_quick_failures_do_not_stop_a_run_whose_successes_are_slow():
    calls, all_failed = itertools.count(), threading.Event()

    def f(x):
        if (call := next(calls)) == 30:
            all_failed.set()
        if call not in (1, 4, 6) and call <= 30:
            raise ValueError("no mesh")
        assert all_failed.wait(TIMEOUT_SECONDS)
        return double_well(x)

    with ThreadPoolExecutor(8) as pool, pytest.warns(RuntimeWarning, match="no mesh"):
        assert search(f, executor=pool, budget=60)


def test_an_outage_under_a_pool_costs_no_budget(tmp_path):
    calls = itertools.count()
    with ThreadPoolExecutor(8) as pool, pytest.raises(RuntimeError, match="has stopped working"):
        search(
            lambda x: double_well(x) / (next(calls) < 30 or {}["licence"]),
            executor=pool,
            checkpoint=tmp_path / "c",
        )
    study = Optimizer.load(tmp_path / "c")
    assert (study.evaluations, study.history().failed.any()) == (30, False)


def test_the_time_limit_starts_no_queued_call_and_awaits_the_running_one():
    calls = []
    with ThreadPoolExecutor(1) as pool:
        optima = search(
            lambda x: calls.append(x) or time.sleep(2) or 7, executor=pool, workers=9, time_limit=0.5
        )
    assert (len(calls), optima[0].value) == (1, 7)


def outputs(params):
    return {"gap": params["x"] ** 2 - 1, "side": params["x"]}


def test_formulas_reach_other_processes():
    with create_process_pool() as pool:
        optima = search(
            outputs, space={"x": Real(-2, 2)}, executor=pool, value="gap**2", constraints={"c": "side >= 0.5"}
        )
    assert optima[0].outputs["side"] == pytest.approx(1, abs=0.01)


def test_a_function_that_cannot_be_pickled_is_refused_before_any_evaluation(tmp_path):
    lock = threading.Lock()
    with create_process_pool() as pool, pytest.raises(ValueError, match=r"f cannot be pickled.*top level"):
        search(lambda x: lock.locked(), executor=pool, checkpoint=tmp_path / "c.npz")
    assert not list(tmp_path.iterdir())


def run_python(directory, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)


@pytest.mark.parametrize(
    ("arguments", "pool_arguments", "expected"),
    [
        (["-c", SHIFTED], "", "1.5"),
        (["model.py"], "", "1.5"),
        (["model.py"], "initializer=set_shift", "-0.5"),
    ],
    ids=["no importable main module", "global set in the main block", "global set by an initializer"],
)
def test_forkserver_processes_evaluate_the_function_with_the_right_globals(
    tmp_path, arguments, pool_arguments, expected
):
    (tmp_path / "model.py").write_text(SHIFTED.replace("POOL_ARGUMENTS", pool_arguments))
    result = run_python(tmp_path, *(argument.replace("POOL_ARGUMENTS", "") for argument in arguments))
    assert result.stdout.strip() == expected, result.stderr


def test_a_script_without_a_main_guard_is_told_to_add_one(tmp_path):
    script = SHIFTED.replace('__name__ == "__main__"', "True").replace("POOL_ARGUMENTS", "")
    (tmp_path / "model.py").write_text(script)
    assert "keep the call of find_optima under" in run_python(tmp_path, "model.py").stderr


class Unloadable:
    def __call__(self, x):
        return 0.0

    def __reduce__(self):
        return __import__, ("no_such_module",)


def test_a_function_that_the_processes_cannot_load_costs_no_budget(tmp_path):
    with create_process_pool() as pool, pytest.raises(OSError, match=r"cannot load f .*no_such_module"):
        search(Unloadable(), executor=pool, checkpoint=tmp_path / "c.npz")
    assert Optimizer.load(tmp_path / "c.npz").evaluations == 0


def test_a_dask_cluster_survives_a_killed_worker():
    distributed = pytest.importorskip("distributed")
    killed, seen = [], []

    def kill_a_worker(study):
        seen.append(study)
        if study.evaluations >= 40 and not killed:
            killed.append(next(iter(cluster.workers.values())).pid)
            os.kill(killed[0], signal.SIGKILL)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        cluster.get_client() as client,
    ):
        with pytest.raises(ValueError, match=r"pass client\.get_executor\(\)"):
            search(double_well, executor=client)
        optima = search(
            lambda x: (x[0] ** 2 - 1) ** 2, executor=client.get_executor(), progress=kill_a_worker
        )
    assert killed
    assert np.isfinite(seen[-1].history().values).sum() == 200
    assert sorted(optimum.x[0] for optimum in optima) == pytest.approx([-1, 1], abs=0.01)
