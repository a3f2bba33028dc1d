import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aega_core import Optimizer
from benchmarks.search.driver import run_in_batches, solve
from benchmarks.search.suites import messy, shapes

PROBLEMS = {
    **messy.PROBLEMS,
    **{name: shapes.PROBLEMS[name] for name in ("cones-2d", "wells-4d", "edges-3d")},
}


def start_study(name, seed=0):
    problem = PROBLEMS[name]
    return Optimizer(problem.space, direction="minimize", budget=problem.budget, seed=seed, **problem.options)


def compute_answers(name, x):
    problem = PROBLEMS[name]
    values = problem.function(x)
    if problem.spoil:
        values = problem.spoil(x, values, np.random.default_rng(int(abs(x.sum()) * 1e6)))
    return values, problem.limits and problem.limits(x)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_restored_study_gives_the_same_points_with_results_pending(name):
    original, restored, rng = start_study(name), start_study(name), np.random.default_rng(0)
    held = np.zeros(0, dtype=int)
    for _ in range(25):
        restored = Optimizer.restore(restored.settings, restored.history(), restored.encode_snapshot())
        batch = original.ask(8)
        np.testing.assert_array_equal(restored.ask(8).x, batch.x)
        ready, held = np.split(rng.permutation(np.r_[held, batch.ids]), [len(held) + len(batch) - 3])
        for optimizer in (original, restored):
            optimizer.tell(ready, *compute_answers(name, original.history().x[ready]))
    assert [o.value for o in restored.optima()] == [o.value for o in original.optima()]


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_study_without_its_method_state_gets_its_optima_back(name):
    problem = PROBLEMS[name]
    if not problem.options.get("noisy"):
        problem = dataclasses.replace(problem, budget=600)
    finished = solve(problem, seed=1)
    rebuilt = Optimizer.restore(finished.settings, finished.history(), b"not a snapshot")
    found, false = problem.score([o.x for o in rebuilt.optima()])
    # A top that was only located has left fewer marks in the history.
    assert found >= sum(0.75 if o.converged else 0.5 for o in finished.optima())
    assert false <= problem.score([o.x for o in finished.optima()])[1]
    rebuilt.budget += 100
    run_in_batches(rebuilt, lambda x: compute_answers(name, x))
    assert problem.score([o.x for o in rebuilt.optima()])[1] == 0


def test_a_file_keeps_pending_ids_reasons_and_a_raised_budget(tmp_path):
    optimizer = start_study("integers")
    batch = optimizer.ask(3)
    optimizer.tell(batch.ids[:2], [1.0, None], reasons=[None, "mesh failed"])
    optimizer.budget += 1
    optimizer.save(tmp_path / "study")
    loaded = Optimizer.load(tmp_path / "study")
    loaded.tell(batch.ids[2:], [0.5])
    assert (loaded.budget, loaded.evaluations, loaded.history().reasons) == (3001, 3, {1: "mesh failed"})
    assert loaded.optima()[0].params == batch.params[2]
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_a_checkpoint_from_a_newer_release_is_refused(tmp_path):
    header = np.frombuffer(json.dumps({"aega_checkpoint": 99}).encode(), dtype=np.uint8)
    np.savez(tmp_path / "new.npz", header=header)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        Optimizer.load(tmp_path / "new.npz")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    optimizer = solve(dataclasses.replace(PROBLEMS["edges-3d"], budget=60), seed=0)
    path = tmp_path_factory.mktemp("saved") / "study.npz"
    optimizer.save(path)
    return path, optimizer.history()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(place=st.floats(0, 1, exclude_max=True), byte=st.none() | st.integers(0, 255))
def test_a_damaged_file_opens_whole_or_says_so(saved, place, byte):
    path, history = saved
    content = bytearray(path.read_bytes())
    index = int(place * len(content))
    content[index : None if byte is None else index + 1] = b"" if byte is None else [byte]
    damaged = path.with_name("damaged.npz")
    damaged.write_bytes(content)
    try:
        loaded = Optimizer.load(damaged).history()
    except ValueError as error:
        assert "damaged.npz is not an AEGA checkpoint" in str(error)
    else:
        np.testing.assert_array_equal(loaded.values, history.values)
        np.testing.assert_array_equal(loaded.x, history.x)
