"""The classic method, tested through `Optimizer`."""

import json

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from aega_core import Choice, Classic, Integer, Optimizer, Real

SQUARE = [(-2, 2), (-2, 2)]
CORNERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
SMALL_METHOD = Classic(population_size=30)


def double_well(x):
    return ((x**2 - 1) ** 2).sum(axis=1)


def create_optimizer(space=SQUARE, method=SMALL_METHOD, budget=1500, **options):
    return Optimizer(space, direction="minimize", budget=budget, method=method, **{"seed": 1, **options})


def run_to_completion(optimizer, objective=double_well, constraints=None):
    while not optimizer.done:
        batch = optimizer.ask()
        assert len(batch), "nothing is pending, so there must be points"
        optimizer.tell(batch.ids, objective(batch.x), constraints and constraints(batch.x))
    return optimizer


def get_points(elites):
    return np.array([elite.x for elite in elites])


def matches_one_to_one(optima, expected, within=0.1):
    return len(optima) == len(expected) and cdist(expected, get_points(optima)).min(axis=1).max() < within


@pytest.fixture(scope="module")
def solved_optimizer():
    return run_to_completion(create_optimizer(method="classic", budget=6000))


def test_the_defaults_report_each_peak_once(solved_optimizer):
    assert matches_one_to_one(solved_optimizer.optima(), CORNERS, within=0.03)
    assert set(solved_optimizer.history().kinds) == {"initial", "crossover", "mutation", "probe"}


def test_converged_elites_are_at_an_optimum_and_early_ones_are_not_converged(solved_optimizer):
    converged = get_points(elite for elite in solved_optimizer.population() if elite.converged)
    assert cdist(converged, CORNERS).min(axis=1).max() < 0.005 * 4
    early = run_to_completion(create_optimizer(method="classic", budget=100))
    assert len(early.population()) == 100
    assert not any(elite.converged for elite in early.population())


@pytest.mark.parametrize("budget", [1, 31, 200, 555])
def test_the_best_point_so_far_is_first_even_in_the_middle_of_a_generation(budget):
    optimizer = run_to_completion(create_optimizer(budget=budget))
    assert optimizer.optima()[0].value == optimizer.history().values.min()


@pytest.mark.parametrize(("peaks", "expected"), [("all", [0.1, 0.3, 0.5]), ("best", [0.1, 0.3]), (1, None)])
def test_peaks_chooses_among_close_optima_that_the_threshold_alone_would_join(peaks, expected):
    def objective(x):
        return -(np.sin(5 * np.pi * x[:, 0]) ** 2) * np.where(x[:, 0] < 0.4, 1, 0.7)

    method = Classic(population_size=30, distance_threshold=0.4)
    optima = run_to_completion(
        create_optimizer([(0, 0.6)], method, budget=600, peaks=peaks), objective
    ).optima()
    assert matches_one_to_one(optima, np.c_[expected], within=0.01) if expected else len(optima) == 1


@pytest.mark.parametrize("operators", ["inferred", "printed", "stepwise"])
@pytest.mark.parametrize("pairing", ["nearest", "random"])
def test_the_size_of_asks_and_the_order_of_tells_change_no_point(pairing, operators):
    method, rng = Classic(population_size=30, pairing=pairing, operators=operators), np.random.default_rng(0)
    optimizer, pending, empty_ask_count = create_optimizer(method=method, budget=600), [], 0
    while not optimizer.done:
        batch = optimizer.ask(int(rng.integers(1, 9)))
        pending += zip(batch.ids, double_well(batch.x), strict=True)
        empty_ask_count += not len(batch)
        assert pending, "an empty ask with nothing pending would hang the study"
        optimizer.tell(*pending.pop(rng.integers(len(pending))))
    assert empty_ask_count
    np.testing.assert_array_equal(
        optimizer.history().x, run_to_completion(create_optimizer(method=method, budget=600)).history().x
    )


@pytest.mark.parametrize("operators", ["inferred", "printed", "stepwise"])
def test_a_checkpoint_at_any_stage_resumes_with_the_same_points(tmp_path, operators):
    method = Classic(population_size=30, operators=operators)
    optimizer = create_optimizer(method=method, budget=400)
    while not optimizer.done:
        batch = optimizer.ask(20)
        optimizer.tell(batch.ids[::2], double_well(batch.x[::2]))
        optimizer.save(tmp_path / "study")
        optimizer = Optimizer.load(tmp_path / "study")
        optimizer.tell(batch.ids, double_well(batch.x))
    np.testing.assert_array_equal(
        optimizer.history().x, run_to_completion(create_optimizer(method=method, budget=400)).history().x
    )


def test_a_rebuild_from_the_evaluations_reports_the_same_peaks_and_continues(solved_optimizer):
    rebuilt = Optimizer.restore(solved_optimizer.settings, solved_optimizer.history())
    assert matches_one_to_one(rebuilt.optima(), CORNERS, within=0.03)
    rebuilt.budget += 300
    assert run_to_completion(rebuilt).optima()[0].value <= solved_optimizer.optima()[0].value


