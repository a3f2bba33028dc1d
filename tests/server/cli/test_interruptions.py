"""`aega run` and `aega work` under signals, kills and server outages."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

# The third evaluation notes its process, and waits until the file `go` exists.
STALLING_SCRIPT = """
echo "$1" >> started
while [ "$(wc -l < started)" -ge 3 ] && [ ! -e go ]; do echo $$ > draft; mv draft pid; sleep 0.01; done
echo "$1"
"""
# An answer is held for a fraction of a second, which a busy machine could let pass.
AEGA_WITH_LONG_HOLD = """
from aega_client.program import preemption
from aega_server.cli import main

preemption.MIN_HOLD_SECONDS = 600
main()
"""


def get_process_state(pid):
    return subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout[:1]


def wait_until_stalled(wait_for):
    wait_for(Path("pid").exists)
    return int(Path("pid").read_text())


def export_values(aega):
    rows = json.loads(aega("export", "study", "--format", "json").stdout)
    return [row["value"] for row in rows if row["value"] is not None]


@pytest.mark.parametrize(
    ("trap", "options"),
    [
        ("echo -99; exit 0", 'command = ["sh", "sim.sh", "{x}"]'),
        ("exit 1", 'command = ["sh", "sim.sh", "{x}"]'),
        (
            "echo -99; exit 0",
            'command = ["sh", "sim.sh"]\nstdin = "{x}"\npersistent = true',
        ),
    ],
    ids=["interim number", "failure", "persistent"],
)
def test_a_sigterm_that_reaches_the_simulator_first_gives_no_result(
    aega, study_file, wait_for, trap, options
):
    script = f"trap '{trap}' TERM; read x; set -- ${{1:-$x}}\n{STALLING_SCRIPT}"
    Path("started").write_text("as if after\ntwo runs\n")
    command = [sys.executable, "-c", AEGA_WITH_LONG_HOLD, "run", path := study_file(script, 1, options)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as process:
        try:
            simulator = wait_until_stalled(wait_for)
            os.kill(simulator, signal.SIGTERM)
            wait_for(lambda: get_process_state(simulator) in ("", "Z"))
            time.sleep(0.05)
            process.terminate()
            assert "Stopped. 0 of 1 evaluation;" in process.communicate(timeout=60)[0]
        finally:
            process.kill()
    Path("go").touch()
    assert "Finished. 1 of 1 evaluation;" in aega("run", path).stdout
    assert min(export_values(aega)) >= 0


def test_simulators_end_with_a_killed_run_and_their_directories_are_removed(start, study_file, wait_for):
    process = start("run", study_file(f"sleep 600 & echo $! > child\n{STALLING_SCRIPT}"))
    simulator = wait_until_stalled(wait_for)
    assert list(Path().glob("aega-*/run-*"))
    process.kill()
    wait_for(
        lambda: (
            {get_process_state(simulator), get_process_state(Path("child").read_text().strip())} <= {"", "Z"}
        ),
        seconds=60,
    )
    wait_for(lambda: not list(Path().glob("aega-*")), seconds=60)


def test_the_next_start_removes_the_directories_of_a_killed_job_but_not_of_a_live_one(
    aega, start, study_file, wait_for, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    process = start("run", study_file(STALLING_SCRIPT), "--store", "first.db")
    simulator = wait_until_stalled(wait_for)
    quick = study_file(options='command = ["echo", "{x}"]', budget=1)
    aega("run", quick)
    assert len(list(Path().glob("aega-*"))) == 1
    children = subprocess.run(["ps", "-o", "pid=", "--ppid", str(process.pid)], capture_output=True).stdout
    process.send_signal(signal.SIGSTOP)
    for pid in {*map(int, children.split()), simulator}:
        os.kill(pid, signal.SIGKILL)
    process.kill()
    process.wait()
    assert list(Path().glob("aega-*"))
    aega("run", quick)
    assert not list(Path().glob("aega-*"))


WAITING_SCRIPT = 'touch "running-$1"; until [ -e go ]; do sleep 0.02; done; echo "$1"'


def test_results_outlive_a_change_of_the_servers_token(aega, start, serve, study_file, wait_for, monkeypatch):
    aega("create", study_file(WAITING_SCRIPT, budget=4))
    monkeypatch.setenv("AEGA_TOKEN", "a" * 32)
    server = serve()
    work = ("work", "study", "--server", server.address, "--workers", "4", "--study-file", "study.toml")
    process = start(*work)
    wait_for(lambda: len(list(Path().glob("running-*"))) == 4)
    server.kill()
    monkeypatch.setenv("AEGA_TOKEN", "b" * 32)
    server.start()
    Path("go").touch()
    assert "4 undelivered results are kept in" in process.communicate(timeout=60)[0]
    assert process.returncode == 1
    output = aega(*work).output
    assert ("delivered 4 results" in output, "made 0 evaluations" in output) == (True, True)
    assert sorted(export_values(aega)) == sorted(float(path.name[8:]) for path in Path().glob("running-*"))


def test_a_frozen_server_does_not_hold_up_a_stopped_worker(
    aega, serve, study_file, wait_for, background, monkeypatch
):
    monkeypatch.setattr("aega_client.worker._DELIVERY_TIMEOUT", 0.5)
    aega("create", study_file(WAITING_SCRIPT, budget=1))
    server = serve()
    work = ("work", "study", "--server", server.address, "--study-file", "study.toml")

    def freeze_then_stop():
        wait_for(lambda: list(Path().glob("running-*")))
        server.process.send_signal(signal.SIGSTOP)
        Path("go").touch()
        wait_for(lambda: list(Path().glob("aega-undelivered/*.json")))
        os.kill(os.getpid(), signal.SIGTERM)

    background(freeze_then_stop)
    try:
        assert "is kept in" in aega(*work, status=1).output
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert "made 0 evaluations" in aega(*work).output
    assert len(export_values(aega)) == 1
