"""Yields and widths beside failures, specifications and stepped variables."""

import numpy as np
import pytest
from scipy.stats import norm

from aega_core import Optimizer, Ordered, Real
from aega_core.estimates import peak_widths, yields
from aega_core.estimates.advice import EstimateSummary


def add_runs(function, space, x, **options):
    study = Optimizer(space, direction="minimize", budget=1, **options)
    study.add(x, [function(*row) for row in x])
    return study


def sample_around(centre, count=150):
    """`centre`, and points at every distance from it."""
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (count, len(centre))) * 10 ** rng.uniform(-2, 0, (count, 1))
    return np.vstack([centre, centre + offsets])


def evaluate_bowl(x, y):
    return (x - 1) ** 2 + (y - 1) ** 2


@pytest.mark.parametrize("tilt", [0, 0.7])
def test_builds_in_a_failing_region_count_and_no_width_reaches_into_it(tilt):
    study = add_runs(
        lambda x, y: None if x + tilt * (y - 1) > 1.002 else evaluate_bowl(x, y),
        dict.fromkeys("xy", (0, 2)),
        sample_around([1, 1]),
    )
    estimate, widths = yields(study, {"x": 0.05}), peak_widths(study, tolerance=0.04)
    assert estimate.share[0] == pytest.approx(0.516, abs=0.03)
    assert 0 < estimate.uncertainty[0] < 0.05 and estimate.margins[0] == {}
    assert [widths.low[0, 0], widths.high[0, 0]] == pytest.approx([0.8, 1.002], abs=3e-3)


def test_sporadic_failures_make_a_yield_unknown_and_leave_the_widths():
    rng = np.random.default_rng(2)
    study = add_runs(
        lambda x, y: None if x != 1 and rng.random() < 0.04 else evaluate_bowl(x, y),
        dict.fromkeys("xy", (0, 2)),
        sample_around([1, 1]),
    )
    estimate, share = yields(study, {"x": 0.05, "y": 0.05}), peak_widths(study, tolerance=0.04).share[0]
    assert np.isnan(estimate.share[0]) and "side by side" in estimate.reasons[0]
    assert not (np.abs(share - 0.2) > 0.01).any()


def test_a_kink_in_a_constraint_on_a_vector_is_no_obstacle():
    study = add_runs(
        lambda x, y: {"value": evaluate_bowl(x, y), "gain": [np.sin(x - 1), np.expm1(y - 1)]},
        dict.fromkeys("xy", (0, 2)),
        sample_around([1, 1], 40),
        constraints={"flat": "abs(gain) <= 0.05"},
    )
    expected = (2 * norm.cdf(1) - 1) ** 2
    assert yields(study, {"x": 0.05, "y": 0.05}).share[0] == pytest.approx(expected, abs=0.02)


def test_following_the_margin_reaches_the_yield_against_the_specification(run_study):
    def search(limit, **options):
        space, constraints = dict.fromkeys("wh", (1, 9)), {"big": f"area >= {limit}"}
        return run_study(
            lambda w, h: {"area": w * h}, space, 60, value="w + h", constraints=constraints, **options
        )

    def get_advice(study):
        return EstimateSummary.from_history(
            study.optima(), study.settings, study.history(), scatter
        ).format_text()

    scatter, specification, first = dict.fromkeys("wh", "1%"), {"big": "area >= 10"}, search(10)
    assert yields(first, scatter).share[0] == pytest.approx(0.5, abs=0.02)
    assert "[specification]" in get_advice(first)
    second = search(10 + yields(first, scatter).margins[0]["big"], specification=specification)
    assert yields(second, scatter).share[0] == pytest.approx(0.95, abs=0.015)
    assert "meet the specification (±1 point)" in get_advice(second)
    assert yields(second, scatter, constraints={"big": "area >= 9"}).share[0] == 1
    with pytest.raises(ValueError, match=r"aera.*area"):
        yields(second, scatter, constraints={"big": "aera >= 10"})


def test_scatter_applies_to_each_element_of_a_vector():
    study = Optimizer(
        {"t": Real(0, 2, size=2)}, direction="minimize", budget=1, constraints={"low": "t <= 1"}
    )
    study.add([[1, 1]], [0.0])
    assert yields(study, {"t": 0.1}).share[0] == pytest.approx(0.25, abs=0.01)
    assert yields(study, {"t[1]": 0.1}).share[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("tolerance", "expected"), [(0.5, [150, 150]), (1.5, [120, 150]), (2.5, [120, 180])])
def test_evaluated_neighbours_decide_a_stepped_width(tolerance, expected):
    values = {100: 3, 120: 1, 150: 0, 180: 2, 220: 2.6}
    x = [[level, 5] for level in values] + [[150, 4], [150, 6]]
    study = add_runs(
        lambda a, b: values[a] + 9 * abs(b - 5), {"a": Ordered(list(values)), "b": Ordered([4, 5, 6])}, x
    )
    widths = peak_widths(study, tolerance=tolerance)
    assert [widths.low[0].tolist(), widths.high[0].tolist()] == [[end, 5] for end in expected]


def test_a_constraint_that_jumps_ends_a_width_or_makes_it_unknown():
    study = add_runs(
        lambda x, y: {"value": evaluate_bowl(x, y), "is_cracked": float(x > 1.05)},
        dict.fromkeys("xy", (0, 2)),
        sample_around([1, 1]),
        constraints={"sound": "is_cracked <= 0.5"},
    )
    assert not peak_widths(study, tolerance=0.04).high[0, 0] > 1.06
    assert not abs(yields(study, {"x": 0.05}).share[0] - norm.cdf(1)) > 0.05
