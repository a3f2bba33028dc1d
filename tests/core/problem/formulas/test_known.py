import numpy as np
import pytest

from aega_core import Choice, Integer, Ordered, Real
from aega_core.study.settings import Settings

PLANE = {"x": (-2, 2), "y": (-2, 2)}
# The variables, the constraints, and the same in Python.
CASES = {
    "half plane": (PLANE, ["x + y <= -1"], lambda x, y: x + y <= -1),
    "circle": (PLANE, ["x**2 + y**2 == 1"], lambda x, y: abs(x * x + y * y - 1) < 1e-11),
    "tiny disc": (PLANE, ["hypot(x - 1, y) <= 1e-4"], lambda x, y: np.hypot(x - 1, y) <= 1e-4),
    "one corner": (PLANE, ["x + y >= 4"], lambda x, y: x + y >= 4),
    "either side": (PLANE, ["x < -1.9 or x > 1.9"], lambda x, y: abs(x) > 1.9),
    "no root": (PLANE, ["sqrt(x - 1) <= 0.5"], lambda x, y: 1 <= x <= 1.25),
    "two inequalities": (PLANE, ["x + y <= 1", "x + y >= 1"], lambda x, y: abs(x + y - 1) < 1e-11),
    "all equal": ([(0, 1)] * 3, ["x0 == x1 == x2"], lambda *x: np.ptp(x) < 1e-9),
    "fractions": ([(0, 1)] * 12, ["sum(x) == 1"], lambda *x: abs(sum(x) - 1) < 1e-11),
    "blend": (
        [(0, 1)] * 5,
        ["sum(x) == 1", "x0 >= 2 * x1", "dot(x, [9, 1, 5, 7, 3]) <= 4"],
        lambda *x: abs(sum(x) - 1) < 1e-11 and x[0] >= 2 * x[1] and np.dot(x, [9, 1, 5, 7, 3]) <= 4,
    ),
    "sorted": ([(0, 1)] * 10, ["diff(x) >= 0.05"], lambda *x: np.diff(x).min() >= 0.05),
    "log": (
        [Real(1e-9, 1e3, log=True)] * 2,
        ["x0 * x1 == 1e-12"],
        lambda a, b: abs(a * b / 1e-12 - 1) < 1e-9,
    ),
    "angle": ([Real(0, 360, periodic=True)], ["cos(radians(x0)) > 0.99"], lambda t: min(t, 360 - t) < 8.2),
    "tenths": ([Real(0, 1, step=0.1)] * 4, ["sum(x) == 1"], lambda *x: round(10 * sum(x)) == 10),
    "integers": ([Integer(0, 100)] * 30, ["sum(x) == 100"], lambda *x: sum(x) == 100),
    "large": ([Integer(0, 2**31)] * 2, ["x0 - x1 == 12345"], lambda a, b: a - b == 12345),
    "coins": (
        [Integer(0, 999)] * 3,
        ["dot(x, [7, 11, 13]) == 500"],
        lambda *x: np.dot(x, [7, 11, 13]) == 500,
    ),
    "strict": ([Integer(0, 3)] * 4, ["x0 < x1 < x2 < x3"], lambda *x: x == (0, 1, 2, 3)),
    "bits": ([Choice([0, 1])] * 50, ["sum(x) == 3"], lambda *x: sum(x) == 3),
    "many digits": ([Integer(0, 9)] * 200, ["sum(x) == 20"], lambda *x: sum(x) == 20),
    "mixed": (
        {"n": Integer(1, 50), "pitch": Real(1, 1.1), "ohms": Ordered([10, 22, 47])},
        ["n * pitch == 20.5", "ohms * n > 800"],
        lambda n, pitch, ohms: abs(n * pitch - 20.5) < 1e-9 and ohms == 47,
    ),
    "choices": (
        {
            "metal": Choice(["steel", "brass", "tin"]),
            "t": Real(0, 1),
            "fin": Real(0, 1, when={"metal": "tin"}),
        },
        ["metal != 'steel'", "t + fin >= 1.5"],
        lambda metal, t, fin: metal == "tin" and t + fin >= 1.5,
    ),
}


def create_settings(space, formulas, **options):
    constraints = {f"rule{index}": formula for index, formula in enumerate(formulas)}
    return Settings.from_arguments(space, direction="minimize", budget=9, constraints=constraints, **options)


@pytest.mark.parametrize("case", CASES)
def test_every_repaired_point_meets_the_constraints_and_then_stays(case):
    space, formulas, holds = CASES[case]
    task = create_settings(space, formulas).task
    u = np.random.default_rng(1).random((20, task.space.dimensions))
    u[:3] = [[0], [0.5], [1]]
    mended = task.known.repaired(u)
    assert all(holds(*point.values()) for point in task.space.to_params(task.space.from_unit(mended)))
    assert (task.known.constraints(mended) <= 0).all()
    np.testing.assert_array_equal(task.known.repaired(mended), mended)


