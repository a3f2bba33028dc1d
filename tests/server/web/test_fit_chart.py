"""The chart of a fit, in a real browser."""

import numpy as np
import pytest

from aega_core import Optimizer
from aega_server.web.view import build_view
from tests.server.web.helpers import (
    MINIMIZE,
    get_axis_title,
    get_cells,
    get_texts,
    get_traces,
    in_both_browsers,
    run_study,
    toggle_comparison,
)

TIMES = np.arange(1.0, 9.0)
SHUFFLED_TIMES = np.array([3.0, 1, 8, 2, 5, 2, 7, 4])


@pytest.fixture(scope="module")
def two_fits():
    data = {"t": TIMES, "measured": 2 * TIMES + 1e-5 * np.sin(TIMES)}
    study = Optimizer(
        {"a": (-3, 3), "b": (0, 9)}, budget=200, residuals="model - measured", measurements=data, **MINIMIZE
    )
    return run_study(
        study,
        lambda a, b: {
            "model": (a * a + b * b) * TIMES + 1e-4 * (a < 0) * (-1) ** TIMES + 99 * (b - 1) * np.cos(TIMES)
        },
    )


def test_the_ticked_fits_are_drawn_and_their_small_values_differ(show_study, two_fits):
    page = show_study(two_fits)
    traces = "getElement('chart-fit').data.filter(({fill}) => !fill).map(({name}) => name)"
    assert page.evaluate(traces) == ["fit 1", "data", "fit 1"]
    assert get_traces(page, "fit")["data"]["y"] == list(two_fits.settings.measurements["measured"])
    assert page.evaluate("getElement('chart-fit').layout.xaxis.title.text") == "t"
    assert "±" in page.inner_text("#optima")
    for box in page.locator("#optima input").all()[:2]:
        box.check()
    assert page.evaluate(traces) == ["fit 1", "fit 2", "data", "fit 1", "fit 2"]
    assert page.locator("#comparison tbody tr").first.get_attribute("class") == "differs"


def fit_line(times, residuals, **settings):
    """A line through weighted data. The uncertainty `u` comes first, rises, and is proportional to `t`."""
    seen = 2 * times + 1 + 0.1 * np.sin(np.arange(len(times)) * 2.5)
    measurements = {"u": 0.05 * times, "seen": seen, "t": times}
    space = {"a": (0, 5), "b": (-5, 5)}
    study = Optimizer(
        space, budget=40, residuals=residuals, measurements=measurements, **settings, **MINIMIZE
    )
    return run_study(study, lambda a, b: {"model": a * times + b})


@pytest.mark.parametrize("times", [TIMES, SHUFFLED_TIMES])
@pytest.mark.parametrize(
    "residuals",
    [
        "(model - seen) / u",
        "(seen - model) * w",
        "(a * t + b + 0 * model - seen) / u",
        "(log(abs(model)) - log(seen)) / u",
    ],
)
def test_the_default_axis_is_the_independent_column(times, residuals):
    study = fit_line(times, residuals, derived={"w": "1 / u"})
    assert build_view(study, "fit")["fit"]["axes"][0]["name"] == "t"


@in_both_browsers
def test_a_weighted_fit_is_drawn_against_time_and_a_menu_offers_the_other_columns(show_study):
    page = show_study(fit_line(SHUFFLED_TIMES, "(model - seen) / u"))
    assert get_axis_title(page, "fit") == "t"
    assert get_traces(page, "fit")["fit 1"]["x"] == sorted(SHUFFLED_TIMES)
    assert get_texts(page, "#fit-x option") == ["t", "number of the residual", "u", "seen"]
    page.select_option("#fit-x", label="u")
    assert get_axis_title(page, "fit") == "u"
    assert get_traces(page, "fit")["data"]["x"] == pytest.approx(0.05 * SHUFFLED_TIMES)


def test_standard_errors_are_explained_and_shown_side_by_side(show_study, two_fits):
    page = show_study(two_fits)
    assert "±" in get_texts(page, "#legend dt")
    toggle_comparison(page, 1, 2)
    errors = [lines[1] for lines in get_cells(page, "a")[:2]]
    assert all(error.startswith("± ") and error in page.inner_text("#comparison") for error in errors)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_the_band_is_two_standard_errors_of_the_curve(show_study, absolute_sigma):
    study = fit_line(TIMES, "(model - seen) / u", absolute_sigma=absolute_sigma)
    design = np.column_stack([TIMES, np.ones(8)])
    weighted = design / (0.05 * TIMES[:, None])
    covariance = np.linalg.inv(weighted.T @ weighted) * (1 if absolute_sigma else study.optima()[0].value / 6)
    expected = 2 * np.sqrt(np.diag(design @ covariance @ design.T))
    band = np.array(get_traces(show_study(study), "fit")["fit 1 ± 2 standard errors"]["y"])
    assert (band[:8] - band[:7:-1]) / 2 == pytest.approx(expected, rel=0.02)
