"""What a local `Optimizer` and a remote study both promise."""

import itertools

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Ordered, Real
from aega_core.results.optima import Optima

SQUARE = [(-6, 6), (-6, 6)]
MIXED = {
    "rate": Real(1e-4, 1, log=True),
    "layers": Integer(1, 5),
    "alloy": Choice(["steel", 2, 2.5, True, None, "Ångström"]),
    "gravity": Real(9.81, 9.81),
}


@pytest.fixture(params=["local", "remote"])
def create(request):
    client = request.getfixturevalue("client") if request.param == "remote" else None
    names = map(str, itertools.count())

    def create(space=SQUARE, **options):
        options = {"direction": "minimize", "budget": 100, "seed": 1, **options}
        return client.create_study(next(names), space, **options) if client else Optimizer(space, **options)

    return create


def himmelblau(x):
    return (x[:, 0] ** 2 + x[:, 1] - 11) ** 2 + (x[:, 0] + x[:, 1] ** 2 - 7) ** 2


def tilted_wells(x):
    return (x[:, 0] ** 2 - 1) ** 2 + 0.3 * x[:, 0]


def run_study(study, f, n=None):
    while not study.done:
        batch = study.ask(n)
        study.tell(batch.ids, f(batch.x))
    return study


def test_the_plain_loop_finds_each_minimum_once_and_best_first(create):
    study = run_study(create(budget=640), himmelblau, 16)
    optima = study.optima()
    assert isinstance(optima, Optima)
    assert sorted(tuple(np.round(o.x, 1)) for o in optima) == [(-3.8, -3.3), (-2.8, 3.1), (3, 2), (3.6, -1.8)]
    assert [o.value for o in optima] == sorted(o.value for o in optima)
    assert all(o.converged is True and o.params == {"x0": o.x[0], "x1": o.x[1]} for o in optima)
    assert {tuple(o.x) for o in optima} <= {tuple(o.x) for o in study.population()}
    assert (study.evaluations, study.trace().evaluations[-1], study.trace().optima[-1]) == (640, 640, 4)


@pytest.mark.parametrize(("peaks", "expected"), [("all", [-1, 1]), ("best", [-1]), (1, [-1]), (2, [-1, 1])])
def test_peaks_picks_among_the_maxima(create, peaks, expected):
    study = create([(-2, 2)], direction="maximize", budget=300, peaks=peaks)
    assert [round(o.x[0]) for o in run_study(study, lambda x: -tilted_wells(x), 8).optima()] == expected


def test_ask_gives_exactly_n_new_points_until_the_budget_is_handed_out(create):
    study = create(budget=20)
    assert study.history().x.shape == (0, 2)
    batches = [study.ask(n) for n in (7, 0, 7, 7, 7)]
    assert [batch.x.shape for batch in batches] == [(7, 2), (0, 2), (7, 2), (6, 2), (0, 2)]
    assert len({int(point) for batch in batches for point in batch.ids}) == 20
    assert all(len(batch.params) == len(batch.kinds) == len(batch) for batch in batches)
    assert (study.pending, study.evaluations, study.done) == (20, 0, False)
    study.tell(batches[-1].ids, himmelblau(batches[-1].x))
    assert study.optima() == []


def test_every_kind_of_variable_keeps_its_type(create):
    study = create(MIXED)
    batch = study.ask(60)
    options = MIXED["alloy"].choices
    for x, params in zip(batch.x, batch.params, strict=True):
        assert 1e-4 <= params["rate"] <= 1 and params["gravity"] == 9.81
        assert type(params["layers"]) is int and 1 <= params["layers"] <= 5
        assert repr(params["alloy"]) == repr(options[int(x[2])])
    assert {repr(params["alloy"]) for params in batch.params} == set(map(repr, options))
    assert study.settings.space.variables == MIXED


def test_tells_come_in_any_order_and_the_first_stands(create):
    study = create()
    a, b, c = study.ask(3).ids
    study.tell([c, a, c], [3.0, 1.0, -9.0])
    study.tell([a, b], [-9.0, 2.0])
    history = study.history()
    assert history.values[[a, b, c]].tolist() == [1, 2, 3]
    assert history.order[[c, a, b]].tolist() == [0, 1, 2]
    assert (study.evaluations, study.optima()[0].value) == (3, 1.0)


