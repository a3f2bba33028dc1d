import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum, Ordered, Real
from aega_core.estimates import outlook, peak_widths
from aega_core.problem.space import Space
from aega_core.results.bounds import find_variables_on_bound
from aega_core.results.flat import compute_flatness
from aega_core.results.notes import build_remarks
from aega_core.study.settings import Settings

POSITIVE, SQUARE = [(1, 6)] * 2, [(-2, 2)] * 2
HYPERBOLA = [[1.5, 4], [2, 3], [3, 2], [5, 1.2]]
BOTH = ["x0", "x1"]


def evaluate_product(x):
    return (x[:, 0] * x[:, 1] - 6) ** 2


def estimate_flatness(f, space, optimum_points, constraint=None, digits=17, each=25):
    """Each optimum's flat names and group, from points at shrinking distances, as a solver leaves them."""
    settings = Settings.from_arguments(
        space, direction="minimize", budget=1, constraints=int(bool(constraint))
    )
    space, rng, optimum_points = (
        settings.space,
        np.random.default_rng(0),
        np.array(optimum_points, dtype=float),
    )
    near = (
        rng.normal(size=(len(optimum_points), each, space.dimensions))
        * np.geomspace(0.1, 1e-3, each)[:, None]
    )
    climbs = (space.to_unit(optimum_points)[:, None] + near).reshape(-1, space.dimensions)
    x = np.vstack([optimum_points, space.from_unit(np.vstack([climbs, rng.random((30, space.dimensions))]))])
    values = np.array([float(f"{value:.{digits}g}") for value in f(x)])
    limits = constraint(x)[:, None] if constraint else np.zeros((len(x), 0))
    return [
        tuple(found)
        for found in compute_flatness(
            settings, x, values, limits, optimum_points, values[: len(optimum_points)]
        )
    ]


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (evaluate_product, {}),
        (lambda x: 1e-12 * evaluate_product(x), {}),
        (lambda x: 10 + evaluate_product(x), {"digits": 5}),
        (lambda x: evaluate_product(x) ** 0.5, {}),
        (lambda x: x.prod(axis=1), {"constraint": lambda x: 6 - 1e-12 - x.prod(axis=1)}),
    ],
    ids=["smooth", "tiny values", "five digits", "a crease", "along a constraint"],
)
def test_a_curve_is_one_group(f, options):
    assert estimate_flatness(f, POSITIVE, HYPERBOLA, **options) == [(BOTH, 1)] * 4


def test_separate_curves_are_separate_groups_and_a_determined_variable_is_not_flat():
    optimum_points = [[*pair, sign] for sign in (-1, 1) for pair in HYPERBOLA]
    found = estimate_flatness(
        lambda x: evaluate_product(x) + (x[:, 2] ** 2 - 1) ** 2, [*POSITIVE, (-2, 2)], optimum_points
    )
    assert found == [(BOTH, 1)] * 4 + [(BOTH, 2)] * 4


def test_a_local_search_that_stopped_just_short_of_a_curve_belongs_to_it():
    assert estimate_flatness(evaluate_product, POSITIVE, [*HYPERBOLA, [4, 1.51]]) == [(BOTH, 1)] * 5


def test_a_variable_without_effect_is_flat_at_a_peak_with_one_local_search():
    optimum_points = [[-1, -1.5], [-1, 0], [-1, 1.5], [1, 0.5]]
    assert estimate_flatness(lambda x: (x[:, 0] ** 2 - 1) ** 2, SQUARE, optimum_points) == [
        (["x1"], 1)
    ] * 3 + [(["x1"], 2)]


def test_a_diagonal_of_a_coarse_grid_is_flat_but_a_swap_is_not():
    grid = [Integer(0, 9)] * 2
    assert (
        estimate_flatness(lambda x: (x.sum(axis=1) - 9) ** 2, grid, [[3, 6], [4, 5], [5, 4]])
        == [(BOTH, 1)] * 3
    )
    assert estimate_flatness(lambda x: (x.prod(axis=1) - 20) ** 2, grid, [[4, 5], [5, 4]]) == [([], 0)] * 2


def test_a_curve_along_a_constraint_includes_its_end_in_a_corner():
    optimum_points = [[1, 6], *HYPERBOLA]
    found = estimate_flatness(
        lambda x: x.prod(axis=1), POSITIVE, optimum_points, lambda x: 6 - 1e-12 - x.prod(axis=1)
    )
    assert found == [(BOTH, 1)] * 5


