"""Equivalent optima are one row. Derived names and stated errors show on it."""

import numpy as np
import pytest

from aega_core import Optimizer, Real


def run_study(function, space, budget=300, **options):
    study = Optimizer(space, budget=budget, seed=1, **options)
    while not study.done:
        batch = study.ask(4)
        study.tell(batch.ids, [function(**params) for params in batch.params])
    return study


def evaluate_mirrored(x):
    """Three pairs of mirror images, at |x| near 1, 2 and 3."""
    return {"value": np.sin(np.pi * x) ** 2 + 0.1 * abs(x) + (abs(x) < 0.5), "size": abs(x), "side": x}


def search_mirrored(**options):
    return run_study(evaluate_mirrored, {"x": (-3.4, 3.4)}, direction="minimize", within=0.5, **options)


@pytest.mark.parametrize("name", ["size", "square"])
def test_mirror_images_are_one_row_and_stay_in_the_population(name):
    study = search_mirrored(distinct_by=[name], derived={"square": "x^2"})
    optima = study.optima()
    assert [(round(abs(o.x[0])), o.equivalent_count) for o in optima] == [(1, 2), (2, 2), (3, 2)]
    assert {round(o.x[0]) for o in study.population()} >= {-3, -2, -1, 1, 2, 3}
    assert "equivalents" in optima.table()
    assert len({round(abs(o.x[0])) for o in optima.shortlist(2)}) == 2


@pytest.mark.parametrize("name", ["side", "x"])
def test_optima_that_differ_in_a_named_quantity_stay_apart(name):
    assert [o.equivalent_count for o in search_mirrored(distinct_by=["size", name]).optima()] == [1] * 6


def test_peaks_counts_rows():
    optima = search_mirrored(distinct_by=["size"], peaks=2).optima()
    assert [round(abs(o.x[0])) for o in optima] == [1, 2]


def test_permutations_are_one_row_and_a_vector_is_a_list():
    study = run_study(
        lambda t: (min(t) - 0.2) ** 2 + (max(t) - 0.7) ** 2,
        {"t": Real(0, 1, size=2)},
        direction="minimize",
        interchangeable=[["t[0]", "t[1]"]],
    )
    (best,) = study.optima()
    assert sorted(best.params["t"]) == pytest.approx([0.2, 0.7], abs=1e-2)
    assert study.optima().table().split()[2:4] == ["t[0]", "t[1]"]


def test_derived_names_and_a_stated_error_show_on_the_row():
    study = Optimizer(
        {"x": (0, 1)}, direction="minimize", budget=9, value="swr", derived={"swr": "1 + 2 * r"}
    )
    study.add([[0.5]], [{"r": 0.25}], standard_errors=[0.1])
    (best,) = study.optima()
    assert (best.outputs, best.standard_error) == ({"r": 0.25, "swr": 1.5}, pytest.approx(0.1))
    assert study.optima().to_pandas()["swr"].tolist() == [1.5]


def test_a_derived_name_may_use_the_told_value():
    study = Optimizer({"x": (0, 1)}, direction="minimize", budget=9, derived={"ratio": "gain / value"})
    study.add([[0.5]], [4.0], outputs=[{"gain": 2.0}])
    assert study.optima()[0].outputs == {"gain": 2.0, "ratio": 0.5}


def test_the_constraint_that_shapes_a_front_is_active_on_its_rows():
    study = run_study(
        lambda w, h: {"mass": w * h, "f1": 21 * w, "f2": 21 * h},
        dict.fromkeys("wh", (2, 20)),
        200,
        objectives={"mass": "minimize", "f2": "maximize"},
        constraints={"first": "f1 >= 80", "loose": "f2 >= 20"},
    )
    assert np.mean([optimum.at_limit == ["first"] for optimum in study.optima()]) >= 0.9
