"""The default operators: each departure from the printed text, and what a user's settings still mean."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from aega_core import Classic, Optimizer
from aega_core.methods.classic import crossover
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.problem.space import Space
from tests.core.methods.classic.test_figures import (
    ONE_PEAK,
    TERRACES,
    TWO_PEAKS,
    GenerationRunner,
    make_crossover_runner,
    make_piecewise_linear,
)

INFERRED = {"operators": "inferred", "probe_step": 0.1}


def make_mutation_runner(objective, parent, child, others=(), sigma=0.05):
    settings = {"crossover_probability": 0, "mutation_probability": 1, **INFERRED}
    return GenerationRunner(
        objective,
        [parent, *others],
        sigma,
        mutation=lambda x, rng: np.where(x == parent, child, x),
        **settings,
    )


def run_optimizer(objective, space, budget, **settings):
    optimizer = Optimizer(space, direction="minimize", budget=budget, seed=1, method=Classic(**settings))
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, objective(batch.x))
    return optimizer


def sphere(x):
    return (x**2).sum(axis=1)


def test_a_mutant_on_its_parents_slope_is_dropped_after_one_probe_within_the_threshold():
    runner = make_mutation_runner(ONE_PEAK, 0.5, 0.05, sigma=0.02)
    assert runner.run_generation() == [0.5]
    assert runner.probes == pytest.approx([0.07])


def test_a_mutant_beyond_a_valley_joins_unless_it_is_on_anothers_slope():
    assert make_mutation_runner(TWO_PEAKS, 0.8, 0.4).run_generation() == [0.4, 0.8]
    assert make_mutation_runner(TWO_PEAKS, 0.8, 0.4, others=[0.3]).run_generation() == [0.3, 0.8]


def test_a_distant_better_mutant_replaces_a_parent_on_a_slope_but_not_at_an_optimum():
    assert make_mutation_runner(ONE_PEAK, 0.1, 0.45).run_generation() == [0.45]
    narrow_peaks = make_piecewise_linear((0, 0), (0.1, 3), (0.12, 0), (0.15, 5), (0.2, 0), (0.9, 10), (1, 0))
    assert make_mutation_runner(narrow_peaks, 0.1, 0.9).run_generation() == [0.1, 0.9]


@pytest.mark.parametrize(("sigma", "expected"), [(0.1, [0.25, 0.45]), (0.3, [0.25])])
def test_on_a_plateau_the_threshold_decides(sigma, expected):
    assert make_mutation_runner(TERRACES, 0.25, 0.45, sigma=sigma).run_generation() == expected


def test_distant_parents_on_one_slope_merge_and_those_on_two_peaks_stay():
    merging = make_crossover_runner(ONE_PEAK, (0.1, 0.4), (0.12, 0.42), sigma=0.05, **INFERRED)
    assert (merging.run_generation(), len(merging.probes)) == ([0.42], 6)
    staying = make_crossover_runner(TWO_PEAKS, (0.3, 0.8), (0.28, 0.82), sigma=0.05, **INFERRED)
    assert (staying.run_generation(), len(staying.probes)) == ([0.3, 0.8], 1)


def test_a_better_child_replaces_its_parent_only_on_the_same_peak():
    three_peaks = make_piecewise_linear((0, 0), (0.1, 8), (0.2, 0), (0.3, 6), (0.5, 1), (0.8, 10), (1, 0))
    assert make_crossover_runner(three_peaks, (0.32, 0.8), (0.31, 0.8), **INFERRED).run_generation() == [
        0.31,
        0.8,
    ]
    assert make_crossover_runner(three_peaks, (0.3, 0.8), (0.1, 0.8), **INFERRED).run_generation() == [
        0.1,
        0.3,
        0.8,
    ]


@pytest.mark.parametrize(("threshold", "max_step"), [(0.1, 0.05), (1, 0.1)])
def test_childrens_steps_have_every_scale_up_to_twice_the_mate_distance_or_half_the_threshold(
    threshold, max_step
):
    parents = np.tile([[0.5, 0.5], [0.53, 0.54]], (2000, 1, 1))
    metric = DistanceMetric(Space([(0, 1)] * 2).geometry, threshold)
    steps = crossover.draw_multiscale_offspring(parents, metric, np.random.default_rng(0)) - parents
    lengths, on_the_line = np.linalg.norm(steps, axis=2), (steps != 0).all(axis=2)
    assert 0.99 * max_step < lengths.max() <= max_step
    assert np.mean(lengths < max_step / 1000) == pytest.approx(0.1, abs=0.02)
    assert on_the_line.mean() == pytest.approx(0.15, abs=0.02)
    np.testing.assert_allclose(steps[on_the_line] @ [4, -3], 0, atol=1e-12)


def test_a_single_individual_is_refined():
    optimizer = run_optimizer(sphere, [(-5, 5)] * 2, 600, population_size=1)
    (best,) = optimizer.population()
    assert best.converged and best.value < 1e-5


def test_mutants_are_reflected_at_a_bound_and_children_still_reach_it():
    history = run_optimizer(
        lambda x: x[:, 0], [(0, 1)], 300, population_size=5, mutation_probability=1
    ).history()
    assert history.values.min() == 0
    mutants = history.x[history.kinds == "mutation"]
    assert len(mutants) > 50 and mutants.min() > 0


@pytest.mark.parametrize("probability", [0, 0.1, 0.5])
def test_the_mutation_probability_is_per_variable_and_generation(probability):
    rng = np.random.default_rng(0)
    runner = GenerationRunner(
        np.zeros_like, rng.random(1000), 1e-9, mutation_probability=probability, operators="inferred"
    )
    assert len(runner.run_generation()) - 1000 == pytest.approx(1000 * probability, rel=0.2)


def test_the_mutation_range_is_the_longest_step():
    history = run_optimizer(
        sphere, [(-1, 1)], 400, population_size=1, mutation_range=0.01, mutation_probability=1
    ).history()
    assert 0.015 < np.abs(history.x[history.kinds == "mutation"][-50:]).max() < 0.0201


def test_with_control_off_the_population_outgrows_its_start_to_hold_every_peak():
    def ripples(x):
        return np.cos(2 * np.pi * x[:, 0])

    free = run_optimizer(ripples, [(0, 12)], 2500, population_size=4, distance_threshold=0.04, growth_limit=1)
    assert sorted(optimum.x[0] for optimum in free.optima()) == pytest.approx(np.arange(12) + 0.5, abs=0.01)
    assert (
        len(run_optimizer(ripples, [(0, 12)], 600, population_size=4, distance_threshold=0.04).population())
        <= 7
    )


def test_the_threshold_spaces_the_individuals_on_a_plateau():
    def compute_distances(threshold):
        optimizer = run_optimizer(
            lambda x: 0 * x[:, 0], [(0, 1)], 800, population_size=50, distance_threshold=threshold
        )
        return pdist([elite.x for elite in optimizer.population()])

    assert len(compute_distances(0.03)) > 4 * len(compute_distances(0.2)) > 0


def test_custom_crossover_or_mutation_gets_the_printed_rules_unless_others_are_named():
    assert Classic().operators == "inferred"
    assert Classic(mutation=np.copy).operators == Classic(crossover=np.copy).operators == "printed"
    assert Classic(mutation=np.copy, operators="inferred").operators == "inferred"
