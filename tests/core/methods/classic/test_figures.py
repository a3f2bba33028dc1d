"""The cases in the paper's figures, each run for one generation on a matching piecewise linear objective."""

import numpy as np
import pytest

from aega_core import Classic
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.genetics.directions import DirectionRelation, classify_directions, get_reference_point
from aega_core.methods.protocol import Kind, Task
from aega_core.problem.space import Space


def make_piecewise_linear(*knots):
    return lambda x: np.interp(x, *np.transpose(knots))


ONE_PEAK = make_piecewise_linear((0, 0), (0.5, 10), (1, 0))
# Fig. 4's O1 at 0.3 and the higher O2 at 0.8.
TWO_PEAKS = make_piecewise_linear((0, 0), (0.3, 6), (0.5, 1), (0.8, 10), (1, 0))
# A slope, a plateau, a peak and a plateau.
TERRACES = make_piecewise_linear((0, 0), (0.2, 4), (0.5, 4), (0.6, 8), (0.7, 2), (1, 2))


class GenerationRunner:
    """A search that starts from the given individuals."""

    def __init__(self, objective, individuals, sigma, seed=0, **settings):
        settings = {"population_size": len(individuals), "growth_limit": 1, "probe_step": 0.01, **settings}
        task = Task(Space([(0, 1)]), "all", constraints=0, noisy=False)
        self.search = Classic(distance_threshold=sigma, **settings).start(task, np.random.default_rng(seed))
        x = np.array(individuals, dtype=float)
        self.search.state.population.add_points(
            EvaluatedPoints(x[:, None], objective(x), 0 * x), birth_generation=0
        )
        self.search.state.initial_fitnesses = objective(x).tolist()
        self.objective, self.probes, self.pending = objective, [], None

    def run_generation(self):
        """Run one generation, and return the sorted coordinates of the population."""
        state = self.search.state
        started = state.generation
        while True:
            tickets, u, kinds = self.pending = self.pending or self.search.propose(None, 1000)
            if state.generation == started:
                self.pending = None
                self.probes += u[kinds == Kind.PROBE, 0].tolist()
                self.search.receive(tickets, self.objective(u[:, 0]), np.zeros((len(u), 0)))
            if state.generation > started:
                return sorted(state.population.u[state.population.get_rows(), 0].round(9))


def make_crossover_runner(objective, parents, children, sigma=1.0, **settings):
    child_of = dict(zip(parents, children, strict=True))

    def crossover(first, second, rng):
        return [[[child_of.get(x, x)] for x in side[:, 0]] for side in (first, second)]

    return GenerationRunner(
        objective,
        parents,
        sigma,
        crossover=crossover,
        crossover_probability=1,
        mutation_probability=0,
        **settings,
    )


def make_mutation_runner(objective, parent, child, others=(), sigma=1.0):
    def mutation(parents, rng):
        return np.where(parents == parent, child, parents)

    return GenerationRunner(
        objective,
        [parent, *others],
        sigma,
        mutation=mutation,
        crossover_probability=0,
        mutation_probability=1,
    )


@pytest.mark.parametrize(
    ("objective", "first", "second", "expected"),
    [
        pytest.param(TWO_PEAKS, 0.4, 0.6, DirectionRelation.BACK_TO_BACK, id="fig 2, back to back"),
        pytest.param(TWO_PEAKS, 0.2, 0.4, DirectionRelation.FACE_TO_FACE, id="fig 2, face to face"),
        pytest.param(TWO_PEAKS, 0.1, 0.2, DirectionRelation.ONE_WAY, id="fig 2, one-way"),
        pytest.param(TERRACES, 0.3, 0.8, DirectionRelation.FLAT, id="fig 3, both flat"),
        pytest.param(TERRACES, 0.3, 0.1, DirectionRelation.FLAT, id="fig 3, flat and towards"),
        pytest.param(TERRACES, 0.3, 0.55, DirectionRelation.FLAT, id="fig 3, flat and away"),
    ],
)
def test_directions_and_distance_decide_whether_two_share_a_peak(objective, first, second, expected):
    endpoints = np.array([first, second])
    assert (
        classify_directions(
            *(objective(get_reference_point(endpoints, endpoints[::-1], 0.01)) - objective(endpoints))
        )
        == expected
    )

    gap = abs(first - second)
    near, far = (make_mutation_runner(objective, first, second, sigma=sigma) for sigma in (gap * 1.01, gap))
    assert len(near.run_generation()) == (2 if expected == DirectionRelation.BACK_TO_BACK else 1)
    assert near.probes == pytest.approx([first + 0.01 * (second - first), second - 0.01 * (second - first)])
    assert far.run_generation() == sorted(endpoints)
    assert far.probes == []


def test_fig_4_keeps_the_weak_individual_that_distance_alone_would_lose():
    a, b, c = 0.1, 0.4, 0.55
    assert c - b < b - a
    assert TWO_PEAKS(c) < TWO_PEAKS(b)
    assert make_crossover_runner(TWO_PEAKS, (b, c), (b, c), sigma=0.5).run_generation() == [b, c]
    assert make_crossover_runner(TWO_PEAKS, (a, b), (a, b), sigma=0.5).run_generation() == [b]


def test_fig_6a_back_to_back_parents_each_keep_the_better_of_parent_and_child():
    runner = make_crossover_runner(TWO_PEAKS, (0.4, 0.6), (0.35, 0.55))
    assert runner.run_generation() == [0.35, 0.6]
    assert len(runner.probes) == 2