def test_repair_goes_to_the_nearest_point_and_leaves_other_variables_alone():
    task = create_settings({**PLANE, "z": (0, 1)}, ["x^2 + y^2 == 1"]).task
    x = task.space.from_unit(task.known.repaired(task.space.to_unit(np.array([[1.2, 1.6, 0.3]]))))
    np.testing.assert_allclose(x, [[0.6, 0.8, 0.3]], atol=1e-6)
    simplex = create_settings([(0, 1)] * 3, ["sum(x) == 1"]).task.known
    np.testing.assert_allclose(simplex.repaired(np.array([[0.9, 0.7, 0.1]])), [[0.6, 0.4, 0]], atol=1e-6)


def test_repair_switches_off_few_more_bits_than_it_must():
    task = create_settings([Choice([0, 1])] * 100, ["sum(x) <= 10"]).task
    x = task.space.from_unit(task.known.repaired(np.random.default_rng(0).random((10, 100))))
    assert 8 <= x.sum(axis=1).mean() <= 10


def test_rounding_does_not_break_a_limit_that_a_grid_meets_exactly():
    known = create_settings([Real(0, 1, step=0.1)] * 2, ["x0 + x1 <= 0.3"]).task.known
    assert known.is_feasible(np.array([[0.1, 0.2], [0.2, 0.2]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("space", "formulas", "words"),
    [
        (PLANE, ["x + y >= 5"], r"was found to meet the constraint rule0 \(x \+ y >= 5\)"),
        (PLANE, ["x < 2", "x >= 1", "x + 1 <= y - 1"], "constraints rule1 .* and rule2"),
        (PLANE, ["x + y >= 5", "x < 1"], r"the constraint rule0 \(x \+ y >= 5\)\."),
        (PLANE, ["x^2 + y^2 == -1"], "rule0"),
        (PLANE, ["1 > 2"], "no point within the bounds meets"),
        ([Integer(0, 9)] * 2, ["2 * x0 + 4 * x1 == 7"], "no point within the bounds meets"),
        ([Real(1, 1)], ["x0 > 2"], "rule0"),
    ],
)
def test_constraints_that_nothing_meets_are_refused_at_once(space, formulas, words):
    with pytest.raises(ValueError, match=words):
        create_settings(space, formulas)


def test_a_guess_must_meet_the_constraints_but_may_be_typed_with_few_digits():
    thirds = create_settings([(0, 1)] * 3, ["sum(x) == 1"], start=[[0.33333] * 3, [0.5, 0.25, 0.25]])
    assert sum(thirds.start[0]) == pytest.approx(1, abs=1e-12)
    assert thirds.start[1] == (0.5, 0.25, 0.25)
    with pytest.raises(ValueError, match=r"start\[0\] breaks the constraint rule0"):
        create_settings([(0, 1)] * 3, ["sum(x) == 1"], start=[[0.5] * 3])


def test_a_guess_leads_to_a_region_that_no_search_would_find():
    needle = ["(abs(x - 0.123) < 1e-7) == 1"]
    task = Settings.from_dict(create_settings(PLANE, needle, start=[[0.123, 0]]).to_dict()).task
    assert task.known.is_feasible_unit(task.known.repaired(np.array([[0.9, 0.9]]))).all()


def test_only_what_needs_no_output_is_known():
    built = create_settings(PLANE, ["f == 1", "x <= 1", "x == y"], value="sqrt(x)")
    known, u = built.task.known, built.space.to_unit(np.array([[0.25, 0.5], [-1, 0]]))
    assert known.columns.tolist() == [1, 2, 4]
    np.testing.assert_allclose(known.constraints(u)[0], [-0.75, -0.25, 0.25], atol=1e-8)
    assert known.fitness(u).tolist() == [-0.5, -np.inf]
    assert create_settings(PLANE, ["x <= 1"]).task.known.fitness(u) is None
    assert create_settings(PLANE, ["f <= 1"]).task.known is None


@pytest.mark.parametrize(
    ("formulas", "tolerances"),
    [
        (["r <= 2", "r>=2.0"], [2e-4, 2e-4]),
        (["x^2 + y^2 <= 1", "x > 0", "1 <= x^2+y^2"], [1e-9, 0, 1e-9]),
        (["c >= 1e-20", "c <= 2e-20"], [0, 0]),
        ([f"{'r + ' * 30}a <= 1", f"{'r + ' * 30}b >= 1"], [0, 0]),
    ],
)
def test_two_opposite_inequalities_are_an_equality(formulas, tolerances):
    assert list(create_settings(PLANE, formulas).tolerances) == pytest.approx(tolerances)
