"""A revised study keeps every run that still says something, and pays for no point twice."""

import pickle

import numpy as np
import pytest

from aega_core import Choice, Optimizer, Real, find_optima
from aega_core.study.current_run import current_run


def beam(p):
    return {"f1": 20 * min(p["b"], p["h"]), "f2": 20 * max(p["b"], p["h"])}


def run_study(study, f=beam):
    asked = []
    while not study.done:
        batch = study.ask()
        study.tell(batch.ids, list(map(f, batch.params)))
        asked += batch.params
    return asked


def list_optimum_points(study):
    return np.array(sorted(optimum.x.round(3).tolist() for optimum in study.optima()))


@pytest.fixture
def old():
    limits = {"first": "f1 >= 80", "second": "f2 >= 200"}
    space = {"b": (2, 8), "h": (2, 12)}
    study = Optimizer(space, direction="minimize", budget=60, seed=0, value="b * h", constraints=limits)
    run_study(study)
    return study


def test_a_wider_range_and_a_tighter_limit_cost_no_point_twice(old):
    before = old.encode_reported_state()
    limits = {"first": "f1 >= 100", "second": "f2 >= 200"}
    new = old.revised(space={"b": (2, 12), "h": (2, 12)}, constraints=limits, budget=100)

    assert new.remarks == ["Carried 60 of 60 runs, and set 0 aside."] and new.evaluations == 0
    run_study(new)
    assert len(np.unique(new.history().x, axis=0)) == 160
    assert list_optimum_points(new) == pytest.approx(np.array([[5, 10], [10, 5]]))
    assert old.encode_reported_state() == before


def test_a_mended_formula_revives_the_runs_that_it_failed_on():
    def f(p):
        return None if p["x"] > 0.9 else {"value": p["x"], "y": p["x"] - 0.5}

    study = Optimizer(
        {"x": (0, 1)}, direction="minimize", budget=20, seed=0, constraints={"c": "log(y) <= 9"}
    )
    run_study(study, f)
    x = study.history().x[:, 0]
    assert study.history().failed[x < 0.5].all() and (x < 0.5).any()

    history = study.revised(constraints={"c": "y <= 9"}).history()
    assert np.array_equal(history.values, np.where(x > 0.9, np.nan, x), equal_nan=True)


def test_runs_that_were_set_aside_come_back_even_from_a_checkpoint(old, tmp_path):
    outside = int((old.history().x[:, 0] != 2).sum())
    narrow = old.revised(space={"b": (2, 2), "h": (2, 12)})
    assert f"set {outside} aside: {outside} outside the space in b" in narrow.remarks[0]
    lacking = narrow.revised(space=old.settings.space, value="mass")
    assert "without the output mass" in lacking.remarks[0] and not lacking.optima()

    lacking.save(tmp_path / "study")
    for study in (Optimizer.load(tmp_path / "study"), pickle.loads(pickle.dumps(lacking))):
        again = study.revised(space=old.settings.space, value="b * h")
        assert np.array_equal(again.history().values, old.history().values)
        assert again.optima()[0].id == old.optima()[0].id


def test_runs_beyond_narrower_bounds_are_carried_and_never_listed(old):
    narrow = old.revised(space={"b": (5, 8), "h": (2, 12)}, budget=40)
    assert "Carried 60 of 60" in narrow.remarks[0] and "outside" in narrow.remarks[1]
    assert np.array_equal(narrow.history().outside, old.history().x[:, 0] < 5)
    run_study(narrow)
    assert min(optimum.x[0] for optimum in narrow.population()) >= 5
    assert narrow.optima()[0].x == pytest.approx([5, 10], abs=1e-2)


def test_variables_are_added_and_removed(old):
    space = {"metal": Choice(["tin", "steel"]), "load": Real(100, 300), **old.settings.space.variables}
    assert "with no value of metal" in old.revised(space=space).remarks[0]
    wide = old.revised(space=space, was={"metal": "steel", "load": 250})
    assert (wide.history().x[:, :2] == [1, 250]).all()
    assert "Carried 60" in wide.revised(space=old.settings.space).remarks[0]
    assert "variable h, which is gone" in old.revised(space={"b": (2, 8)}, value="b").remarks[0]
    with pytest.raises(ValueError, match="did you mean load"):
        old.revised(space=space, was={"laod": 1})


def test_after_a_new_simulator_the_old_optima_are_run_first_and_no_old_value_returns(old):
    new = old.revised(new_simulator=True)
    assert not new.optima() and new.revised().history().void.all()
    assert (
        run_study(new, lambda p: {name: 1.25 * f for name, f in beam(p).items()})[0] == old.optima()[0].params
    )
    assert list_optimum_points(new)[0] == pytest.approx([3.2, 8])


