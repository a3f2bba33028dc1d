"""Random noise at a laboratory's budget."""

import math

import numpy as np
import pytest

from aega_core import Optimizer, Real
from benchmarks.noise.__main__ import trial
from benchmarks.search.suites.small import himmelblau


def minimize_with_noise(f, space, budget, size=8, **options):
    study = Optimizer(space, direction="minimize", budget=budget, seed=0, **{"noisy": True} | options)
    rng = np.random.default_rng(0)
    while not study.done:
        batch = study.ask(size)
        study.tell(batch.ids, [f(x) + rng.normal() for x in batch.x])
    return study


@pytest.mark.parametrize(
    ("suite", "name"),
    [("plain", "himmelblau"), ("plain", "resonances")]
    + [
        ("varied", name)
        for name in ("grows with the value", "one outlier in 20", "noisy constraint", "a choice")
    ],
)
def test_the_optima_are_found_with_honest_errors(suite, name):
    found, stray, honest, *_ = np.mean([trial(suite, False, (name, seed)) for seed in range(3)], axis=0)
    assert found >= 0.8 and stray <= 0.15 and honest >= 0.6


def test_pure_noise_gives_one_row_with_an_unbiased_value():
    (row,) = minimize_with_noise(lambda x: 0, [(0, 1)] * 2, 96).optima()
    assert abs(row.value) < 3 * row.standard_error < 1.5


@pytest.mark.parametrize("size", [1, 8])
def test_rows_that_cannot_be_told_from_the_best_say_so(size):
    def f(x):
        return 10 * math.cos(3 * x[0]) + 5 * (x[0] > 4.2)

    optima = minimize_with_noise(f, [(0, 2 * math.pi)], 80, size).optima()
    assert [optimum.tied_with_best for optimum in optima][::2] == [True, False]
    assert len(minimize_with_noise(f, [(0, 2 * math.pi)], 80, size, peaks="best").optima()) <= 2


@pytest.mark.parametrize("budget", [50, 50_000])
def test_one_draw_has_an_unknown_error(budget):
    study = Optimizer([(0, 1)], direction="minimize", budget=budget, noisy=True, seed=0)
    study.tell(study.ask(2).ids, [1, 2])
    assert math.isnan(study.optima()[0].standard_error) and "?" in study.optima().table()


def test_a_known_equality_and_an_angle_are_kept_to():
    space = [Real(0, 360, periodic=True), (0, 1), (0, 1)]
    study = minimize_with_noise(
        lambda x: 200 * (x[1] - 0.3) ** 2 - 20 * math.cos(math.radians(x[0])),
        space,
        96,
        constraints={"all": "x1 + x2 == 1"},
    )
    (row,) = study.optima()
    assert row.x[1:] == pytest.approx([0.3, 0.7], abs=0.05) and abs(row.x[0] - 180) > 160


def test_a_user_who_forgot_noisy_is_told():
    assert "set noisy" in minimize_with_noise(himmelblau, [(-6, 6)] * 2, 96, 1, noisy=False).remarks[0]
    assert not minimize_with_noise(lambda x: 1e9 * himmelblau(x), [(-6, 6)] * 2, 96, 1, noisy=False).remarks


def run_noisy_study(function, space, budget, seed, added=None, **options):
    study = Optimizer(space, direction="maximize", budget=budget, seed=seed, noisy=True, **options)
    if added:
        study.add(*added)
    while not study.done:
        batch = study.ask(8)
        study.tell(batch.ids, [function(*x) for x in batch.x])
    return study


@pytest.mark.parametrize("constraint", ["a + b == 1", "a + b <= 1"])
def test_an_imported_run_that_breaks_a_constraint_on_the_variables_is_never_listed(constraint):
    rng, added = np.random.default_rng(0), ([[1, 1], [0.9, 0.9]], [3, 2.7])
    space, constraints = dict.fromkeys("ab", (0, 1)), {"whole": constraint}
    study = run_noisy_study(
        lambda a, b: a + 2 * b + rng.normal(0, 0.02), space, 32, 1, added, constraints=constraints
    )
    assert study.optima()[0].x == pytest.approx([0, 1], abs=0.05)
    assert all(optimum.x.sum() <= 1 + 1e-6 for optimum in study.optima())


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.02], ids=["pass or fail", "a noisy amount or nothing"])
def test_standard_errors_cover_the_mean_of_an_outcome_that_fails_by_chance(spread):
    def compute_probability(x):
        return 0.8 - 2 * (x - 0.6) ** 2

    rng, covered_count = np.random.default_rng(0), 0
    for seed in range(10):
        study = run_noisy_study(
            lambda x: (rng.random() < compute_probability(x)) * (1 + spread * rng.normal()),
            [(0, 1)],
            120,
            seed,
        )
        best = study.optima()[0]
        covered_count += abs(best.value - compute_probability(best.x[0])) <= 2 * best.standard_error < 0.3
    assert covered_count >= 8


def test_visits_count_independent_runs():
    rng = np.random.default_rng(0)
    study = run_noisy_study(lambda x: -((x - 0.5) ** 2) + rng.normal(0, 0.01), [(0, 1)], 16, 1)
    start_count = np.isin(study.history().kinds, ["initial", "explore"]).sum()
    assert 2 <= sum(optimum.visits for optimum in study.optima()) <= start_count
