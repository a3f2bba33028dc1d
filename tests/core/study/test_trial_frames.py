"""`Optimizer.add` of Optuna's `trials_dataframe()`, and `aega import` of its CSV."""

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Real
from aega_server.files.table import read_table

optuna = pytest.importorskip("optuna")
pytest.importorskip("pandas")

SPACE = {"x": (0, 10), "cool": Choice([None, "fan"]), "rpm": Integer(5, 9, when={"cool": ["fan"]})}
TRIALS = [
    ("COMPLETE", {"x": 1.0, "cool": "fan", "rpm": 7}),
    ("PRUNED", {"x": 2.0, "cool": None}),
    ("FAIL", {"x": 3.0, "cool": None}),
    ("FAIL", {}),
    ("RUNNING", {"x": 4.0, "cool": None}),
    ("COMPLETE", {"x": 5.0, "cool": None}),
]
EXPECTED_X = [[1, 1, 7], [3, 0, 5], [5, 0, 5]]


def run_trials(objective_count=1, constraint_count=0):
    study = optuna.create_study(directions=["minimize"] * objective_count)
    for state, params in TRIALS:
        study.enqueue_trial(params)
        trial = study.ask()
        if params:
            x = trial.suggest_float("x", 0, 10)
            if trial.suggest_categorical("cool", [None, "fan"]):
                trial.suggest_int("rpm", 5, 9)
            trial.set_user_attr("mass", 2 * x)
            for index in range(constraint_count):
                trial.set_constraint(f"g{index}", x - 2 - index)
            if objective_count == 1:
                trial.report(0.5, step=1)
        if state != "RUNNING":
            values = [10 + x, -x][:objective_count] if state == "COMPLETE" else None
            study.tell(trial, values, optuna.trial.TrialState[state])
    return study


@pytest.fixture(params=["frame", "multi_index", "csv"])
def add_trials(request, tmp_path):
    """Add an Optuna study's trials to a new optimizer, and return its history."""

    def add(study, space=SPACE, **options):
        optimizer = Optimizer(space, budget=9, **options)
        if request.param != "csv":
            optimizer.add(study.trials_dataframe(multi_index=request.param == "multi_index"))
            return optimizer.history()
        study.trials_dataframe().to_csv(tmp_path / "trials.csv")
        table = read_table(tmp_path / "trials.csv", optimizer.settings)
        constraints = None if optimizer.settings.named_constraints else table.answers.constraints
        answers = {"reasons": table.answers.reasons, "outputs": table.answers.outputs or None}
        optimizer.add(table.x, table.answers.told, constraints, **answers)
        return optimizer.history()

    return add


def test_finished_trials_are_added(add_trials):
    history = add_trials(run_trials(), direction="minimize")
    assert history.x.tolist() == EXPECTED_X and history.reasons == {1: "state = FAIL"}
    np.testing.assert_array_equal(history.values, [11, np.nan, 15])


def test_a_fixed_variable_needs_no_column(add_trials):
    history = add_trials(run_trials(), SPACE | {"fixed": Real(2, 2)}, direction="minimize")
    assert history.x[:, 3].tolist() == [2, 2, 2]


def test_values_are_the_objectives_in_their_order(add_trials):
    history = add_trials(run_trials(2), objectives={"sag": "minimize", "cost": "minimize"})
    np.testing.assert_array_equal(history.outputs["sag"], [11, np.nan, 15])
    np.testing.assert_array_equal(history.outputs["cost"], [-1, np.nan, -5])


def test_constraints_are_taken_and_never_dropped(add_trials):
    study = run_trials(constraint_count=2)
    history = add_trials(study, direction="minimize", constraints=2)
    assert history.constraints[[0, 2]].tolist() == [[-1, -2], [3, 2]]
    with pytest.raises(ValueError, match=r"2 constraint\(s\) \(g0, g1\), but the study has constraints = 0"):
        add_trials(study, direction="minimize")


def test_formulas_use_user_attributes(add_trials):
    history = add_trials(run_trials(), direction="minimize", constraints={"light": "mass <= 4"})
    assert history.constraints[0, 0] < 0 < history.constraints[2, 0]
    with pytest.raises(ValueError, match="no column for stress"):
        add_trials(run_trials(), direction="minimize", value="stress")
