"""The trust region's model: a Taylor fit of the fitness, or of each residual, around one point."""

import math
from typing import NamedTuple, Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.precision.tolerances import ROUNDING_DEVIATION
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.models.taylor import Smoothness, TaylorFitter, TaylorModel


class ModelPrediction(NamedTuple):
    """The model at one offset. The shapes are (n,), (residuals,) and (residuals, n)."""

    fitness: float
    gradient: Floats
    residuals: Floats
    residual_jacobian: Floats


class TrustRegionModel(NamedTuple):
    """A model in offsets from the centre, on the n continuous axes.

    Attributes:
        transform: shape (n, fitted axes). `taylor` takes offsets multiplied by it.
        noise: the standard deviation of the fitness.
        rows: the training points' rows in the archive, nearest first.
        offsets: shape (len(rows), n).
    """

    taylor: TaylorModel
    transform: Floats
    noise: float
    rows: Ints
    offsets: Floats

    @classmethod
    def fit_nearest(
        cls, context: SearchContext, centre: Floats, axes: Ints, rows: Ints, guess: Smoothness, metric: Floats
    ) -> Self | None:
        """Fit the archived points nearest to `centre`, or return None if that fails.

        Args:
            context: holds the archive.
            centre: shape (dimensions,), in the unit cube.
            axes: the continuous axes. Ordered discrete axes are fitted too, but stay fixed in predictions.
            rows: the archive's rows that may be used.
            guess: the initial hyperparameters.
            metric: shape (n, n).
        """
        tolerances, archive = context.tolerances, context.evaluations
        rows, offsets, transform = _select_training_set(context, centre, axes, rows, metric)
        if not len(rows):
            return None
        outputs, fitness = archive.get_objective_outputs(rows), float(archive.fitness[rows[0]])
        residual_norm, residual_count = math.sqrt(max(-fitness, 0.0)), outputs.shape[1] - 1
        max_noise = tolerances.get_max_model_noise(fitness)
        rounding: Floats | float = 0.0
        if residual_count:
            min_noise = settings.RELATIVE_ROUNDOFF * residual_norm
            min_noise += settings.MIN_NOISE_FRACTION * math.sqrt(tolerances.error / outputs.shape[1])
            max_noise /= residual_norm + math.sqrt(residual_norm**2 + max_noise) + 1e-300
        else:
            min_noise = tolerances.get_quantization(fitness) * ROUNDING_DEVIATION
            min_noise += settings.MIN_NOISE_FRACTION * tolerances.error
            if tolerances.digits.is_rounded:  # the rounding error grows with each value's magnitude
                rounding = ROUNDING_DEVIATION * np.array(
                    [*map(tolerances.get_quantization, outputs[:, 0].tolist())]
                )
        fitter = TaylorFitter(offsets @ transform)
        taylor = fitter.fit_outputs(outputs, guess, min_noise, max_noise, residual_count > 0, rounding)
        archive_seconds = settings.FIT_SECONDS_PER_ROW * archive.size
        context.progress.local_model_seconds += (
            settings.FIT_SECONDS + archive_seconds + fitter.estimated_seconds
        )
        if taylor is None:
            return None
        noise = max(taylor.smoothness.noise, min_noise)
        if residual_count:
            noise *= 2 * residual_norm + noise * residual_count
        return cls(taylor, transform[: len(axes)], noise, rows, offsets[:, : len(axes)])

    @property
    def surplus_count(self) -> int:
        """The number of training points beyond those that a linear model needs."""
        return self.taylor.surplus_count

    @property
    def fitted_noise(self) -> float:
        """`noise` if the fit has estimated it, and 0 if it was only assumed."""
        return self.noise if self.taylor.smoothness.noise_radius > 0 else 0.0

    def predict_at(self, offset: Floats) -> ModelPrediction:
        """Return the values and first derivatives at `offset`, shape (n,)."""
        values, jacobian = self.taylor.predict_at(offset @ self.transform)
        jacobian = jacobian @ self.transform.T
        fitness, gradient, residuals = float(values[0]), jacobian[0], values[1:]
        if len(residuals):
            fitness = fitness - float(residuals @ residuals)
            gradient = gradient - 2 * residuals @ jacobian[1:]
        return ModelPrediction(fitness, gradient, residuals, jacobian[1:])

    def compute_curvature(self, offset: Floats, prediction: ModelPrediction) -> Floats:
        """Return the negated Hessian of the fitness, shape (n, n), given the `prediction` at `offset`."""
        weights = np.concatenate([[1.0], -2 * prediction.residuals])
        matrix = (
            -self.transform @ self.taylor.compute_hessian(offset @ self.transform, weights) @ self.transform.T
        )
        if len(prediction.residuals):
            matrix += 2 * prediction.residual_jacobian.T @ prediction.residual_jacobian
        return np.asarray(matrix)

    def compute_gradient_covariance(self, prediction: ModelPrediction) -> Floats:
        """Return the covariance of the fitness gradient, shape (n, n), given the centre's `prediction`."""
        residuals = prediction.residuals
        factor = 4 * residuals @ residuals if len(residuals) else 1.0
        return np.asarray(self.transform @ self.taylor.gradient_covariance @ self.transform.T * factor)


def _select_training_set(
    context: SearchContext, centre: Floats, axes: Ints, rows: Ints, metric: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return the rows to fit, their offsets with `axes` first, and `metric` extended to those offsets."""
    archive, geometry = context.evaluations, context.geometry
    offsets, transform = geometry.compute_offset(centre, archive.u[rows]), metric
    if context.is_mixed:
        has_same_choices = ~offsets[:, geometry.unordered].any(axis=1)
        ordered_axes = np.flatnonzero(
            (geometry.levels > 0) & ~geometry.unordered & geometry.get_active_mask(centre)
        )
        rows, offsets = rows[has_same_choices], offsets[has_same_choices][:, np.r_[axes, ordered_axes]]
        transform = np.eye(offsets.shape[1])
        transform[: len(axes), : len(axes)] = metric
    n, transformed = offsets.shape[1], offsets @ transform
    squared_distances = np.einsum("ij,ij->i", transformed, transformed)
    quadratic_count = min(settings.POINTS_PER_COEFFICIENT * (n + 1) * (n + 2) / 2, settings.MAX_POINTS)
    count = min(int(max(quadratic_count, settings.MIN_POINTS, settings.MIN_POINTS_PER_AXIS * n)), len(rows))
    if cell_size := settings.THINNING_CELL_FRACTION * context.tolerances.noise_radius:
        # Numerical noise is correlated between close points, so a cluster of them is no independent evidence.
        nearest = _find_smallest(squared_distances, settings.THINNING_CANDIDATE_FACTOR * count)
        cell_hashes = np.rint(offsets[nearest] / cell_size) @ np.cos(np.arange(1.0, n + 1))
        nearest = nearest[np.sort(np.unique(cell_hashes, return_index=True)[1])][:count]
    else:
        nearest = _find_smallest(squared_distances, count)
    return rows[nearest], offsets[nearest], transform


def _find_smallest(values: Floats, count: int) -> Ints:
    """Return the indices of up to `count` of the smallest values, in ascending order of value."""
    indices = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    return indices[np.argsort(values[indices], kind="stable")]
