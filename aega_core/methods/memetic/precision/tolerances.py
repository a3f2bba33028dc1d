"""The tolerances for comparing fitness values. They are learnt from the results, so units never matter."""

import math
from dataclasses import dataclass, field

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.precision.noise_estimate import NoiseEstimate
from aega_core.methods.memetic.precision.penalty_detection import find_penalty_threshold
from aega_core.methods.memetic.precision.printed_digits import PrintedPrecision
from aega_core.serialization import serializable

# A gain that is not worth an evaluation, as a fraction of `fitness_scale`.
_CONVERGENCE_TOLERANCE = 1e-10
# The smallest significant difference, as a fraction of `fitness_scale`.
_SIGNIFICANCE_TOLERANCE = 1e-9
# The largest difference between equally good optima, as a fraction of `fitness_scale`.
_TIE_TOLERANCE = 2e-6
# A significant difference exceeds this many standard deviations of the noise.
_SIGNIFICANT_DEVIATIONS = 4.0
# A local search may stop when its remaining gain is below this fraction of the user's `resolution`.
_RESOLUTION_FRACTION = 0.1
# `fitness_scale` is at most this multiple of `basin_range`.
_MAX_SCALE_PER_BASIN_RANGE = 100.0
# The sample is heavy-tailed if its lower quartile is this multiple of `improvement_range` below the best.
_HEAVY_TAIL_RATIO = 4.0
# Upper limit of the excess over that ratio which `damping` takes into account.
_MAX_TAIL_EXCESS = 20.0
# Relative round-off in double precision.
_FLOAT64_ROUNDOFF = 4e-16
# Relative round-off in single precision.
_FLOAT32_ROUNDOFF = 2e-7
# Single-precision round-off is at least that of a value of this fraction of `fitness_scale`.
_FLOAT32_MIN_MAGNITUDE = 1e-4
# Plausible noise at the best fitness, as a fraction of `improvement_range`.
_PLAUSIBLE_NOISE_FRACTION = 1e-3
# Additional plausible noise per unit of fitness below the best.
_PLAUSIBLE_NOISE_PER_DEFICIT = 0.02
# A model may estimate this multiple of the measured noise of an output that is not rounded.
_MAX_NOISE_FACTOR = 3.0
# A model may estimate this multiple of the measured noise of a rounded output.
_MAX_ROUNDING_FACTOR = 30.0
# The width of a typical basin.
_TYPICAL_BASIN_WIDTH = 0.1
# Upper limit of `noise_radius`, as a fraction of that width.
_MAX_NOISE_RADIUS_FRACTION = 0.1
# The standard deviation of rounding error, in units of the last digit.
ROUNDING_DEVIATION = 1 / math.sqrt(12)


