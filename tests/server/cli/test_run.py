import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from aega_core import Real
from aega_server.store.studies import Studies

COMMAND = 'command = ["sh", "sim.sh", "{x}"]\n'
# The fourth evaluation waits until the file `go` exists.
STALLING_SCRIPT = """
echo "$1" >> started
while [ "$(wc -l < started)" -ge 4 ] && [ ! -e go ]; do touch stalled; sleep 0.05; done
echo "$1"
"""


def export_evaluations(aega):
    return json.loads(aega("export", "study", "--format", "json").stdout)


def read_started_points():
    return Path("started").read_text().split()


def test_run_ends_with_the_optima_and_a_raised_budget_goes_on(aega, study_file):
    assert "12 of 12 evaluations" in aega("run", study_file(), "--workers", 3).stdout
    before = export_evaluations(aega)
    assert [row["value"] for row in before] == [row["params"]["x"] for row in before]
    result = aega("run", study_file(budget=20))
    assert "from 12 to 20" in result.output
    after = export_evaluations(aega)
    assert (len(after), after[:12]) == (20, before)
    assert f"{min(row['value'] for row in after):.6g}" in result.stdout.split("#")[1]
    assert "keeps its budget of 20" in aega("run", study_file()).output


def test_other_settings_under_the_same_name_are_refused(aega, study_file):
    aega("create", study_file())
    assert (
        "study.toml: study 'study' exists with other settings"
        in aega("run", study_file(x="low = 0, high = 2"), status=1).output
    )


def test_a_missing_program_is_an_error_before_a_store_exists(aega, study_file):
    output = aega("run", study_file(options='command = ["./absent"]'), status=1).output
    assert output.startswith("Error: study.toml, line 4: the program ./absent was not found")
    assert output.count("\n") == 1
    assert not Path("studies.db").exists()


def test_a_broken_simulator_stops_the_run_and_a_fixed_one_resumes_it(aega, study_file):
    output = aega(
        "run", study_file("printf 'no \\033[31mlicence [/x]' >&2; exit 4", budget=30), status=1
    ).output
    assert "the first 8 evaluations all failed" in output
    assert "status 4\nstandard error:\nno licence [/x]" in output
    assert [row["value"] for row in export_evaluations(aega)] == [None] * 8
    assert "30 of 30 evaluations, 8 failed" in aega("run", study_file(budget=30)).stdout
    assert "8 × the program exited with status 4" in aega("status", "study").stdout


@pytest.mark.parametrize("outage_command", ["mv solver gone", "echo '#!/bin/sh\necho No licence' > solver"])
def test_an_outage_stops_the_run_and_it_resumes_with_its_budget_whole(aega, study_file, outage_command):
    fifth_run = f"[ $(wc -l < runs) = 5 ] && {outage_command} && echo 1 && exit"
    solver = f'#!/bin/sh\ncd {Path.cwd()}\necho >> runs\n{fifth_run}\necho "$1"'
    path = study_file(options='command = ["./solver", "{x}"]', budget=40)
    for status, evaluated in ((1, 5), (0, 40)):
        Path("solver").write_text(solver)
        Path("solver").chmod(0o755)
        output = aega("run", path, status=status).output
        assert ("has stopped working" in output) == bool(status)
        assert f"Progress: {evaluated} of 40 evaluations\n" in aega("status", "study").stdout
    assert len(Path("runs").read_text()) == 40


def test_a_program_may_say_no_answer_on_most_of_the_space(aega, study_file):
    path = study_file('echo >> runs; [ $(wc -l < runs) -gt 15 ] && echo "$1" || echo NaN', budget=20)
    assert "20 of 20 evaluations, 15 failed" in aega("run", path).stdout


def test_retry_sends_failures_out_again_all_or_by_reason(aega, study_file):
    script = (
        'echo "$1" >> started; n=$(wc -l < started); case $n in 2|3) exit 3;; 4) exit 4;; esac; echo "$1"'
    )
    aega("run", study_file(script))
    assert "2 × the program exited" in aega("retry", "study", "--reason", "licence", status=1).output
    assert "2 failed points of study" in aega("retry", "study", "--reason", "status 3").output
    assert "12 of 12 evaluations, 1 failed" in aega("run", "study.toml").stdout
    assert "1 failed point of study" in aega("retry", "study").output
    assert "12 of 12 evaluations;" in aega("run", "study.toml").stdout
    assert read_started_points()[12:] == read_started_points()[1:4]
    assert "no failed evaluations" in aega("retry", "study").output


