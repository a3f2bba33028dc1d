import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aega_core import Choice, Integer, Ordered, Real
from aega_core.study.settings import Settings

SPACE = {
    "a": Real(-5, 5),
    "width": Real(0, 5),
    "lambda": Real(0, 9),
    "half-length": Real(0, 9),
    "n": Integer(0, 9),
    "metal": Choice(["steel", "brass", None]),
    "coat": Choice(["paint", "brass"]),
    "bolts": Choice([4, 8]),
    "size": Ordered(["S", "M", "L"]),
}
POINT = {"a": 3, "width": 2, "lambda": 4, "half-length": 5, "n": 2}
POINT |= {"metal": "brass", "coat": "brass", "bolts": 8, "size": "M"}
OUTPUTS = {"f1": 90.0, "y": [1.0, 4.0, 2.0], "time": np.array([0, 1, 2]), "max stress": 7, "height": 1}


def create_settings(**options):
    return Settings.from_arguments(SPACE, direction="minimize", budget=9, **options)


def evaluate_formula(outputs=OUTPUTS, **options):
    built = create_settings(**options)
    return built.formulas.evaluate_run(built.space.validate_points(POINT)[0], outputs)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("1 + 2 * a - 4 / 2 - 1", 4),
        ("-a^2 + 2^-1 + 2**3**2", 503.5),
        ("2 * a^2", 18),
        ("7 // 2 + 7 % 4 + 1e-1 + .5 + 1_000", 1006.6),
        ("2 × a − 1", 5),
        ("lambda * half-length + `half-length` - `max stress`", 18),
        ("sqrt(lambda) + log(8, 2) + ln(e) + cos(pi) + abs(-a) + round(2.26, 1)", 10.3),
        ("min(a, width, 9) + max(y) + sum(y) + len(y) + norm(3, 4)", 21),
        ("y[0] + y[-1] + sum(y[1:]) + time[argmax(y)] + y[n]", 12),
        ("interp(0.5, time, y) + trapezoid(y, time) + dot(y, time) + sum(diff(y))", 17),
        ("7850 if metal == 'steel' else 8500 if metal == \"brass\" else 0", 8500),
        ("where(metal != None, bolts, 0) + if(a > 9, 1, 2)", 10),
        ("(metal in ['steel', 'brass']) + (n not in (1, 2)) + (metal == coat) + (bolts == 8)", 3),
        ("(size > 'S') + (size >= 'L') + (1 < a <= 3) + (1 < a < 3) + (not a < 3)", 3),
        ("(a > 9 and sqrt(-a) > 1) + (a > 1 or sqrt(-a) > 1) + all(y > 0) + any(y > 9)", 2),
        ("sqrt(a) if a > 5 else (absent if a > 4 else 1)", 1),
        ("height +\n 1 / (1 + exp(1000 * a))", 1),
        (" + ".join(["a"] * 5000), 15000),
    ],
    ids=lambda case: str(case)[:30],
)
def test_a_formula_means_what_it_says(formula, value):
    assert evaluate_formula(value=formula) == (pytest.approx(value), None, None, None)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("", "it is empty"),
        ("2a", r"a sign such as \* is missing"),
        ("(a + 1", r"'\)' is missing"),
        ("mass = a", "write ==, <= or >= to compare"),
        ("a²", r"write \^2"),
        ("1,5 * a", "the decimal mark is a point"),
        ("a(1 + n)", "for a product"),
        ("np.sqrt(a)", "no prefix"),
        ("sqr(a)", "no function sqr .did you mean sqrt"),
        ("sqrt(a, 2)", "sqrt takes 1 argument, not 2"),
        ("2 * widht", "widht .did you mean width"),
        ("2 * Width", "Width .did you mean width"),
        ("2 * metal", "metal holds text"),
        ("metal == 'stel'", "no option 'stel' .did you mean steel"),
        ("metal == steel", "an option goes in quotes"),
        ("metal < 'steel'", "metal holds text"),
        ("[a, width]", "gives a vector"),
        ("sum([a, n] + [1, 2, 3])", "different lengths: 2 and 3"),
        ("y[a:]", "fixed whole numbers"),
        ("a.__class__", "cannot read '.'"),
        ("open('file')", "no function open"),
        ("__import__('os')", "no function __import__"),
        ("sum([a for a in y])", "unexpected 'for'"),
        ("9**9**9", "too large"),
        ("1e999", "too large"),
        ("(" * 5000 + "a" + ")" * 5000, "nested more than"),
        ("-" * 5000 + "a", "nested more than"),
        ("y" + "[:]" * 5000, "nested too deeply"),
        ("(0 < " * 25 + "a" + " < 1)" * 25, "too long"),
        ("a+" * 30_000 + "a", "longer than 50000 characters"),
    ],
    ids=lambda case: str(case)[:30],
)
def test_a_formula_that_cannot_work_is_refused_before_any_run(formula, words):
    with pytest.raises(ValueError, match=words):
        create_settings(value=formula)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("1 + sqrt(width - a)", "value: sqrt(width - a) is the root of a negative number (width - a is -1)"),
        ("(-f1)^0.5", "is the root of a negative number"),
        ("f1 / (a - 3)", "f1 / (a - 3) divides by zero"),
        ("log(a - 3)", "logarithm of a number that is not positive"),
        ("f1**f1**f1", "is too large"),
        ("2 * heigth", "the output heigth is missing (did you mean height?)"),
        ("y[3]", "y[3] is not among the 3 elements"),
        ("f1[0]", "f1[0] needs a vector"),
        ("y", "got 3 numbers in place of 1"),
        ("sum(y - [1, 2])", "different lengths: 2 and 3"),
        ("interp(a, time, y)", "reads outside its table"),
        ("sqrt(-1 - a) if a > 9 else log(-f1)", "log(-f1) is the logarithm"),
    ],
)
def test_an_evaluation_fails_with_its_reason(formula, reason):
    failed = evaluate_formula(value=formula)
    assert math.isnan(failed.value)
    assert reason in failed.reason


