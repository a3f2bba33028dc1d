"""The page as its study changes, in a real browser."""

import pytest

from aega_core import Choice, Optimizer
from tests.server.web.helpers import (
    MINIMIZE,
    run_study,
)


def evaluate_double_well(x, y):
    return (x * x - 1) ** 2 + 0.1 * x + y * y


def test_ticks_and_focus_stay_as_the_optima_improve(show_study):
    study = Optimizer({"x": (-2, 2), "y": (-2, 2)}, budget=150, **MINIMIZE)
    while len(before := study.optima()) < 2:
        run_study(study, evaluate_double_well, study.evaluations + 1)
    page = show_study(study)
    for box in page.locator("#optima input").all():
        box.check()
    show_study(run_study(study, evaluate_double_well))
    assert {o.id for o in study.optima()} != {o.id for o in before}
    assert page.locator("#optima input:checked").count() == 2
    assert page.evaluate("document.activeElement.ariaLabel") == "Compare optimum 2"


def test_the_axis_menus_name_what_is_drawn_and_keep_the_users_choice(show_study):
    space = {"p": Choice(["a", "b"]), "q": Choice(["c", "d"]), "z": (-1, 1), "y": (-2, 2), "x": (-2, 2)}
    study = Optimizer(space, budget=400, **MINIMIZE)

    def show_and_get_axes(until):
        page = show_study(
            run_study(
                study,
                lambda p, q, z, x, y: evaluate_double_well(x, y) + z * z + (p == "a") + (q == "c"),
                until,
            )
        )
        menus = [page.locator(f"#map-{axis} option:checked").inner_text() for axis in "xy"]
        assert menus == page.evaluate(
            "['xaxis', 'yaxis'].map((axis) => getElement('chart-map').layout[axis].title.text)"
        )
        return page, menus

    assert show_and_get_axes(1)[1] == ["z", "y"]
    page, menus = show_and_get_axes(350)
    assert "x" in menus and not {"p", "q"} & set(menus)
    page.select_option("#map-x", label="p")
    assert show_and_get_axes(400)[1][0] == "p"


def test_an_empty_filter_shows_the_current_range_and_is_in_the_address(show_study):
    study = Optimizer({"x": (-2, 2), "y": (-2, 2)}, budget=150, **MINIMIZE)
    while len(study.optima()) < 2:
        run_study(study, evaluate_double_well, study.evaluations + 1)
    page = show_study(study)
    page.select_option("#add-filter", label="value")
    assert "filters=" in page.evaluate("location.hash")
    show_study(run_study(study, evaluate_double_well))
    placeholder = page.get_by_label("value from").get_attribute("placeholder")
    assert float(placeholder) == pytest.approx(study.optima()[0].value, rel=1e-3)
