import dataclasses
import json
import pickle

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum, Ordered, Real
from aega_core.problem.space import Space
from aega_core.results.columns import build_record
from aega_core.results.optima import Optima


def create_optimum(value=1.0, params=None, converged=True, **fields):
    return Optimum(np.zeros(1), params or {"x": 0.5}, value, converged, **fields)


def test_it_prints_as_an_aligned_table():
    optima = Optima(
        [
            create_optimum(0.123456789, {"rate": 1e-7, "layers": 12345678, "metal": "steel"}),
            create_optimum(-20.0, {"rate": 0.25, "layers": 3, "metal": "鋼"}),
        ]
    )
    assert str(optima).splitlines() == [
        "#     value   rate    layers  metal",
        "1  0.123457  1e-07  12345678  steel",
        "2       -20   0.25         3     鋼",
    ]


def test_doubts_get_columns_of_their_own():
    optima = Optima(
        [
            create_optimum(standard_error=0.123),
            create_optimum(converged=False),
            create_optimum(feasible=False),
        ]
    )
    assert [line.split() for line in repr(optima).splitlines()] == [
        ["#", "value", "±", "x", "note"],
        ["1", "1", "0.12", "0.5"],
        ["2", "1", "0", "0.5", "not", "converged"],
        ["3", "1", "0", "0.5", "infeasible"],
    ]


def test_a_long_list_is_cut_unless_all_rows_are_asked_for():
    optima = Optima([create_optimum()] * 1200)
    assert str(optima).splitlines()[51:] == ["... and 1,150 more"]
    assert "... and 1,150 more" in optima._repr_html_()
    assert len(optima.table().splitlines()) == 1201
    assert len(optima.table(2).splitlines()) == 4


def test_an_empty_list_says_why():
    optima = Optimizer([(0, 1)], direction="minimize", budget=5).optima()
    assert optima == []
    assert "nothing feasible" in str(optima)
    assert "nothing feasible" in optima._repr_html_()


def test_it_is_still_a_list():
    optima = Optima([create_optimum(1.0), create_optimum(2.0), create_optimum(3.0)])
    assert isinstance(optima, list)
    assert str(optima[1:]).splitlines()[1].split() == ["1", "2", "0.5"]
    assert optima[-1].value == 3
    assert json.dumps(optima, default=lambda entry: entry.value) == "[1.0, 2.0, 3.0]"
    assert str(pickle.loads(pickle.dumps(optima))) == str(optima)


def test_names_and_choices_stay_text():
    optima = Optima([create_optimum(params={"<b>\n": "\x1b[2J<script>"})])
    assert str(optima).split() == ["#", "value", "<b>\\n", "1", "1", "\\x1b[2J<script>"]
    assert "<th>&lt;b&gt;\\n</th>" in optima._repr_html_()
    assert "<td>\\x1b[2J&lt;script&gt;</td>" in optima._repr_html_()


def create_optima(space, rows, values, **fields):
    space = Space(space)
    x = np.array(rows, dtype=float)
    extras = [{name: column[row] for name, column in fields.items()} for row in range(len(x))]
    entries = zip(x, space.to_params(x), values, extras, strict=True)
    return Optima((Optimum(*entry, True, **extra) for *entry, extra in entries), space)


def test_outputs_constraints_and_what_holds_an_optimum_are_shown():
    space = {"cool": Choice(["none", "fan"]), "size": Real(1, 3, when={"cool": ["fan"]})}
    optima = create_optima(
        space,
        [[1, 3], [0, 1]],
        [1.0, 2.0],
        outputs=[{"heat": 80.0, "modes": [1.0, 2.0, 3.0, 4.0]}, {"heat": 70.0}],
        constraints=[{"heat": 0.0}, {"heat": -10.0}],
        at_limit=[["heat"], []],
        on_bound=[["size"], []],
    )
    assert str(optima).splitlines() == [
        "#  value  cool  size  heat                  modes  heat_  note",
        "1      1   fan     3    80  [1, 2, 3, … 4 in all]      0  at limit: heat; on bound: size",
        "2      2  none     -    70                      -    -10",
        "On a bound: size (optimum 1). A wider range may do better. To keep the runs, use --revise "
        "or `revised`.",
    ]


def test_the_rows_of_one_curve_stand_together_and_are_called_one_answer():
    flat = [["x0"], [], ["x0"]]
    lines = str(
        create_optima([(0, 9)], [[1], [5], [2]], [0.0] * 3, flat=flat, flat_group=[1, 0, 1])
    ).splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["1", "3", "2"]
    assert lines[4].startswith("Optima 1, 3 are one answer: x0 can change")


def get_coordinates(optima):
    return [optimum.x[0] for optimum in optima]


