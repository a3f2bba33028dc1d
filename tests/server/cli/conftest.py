import subprocess
import sys

import pytest
from click.testing import CliRunner

from aega_server.cli import main


@pytest.fixture(autouse=True)
def change_to_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))  # a killed run leaves its working directories behind


@pytest.fixture
def aega():
    """Run the command in this process, check its exit status, and return the result."""

    def invoke(*arguments, status=0, input=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def start():
    """Start the command as a process of its own."""
    started = []

    def popen(*arguments, **streams):
        streams = streams or {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        started.append(
            subprocess.Popen([sys.executable, "-m", "aega_server", *arguments], text=True, **streams)
        )
        return started[-1]

    yield popen
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def study_file(tmp_path):
    """Write study.toml, for a study called "study", and a shell script that gets x as $1."""

    def write(
        script='echo "$1"', budget=12, options='command = ["sh", "sim.sh", "{x}"]', x="low = 0, high = 1"
    ):
        (tmp_path / "sim.sh").write_text(f"cd {tmp_path}\n{script}\n")
        lines = [
            'direction = "minimize"',
            f"budget = {budget}",
            "seed = 1",
            options,
            f"variables.x = {{ {x} }}",
        ]
        (tmp_path / "study.toml").write_text("\n".join(lines))
        return "study.toml"

    return write
