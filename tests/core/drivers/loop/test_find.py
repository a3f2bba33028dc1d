import os
import re
import shutil
import signal
import tempfile
import time

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Real, find_optima

INTERVAL = [(-2, 2)]


def double_well(x):
    return (x[..., 0] ** 2 - 1) ** 2


def search(f, space=INTERVAL, **options):
    return find_optima(f, space, **{"direction": "minimize", "budget": 200, "seed": 1, **options})


def record_calls(f, calls):
    def recorded(argument):
        calls.append(argument.copy())
        return f(argument)

    return recorded


@pytest.mark.parametrize("vectorized", [False, True])
def test_finds_both_wells_with_exactly_the_budget(vectorized):
    calls = []
    optima = search(record_calls(double_well, calls), vectorized=vectorized)
    assert sorted(optimum.x[0] for optimum in optima) == pytest.approx([-1, 1], abs=0.01)
    assert {call.ndim for call in calls} == {1 + vectorized}
    assert np.vstack(calls).shape == (200, 1)


def test_a_named_space_gives_typed_params():
    calls, space = [], {"a": Real(0, 1), "n": Integer(1, 3), "c": Choice(["x", 2])}
    search(record_calls(lambda params: params["a"], calls), space, budget=30)
    assert {(type(call["a"]), type(call["n"])) for call in calls} == {(float, int)}
    assert {call["c"] for call in calls} == {"x", 2}


def test_a_named_space_gives_columns_when_vectorized():
    calls, space = [], {"a": Real(0, 1), "n": Integer(1, 3), "c": Choice(["x", 2])}
    search(
        record_calls(lambda columns: columns["a"] * columns["n"], calls), space, budget=30, vectorized=True
    )
    assert {call["n"].dtype.kind for call in calls} == {"i"}
    assert set(np.concatenate([call["c"] for call in calls])) == {"x", 2}


@pytest.mark.parametrize("vectorized", [False, True])
def test_constraints_rule_out_a_well(vectorized):
    optima = search(lambda x: (double_well(x), 0.5 - x), constraints=1, vectorized=vectorized)
    assert [optimum.x[0] for optimum in optima] == pytest.approx([1], abs=0.01)


def test_an_exception_is_a_failed_evaluation_with_its_reason(tmp_path):
    def fail_on_left(x):
        if x[0] < -1.5:
            raise ZeroDivisionError("mesh collapsed")
        return double_well(x)

    with pytest.warns(RuntimeWarning, match="evaluations failed, such as with ZeroDivisionError: mesh"):
        optima = search(fail_on_left, checkpoint=tmp_path / "c.npz")
    history = Optimizer.load(tmp_path / "c.npz").history()
    assert optima[0].value < 1e-3
    assert history.reasons == dict.fromkeys(
        np.flatnonzero(history.x[:, 0] < -1.5), "ZeroDivisionError: mesh collapsed"
    )


@pytest.mark.parametrize(
    ("f", "options", "expected"),
    [
        (lambda x: x[7], {}, r"(?s)first 10 .* IndexError.*x\[7\]"),
        (lambda x: x[7], {"budget": 3}, "first 3 evaluations all failed"),
        (lambda x: "1.5", {}, "must be real numbers"),
        (lambda x: 1.0, {"constraints": 2}, "constraints are missing"),
        (lambda x: (1.0, 0.0, 0.0), {"constraints": 2}, r"must (be|return) \(value, constraints\)"),
    ],
)
def test_stops_and_shows_why_if_the_first_evaluations_all_fail(f, options, expected):
    calls = []
    with pytest.raises(RuntimeError, match=expected):
        search(record_calls(f, calls), **options)
    assert len(calls) <= 10


def test_ctrl_c_saves_every_result_and_the_named_file_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls = []

    def interrupted(x):
        if len(calls) == 38:
            signal.raise_signal(signal.SIGINT)
        return double_well(x)

    with pytest.raises(KeyboardInterrupt, match="The 37 results so far are saved") as caught:
        search(record_calls(interrupted, calls))
    path = re.search("checkpoint='(.*)'", caught.value.__notes__[0])[1]
    search(record_calls(interrupted, calls), checkpoint=path)
    assert len(calls) == 201
    assert calls[38] == calls[37]
    assert len(np.unique(calls)) == 200


def test_ctrl_c_between_evaluations_waits_for_a_safe_moment(tmp_path):
    seen = []

    def interrupt(optimizer):
        os.kill(os.getpid(), signal.SIGINT)
        seen.append(optimizer.evaluations)

    with pytest.raises(KeyboardInterrupt):
        search(double_well, progress=interrupt, checkpoint=tmp_path / "c.npz")
    assert seen == [1]
    assert Optimizer.load(tmp_path / "c.npz").evaluations == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_checkpoint_takes_a_larger_budget_but_no_other_study(tmp_path):
    calls, path = [], tmp_path / "c.npz"
    for budget in (30, 30, 50):
        search(record_calls(double_well, calls), budget=budget, checkpoint=path)
        assert len(calls) == budget
    with pytest.raises(ValueError, match="direction = 'minimize', not 'maximize'"):
        search(double_well, direction="maximize", checkpoint=path)


def test_a_checkpoint_that_cannot_be_used_costs_nothing(tmp_path):
    calls, notes = [], tmp_path / "notes.txt"
    notes.write_text("mine")
    with pytest.raises(ValueError, match="not an AEGA checkpoint"):
        search(record_calls(double_well, calls), checkpoint=notes)
    with pytest.raises(FileNotFoundError):
        search(record_calls(double_well, calls), checkpoint=tmp_path / "missing" / "c.npz")
    assert (calls, notes.read_text()) == ([], "mine")