@pytest.mark.parametrize(
    ("x", "values", "picked"),
    [
        ([5, 5.1, 4.9, 0, 10], [1.0, 1.01, 1.02, 1.03, 1.04], [5, 0, 10]),
        ([5, 5.1, 3, 7, 0], [1.0, 1.01, 1.02, 1.03, 500.0], [5, 3, 7]),
        ([5, 4, 6, 0, 10], [1e-20, 1e-18, 1e-15, 1e-12, 1e-9], [5, 0, 10]),
        ([5, 4, 6, 0, 10], [-7.0] * 5, [5, 0, 10]),
        ([5, 5, 5, 5], [0.0] * 4, [5, 5, 5]),
    ],
    ids=["near twins", "far but poor", "all zero", "all equal", "one place"],
)
def test_a_shortlist_is_good_and_different(x, values, picked):
    shortlist = create_optima([(0, 10)], np.c_[x], values).shortlist(3)
    assert get_coordinates(shortlist) == picked
    assert len(set(map(id, shortlist))) == 3


def test_a_shortlist_measures_each_variable_in_its_own_way():
    assert get_coordinates(
        create_optima([Real(0, 360, periodic=True)], np.c_[[1, 359, 90]], [0.0] * 3).shortlist(2)
    ) == [
        1,
        90,
    ]
    assert get_coordinates(
        create_optima([Real(1e-3, 100, log=True)], np.c_[[1, 20, 1e-3]], [0.0] * 3).shortlist(2)
    ) == [
        1,
        1e-3,
    ]
    options = create_optima([Choice(range(20)), (0, 1)], [[0, 0], [19, 0], [1, 0.2]], [0.0] * 3)
    assert get_coordinates(options.shortlist(2)) == [0, 1]


def test_a_shortlist_takes_one_point_of_a_curve_before_a_second():
    optima = create_optima([(0, 10)], np.c_[[0, 10, 1]], [0.0] * 3, flat_group=[1, 1, 0])
    assert get_coordinates(optima.shortlist(2)) == [0, 1]


def test_a_shortlist_can_differ_in_the_users_own_terms():
    optima = create_optima([(-9, 9)], np.c_[[5, -5, 2]], [0.0] * 3)
    assert get_coordinates(optima.shortlist(2, by=lambda optimum: abs(optimum.x))) == [5, 2]
    with pytest.raises(ValueError, match="by must give"):
        optima.shortlist(2, by=lambda optimum: "text")


def test_a_shortlist_of_few_is_all_of_them_and_k_is_checked():
    optima = create_optima([(0, 10)], np.c_[[1, 2]], [0.0, 1.0])
    assert optima.shortlist(5) == optima
    assert optima.shortlist(1) == optima[:1]
    assert Optima().shortlist(3) == []
    with pytest.raises(ValueError, match="k must be a whole number"):
        optima.shortlist(0)


def test_frames_have_real_types_and_go_back_in():
    pandas = pytest.importorskip("pandas")
    space = {
        "value": Real(0, 1),
        "n": Integer(0, 9),
        "metal": Choice(["iron", "tin"]),
        "ohm": Ordered([100, 120]),
        "gap": Choice([1, None]),
    }
    options = {"direction": "minimize", "budget": 5, "value": "mass", "constraints": {"stiff": "f1 >= 80"}}
    study = Optimizer(space, **options)
    answers = [{"mass": 2, "f1": 90, "modes": [1, 2]}, None, {"mass": 1, "f1": 99}]
    ids = study.add([[0.5, 3, 1, 120, 1], [0.1, 4, 0, 100, 0], [0.9, 9, 0, 100, 0]], answers)
    study.withdraw(ids[2:])
    study.ask(1)
    history, optima = study.history().to_pandas(), study.optima().to_pandas()
    assert history.index.tolist() == [0, 1, 3]
    assert history["pending"].tolist() == [False, False, True]
    for frame in (history, optima):
        first = frame.iloc[0]
        assert first[[*space, "value_", "f1"]].tolist() == [0.5, 3, "tin", 120, None, 2, 90]
        assert list(first["modes"]) == [1, 2]
        assert first["stiff"] < 0
        assert frame["n"].dtype == frame["ohm"].dtype == np.int64
        assert pandas.api.types.is_string_dtype(frame["metal"])
    other = Optimizer(space, **options)
    other.add(optima[list(space)], optima[["mass", "f1"]])
    assert other.optima()[0].params == study.optima()[0].params
    assert list(Optimizer(space, **options).optima().to_pandas())[:6] == [*space, "value_"]


def test_every_field_of_an_optimum_reaches_frames_and_records():
    pytest.importorskip("pandas")
    named = {"constraints": {"stiff": 0.0}, "at_limit": ["stiff"], "prices": {"stiff": 2.5}}
    optimum = Optimum(np.ones(1), {"a": 1.0}, 3.0, True, visits=4, equivalent_count=6, **named)
    optima = Optima([optimum])
    row = optima.to_pandas().iloc[0]
    assert row[["a", "value", "visits", "price_stiff", "equivalent_count"]].tolist() == [1, 3, 4, 2.5, 6]
    assert {"x", *build_record(optimum)} == {field.name for field in dataclasses.fields(Optimum)}
    assert optima.table().split()[:5] == ["#", "value", "a", "stiff", "equivalents"]