@pytest.mark.parametrize(
    ("parents", "children", "best"),
    [
        pytest.param((0.3, 0.8), (0.45, 0.9), 0.45, id="6b face to face"),
        pytest.param((0.3, 0.8), (0.2, 0.9), 0.3, id="6b, a parent is best"),
        pytest.param((0.1, 0.3), (0.15, 0.38), 0.38, id="6c one-way"),
    ],
)
def test_fig_6_four_points_on_one_peak_leave_their_best_after_six_pairs(parents, children, best):
    runner = make_crossover_runner(ONE_PEAK, parents, children)
    assert runner.run_generation() == [best]
    assert len(runner.probes) == 12
    assert runner.search.elites().visits.tolist() == [2]


def test_any_two_of_the_four_a_threshold_apart_keep_both_lines_without_probes():
    runner = make_crossover_runner(ONE_PEAK, (0.4, 0.55), (0.33, 0.52), sigma=0.2)
    assert runner.run_generation() == [0.4, 0.52]
    assert runner.probes == []


@pytest.mark.parametrize(
    ("parents", "children", "expected"),
    [
        pytest.param((0.2, 0.9), (0.35, 0.75), [0.35, 0.75], id="7a face to face, ci and cj back to back"),
        pytest.param((0.2, 0.7), (0.35, 0.78), [0.35, 0.78], id="7b one-way, ci and pj back to back"),
    ],
)
def test_fig_7_offspring_reveal_that_the_parents_are_on_different_peaks(parents, children, expected):
    assert len(make_crossover_runner(TWO_PEAKS, parents, parents).run_generation()) == 1
    assert make_crossover_runner(TWO_PEAKS, parents, children).run_generation() == expected


def test_flat_crossover_keeps_the_two_farthest_from_the_threshold_on():
    assert make_crossover_runner(TERRACES, (0.3, 0.4), (0.26, 0.38), sigma=0.12).run_generation() == [
        0.26,
        0.4,
    ]


def test_flat_crossover_keeps_one_at_random_within_the_threshold():
    survivors = {
        tuple(make_crossover_runner(TERRACES, (0.3, 0.4), (0.26, 0.38), seed=seed).run_generation())
        for seed in range(25)
    }
    assert survivors == {(0.26,), (0.3,), (0.38,), (0.4,)}


@pytest.mark.parametrize(
    ("objective", "child", "expected"),
    [(ONE_PEAK, 0.4, 0.4), (ONE_PEAK, 0.2, 0.3), (TERRACES, 0.4, 0.3)],
    ids=["better", "worse", "equal"],
)
def test_a_mutant_on_its_parents_peak_replaces_it_only_if_better(objective, child, expected):
    assert make_mutation_runner(objective, 0.3, child).run_generation() == [expected]


def test_fig_9a_a_worse_mutant_on_an_unexplored_peak_joins_its_parent():
    assert make_mutation_runner(TWO_PEAKS, 0.8, 0.4, sigma=0.2).run_generation() == [0.4, 0.8]


def test_fig_9b_a_mutant_is_deleted_if_a_better_individual_holds_its_peak():
    assert make_mutation_runner(TWO_PEAKS, 0.8, 0.4, others=[0.3], sigma=0.2).run_generation() == [0.3, 0.8]


def test_a_mutant_stays_beside_a_neighbour_that_is_no_better():
    assert make_mutation_runner(TWO_PEAKS, 0.8, 0.3, others=[0.4], sigma=0.2).run_generation() == [
        0.3,
        0.4,
        0.8,
    ]


def test_a_mutant_stays_beside_a_better_neighbour_on_another_peak():
    assert make_mutation_runner(TWO_PEAKS, 0.95, 0.45, others=[0.62], sigma=0.2).run_generation() == [
        0.45,
        0.62,
        0.95,
    ]


def test_a_better_individual_is_found_behind_many_nearer_worse_ones():
    neighbours = np.linspace(0.41, 0.45, 20).tolist()
    assert (
        0.4
        not in make_mutation_runner(
            TWO_PEAKS, 0.8, 0.4, others=[0.3, *neighbours], sigma=0.2
        ).run_generation()
    )


def make_static_runner(objective, individuals, **settings):
    """Create individuals that neither move nor merge, so that only population control acts."""
    static_settings = {
        "mutation": lambda parents, rng: parents,
        "mutation_probability": 1,
        "crossover_probability": 0,
    }
    return GenerationRunner(objective, individuals, 1e-3, **static_settings, **settings)


@pytest.mark.parametrize("shift", [0, -100])
def test_constraint_i_deletes_the_unfit_after_the_grace_period_whatever_the_sign_of_the_values(shift):
    # The median is 5 and the best 10, so half way is 7.5.
    individuals = [0.05, 0.1, 0.25, 0.35, 0.4, 0.5, 0.95]
    runner = make_static_runner(
        lambda x: ONE_PEAK(x) + shift, individuals, grace_generations=2, fitness_threshold=0.5
    )
    assert [runner.run_generation() for _ in range(3)] == [individuals, individuals, [0.4, 0.5]]


@pytest.mark.parametrize(("count", "expected"), [(5, 5), (6, 2)])
def test_constraint_ii_truncates_to_the_best_once_the_limit_is_reached(count, expected):
    individuals = [0.1, 0.15, 0.2, 0.25, 0.3, 0.35][:count]
    runner = make_static_runner(ONE_PEAK, individuals, population_size=4, growth_limit=1.5, shrink_to=0.5)
    assert runner.run_generation() == individuals[-expected:]


def test_with_control_off_nothing_selects():
    individuals = [0.1, 0.15, 0.2, 0.25, 0.5]
    runner = make_static_runner(
        ONE_PEAK, individuals, population_size=2, grace_generations=0, fitness_threshold=0, shrink_to=1
    )
    assert [runner.run_generation() for _ in range(3)] == [individuals] * 3