def test_the_time_limit_keeps_the_running_evaluation_and_the_same_command_resumes(aega, study_file):
    output = aega("run", study_file('sleep 2; echo "$1"'), "--time-limit", "0.03m").stdout
    assert "Stopped at the time limit. 1 of 12 evaluations; 1 optimum" in output
    assert "Finished. 12 of 12" in aega("run", study_file(), "--time-limit", 600).stdout
    assert "90m" in aega("run", "study.toml", "--time-limit", "1:30", status=2).output


def test_an_objective_may_return_none_here_and_there_but_not_forget_to_return(aega, study_file):
    Path("model.py").write_text("calls = []\ndef f(x):\n    calls.append(x)\n")
    path = study_file(options='objective = "model.py:f"', budget=20)
    assert "is a return statement missing?" in aega("run", path, status=1).output
    Path("model.py").write_text(Path("model.py").read_text() + "    return x if len(calls) > 10 else None")
    assert "20 of 20 evaluations, 18 failed" in aega("run", path).stdout


@pytest.mark.parametrize(
    ("options", "returned"),
    [
        ('value = "2 * mass"', '{"mass": np.float32(1), "mesh": object()}'),
        ("residuals = 2", "np.ones(2)"),
        ("", '{"value": 2, "mass": 1}'),
    ],
)
def test_an_objective_may_give_outputs_or_residuals(aega, study_file, options, returned):
    Path("model.py").write_text(f"import numpy as np\nf = lambda x: {returned}")
    assert "best 2." in aega("run", study_file(options=f'objective = "model.py:f"\n{options}')).stdout
    with Studies("studies.db") as studies:
        assert studies.study("study").optima()[0].outputs == ({"mass": 1} if "mass" in returned else {})


def test_a_contradicted_import_is_remarked_on(aega, study_file):
    aega("run", study_file(budget=2))
    Path("old.csv").write_text(f"x,value\n{export_evaluations(aega)[0]['params']['x']},-50")
    aega("import", "study", "old.csv")
    assert "Note: The added point 2 has the value -50" in aega("run", study_file(budget=4)).output


def test_a_file_that_the_program_misses_points_to_the_fresh_directory(aega, study_file):
    Path("mesh").write_text("1")
    command = 'command = ["sh", "-c", "cat mesh"]\n'
    assert "fresh folder" in aega("run", study_file(options=command), status=1).output
    assert "best 1." in aega("run", study_file(options=command + 'files = ["mesh"]')).stdout


def test_quick_failures_do_not_stop_a_run_whose_first_success_is_slow(aega, study_file):
    slow = "until [ -e started ] && [ $(wc -l < started) -ge 12 ]; do sleep 0.02; done; echo 1; exit"
    script = f"if mkdir first; then {slow}; fi; echo $1 >> started; exit 1"
    assert "19 failed" in aega("run", study_file(script, budget=20), "--workers", 2).stdout


def test_a_run_without_any_success_is_an_error(aega, study_file):
    output = aega("run", study_file("echo 1,5"), "--give-up-after", 0, status=1).output
    assert "12 × the answer '1,5' seems to have a decimal comma" in output


def test_users_text_neither_styles_nor_steers_the_terminal(aega, study_file):
    Path("model.py").write_text("def f(x):\n    raise OSError(x)")
    path = study_file(
        options='objective = "model.py:f"', x='choices = ["\\u001b[2J[/bold]", "\\u009b:smile:"]'
    )
    output = aega("run", path, status=1).output + aega("status", "study").output
    assert "OSError: \\x1b[2J[/bold]" in output
    assert "OSError: \\x9b:smile:" in output
    assert output.replace("\n", "").isprintable()


def test_nothing_feasible_is_said_in_words(aega, study_file):
    path = study_file('echo "$1" 2.5', options=COMMAND + "constraints = 1")
    for result in (aega("run", path), aega("status", "study"), aega("optima", "study")):
        assert "nothing feasible yet" in result.stdout
    assert json.loads(aega("optima", "study", "--format", "json").stdout) == []


def test_a_small_space_ends_when_it_is_exhausted(aega, study_file):
    output = aega("run", study_file(x='low = 1, high = 5, type = "integer"')).stdout
    assert "every point was evaluated. 5 of 12" in output


def test_classic_runs_with_its_settings(aega, study_file):
    options = COMMAND + 'method = { name = "classic", population_size = 6 }'
    aega("run", study_file(budget=20, options=options), "--workers", 4)
    kinds = [row["kind"] for row in export_evaluations(aega)]
    assert (len(kinds), kinds.count("initial")) == (20, 6)