def test_outputs_that_are_not_what_a_formula_needs_fail_the_evaluation():
    assert "must be a number or a list" in evaluate_formula({"f1": "high"}, value="f1").reason
    assert "must be a number or a list" in evaluate_formula({"y": []}, value="sum(y)").reason
    assert "missing or NaN" in evaluate_formula({"f1": math.nan}, value="f1 > 0").reason
    assert "write `e` in backticks" in evaluate_formula({"e": 1.0}, value="2 * e").reason
    assert evaluate_formula({"e": 1.0}, value="2 * `e`").value == 2
    many = "+".join(["sum(y * y)"] * 2000)
    assert "too much computing" in evaluate_formula({"y": np.ones(100_000)}, value=many).reason


def test_declared_outputs_show_any_misspelt_name():
    formulas = create_settings(value="2 * aera", constraints={"stiff": "f1 >= 80"}).formulas
    assert formulas.outputs == ("aera", "f1")
    with pytest.raises(ValueError, match=r"value uses aera.*did you mean area"):
        formulas.check_outputs(["area", "f1"])


def test_the_variables_of_a_list_of_bounds_are_also_the_vector_x():
    built = Settings.from_arguments(
        [(0, 9)] * 3, direction="minimize", budget=9, value="sum(x^2) + x[1] + x2"
    )
    assert built.formulas.evaluate_run(np.array([1.0, 2, 3]), {}).value == 19