@serializable
@dataclass
class ValueTolerances:
    """Each tolerance is a fraction of `fitness_scale` plus a multiple of the measured noise.

    Attributes:
        resolution: the user's; smaller differences do not matter.
        median, baseline: the median and the upper quartile of the sample's fitness.
        damping: a factor below 1 if the sample is heavy-tailed, as that of a quartic is.
        damped_range: `damping * improvement_range`.
        basin_range: the largest variation of the fitness over one smooth basin.
        fitness_scale: `damped_range`, unless wide bounds make that far greater than `basin_range`.
        penalty_threshold: fitness at or below this is a penalty or constant background.
    """

    resolution: float
    noise_estimate: NoiseEstimate
    digits: PrintedPrecision = field(default_factory=PrintedPrecision)
    best: float = -math.inf
    median: float = math.nan
    baseline: float = math.nan
    damped_range: float = 1.0
    damping: float = 1.0
    basin_range: float = 0.0
    fitness_scale: float = 1.0
    penalty_threshold: float = -math.inf

    def calibrate_from(self, sample_fitness: Floats, best_fitness: float) -> None:
        """Set the scales from the fitness (n,) of a space-filling sample and of the best elite."""
        values = sample_fitness[np.isfinite(sample_fitness)]
        if not len(values):
            return
        self.median = float(np.quantile(values, 0.5, method="lower"))
        self.penalty_threshold = find_penalty_threshold(values)
        best = max(best_fitness, float(values.max()))
        if best > self.penalty_threshold and (values > self.penalty_threshold).any():
            values = values[values > self.penalty_threshold]
        lower_quartile, self.baseline = np.quantile(values, [0.25, 0.75], method="lower").tolist()
        improvement, self.damping = best - self.baseline, 1.0
        if improvement:
            tail_excess = (best - lower_quartile) / improvement / _HEAVY_TAIL_RATIO
            self.damping = min(max(tail_excess, 1.0), _MAX_TAIL_EXCESS) ** -3
        self._set_range(self.damping * improvement or (best - float(values.min())) or abs(best) or 1e-100)
        self.digits.calibrate_from(values, best)

    def record_best(self, fitness: float) -> None:
        """Update the scales with a new best fitness."""
        self.best = fitness
        if (damped_range := self.damping * (fitness - self.baseline)) > self.damped_range:
            self._set_range(damped_range)
        if self.digits.is_rounded:
            self.digits.record_value(fitness)

    def record_basin_range(self, fitness_range: float) -> None:
        """Update the scales with the variation of the fitness over one smooth basin."""
        self.basin_range = max(self.basin_range, fitness_range)
        self._set_range(self.damped_range)

    def record_misfit(self, misfit: float, fitness: float) -> None:
        """Record a model's noise estimate. A direct measurement has priority, which prevents feedback."""
        estimate = self.noise_estimate
        is_measured = self.digits.is_rounded or (estimate.table_count and self.error)
        if estimate.is_inexact[0] and (estimate.has_jumps or not is_measured):
            estimate.record_noise(np.array([misfit]), fitness)

    @property
    def improvement_range(self) -> float:
        """The best fitness minus `baseline`."""
        return self.damped_range / self.damping

    @property
    def error(self) -> float:
        """The measured standard deviation of the fitness near the best optima."""
        return self.noise_estimate.error

    @property
    def noise_radius(self) -> float:
        """The distance from a typical optimum within which noise dominates the curvature."""
        fraction = math.sqrt(self.error / self.improvement_range)
        return _TYPICAL_BASIN_WIDTH * min(fraction, _MAX_NOISE_RADIUS_FRACTION)

    @property
    def negligible_gain(self) -> float:
        """A gain that is negligible beside the user's `resolution`."""
        return _RESOLUTION_FRACTION * self.resolution

    def get_plausible_noise(self, fitness: float) -> float:
        """The largest misfit at this `fitness` that may be noise and not structure."""
        deficit = max(self.best - fitness, 0.0)
        return _PLAUSIBLE_NOISE_FRACTION * self.improvement_range + _PLAUSIBLE_NOISE_PER_DEFICIT * deficit

    def get_max_model_noise(self, fitness: float) -> float:
        """The upper bound for a model's noise estimate."""
        estimate = self.noise_estimate
        if not estimate.is_inexact[0]:
            return _MAX_NOISE_FACTOR * self.error
        if estimate.has_jumps:
            return max(self.get_plausible_noise(fitness), self.error)
        measured = self.get_noise_deviation(fitness) if estimate.table_count or self.digits.is_rounded else 0
        return min(self.get_plausible_noise(self.best), _MAX_ROUNDING_FACTOR * measured or math.inf)

    def get_roundoff(self, fitness: float) -> float:
        """The floating-point error of a value of this magnitude."""
        if self.digits.is_float32:
            return _FLOAT32_ROUNDOFF * max(abs(fitness), _FLOAT32_MIN_MAGNITUDE * self.fitness_scale)
        return _FLOAT64_ROUNDOFF * abs(fitness)

    def get_quantization(self, fitness: float) -> float:
        """The smallest change that a value of this magnitude can show."""
        return max(self.get_roundoff(fitness), self.digits.get_last_digit_unit(fitness))

    def get_noise_bound(self, fitness: float) -> float:
        """How far rounding and noise together may move a value of this magnitude."""
        return self.get_quantization(fitness) + 2 * self.error

    def get_noise_deviation(self, fitness: float) -> float:
        """The standard deviation of a value of this magnitude; 0 if it is exact and not rounded."""
        return max(self.error, self.get_quantization(fitness) * ROUNDING_DEVIATION * self.digits.is_rounded)

    def get_convergence_tolerance(self, fitness: float) -> float:
        """A gain below this is not worth an evaluation."""
        return (
            _CONVERGENCE_TOLERANCE * self.fitness_scale + self.get_noise_bound(fitness) + self.negligible_gain
        )

    def get_noise_threshold(self, fitness: float) -> float:
        """The largest difference that round-off and noise can explain."""
        return _SIGNIFICANT_DEVIATIONS * (self.get_roundoff(fitness) + self.error)

    def get_significance_threshold(self, fitness: float) -> float:
        """A difference above this is significant."""
        return _SIGNIFICANCE_TOLERANCE * self.fitness_scale + self.get_noise_threshold(fitness)

    def get_barrier_threshold(self, fitness: float) -> float:
        """A valley deeper than this separates two basins."""
        return max(self.get_significance_threshold(fitness), self.resolution)

    def get_tie_tolerance(self, fitness: float) -> float:
        """Optima that differ by less than this are equally good."""
        return max(_TIE_TOLERANCE * self.fitness_scale + self.get_noise_threshold(fitness), self.resolution)

    def is_background(self, fitness: float) -> bool:
        """Whether a plateau at this `fitness` is too low to count as an optimum."""
        return fitness <= self.median + self.get_significance_threshold(fitness)

    def _set_range(self, damped_range: float) -> None:
        self.damped_range = damped_range
        self.fitness_scale = min(damped_range, _MAX_SCALE_PER_BASIN_RANGE * self.basin_range or damped_range)
