import numpy as np
import pytest

vocs = pytest.importorskip("gest_api.vocs")

from aega_core.gest import AegaGenerator  # noqa: E402

PROBLEM = {"variables": {"x": [-2, 2]}, "objectives": {"f": "MINIMIZE"}}


def create_generator(budget=None, **changes):
    return AegaGenerator(vocs.VOCS(**PROBLEM | changes), budget=budget, seed=1)


def simulate(point):
    return {"f": (point["x"] ** 2 - 1) ** 2, "c": point["x"]}


def test_libensemble_finds_both_wells_with_it(tmp_path, monkeypatch):
    libensemble = pytest.importorskip("libensemble")
    from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
    from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

    monkeypatch.chdir(tmp_path)
    generator = create_generator(constraints={"c": ["LESS_THAN", 1.5]})
    ensemble = libensemble.Ensemble(
        libE_specs=LibeSpecs(comms="threads", nworkers=3, gen_on_manager=True, disable_resource_manager=True),
        gen_specs=GenSpecs(generator=generator, vocs=generator.vocs, initial_batch_size=3),
        sim_specs=SimSpecs(simulator=simulate, vocs=generator.vocs),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens, user={"async_return": True}),
        exit_criteria=ExitCriteria(sim_max=200),
    )
    ensemble.run()
    assert generator.optimizer.evaluations >= 190
    assert sorted(optimum.params["x"] for optimum in generator.optima()) == pytest.approx([-1, 1], abs=0.01)


@pytest.mark.parametrize(
    ("constraint", "well"), [(["LESS_THAN", -0.5], -1), (["GREATER_THAN", 0.5], 1), (["BOUNDS", 0.5, 1.5], 1)]
)
def test_each_kind_of_constraint_picks_its_well(constraint, well):
    generator = create_generator(200, constraints={"c": constraint})
    while points := generator.suggest():
        generator.ingest([point | simulate(point) for point in reversed(points)])
    assert [optimum.params["x"] for optimum in generator.optima()] == pytest.approx([well], abs=0.01)


def test_discrete_variables_and_constants_keep_their_values():
    count = vocs.ContinuousVariable(domain=[1, 2], dtype=int)
    variables = {"size": {0.5, 8.0, 2.0}, "metal": {"tin", "zinc"}, "count": count}
    generator = create_generator(variables=variables, constants={"g": 9.81}, objectives={"f": "MAXIMIZE"})
    points = generator.suggest(12)
    assert {(p["size"], p["metal"], p["count"], p["g"]) for p in points} == {
        (size, metal, count, 9.81) for size in (0.5, 2, 8) for metal in ("tin", "zinc") for count in (1, 2)
    }
    generator.ingest([p | {"f": p["size"] * p["count"] + len(p["metal"])} for p in points])
    assert generator.optima()[0].params == {"size": 8.0, "metal": "zinc", "count": 2}


def test_too_large_a_request_is_refused_and_costs_no_budget():
    generator = create_generator(5)
    with pytest.raises(ValueError, match="only 5 points"):
        generator.suggest(6)
    assert [point["_id"] for point in generator.suggest(2) + generator.suggest(3)] == [0, 1, 2, 3, 4]


def test_ingests_outside_points_and_failures_but_no_unknown_id():
    generator = create_generator(variables={"x": [-2, 2], "size": {1.5, 3.0}})
    with pytest.raises(ValueError, match="unknown id 7"):
        generator.ingest([{"x": 0.0, "size": 1.5, "f": 1.0}, {"_id": 7, "f": 1.0}])
    with pytest.raises(ValueError, match=r"size = 2 is not one of"):
        generator.ingest([{"x": 0.0, "size": 2, "f": 1.0}])
    generator.ingest([*generator.suggest(1), {"x": 1.0, "size": 3.0, "f": 0.0}])
    np.testing.assert_equal(generator.optimizer.history().values, [np.nan, 0.0])
    assert generator.optima()[0].params == {"x": 1.0, "size": 3.0}


