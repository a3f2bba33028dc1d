"""Vectors of variables, and conditions on integers."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from aega_client import conversion
from aega_core import Choice, Integer, Optimizer, Ordered, Real
from aega_core.problem.space import Space
from aega_core.study.settings import Settings

SPACE = {"t": Real(0, 200, size=3), "n": Integer(1, 4), "metal": Choice(["steel", "brass"], size=2)}
PARAMS = {"t": [10.0, 20.0, 30.0], "n": 2, "metal": ["brass", "steel"]}
ROW = [10, 20, 30, 2, 1, 0]


def create_settings(space=SPACE, **options):
    return Settings.from_arguments(space, direction="minimize", budget=9, **options)


def test_a_vector_is_a_list_in_params_and_columns_in_a_table():
    study = Optimizer(SPACE, direction="minimize", budget=9, start=[PARAMS])
    batch = study.ask(1)
    assert batch.params == [PARAMS] and batch.x.tolist() == [ROW]
    study.tell(batch.ids, [1.0])
    assert study.optima()[0].params == PARAMS
    assert list(study.history().to_pandas())[:6] == ["t[0]", "t[1]", "t[2]", "n", "metal[0]", "metal[1]"]


FLAT = {"t[0]": 10, "t[1]": 20, "t[2]": 30, "n": 2, "metal[0]": "brass", "metal[1]": "steel"}


@pytest.mark.parametrize(
    "points",
    [
        PARAMS,
        [PARAMS],
        [PARAMS | {"t": np.array(PARAMS["t"])}],
        [FLAT],
        [ROW],
        pd.DataFrame([PARAMS]),
        pd.DataFrame([FLAT]),
        pd.Series(PARAMS),
        {name: [value] for name, value in PARAMS.items()},
    ],
)
def test_points_are_read_nested_or_flat(points):
    assert Space(SPACE).validate_points(points).tolist() == [ROW]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [PARAMS | {"t": [1, 300, 2]}]}, r"start\[0\]: t\[1\] = 300"),
        ({"start": [PARAMS | {"t": [1, 2]}]}, "t must be a list of 3 values"),
        ({"start": [PARAMS | {"t[0]": 1}]}, r"t\[0\] is given twice"),
        ({"start": [PARAMS | {"metal": ["steel", "tin"]}]}, r"metal\[1\] = 'tin'"),
        ({"value": "t[3]"}, r"t\[3\] is not among the 3 elements"),
        ({"value": "t"}, "gives a vector"),
        ({"value": "sum(pairwise_distances(t, t[:2]))"}, "different lengths"),
        ({"derived": {"t": "n"}}, "name of a variable"),
        ({"space": SPACE | {"t[1]": (0, 1)}}, r"t\[1\] is also an element"),
        ({"space": SPACE | {"w": Real(0, 1, when={"metal": "steel"})}}, r"such as metal\[0\]"),
        ({"space": SPACE | {"w": Real(0, 1, when={"n": [5]})}}, "names the option 5"),
    ],
)
def test_an_error_names_the_element(options, message):
    with pytest.raises(ValueError, match=message):
        create_settings(**options)


@pytest.mark.parametrize("size", [0, 2.5, True, "3", 10**9])
def test_a_size_must_be_a_count(size):
    with pytest.raises(ValueError, match="size must be"):
        Ordered([1, 2], size=size)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("sum(t) + t[0] + t[-1] + sum(t[1:])", 150),
        ("t[n]", 30),
        ('sum(metal == "steel") + 2 * (metal[0] == "brass") + 4 * (metal[-1] == "brass")', 3),
        ("min(pairwise_distances(t))", 10),
        ("dot(pairwise_distances(t, y), [1, 2, 3])", pdist([[10, 5], [20, 1], [30, 7]]) @ [1, 2, 3]),
    ],
)
def test_formulas_take_vectors(formula, expected):
    outcome = create_settings(value=formula).formulas.evaluate_run(np.array(ROW), {"y": [5, 1, 7]})
    assert outcome.value == pytest.approx(expected)


def test_no_point_breaks_a_constraint_on_pairwise_distances():
    space = {"x": Real(0, 1, size=5), "y": Real(0, 1, size=5)}
    constraints = {"apart": "pairwise_distances(x, y) >= 0.4"}
    batch = Optimizer(space, direction="minimize", budget=9, constraints=constraints, seed=1).ask(6)
    assert all(pdist(np.transpose([point["x"], point["y"]])).min() >= 0.4 for point in batch.params)


def test_a_condition_on_a_vector_applies_element_by_element():
    space = Space({"on": Choice([False, True], size=2), "t": Real(1, 9, size=2, when={"on": True})})
    assert space.to_params(space.validate_points([[0, 1, 5, 5]])) == [{"on": [False, True], "t": [1.0, 5.0]}]


@pytest.mark.parametrize(
    "layers", [Integer(1, 9), Integer(1, 9, log=True), Integer(1, 9, step=2), Ordered([1, 3, 5])]
)
def test_when_can_name_an_integer(layers):
    space = Space({"layers": layers, "depth": Real(1, 2, when={"layers": [3, 5]})})
    x = space.from_unit(np.random.default_rng(0).random((200, 2)))
    is_active = np.isin(x[:, 0], [3, 5])
    assert is_active.any() and ((x[:, 1] > 1) == is_active).all()
    assert (space.get_active_mask(x)[:, 1] == is_active).all()


def test_the_search_finds_the_number_of_layers():
    space = {"layers": Integer(1, 3), "a": (0, 1), "b": Real(0, 1, when={"layers": range(2, 4)})}
    study = Optimizer(space, direction="minimize", budget=120, seed=1)
    while not study.done:
        layers, a, b = (batch := study.ask(4)).x.T
        study.tell(batch.ids, (layers - 2) ** 2 + (a - 0.3) ** 2 + (b - 0.6) ** 2)
    assert study.optima()[0].x == pytest.approx([2, 0.3, 0.6], abs=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"interchangeable": [["t"]], "start": [PARAMS]},
        {"interchangeable": [[["t[0]", "metal[0]"], ["t[1]", "metal[1]"]]], "distinct_by": ["mass", "n"]},
        {"residuals": 2, "absolute_sigma": True, "specification": {"b": "f >= 1", "a": "n <= 3"}},
        {"constraints": {"centred": "offset == 0"}, "seed": 0, "within": 0},
        {"space": SPACE | {"w": Real(0, 1, size=2, when={"metal": "steel", "n": 2})}},
    ],
)
def test_settings_survive_json_and_the_proto(options):
    settings = create_settings(**options)
    message = conversion.settings_to_message(settings)
    assert [variable.name for variable in message.variables] == list(settings.space.names)
    for restored in (
        Settings.from_dict(json.loads(json.dumps(settings.to_dict()))),
        Settings.from_arguments(**settings.arguments),
        conversion.settings_from_message(message),
        conversion.settings_from_message(message, new=True),
    ):
        assert restored == settings != create_settings()
        assert restored.to_dict() == settings.to_dict()
