"""The page of a trade-off, in a real browser."""

from dataclasses import replace

import numpy as np
import pytest

from aega_core import Choice, Integer, Optimizer, Optimum, Real
from aega_server.web.view import build_view
from tests.server.web.helpers import (
    get_cells,
    get_ranks,
    get_texts,
    in_both_browsers,
    replace_optima,
    run_study,
    set_range_filter,
)

OBJECTIVES = {"mass": "minimize", "gain": "maximize"}


def test_a_limit_on_one_objective_shows_what_is_left_of_each_family(show_study):
    study = Optimizer({"x": (0, 1), "y": (-2, 2)}, objectives=OBJECTIVES, budget=250, seed=1)
    page = show_study(run_study(study, lambda x, y: {"mass": x + (y * y - 1) ** 2, "gain": x**0.5}))
    colors = page.evaluate("getElement('chart-front').data.map((trace) => trace.marker.color)")
    assert len(set(colors)) == 2
    set_range_filter(page, "mass", "", "0.25")
    light = [o for o in study.optima() if o.value <= 0.25]
    assert len(get_ranks(page)) == len(light) < len(study.optima())
    for family, line in enumerate(page.locator("#families li").all_inner_texts(), 1):
        assert f"\n{sum(o.family == family for o in light)} of " in line
    page.locator("#optima tbody tr").last.click()
    assert page.evaluate("getElement('chart-front').data.at(-1).x") == [light[-1].value]
    page.get_by_label("Remove the filter on mass").click()


def build_front(space, families):
    """A trade-off whose rows are the points of `families`. Both objectives are the first variable."""
    study = Optimizer(space, objectives=OBJECTIVES, budget=1)
    rows = sorted((point, number) for number, points in enumerate(families, 1) for point in points)
    x = np.array([point for point, _ in rows], dtype=float)
    values = [{"mass": point[0], "gain": point[0]} for point in x.tolist()]
    study.add(x, values)
    params = study.settings.space.to_params(x)
    optima = [
        Optimum(x[row], params[row], x[row, 0], True, values=values[row], family=family)
        for row, (_, family) in enumerate(rows)
    ]
    return replace_optima(study, optima)


@in_both_browsers
@pytest.mark.parametrize(("variable", "is_continuous"), [(Real(0, 9), True), (Integer(0, 9), False)])
def test_a_filter_between_two_rows_knows_whether_the_family_continues(show_study, variable, is_continuous):
    page = show_study(build_front({"x": variable, "y": (0, 1)}, [[(1, 0), (2, 0), (3, 0)], [(7, 1), (8, 1)]]))
    set_range_filter(page, "mass", 2.2, 2.4)
    first, second = get_texts(page, "#families li")
    assert ("between designs 2 and 3" in first) == is_continuous
    assert "No listed design passes" in second
    set_range_filter(page, "x", 2.6, 2.9)  # each filter cuts the segment, but no point passes both
    assert all("No listed design passes" in text for text in get_texts(page, "#families li"))


@pytest.mark.parametrize(
    ("variable", "values", "expected"),
    [
        (Real(0, 9), [(1, 1.5), (6, 6)], ["y 1 to 1.5", "y 6"]),
        (Choice(["steel", "brass"]), [(0, 0), (1, 1)], ["y steel", "y brass"]),
        (Real(0, 360, periodic=True), [(350, 10), (170, 190)], ["y 350 to 10", "y 170 to 190"]),
        (
            Real(1e6, 1e6 + 9),
            [(1e6 + 1, 1e6 + 2), (1e6 + 7, 1e6 + 8)],
            ["y 1000001 to 1000002", "y 1000007 to 1000008"],
        ),
    ],
)
def test_each_family_says_what_sets_it_apart(variable, values, expected):
    study = build_front({"x": (0, 9), "y": variable}, [[(1, low), (8, high)] for low, high in values])
    assert [family["features"] for family in build_view(study, "front")["families"]] == [
        [text] for text in expected
    ]


def test_a_family_has_its_own_badge_and_unconverged_designs_are_tagged(show_study):
    study = build_front({"x": (0, 9), "y": (0, 1)}, [[(1, 0), (8, 0)], [(2, 1), (7, 1)]])
    study.optima()[1] = replace(study.optima()[1], converged=False)
    page = show_study(study)
    assert get_texts(page, "#families .family") == ["family 1", "family 2"]
    assert get_texts(page, "#families .rank") == []
    assert get_texts(page, "#families b") == ["y 0", "y 1"]
    assert get_cells(page, "family")[:2] == [["family 1"], ["family 2", "not converged"]]
    assert page.inner_text("#found-note") == "1 not converged"


def test_a_limit_that_binds_a_whole_family_is_tagged_on_its_rows(show_study):
    """The cantilever of examples/cantilever/tradeoff.toml, in closed form."""

    def evaluate_design(width, height):
        f1, f2 = sorted([20.9 * width, 20.9 * height])
        return {"mass": width * height, "gain": f2, "f1": f1}

    space, constraints = {"width": (2, 20), "height": (2, 20)}, {"first": "f1 >= 80", "second": "gain >= 120"}
    study = Optimizer(space, objectives=OBJECTIVES, constraints=constraints, budget=200, seed=1)
    page = show_study(run_study(study, evaluate_design))
    cells = get_cells(page, "first")
    assert len(cells) > 20
    assert all("at limit" in lines for lines in cells if float(lines[0]) > -0.5)
    assert "At limit throughout: first." in page.inner_text("#families")
