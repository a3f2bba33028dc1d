"""Resuming a checkpoint after `f`, or something that it uses, was edited."""

import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from aega_core import Optimizer, find_optima
from aega_core.drivers.loop.fingerprint import FunctionFingerprint

search = functools.partial(
    find_optima, space=[(-2, 2)], direction="minimize", budget=80, seed=1, checkpoint="c.npz"
)

MODEL = """
import functools
import numpy as np

LOAD = 1.0
TABLE = np.array([1.0, 2.0])
SETTINGS = {"gain": 1.0, "tags": {"a", "b"}}

class Beam:
    width = 1.0
    def __init__(self):
        self.depth = 1.0
    @property
    def area(self):
        return self.width * self.depth
    @staticmethod
    def get_density():
        return 7.8

@functools.cache
def get_offset():
    return 0.25

def model(x, power=2, *, scale=1.0, beam=Beam()):
    return LOAD * TABLE[1] * SETTINGS["gain"] * beam.area * scale * x[0] ** power + get_offset()

f = functools.partial(model, scale=3.0)
"""
SCRIPT = """
import sys
from aega_core import find_optima

def f(x):
    import helper
    with open("calls.log", "a") as log:
        log.write("call\\n")
    return helper.compute(x[0]) + float(open("data.txt").read())

find_optima(f, [(-2, 2)], direction="minimize", budget=BUDGET, checkpoint="c.npz")
"""


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def double_well(x):
    return (x[0] ** 2 - 1) ** 2


def get_digest(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return FunctionFingerprint(namespace["f"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LOAD = 1.0", "LOAD = 10.0"),
        ("2.0])", "2.5])"),
        ('"gain": 1.0', '"gain": 2.0'),
        ("width = 1.0", "width = 2.0"),
        ("depth = 1.0", "depth = 2.0"),
        ("width * self", "width / self"),
        ("7.8", "2.7"),
        ("0.25", "0.5"),
        ("power=2", "power=4"),
        ("scale=3.0", "scale=4.0"),
        ("+ get_offset", "- get_offset"),
    ],
)
def test_the_fingerprint_covers_what_the_function_uses(old, new):
    assert get_digest(MODEL.replace(old, new)) != get_digest(MODEL)


def test_the_fingerprint_ignores_comments_and_unused_globals():
    assert get_digest(f"# A comment.\nBUDGET = 500\n{MODEL}") == get_digest(MODEL)


@pytest.mark.parametrize("budget", [80, 120])
@pytest.mark.parametrize("side", [-1, 1])
def test_an_edit_near_either_optimum_is_refused_and_leaves_the_checkpoint(budget, side):
    assert len(search(double_well)) == 2
    saved = Path("c.npz").read_bytes()
    with pytest.raises(ValueError, match=r"f has changed .* the value of evaluation \d+ is now 0\.5"):
        search(lambda x: double_well(x) + 0.5 * (abs(x[0] - side) < 0.05), budget=budget)
    assert Path("c.npz").read_bytes() == saved


def test_a_changed_output_is_refused_under_an_executor():
    search(lambda x: {"value": double_well(x), "sag": 1.0}, budget=10)
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match=r"output sag .* is now 10, not 1\."):
        search(lambda x: {"value": double_well(x), "sag": 10.0}, executor=pool)


def test_a_harmless_edit_is_checked_once_at_no_cost_to_the_budget():
    calls = []

    def edited(x):
        calls.append(x)
        return double_well(x)

    search(double_well)
    search(edited)
    assert 2 <= len(calls) <= 4
    calls.clear()
    search(edited, budget=90)
    assert len(calls) == 10


def test_noise_is_not_taken_for_a_change():
    for budget in (20, 25):
        rng = np.random.default_rng(budget)
        search(lambda x, rng=rng: double_well(x) + rng.normal(0, 0.1), budget=budget, noisy=True)
    assert Optimizer.load("c.npz").evaluations == 25


def test_the_two_remedies_in_the_message_work():
    def shifted(x):
        return double_well(x) + 1

    search(double_well)
    Optimizer.load("c.npz").revised(new_simulator=True).save("new.npz")
    optima = search(shifted, checkpoint="new.npz")
    assert [optimum.value for optimum in optima] == pytest.approx([1, 1], abs=0.01)
    search(shifted, budget=85, ignore_change=True)
    search(shifted, budget=90)
    assert Optimizer.load("c.npz").evaluations == 90


def test_a_checkpoint_without_a_fingerprint_is_checked():
    optimizer = Optimizer([(-2, 2)], direction="minimize", budget=80, seed=1)
    optimizer.tell(optimizer.ask(1).ids, [-7.0])
    optimizer.save("c.npz")
    with pytest.raises(ValueError, match="not -7"):
        search(double_well)


@pytest.mark.slow
def test_a_script_notices_its_data_and_imported_files_but_not_its_budget_or_log():
    def run_script(budget):
        Path("script.py").write_text(SCRIPT.replace("BUDGET", str(budget)))
        return subprocess.run([sys.executable, "-B", "script.py"], capture_output=True, text=True).stderr

    files = {
        "helper.py": "from constants import K\ndef compute(x):\n    return K * x",
        "constants.py": "K = 1",
        "data.txt": "1",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    assert (run_script(5), run_script(8), Path("calls.log").read_text().count("call")) == ("", "", 8)
    for name in ("constants.py", "data.txt"):
        Path(name).write_text(files[name] + "0")
        assert "f has changed" in run_script(8)
        Path(name).write_text(files[name])
