"""A number counts only if this run wrote it, whole, on a machine that let it finish."""

import json
import resource
import subprocess
import sys

import pytest

from aega_client import EvaluationFailed
from aega_client.program import Program, disk
from aega_core import Optimizer, find_optima


def run_script(script, **options):
    with Program(["sh", "-c", script], **options) as program:
        return program({"x": 1.0})


@pytest.fixture
def stale_output(tmp_path):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/out.csv").write_text("t,y\n1,-99\n")
    return {"folder": tmp_path, "files": ["case"]}


@pytest.mark.parametrize("script", ["true", ": >> case/out.csv", "echo started >> case/out.csv"])
def test_an_old_result_in_a_copied_directory_is_not_read(stale_output, script):
    with pytest.raises(EvaluationFailed, match=r"did not write case/out.csv|nothing matches"):
        run_script(script, outputs={"y": {"file": "case/out.csv", "pattern": r"^1,(\S+)"}}, **stale_output)


@pytest.mark.parametrize(
    ("script", "column"),
    [
        (r"printf 't,y\n1,-99\n' > case/out.csv", [-99]),
        (r"printf 't,y\n1,-11\n' > case/out.csv", [-11]),
        ("echo 2,5 >> case/out.csv", [5]),
    ],
)
def test_what_the_run_wrote_over_or_after_it_is(stale_output, script, column):
    assert run_script(script, outputs={"y": {"file": "case/out.csv", "column": "y"}}, **stale_output) == {
        "y": column
    }


def test_an_old_failure_does_not_count_either(stale_output):
    assert (
        run_script("echo 3", failure_pattern={"file": "case/out.csv", "pattern": "-99"}, **stale_output) == 3
    )


def test_stores_and_kept_directories_are_never_copied(tmp_path):
    for name in ("deck", "s.db", "s.db-lock", "s.db-wal", "s.db-shm"):
        (tmp_path / name).touch()
    (tmp_path / "alias").symlink_to("s.db")
    (tmp_path / "loop").symlink_to(".")

    assert run_script("ls * | wc -l", folder=tmp_path, files=["."], keep="runs") == 1
    with pytest.raises(ValueError, match="is a store"):
        Program(["true"], folder=tmp_path, files=["s.db"])


def test_a_full_disk_stops_the_study_and_costs_no_budget(tmp_path, monkeypatch):
    with Program(["echo", "{x}"]) as program:

        def f(params):
            if params["x"] > 0.5:  # no disk has this much room
                monkeypatch.setattr(disk, "_MIN_FREE_BYTES", 2**62)
            return program(params)

        with pytest.raises(OSError, match="was full"):
            find_optima(f, {"x": (0, 1)}, direction="maximize", budget=30, seed=0, checkpoint=tmp_path / "c")
    history = Optimizer.load(tmp_path / "c").history()
    assert not history.failed.any() and (history.x[history.order >= 0] <= 0.5).all()


def test_output_that_the_limit_on_file_sizes_has_cut_is_not_read():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    code = (
        "import resource; from aega_client.program import Program\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (4096, {before[1]}))\n"
        """Program(["sh", "-c", "trap '' XFSZ; seq 5000; true"])({})"""
    )
    done = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert "SetupFailed: stdout.txt was cut off at 4,096 bytes" in done.stderr


def test_without_fcntl_the_message_says_what_is_supported():
    code = (
        "import sys; sys.modules['fcntl'] = None; from aega_client.program import Program; Program(['true'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs Linux, macOS or WSL" in done.stderr


LONG_LOG = f"yes {'chatter' * 200} | head -c 68000000; echo"


@pytest.mark.parametrize(
    ("script", "options", "cause"),
    [
        (f"echo s 9; {LONG_LOG}; echo s 1", {"outputs": {"s": {"pattern": "^s", "all": True}}}, "64 MB"),
        (f"echo 1 9; {LONG_LOG}; echo 2 1", {"outputs": {"s": {"column": 2}}}, "64 MB"),
        (f"echo s 9; {LONG_LOG}", {"pattern": "^s"}, "64 MB"),
        (f"echo diverged; {LONG_LOG}; echo 1", {"failure_pattern": "diverged"}, "reported 'diverged'"),
        (f"(echo diverged; {LONG_LOG}) >&2; echo 1", {"failure_pattern": "diverged"}, "reported 'diverged'"),
    ],
    ids=["all", "table", "early answer", "failure", "failure on stderr"],
)
def test_very_long_output_is_searched_whole_or_refused(script, options, cause):
    with pytest.raises(EvaluationFailed, match=cause):
        run_script(script, **options)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_answer_may_be_long(tmp_path, indent):
    (tmp_path / "a").write_text(json.dumps({"value": 2, "field": [0.123456789] * 200_000}, indent=indent))
    assert run_script(f"echo log; cat {tmp_path}/a") == 2
