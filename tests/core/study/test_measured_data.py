"""Data with masks, gaps and complex numbers."""

import numpy as np
import pytest

from aega_core import Optimizer, Real, find_optima

T = np.arange(1.0, 9)
MASKED = np.ma.masked_values(np.where(T == 4, -999, np.exp(-0.4 * T)), -999)
GAPS = MASKED.filled(np.nan)
OMEGA = 2 * np.pi * np.logspace(0, 5, 10)


def run_fit(f, space=None, **options):
    space = space or {"k": (0.01, 2)}
    return find_optima(f, space, direction="minimize", budget=120, seed=0, progress=False, **options)[0]


def decay(p):
    return {"y": np.exp(-p["k"] * T), "time": T}


def simulate_impedance(r, c):
    return 20 + r / (1 + 1j * OMEGA * r * c)


@pytest.mark.parametrize(
    "seen", [MASKED, GAPS, list(MASKED), MASKED.tolist()], ids=["mask", "NaN", "list", "None"]
)
@pytest.mark.parametrize(
    "formula",
    [
        {"residuals": "y - seen"},
        {"residuals": "[log(y[:5] / seen[:5]), (y - seen)[5:] / max(seen)]"},
        {"residuals": "interp(t, time, y) - seen"},
        {"residuals": "diff(y - seen)"},
        {"value": "sum((y - seen)^2)", "constraints": {"near": "abs(y - seen) <= 0.1"}},
    ],
)
def test_a_missing_measurement_is_left_out(seen, formula):
    assert run_fit(decay, measurements={"t": T, "seen": seen}, **formula).x == pytest.approx([0.4], abs=1e-4)


def test_the_user_is_told_how_many_and_they_are_stored(tmp_path):
    options = {"residuals": "[y - a, y - b]", "measurements": {"a": GAPS, "b": GAPS[::-1]}}
    study = Optimizer({"k": (0, 1)}, direction="minimize", budget=9, **options)
    study.save(tmp_path / "study")
    assert study.settings.residuals == 14 and "2 of 16 residuals are left out" in study.remarks[0]
    assert Optimizer.load(tmp_path / "study").settings.arguments == study.settings.arguments


@pytest.mark.parametrize("formula", ["y - seen[3]", "cumsum(y - seen)"])
def test_what_needs_the_missing_measurement_is_refused(formula):
    with pytest.raises(ValueError, match="missing"):
        run_fit(decay, residuals=formula, measurements={"seen": GAPS})


@pytest.mark.parametrize("wrap", [lambda r: r, lambda r: {"residuals": r}])
def test_masked_residuals_are_left_out_but_masking_more_does_not_pay(wrap):
    def f(p):
        return wrap(np.ma.masked_where((p["k"] > 1.5) & (T > 1), decay(p)["y"] - MASKED))

    best = run_fit(f, residuals=8, start=[{"k": 1}])
    assert best.x == pytest.approx([0.4]) and best.outputs["masked_residuals"] == 1


def test_a_masked_value_constraint_or_output_is_a_failure():
    assert run_fit(lambda p: np.ma.masked if p["k"] < 1 else p["k"]).value >= 1
    for options, told in [
        ({}, {"values": MASKED[2:4]}),
        ({}, {"values": [1.0, np.ma.masked]}),
        ({"constraints": 1}, {"values": [1, 1], "constraints": MASKED[2:4]}),
        ({"value": "y"}, {"outputs": {"y": MASKED[2:4]}}),
        ({"value": "min(y)"}, {"values": [{"y": T}, {"y": MASKED}]}),
    ]:
        study = Optimizer([(0, 1)], direction="minimize", budget=9, **options)
        study.tell(study.ask(2).ids, **told)
        assert study.history().failed.tolist() == [False, True]


SPECTRUM = simulate_impedance(1000, 1e-6)


@pytest.mark.parametrize(
    ("f", "residuals"),
    [
        (lambda p: simulate_impedance(**p) - SPECTRUM, 20),
        (lambda p: {"z": simulate_impedance(**p)}, "(z - seen) / abs(seen)"),
        (
            lambda p: {"a": simulate_impedance(**p).real, "b": simulate_impedance(**p).imag},
            "a + 1j * b - seen",
        ),
        (lambda p: {}, "20 + r / (1 + 1j * w * r * c) - seen"),
    ],
)
def test_complex_numbers_count_as_both_parts(f, residuals):
    space = {"r": Real(10, 1e5, log=True), "c": Real(1e-8, 1e-4, log=True)}
    measurements = None if residuals == 20 else {"seen": SPECTRUM, "w": OMEGA}
    assert run_fit(f, space, residuals=residuals, measurements=measurements).x == pytest.approx([1000, 1e-6])


@pytest.mark.parametrize(
    "formula",
    [{"value": "sum(z - seen)"}, {"value": "max(z - seen)"}, {"constraints": {"low": "z <= seen"}}],
)
def test_a_formula_that_cannot_take_them_is_refused(formula):
    with pytest.raises(ValueError, match="cannot take complex numbers"):
        run_fit(decay, measurements={"seen": SPECTRUM}, **formula)


@pytest.mark.parametrize("title", ["T", "T (s)"])
def test_an_unused_column_in_another_case_is_named(title):
    with pytest.raises(ValueError, match="did you mean T"):
        run_fit(decay, residuals="exp(-k * t) - seen", measurements={title: T, "seen": GAPS})


@pytest.mark.parametrize("high", [0.1 + 0.7, 0.3, 3 * 0.1, 0.1 + 4.1])
def test_no_step_is_outside_its_bounds(high):
    x = Optimizer([Real(0.1, high, step=0.1)], direction="minimize", budget=99).ask(99).x
    assert x.min() == 0.1 and high - 1e-15 <= x.max() <= high