def test_guesses_residuals_and_observables_are_in_the_terms_of_the_vocs():
    problem = vocs.VOCS(
        **PROBLEM | {"variables": {"x": [-2, 2], "size": {1.5, 3.0}}, "observables": ["mass"]}
    )
    generator = AegaGenerator(problem, residuals=2, start=[{"x": 0.25, "size": 3.0}])
    points = generator.suggest(1)
    assert points == [{"x": 0.25, "size": 3.0, "_id": 0}]
    generator.ingest([points[0] | {"f": [3, 4], "mass": 7}])
    assert (generator.optima()[0].value, generator.optima()[0].outputs) == (25, {"mass": 7})


def test_formulas_see_the_values_of_discrete_variables_and_join_the_constraints_of_the_vocs():
    problem = vocs.VOCS(
        **PROBLEM | {"variables": {"size": {0.5, 2, 4, 8}}, "constraints": {"c": ["GREATER_THAN", 1]}}
    )
    generator = AegaGenerator(problem, value="2 * area", constraints={"small": "size <= 5"})
    while points := generator.suggest():
        generator.ingest([point | {"area": point["size"] ** 2, "c": point["size"]} for point in points])
    best = generator.optima()[0]
    assert (generator.optimizer.evaluations, best.params, best.value) == (3, {"size": 2}, 8)
    assert best.constraints == {"small": -3, "c_min": -1}


@pytest.mark.parametrize(
    "changes",
    [
        {"objectives": {"f": "EXPLORE"}},
        {"objectives": dict.fromkeys("fghij", "MINIMIZE")},
        {"variables": {"x": [0, 1], "weather": "CONTEXTUAL"}},
        {"variables": {"weather": vocs.ContinuousVariable(domain=[0, 1], dtype=(float, (2, 2)))}},
    ],
)
def test_an_unsupported_problem_is_refused(changes):
    with pytest.raises(ValueError, match=r"objective|weather"):
        create_generator(**changes)


def test_without_a_budget_it_plans_for_a_short_one():
    square = vocs.VOCS(variables={"x": [-6, 6], "y": [-6, 6]}, objectives={"f": "MINIMIZE"})
    found = 0
    for generator in (AegaGenerator(square, seed=seed) for seed in range(3)):
        for _ in range(60):
            [point] = generator.suggest(1)
            x, y = point["x"], point["y"]
            generator.ingest([point | {"f": (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2}])
        found += sum(optimum.value < 1 for optimum in generator.optima())
        assert len(generator.suggest(500)) == 500
    assert found >= 11


def test_two_objectives_give_a_front():
    generator = create_generator(60, objectives={"f": "MINIMIZE", "c": "MAXIMIZE"})
    for _ in range(60):
        generator.ingest([point | simulate(point) for point in generator.suggest(1)])
    x = [optimum.params["x"] for optimum in generator.optima() if optimum.params["x"] > 0]
    assert len(x) > 10 and [min(x), max(x)] == pytest.approx([1, 2], abs=0.05)


def test_array_variables_are_vectors_and_results_carry_standard_errors():
    variables = {
        "t": vocs.ContinuousVariable(domain=[0, 1], dtype=(float, (3,))),
        "n": vocs.ContinuousVariable(domain=[1, 9], dtype=(int, 2)),
        "gauge": vocs.DiscreteVariable(values={1.5, 4.0}, dtype=(float, (2,))),
    }
    problem = vocs.VOCS(variables=variables, objectives={"f": "MINIMIZE"})
    generator = AegaGenerator(problem, interchangeable=[["t[0]", "t[1]", "t[2]"]], seed=1)
    points = generator.suggest(5)
    assert {(len(point["t"]), *map(type, point["n"])) for point in points} == {(3, int, int)}
    assert {gauge for point in points for gauge in point["gauge"]} == {1.5, 4.0}
    added = {"t": np.zeros(3), "n": [1, 2], "gauge": [4.0, 1.5]}
    generator.ingest([point | {"f": sum(point["t"]), "standard_error": 0.01} for point in [*points, added]])
    assert generator.optimizer.history().outputs["standard_error"].tolist() == [0.01] * 6
