"""The measured noise of each output. Output 0 is the fitness, and the constraints follow."""

import statistics
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.serialization import serializable

# The number of measurements kept per output.
_MAX_MEASUREMENT_COUNT = 9
# Noise often depends on the fitness, so a measurement is valid only within this many deviations of its own.
_VALIDITY_RANGE = 10.0


@serializable
@dataclass
class NoiseEstimate:
    """The measurements, and the state of the tests that produce them.

    Attributes:
        error, constraint_errors: standard deviations; the medians of the `measurements`.
        is_inexact: (1 + c,); whether the output is rounded or discontinuous, so that misfit may be noise.
        residual_error: the standard deviation of a typical residual.
        has_jumps: whether the fitness is discontinuous, as that of an adaptive solver is.
        measurements: per output, (fitness, standard deviation) pairs, highest fitness first.
        is_tested: whether the perturbation test for exact outputs has been started.
        table_count, bisection_count: the difference tables and the discontinuity tests so far.
        ruggedness_test_probability: the chance that a stalling solver tests for small-scale ruggedness.
    """

    constraint_errors: Floats
    is_inexact: Bools
    error: float = 0.0
    residual_error: float = 0.0
    has_jumps: bool = False
    measurements: dict[int, list[tuple[float, float]]] = field(default_factory=dict)
    is_tested: bool = False
    table_count: int = 0
    bisection_count: int = 0
    ruggedness_test_probability: float = 1.0

    @classmethod
    def create_empty(cls, constraint_count: int) -> Self:
        """The estimate before any measurement: all outputs are exact."""
        return cls(np.zeros(constraint_count), np.zeros(1 + constraint_count, dtype=bool))

    def record_noise(self, deviations: Floats, fitness: float) -> None:
        """Record one standard deviation per output, measured at this `fitness`. 0 means no measurement."""
        for output in np.flatnonzero(np.isfinite(deviations) & (deviations > 0)).tolist():
            kept = self.measurements.setdefault(output, [])
            kept[:] = sorted([*kept, (fitness, float(deviations[output]))], reverse=True)
            del kept[_MAX_MEASUREMENT_COUNT:]
            if output:
                self.constraint_errors[output - 1] = statistics.median(error for _, error in kept)
            else:
                valid = [error for level, error in kept if kept[0][0] - level <= _VALIDITY_RANGE * error]
                self.error = statistics.median(valid)

    def is_stale(self, fitness: float) -> bool:
        """Whether the noise was measured only far below this `fitness`."""
        return self.error > 0 and fitness - self.measurements[0][0][0] > _VALIDITY_RANGE * self.error
