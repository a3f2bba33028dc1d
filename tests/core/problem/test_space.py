import itertools
import json
import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from aega_core import Choice, Integer, Ordered, Real
from aega_core.problem.space import Space
from aega_core.problem.variables import variable_from_dict, variable_to_dict

EVERY_KIND = {
    "angle": Real(-180, 180, periodic=True, resolution=1),
    "notch": Real(0, 360, periodic=True, step=30),
    "sheet": Real(0.1, 2, step=0.1),
    "gain": Real(0.01, 100, log=True, resolution=0.001),
    "fives": Integer(0, 102, step=5),
    "count": Integer(1, 10**6, log=True, resolution=10),
    "ohms": Ordered([150, 100, 120.5]),
    "size": Ordered(["S", "M", "L"]),
    "fixed": Real(3, 3),
    "blades": Integer(2, 5, when={"fan": ["large"]}),
    "fan": Choice(["small", "large"], when={"cool": ["fan"]}),
    "cool": Choice(["none", "fan"]),
}
COOLER = Space({name: EVERY_KIND[name] for name in ("blades", "fan", "cool")})


def values_of(variable):
    space = Space([variable])
    return space.to_columns(space.from_unit(space.geometry.enumerate_points()))["x0"]


@pytest.mark.parametrize(
    ("variable", "values"),
    [
        (Real(0.1, 0.8, step=0.1), [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]),
        (Real(0, 1, step=0.3), [0, 0.3, 0.6, 0.9]),
        (Real(0, 1, step=1 / 3), [0, 1 / 3, 2 / 3, 1]),
        (Real(0, 3 * 0.1, step=0.1), [0, 0.1, 0.2, 0.3]),
        (Real(1e-25, 4e-25, step=1e-25), [1e-25, 2e-25, 3e-25, 4e-25]),
        (Real(0, 360, step=90, periodic=True), [0, 90, 180, 270]),
        (Real(0, math.tau, step=math.pi / 2, periodic=True), [0, math.pi / 2, math.pi, 1.5 * math.pi]),
        (Real(0.5, 2, step=0.5, log=True), [0.5, 1, 1.5, 2]),
        (Integer(-4, 9, step=5), [-4, 1, 6]),
        (Integer(1, 20, step=6, log=True), [1, 7, 13, 19]),
        (Ordered([150, 100, 4.7]), [4.7, 100, 150]),
        (Ordered(["S", "M", "L"]), ["S", "M", "L"]),
    ],
)
def test_a_grid_holds_exactly_these_clean_values(variable, values):
    assert values_of(variable) == values


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Real(0, 1, step=2), "step .* wider than the range"),
        (lambda: Integer(0, 3, step=5), "step .* wider than the range"),
        (lambda: Integer(0, 3, step=0.5), "step must be a whole number"),
        (lambda: Real(0, 1, step=0), "step must be a number above 0"),
        (lambda: Real(0, 1, step=1e-17), "step .* too fine"),
        (lambda: Real(0, 1, resolution=-1), "resolution must be a number above 0"),
        (lambda: Real(1, 9, log=True, periodic=True), "both periodic and log"),
        (lambda: Real(0, 360, periodic="no"), "periodic must be true or false"),
        (lambda: Real(0, 360, periodic=True, step=50), "step .* divide a periodic range"),
        (lambda: Integer(0, 9, log=True), "log variable needs low above 0"),
        (lambda: Ordered([]), "levels must hold"),
        (lambda: Ordered([1, 1.0]), "levels holds 1.0 twice"),
        (lambda: Real(0, 1, when="fan"), "when must map"),
        (lambda: Real(0, 1, when={"c": []}), "when: c must hold at least one option"),
        (lambda: Space({"a": Real(0, 1, when={"b": [1]}), "b": Real(0, 1)}), "a: when .* not a choice"),
        (lambda: Space({"a": Real(0, 1, when={"col": [1]}), "cool": Choice([1])}), "did you mean cool"),
        (lambda: Space({"a": Real(0, 1, when={"c": [3]}), "c": Choice([1, 2])}), "a: when .* option 3"),
        (lambda: Space({"a": Choice([1, 2], when={"a": [1]})}), "when forms a cycle: a → a"),
        (
            lambda: Space({**COOLER.variables, "z": Real(0, 1, when={"fan": "small", "cool": "none"})}),
            "z: when can never hold",
        ),
        (lambda: variable_from_dict({"type": "real", "low": 0, "high": 1, "wrap": True}), "wrap"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused_by_name(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_variables_survive_json_and_the_released_ones_keep_their_form():
    for variable in EVERY_KIND.values():
        again = variable_from_dict(json.loads(json.dumps(variable_to_dict(variable))))
        assert again == variable
        assert hash(again) == hash(variable)
    assert variable_to_dict(Real(0, 1)) == {"type": "real", "low": 0.0, "high": 1.0, "log": False}
    assert variable_to_dict(Integer(0, 1)) == {"type": "integer", "low": 0, "high": 1}


def test_any_cube_point_maps_to_a_point_of_the_space_and_back_to_its_snapped_self():
    space = Space(EVERY_KIND)
    u = np.random.default_rng(0).uniform(-0.3, 1.3, (500, space.dimensions))
    x = space.from_unit(u)
    assert space.validate_points(x) is x
    np.testing.assert_array_equal(space.validate_points(space.to_params(x)), x)
    np.testing.assert_allclose(space.to_unit(x), space.geometry.snapped(u), atol=1e-14)
    np.testing.assert_array_equal(space.from_unit(space.geometry.snapped(u)), x)
    np.testing.assert_array_equal(space.get_active_mask(x)[:, space.free], space.geometry.get_active_mask(u))


@pytest.mark.parametrize(
    "variable", [Integer(0, 2**31), Integer(1, 10**12, log=True), Integer(-(2**48), 2**48)]
)
def test_every_large_integer_can_be_reached(variable):
    space = Space([variable])
    x = np.random.default_rng(0).integers(variable.low, variable.high, (2000, 1)).astype(float)
    u = space.to_unit(x)
    np.testing.assert_array_equal(
        space.from_unit(space.geometry.move_to_indices(u, space.geometry.get_indices(u) + 1)), x + 1
    )


def test_the_widest_integer_reaches_both_its_ends():
    assert Space([Integer(-(2**52), 2**52)]).from_unit(np.array([[0.0], [1.0]])).tolist() == [
        [-(2**52)],
        [2**52],
    ]


def test_a_log_integer_gives_each_factor_of_ten_like_attention():
    x = Space([Integer(1, 10**6, log=True)]).from_unit(np.linspace(0, 1, 6001)[:, None])
    counts = np.histogram(x, 10.0 ** np.arange(7))[0]
    assert counts.min() > 900


def test_distance_wraps_on_periodic_axes_and_ignores_inactive_ones():
    space = Space(
        {"t": Real(0, 360, periodic=True), "r": Real(0, 1, when={"c": ["on"]}), "c": Choice(["off", "on"])}
    )
    geometry = space.geometry
    a, b = np.array([0.95, 0.1, 0.25]), np.array([0.05, 0.9, 0.25])
    np.testing.assert_allclose(geometry.compute_offset(a, b), [0.1, 0, 0])
    u = geometry.snapped(np.random.default_rng(0).random((60, 3)))
    distances = geometry.compute_distances(u[:20], u[20:])
    np.testing.assert_allclose(
        distances, np.linalg.norm(geometry.compute_offset(u[:20, None], u[20:]), axis=2)
    )
    np.testing.assert_allclose(geometry.build_tree(u[20:]).query(u[:20])[0], distances.min(axis=1))
    assert space.from_unit(np.array([[1.0, 0.7, 0.0], [-1e-20, 1.0, 1.0]])).tolist() == [[0, 0, 0], [0, 1, 1]]


@pytest.mark.parametrize("size", [3, 40])
def test_nearest_agrees_with_the_distances_in_few_and_in_many_dimensions(size):
    geometry = Space([Real(0, 1, periodic=True), *[(0, 1)] * size]).geometry
    points, among = np.split(
        geometry.clip_to_cube(np.random.default_rng(0).normal(0, 0.01, (60, size + 1))), [20]
    )
    distances = geometry.compute_distances(points, among)
    within = np.median(distances.min(axis=1))
    expected = np.where(np.sort(distances) < within, np.argsort(distances), -1)
    for count in (2, 50):
        found = geometry.find_nearest(points, among, count, within)
        np.testing.assert_array_equal(found[:, :40], expected[:, :count])


def test_a_large_table_of_distances_is_exact_also_for_close_points():
    rng = np.random.default_rng(0)
    a = rng.random((200, 200))
    b = np.r_[a, a + 1e-9 * rng.random(a.shape)]
    expected = np.array([np.linalg.norm(b - point, axis=1) for point in a])
    np.testing.assert_allclose(Space([(0, 1)] * 200).geometry.compute_distances(a, b), expected, rtol=1e-9)


def test_resolution_is_a_length_in_the_users_units_everywhere():
    space = Space({name: EVERY_KIND[name] for name in ("angle", "gain", "count", "sheet")})
    u = space.to_unit(np.array([[10, 5.0, 40_000, 1.0]]))
    moved = space.from_unit(u + space.geometry.get_resolution(u)) - space.from_unit(u)
    np.testing.assert_allclose(moved, [[1, 0.001, 10, 0]], rtol=1e-3)


def test_size_counts_an_inactive_variable_once():
    assert COOLER.size == 1 + 1 + 4
    rng = np.random.default_rng(0)
    for _ in range(30):
        variables = {}
        for index in range(5):
            parents = [name for name in variables if rng.random() < 0.4]
            variables[f"c{index}"] = Choice(range(rng.integers(1, 4)), when={name: [0] for name in parents})
        space = Space(dict(reversed(variables.items())))
        rows = np.array(list(itertools.product(*(range(int(high) + 1) for high in space.high))), dtype=float)
        distinct = np.unique(space.validate_points(rows), axis=0)
        listed = space.from_unit(space.geometry.enumerate_points())
        assert space.size == len(distinct) == len(listed)
        np.testing.assert_array_equal(np.unique(listed, axis=0), distinct)


def test_given_points_are_wrapped_snapped_and_reset():
    space = Space({name: EVERY_KIND[name] for name in ("angle", "sheet", "fan", "cool")})
    given = np.array([[180, 7 * 0.1, 1, 0], [-190, 2, 1, 1]])
    assert space.validate_points(given).tolist() == [[-180, 0.7, 0, 0], [170, 2, 1, 1]]
    assert given[0, 0] == 180
    assert space.validate_points({"angle": 0, "sheet": 1, "cool": "none"}).tolist() == [[0, 1, 0, 0]]
    assert space.validate_points([[0, 1, "large", "fan"]]).tolist() == [[0, 1, 1, 1]]
    for wrong in (
        {"sheet": 0.75, "cool": "none"},
        {"sheet": 1, "cool": "fan"},
        {"sheet": None, "cool": "none"},
    ):
        with pytest.raises(ValueError, match="is not a value of"):
            space.validate_points([{"angle": 0, **wrong}])


def test_a_catalogue_takes_its_values_from_single_precision():
    levels = [[1e-9], [4.7], [33000.7]]
    assert Space([Ordered(np.ravel(levels))]).validate_points(np.float32(levels)).tolist() == levels


def test_frames_and_series_are_matched_by_name():
    space = Space({"x": (0, 5), "y": (0, 5), "metal": Choice(["steel", None]), "bolts": Choice([1, 2, 0])})
    frame = pd.DataFrame({"bolts": [0, 1], "y": [2.0, 1], "value": 9, "metal": [None, "steel"], "x": [3, 4]})
    rows = [[3, 2, 1, 2], [4, 1, 0, 0]]
    for points in (
        frame,
        frame.convert_dtypes(),
        frame.to_records(),
        [frame.iloc[0], frame.iloc[1]],
        list(frame.itertuples()),
    ):
        assert space.validate_points(points).tolist() == rows
    assert space.validate_points(frame.iloc[1]).tolist() == rows[1:]
    assert space.validate_points(pd.DataFrame(rows)).tolist() == rows
    with pytest.raises(ValueError, match=r"no column called x \(did you mean X"):
        space.validate_points(frame.rename(columns={"x": "X"}))
    assert Space([(0, 5)] * 2).validate_points(frame[["y", "x"]]).tolist() == [[2, 3], [1, 4]]


def test_checking_a_large_table_makes_no_copy_of_it():
    space = Space([Real(0, 1)] * 99 + [Real(0, 1, periodic=True)])
    x = np.random.default_rng(0).random((40_000, 100))
    tracemalloc.start()
    space.validate_points(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4
