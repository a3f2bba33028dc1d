import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from aega_client import SetupFailed
from aega_client.program import Objective, Program, preemption
from aega_core import Optimizer
from aega_core.study.current_run import CurrentRun, set_current_run

SETTINGS = Optimizer({"x": (0, 1)}, direction="minimize", budget=9).settings
MODELS = """
import pathlib, signal, subprocess
def handler(x):
    signal.signal(signal.SIGTERM, lambda *_: None)
    return pathlib.Path("answered").write_text("1")
def child(x):
    return subprocess.call(["touch", "answered"])
"""


def evaluate_as_run(program, run_id):
    with set_current_run(CurrentRun(SETTINGS, SETTINGS.space.low, run_id)):
        return program({"x": 1})


@pytest.mark.parametrize("kind", ["answer", "failure", "persistent", "handler", "child"])
def test_even_the_quickest_answer_is_held_until_our_own_signal(tmp_path, monkeypatch, wait_for, kind):
    monkeypatch.setattr(preemption, "MIN_HOLD_SECONDS", 600)
    (tmp_path / "model.py").write_text(MODELS)
    script = f"echo -1; touch {tmp_path}/answered; exit {int(kind == 'failure')}"
    simulator = Program(["sh", "-c", script], persistent=kind == "persistent")
    if kind in ("handler", "child"):
        simulator = Objective(f"model.py:{kind}", folder=tmp_path)
    with ThreadPoolExecutor() as pool:
        call = pool.submit(simulator, {"x": 1})
        wait_for((tmp_path / "answered").exists)
        time.sleep(0.1)
        simulator.close()
        assert isinstance(call.exception(), KeyboardInterrupt)


@pytest.fixture
def set_preempt_time(tmp_path, monkeypatch):
    """Install an `scontrol` that shows job 42, the last task of an array, beside a preempted sibling."""
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho >> {tmp_path}/queries; cat {tmp_path}/jobs")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    record = "JobId={} ArrayJobId=42 ArrayTaskId={}\n   PreemptEligibleTime=1 PreemptTime={}\n\n".format
    return lambda own: (tmp_path / "jobs").write_text(
        record(420, 1, "2026-01-05T09:00:00") + record(42, 2, own)
    )


def test_a_preempted_sibling_does_not_stop_a_job_and_slurm_is_rarely_queried(tmp_path, set_preempt_time):
    set_preempt_time("None")
    with Program(["echo", "{x}"]) as program:
        assert [evaluate_as_run(program, run_id) for run_id in range(20)] == [1] * 20
    assert len((tmp_path / "queries").read_text()) == 2  # after the first run and the last


def test_a_preemption_stops_the_job(set_preempt_time):
    set_preempt_time("2026-01-05T10:00:00")
    with pytest.raises(SetupFailed, match="preempting job 42"):
        Program(["echo", "1"])({})


def test_runs_between_two_queries_are_invalidated_by_a_preemption(set_preempt_time):
    set_preempt_time("None")
    with pytest.raises(SetupFailed, match="preempting job 42"), Program(["echo", "{x}"]) as program:
        evaluate_as_run(program, 0)
        set_preempt_time("2026-01-05T10:00:00")
        evaluate_as_run(program, 1)
    assert program.invalid_run_ids == {1}
