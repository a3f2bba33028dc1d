"""`interchangeable`: validation, geometry, and what a study pays for."""

import inspect
import itertools
import json
import re

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Real
from aega_core.problem.space import Space

LAYOUT = {"x": Real(0, 1, size=4), "y": Real(0, 2, size=4), "load": Real(0, 1)}
SPACES = {
    "scalars": Space(LAYOUT, ["x"]),
    "pairs": Space(LAYOUT, [["x", "y"]]),
    "angles": Space({"x": Real(0, 360, periodic=True, size=4), "load": (0, 1)}, ["x"]),
    "conditional": Space(
        {"on": Choice([0, 1], size=4), "x": Real(0, 1, size=4, when={"on": 1})}, [["on", "x"]]
    ),
}


def create_study(space=LAYOUT, **options):
    return Optimizer(space, **{"direction": "minimize", "budget": 40, "seed": 1, **options})


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_distances_are_the_least_over_all_permutations(space):
    geometry, plain = space.geometry, Space(space).geometry
    a, b = geometry.snapped(np.random.default_rng(0).random((2, 12, space.dimensions)))
    [indices], candidates = geometry.symmetry.sets, []
    for order in itertools.permutations(range(4)):
        permuted = b.copy()
        permuted[:, indices] = b[:, indices[list(order)]]
        assert geometry.canonicalize(permuted).tolist() == geometry.canonicalize(b).tolist()
        candidates.append(plain.compute_distances(a, permuted))
    expected = np.min(candidates, axis=0)
    assert geometry.compute_distances(a, b) == pytest.approx(expected)
    assert np.linalg.norm(geometry.compute_offset(a[:, None], b), axis=2) == pytest.approx(expected)
    assert plain.compute_distances(a[0], geometry.align(b, a[0]))[0] == pytest.approx(expected[0])
    nearest = geometry.find_nearest(a, b, 3)
    assert np.take_along_axis(expected, nearest, 1) == pytest.approx(np.sort(expected)[:, :3])
    within = float(np.median(expected.min(axis=1)))
    assert ((geometry.find_nearest(a, b, 1, within)[:, 0] >= 0) == (expected.min(axis=1) < within)).all()


def test_twenty_members_are_matched():
    rng, space = np.random.default_rng(0), Space(dict.fromkeys("xy", Real(0, 1, size=20)), [["x", "y"]])
    points = rng.random((300, 40))
    shuffled = space.symmetry.permute_randomly(points, rng) + 1e-3 * rng.normal(size=points.shape)
    assert np.abs(space.geometry.align(shuffled, points) - points).max() < 0.02
    assert space.geometry.find_nearest(shuffled[:20], points, 1)[:, 0].tolist() == list(range(20))


def test_without_symmetry_points_are_returned_as_they_are():
    geometry, points = Space(LAYOUT).geometry, np.zeros((2, 9))
    assert geometry.canonicalize(points) is points and geometry.align(points, points[0]) is points


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([["x[0]", "y[0]"]], r"x\[0\] and y\[0\] must have the same kind, bounds"),
        ([["load", "n"]], "load and n must have the same kind"),
        ([["load", "laod"]], "did you mean load"),
        ([["load"]], "at least 2 members"),
        ([["x"], ["x[0]", "load"]], r"x\[0\] 2 times"),
        ([[["x[0]", "y[0]"], ["x[1]"]]], "differ in length"),
        ([["x", "on"]], "one size"),
        ([["on"]], "the `when` of fan"),
        ([[1, 2]], "must be sets of variable names"),
        (True, "must be sets of variable names"),
    ],
)
def test_members_that_differ_are_refused(sets, message):
    extra = {"n": Integer(0, 1), "on": Choice([0, 1], size=2), "fan": Real(0, 1, when={"on[0]": 1})}
    with pytest.raises(ValueError, match=message):
        create_study(LAYOUT | extra, interchangeable=sets)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "x[0] + sum(y)"}, "contradicted by the value"),
        ({"constraints": {"order": "x[0] <= x[1]"}}, "contradicted by the constraint order"),
    ],
)
def test_a_formula_that_contradicts_the_symmetry_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        create_study(interchangeable=[["x", "y"]], **options)