def test_a_large_warm_start_becomes_one_individual_per_peak():
    optimizer, x = create_optimizer(), np.random.default_rng(0).uniform(-2, 2, (60_000, 2))
    optimizer.add(x, double_well(x))
    assert matches_one_to_one(optimizer.population(), CORNERS, within=0.03)
    assert matches_one_to_one(optimizer.optima(), CORNERS, within=0.03)
    assert optimizer.ask().kinds == ["initial"] * 26


def test_points_added_while_others_are_pending_join_the_population():
    optimizer = run_to_completion(create_optimizer(budget=30))
    optimizer.budget = 300
    batch = optimizer.ask()
    optimizer.add([*CORNERS, (0, 0)], [0, 0, 0, 0, None])
    optimizer.tell(batch.ids, double_well(batch.x))
    assert matches_one_to_one(run_to_completion(optimizer).population()[:4], CORNERS, within=1e-9)


def test_failures_are_never_elites_and_do_not_stop_the_search():
    optimizer = run_to_completion(
        create_optimizer(budget=1800), lambda x: np.where(x[:, 0] < 0, np.nan, double_well(x))
    )
    assert matches_one_to_one(optimizer.optima(), CORNERS[2:])
    assert get_points(optimizer.population())[:, 0].min() >= 0


def test_it_samples_anew_for_as_long_as_everything_fails():
    optimizer = run_to_completion(create_optimizer(budget=100), lambda x: np.full(len(x), np.nan))
    assert set(optimizer.history().kinds) == {"initial"}
    assert not optimizer.population()


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_optima_are_feasible_and_reach_a_constraints_boundary(threshold):
    method = Classic(population_size=30, grace_generations=5, fitness_threshold=threshold)
    optimizer = run_to_completion(
        create_optimizer(method=method, budget=1800, constraints=1), constraints=lambda x: 1.3 - x[:, :1]
    )
    assert matches_one_to_one(optimizer.optima(), [(1.3, -1), (1.3, 1)])
    assert get_points(optimizer.optima())[:, 0].min() >= 1.3


def test_nothing_feasible_gives_no_optimum():
    method = Classic(population_size=30, fitness_threshold=0.5)
    optimizer = run_to_completion(
        create_optimizer(method=method, budget=600, constraints=1), constraints=lambda x: 3 - x[:, :1]
    )
    assert not optimizer.optima()
    assert optimizer.population()[0].x[0] > 1.9


def test_every_kind_of_variable_at_once():
    space = {
        "n": Integer(0, 9),
        "kind": Choice(["a", "b"]),
        "rate": Real(1e-3, 1e3, log=True),
        "fixed": (2, 2),
    }
    optimizer = run_to_completion(
        create_optimizer(space, budget=800), lambda x: (x[:, 0] - 7) ** 2 - x[:, 1] + np.log10(x[:, 2]) ** 2
    )
    (best,) = optimizer.optima()
    assert best.params == {"n": 7, "kind": "b", "rate": pytest.approx(1, rel=0.2), "fixed": 2}


@pytest.mark.parametrize("seed", range(3))
def test_a_finite_space_ends_when_it_is_exhausted_with_all_its_peaks(seed):
    optimizer = run_to_completion(create_optimizer([Integer(-2, 2), Integer(-1, 4)], seed=seed))
    assert optimizer.evaluations == 30
    assert matches_one_to_one(optimizer.optima(), CORNERS, within=1e-9)


@pytest.mark.parametrize(("noisy", "evaluations"), [(False, 1), (True, 200)])
def test_a_space_with_no_free_variable(noisy, evaluations):
    optimizer = create_optimizer([(1, 1)], budget=200, noisy=noisy)
    assert run_to_completion(optimizer).evaluations == evaluations
    optimizer.add([[1]], [0.0])
    assert [optimum.value for optimum in optimizer.optima()] == [0]


def test_a_population_that_can_neither_mate_nor_mutate_still_gives_points():
    method = Classic(population_size=1, crossover_probability=0, mutation_probability=0)
    assert run_to_completion(create_optimizer(method=method, budget=50)).evaluations == 50


@pytest.mark.parametrize(("operators", "max_evaluations"), [("printed", 3000), ("inferred", 6000)])
def test_patience_ends_the_search_once_the_peaks_stop_improving(operators, max_evaluations):
    method = Classic(population_size=30, operators=operators)
    optimizer = run_to_completion(create_optimizer([(-2, 2)], method, budget=10**5, patience=400))
    assert optimizer.evaluations < max_evaluations
    assert matches_one_to_one(optimizer.optima(), [[-1], [1]], within=0.02)