def test_equal_points_on_the_sloping_floor_of_a_valley_are_no_curve():
    optimum_points = [[a, 6 / a] for a in (2.25, 2.75, 3.25, 3.75)]
    assert (
        estimate_flatness(
            lambda x: evaluate_product(x) + 0.01 * np.sin(np.pi * x[:, 0]) ** 2,
            POSITIVE,
            optimum_points,
            each=60,
        )
        == [([], 0)] * 4
    )


def test_a_curve_goes_on_across_the_ends_of_an_angle():
    optimum_points = [[turn, (turn + 180) % 360] for turn in (300, 340, 20, 60)]
    found = estimate_flatness(
        lambda x: np.cos(np.radians(x[:, 0] - x[:, 1])), [Real(0, 360, periodic=True)] * 2, optimum_points
    )
    assert found == [(BOTH, 1)] * 4


def test_a_plateau_and_a_choice_without_effect_are_flat():
    assert estimate_flatness(lambda x: np.maximum(np.hypot(*x.T) - 1, 0), SQUARE, [[0, 0]]) == [(BOTH, 1)]
    assert (
        estimate_flatness(lambda x: x[:, 0] ** 2, [(-1, 1), Choice(["a", "b"])], [[0, 0], [0, 1]])
        == [(["x1"], 1)] * 2
    )


@pytest.mark.parametrize(
    ("f", "space", "optimum_points"),
    [
        (lambda x: np.cos(np.pi * x).sum(axis=1), [(-4, 4)] * 2, [[-3, 1], [-1, 1], [1, 1], [3, 1]]),
        (lambda x: np.sin(np.pi * x[:, 0]) ** 4 + x[:, 1] ** 2, SQUARE, [[-1, 0], [0, 0], [1, 0]]),
        (
            lambda x: evaluate_product(x) + 0.1 * np.sin(np.pi * x[:, 0]) ** 2,
            POSITIVE,
            [[2, 3], [3, 2], [4, 1.5]],
        ),
        (lambda x: 1e6 * x[:, 1] ** 2 + np.sin(np.pi * x[:, 0]) ** 2, SQUARE, [[-1, 0], [0, 0], [1, 0]]),
        (lambda x: np.where(x[:, 0] > 0.1, 1e300, (x**2).sum(axis=1)), SQUARE, [[0, 0]]),
    ],
    ids=["equal peaks", "quartic optimum_points", "pits in a valley", "a weak variable", "a penalty"],
)
def test_isolated_optima_are_not_flat(f, space, optimum_points):
    assert estimate_flatness(f, space, optimum_points) == [([], 0)] * len(optimum_points)


def test_equal_values_alone_prove_nothing():
    assert estimate_flatness(evaluate_product, POSITIVE, HYPERBOLA, each=0) == [([], 0)] * 4


def test_a_search_for_a_product_says_that_only_the_product_is_determined():
    study = Optimizer({"a": (1, 6), "b": (1, 6)}, direction="minimize", budget=300, seed=1)
    while not study.done:
        batch = study.ask()
        study.tell(batch.ids, evaluate_product(batch.x))
    optima = study.optima()
    assert {(*o.flat, o.flat_group) for o in optima if o.converged} == {("a", "b", 1)}
    assert "can change, alone or together, without changing the value" in str(optima)
    assert peak_widths(study, tolerance=0.01).following_share[0].min() > 0.5
    assert outlook(study).verdict != "likely"


def test_only_the_ends_of_a_searched_range_are_bounds():
    space = {
        "rate": Real(1e-6, 1, log=True),
        "n": Integer(0, 12, step=5),
        "ohm": Ordered([1, 2, 5]),
        "turn": Real(0, 360, periodic=True),
        "fixed": (2, 2),
        "cool": Choice(["none", "fan"]),
        "rpm": Real(0, 9, when={"cool": ["fan"]}),
    }
    x = np.array([[1e-6, 10, 5, 0, 2, 1, 0], [2e-6, 5, 2, 0, 2, 0, 0]])
    assert find_variables_on_bound(Space(space), x) == [["rate", "n", "ohm", "rpm"], []]


def test_a_wider_range_is_not_promised_where_a_curve_meets_a_bound():
    end = Optimum(np.zeros(2), {}, 0.0, True, on_bound=["a", "k"], flat=["a", "b"], flat_group=1)
    assert (
        build_remarks([end])[1] == "On a bound: k (optimum 1). A wider range may do better. "
        "To keep the runs, use --revise or `revised`."
    )
