"""Standard errors of parameters and of outputs, against those of the exact Jacobian."""

import numpy as np
import pytest

from aega_core import Integer, Real
from aega_core.estimates import fit_statistics

TIMES = np.arange(1.0, 13)
MEASURED = 5 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.2, 12)


def compute_covariance(optimum):
    """The Jacobian of a decay, and its parameters' covariance."""
    amplitude, rate = optimum.x
    jacobian = np.exp(-rate * TIMES)[:, None] * np.column_stack([np.ones(12), -amplitude * TIMES])
    return jacobian, np.linalg.inv(jacobian.T @ jacobian) * optimum.value / 10


def test_a_finely_stepped_parameter_counts_as_free(run_study):
    space = {"a": (0, 10), "k": Real(0.05, 1, step=0.001)}
    study = run_study(lambda a, k: a * np.exp(-k * TIMES) - MEASURED, space, 200, residuals=12)
    expected = np.sqrt(compute_covariance(study.optima()[0])[1].diagonal())
    assert fit_statistics(study).standard_errors[0] == pytest.approx(expected, rel=0.03)


def test_a_coarsely_stepped_parameter_that_the_data_fix_is_held(run_study):
    space = {"a": (0, 10), "n": Integer(1, 3)}
    study = run_study(lambda a, n: a * np.exp(-0.3 * n * TIMES) - MEASURED, space, residuals=12)
    expected = np.sqrt(study.optima()[0].value / 10.5) / np.linalg.norm(np.exp(-0.3 * TIMES))
    assert fit_statistics(study).standard_errors[0, 0] == pytest.approx(expected, rel=0.04)


def test_residuals_that_are_always_zero_are_no_observations(run_study):
    weights = TIMES <= 5
    study = run_study(lambda g: weights * (g * TIMES - MEASURED), {"g": (-5, 5)}, 40, residuals=12)
    statistics, variance = fit_statistics(study), study.optima()[0].value / 4
    assert statistics.reduced_chi_square[0] == pytest.approx(variance)
    assert statistics.standard_errors[0, 0] == pytest.approx(np.sqrt(variance / 55), rel=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("formula", ["a + b + c == 1", "total == 1", "a + b + c == 1 and a <= 0.9"])
def test_errors_under_an_equality_are_those_of_its_tangent_space(run_study, formula, seed):
    rng = np.random.default_rng(1)
    spectra, tangents = rng.random((15, 3)), np.r_[np.eye(2), -np.ones((1, 2))]
    measured = spectra @ [0.2, 0.3, 0.5] + rng.normal(0, 0.02, 15)
    study = run_study(
        lambda a, b, c: {"residuals": spectra @ [a, b, c] - measured, "total": a + b + c},
        dict.fromkeys("abc", (0, 1)),
        100,
        seed=seed,
        residuals=15,
        constraints={"whole": formula},
    )
    jacobian = spectra @ tangents
    covariance = study.optima()[0].value / 13 * tangents @ np.linalg.inv(jacobian.T @ jacobian) @ tangents.T
    assert fit_statistics(study).standard_errors[0] == pytest.approx(covariance.diagonal() ** 0.5, rel=0.05)


@pytest.mark.parametrize("count", [2, 4], ids=["no degree of freedom", "little scatter"])
def test_known_standard_deviations_are_not_rescaled(run_study, count):
    design = np.column_stack([np.ones(count), np.arange(count)]) / 0.1
    measured = design @ [1, 2] + 0.01 * np.array([1, -1, -1, 1])[:count]
    space = {"a": (-5, 5), "b": (-5, 5)}
    study = run_study(lambda a, b: design @ [a, b] - measured, space, 60, residuals=count)
    expected = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    assert fit_statistics(study, absolute_sigma=True).standard_errors[0] == pytest.approx(expected, rel=0.01)
    assert not (fit_statistics(study).standard_errors[0] > expected / 10).any()
    revised = study.revised(absolute_sigma=True)
    assert fit_statistics(revised).standard_errors[0] == pytest.approx(expected, rel=0.01)


def test_errors_propagate_to_outputs_derived_names_and_the_curve(run_study):
    study = run_study(
        lambda a, k: {"y": a * np.exp(-k * TIMES), "area": a / k, "constant": 7.0},
        {"a": (0, 10), "k": (0.05, 1)},
        residuals="(2 * y - twice) / 2",
        measurements={"twice": 2 * MEASURED},
        derived={"lifetime": "1 / k"},
    )
    best, statistics = study.optima()[0], fit_statistics(study)
    (jacobian, covariance), (a, k) = compute_covariance(best), best.x
    gradients = {"y": jacobian, "area": np.array([1 / k, -a / k**2]), "lifetime": np.array([0, -1 / k**2])}
    errors = statistics.output_standard_errors[0]
    for name, gradient in gradients.items():
        assert errors[name] == pytest.approx(np.sqrt((gradient @ covariance * gradient).sum(-1)), rel=0.02)
    assert errors["constant"] == 0
    assert statistics.curve_standard_errors[0] == pytest.approx(2 * np.array(errors["y"]), rel=0.01)


def test_a_prediction_is_determined_where_its_parameters_are_not(run_study):
    study = run_study(
        lambda a, b: {"residuals": a * b * np.exp(-0.3 * TIMES) - MEASURED, "product": a * b, "ratio": a / b},
        dict.fromkeys("ab", (0.5, 5)),
        residuals=12,
    )
    errors = fit_statistics(study).output_standard_errors[0]
    assert 0.05 < errors["product"] < 0.3 and errors["ratio"] == np.inf


def test_many_residuals_give_the_same_errors_as_few(run_study):
    times = np.linspace(0, 1, 3000)
    measured = 2 * times + np.random.default_rng(0).normal(0, 0.1, len(times))
    study = run_study(lambda g: g**2 * times - measured, {"g": (0, 5)}, 30, residuals=len(times))
    best = study.optima()[0]
    expected = np.sqrt(best.value / 2999) / np.linalg.norm(2 * best.x[0] * times)
    assert fit_statistics(study).standard_errors[0, 0] == pytest.approx(expected, rel=0.01)


def test_an_unknown_error_says_why(run_study):
    study = run_study(
        lambda a, k: a * np.exp(-k * TIMES) - MEASURED, {"a": (0, 9), "k": (0, 5)}, 4, residuals=12
    )
    assert fit_statistics(study).reasons == ["too few runs lie around it"]