def test_the_printed_operators_follow_equations_3_and_4():
    probabilities = {"crossover_probability": 1, "mutation_probability": 1}
    method = Classic(population_size=2, mutation_range=0.01, operators="printed", **probabilities)
    fractions, steps = [], []
    for seed in range(40):
        optimizer = create_optimizer(method=method, seed=seed)
        parents = optimizer.ask()
        optimizer.tell(parents.ids, double_well(parents.x))
        while (batch := optimizer.ask()).kinds[0] != "mutation":
            if batch.kinds[0] == "crossover" and np.abs(batch.x).max() < 2:
                fraction = (batch.x - parents.x[0]) / (parents.x[1] - parents.x[0])
                np.testing.assert_allclose(fraction[:, 0], fraction[:, 1])
                fractions += [fraction.min(), 1 - fraction.max()]
            optimizer.tell(batch.ids, double_well(batch.x))
        evaluated = optimizer.history().x[: optimizer.evaluations]
        steps += cdist(batch.x, evaluated, "chebyshev").min(axis=1).tolist()
    assert -0.5 <= min(fractions) < -0.4 < 0.4 < max(fractions) <= 0.5
    assert 0.035 < max(steps) <= 0.04


def custom_crossover(first, second, rng):
    step = rng.normal(0, 0.1, first.shape) * (second - first)
    return first + step, second - step


def custom_mutation(parents, rng):
    return parents + rng.normal(0, 0.1, parents.shape)


def manhattan_distance(first, second):
    return np.abs(first - second).sum(axis=1)


CUSTOM_METHOD = Classic(
    population_size=30,
    crossover=custom_crossover,
    mutation=custom_mutation,
    mutation_probability=1,
    distance=manhattan_distance,
    distance_threshold=1,
)


def test_custom_crossover_mutation_and_distance_find_the_peaks():
    assert matches_one_to_one(
        run_to_completion(create_optimizer(method=CUSTOM_METHOD, budget=1800)).optima(), CORNERS
    )


def test_custom_functions_work_in_the_users_units_and_are_mapped_back_into_the_space():
    def mutation(parents, rng):
        assert (parents[:, 0] >= 10).all()
        assert (parents[:, 1] == 5).all()
        return np.tile([-1, 7, 2.4], (len(parents), 1))

    method = Classic(population_size=5, mutation=mutation, mutation_probability=1)
    history = run_to_completion(
        create_optimizer([Real(10, 1000, log=True), (5, 5), Integer(0, 9)], method, budget=60)
    ).history()
    assert history.x[history.kinds == "mutation"].tolist() == [[10, 5, 2]]


def test_a_custom_euclidean_distance_gives_the_same_points_as_the_built_in_one():
    custom = Classic(
        population_size=30, distance=lambda a, b: np.linalg.norm(a - b, axis=1), distance_threshold=1
    )
    built_in = Classic(population_size=30, distance_threshold=0.25)
    np.testing.assert_array_equal(
        *(run_to_completion(create_optimizer(method=m, budget=600)).history().x for m in (custom, built_in))
    )


def test_custom_functions_must_be_passed_again_on_loading(tmp_path):
    optimizer = run_to_completion(create_optimizer(method=CUSTOM_METHOD, budget=200))
    optimizer.save(tmp_path / "study")
    with pytest.raises(ValueError, match=r"crossover is a Python function.*Optimizer\.load\(path, method="):
        Optimizer.load(tmp_path / "study")
    loaded = Optimizer.load(tmp_path / "study", method=CUSTOM_METHOD)
    optimizer.budget = loaded.budget = 400
    np.testing.assert_array_equal(
        run_to_completion(loaded).history().x, run_to_completion(optimizer).history().x
    )


@pytest.mark.parametrize("name", ["crossover", "mutation", "distance"])
@pytest.mark.parametrize("output", [0.5, "text", None])
def test_an_invalid_output_from_a_custom_function_names_it(name, output):
    method = Classic(population_size=30, distance_threshold=1, **{name: lambda *_: output})
    with pytest.raises(ValueError, match=f"Classic's {name} .* shape"):
        run_to_completion(create_optimizer(method=method))


def test_an_error_in_a_custom_function_loses_nothing():
    calls = iter(range(1, 10**6))

    def failing_distance(first, second):
        if next(calls) % 9 == 0:
            raise RuntimeError("no licence")
        return manhattan_distance(first, second)

    optimizer = create_optimizer(
        method=Classic(population_size=30, distance=failing_distance, distance_threshold=1)
    )
    error_count = 0
    while not optimizer.done:
        try:
            run_to_completion(optimizer)
        except RuntimeError:
            error_count += 1
    assert error_count > 10
    assert matches_one_to_one(optimizer.optima(), CORNERS, within=0.2)


def test_settings_survive_json():
    method = Classic(population_size=np.int64(7), probe_step=np.float32(0.25), pairing="random")
    assert Classic(**json.loads(json.dumps(method.to_dict()))) == method


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("population_size", 0),
        ("population_size", 2.5),
        ("population_size", True),
        ("population_size", 10**400),
        ("crossover_probability", 80),
        ("mutation_probability", "0.1"),
        ("mutation_range", 0),
        ("distance_threshold", float("nan")),
        ("probe_step", 0.5),
        ("grace_generations", -1),
        ("fitness_threshold", None),
        ("growth_limit", 0.5),
        ("shrink_to", 0),
        ("pairing", "far"),
        ("operators", "literal"),
        ("mutation", "gaussian"),
        ("distance", manhattan_distance),
    ],
    ids=lambda part: getattr(part, "__name__", str(part)[:22]),
)
def test_an_invalid_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        Classic(**{name: value})
