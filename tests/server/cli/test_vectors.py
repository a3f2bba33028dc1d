"""Vectors of variables and error bars, between a study file and its simulator."""

import json
from pathlib import Path

import pytest

VECTOR = "low = 0, high = 9, size = 3"


def export_runs(aega):
    return json.loads(aega("export", "study", "--format", "json").stdout)


def test_placeholders_give_a_vector_or_its_elements(aega, study_file):
    Path("deck").write_text("{x}\n{x[2]:5.2f} {twice[0]} {{x[1]}} ${x[1]}\n")
    options = (
        'command = ["sh", "sim.sh", "{x}", "--x={x:.0f}"]\ntemplates.in = "deck"\nderived.twice = "2 * x"'
    )
    path = study_file('echo "$#"', options=options, x=VECTOR)
    output = aega("check", path, "--at", "x=1,2,3", "--at", "x[1]=5").stdout
    assert "x[1] = 5.0\n" in output and "line 1: 1.0 5.0 3.0\n" in output
    assert "line 2: 3.00 2.0 {x[1]} ${x[1]}\n" in output
    assert "sim.sh 1.0 5.0 3.0 '--x=1 5 3'\n" in output and "Value\n  4\n" in output


@pytest.mark.parametrize(
    "options",
    ['command = ["sh", "sim.sh", "{x}"]', 'objective = "model.py:by_name"', 'objective = "model.py:by_dict"'],
)
def test_each_run_gets_its_own_vector(aega, study_file, options):
    Path("model.py").write_text("by_name = lambda x: x[2]\nby_dict = lambda params: params['x'][2]")
    aega("run", study_file('echo "$3"', 4, options, VECTOR))
    assert [run["value"] == run["params"]["x"][2] for run in export_runs(aega)] == [True] * 4


@pytest.mark.parametrize(
    ("placeholders", "arguments", "status", "expected"),
    [
        ('"{x[3]}"', [], 1, "{x[3]} is out of range: x has x[0] to x[2]"),
        ('"{y[0]}"', [], 1, "{y} is not a variable"),
        ('"{x[0]}", "{x[2]}"', [], 0, "No placeholder passes x[1] to"),
        ('"{x}"', ["--at", "x=1,2"], 1, "--at"),
        ('"{x}"', ["--at", "x[1]=10"], 1, "x[1]"),
    ],
)
def test_mistakes_name_the_element(aega, study_file, placeholders, arguments, status, expected):
    path = study_file(options=f'command = ["sh", "sim.sh", {placeholders}]', x=VECTOR)
    assert expected in aega("check", path, *arguments, status=status).output


def test_init_infers_the_size_of_a_vector(aega):
    Path("deck").write_text("{t[0]} {t[3]:8.2f} {n:d}")
    aega("init", "deck", "--command", "cat deck")
    assert "t = { low = 0, high = 1, size = 4 }" in Path("study.toml").read_text()


@pytest.mark.parametrize("options", ['command = ["sh", "sim.sh"]', 'objective = "model.py:f"'])
def test_an_answer_may_state_its_standard_error(aega, study_file, options):
    answer = '{"value": 1.5, "standard_error": 0.25}'
    Path("model.py").write_text(f"f = lambda x: {answer}")
    path = study_file(f"echo '{answer}'", 3, options + "\nnoisy = true")
    assert "standard_error = 0.25" in aega("check", path).stdout
    aega("run", path)
    assert ['"standard_error": 0.25' in json.dumps(run) for run in export_runs(aega)] == [True] * 3
