"""Five or more continuous variables and few runs: many optima are located, and the best are polished."""

import numpy as np
import pytest

from aega_core import Optimizer, Real
from aega_core.models.local_model import LocalGaussianProcess

ROOT_COUNT = 2**5


def compute_residuals(x):
    """Five coupled residuals. Each sign pattern of x has one root, where every |x| is 1."""
    squares = x**2 - 1
    return squares + 0.3 * np.roll(squares, 1, axis=-1)


def run_study(study, evaluate, batch_size):
    while not study.done:
        batch = study.ask(batch_size)
        study.tell(batch.ids, *evaluate(batch.x))
    return study.optima()


@pytest.mark.parametrize(("batch_size", "min_count"), [(1, 12), (16, 6)])
def test_many_distinct_roots_are_located_and_no_other_point_is_listed(batch_size, min_count):
    study = Optimizer([(-2, 2)] * 5, direction="minimize", budget=600, seed=0, residuals=5)
    optima = run_study(study, lambda x: [compute_residuals(x)], batch_size)
    points = np.array([optimum.x for optimum in optima])
    assert np.abs(points) == pytest.approx(1, abs=0.02)
    assert min_count <= len({tuple(np.sign(point)) for point in points}) == len(points) <= ROOT_COUNT
    assert any(optimum.converged for optimum in optima)


def test_interchangeable_roots_are_listed_once_per_number_of_negative_members():
    space = {"x": Real(-2, 2, size=5)}
    study = Optimizer(space, direction="minimize", budget=600, seed=0, residuals=5, interchangeable=["x"])
    optima = run_study(study, lambda x: [x**2 - 1], 1)
    negative_counts = [int((optimum.x < 0).sum()) for optimum in optima]
    assert len(negative_counts) == len(set(negative_counts)) >= 5


def fit_process(length_scales):
    offsets = np.vstack([np.zeros(3), np.random.default_rng(0).uniform(-0.3, 0.3, (59, 3))])
    outputs = np.column_stack([np.sin(offsets @ [1, 2, 3]), (offsets**2) @ [1, 2, 3]])
    return outputs, LocalGaussianProcess.fit_outputs(offsets, outputs, length_scales, slice(0, 1))


def test_the_local_process_gives_the_derivatives_of_every_output():
    _, process = fit_process(np.array([1.0, 0.8, 0.6]))
    assert process.predict_outputs(np.zeros(3))[1] == pytest.approx(
        np.array([[1, 2, 3], [0, 0, 0]]), abs=0.02
    )
    assert process.predict_hessian(np.zeros(3), np.array([0, 1])) == pytest.approx(
        np.diag([2, 4, 6]), abs=0.1
    )


def test_the_scale_gradient_is_that_of_the_marginal_likelihood():
    def compute_loss(log_scales):
        outputs, process = fit_process(np.exp(log_scales))
        misfit = process.weights[:, 0] @ outputs[:, 0]
        return len(outputs) / 2 * np.log(misfit) + np.log(process.cholesky.diagonal()).sum()

    log_scales = np.log([0.3, 0.25, 0.2])
    expected = [
        (compute_loss(log_scales + h) - compute_loss(log_scales - h)) / 2e-4 for h in 1e-4 * np.eye(3)
    ]
    assert fit_process(np.exp(log_scales))[1].scale_gradient == pytest.approx(expected, rel=1e-3)