ANGLE = Real(0, 360, periodic=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"space": {"x": Real(0, 1, when={"kind": ["b"]}), "angle": ANGLE, "kind": Choice(["a", "b"])}},
        {"space": {"x": (0, 1), "angle": Real(0, 180, periodic=True), "kind": Choice(["a", "b"])}},
        {"space": {"x": (0, 1), "angle": ANGLE}, "was": {"kind": "a"}},
        {"space": {"x": (0, 0.5), "angle": ANGLE, "kind": Choice(["b", "c"])}},
        {"constraints": 0},
        {"constraints": {"narrow": "log(x - 0.5) <= 9"}},
        {"value": "2 * value"},
    ],
)
def test_revising_back_restores_the_runs_as_they_were_told(changes, tmp_path):
    space = {"x": (0, 1), "angle": ANGLE, "kind": Choice(["a", "b"])}
    study = Optimizer(space, direction="minimize", budget=9, constraints=1)
    x = [[0.9, 270, 0], [0.2, 10, 1], [0.4, 200, 0]]
    study.add(x, [1, 2, None], [[-1], [3], None], outputs={"curve": np.eye(3)}, standard_errors=[0.1] * 3)

    study.revised(**changes).revised(budget=10).save(tmp_path / "study")
    restored = Optimizer.load(tmp_path / "study").revised(space=space, constraints=1, value=None).history()

    for column in ("x", "kinds", "values", "constraints"):
        np.testing.assert_equal(getattr(restored, column), getattr(study.history(), column))
    for name, column in study.history().outputs.items():
        np.testing.assert_equal(restored.outputs[name].tolist(), column.tolist())


def test_a_standard_error_is_dropped_while_a_formula_changes_its_value():
    study = Optimizer({"x": (0, 1)}, direction="minimize", budget=9, noisy=True)
    study.add([[0.5]], [1], standard_errors=[0.1])
    assert "standard_error" not in study.revised(value="1000 * value").history().outputs


def test_a_wrong_was_is_corrected_only_in_the_runs_that_took_it(old):
    space = {"load": (100, 300), **old.settings.space.variables}
    wide = old.revised(space=space, was={"load": 250})
    wide.add([[250, 3, 3]], [beam({"b": 3, "h": 3})])
    assert wide.revised(was={"load": 200}).history().x[:, 0].tolist() == [200] * 60 + [250]


def test_a_withdrawn_run_does_not_return_in_a_later_revision(old):
    space = {"load": (100, 300), **old.settings.space.variables}
    (wide := old.revised(space=space, was={"load": 250})).withdraw([3])
    assert np.flatnonzero(wide.revised().history().void).tolist() == [3]


def test_a_vector_is_added_and_grown():
    study = Optimizer({"x": (0, 1)}, direction="minimize", budget=9)
    study.add([[0.5]], [1])
    study = study.revised(space={"x": (0, 1), "t": Real(0, 9, size=2)}, was={"t": [1, 2]})
    study = study.revised(space={"x": (0, 1), "t": Real(0, 9, size=3)}, was={"t[2]": 3})
    assert study.optima()[0].params == {"x": 0.5, "t": [1, 2, 3]}


def test_pending_points_stay_pending_within_the_budget():
    study = Optimizer({"x": (0, 1)}, direction="minimize", budget=9)
    batch = study.ask(4)
    revised = study.revised(space={"x": (0, 2)}, budget=3)
    assert (revised.pending, revised.budget, len(revised.ask())) == (4, 4, 0)
    revised.tell(batch.ids, batch.x[:, 0])
    assert revised.done and revised.optima()[0].value == batch.x.min()
    assert study.revised(new_simulator=True).pending == 0


def test_derived_names_are_used_in_any_order():
    derived = {"miss": "abs(y - twice)", "twice": "2 * half^2 * 4", "half": "x / 2"}
    options = {"direction": "minimize", "budget": 60, "seed": 0, "derived": derived, "progress": False}
    assert find_optima(lambda p: {"y": 8}, {"x": (0, 3)}, value="miss^2", **options)[0].x == pytest.approx(
        [2]
    )


@pytest.mark.parametrize(
    ("derived", "cause"),
    [
        ({"a": "b + 1", "b": "a"}, "cycle"),
        ({"a": "a"}, "cycle"),
        ({"x": "1"}, "name of a variable"),
        ({"a": "1 +"}, "derived a ="),
    ],
)
def test_a_cycle_or_a_clash_is_refused(derived, cause):
    with pytest.raises(ValueError, match=cause):
        Optimizer({"x": (0, 3)}, direction="minimize", budget=9, derived=derived)


def test_seeds_repeat_with_the_study_and_differ_between_its_runs():
    def seeds(seed):
        seen = []
        options = {"direction": "minimize", "budget": 12, "noisy": True, "progress": False}
        find_optima(
            lambda x: seen.append(current_run.get().seed) or 1, [Choice([0, 1])], seed=seed, **options
        )
        return seen

    assert (
        seeds(1) == seeds(1)
        and len({*seeds(1), *seeds(2)}) == 24
        and 0 < min(seeds(1)) < max(seeds(1)) < 2**31
    )
