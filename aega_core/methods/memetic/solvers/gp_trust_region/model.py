"""The fitness and the constraints near an iterate, as functions of a local Gaussian process."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import LocalGeometry, decompose_symmetric
from aega_core.methods.memetic.solvers.gp_trust_region import settings
from aega_core.models.local_model import LocalGaussianProcess

# A coordinate within this distance of a bound is on it.
_BOUND_TOLERANCE = 1e-9


def get_initial_log_scales(context: SearchContext) -> Floats:
    """The log length scales (d,) for a new search, inherited from the study's earlier ones."""
    if (shared := context.progress.log_length_scales) is None:
        return np.full(context.dimensions, math.log(settings.INITIAL_LENGTH_SCALE))
    return shared + settings.INITIAL_LOG_SCALE_EXCESS


@dataclass(frozen=True)
class LocalResultModel:
    """In a least-squares problem each residual is modelled, so each has its own curvature.

    Attributes:
        objective_count: the number of leading outputs, as `EvaluationArchive.get_objective_outputs` defines
            them. The c constraints follow.
    """

    process: LocalGaussianProcess
    objective_count: int

    @classmethod
    def fit_around(cls, context: SearchContext, center: Floats, log_scales: Floats) -> Self | None:
        """Fit the evaluations nearest to `center` (d,), each permuted to lie nearest to it."""
        evaluations, rows = context.evaluations, context.select_training_rows()
        context.progress.local_model_seconds += settings.SECONDS_PER_ITERATION
        if not len(rows):
            return None
        outside = context.outside_evaluations
        u = np.vstack([evaluations.u[rows], outside.u[: outside.size]])
        count = min(len(u), settings.NEIGHBORS_PER_AXIS * len(center))
        nearest = context.geometry.find_nearest(center[None], u, count)[0]
        is_inside, objective_count = nearest < len(rows), 1 + evaluations.components.shape[1]
        outputs = np.empty((count, objective_count + context.task.constraints))
        for archive, mask, indices in (
            (evaluations, is_inside, rows[nearest[is_inside]]),
            (outside, ~is_inside, nearest[~is_inside] - len(rows)),
        ):
            outputs[mask] = np.hstack([archive.get_objective_outputs(indices), archive.constraints[indices]])
        process = LocalGaussianProcess.fit_outputs(
            context.geometry.compute_offset(center, u[nearest]),
            outputs,
            np.exp(log_scales),
            likelihood_columns=slice(objective_count > 1, objective_count),
        )
        return None if process is None else cls(process, objective_count)

    @property
    def length_scale(self) -> float:
        """The geometric mean of the kernel's length scales."""
        return math.exp(np.log(self.process.length_scales).mean())

    def adapt_log_scales(self, context: SearchContext) -> Floats:
        """The log length scales (d,) after one step towards their posterior mode. The study shares them."""
        log_scales, (count, dimension) = np.log(self.process.length_scales), self.process.offsets.shape
        if count <= settings.MIN_ADAPTATION_POINTS_PER_AXIS * dimension:
            return log_scales
        gradient = np.nan_to_num(self.process.scale_gradient)
        gradient += settings.ISOTROPY_PRECISION * (log_scales - log_scales.mean())
        step = settings.SCALE_LEARNING_RATE * gradient * dimension / count
        log_scales -= np.clip(step, -settings.MAX_SCALE_STEP, settings.MAX_SCALE_STEP)
        log_scales = np.clip(log_scales, *np.log(settings.LENGTH_SCALE_RANGE))
        shared = (
            log_scales if context.progress.log_length_scales is None else context.progress.log_length_scales
        )
        context.progress.log_length_scales = shared + settings.SHARED_SCALE_WEIGHT * (log_scales - shared)
        return log_scales

    def predict_results(self, offset: Floats) -> tuple[Floats, Floats]:
        """The fitness and the constraints (1 + c,), and their Jacobian (1 + c, d), at `offset` (d,)."""
        outputs, jacobian = self.process.predict_outputs(offset)
        if (last := self.objective_count - 1) == 0:
            return outputs, jacobian
        residuals = outputs[1 : last + 1]
        jacobian[last] = jacobian[0] - 2 * residuals @ jacobian[1 : last + 1]
        outputs[last] = outputs[0] - residuals @ residuals
        return outputs[last:], jacobian[last:]

    def get_uncertain_directions(self, offset: Floats) -> tuple[Floats, Floats]:
        """The gradient's uncertainties (d,) at `offset`, largest first, and their unit vectors (d, d)."""
        variances, vectors = decompose_symmetric(self.process.compute_gradient_covariance(offset))
        directions = vectors.T[::-1] * self.process.length_scales
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.sqrt(np.maximum(variances[::-1], 0)), directions

    def describe_optimum(self, center: Floats, offset: Floats, multipliers: Floats) -> LocalGeometry:
        """The geometry of the optimum at `center + offset`, from the reduced Hessian of the Lagrangian."""
        outputs, jacobian = self.process.predict_outputs(offset)
        residuals, residual_jacobian = outputs[1 : self.objective_count], jacobian[1 : self.objective_count]
        curvature = self.process.predict_hessian(offset, np.r_[-1.0, 2 * residuals, multipliers])
        curvature += 2 * residual_jacobian.T @ residual_jacobian
        identity, is_at_bound = np.eye(len(center)), np.abs(center + offset - 0.5) > 0.5 - _BOUND_TOLERANCE
        normals = np.vstack([identity[is_at_bound], jacobian[self.objective_count :][multipliers > 0]])
        basis, stiffness = np.linalg.qr(normals.T)[0], np.abs(curvature).max()
        # An active bound or constraint holds the optimum as the greatest curvature would.
        free = identity - basis @ basis.T
        curvature = free @ curvature @ free + stiffness * (identity - free)
        return LocalGeometry(
            curvature,
            width=self.length_scale / 2,
            is_strict=bool(decompose_symmetric(curvature)[0][0] > settings.MIN_CURVATURE_RATIO * stiffness),
            multipliers=multipliers if multipliers.any() else None,
        )
