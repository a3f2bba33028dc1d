"""Filtering and comparing optima in the report, in a real browser."""

import re

import numpy as np
import pytest

from aega_core import Choice, Optimizer, Optimum, Ordered, Real
from aega_core.results.optimum import MeasuredErrors
from aega_server.web import write_report
from tests.server.web.helpers import (
    MINIMIZE,
    get_axis_title,
    get_cells,
    get_column,
    get_ranks,
    get_texts,
    get_traces,
    in_both_browsers,
    remove_filter,
    replace_optima,
    run_study,
    set_range_filter,
    toggle_comparison,
    toggle_option,
)

MARKUP = "<img src=x onerror=ran=1>"
SPACE = {
    "angle": Real(0, 360, periodic=True),
    "ohm": Ordered([47, 100, 220]),
    "size": Ordered(["S", "M", "L"]),
    "cool": Choice(["none", "fan"]),
    "rpm": Real(500, 900, when={"cool": ["fan"]}),
}
# The point, mass and heat, and what is said of each optimum.
ROWS = [
    ([10, 100, 1, 1, 900], 2.0, 50, {"at_limit": ["cold"], "on_bound": ["rpm"]}),
    ([100, 100, 1, 0, 500], 3.0, 41, {"flat": ["angle"], "flat_group": 1}),
    ([10.01, 220, 1, 1, 600], 3.0, 1 / 3, {}),
    ([200, 100, 1, 0, 500], 3.0, 42, {"flat": ["angle"], "flat_group": 1}),
    ([300, 47, 2, 1, 700], 4.0, 30, {}),
]


def build_listed_study(rows=ROWS, vector=lambda mass: [1.0, 2.0]):
    """A study that lists these optima, whatever a search would make of them."""
    study = Optimizer(SPACE, direction="minimize", budget=9, value="mass", constraints={"cold": "heat <= 50"})
    outputs = [{"mass": mass, "heat": float(heat), MARKUP: vector(mass)} for _, mass, heat, _ in rows]
    x = np.array([row[0] for row in rows], dtype=float)
    study.add(x, outputs)
    optima = [
        Optimum(point, params, mass, True, outputs=given, constraints={"cold": heat - 50.0}, **notes)
        for point, params, given, (_, mass, heat, notes) in zip(
            x, study.settings.space.to_params(x), outputs, rows, strict=True
        )
    ]
    errors = MeasuredErrors(0.0, {"cold": 0.25})
    return replace_optima(study, optima, errors=errors, remarks=[MARKUP])


@pytest.fixture
def page(show_study):
    return show_study(build_listed_study())


def test_optima_explain_themselves_and_can_be_filtered(page):
    assert get_ranks(page) == [1, 2, 4, 3, 5]
    titles = page.locator("#optima th").all_text_contents()
    assert titles[3:] == [*SPACE, "mass", "heat", MARKUP, "cold", "visits"]
    first, second = (
        page.locator("#optima tbody tr").nth(row).locator("td").all_inner_texts() for row in (0, 1)
    )
    assert [cell.split("\n")[0] for cell in first[3:-1]] == [
        "10",
        "100",
        "M",
        "fan",
        "900",
        "2",
        "50",
        "[1, 2]",
        "0",
    ]
    assert ("on bound" in first[7], "at limit" in first[-2], "flat" in second[3]) == (True, True, True)
    assert second[7] == "off"
    remarks = page.locator("#remarks li").all_inner_texts()
    assert remarks[0].startswith("Optima 2, 4 are one answer")
    assert remarks[1:] == [
        "On a bound: rpm (optimum 1). A wider range may do better. To keep the runs, use --revise or "
        "`revised`.",
        MARKUP,
    ]
    assert "cold ±0.25" in page.inner_text("#best-note")
    assert page.inner_text("#found-note") == "4 distinct answers"

    page.select_option("#add-filter", label="heat")
    page.get_by_label("heat to").fill("41")
    assert (get_ranks(page), page.inner_text("#filter-status")) == ([2, 3, 5], "3 of 5 shown")
    page.select_option("#add-filter", label="cool")
    page.get_by_label("none", exact=True).uncheck()
    assert get_ranks(page) == [3, 5]
    page.get_by_label("heat to").fill("0.333333")
    assert get_ranks(page) == [3]
    page.get_by_label("Remove the filter on heat").click()
    page.select_option("#add-filter", label="value")
    page.get_by_label("value from").fill("3")
    assert get_ranks(page) == [3, 5]
    for title in ("value", "cool"):
        page.get_by_label(f"Remove the filter on {title}").click()
    page.select_option("#shortlist", label="Shortlist of 3")
    assert (len(get_ranks(page)), get_ranks(page)[0]) == (3, 1)

    page.select_option("#width-kind", label="follow")
    assert "the others may follow" in page.inner_text("#widths-note")
    assert page.locator("main img").count() == 0


