from types import SimpleNamespace

import numpy as np
import pytest

from aega_core import Integer, Optimizer, Optimum
from aega_core.estimates import outlook
from aega_core.study.history import Trace
from benchmarks.estimates.problems import OUTLOOK_PROBLEMS, WidthProblem


def compute_outlook(visits, quarters, peaks="all"):
    """The outlook for these visits, and these numbers of optima after each quarter of the budget."""
    optima = [Optimum(np.zeros(1), {}, 0.0, converged=True, visits=count) for count in visits]
    trace = Trace(np.array([250, 500, 750, 1000]), np.array(quarters), np.array(quarters))
    settings = Optimizer([(0, 1)], direction="minimize", budget=1000, peaks=peaks).settings
    return outlook(SimpleNamespace(settings=settings, optima=lambda: optima, trace=lambda: trace))


@pytest.mark.parametrize(
    ("visits", "quarters", "peaks", "verdict"),
    [
        ([1, 1, 2], [1, 2, 3, 3], "all", "likely"),
        ([30, 9, 1], [1, 2, 2, 3], "all", "likely"),
        ([30, 9, 4], [1, 2, 3, 3], "all", "possible"),
        ([3], [1, 1, 1, 1], "all", "possible"),
        ([30, 9, 4], [3, 3, 3, 3], "all", "unlikely"),
        ([1] * 20, [9, 20, 20, 20], "all", "unlikely"),
        ([1] * 20, [9, 20, 20, 20], 20, "possible"),
        ([30, 9], [2, 2, 2, 2], 2, "unlikely"),
        ([1], [1, 1, 1, 1], "best", "possible"),
    ],
)
def test_the_verdict_weighs_lone_landings_against_recent_finds(visits, quarters, peaks, verdict):
    assert compute_outlook(visits, quarters, peaks).verdict == verdict


def test_it_is_one_line_that_calls_itself_an_estimate():
    assert str(compute_outlook([30, 9, 1], [1, 2, 2, 3])) == (
        "Estimate: more budget is likely to find more optima "
        "(visits to peaks: 40; peaks visited only once: 1 of 3; new in the last half of the run: 1)."
    )


def test_a_search_with_a_hundred_peaks_to_go_is_told_to_go_on():
    problem = OUTLOOK_PROBLEMS["paper's f4"]
    optimizer = problem.run_study(problem.create_study(300, seed=1))
    assert len(optimizer.optima()) < 100
    assert outlook(optimizer).verdict == "likely"


def test_a_search_that_has_long_had_every_peak_is_told_to_stop():
    problem = OUTLOOK_PROBLEMS["Himmelblau"]
    optimizer = problem.run_study(problem.create_study(800, seed=1))
    assert len(optimizer.optima()) == 4
    assert outlook(optimizer).verdict == "unlikely"


def test_an_exhausted_space_has_no_more_to_give():
    problem = WidthProblem(lambda x: np.cos(2 * x[:, 0]), {"n": Integer(0, 9)}, 100)
    assert "every point" in outlook(problem.run_study(problem.create_study(100, seed=1))).evidence


def test_it_is_too_early_before_any_result():
    assert outlook(Optimizer([(0, 1)], direction="minimize", budget=9)).verdict == "unknown"
