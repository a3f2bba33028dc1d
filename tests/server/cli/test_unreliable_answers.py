"""`aega run` with simulators whose answers would be stored for the wrong point or the wrong model."""

import json
import os
from pathlib import Path

import pytest

from aega_client.program import preemption

PERSISTENT = 'stdin = "{x}"\npersistent = true\n'
# Before its fourth answer, the first process logs a bare number.
LOGS_A_NUMBER = """
while read x; do
    n=$((n + 1)); [ $n = 4 ] && mkdir logged 2>/dev/null && echo 42
    sleep DELAY; echo "$x"
done
"""


def export_results(aega):
    rows = json.loads(aega("export", "study", "--format", "json").stdout)
    return [(row["params"]["x"], row["value"]) for row in rows if row["value"] is not None]


@pytest.mark.parametrize(
    ("delay", "hold", "command"),
    [(0, 0.25, "sh sim.sh"), (0.3, 0, "sh sim.sh"), (0.1, 0, "cat | sh sim.sh")],
    ids=["quick answer", "slow answer", "input read ahead"],
)
def test_a_surplus_line_stops_the_study_and_no_shifted_answer_stays(
    aega, study_file, monkeypatch, delay, hold, command
):
    monkeypatch.setattr(preemption, "MIN_HOLD_SECONDS", hold)
    command = json.dumps(["sh", "-c", f"cd {Path.cwd()}; {command}"])
    path = study_file(LOGS_A_NUMBER.replace("DELAY", str(delay)), 6, f"{PERSISTENT}command = {command}")

    assert "more answers than it got points" in aega("run", path, status=1).output
    results = export_results(aega)
    assert len(results) == 3 and all(x == value for x, value in results)

    assert "Finished. 6 of 6 evaluations;" in aega("run", path).stdout
    assert all(x == value for x, value in export_results(aega))


@pytest.mark.parametrize(
    ("script", "workers"),
    [
        ('while read x; do n=$((n + 1)); [ $n = 2 ] && echo 42; sleep 0.$((2 + $$ % 5)); echo "$x"; done', 4),
        ('read x; echo "$x"; read x; echo 42; sleep 0.3; echo "$x"', 1),
        ('read x; echo "$x"; read x; echo 42; sleep 0.3; exit 1', 1),
        ('echo 42; sleep 0.3; while read x; do echo "$x"; done', 1),
    ],
    ids=["several workers", "exit after the answer", "crash before the answer", "banner"],
)
def test_a_logged_number_is_never_kept(aega, study_file, script, workers):
    path = study_file(script, 16, PERSISTENT + 'command = ["sh", "sim.sh"]')
    assert "more answers than it got points" in aega("run", path, "--workers", workers, status=1).output
    assert [(x, value) for x, value in export_results(aega) if x != value] == []


def test_a_number_that_a_persistent_program_prints_on_exit_withdraws_nothing(aega, study_file):
    path = study_file(
        'while read x; do echo "$x"; done; echo 42', 5, PERSISTENT + 'command = ["sh", "sim.sh"]'
    )
    assert "Finished. 5 of 5 evaluations;" in aega("run", path).stdout


def test_results_since_the_last_query_are_withdrawn_when_slurm_preempts(aega, study_file, monkeypatch):
    Path("scontrol").write_text(
        f"#!/bin/sh\necho JobId=7 PreemptTime=$(cat {Path.cwd()}/preempted || echo None)"
    )
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    path = study_file('if mkdir first; then echo "$1"; else echo 2026 > preempted; echo -1; fi', 4)
    assert "Slurm is preempting job 7" in aega("run", path, status=1).output
    assert [x == value for x, value in export_results(aega)] == [True]


def test_an_edit_during_the_study_stops_it(aega, study_file):
    Path("scale.sh").write_text("s=")
    path = study_file(
        '. ./scale.sh; echo >> runs; [ $(wc -l < runs) = 3 ] && echo s=- > scale.sh; echo "$s$1"'
    )
    assert "scale.sh changed while the study was running" in aega("run", path, status=1).output
    assert [x == value for x, value in export_results(aega)] == [True] * 3
    assert "would mix two models" in aega("run", path, status=1).output


MODEL = """
import helper
def f(x):
    return {"value": (x * x - 1) ** 2 + 0.1 * x + helper.bump(x), "sag": helper.LOAD * x}
"""


@pytest.mark.parametrize(
    ("edit", "expected"),
    [("LOAD = 10", "output sag of evaluation"), ("bump = lambda x: abs(x - 0.987) < 0.02", "the value of")],
)
def test_an_edit_to_an_imported_module_is_noticed_in_any_output_at_any_optimum(
    aega, study_file, edit, expected
):
    Path("model.py").write_text(MODEL)
    Path("helper.py").write_text(helper := "LOAD = 1\nbump = lambda x: 0\n")
    path = study_file(budget=80, options='objective = "model.py:f"', x="low = -2, high = 2")
    assert "2 optima" in aega("run", path).stdout
    Path("helper.py").write_text(helper + edit)
    output = aega("run", path, "--workers", 2, status=1).output
    assert "(helper.py)" in output and expected in output


TABLES = 'for f in 1 2 3; do echo "FREQUENCY $f"; echo; echo angle gain; echo 0 $f; echo 90 1$f; echo; done'


@pytest.mark.parametrize(
    ("formula", "keys", "expected"),
    [
        ("min(gain)", 'column = "gain"', "has 3 matches, and min(gain) would cover only one"),
        ("mean(2 * gain)", 'pattern = "FREQUENCY"', "has 3 matches, and mean(2 * gain) would cover only one"),
        ("min(gain)", 'column = "gain", all = true', "from all 3 matches"),
        ("min(gain)", 'column = "gain", match = -1', "from match -1 of 3 matches"),
        ("max(gain, 0)", 'pattern = "FREQUENCY"', "gain = 3, from the last of 3 matches"),
    ],
)
def test_a_reduction_over_one_of_several_matches_is_refused(aega, study_file, formula, keys, expected):
    options = f'command = ["sh", "sim.sh", "{{x}}"]\nvalue = "{formula}"\noutputs.gain = {{ {keys} }}'
    path, is_refused = study_file(TABLES, 2, options), "only one" in expected
    assert expected in aega("check", path, status=int(is_refused)).output
    assert ("only one" in aega("run", path, status=int(is_refused)).output) == is_refused
