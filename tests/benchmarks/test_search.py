import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.search import plan
from benchmarks.search.page import Page
from benchmarks.search.restarts import fitting
from benchmarks.search.store import Results
from benchmarks.search.suites import COSTLY

PAGE = Path(__file__).parents[2] / "docs" / "measurements" / "search.md"


def test_the_page_shows_exactly_the_stored_figures():
    text = PAGE.read_text(encoding="utf-8")
    assert Page(Results()).filled(text) == text


def test_the_page_gives_means_with_standard_errors_and_nothing_that_was_not_run(tmp_path):
    results = Results(tmp_path / "results.json")
    for trial in plan.PARTS["solver"]:
        if not trial.by_peer and trial.seed < plan.FIRST_SEED + 2:
            results.enter(trial, (0.5 + 0.2 * (trial.seed - plan.FIRST_SEED), 0))
    results.save({trial.row for trial in plan.PARTS["solver"]})
    page = Page(Results(tmp_path / "results.json")).filled("<!-- costly -->\n<!-- end -->")
    assert re.findall(r"\S+ ± \S+", page) == ["0.60 ± 0.10", "0.00 ± 0.00"]
    assert "Seeds: AEGA 2." in page


def test_a_repeat_and_a_far_point_are_strays_and_an_angle_has_no_ends():
    angle = COSTLY["kinds"]()["angle"]
    assert angle.score([[179.9], [-179.9], [0]]) == pytest.approx((1 / 3, 2 / 3))
    assert COSTLY["kinds"]()["large integer"].score([[12346]]) == (0, 1)


@pytest.mark.parametrize("suite", ["small", "inexact", "kinds"])
def test_no_point_around_a_listed_optimum_is_better(suite):
    for name, problem in COSTLY[suite]().items():
        space = problem.settings.space
        assert problem.score(problem.optima) == (1, 0), name
        if problem.settings.formulas:
            continue
        steps = np.maximum(2 * problem.within, 1 / np.where(space.levels, space.levels, np.inf))
        for top in space.to_unit(space.validate_points(problem.optima)):
            around = space.from_unit(top + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
            assert np.argmin([problem.value(x) for x in around]) == 0, name


@pytest.mark.parametrize("name", ["angle", "fit of three lines", "cantilever"])
def test_a_peer_spends_exactly_the_budget(name):
    problem, calls = COSTLY["kinds"]()[name], []
    counted = replace(problem, function=lambda x: calls.append(x) or problem.function(x), budget=70)
    assert counted.score(fitting(counted, 0))[0] > 0
    assert len(calls) == 70
