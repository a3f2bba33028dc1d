"""Edited study files and edited simulators; ids, seeds, derived inputs and cases."""

import json
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from aega_server.rpc.server import Server
from aega_server.store.studies import Studies

PARABOLA = """echo "$1" >> calls; awk -v x="$1" 'BEGIN { printf "%.12g\\n", (x - 1.5) ^ 2 + OFFSET }'"""


def read_json_rows(aega, command="optima", name="study"):
    return json.loads(aega(command, name, "--format", "json").stdout)


def read_calls():
    return Path("calls").read_text().split()


def test_a_wider_range_goes_on_from_the_old_runs(aega, study_file):
    assert "--revise" in aega("run", study_file(PARABOLA)).stdout
    before = read_json_rows(aega, "export")
    wider = study_file(PARABOLA, x="low = 0, high = 3")
    assert "--revise" in aega("run", wider, status=1).output

    assert "Carried 12 of 12 runs" in aega("run", wider, "--revise").output
    aega("run", wider, "--revise")

    assert len(read_calls()) == len(set(read_calls())) == 24 and read_json_rows(aega)[0]["params"][
        "x"
    ] == pytest.approx(1.5)
    assert read_json_rows(aega, "export", "study@1") == before
    assert "no imported rows" in aega("import", "study", "--undo", status=1).output


def test_a_changed_comment_goes_on_and_a_changed_model_does_not(aega, study_file):
    aega("run", study_file(PARABOLA))
    aega("run", study_file(PARABOLA + " # tidied", budget=14))
    aega("run", "study.toml")
    assert len(read_calls()) == 16

    changed = study_file(PARABOLA.replace("OFFSET", "1"), budget=20)
    said = aega("run", changed, status=1).output
    assert "(sim.sh)" in said and "--revise" in said and len(read_json_rows(aega, "export")) == 14

    assert "14 of an earlier simulator" in aega("run", changed, "--revise").output
    runs = read_json_rows(aega, "export")
    assert runs[0]["params"] == {"x": 1} and min(run["value"] for run in runs) == 1.25

    aega("run", study_file(PARABOLA, budget=22), "--ignore-change")
    assert len(read_json_rows(aega, "export")) == 22


def test_a_constant_becomes_a_variable(aega, study_file):
    aega("run", study_file(PARABOLA.replace("OFFSET", "2")))
    options = 'command = ["sh", "sim.sh", "{x}", "{c}"]\nvariables.c = { low = 1, high = 3 }'
    freed = study_file(PARABOLA.replace("awk", 'awk -v OFFSET="$2"'), options=options)
    assert "Carried 12 of 12" in aega("run", freed, "--revise", "--was", "c=2").output


@pytest.mark.parametrize(
    ("before", "after", "was"),
    [
        ("", "variables.c = { low = 1, high = 3 }", "c=2"),
        ("variables.c = { low = 1, high = 3 }", "", "c=2"),
        ('variables.c = { choices = ["1", "b"] }', "", "c=1"),
        ("", "variables.c = { low = 1, high = 3, size = 2 }", "c=2"),
    ],
)
def test_repeating_a_revision_changes_nothing(aega, study_file, before, after, was):
    aega("create", study_file(options=before))
    for _ in range(3):
        aega("create", study_file(options=after), "--revise", "--was", was)
    assert [line.split()[0] for line in aega("list").stdout.splitlines()] == ["study", "study@1"]


def test_a_revision_that_cannot_be_written_whole_leaves_no_trace(aega, study_file):
    aega("run", study_file(PARABOLA))
    before = read_json_rows(aega, "export")
    with sqlite3.connect("studies.db") as store:
        store.execute("CREATE TRIGGER full BEFORE INSERT ON snapshots BEGIN SELECT RAISE(ABORT, 'full'); END")
    store.close()

    aega("run", study_file(PARABOLA, x="low = 0, high = 3"), "--revise", status=1)

    assert aega("list").stdout.count("\n") == 1 and read_json_rows(aega, "export") == before


@pytest.fixture
def server():
    with Studies("studies.db") as studies, Server(studies, port=0) as server:
        yield server.address


def test_a_worker_with_another_model_is_turned_away(aega, study_file, server):
    aega("create", study_file(PARABOLA), "--server", server)
    aega("work", "study", "--server", server, "--study-file", "study.toml")
    aega("extend", "study", "--budget", 20, "--server", server)
    assert "has changed" in aega("work", "study", "--server", server, "--", "echo", "{x}", status=1).output


CASES = """
command = ["sh", "sim.sh", "{twice}", "{load}", "{run.id}", "{run.seed}"]
value = "max(value)"
keep = "runs"
timeout = 5
derived.twice = "2 * x"
cases.light = { load = 1 }
cases.heavy = { load = 3 }
"""
LOADED = """test "$3 $4" = "$AEGA_RUN_ID $AEGA_RUN_SEED" && echo "id $3" && awk "BEGIN { print $1 * $2 }" """


def test_cases_are_one_evaluation_whose_directory_has_its_id(aega, study_file):
    assert "Case heavy" in aega("check", study_file(LOADED, 6, CASES, "low = 1, high = 2")).stdout
    aega("run", "study.toml")

    for run in read_json_rows(aega, "export"):
        assert run["outputs"]["value"] == pytest.approx(np.array([2, 6]) * run["params"]["x"], rel=1e-5)
    (best,) = read_json_rows(aega)
    assert Path(best["folder"]).name == str(best["id"]) and best["folder"] in aega("optima", "study").stdout
    assert f"id {best['id']}\n" in Path(best["folder"], "heavy/stdout.txt").read_text()


def test_a_failure_names_its_case(aega, study_file):
    assert (
        "case heavy: the program exited"
        in aega("check", study_file('echo 1; test "$2" = 1', 6, CASES), status=1).output
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('value = "max(value)"', "", "add a formula"),
        ("load = 3", "lode = 3", "same keys"),
        ("load = ", "x = ", "also a variable"),
        ("2 * x", "2 * twice", "cycle"),
        ("run.seed", "run.sede", "no placeholder"),
    ],
)
def test_mistakes_show_before_any_run(aega, study_file, old, new, cause):
    assert cause in aega("run", study_file("touch ran", 6, CASES.replace(old, new)), status=1).output
    assert not Path("ran").exists()