def test_patience_ends_the_loop():
    calls = []
    search(record_calls(lambda x: round(double_well(x), 1), calls), budget=100_000, patience=50)
    assert 50 < len(calls) < 5000


def test_the_bar_is_shown_on_request_and_leaves_standard_output_alone(capsys):
    search(double_well, budget=20)
    assert capsys.readouterr().err == ""
    search(lambda x: print("step") or double_well(x), budget=20, progress=True)
    printed = capsys.readouterr()
    assert "20/20" in printed.err
    assert "best: " in printed.err
    assert printed.out == "step\n" * 20


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (3, {}, "f must be"),
        (double_well, {"executor": 4}, "executor must be"),
        (double_well, {"workers": 4}, "needs an"),
        (double_well, {"time_limit": "1h"}, "time_limit must be"),
        (double_well, {"give_up_after": -1}, "give_up_after must be"),
        (double_well, {"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_a_wrong_argument_is_named(f, options, message):
    with pytest.raises(ValueError, match=message):
        search(f, **options)


def test_the_time_limit_returns_the_optima_so_far_and_a_rerun_goes_on(tmp_path):
    calls, path = [], tmp_path / "c.npz"
    optima = search(
        record_calls(lambda x: time.sleep(1) or double_well(x), calls), time_limit=0.9, checkpoint=path
    )
    assert [optimum.value for optimum in optima] == [double_well(x) for x in calls]
    assert Optimizer.load(path).evaluations == 1
    search(record_calls(double_well, calls), checkpoint=path, ignore_change=True)
    assert len(calls) == 200


def test_only_stop_iteration_lets_the_progress_function_end_the_study():
    def progress(optimizer):
        if optimizer.evaluations == 25:
            raise StopIteration
        return True  # as tqdm's update does

    calls = []
    assert search(record_calls(double_well, calls), progress=progress)
    assert len(calls) == 25


def test_values_may_come_as_a_column():
    assert search(lambda x: double_well(x)[:, None], vectorized=True)[0].value < 1e-3


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_may_give_residuals(vectorized):
    optima = search(lambda x: np.concatenate([x**2 - 1, x**4 - 1], -1), residuals=2, vectorized=vectorized)
    assert sorted(optimum.x[0] for optimum in optima) == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_may_give_named_outputs(vectorized):
    formulas = {"value": "gap**2", "constraints": {"right": "side >= 0.5"}, "vectorized": vectorized}
    (optimum,) = search(lambda p: {"gap": p["x"] ** 2 - 1, "side": p["x"]}, {"x": Real(-2, 2)}, **formulas)
    assert optimum.outputs == pytest.approx({"gap": 0, "side": 1}, abs=0.02)


def test_a_checkpoint_notices_a_setting_that_is_left_out(tmp_path):
    search(double_well, budget=5, within=1, checkpoint=tmp_path / "c.npz")
    with pytest.raises(ValueError, match=r"within = 1\.0, not None"):
        search(double_well, checkpoint=tmp_path / "c.npz")


def test_a_relative_checkpoint_stays_where_it_was_when_f_changes_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    search(lambda x: os.chdir(tmp_path / "case") or double_well(x), budget=20, checkpoint="c.npz")
    assert Optimizer.load(tmp_path / "c.npz").evaluations == 20
    assert not os.listdir(tmp_path / "case")


@pytest.mark.parametrize("budget", [1, 5, 100_000])
def test_if_the_checkpoints_directory_vanishes_the_error_says_where_the_results_are(
    tmp_path, monkeypatch, budget
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls, directory = [], tmp_path / "scratch"
    directory.mkdir()
    f = record_calls(lambda x: shutil.rmtree(directory, ignore_errors=True) or double_well(x), calls)
    with pytest.raises(FileNotFoundError, match="saved elsewhere") as caught:
        search(f, budget=budget, checkpoint=directory / "c.npz")
    assert Optimizer.load(re.search("checkpoint='(.*)'", str(caught.value))[1]).evaluations == len(calls)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_vector_is_a_list_or_a_block_of_columns(vectorized):
    def f(params):
        calls.append(params["t"])
        return ((np.asarray(params["t"]) - [0.2, 0.5, 0.8]) ** 2).sum(axis=-1) + params["a"]

    calls = []
    optima = search(f, {"t": Real(0, 1, size=3), "a": Real(0, 1)}, vectorized=vectorized)
    assert {(type(t), np.shape(t)[vectorized:]) for t in calls} == {
        (np.ndarray if vectorized else list, (3,))
    }
    assert optima[0].params["t"] == pytest.approx([0.2, 0.5, 0.8], abs=0.01)


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_answer_may_carry_its_standard_error(vectorized, tmp_path):
    def f(x):
        return {"value": double_well(x), "standard_error": 3 + x[..., 0]}

    search(f, budget=10, noisy=True, vectorized=vectorized, checkpoint=tmp_path / "c.npz")
    history = Optimizer.load(tmp_path / "c.npz").history()
    assert history.outputs["standard_error"].tolist() == (3 + history.x[:, 0]).tolist()


def test_results_that_an_evaluator_finds_unreliable_are_withdrawn_before_the_last_save(tmp_path):
    class Evaluator:
        def __init__(self):
            self.invalid_run_ids = set()

        def __call__(self, x):
            return double_well(x)

        def finish(self):
            self.invalid_run_ids |= {3, 4}
            raise OSError("the job was preempted")

    with pytest.raises(OSError, match="preempted"):
        search(Evaluator(), budget=5, checkpoint=tmp_path / "c.npz")
    study = Optimizer.load(tmp_path / "c.npz")
    assert (study.evaluations, study.history().void.tolist()) == (3, [False] * 3 + [True] * 2)
