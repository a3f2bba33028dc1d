"""A model of the merit: the fitness, penalised by the constraints. It serves to find a landscape's maxima.

All outputs share one Gaussian process, and the fitness is warped by a Box-Cox transformation that is fitted
with its kernel.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.models.gaussian_process import MATERN_LENGTH_RATIO, GaussianProcess, Kernel
from aega_core.serialization import serializable

# --- The hyperparameters
_MIN_LENGTH_SCALE = 1e-3
_MAX_LENGTH_SCALE = 10.0
_NUGGETS = (1e-10, 1e-6, 1e-3, 3e-2)
# The Box-Cox exponents for the deficit from the best fitness. 0 compresses steep walls, and 2 smooths a kink.
_WARP_EXPONENTS = (0.0, 0.5, 1.0, 2.0)
# The shift of each deficit before the warp, as a fraction of the median deficit.
_WARP_SHIFT = 0.03

# --- Their prior. Costs are negative log-probabilities.
# The typical length scale, divided by the square root of the dimension.
_TYPICAL_LENGTH_SCALE = 0.15
# The cost per squared log-ratio of the mean length scale to the typical one.
_LENGTH_SCALE_COST = 1.0
# The cost per squared log-ratio of one axis's length scale to the mean.
_ANISOTROPY_COST = 1.0
_NUGGET_COSTS = (0.0, 0.0, 1.0, 6.0)

# --- Their search
# The log-likelihood that a move must gain.
_MIN_LIKELIHOOD_GAIN = 0.05
# The factor by which a move changes all length scales, and that by which it changes one.
_COMMON_MOVE_FACTOR = 1.4
_AXIS_MOVE_FACTOR = 1.6

# --- The estimated time of a call, and the additional time per entry of the kernel matrix
_FIT_SECONDS = 1.5e-4
_PREDICTION_SECONDS = 1.2e-4
_SECONDS_PER_ENTRY = 2e-8


@serializable
@dataclass(frozen=True)
class KernelParameters:
    """The hyperparameters.

    Attributes:
        length_scales: shape (dimensions,).
        is_squared_exponential: if false, the kernel is Matérn 5/2.
        nugget_index: into `_NUGGETS`.
        warp_index: into `_WARP_EXPONENTS`.
    """

    length_scales: Floats
    is_squared_exponential: bool = True
    nugget_index: int = 1
    warp_index: int = 2

    @classmethod
    def create_default(cls, dimensions: int) -> Self:
        """Return the start of the first fit."""
        return cls(np.full(dimensions, _TYPICAL_LENGTH_SCALE * math.sqrt(dimensions)))

    @property
    def prior_cost(self) -> float:
        """The negative log-prior, which prefers typical and equal length scales and a small nugget."""
        logs = np.log(self.length_scales)
        deviation = (logs.mean() - math.log(_TYPICAL_LENGTH_SCALE * math.sqrt(len(logs)))) ** 2
        anisotropy = ((logs - logs.mean()) ** 2).sum()
        return float(
            _LENGTH_SCALE_COST * deviation + _ANISOTROPY_COST * anisotropy + _NUGGET_COSTS[self.nugget_index]
        )

    def list_neighbours(self, is_anisotropic: bool) -> Iterator[list[Self]]:
        """Yield the neighbouring values along each hyperparameter, including each axis if requested."""
        scales, nugget, warp = self.length_scales, self.nugget_index, self.warp_index
        yield [
            replace(self, length_scales=scales * factor)
            for factor in (_COMMON_MOVE_FACTOR, 1 / _COMMON_MOVE_FACTOR)
        ]
        ratio = MATERN_LENGTH_RATIO if self.is_squared_exponential else 1 / MATERN_LENGTH_RATIO
        yield [
            replace(
                self, is_squared_exponential=not self.is_squared_exponential, length_scales=scales * ratio
            )
        ]
        yield [replace(self, warp_index=i) for i in (warp - 1, warp + 1) if 0 <= i < len(_WARP_EXPONENTS)]
        yield [replace(self, nugget_index=i) for i in (nugget - 1, nugget + 1) if 0 <= i < len(_NUGGETS)]
        for axis in np.eye(len(scales)) if is_anisotropic and len(scales) > 1 else ():
            yield [
                replace(self, length_scales=scales * factor**axis)
                for factor in (_AXIS_MOVE_FACTOR, 1 / _AXIS_MOVE_FACTOR)
            ]


@dataclass
class SurrogateData:
    """The training data.

    Attributes:
        features: shape (n, f), coordinates in which the Euclidean distance applies.
        feature_axes: shape (f,), the axis from which each feature derives.
        fitness: shape (n,), or None if it is the negated sum of squares of `residuals`.
        residuals: shape (n, residuals).
        constraints: shape (n, constraints).
    """

    features: Floats
    feature_axes: Ints
    fitness: Floats | None
    residuals: Floats
    constraints: Floats


class MeritModel:
    """The posterior mean of every output, each scaled to a standard deviation of 1.

    Attributes:
        cost: the negative log-posterior of `kernel`, up to a constant. It is inf if the fit has failed.
        estimated_seconds: the time of the fit and all predictions, estimated from the sizes of the matrices.
    """

    def __init__(self, data: SurrogateData, kernel: KernelParameters) -> None:
        self.data, self.kernel = data, kernel
        n = len(data.features)
        self.estimated_seconds = _FIT_SECONDS + _SECONDS_PER_ENTRY * n**2
        objective, log_jacobian = self._standardize_objective()
        self._objective_count = objective.shape[1]
        outputs = np.column_stack([objective, data.constraints / (data.constraints.std(axis=0) + 1e-300)])
        self._process = process = GaussianProcess(
            data.features,
            data.feature_axes,
            outputs,
            Kernel(kernel.length_scales, _NUGGETS[kernel.nugget_index], kernel.is_squared_exponential),
        )
        # The objective and each constraint have their own signal variance, which is profiled out.
        squares = process.squared_norms
        squares = np.r_[squares[: self._objective_count].sum(), squares[self._objective_count :]]
        squares = squares[squares > 0]
        data_cost = (0.5 * n * np.log(squares).sum() - log_jacobian) / max(len(squares), 1)
        self.cost = float(data_cost + process.log_determinant + kernel.prior_cost)
        is_in_range = (
            _MIN_LENGTH_SCALE <= kernel.length_scales.min() <= kernel.length_scales.max() <= _MAX_LENGTH_SCALE
        )
        if not (process.is_factorized and is_in_range and math.isfinite(self.cost)):
            self.cost = math.inf

    @classmethod
    def fit_kernel(
        cls, data: SurrogateData, kernel: KernelParameters, max_sweeps: int, is_anisotropic: bool
    ) -> Self:
        """Return the most probable process, by a coordinate search from `kernel`."""
        best = cls(data, kernel)
        seconds = best.estimated_seconds
        for _ in range(max_sweeps):
            previous = best
            for coordinate in itertools.count():
                groups = best.kernel.list_neighbours(is_anisotropic)
                if not (neighbours := next(itertools.islice(groups, coordinate, None), None)):
                    break
                for neighbour in neighbours:
                    candidate = cls(data, neighbour)
                    seconds += candidate.estimated_seconds
                    if candidate.cost + _MIN_LIKELIHOOD_GAIN < best.cost:
                        best = candidate
                        break
            if best is previous:
                break
        best.estimated_seconds = seconds
        return best

    def predict_merit(self, features: Floats, penalty: float) -> tuple[Floats, Floats]:
        """Return the warped fitness minus `penalty` times the squared violations, and its gradient.

        `features` and the gradient have shape (m, f), and the merit has shape (m,).
        """
        outputs, compute_gradients = self._process.predict_means(features)
        entry_count = len(features) * len(self.data.features)
        self.estimated_seconds += _PREDICTION_SECONDS + _SECONDS_PER_ENTRY * entry_count
        objective = outputs[:, : self._objective_count]
        violations = np.maximum(outputs[:, self._objective_count :], 0)
        if self.data.fitness is None:
            merit, output_gradients = -(objective**2).sum(axis=1), -2 * objective
        else:
            merit, output_gradients = objective[:, 0], np.ones_like(objective)
        if violations.size:
            merit = merit - penalty * (violations**2).sum(axis=1)
            output_gradients = np.hstack([output_gradients, -2 * penalty * violations])
        return merit, compute_gradients(output_gradients)

    def convert_to_merit(self, fitness: float) -> float:
        """Return the merit of a feasible point with this `fitness`."""
        if self.data.fitness is None:
            return fitness / self._unit**2
        return float(self._warp_fitness(np.array([min(fitness, self._max_fitness)]))[0][0]) / self._unit

    def _standardize_objective(self) -> tuple[Floats, float]:
        """Return the objective's columns, and the log-determinant of the transformation's Jacobian."""
        fitness = self.data.fitness
        if fitness is None:
            self._unit = math.sqrt(self.data.residuals.var(axis=0).sum()) or 1.0
            return self.data.residuals / self._unit, 0.0
        self._max_fitness = best = float(fitness.max())
        self._median_deficit = (best - float(np.median(fitness))) or (best - float(fitness.min())) or 1.0
        warped, log_jacobian = self._warp_fitness(fitness)
        self._unit = float(warped.std()) or 1.0
        return warped[:, None] / self._unit, log_jacobian - len(warped) * math.log(self._unit)

    def _warp_fitness(self, fitness: Floats) -> tuple[Floats, float]:
        exponent = _WARP_EXPONENTS[self.kernel.warp_index]
        deficits = (self._max_fitness - fitness) / self._median_deficit + _WARP_SHIFT
        logs = np.log(deficits)
        return -(deficits**exponent) / exponent if exponent else -logs, (exponent - 1) * float(logs.sum())
