"""Standard errors, runs outside the space, and equalities in any unit."""

from pathlib import Path

import numpy as np
import pytest

from aega_client import conversion
from aega_core import Choice, Integer, Optimizer, Ordered, Real
from aega_core.problem.space import Space


def create_study(space=((0, 1), (0, 1)), **options):
    return Optimizer(space, **{"direction": "minimize", "budget": 24, "seed": 1, **options})


def compute_bowl(x):
    return ((x - [0.3, 0.6]) ** 2).sum(axis=1)


@pytest.mark.parametrize("noisy", [True, False])
def test_imprecise_runs_do_not_spoil_precise_ones(noisy):
    rng, study = np.random.default_rng(0), create_study(noisy=noisy, budget=8)
    x, errors = rng.random((90, 2)), np.resize([0.01, 1, 1], 90)
    study.add(x, compute_bowl(x) + errors * rng.normal(size=90), standard_errors=errors)
    batch = study.ask(8)
    study.tell(batch.ids, compute_bowl(batch.x) + 0.01 * rng.normal(size=8), standard_errors=0.01)
    [best] = study.optima()
    assert compute_bowl(best.x[None]) < 0.005
    assert 0.001 < best.standard_error < 0.01
    assert abs(best.value - compute_bowl(best.x[None])) < 4 * best.standard_error


def test_standard_errors_are_stored_however_they_are_told(tmp_path):
    study = create_study(noisy=True)
    study.ask(4)
    study.tell([0, 1], [1.0, 2.0], standard_errors=[0.1, None])
    study.tell([2], [{"value": 3.0, "standard_error": 0.3}])
    study.tell([3], [4.0])
    study.save(tmp_path / "study.npz")
    history = Optimizer.load(tmp_path / "study.npz").revised(budget=5).history()
    np.testing.assert_array_equal(history.to_pandas()["standard_error"], [0.1, np.nan, 0.3, np.nan])


@pytest.mark.parametrize("errors", [[0.1, -1], [0.1, np.inf], [0.1, 0.1, 0.1], ["a", "b"]])
def test_wrong_standard_errors_are_refused(errors):
    study = create_study(noisy=True)
    with pytest.raises(ValueError, match="standard_errors"):
        study.tell(study.ask(2).ids, [1.0, 2.0], standard_errors=errors)
    assert study.evaluations == 0


MIXED = {
    "oven": Real(60, 120, step=1),
    "n": Integer(1, 5),
    "ohms": Ordered([100, 150]),
    "lot": Choice(["A", "B"]),
}


@pytest.mark.parametrize("options", [{}, {"noisy": True}, {"method": "classic"}])
@pytest.mark.parametrize("change", [{"oven": 87.5}, {"oven": 125}, {"n": 2.5}, {"ohms": 120}, {"n": 9000}])
def test_a_run_outside_the_space_is_stored_and_never_listed(options, change, tmp_path):
    study, params = (
        create_study(MIXED, budget=16, **options),
        {"oven": 80, "n": 2, "ohms": 100, "lot": "B"} | change,
    )
    with pytest.warns(
        RuntimeWarning, match=f"1 run lies outside the space: point 0 has {next(iter(change))}"
    ):
        study.add([params], [-5.0])
    assert not study.population()
    while not study.done:
        batch = study.ask(8)
        study.tell(batch.ids, batch.x[:, 0] / 100)
    study.save(tmp_path / "study.npz")
    rebuilt = Optimizer.restore(study.settings, study.history())
    for one in (study, Optimizer.load(tmp_path / "study.npz"), rebuilt):
        history = one.history()
        assert history.outside.tolist() == [True] + [False] * 16
        assert one.settings.space.to_params(history.x[:1]) == [params] and history.values[0] == -5
        assert one.optima() and 0 not in [row.id for row in one.population()]
        assert any("outside the space" in remark for remark in one.remarks)


@pytest.mark.parametrize("point", [[np.nan, 0], [np.inf, 0], [-1, 0], [1, 2], [1, 0.5]])
def test_a_point_that_no_run_can_have_had_is_refused(point):
    with pytest.raises(ValueError, match="is not a value of"):
        create_study({"dose": Real(0.1, 9, log=True), "lot": Choice(["A", "B"])}).add([point], [1.0])


def test_the_model_learns_from_runs_between_the_steps():
    rng = np.random.default_rng(0)
    study, x = create_study([Real(0, 1, step=0.1)] * 2, noisy=True, budget=4), rng.random((60, 2))
    with pytest.warns(RuntimeWarning, match="60 runs lie outside"):
        study.add(np.vstack([x, [1, 0]]), compute_bowl(np.vstack([x, [1, 0]])) + 0.002 * rng.normal(size=61))
    assert pytest.approx([0.3, 0.6]) in study.ask(4).x.tolist()


@pytest.mark.parametrize(
    ("variable", "value", "expected"),
    [
        (Real(0, 10), 12, 1.2),
        (Real(1, 100, log=True), 1000, 1.5),
        (Real(0, 9, step=1), 2.5, 0.3),
        (Integer(0, 9), -1, -0.05),
        (Ordered([1, 2, 4, 8]), 3, 0.5),
    ],
)
def test_a_run_outside_the_space_has_its_true_coordinate(variable, value, expected):
    assert Space([variable]).to_unit_unclipped(np.array([[value]], float)).item() == pytest.approx(expected)


def solve_equality(unit, **options):
    study = create_study(
        {"x": (0, 2)}, budget=60, value="x", constraints={"centred": "offset == 0"}, **options
    )
    while not study.done:
        batch = study.ask(4)
        study.tell(batch.ids, outputs={"offset": unit * (batch.x[:, 0] ** 2 - 2.25)})
    return study


@pytest.mark.parametrize("options", [{}, {"start": [1.5 + 1e-13]}])
@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1, 1e9])
def test_an_equality_against_zero_holds_in_any_unit(unit, options):
    study = solve_equality(unit, **options)
    assert [row.x[0] for row in study.optima()] == [pytest.approx(1.5, abs=2e-4)]
    assert 1e-5 < study.settings.tolerances[0] / unit < 3e-4


def test_the_scale_of_an_equality_survives_a_checkpoint_and_the_proto(tmp_path):
    study = solve_equality(1e-5)
    study.save(tmp_path / "study.npz")
    remote = conversion.settings_from_message(conversion.settings_to_message(study.settings))
    for settings in (Optimizer.load(tmp_path / "study.npz").settings, remote):
        assert settings.tolerances == study.settings.tolerances


def test_a_study_of_format_3_keeps_its_absolute_tolerance(tmp_path):
    Optimizer.load(Path(__file__).parents[1] / "formats" / "equality-3.npz").save(tmp_path / "study.npz")
    assert Optimizer.load(tmp_path / "study.npz").settings.tolerances.tolist() == [1e-4]


def test_residuals_that_are_nan_get_a_hint_that_works():
    study, residuals = create_study(residuals=3), np.array([1.0, np.nan, 2.0])
    study.tell(study.ask(2).ids, [residuals, np.ma.masked_invalid(residuals)])
    history = study.history()
    assert "np.ma.masked_invalid" in history.reasons[0] and history.values[1] == 5