def test_a_formula_on_outputs_gets_a_remark_only_if_it_is_asymmetric():
    constraints = {"apart": "pairwise_distances(x, y) >= 0.3", "total": "sum(x) == 2"}
    constraints |= {f"c{index}": f"x[{index}] * stress{index} <= 1" for index in range(4)}
    assert not create_study(
        interchangeable=[["x", "y"]], value="cost + dot(x, y)", constraints=constraints
    ).remarks
    [remark] = create_study(interchangeable=["x"], value="cost + x[0]").remarks
    assert "interchangeable members changes the formula for the value" in remark


@pytest.mark.parametrize("second_value", [1.0, 2.0])
def test_results_that_contradict_the_symmetry_get_a_remark(second_value):
    study = create_study({"t": Real(0, 9, size=2)}, interchangeable=["t"])
    study.add([[1, 2], [2, 1]], [1.0, second_value])
    assert any("contradicts `interchangeable`" in remark for remark in study.remarks) == (second_value != 1)


@pytest.mark.parametrize("method", ["memetic", "classic"])
def test_no_two_permutations_are_both_evaluated(method):
    options = {"interchangeable": ["n"], "start": [[1, 2, 3], [3, 2, 1]], "budget": 200, "method": method}
    study = create_study({"n": Integer(1, 4, size=3)}, **options)
    while not study.done:
        batch = study.ask(4)
        study.tell(batch.ids, np.abs(batch.x.prod(axis=1) - 12))
    evaluated = sorted(map(tuple, np.sort(study.history().x).tolist()))
    assert evaluated == list(itertools.combinations_with_replacement(range(1, 5), 3))


def test_a_noisy_study_lists_one_permutation():
    rng = np.random.default_rng(0)
    study = create_study({"t": Real(0, 1, size=2)}, interchangeable=["t"], noisy=True, budget=64)
    while not study.done:
        batch = study.ask(16)
        study.tell(batch.ids, ((np.sort(batch.x) - [0.2, 0.8]) ** 2).sum(axis=1) + rng.normal(0, 0.005, 16))
    assert [sorted(row.x) for row in study.optima()] == [pytest.approx([0.2, 0.8], abs=0.05)]


def test_permuted_optima_get_a_remark_with_the_setting():
    space, times = {"a0": (0, 3), "k0": (0, 4), "a1": (0, 3), "k1": (0, 4)}, np.linspace(0, 4, 12)
    study = create_study(space, residuals=12, budget=160, start=[[1, 0.4, 2, 3], [2, 3, 1, 0.4]])
    while not study.done:
        a0, k0, a1, k1 = (batch := study.ask(4)).x.T[..., None]
        measured = np.exp(-0.5 * times) + 2 * np.exp(-2.5 * times)
        study.tell(batch.ids, a0 * np.exp(-k0 * times) + a1 * np.exp(-k1 * times) - measured)
    [remark] = study.remarks
    assert json.loads(re.search(r"interchangeable = (\[.*\])", remark)[1]) == [[["a0", "k0"], ["a1", "k1"]]]


@pytest.mark.parametrize("sag_depends_on_order", [False, True])
def test_permuted_optima_whose_outputs_differ_get_no_remark(sag_depends_on_order):
    study = create_study({"b": (0, 1), "h": (0, 1)}, budget=80, start=[[0.2, 0.7], [0.7, 0.2]])
    while not study.done:
        b, h = (batch := study.ask(4)).x.T
        outputs = {"sag": b * h**3 if sag_depends_on_order else b * h}
        study.tell(batch.ids, (b + h - 1) ** 2 + (b * h - 0.16) ** 2, outputs=outputs)
    assert len(study.optima()) == 2 and bool(study.remarks) != sag_depends_on_order


def test_the_signature_shows_the_options():
    assert inspect.signature(Optimizer).parameters["interchangeable"].default is None