@pytest.mark.parametrize(("flags", "edit"), [((), ""), (("--revise",), ", probe_step = 0.2")])
def test_a_classic_study_keeps_operators_that_its_file_does_not_name(aega, study_file, flags, edit):
    method = 'method = {{ name = "classic", population_size = 6{} }}'
    aega("create", study_file(options=COMMAND + method.format(', operators = "printed"')))
    aega("run", study_file(options=COMMAND + method.format(edit)), *flags)
    (store,) = Path().glob("*.db")
    with Studies(store, read_only=True) as studies:
        study = studies.study("study")
        assert (study.evaluations, study.settings.method.operators) == (12, "printed")


def test_a_crashing_objective_does_not_take_the_run_down(aega, study_file):
    Path("model.py").write_text(
        "import os\ndef f(x):\n"
        "    if not os.path.exists('crashed'):\n        os.mkdir('crashed')\n        os.abort()\n"
        "    return x\n"
    )
    assert (
        "12 of 12 evaluations, 1 failed" in aega("run", study_file(options='objective = "model.py:f"')).stdout
    )


def test_a_noisy_study_shows_standard_errors(aega, study_file):
    Path("model.py").write_text(
        "import random\nrandom.seed(1)\nf = lambda x: (x - 0.5) ** 2 + random.gauss(0, 0.01)"
    )
    output = aega("run", study_file(budget=400, options='objective = "model.py:f"\nnoisy = true')).stdout
    error = json.loads(aega("optima", "study", "--format", "json").stdout)[0]["standard_error"]
    assert 0 < error < 0.02
    assert f"± {error:.2g} (standard error)" in output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_loses_nothing_and_the_same_command_resumes(aega, start, study_file, wait_for, number):
    process = start("run", study_file(STALLING_SCRIPT))
    wait_for(Path("stalled").exists)
    process.send_signal(number)
    output = process.communicate(timeout=60)[0]
    Path("go").touch()
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert "Stopped. 3 of 12 evaluations" in output
    assert "Finished. 12 of 12 evaluations;" in aega("run", "study.toml").stdout
    assert (len(read_started_points()), len(set(read_started_points()))) == (
        13,
        12,
    )  # only the point that was cut short ran twice


def test_in_a_terminal_progress_is_live_and_ctrl_c_lets_the_running_point_finish(
    aega, start, study_file, wait_for, monkeypatch
):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = os.openpty()
    process = start("run", study_file(STALLING_SCRIPT), stdin=terminal, stdout=terminal, stderr=terminal)
    os.close(terminal)
    shown = bytearray()

    def read_terminal():
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as output:
            while chunk := output.read(4096):
                shown.extend(chunk)

    threading.Thread(target=read_terminal, daemon=True).start()
    wait_for(lambda: b"3 of 12 evaluations, 1 pending" in shown and b"25%" in shown and b"value" in shown)
    process.send_signal(signal.SIGINT)
    wait_for(lambda: b"Ctrl-C again" in shown)
    Path("go").touch()
    assert process.wait(60) == 130
    assert len(export_evaluations(aega)) == len(read_started_points()) == 4


def test_help_loads_no_heavy_library():
    script = "import sys, aega_server.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"numpy", "scipy", "grpc", "rich", "plotly"}.isdisjoint(loaded.split())


def test_work_takes_named_outputs_statuses_a_failure_pattern_and_a_time_limit(aega, client, server):
    study = client.create_study("s", {"x": Real(0, 1)}, direction="minimize", budget=6, value="2 * mass")
    script = f"cd {Path.cwd()}; mkdir first 2>/dev/null && echo diverged; echo Mass: {{x}}; exit 1"
    options = [
        "--find",
        "mass=Mass:",
        "--exit-status",
        1,
        "--failure-pattern",
        "diverged",
        "--",
        "sh",
        "-c",
        script,
    ]
    work = ["work", "s", "--server", server.address]
    assert "time limit. This worker made 0" in aega(*work, "--time-limit", 0, *options).stdout
    assert "made 6 evaluations (1 failed)" in aega(*work, *options).stdout
    history = study.history()
    assert history.values[1:].tolist() == (2 * history.x[1:, 0]).tolist()
    assert "at the next `aega work`" in aega("retry", *work[1:]).stdout
    assert not study.done


def test_work_says_that_its_study_was_revised_and_not_that_it_is_finished(
    aega, client, server, background, wait_for
):
    study = client.create_study("s", {"x": Real(0, 1)}, direction="minimize", budget=6)
    script = f"cd {Path.cwd()}; touch running; until [ -e go ]; do sleep 0.02; done; echo {{x}}"

    def revise_during_a_run():
        wait_for(Path("running").exists)
        study.revised(space={"x": Real(0, 2)})
        Path("go").touch()

    background(revise_during_a_run)
    output = aega("work", "s", "--server", server.address, "--", "sh", "-c", script).stdout
    assert "s was revised" in output and "finished" not in output
