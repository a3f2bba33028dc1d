"""The model's best step within the trust region, and the uncertainty of that step."""

from typing import NamedTuple, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import compute_norm, decompose_symmetric
from aega_core.methods.memetic.solvers.steps import solve_trust_region_step
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.methods.memetic.solvers.trust_region.model import ModelPrediction, TrustRegionModel


class ModelStep(NamedTuple):
    """A step, shape (n,), with the predictions at both ends and the curvature near its end, shape (n, n)."""

    offset: Floats
    centre: ModelPrediction
    end: ModelPrediction
    curvature: Floats

    @property
    def predicted_gain(self) -> float:
        """The predicted increase of the fitness."""
        return self.end.fitness - self.centre.fitness


def maximize_model(model: TrustRegionModel, u: Floats, radius: float) -> ModelStep | None:
    """Apply Newton's method to the model within `radius` of its centre `u`. Return None on overflow."""
    offset = np.zeros(len(u))
    centre = end = model.predict_at(offset)
    for iteration in range(settings.MAX_NEWTON_ITERATIONS):
        curvature = model.compute_curvature(offset, end)
        if not np.isfinite(curvature.sum() + end.gradient.sum()):
            return None
        new_offset = solve_trust_region_step(u, end.gradient + curvature @ offset, curvature, radius)
        new_end = model.predict_at(new_offset)
        if iteration and new_end.fitness < end.fitness:
            break
        for _ in range(settings.MAX_HALVINGS):
            if new_end.fitness >= centre.fitness:
                break
            new_end = model.predict_at(new_offset := new_offset / 2)
        is_converged = compute_norm(new_offset - offset) <= settings.NEWTON_TOLERANCE * compute_norm(
            new_offset
        )
        offset, end = new_offset, new_end
        if is_converged:
            break
    return ModelStep(offset, centre, end, curvature)


class ReducedModel(NamedTuple):
    """The quadratic model on the k axes without an active bound, in the eigenbasis of its curvature.

    Attributes:
        basis: shape (n, k), the eigenvectors.
        curvatures: shape (k,), ascending.
        gradient: shape (k,), at the centre.
        covariance: shape (k, k), of that gradient.
    """

    basis: Floats
    curvatures: Floats
    gradient: Floats
    covariance: Floats

    @classmethod
    def from_step(cls, model: TrustRegionModel, u: Floats, step: ModelStep) -> Self:
        """Reduce `model` with the bounds that are active at `u + step.offset`."""
        gradient, covariance = step.centre.gradient, model.compute_gradient_covariance(step.centre)
        target = u + step.offset
        outward_slopes = np.where(target <= 0, -gradient, gradient * (target >= 1))
        free = np.flatnonzero(
            ~(outward_slopes > settings.ACTIVE_BOUND_DEVIATIONS * np.sqrt(covariance.diagonal()))
        )
        curvatures, eigenvectors = u[:0], np.zeros((0, 0))
        if len(free):
            curvatures, eigenvectors = decompose_symmetric(step.curvature[free[:, None], free])
        basis = np.eye(len(u))[:, free] @ eigenvectors
        return cls(basis, curvatures, gradient @ basis, basis.T @ covariance @ basis)

    def compute_step_deviations(self, shift: float) -> tuple[Floats, Floats]:
        """Return the standard deviations of the step, largest first, and their directions, shape (k, n).

        `shift` is added to the curvatures, as the trust region does to a step that it limits.
        """
        if not len(self.curvatures):
            return self.curvatures, self.basis.T
        inverse = 1 / (np.abs(self.curvatures) + shift)
        variances, eigenvectors = decompose_symmetric(self.covariance * inverse * inverse[:, None])
        return np.sqrt(np.maximum(variances[::-1], 0.0)), (self.basis @ eigenvectors[:, ::-1]).T

    def compute_gaps(self, shift: float) -> tuple[float, float]:
        """Return the predicted gain, and the largest gain that a gradient error of one deviation gives."""
        factors = 0.5 / (np.abs(self.curvatures) + shift)
        return float(factors @ self.gradient**2), float((factors * self.covariance.diagonal()).max(initial=0))