def test_the_ends_of_an_angle_are_alike_and_vectors_differ_beyond_what_is_shown(show_study):
    rows = [
        ([angle, 100, 1, 0, 500], mass, 9, {}) for angle, mass in ((0.01, 2.0), (359.99, 3.0), (350.5, 4.0))
    ]
    page = show_study(build_listed_study(rows, vector=lambda mass: [1.0, 1.0, 1.0, mass // 4]))
    for rank in (1, 2, 3):
        page.get_by_label(f"Compare optimum {rank}").click()
    lines = page.locator("#comparison tbody tr")
    assert lines.filter(has_text="angle").locator("mark, .difference").all_inner_texts() == ["350.5", "-9.51"]
    assert lines.filter(has_text="in all").locator("mark").count() == 1


def test_two_or_three_stand_side_by_side_and_stay_ticked_as_ranks_shift(page, show_study):
    def get_compared_ranks():
        return page.locator("#comparison .rank").all_inner_texts()

    toggle_comparison(page, 1)
    assert page.is_hidden("#comparison-section")
    toggle_comparison(page, 3)
    assert page.locator("#comparison mark").all_inner_texts() == [
        "3",
        "220",
        "600",
        "3",
        "0.333333",
        "-49.67",
    ]
    assert "-300 (-33%)" in page.inner_text("#comparison")
    page.check("#only-differences")
    assert page.locator("#comparison tbody tr").count() == 6
    page.uncheck("#only-differences")
    toggle_comparison(page, 2)
    toggle_comparison(page, 5)
    assert get_compared_ranks() == ["1", "3", "5"]
    assert page.locator("#optima input:checked").count() == 3

    page.select_option("#add-filter", label="ohm")
    page.get_by_label("ohm from").fill("200")
    show_study(build_listed_study([([50, 220, 0, 0, 500], 1.0, 9, {}), *ROWS]))
    assert (get_compared_ranks(), get_ranks(page)) == (["2", "4", "6"], [1, 4])


def test_a_filter_crosses_the_seam_and_survives_a_reload(open_url, tmp_path):
    study = Optimizer({"angle": Real(0, 360, periodic=True)}, budget=90, **MINIMIZE)
    write_report(run_study(study, lambda angle: -np.cos(np.radians(3 * angle + 9))), tmp_path / "report.html")
    page = open_url((tmp_path / "report.html").as_uri())
    set_range_filter(page, "angle", "350", "10")
    [rank] = get_ranks(page)
    assert study.optima()[rank - 1].x[0] == pytest.approx(357, abs=0.1)
    shared = open_url(page.evaluate("location.href"))
    assert get_ranks(shared) == [rank] and shared.get_by_label("angle from").input_value() == "350"


def test_every_column_can_be_reached_in_a_narrow_window_and_is_printed(
    open_in_new_context, tmp_path, wait_for
):
    study = Optimizer({f"variable_{n}": (0, 1) for n in range(20)}, budget=30, **MINIMIZE)
    write_report(run_study(study, lambda **params: sum(params.values())), tmp_path / "report.html")
    page = open_in_new_context((tmp_path / "report.html").as_uri())
    page.set_viewport_size({"width": 400, "height": 800})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 400, 30)
    last = page.locator("#optima td[data-title=variable_19]").first
    last.scroll_into_view_if_needed()
    assert 0 <= last.bounding_box()["x"] <= 400 - last.bounding_box()["width"]
    page.emulate_media(media="print")
    edges = page.locator("#optima td").evaluate_all(
        "cells => cells.map((cell) => cell.getBoundingClientRect())"
    )
    assert all(edge["left"] >= 0 and edge["right"] <= 400 for edge in edges)


@in_both_browsers
def test_the_yield_filter_compares_percentages(show_study):
    # The limit binds at the left optimum and is far from the right one.
    study = Optimizer({"x": (-2, 2)}, budget=80, constraints={"wall": "x >= -0.8"}, **MINIMIZE)
    page = show_study(run_study(study, lambda x: (x * x - 1) ** 2), scatter={"x": 0.01})
    assert [int(text[:-1]) for text in get_column(page, "yield")] == pytest.approx([100, 50], abs=3)
    for low, high, expected in [(90, "", [1]), ("", 90, [2]), (40, 60, [2]), ("", 1, []), ("", "", [1, 2])]:
        set_range_filter(page, "yield", low, high)
        assert get_ranks(page) == expected
        assert page.is_visible("#best-hidden") == (1 not in expected)
        remove_filter(page, "yield")


def build_conditional_study(fan_options):
    """Row 1 has no fan, and the others one option each. The last run failed without a fan."""
    when = {"cool": ["fan"]}
    space = {
        "cool": Choice(["none", "fan"]),
        "fan": Choice(fan_options, when=when),
        "rpm": Real(5, 9, when=when),
    }
    study = Optimizer({**space, "x": (0, 1)}, budget=9, **MINIMIZE)
    x = np.array([[0, 0, 5, 0.5], [1, 0, 6, 0.5], [1, 1, 8, 0.5], [0, 0, 5, 0.25]])
    study.add(x, [1, 2, 3, None], reasons=[None, None, None, "overheated"])
    params = study.settings.space.to_params(x)
    return replace_optima(study, [Optimum(x[row], params[row], row + 1.0, True) for row in range(3)])


@in_both_browsers
@pytest.mark.parametrize(
    ("options", "inactive_label"), [(["axial", "radial"], "off"), (["off", "on"], "not in use")]
)
def test_an_inactive_choice_has_its_own_checkbox(show_study, options, inactive_label):
    page = show_study(build_conditional_study(options))
    page.select_option("#add-filter", label="fan")
    assert get_texts(page, ".chip label") == [*options, inactive_label]
    toggle_option(page, options[0])
    assert get_ranks(page) == [1, 3]
    toggle_option(page, inactive_label)
    assert get_ranks(page) == [3]


def test_an_inactive_number_has_its_own_checkbox_and_shows_as_off_in_a_failure(show_study):
    page = show_study(build_conditional_study(["axial", "radial"]))
    set_range_filter(page, "rpm", low=7)
    assert get_ranks(page) == [1, 3]
    toggle_option(page, "off")
    assert get_ranks(page) == [3]
    page.click("#failures summary")
    assert page.inner_text("#failures p") == "Evaluation 3: cool = none, fan = off, rpm = off, x = 0.25"


def test_options_with_the_same_text_are_filtered_separately(show_study):
    page = show_study(build_conditional_study([1, "1"]))
    page.select_option("#add-filter", label="fan")
    toggle_option(page, "1")
    assert get_ranks(page) == [1, 3]


@in_both_browsers
def test_printing_includes_every_row(show_study):
    study, x = Optimizer([(0, 1)], budget=1, **MINIMIZE), np.linspace(0, 1, 190)[:, None]
    study.add(x, x[:, 0])
    page = show_study(replace_optima(study, [Optimum(row, {"x0": row[0]}, row[0], True) for row in x]))
    assert len(get_ranks(page)) == 100
    # This listener runs after the page's own, and so sees what is printed.
    count_rows = "document.querySelectorAll('#optima .rank').length"
    page.evaluate(f"addEventListener('beforeprint', () => (window.printed = {count_rows}))")
    page.pdf()
    assert page.evaluate("window.printed") == 190


def test_an_interval_of_an_angle_stays_within_its_range(show_study):
    study = Optimizer({"angle": Real(0, 360, periodic=True)}, budget=60, **MINIMIZE)
    page = show_study(run_study(study, lambda angle: -np.cos(np.radians(angle - 3))), tolerance=0.05)
    low, high = map(float, re.fullmatch(r"held: (.+) to (.+)", get_cells(page, "angle")[0][1]).groups())
    half_width = np.degrees(np.arccos(0.95))
    assert (low, high) == pytest.approx((363 - half_width, 3 + half_width), abs=3)


def test_an_unknown_width_says_why_and_the_legend_explains_only_what_occurs(show_study):
    study = Optimizer({"a": (0, 1), "b": (0, 1)}, budget=9, **MINIMIZE)
    study.add([[0.3, 0.3], [0.9, 0.9]], [1, 2])
    page = show_study(study)
    assert get_cells(page, "a")[0][1:] == ["width unknown"]
    text, reason = get_cells(page, "narrowest width")[0]
    assert text == "unknown" and "runs" in reason
    assert get_texts(page, "#legend dt") == ["width unknown", "not converged"]


def test_prices_are_shown_side_by_side(show_study):
    rows = [(x, mass, 50, {"at_limit": ["cold"], "prices": {"cold": mass / 8}}) for x, mass, _, _ in ROWS[:2]]
    page = show_study(build_listed_study(rows))
    toggle_comparison(page, 1, 2)
    assert re.findall(r"price: (\S+)", page.inner_text("#comparison")) == ["0.25", "0.375"]


def test_a_field_without_its_own_layout_gets_a_column_that_can_be_filtered(show_study):
    assert "equivalents" not in get_texts(show_study(build_listed_study()), "#optima th")
    page = show_study(build_listed_study([(*ROWS[0][:3], {"equivalent_count": 6}), ROWS[2]]))
    assert get_column(page, "equivalents") == ["6", "1"]
    set_range_filter(page, "equivalents", high=2)
    assert get_ranks(page) == [2]


@in_both_browsers
def test_the_keyboard_marks_a_row_and_the_focus_follows_its_optimum(show_study):
    def get_focused_rank():
        return page.evaluate("document.activeElement.closest('tr').querySelector('.rank').innerText")

    page = show_study(build_listed_study())
    page.focus("#optima th:last-child button")
    for key in ("Tab", "ArrowDown", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert get_texts(page, "#optima [aria-selected=true] .rank") == ["3"] == [get_focused_rank()]
    assert "selected" in get_traces(page, "map")

    show_study(build_listed_study([([50, 220, 0, 0, 500], 1.0, 9, {}), *ROWS]))
    assert get_texts(page, "#optima [aria-selected=true] .rank") == ["4"] == [get_focused_rank()]
    for key in ("Space", "Tab", "Space"):
        page.keyboard.press(key)
    assert get_texts(page, "#optima [aria-selected=true]") == []

    show_study(build_listed_study())
    assert page.evaluate("[document.activeElement.ariaLabel, document.activeElement.checked]") == [
        "Compare optimum 3",
        True,
    ]


def test_a_yield_is_measured_against_the_specification(show_study):
    study = Optimizer({"x": (0, 2)}, budget=30, constraints={"wall": "x >= 1.1"}, **MINIMIZE)
    run_study(study, lambda x: x)
    page = show_study(study, scatter={"x": 0.1}, constraints={"drawing": "x >= 1"})
    [(text, *notes)] = get_cells(page, "yield")
    assert int(text[:-1]) == pytest.approx(84, abs=2)
    assert notes[-1].startswith("margin: ") and notes[-1].endswith(" in drawing")


def test_a_yield_gives_its_uncertainty_or_says_why_it_is_unknown(show_study):
    study = Optimizer({"x": (0, 2), "y": (0, 2)}, budget=60, constraints={"hot": "heat <= 1"}, **MINIMIZE)
    study.add([[1.5, 1.5]], [{"value": 3.0, "heat": 0.9}])
    [(text, reason)] = get_cells(show_study(study, scatter={"x": 0.2}), "yield")
    assert text == "unknown" and len(reason.split()) > 2

    page = show_study(study)
    assert page.evaluate("[formatYieldInterval(0.98, 0.04), formatYieldInterval(0.5, 0)]") == [
        "likely: 94 to 100%",
        False,
    ]


def test_vectors_derived_names_and_equivalent_designs(show_study):
    space, settings = {"t": Real(-2, 2, size=2)}, {"derived": {"size": "norm(t)"}, "distinct_by": ["size"]}
    study = Optimizer(space, budget=150, **settings, **MINIMIZE)
    page = show_study(run_study(study, lambda t: (t[0] ** 2 - 1) ** 2 + (t[1] - 1) ** 2 + 1))
    assert get_column(page, "equivalents") == ["2"]
    assert [abs(float(get_column(page, name)[0])) for name in ("t[0]", "t[1]", "size")] == pytest.approx(
        [1, 1, 2**0.5], abs=1e-3
    )
    assert [get_axis_title(page, "map", axis) for axis in ("xaxis", "yaxis")] == ["t[0]", "t[1]"]
    assert "distinct by size" in get_texts(page, "#facts li")