def test_failures_count_and_keep_their_reasons(create):
    study = create()
    ids = study.ask(5).ids
    study.tell(ids, [None, np.nan, np.inf, -np.inf, 4.0], reasons=["mesh ☹", None, "", "x", "no failure"])
    assert np.isnan(study.history().values).tolist() == [True] * 4 + [False]
    assert study.history().reasons == {ids[0]: "mesh ☹", ids[3]: "x"}
    assert (study.evaluations, [o.value for o in study.optima()]) == (5, [4.0])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 99], [1, 2], [[0], [0]]), "unknown id 99"),
        (([0, -1], [1, 2], [[0], [0]]), "unknown id -1"),
        (([0, 0.5], [1, 2], [[0], [0]]), "ids"),
        (([0, 1], [1], [[0], [0]]), "values"),
        (([0, 1], ["1", "2"], [[0], [0]]), "values"),
        (([0, 1], [1, 2]), "constraints"),
        (([0, 1], [1, 2], [[0, 0], [0, 0]]), "constraints"),
    ],
)
def test_a_bad_tell_changes_nothing(create, arguments, cause):
    study = create(constraints=1)
    study.ask(2)
    with pytest.raises(ValueError, match=cause):
        study.tell(*arguments)
    assert (study.evaluations, study.pending) == (0, 2)


def test_an_infeasible_point_is_no_optimum(create):
    study = create(constraints=2)
    ids = study.ask(3).ids
    study.tell(ids[:2], [-5.0, None], [[-1, 0.1], None])
    assert study.optima() == []
    study.tell(ids[2:], [7.0], [[-1, 0]])
    assert [o.value for o in study.optima()] == [7.0]
    np.testing.assert_array_equal(study.history().constraints, [[-1, 0.1], [np.nan] * 2, [-1, 0]])


def test_added_points_are_free_and_exact(create):
    study = create(budget=3)
    study.add([[0.1, 1 / 3]], [1e-300])
    study.add([{"x1": 5, "x0": 4}], [None], reasons=["lost"])
    study.add([], [])
    with pytest.raises(ValueError, match="x1"):
        study.add([[0, 0], [0, np.nan]], [1, 2])
    assert study.history().kinds.tolist() == ["added", "added"]
    assert (study.optima()[0].x.tolist(), study.optima()[0].value) == ([0.1, 1 / 3], 1e-300)
    assert (study.evaluations, len(study.ask(5)), study.history().reasons) == (0, 3, {1: "lost"})


def test_a_finished_study_goes_on_with_more_budget(create):
    study = run_study(create(budget=10), himmelblau)
    assert len(study.ask()) == 0
    with pytest.raises(ValueError, match="budget"):
        study.budget = 9
    study.budget = 15
    assert (study.done, study.budget, study.settings.budget) == (False, 15, 15)
    assert run_study(study, himmelblau).evaluations == 15


def test_patience_ends_a_study_early(create):
    study = run_study(create([(-2, 2)], budget=10**6, patience=50), tilted_wells, 8)
    assert 50 <= study.evaluations < 2000
    assert len(study.ask(1)) == 0


def test_a_finite_space_ends_when_it_is_exhausted_unless_it_is_noisy(create):
    space = {"a": Integer(0, 3), "b": Choice(["u", "v"])}
    assert run_study(create(space), lambda x: x[:, 0], 3).evaluations == 8
    assert run_study(create(space, noisy=True, budget=30), lambda x: x[:, 0], 3).evaluations == 30


