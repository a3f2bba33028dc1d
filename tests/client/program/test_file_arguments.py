"""Which of the user's files a run gets, and which are in the fingerprint."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from aega_client import EvaluationFailed
from aega_client.program import Objective, Program


@pytest.fixture
def write_files(tmp_path):
    def write(files):
        for name, text in files.items():
            (path := tmp_path / "study" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            path.chmod(0o755)
        return tmp_path / "study"

    return write


@pytest.mark.parametrize(
    ("argument", "file"),
    [
        ("result.txt", "result.txt"),
        ("./result.m", "result.m"),
        ("--out=result.txt", "result.txt"),
        ("out/result.txt", "out/result.txt"),
        ("out/", "out/result.txt"),
        ("../result.txt", "../result.txt"),
    ],
)
@pytest.mark.parametrize("launcher", [["./sim"], ["sh", "sim"]])
def test_runs_do_not_share_a_file_that_a_manual_run_left(write_files, launcher, argument, file):
    script = (
        '#!/bin/sh\nf=${2#--out=}; [ -d "$f" ] && f=$f/result.txt; echo "$1" > "$f"; sleep 0.05; cat "$f"'
    )
    directory = write_files({"sim": script, file: "99"})
    with ThreadPoolExecutor(4) as pool, Program([*launcher, "{x}", argument], folder=directory) as program:
        assert list(pool.map(program, [{"x": x} for x in range(4)])) == [0, 1, 2, 3]
    assert (directory / file).read_text() == "99"


def test_a_script_finds_its_data_and_a_copied_input_finds_what_it_includes(write_files):
    script = "import helper, sys; print(helper.N + int(open(sys.path[0] + '/' + 'data').read()))"
    directory = write_files({"sim.py": script, "helper.py": "N = 1", "data": "2"})
    assert Program([sys.executable, "-S", "sim.py", "{x}"], folder=directory)({"x": 0}) == 3
    write_files({"decks/main.cir": ".include lib/models.lib", "decks/lib/models.lib": "7"})
    command = ["sh", "-c", 'cat "$(dirname "$1")/$(cut -d" " -f2 "$1")"', "{x}", "decks/main.cir"]
    assert Program(command, folder=directory)({"x": 0}) == 7


SOURCES = {
    "model.py": """
import helper, pathlib, sys
sys.path.insert(0, str(pathlib.Path(__file__).parent / "extra"))
import located
SCALE = float(pathlib.Path(__file__).with_name("scale.txt").read_text())
def f(x):
    from package import late
    print(x, file=open("calls.log", "a"))
""",
    "helper.py": "import indirect",
    "run.sh": '. "$(dirname "$0")/common.sh"',
    "main.js": "require('./library')",
    "package/late.py": "from . import sibling",
    "scale.txt": "2",
    **dict.fromkeys(["indirect.py", "extra/located.py", "package/__init__.py", "package/sibling.py"], ""),
    **dict.fromkeys(["common.sh", "library.js", "unrelated.py", "calls.log"], ""),
}
IMPORTED = {
    "model.py",
    "helper.py",
    "indirect.py",
    "package/__init__.py",
    "package/late.py",
    "package/sibling.py",
}


@pytest.mark.parametrize("reference", ["model.py:f", "model:f"])
def test_the_fingerprint_of_an_objective_covers_what_it_imports(write_files, reference):
    with Objective(reference, folder=write_files(SOURCES)) as objective:
        objective.check({"x": 1})
        assert objective.fingerprint().keys() & SOURCES.keys() == IMPORTED | {"extra/located.py", "scale.txt"}
        assert len(objective.fingerprint()) == len(IMPORTED) + 3


@pytest.mark.parametrize(
    ("script", "expected"),
    [("model.py", IMPORTED), ("run.sh", {"run.sh", "common.sh"}), ("main.js", {"main.js", "library.js"})],
)
def test_the_fingerprint_of_a_command_covers_its_program_and_what_its_script_loads(
    write_files, script, expected
):
    with Program(["env", script, "{x}"], folder=write_files(SOURCES)) as program:
        assert program.fingerprint().keys() - {"command", "outputs"} == {"env", *expected}


@pytest.mark.parametrize("persistent", [False, True])
def test_the_token_does_not_reach_the_simulator(write_files, monkeypatch, persistent):
    monkeypatch.setenv("AEGA_TOKEN", "secret" * 6)
    monkeypatch.setenv("AEGA_TOKEN_FILE", "secret.txt")
    monkeypatch.setenv("AEGA_OTHER", "visible")
    directory = write_files(
        {"model.py": "import os\ndef f():\n    os.system('env | grep AEGA'); raise OSError"}
    )
    program = Program(["sh", "-c", "env | grep AEGA >&2; exit 1"], persistent=persistent)
    for simulator in (program, Objective("model.py:f", folder=directory)):
        with pytest.raises(EvaluationFailed, match="visible") as failure, simulator:
            simulator({})
        assert "secret" not in str(failure.value)
