import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from aega_client import EvaluationFailed
from aega_client.program import Objective, Program

X = -1.2345678901234567e-05


def create_shell_program(script, *arguments, **options):
    return Program(["sh", "-c", script, "sh", *arguments], **options)


def create_python_program(script, *arguments, **options):
    return Program([sys.executable, "-S", "-c", script, *arguments], **options)


def has_exited(pid_file):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid_file.read_text().strip()], capture_output=True)
    return state.stdout.strip()[:1] in (b"", b"Z")


def test_values_go_in_at_full_precision_by_every_route(tmp_path):
    (tmp_path / "deck").write_text("{x}\n")
    programs = [
        Program(["echo", "{x}"]),
        create_python_program("import json; print(json.loads(input())['x'])"),
        create_python_program(
            "import argparse as a; p = a.ArgumentParser(); p.add_argument('-x'); print(p.parse_args().x)",
            "-x",
            "{x}",
        ),
        Program(["cat"], stdin="{x}"),
        Program(["cat"], templates={"-": "deck"}, folder=tmp_path),
        Program(["cat", "in/deck"], templates={"in/deck": "deck"}, folder=tmp_path),
    ]
    assert [program({"x": X}) for program in programs] == [X] * len(programs)


def test_text_stays_one_argument_and_is_not_filled_in_again(tmp_path):
    text = f"{{n}} $(touch {tmp_path}/ran); `a` *"
    program = create_python_program(
        "import sys; print(sys.argv[1:], file=sys.stderr); sys.exit(1)", "{s}", "{n}", "{b}"
    )
    with pytest.raises(EvaluationFailed) as failure:
        program({"s": text, "n": 3, "b": True})
    assert str(failure.value).endswith(str([text, "3", "true"]))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_template_keeps_every_other_byte(tmp_path, encoding):
    (tmp_path / "deck").write_bytes("é {x} {x:6.2f} {{x}} ${x} {other} {\r\n".encode(encoding))
    options = {"templates": {"in": "deck"}, "folder": tmp_path, "keep": "runs", "decimal_comma": True}
    Program(["echo", "0"], **options)({"x": 1.5})
    (run,) = (tmp_path / "runs").iterdir()
    assert (run / "work/in").read_bytes() == "é 1,5   1,50 {x} ${x} {other} {\r\n".encode(encoding)
    assert json.loads((run / "params.json").read_text()) == {"x": 1.5}


def test_each_evaluation_has_a_fresh_directory_with_its_own_copies(tmp_path):
    (tmp_path / "mesh").write_text("a\n")
    script = f"pwd >> {tmp_path}/directories; echo b >> mesh; echo c >> litter; cat * | wc -l"
    program = create_shell_program(script, files=["mesh"], folder=tmp_path)
    assert [program({}), program({})] == [3, 3]
    assert (tmp_path / "mesh").read_text() == "a\n"
    directories = set((tmp_path / "directories").read_text().split())
    assert len(directories) == 2
    assert not any(map(os.path.exists, directories))


def test_the_users_files_are_found_but_an_old_output_is_not(tmp_path):
    (tmp_path / "sim.sh").write_text('cat "${1#--data=}" > "$2"')
    (tmp_path / "data").write_text("7")
    (tmp_path / "result").write_text("99")
    assert Program(["sh", "sim.sh", "--data=data", "result"], output="result", folder=tmp_path)({}) == 7
    assert (tmp_path / "result").read_text() == "99"
    with pytest.raises(EvaluationFailed, match="did not write result"):
        Program(["true"], output="result", folder=tmp_path)({})


def test_megabytes_of_log_lines_hide_no_answer():
    log_command = "yes 'iterating on and on' | head -c 3000000"
    assert create_shell_program(f"{log_command} >&2; {log_command}; printf '\\n\\377\\n2.5\\n'")({}) == 2.5
    assert create_shell_program(f"echo cost: 2.5; {log_command}", pattern="cost")({}) == 2.5


@pytest.mark.parametrize(("end", "cause"), [("exit 3", "status 3"), ("kill -SEGV $$", "signal 11")])
def test_a_crash_fails_with_the_tail_of_standard_error(end, cause):
    with pytest.raises(EvaluationFailed, match=f"(?s){cause}.*99999\n100000$") as failure:
        create_shell_program(f"echo 1.5; seq 100000 >&2; {end}")({})
    assert len(str(failure.value)) < 2000


@pytest.mark.parametrize("persistent", [False, True])
def test_a_timeout_ends_the_whole_process_group(tmp_path, wait_for, persistent):
    script = f"(trap '' TERM; exec sleep 600) & echo $! > {tmp_path}/child; wait"
    with pytest.raises(EvaluationFailed, match="timeout"):
        create_shell_program(script, timeout=1, persistent=persistent)({})
    wait_for(lambda: has_exited(tmp_path / "child"))


@pytest.mark.parametrize("persistent", [False, True])
def test_closing_ends_a_running_program_without_calling_it_a_failure(tmp_path, wait_for, persistent):
    program = create_shell_program(
        f"echo $$ > {tmp_path}/draft; mv {tmp_path}/draft {tmp_path}/pid; sleep 600", persistent=persistent
    )
    with ThreadPoolExecutor() as pool:
        call = pool.submit(program, {})
        wait_for((tmp_path / "pid").exists)
        program.close()
        assert isinstance(call.exception(), KeyboardInterrupt)
    assert has_exited(tmp_path / "pid")


