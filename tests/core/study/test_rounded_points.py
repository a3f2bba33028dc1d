import numpy as np
import pytest

from aega_core import Integer, Optimizer, Real
from aega_core.study.rounded_points import snap_to_constraints
from aega_core.study.settings import Settings


def snap(point, *formulas, c=None):
    space = {"a": (0, 100), "b": (0, 100), "c": c or Real(0, 100), "heat": (20, 90)}
    constraints = {f"g{index}": formula for index, formula in enumerate(formulas)}
    settings = Settings.from_arguments(space, direction="maximize", budget=9, constraints=constraints)
    snapped = snap_to_constraints(settings, np.array([[*point, 61.5]], dtype=float))
    assert snapped[0, 3] == 61.5
    return snapped[0, :3].tolist(), settings.formulas.known.is_feasible(snapped)[0]


@pytest.mark.parametrize(
    ("point", "formulas"),
    [
        ([33.3, 33.3, 33.3], ["a + b + c == 100"]),
        ([33, 33, 33], ["a + b + c == 100"]),
        ([33.3, 33.33, 33.3], ["a + b + c == 100"]),
        ([66.7, 16.7, 16.7], ["a + b + c == 100"]),
        ([66.7, 16.7, 16.7], ["a + b + c <= 100"]),
        ([0.33, 0.33, 0.33], ["a + b + c == 1", "a <= 50"]),
        ([66.7, 33.3, 0], ["a + b + c == 100", "a == 2 * b"]),
        ([7.07, 7.07, 0], ["a^2 + b^2 == 100"]),
    ],
)
def test_a_constraint_is_met_to_the_digits_given(point, formulas):
    snapped, is_feasible = snap(point, *formulas)
    decimals = [len(str(number).partition(".")[2]) for number in point]
    assert is_feasible and list(map(round, snapped, decimals, strict=True)) == point
    assert [number == 0 for number in snapped] == [number == 0 for number in point]


@pytest.mark.parametrize(
    ("point", "formula"),
    [
        ([33.3, 33.3, 33.2], "a + b + c == 100"),
        ([33.31, 33.31, 33.31], "a + b + c == 100"),
        ([50, 30, 19.5], "a + b + c == 100"),
        ([1, 1, 0], "a + b + c == 1"),
        ([7, 8, 0], "a^2 + b^2 <= 100"),
        ([1, 2, 0], "sqrt(a - b) <= 5"),
    ],
)
def test_a_real_violation_stays(point, formula):
    assert snap(point, formula) == (point, False)


def test_a_stepped_variable_does_not_move():
    snapped, is_feasible = snap([33.47, 33.5, 33], "a + b + c == 100", c=Integer(0, 100))
    assert is_feasible and snapped[2] == 33


def test_a_rounded_point_that_is_added_can_be_listed():
    space = dict.fromkeys("abc", (0, 100))
    optimizer = Optimizer(space, direction="maximize", budget=9, constraints={"total": "a + b + c == 100"})
    optimizer.add([[33.3, 33.3, 33.3], [50, 25, 25]], [8, 3])
    assert optimizer.optima()[0].value == 8
