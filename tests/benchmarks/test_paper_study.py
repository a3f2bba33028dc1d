"""Each baseline's defining rule, the paper's metrics, and the command that writes the page."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import cdist

from aega_core import Optimizer
from benchmarks.paper_study import __main__ as command
from benchmarks.paper_study import baselines, page, published, trial, variants
from benchmarks.paper_study.experiments import FUNCTIONS, list_experiments
from benchmarks.paper_study.setups import STAIRCASE, TABLE_2, TABLE_4

DEB = TABLE_2["f2"]


def evaluate_deb(u):
    return DEB.problem.function(u)


def collect_generations(method, count, setup=DEB):
    return [u.copy() for u in islice(method(setup, evaluate_deb, np.random.default_rng(0)), count)]


def make_column(*values):
    return np.array(values, dtype=float)[:, None]


def test_crowding_sets_each_child_against_the_more_similar_parent():
    parents = np.array([make_column(0.1, 0.9)] * 2)
    children = np.array([make_column(0.2, 0.7), make_column(0.7, 0.2)])
    assert baselines.match_children(parents, children).tolist() == [[0, 1], [1, 0]]


def test_deterministic_crowding_replaces_a_parent_only_by_a_better_child():
    gains = np.diff(
        [evaluate_deb(u) for u in collect_generations(baselines.run_deterministic_crowding, 10)], axis=0
    )
    assert gains.min() == 0 < gains.max()


def test_probabilistic_crowding_lets_a_worse_child_win_in_proportion():
    wins = baselines.draw_child_wins(np.full(10_000, 1.0), np.full(10_000, 3.0), np.random.default_rng(0))
    assert wins.mean() == pytest.approx(0.25, abs=0.02)
    assert (
        np.diff(
            [evaluate_deb(u) for u in collect_generations(baselines.run_probabilistic_crowding, 10)], axis=0
        ).min()
        < 0
    )


def test_sequential_sharing_depresses_found_peaks_so_that_each_run_takes_a_new_one():
    merit = baselines.derate_fitness(
        make_column(0.5, 0.55, 0.7, 0), np.array([8, 8, 8, 0]), make_column(0.5), 0.1
    )
    assert merit == pytest.approx([0, 2, 8, 0])
    last = collect_generations(
        baselines.run_sequential_fitness_sharing, 5 * baselines.SEQUENTIAL_RUN_GENERATIONS + 1
    )[-1]
    assert last[:5, 0] == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9], abs=0.01)


def test_clearing_leaves_fitness_to_each_niches_best_alone():
    # The third is within the radius of the second, but a cleared individual clears nobody.
    merit = baselines.clear_fitness(make_column(0.1, 0.18, 0.26, 0.3), np.array([4.0, 3, 2, 1]), 0.1)
    assert merit.tolist() == [4, -np.inf, 2, -np.inf]
    assert DEB.problem.found(collect_generations(baselines.run_clearing, 30)[-1]) == 5


def test_seeds_are_those_of_the_plain_loop():
    rng, expected = np.random.default_rng(0), []
    u, fitness = rng.random((500, 2)), rng.random(500)
    for row in np.argsort(-fitness):
        if (cdist(u[[row]], u[expected]) >= 0.07).all():
            expected.append(row)
    assert baselines.find_species_seeds(u, fitness, 0.07).tolist() == expected


def test_clustering_shares_fitness_by_cluster_size_and_distance_from_the_centre():
    merit = baselines.share_fitness_in_clusters(
        make_column(0.1, 0.14, 0.5, 0.9), np.array([9.0, 9, 9, 0]), 0.1
    )
    assert merit == pytest.approx([9 / (2 * 0.9), 9 / (2 * 0.9), 9, 0])


def test_clonal_selection_improves_all_but_the_worst_which_random_points_replace():
    gains = np.diff(
        [evaluate_deb(u) for u in collect_generations(baselines.run_clonal_selection, 10)], axis=0
    )
    worsened_counts = (gains < 0).sum(axis=1)
    assert 0 < worsened_counts.max() <= baselines.REPLACED_FRACTION * DEB.size < (gains[0] > 0).sum()


def test_species_conservation_carries_over_each_seed_that_its_species_does_not_outdo():
    u, fitness = make_column(0.12, 0.14, 0.52, 0.7, 0.72), np.array([3.0, 2, 9, 1, 4])
    baselines.conserve_seeds(make_column(0.1, 0.5, 0.9), np.array([5.0, 5, 0]), u, fitness, 0.1)
    assert u[:, 0].tolist() == [0.12, 0.1, 0.52, 0.9, 0.72]
    assert fitness.tolist() == [3, 5, 9, 0, 4]


def test_the_studys_classic_is_the_one_that_an_optimizer_runs():
    optimizer = Optimizer(
        [(0, 1)], direction="maximize", budget=500, method=variants.make_settings(DEB), seed=0
    )
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, evaluate_deb(batch.x))
    asked = []

    def evaluate(u):
        asked.extend(u[:, 0])
        return evaluate_deb(u)

    list(islice(variants.run_classic(DEB, evaluate, np.random.default_rng([0, 0])), 10))
    assert list(dict.fromkeys(asked))[:500] == optimizer.history().x[:, 0].tolist()


def test_every_variant_changes_the_search():
    setup = replace(TABLE_4["f6"], size=60)
    methods = [variants.run_classic, *variants.VARIANTS.values()]
    outcomes = [trial.run_generations(method, setup, 2000, seed=0) for method in methods]
    assert len({(run["evaluations"], run["population"], run["distance"]) for run in outcomes}) == len(methods)


@pytest.mark.parametrize(
    "function",
    [
        "f1",
        "f2",
        "f3",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("f4", "f6", "f7", "f8", "f9-4")),
    ],
)
def test_classic_finds_the_published_optima_within_the_published_count(function):
    setup = FUNCTIONS[function]
    run = trial.run_generations(variants.run_classic, setup, setup.problem.published_evaluations, seed=0)
    assert run["evaluations"] <= setup.problem.published_evaluations
    assert run["found"] >= 0.95 * setup.problem.published_found


def test_with_a_wide_threshold_probing_a_better_child_saves_the_low_peaks():
    setup, unprobed = replace(DEB, sigma=0.8), variants.VARIANTS["inferred, but a better child is not probed"]
    with_probe, without = (
        sum(trial.run_generations(method, setup, 2000, seed)["near"] for seed in range(2))
        for method in (variants.run_classic, unprobed)
    )
    assert without < with_probe == 10


@pytest.mark.slow
def test_in_ten_dimensions_the_population_settles_at_one_a_peak_without_control():
    run = trial.run_generations(variants.run_classic, FUNCTIONS["f5"], 1_200_000, seed=0)
    assert run["largest"] <= 2000
    assert 1000 <= run["near"] <= run["population"] <= 1100


@pytest.mark.parametrize(("gain_at", "cap", "stop"), [(1, 999, 60), (55, 999, 65), (55, 20, 20)])
def test_a_run_stops_ten_generations_after_its_last_gain_but_not_before_sixty(gain_at, cap, stop):
    def method(setup, evaluate, rng):
        for generation in range(1, 999):
            evaluate(make_column(0))
            yield make_column(
                0.1, 0.32 if generation >= gain_at else 0, 0.499 if generation >= gain_at else 0
            )

    run = trial.run_generations(method, TABLE_2["f1"], cap, seed=0, use_stopping_rule=True)
    assert run["evaluations"] == stop
    assert (run["found"], run["near"]) == ((1, 1) if cap == stop else (2, 3))
    run_on = trial.run_generations(method, TABLE_2["f1"], min(cap, 100), seed=0)
    assert run_on["evaluations"] == min(cap, 100)
    assert run_on.get("evaluations by rule") == (None if cap == stop else stop)


def test_a_row_has_the_standard_error_of_its_runs_and_the_means_of_what_they_measured():
    row = command.summarize_runs(
        [{"found": 3, "distance": None}, {"found": 5, "distance": 0.1, "found by rule": 4}]
    )
    assert row == {
        "runs": 2,
        "found": 4,
        "found_error": 1,
        "distance": 0.1,
        "found by rule": 4,
        "runs by rule": 1,
    }


def test_the_staircase_has_the_papers_areas_and_its_shares_the_papers_squared_errors():
    grid = np.indices((100, 100)).reshape(2, -1).T + 0.5
    _, *shares = trial.compute_metrics(STAIRCASE.problem, grid).values()
    assert shares == pytest.approx(published.STEP_AREAS)
    shares, error, *_ = published.TABLES_5_AND_6["classic"]
    assert page.compute_squared_error(shares) == pytest.approx(error, abs=0.01)


def test_on_the_staircase_the_stepwise_operators_keep_more_individuals_on_every_step():
    inferred, stepwise = (
        trial.run_generations(variants.STAIRCASE_VARIANTS[label], STAIRCASE, 20_000, seed=0)
        for label in ("classic", "stepwise")
    )
    assert stepwise["population"] > 1.2 * inferred["population"]
    assert min(stepwise[f"on {height}"] for height in range(10, 101, 10)) > 0


def test_the_page_shows_the_kept_results():
    results = json.loads(command.RESULTS.read_text(encoding="utf-8"))
    assert set(results) == {experiment.key for experiment in list_experiments()}
    text = command.PAGE.read_text(encoding="utf-8")
    assert page.fill_tables(text, results) == text


def test_the_command_reruns_only_the_chosen_rows_and_rewrites_their_table(tmp_path):
    results_path, text = tmp_path / "results.json", tmp_path / "page.md"
    results_path.write_bytes(command.RESULTS.read_bytes())
    text.write_bytes(command.PAGE.read_bytes())
    options = ["--runs", "1", "--cap", "20000", "--results", str(results_path), "--page", str(text), "--only"]
    assert CliRunner().invoke(command.main, [*options, "table 5: f10: classic"]).exit_code == 0
    changed = set(text.read_text("utf-8").splitlines()) - set(command.PAGE.read_text("utf-8").splitlines())
    assert [line.split(" | ")[0] for line in changed] == ["| classic"] * 2
    assert json.loads(results_path.read_text("utf-8"))["table 5: f10: classic"]["evaluations"] <= 20_000
    assert "no row's name contains 'f11'" in CliRunner().invoke(command.main, [*options, "f11"]).output