@pytest.mark.parametrize(
    ("command", "options", "cause"),
    [
        (["no-such-simulator"], {}, "not found on the PATH"),
        (["./absent"], {}, "not found in"),
        (["./plain"], {}, "chmod"),
        (["runnable"], {}, r"write \./runnable"),
        (["./windows"], {}, "Windows line ends"),
        (["./orphan"], {}, "needs no-such-interpreter"),
        ("echo 1", {}, "list of words"),
        (["echo", "--z={z}"], {}, "{z} is not a variable"),
        (["echo", "{x:d}", "{y}"], {}, "cannot write"),
        (["cat"], {"stdin": "{x} {Y}"}, "{Y} is not a variable"),
        (["echo", "{x}", "{y}"], {"persistent": True}, "starts only once"),
        (["cat"], {"templates": {"in": "absent"}}, "cannot read"),
        (["cat"], {"templates": {"../in": "plain"}}, "inside the working directory"),
        (["cat"], {"files": ["absent"]}, "does not exist"),
        (["cat"], {"pattern": "("}, "regular expression"),
        (["cat"], {"timeout": 0}, "above 0"),
    ],
)
def test_a_wrong_set_up_is_an_error_before_anything_runs(tmp_path, command, options, cause):
    scripts = {
        "runnable": "#!/bin/sh\n",
        "windows": "#!/bin/sh\r\n",
        "orphan": "#!/usr/bin/env no-such-interpreter\n",
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    (tmp_path / "plain").touch()
    with pytest.raises(ValueError, match=cause):
        Program(command, folder=tmp_path, **options).check({"x": 0.5, "y": 0.5})


def test_a_forgotten_variable_is_a_warning(caplog):
    Program(["echo", "{x}"]).check({"x": 0.5, "y": 0.5})
    assert "No placeholder passes y" in caplog.text


COUNTER = """
import json, sys
print("Solver 2.0")
for count, line in enumerate(sys.stdin, 1):
    x = json.loads(line)["x"]
    if x == -1:
        sys.exit("lost the mesh")
    print("working on", x)
    print("NaN" if x == 0 else x * count)
"""


def test_a_persistent_program_starts_once_and_again_after_a_crash(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # it never flushes
    with create_python_program(COUNTER, persistent=True, timeout=30) as program:
        assert [program({"x": 10}), program({"x": 10})] == [10, 20]
        with pytest.raises(EvaluationFailed, match="not finite"):
            program({"x": 0})
        assert program({"x": 10}) == 40
        with pytest.raises(EvaluationFailed, match=r"(?s)status 1.*lost the mesh"):
            program({"x": -1})
        assert program({"x": 10}) == 10


def test_a_persistent_program_may_end_between_answers():
    with create_shell_program("read x y; printf %s $y", stdin="{x} {y}", persistent=True) as program:
        assert [program({"x": 0, "y": y}) for y in range(3)] == [0, 1, 2]


def test_a_persistent_program_can_clean_up_on_exit(tmp_path):
    with create_shell_program(f"cat; touch {tmp_path}/tidy", stdin="{x}", persistent=True) as program:
        assert program({"x": X}) == X
    assert (tmp_path / "tidy").exists()


def test_a_persistent_programs_log_line_is_shown_when_no_answer_follows():
    with pytest.raises(EvaluationFailed, match=r"timeout.*'cost = 3'"):
        create_shell_program("echo cost = 3; sleep 600", persistent=True, timeout=1)({})


MODEL = """
import os, pathlib, time
from helper import OFFSET

def by_name(y, x):
    print(99)
    return x - y + OFFSET

def by_dict(params):
    return params["x"], [params["y"]]

def fragile(x):
    if x == 2:
        os.abort()
    time.sleep(600 * (x == 3))
    return {"value": 1 / x}

def meet(x):
    pathlib.Path(f"arrived-{x}").touch()
    while len(list(pathlib.Path().glob("arrived-*"))) < 2:
        time.sleep(0.01)
    return os.getpid()
"""


@pytest.fixture
def objective(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "helper.py").write_text("OFFSET = 10")
    (tmp_path / "broken.py").write_text("import no_such_package")
    return lambda reference, **options: Objective(reference, folder=tmp_path, **options)


def test_an_objective_takes_names_or_a_dict(objective):
    assert objective("model.py:by_name")({"x": 3.0, "y": 1}) == 12
    assert objective("model:by_dict", constraints=1)({"x": X, "y": 1}) == (X, [1])


def test_an_objective_survives_exceptions_and_crashes(objective):
    with objective("model.py:fragile") as fragile:
        with pytest.raises(EvaluationFailed, match=r"ZeroDivisionError.*model.py, line 16"):
            fragile({"x": 0})
        with pytest.raises(EvaluationFailed, match="signal 6"):
            fragile({"x": 2})
        assert fragile({"x": 4}) == 0.25
    with pytest.raises(EvaluationFailed, match="timeout"):
        objective("model.py:fragile", timeout=0.2)({"x": 3})


def test_objectives_run_at_once_in_processes_of_their_own(objective):
    with ThreadPoolExecutor(2) as pool, objective("model.py:meet", timeout=30) as meet:
        assert len({os.getpid(), *pool.map(meet, [{"x": 1}, {"x": 2}])}) == 3


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        ("model.py", "must look like"),
        ("absent.py:f", "does not exist"),
        ("model.py:simulate", "no function simulate; it has by_name"),
        ("model.py:by_name", "must take one dict, or the variables a, b by name"),
        ("broken.py:f", "no_such_package.*broken.py, line 1"),
    ],
)
def test_a_wrong_objective_is_an_error_before_it_is_called(objective, reference, cause):
    with pytest.raises(ValueError, match=cause):
        objective(reference).check({"a": 1, "b": 2})
