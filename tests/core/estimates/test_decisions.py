"""Fit errors, prices, yields and near misses, against answers in closed form."""

import numpy as np
import pytest
from scipy.stats import norm

from aega_core import Integer, Real
from aega_core.estimates import fit_statistics, near_misses, peak_widths, yields

TIMES = np.linspace(0.2, 4, 15)
DATA = 3 * np.exp(-0.8 * TIMES) + np.random.default_rng(0).normal(0, 0.03, len(TIMES))


def round_to_six_digits(number):
    return float(f"{number:.6g}")


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("printing", [float, round_to_six_digits])
def test_standard_errors_are_those_of_the_exact_jacobian(run_study, log, printing):
    space = {"a": Real(0.1, 10, log=log), "k": Real(0.05, 5, log=log)}
    study = run_study(
        lambda a, k: [*map(printing, a * np.exp(-k * TIMES))] - DATA, space, residuals=len(TIMES)
    )
    best, found = study.optima()[0], fit_statistics(study)
    decay = np.exp(-best.params["k"] * TIMES)
    jacobian = np.column_stack([decay, -best.params["a"] * TIMES * decay])
    covariance = np.linalg.inv(jacobian.T @ jacobian) * best.value / 13
    errors = np.sqrt(covariance.diagonal())
    assert found.standard_errors[0] == pytest.approx(errors, rel=0.02)
    assert found.correlation[0] == pytest.approx(covariance / np.outer(errors, errors), abs=0.01)
    assert found.reduced_chi_square[0] == pytest.approx(best.value / 13)
    assert found.undetermined[0] == found.on_bound[0] == []


def test_only_the_product_of_two_parameters_is_determined(run_study):
    space = {"a": (0.5, 5), "b": (0.5, 5), "k": (0.1, 3)}
    found = fit_statistics(run_study(lambda a, b, k: a * b * np.exp(-k * TIMES) - DATA, space, residuals=15))
    assert found.undetermined[0] == ["a", "b"]
    assert np.isinf(found.standard_errors[0, :2]).all() and 0.005 < found.standard_errors[0, 2] < 0.03


def test_fits_that_the_data_cannot_tell_apart_and_a_bound_are_named(run_study):
    space = {"a": (-3, 3), "k": (0.9, 3)}
    found = fit_statistics(run_study(lambda a, k: a * a * np.exp(-k * TIMES) - DATA, space, residuals=15))
    assert found.as_good_as_best.tolist() == [True, True]
    assert found.on_bound == [["k"], ["k"]]


def test_an_unconverged_fit_has_unknown_errors_and_a_study_without_residuals_none(run_study):
    young = run_study(lambda a, k: a * np.exp(-k * TIMES) - DATA, {"a": (0, 9), "k": (0, 5)}, 4, residuals=15)
    assert np.isnan(fit_statistics(young).standard_errors).all()
    with pytest.raises(ValueError, match="residuals"):
        fit_statistics(run_study(lambda x: x, {"x": (0, 1)}, 5))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("printing", [float, round_to_six_digits])
def test_prices_are_the_multipliers_whatever_the_direction(run_study, sign, printing):
    study = run_study(
        lambda x, y, z: {"value": printing(sign * (x + 4 * y + 3 * z)), "area": printing(x * y)},
        {"x": (1, 10), "y": Real(0.1, 10, log=True), "z": Real(2, 20, log=True)},
        direction="minimize" if sign > 0 else "maximize",
        constraints={"big": "area >= 9", "loose": "area <= 50"},
    )
    best = study.optima()[0]
    assert best.prices == pytest.approx({"big": 2 / 3, "loose": 0}, rel=0.02)  # the least is 4 √area
    assert best.bound_prices == pytest.approx({"z": 3}, rel=0.02)
    assert "for big, 3 for the range of z" in study.optima().table()


@pytest.fixture(scope="module")
def members(run_study):
    """Two stresses under one limit, both of which bind at (2, 3)."""
    return run_study(
        lambda a, b, n: {"value": a + b + (n - 2) ** 2, "stress": [2 / a, 3 / b]},
        {"a": (1, 6), "b": (1, 6), "n": Integer(2, 2)},
        constraints={"strong": "max(stress) <= 1"},
    )


def test_a_limit_on_a_vector_costs_what_all_its_parts_do(members):
    assert members.optima()[0].prices == pytest.approx({"strong": 5}, rel=0.02)


def test_no_interval_breaks_a_limit_on_a_vector(members):
    widths = peak_widths(members, tolerance=0.2)
    for low, high in ((widths.low, widths.high), (widths.following_low, widths.following_high)):
        assert low[0, :2] == pytest.approx([2, 3], abs=2e-3)
        assert high[0, :2] == pytest.approx([2.2, 3.2], abs=0.03)


def test_the_yield_and_the_margin_that_raises_it(members):
    found = yields(members, {"a": "1%", "b": 0.03}, wanted=0.9)
    assert found.share[0] == pytest.approx(0.25, abs=0.02)
    assert found.margins[0]["strong"] == pytest.approx(0.01 * norm.ppf(0.9**0.5), rel=0.1)


@pytest.mark.parametrize(
    ("scatter", "cause"), [({"c": 1}, "c is no variable"), ({"a": -1}, "-1"), ({"a": "1"}, "1%")]
)
def test_bad_scatter_is_refused(members, scatter, cause):
    with pytest.raises(ValueError, match=cause):
        yields(members, scatter)


def test_near_misses_name_what_blocks_them(run_study, members):
    limits = {"high": "y >= 1.5", "easy": "y <= 9"}
    study = run_study(lambda x: {"value": x, "y": np.sin(x)}, {"x": (0, 10)}, 60, constraints=limits)
    nearest, other = near_misses(study, 2)
    assert nearest.broken == pytest.approx({"high": 0.5}, abs=0.01)
    assert abs(nearest.params["x"] - other.params["x"]) > 1.5
    assert "breaks high by 0.5" in str(nearest)
    assert near_misses(members) == []
