import json

import pandas as pd
import pytest

from aega_core import Choice, Optimum, Real
from aega_core.study.settings import Settings

SPACE = {"x": Real(0, 5), "metal": Choice(["steel", "brass"])}


def create_settings(direction="minimize", **options):
    return Settings.from_arguments(SPACE, direction=direction, budget=9, **options)


def test_settings_without_newer_options_keep_the_released_form():
    released = {
        "space": [
            {"name": "x", "type": "real", "low": 0.0, "high": 5.0, "log": False},
            {"name": "metal", "type": "choice", "choices": ["steel", "brass"]},
        ],
        **{"direction": "minimize", "budget": 9, "seed": None, "patience": None, "peaks": "all"},
        **{"method": {"name": "memetic"}, "constraints": 2, "noisy": False},
    }
    assert create_settings(constraints=2).to_dict() == released
    assert Settings.from_dict(released) == create_settings(constraints=2)


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": 0.01, "within": 0, "start": [{"metal": "brass", "x": 1}], "residuals": 3},
        {"value": "2 * area", "constraints": {"b": "x <= 4", "a": "f == 1"}},
        {"residuals": "y - seen", "measurements": pd.DataFrame({"seen": [1, 2.5]}), "constraints": 1},
    ],
)
def test_settings_survive_json(options):
    built = create_settings(**options)
    again = Settings.from_dict(json.loads(json.dumps(built.to_dict())))
    assert again == built != create_settings()
    assert Settings.from_arguments(**built.arguments) == built
    assert again.constraint_names == built.constraint_names


@pytest.mark.parametrize(
    "start",
    [
        [[1, 1]],
        [1, "brass"],
        {"metal": ["brass"], "x": [1]},
        [Optimum(None, {"metal": "brass", "x": 1}, 0, True)],
        {"metal": "brass", "x": 1},
        pd.DataFrame({"metal": ["brass"], "x": [1]}),
    ],
)
def test_a_guess_is_read_in_any_usual_form(start):
    assert create_settings(start=start).start == ((1.0, 1.0),)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": -1}, "resolution must be"),
        ({"within": float("nan")}, "within must be"),
        ({"start": [[6, 0]]}, r"start\[0\]: x = 6.0 is not a value"),
        ({"start": [{"x": 1}]}, "start: a point must have the keys"),
        ({"residuals": 10_001}, "residuals must be at most 10000"),
        ({"residuals": 2.5}, "residuals must be a whole number"),
        ({"residuals": 2, "direction": "maximize"}, 'direction must be "minimize"'),
        ({"residuals": 2, "value": "x"}, "value or residuals, not both"),
        ({"value": len}, "value must be a formula as text"),
        ({"constraints": ["x <= 1"]}, "names with their formulas"),
        ({"constraints": {"fits": len}}, "constraint fits must be a formula"),
        ({"measurements": {"seen": [1]}}, "measurements need a formula"),
        ({"value": "x", "measurements": {"x": [1]}}, "names of their own"),
        ({"value": "x", "measurements": {"seen": [1, float("inf")]}}, r"seen\[1\] is inf"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        create_settings(**options)


def test_a_misspelt_option_gets_a_suggestion():
    with pytest.raises(TypeError, match="did you mean residuals"):
        create_settings(residual=3)
