"""The latest model's estimate of the optimum: its distance, and whether it may be a false one."""

import math
from dataclasses import dataclass

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import LocalGeometry, decompose_symmetric
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.serialization import serializable


@serializable
@dataclass
class ConvergenceEstimate:
    """The estimate from one model. `LocalGeometry` describes the fields that it shares.

    Attributes:
        length_scale: the distance within which the model is nearly quadratic.
        noise: the standard deviation of the fitness.
        fitted_noise: the same if the fit has estimated it, and otherwise 0.
        predicted_gain: that of the planned step.
        is_degenerate: whether the optimum has almost no curvature, like a quartic's.
        predicted_fitness: the optimum's fitness, if the model is reliable enough to predict it.
        prediction_uncertainty: a bound on the error of `predicted_fitness`.
    """

    length_scale: float
    curvature: Floats | None = None
    noise: float = 0.0
    fitted_noise: float = 0.0
    predicted_gain: float = math.inf
    location_error: float = math.inf
    optimality_gap: float = math.inf
    is_strict: bool = False
    is_degenerate: bool = False
    predicted_fitness: float | None = None
    prediction_uncertainty: float = 0.0

    @property
    def width(self) -> float:
        """The radius of the basin's quadratic part."""
        return min(self.length_scale, settings.MAX_RADIUS)

    @property
    def may_be_on_kink(self) -> bool:
        """Whether the apparent optimum may be any point on a kink, where the length scale is short."""
        return self._is_error_large(settings.KINK_ERROR_PER_CURVATURE_RATIO, self.length_scale)

    @property
    def may_be_in_valley(self) -> bool:
        """Whether the bend of a narrow valley may hide the slope along it."""
        return self._is_error_large(settings.VALLEY_ERROR_PER_CURVATURE_RATIO, math.inf)

    def get_geometry(self, radius: float) -> LocalGeometry:
        """Convert the estimate, for a solver with the trust-region radius `radius`."""
        if self.curvature is None:
            return LocalGeometry()
        gap = self.optimality_gap if self.optimality_gap < math.inf else 0.0
        geometry = LocalGeometry(
            self.curvature, location_error=min(self.location_error, 2 * radius), optimality_gap=gap
        )
        if self.location_error < settings.MAX_RELATIVE_LOCATION_ERROR * self.width:
            geometry.width, geometry.is_strict = self.width, self.is_strict
            geometry.fitness_range = float(np.abs(self.curvature.diagonal()).mean()) * self.width**2
        return geometry

    def _is_error_large(self, error_per_ratio: float, max_relative_error: float) -> bool:
        if self.curvature is None or len(self.curvature) == 1 or self.is_degenerate:
            return False
        if self.location_error == math.inf:
            return True
        curvatures = np.abs(decompose_symmetric(self.curvature)[0])
        relative_error = min(max_relative_error, error_per_ratio * curvatures.min() / curvatures.max())
        return bool(
            self.location_error > self.length_scale * max(relative_error, settings.SMOOTH_RELATIVE_ERROR)
        )
