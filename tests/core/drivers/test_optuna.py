import math
import pickle
import time

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from aega_core.optuna import AegaSampler

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


class TestOptunasOwnSuite(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: AegaSampler(seed=1)


def double_well(trial):
    return (trial.suggest_float("x", -2, 2) ** 2 - 1) ** 2 + trial.suggest_float("y", -1, 1) ** 2


def create_study(*, seed=1, settings=None, **options):
    return optuna.create_study(sampler=AegaSampler(seed=seed, **settings or {}), **options)


def get_optima(study):
    return study.sampler.get_optima(study)


def assert_both_wells(study):
    assert sorted(optimum.params["x"] for optimum in get_optima(study)) == pytest.approx([-1, 1], abs=0.02)


def assert_no_repeats(study):
    assert len({repr(trial.params) for trial in study.trials}) == len(study.trials)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_lists_each_optimum_with_its_trial(direction, sign):
    study = create_study(direction=direction)
    assert get_optima(study) == []
    study.optimize(lambda trial: sign * double_well(trial), n_trials=150)
    assert_both_wells(study)
    assert_no_repeats(study)
    for optimum in get_optima(study):
        assert (optimum.params, optimum.value) == (
            study.trials[optimum.id].params,
            study.trials[optimum.id].value,
        )


def test_the_same_seed_gives_the_same_trials():
    studies = [create_study(seed=seed) for seed in (1, 1, 2)]
    for study in studies:
        study.optimize(double_well, n_trials=15)
    first, same, other = ([trial.params for trial in study.trials] for study in studies)
    assert first == same != other


def test_every_kind_of_parameter_is_searched():
    def objective(trial):
        return (
            (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 3) ** 2
            + (trial.suggest_float("gap", 0.1, 2.1, step=0.2) - 0.7) ** 2
            + ((trial.suggest_int("count", 0, 30, step=3) - 12) / 10) ** 2
            + math.log(trial.suggest_int("width", 1, 64, log=True) / 8) ** 2
            + (trial.suggest_categorical("kind", ["a", None, 2.5, math.nan]) is not None)
            + trial.suggest_int("fixed", 5, 5)
        )

    study = create_study()
    study.optimize(objective, n_trials=200)
    expected = {"rate": 1e-3, "gap": 0.7, "count": 12, "width": 8, "fixed": 5}
    params = get_optima(study)[0].params
    assert params.pop("kind") is None
    assert params == pytest.approx(expected, rel=0.2)
    assert_no_repeats(study)


@pytest.mark.parametrize("source", ["set_constraint", "constraints_func", "formula"])
def test_a_constraint_rules_out_a_well(source):
    def objective(trial):
        value = double_well(trial)
        if source == "set_constraint":
            trial.set_constraint("right `side`", 1.2 - trial.params["x"])
        return value

    settings = {
        "set_constraint": {},
        "constraints_func": {"constraints_func": lambda trial: [1.2 - trial.params["x"]]},
        "formula": {"constraints": {"right": "x >= 1.2"}},
    }
    study = create_study(settings=settings[source])
    study.optimize(objective, n_trials=100)
    (optimum,) = get_optima(study)
    assert 1.2 <= optimum.params["x"] < 1.21
    assert len(optimum.at_limit) == 1
    assert source == "formula" or study.best_trial.number == optimum.id


def test_several_objectives_give_a_front():
    def objective(trial):
        x, y = trial.suggest_float("x", -2, 2), trial.suggest_float("y", -2, 2)
        return x**2 + y**2, -((x - 1) ** 2 + y**2)

    study = create_study(directions=["minimize", "maximize"])
    study.set_metric_names(["cost", "gain"])
    study.optimize(objective, n_trials=80)
    front = get_optima(study)
    assert len(front) >= 5
    assert all(
        list(row.values.items()) == list(zip(["cost", "gain"], study.trials[row.id].values, strict=True))
        for row in front
    )
    assert np.median([abs(row.params["y"]) for row in front]) < 0.1
    assert "gain" in repr(front)


def test_an_objective_may_have_the_name_of_a_parameter():
    study = create_study(directions=["minimize", "minimize"])
    study.set_metric_names(["x", "value"])
    study.optimize(lambda trial: ((x := trial.suggest_float("x", -2, 2)) ** 2, (x - 1) ** 2), n_trials=15)
    front = get_optima(study)
    assert front
    assert [list(row.values.values()) for row in front] == [study.trials[row.id].values for row in front]


def test_failed_and_pruned_trials_are_never_listed():
    def objective(trial):
        if (x := trial.suggest_float("x", -2, 2)) < -1.6:
            raise ArithmeticError("before y is suggested")
        value = double_well(trial)
        if x > 1.6:
            trial.report(-100, step=0)
            raise optuna.TrialPruned
        return math.nan if abs(x) < 0.2 else value

    study = create_study(pruner=optuna.pruners.HyperbandPruner())
    study.optimize(objective, n_trials=200, catch=ArithmeticError)
    assert {trial.state for trial in study.trials} == {
        TrialState.COMPLETE,
        TrialState.FAIL,
        TrialState.PRUNED,
    }
    assert_both_wells(study)


def test_enqueued_and_added_trials_join_the_search():
    study = create_study()
    study.optimize(double_well, n_trials=5)
    study.enqueue_trial({"x": 1.0, "y": 0.0})
    study.enqueue_trial({"x": -0.5})
    study.enqueue_trial({"x": 7.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(double_well, n_trials=3)
    assert [trial.params["x"] for trial in study.trials[5:]] == [1, -0.5, 7]
    assert get_optima(study)[0].id == 5
    distributions = study.trials[0].distributions
    study.add_trial(optuna.create_trial(params={"x": -1.0, "y": 0.0}, distributions=distributions, value=0))
    study.optimize(double_well, n_trials=100)
    assert_both_wells(study)
    assert_no_repeats(study)


def test_a_retried_failure_counts_once_it_succeeds():
    study = create_study()
    study.optimize(double_well, n_trials=5)
    for objective in (lambda trial: double_well(trial) * math.nan, double_well):
        study.enqueue_trial({"x": 1.0, "y": 0.0})
        study.optimize(objective, n_trials=1)
    assert (get_optima(study)[0].id, get_optima(study)[0].value) == (6, 0)


def test_a_wrapping_sampler_can_fix_a_parameter():
    study = create_study()
    study.optimize(double_well, n_trials=3)
    study.sampler = optuna.samplers.PartialFixedSampler({"y": 0.25}, study.sampler)
    study.optimize(double_well, n_trials=10)
    assert {trial.params["y"] for trial in study.trials[3:]} == {0.25}
    assert_no_repeats(study)


def test_threads_share_one_search():
    study = create_study()
    study.optimize(lambda trial: (double_well(trial), time.sleep(0.002))[0], n_trials=200, n_jobs=4)
    assert_both_wells(study)
    assert_no_repeats(study)


def test_ask_and_tell_in_batches_and_in_any_order():
    study = create_study()
    for _ in range(25):
        trials = [study.ask() for _ in range(8)]
        for trial, value in reversed([(trial, double_well(trial)) for trial in trials]):
            study.tell(trial, value)
    assert_both_wells(study)
    assert_no_repeats(study)


def test_a_loaded_study_shows_the_same_optima_and_repeats_no_trial(tmp_path):
    storage = optuna.storages.JournalStorage(
        optuna.storages.journal.JournalFileBackend(str(tmp_path / "log"))
    )
    study = create_study(storage=storage, study_name="s")
    for trial_count in (1, 20, 40, 80):
        study.optimize(double_well, n_trials=trial_count)
        expected = [(row.id, row.converged) for row in get_optima(study)]
        double_well(study.ask())  # its process dies
        study = optuna.load_study(storage=storage, study_name="s", sampler=AegaSampler(seed=1))
        assert [(row.id, row.converged) for row in get_optima(study)] == expected
    assert_both_wells(study)
    complete = study.get_trials(states=[TrialState.COMPLETE])
    assert len({repr(trial.params) for trial in complete}) == len(complete)


def test_two_samplers_share_a_storage_and_take_over_from_another():
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s", sampler=optuna.samplers.RandomSampler(1)).optimize(
        double_well, n_trials=10
    )
    studies = [
        optuna.load_study(storage=storage, study_name="s", sampler=AegaSampler(seed=1)) for _ in range(2)
    ]
    for _ in range(80):
        trials = [(study, trial := study.ask(), double_well(trial)) for study in studies]
        for study, trial, value in trials:
            study.tell(trial, value)
    assert_both_wells(studies[0])
    assert_no_repeats(studies[0])


def test_a_pickled_sampler_continues_and_one_sampler_serves_two_studies():
    study = create_study()
    study.optimize(double_well, n_trials=20)
    copy = pickle.loads(pickle.dumps(study))
    other = optuna.create_study(study_name=study.study_name, sampler=study.sampler)
    other.optimize(lambda trial: trial.suggest_float("z", 0, 1), n_trials=5)
    for continued in (study, copy):
        continued.optimize(double_well, n_trials=5)
    assert [trial.params for trial in copy.trials] == [trial.params for trial in study.trials]
    assert list(get_optima(other)[0].params) == ["z"]


def test_conditional_parameters_are_searched_in_each_branch():
    def objective(trial):
        if trial.suggest_categorical("shape", ["disc", "layers"]) == "disc":
            return (trial.suggest_float("radius", 0, 1) - 0.3) ** 2 + 0.5
        count = trial.suggest_int("count", 1, 2)
        return 2 - count + sum((trial.suggest_float(f"t{i}", 0, 1) - 0.6) ** 2 for i in range(count))

    study = create_study()
    study.optimize(objective, n_trials=200)
    optima = get_optima(study)
    assert optima[0].params == pytest.approx({"shape": "layers", "count": 2, "t0": 0.6, "t1": 0.6}, abs=0.02)
    assert "radius" in repr(optima)
    assert_no_repeats(study)


def test_a_range_may_depend_on_another_parameter():
    def objective(trial):
        outer = trial.suggest_float("outer", 1, 10)
        inner = trial.suggest_float("inner", 0, outer)
        extra = trial.suggest_float("extra", 0, 1) if outer > 8 else 0
        return (outer - 6) ** 2 + (inner - 4) ** 2 + extra

    study = create_study()
    study.optimize(objective, n_trials=150)
    optima = get_optima(study)
    assert optima[0].params == pytest.approx({"outer": 6, "inner": 4}, abs=0.05)
    assert optima.to_pandas()["inner"].iloc[0] == optima[0].params["inner"]


def test_an_edited_range_applies_from_then_on():
    study = create_study()
    study.optimize(lambda trial: trial.suggest_float("x", 0, 10), n_trials=20)
    study.optimize(lambda trial: trial.suggest_float("x", 4, 20), n_trials=30)
    assert [optimum.params["x"] for optimum in get_optima(study)] == pytest.approx([4], abs=0.01)


def test_a_finite_space_is_exhausted_before_any_repeat(caplog):
    study = create_study()
    study.optimize(lambda trial: trial.suggest_int("a", 1, 3) * trial.suggest_int("b", 1, 4), n_trials=14)
    assert len({repr(trial.params) for trial in study.trials[:12]}) == 12
    assert caplog.text.count("no new point") == 1


def test_the_budget_is_a_plan_and_patience_stops_the_study():
    study = create_study(settings={"budget": 10, "patience": 30})
    study.optimize(double_well, n_trials=2000)
    assert 30 <= len(study.trials) < 2000
    assert_no_repeats(study)


def test_numeric_user_attributes_are_outputs():
    def objective(trial):
        value = double_well(trial)
        trial.set_user_attr("size", abs(trial.params["x"]))
        trial.set_user_attr("note", "text")
        return value

    study = create_study()
    study.optimize(objective, n_trials=10)
    optimum = get_optima(study)[0]
    assert optimum.outputs == {"size": abs(optimum.params["x"])}


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"noisey": True}, TypeError, "noisy"),
        ({"budget": 0}, ValueError, "budget"),
        ({"direction": "minimize"}, ValueError, "direction is not a setting"),
        ({"constraints": 2}, ValueError, "set_constraint"),
    ],
)
def test_a_wrong_setting_is_named(settings, error, message):
    with pytest.raises(error, match=message):
        AegaSampler(**settings)


def test_too_many_objectives_are_refused_before_the_first_result():
    with pytest.raises(ValueError, match="at most 4 objectives, not 5"):
        double_well(create_study(directions=["minimize"] * 5).ask())
