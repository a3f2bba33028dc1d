import re
import tempfile
import tomllib
from pathlib import Path

import pytest

SOLVER = """\
read name length < deck.in
echo "Total mass: $length kg"
printf 't y\\n0 1\\n1 %s\\n' $length > table.dat
echo "took (s) 2" > log
echo "Peak: about 7.5e3Pa"; echo "Warnings: 2" >&2
exit ${1:-0}
"""
STUDY = """\
direction = "minimize"
budget = 100
command = ["sh", "solver"]
templates = { "deck.in" = "deck.template" }
value = "2 * mass"
[variables]
length = { low = 1, high = 5 }
[outputs]
mass = "Total mass:"
y = { file = "table.dat", column = "y" }
[constraints]
low = "max(y) <= 2"
"""


@pytest.fixture
def run_check(aega, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    Path("solver").write_text(SOLVER)
    Path("deck.template").write_text("LENGTH {length}\nEND\n")

    def run(*changes, options=(), status=0):
        text = STUDY
        for old, new in changes:
            text = text.replace(old, new)
        Path("study.toml").write_text(text)
        return aega("check", "study.toml", *options, status=status).output

    return run


def test_check_shows_each_step_and_leaves_nothing(run_check, tmp_path):
    output = run_check(options=["--workers", 4])
    for expected in (
        "deck.in, line 1: LENGTH 3.0",
        "mass = 3\n      standard output, line 1: Total mass: 3.0 kg",
        "y = [1, 3] (2 numbers)\n      table.dat, line 2: 0 1\n      table.dat, line 3: 1 3.0",
        "2 * mass = 6",
        "low: max(y) <= 2 is broken, by 1",
    ):
        assert expected in output
    one, whole = re.search(r"([\d.]+) s, so the budget of 100 .* ([\d.]+) (?:s|min) with 4", output).groups()
    assert float(one) > 4 or float(whole) == pytest.approx(25 * float(one), rel=0.12)
    assert {path.name for path in tmp_path.iterdir()} == {"solver", "deck.template", "study.toml"}


def test_check_takes_a_given_point_a_guess_or_one_that_the_constraints_allow(run_check):
    assert "is met, with 0.5 to spare" in run_check(options=["--at", "length=1.5"])
    assert "2 * mass = 8" in run_check(("budget", "start = [{ length = 4 }]\nbudget"))
    assert re.search(r"length = 1\.\d", run_check(("max(y)", "length")).replace("2.0", "1.9"))
    assert "did you mean length" in run_check(options=["--at", "lenght=2"], status=1)
    assert "length = 9.0 is not a value" in run_check(options=["--at", "length=9"], status=1)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        (
            "Total mass:",
            r"Totl\\s+Mass =",
            "nearest lines:\n      standard output, line 1: Total mass: 3.0 kg",
        ),
        ("Total mass:", "took (s)", r"it is written 'took \(s\)'"),
        ("Total mass:", "Warnings:", "It is in standard error"),
        ("Total mass:", "Peak:", r"To read 7.5e3, write the pattern as 'Peak:.*?("),
        ('file = "table.dat", ', "", 'It is in table.dat: set file = "table.dat"'),
        ('"table.dat", column = "y"', '"tabel.dat", column = 2', "It wrote log, table.dat"),
        ('"solver"', '"solver", "3"', "set exit_statuses = [0, 3]"),
        ('value = "2 * mass"', "", "is not a number"),
        ('value = "2 * mass"', 'pattern = "Mass:"', "line 1: Total mass: 3.0 kg"),
        ("2 * mass", "sqrt(-mass)", "value: "),
        ("[outputs]", '[outputs]\nspare = "Spare"', "no formula needs spare"),
        ("budget", 'failure_pattern = "kg"\nbudget', "reported 'Total mass: 3.0 kg'"),
    ],
)
def test_a_failed_check_keeps_the_folder_and_gives_a_hint(run_check, old, new, hint):
    output = run_check((old, new), status=1)
    assert hint in output
    assert (Path(re.search("is kept: (.*)", output)[1]) / "deck.in").read_text() == "LENGTH 3.0\nEND\n"


def test_check_mentions_a_byte_order_mark_if_the_program_refuses_its_deck(run_check):
    Path("deck.template").write_text("LENGTH {length}", encoding="utf-8-sig")
    assert "deck.in has a byte-order mark" in run_check(('"sh", "solver"', '"false"'), status=1)


def test_check_does_not_subtract_the_pause_after_a_slow_import(aega):
    Path("model.py").write_text("import time\ntime.sleep(0.2)\ndef f(a):\n    return a")
    Path("s.toml").write_text(
        'direction = "minimize"\nbudget = 9\nobjective = "model.py:f"\nvariables.a = { low = 0, high = 4 }'
    )
    assert float(re.search(r"Time\n  (\S+) s", aega("check", "s.toml").output)[1]) >= 0


def test_check_shows_a_fit_and_a_python_function(aega):
    Path("model.py").write_text("def f(a):\n    return {'y': [a, 2 * a]}")
    Path("data.csv").write_text("measured\n1\n1\n")
    Path("fit.toml").write_text(
        'direction = "minimize"\nbudget = 9\nobjective = "model.py:f"\nvariables.a = { low = 0, high = 4 }\n'
        'measurements = "data.csv"\nresiduals = "y - measured"'
    )
    assert "y - measured = [1, 3] (2 numbers)\nValue\n  10, their sum" in aega("check", "fit.toml").output


def test_check_talks_to_a_persistent_program(aega, study_file):
    options = (
        'command = ["sh", "sim.sh"]\npersistent = true\nstdin = "{x}"\noutputs.a = "a ="\nvalue = "4 * a"'
    )
    output = aega("check", study_file('while read x; do echo "a = $x"; done', options=options)).output
    assert "line 1: a = 0.5\nValue\n  4 * a = 2" in output


def test_init_writes_a_study_that_runs_with_the_templates_variables(aega):
    Path("deck.in.template").write_text("{ribs:3d} {{kept}} ${HOME} {0} {é:s}\n{length:8.3f} {length}\n")
    Path("studies").mkdir()
    commands = ["--command", "cp deck.in 'a b'", "--command", "awk 'END { print $2 }' < 'a b'"]
    aega("init", "deck.in.template", *commands, "--output", "studies/s.toml")
    study = tomllib.loads(Path("studies/s.toml").read_text(encoding="utf-8"))
    assert study["templates"] == {"deck.in": "../deck.in.template"}
    assert list(study["variables"]) == ["ribs", "é", "length"]
    assert "Value\n  0.5\n" in aega("check", "studies/s.toml").output


def test_init_overwrites_nothing_and_wants_a_placeholder(aega):
    Path("deck").write_text("LENGTH 3")
    assert "has no placeholder" in aega("init", "deck", status=1).output
    aega("init")
    written = Path("study.toml").read_text()
    assert "exists already" in aega("init", "--command", "echo {z}", status=1).output
    assert Path("study.toml").read_text() == written
    assert "./simulator was not found" in aega("check", "study.toml", status=1).output