@pytest.mark.parametrize(
    "options", [{"direction": "up"}, {"budget": 0}, {"peaks": "some"}, {"method": "magic"}, {"patience": 0}]
)
def test_a_bad_setting_is_named(create, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        create(**options)


@pytest.mark.parametrize("method", ["memetic", "classic"])
def test_the_same_seed_and_calls_give_the_same_study_here_and_there(client, method):
    options = {
        "direction": "minimize",
        "budget": 400,
        "seed": 7,
        "method": method,
        "noisy": method == "memetic",
    }
    local = run_study(Optimizer(SQUARE, **options), himmelblau)
    remote = run_study(client.create_study("twin", SQUARE, **options), himmelblau)
    assert remote.settings == local.settings
    np.testing.assert_equal(vars(remote.history()), vars(local.history()))
    np.testing.assert_equal(vars(remote.trace()), vars(local.trace()))
    np.testing.assert_equal(list(map(vars, remote.population())), list(map(vars, local.population())))


def test_the_new_kinds_of_variable_and_the_later_settings_arrive_whole(create):
    space = {
        "turn": Real(-180, 180, periodic=True, resolution=1),
        "sheet": Real(0.1, 2, step=0.1),
        "count": Integer(1, 10**6, log=True),
        "fins": Integer(0, 100, step=5, when={"cool": ["fan", None]}),
        "ohms": Ordered([100, 120, 150.5]),
        "grade": Ordered(["low", "high"], when={"cool": ["fan"]}),
        "cool": Choice(["none", "fan", None]),
    }
    guess = {"turn": 0, "sheet": 0.7, "count": 9, "fins": 5, "ohms": 120, "grade": "high", "cool": "fan"}
    options = {"resolution": 0.01, "within": 0.0, "start": [guess]}
    study = create(space, **options)
    assert study.settings == Optimizer(space, direction="minimize", budget=100, seed=1, **options).settings
    assert study.ask(3).params[0] == guess


def test_residuals_are_kept_and_a_bad_row_of_them_is_a_failure(create):
    study = create(residuals=3)
    study.tell(study.ask(4).ids, [[1, 2, 2], [1, 2], [1, np.nan, 2], None])
    study.add([[0, 0]], [[0, 0, 0.5]])
    history = study.history()
    np.testing.assert_equal(history.values, [9, np.nan, np.nan, np.nan, 0.25])
    np.testing.assert_equal(history.residuals, [[1, 2, 2], *[[np.nan] * 3] * 3, [0, 0, 0.5]])
    assert "2 residuals instead of 3" in history.reasons[1] and "NaN" in history.reasons[2]


def test_formulas_make_the_results_from_outputs_which_are_all_kept(create):
    limits = {"stiff": "f1 >= 80", "fits": "x0 + x1 <= 1"}
    study = create(value="2 * area", constraints=limits)
    batch = study.ask(4)
    assert (batch.x.sum(axis=1) <= 1).all()
    answers = [{"area": 1, "f1": 80, "modes": [1, 2]}, {"area": 0, "f1": 70, "modes": 3}, {"area": 4}, None]
    study.tell(batch.ids, answers)
    history, best = study.history(), study.optima()[0]
    np.testing.assert_equal(history.values, [2, 0, np.nan, np.nan])
    np.testing.assert_equal(history.outputs["area"], [1, 0, 4, np.nan])
    np.testing.assert_equal(history.outputs["modes"].tolist(), [[1, 2], 3, None, None])
    assert "f1" in history.reasons[2]
    assert (best.outputs, list(best.constraints)) == (answers[0], ["stiff", "fits"])
    assert "stiff" in best.at_limit and list(study.errors.constraints) == ["stiff", "fits"]


@pytest.mark.parametrize(
    ("formula", "answer"), [("y - measured", {"y": [3, 4]}), ("[3, 4] - measured + 0 * x0", {})]
)
def test_a_formula_makes_residuals_from_measurements(create, formula, answer):
    study = create(residuals=formula, measurements={"measured": [1, 1]})
    study.tell(study.ask(2).ids, [answer, None])
    np.testing.assert_equal(study.history().residuals, [[2, 3], [np.nan] * 2])


def test_retried_failures_go_out_again_on_the_same_budget(create):
    study = create(budget=4)
    first = study.ask(4)
    study.tell(first.ids, [None, 1, None, None], reasons=["licence", None, "mesh", "no Licence"])
    assert study.done and study.retry([]).tolist() == study.retry([1]).tolist() == []
    with pytest.raises(ValueError, match="unknown id 4"):
        study.retry([0, 4])
    assert study.retry(reason="licence").tolist() == [0, 3]
    assert (study.done, study.evaluations, study.retry().tolist()) == (False, 2, [2])
    again = study.ask(9)
    assert sorted(again.x.tolist()) == sorted(first.x[[0, 2, 3]].tolist())
    study.tell(again.ids, [2, 3, 4])
    assert (study.done, study.history().void.sum()) == (True, 3)


def test_a_withdrawn_point_is_no_optimum(create):
    study = create()
    study.tell(study.ask(1).ids, [5.0])
    assert study.add([[0, 0], [5, 5]], [-50, 7], outputs={"mass": [1, 2]}).tolist() == [1, 2]
    with pytest.raises(ValueError, match="not an added point"):
        study.withdraw([0, 1])
    assert (study.withdraw([1]).tolist(), study.withdraw([1]).tolist()) == ([1], [])
    assert study.optima()[0].value == 5 and study.remarks == []
    np.testing.assert_equal(study.history().outputs, {"mass": [np.nan, np.nan, 2]})


@pytest.mark.parametrize("noisy", [False, True])
def test_an_optimum_has_the_id_of_its_evaluation(create, noisy):
    study = create([(-2, 2)], budget=48, noisy=noisy)
    history = run_study(study, tilted_wells, 8).history()
    for optimum in [*study.optima(), *study.population()]:
        assert history.x[optimum.id].tolist() == optimum.x.tolist()
        # In a noisy study the value is a model's estimate, and has a standard error.
        tolerance = 4 * np.nan_to_num(optimum.standard_error)
        assert history.values[optimum.id] == pytest.approx(optimum.value, rel=1e-6, abs=tolerance)
    assert study.optima().to_pandas()["id"].tolist() == [optimum.id for optimum in study.optima()] != []