def test_residuals_come_from_a_vector_and_measurements():
    table = {"t": [0.5, 1.5], "seen": [2.0, 4.0]}
    fit = evaluate_formula(residuals="interp(t, time, y) - seen", measurements=table)
    assert (fit.value, fit.residuals.tolist()) == (1.25, [0.5, -1])
    assert create_settings(residuals=["y[:3]", "f1 - 80", "a"]).residuals == 5
    assert (
        "different lengths: 1 and 2"
        in evaluate_formula({"y": [1]}, residuals="y - seen", measurements=table).reason
    )
    assert evaluate_formula({"residuals": [3, 4]}, residuals=2, constraints={"c": "a < 4"}).value == 25
    with pytest.raises(ValueError, match="how many there are"):
        create_settings(residuals="y - 1")


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("f1 >= 80", -10),
        ("f1 <= 80", 10),
        ("80 <= f1 <= 95", -5),
        ("f1 < 70 or a > 1", -2),
        ("y <= 3", 1),
        ("f1 <= 80 if metal == 'brass' else f1 <= 99", 10),
        ("f1 <= 80 if metal == 'steel' else true", -1),
        ("f1 == 100", -10),
        ("y == 3", -2),
        ("f1 == 40 * a", -0.25),
    ],
)
def test_a_constraints_number_tells_how_far_it_is_from_its_limit(formula, column):
    assert evaluate_formula({**OUTPUTS, "value": 1}, constraints={"c": formula}).constraints == pytest.approx(
        [column]
    )


@pytest.mark.parametrize(
    "formula", ["f1 == 100.004", "f1 - 100.004 == 0", "f1 == a * 33.3347", "f1 / 100.004 == 1"]
)
def test_a_five_digit_simulator_can_meet_an_equality(formula):
    built = create_settings(value="a", constraints={"tuned": formula, "other": "f1 > 0"})
    x = built.space.validate_points(POINT)[0]
    columns = np.array(
        [built.formulas.evaluate_run(x, {"f1": f1}).constraints for f1 in (99.98, 100.0, 100.02)]
    )
    assert (built.compute_excess(columns) <= 0).all(axis=1).tolist() == [False, True, False]
    assert (built.to_inequalities(columns) > 0).tolist() == [
        [False, False, True],
        [False] * 3,
        [True, False, False],
    ]
    assert (built.task.constraints, built.task.equalities) == (3, ((0, 2),))


def test_a_constraint_must_compare():
    with pytest.raises(ValueError, match=r"constraint stiff = '80 - f1': .* as in 80 - f1 <= 0"):
        create_settings(constraints={"stiff": "80 - f1"})


def test_settings_with_formulas_can_go_to_another_process():
    built = create_settings(value="max(y) * a", constraints={"fits": "a + width == 1"})
    assert pickle.loads(pickle.dumps(built)) == built


WORDS = ["a", "n", "y", "f1", "metal", "size", "'M'", "'steel'", "None", "0", "2", "1.5", "nothing", "[1, 2]"]
SHAPES = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "/", "^", "%", "<", ">=", "==", "!=", "and", "or")),
    *("-{}", "(not {})", "({} if {} else {})", "{}[{}]", "{}[{}:{}]", "[{}, {}]", "({} in [{}, {}])"),
    *(f"{name}({{}})" for name in ("sqrt", "sum", "max", "len", "diff", "argmax", "all", "cumsum")),
    *("interp({}, {}, {})", "dot({}, {})", "round({}, {})", "clip({}, {}, {})"),
]


def _combined(parts):
    return st.builds(str.format, st.sampled_from(SHAPES), parts, parts, parts)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.recursive(st.sampled_from(WORDS), _combined, max_leaves=9))
def test_any_formula_is_refused_or_gives_a_number_or_a_reason(formula):
    try:
        built = create_settings(value=formula)
    except ValueError as error:
        assert str(error).startswith("value")
        return
    x = built.space.from_unit(np.random.default_rng(0).random((3, len(SPACE))))
    outcomes = [built.formulas.evaluate_run(row, OUTPUTS) for row in x]
    assert all(math.isfinite(one.value) == (one.reason is None) for one in outcomes)
    if known := built.task.known:
        fitness = [-math.inf if one.reason else -one.value for one in outcomes]
        assert known.fitness(built.space.to_unit(x)) == pytest.approx(fitness)
