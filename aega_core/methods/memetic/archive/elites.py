"""The elite archive: the best point of each basin found, as in Liang and Leung (2011)."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.genetics.population import Population
from aega_core.methods.memetic.points import EvaluatedPoint
from aega_core.serialization import serializable

# Half-width of the confidence interval of a noisy elite's fitness, in standard errors.
STANDARD_ERRORS = 3


@serializable
@dataclass(kw_only=True)
class EliteArchive(Population):
    """One row per basin, with no dead rows.

    A row that is not `located` comes from a local search that was stopped early. It is kept as a parent,
    and so that its basin is not searched again.

    Attributes:
        constraints: (n, c) constraint values.
        curvature: (n, d) diagonal of the negated Hessian; 0 if the optimum is not smooth.
        initial_radius: that of the local search that found it.
        located: whether the local search came within `LOCATED_DISTANCE` of the optimum.
        unpolished: whether a polish is still due.
        location_error, optimality_gap, width, is_flat: see `LocalGeometry`.
        may_be_flat: whether it is flat, or has a `flat_direction`.
        isolation: the distance to the nearest better elite.
        hop_count: the number of local searches started around it.
        replication_count: the number of evaluations that its fitness is the mean of.
        threshold: the fitness that an elite needs to qualify under `peaks` and `within`.
    """

    constraints: Floats
    curvature: Floats
    initial_radius: Floats
    located: Bools
    unpolished: Bools
    location_error: Floats
    optimality_gap: Floats
    width: Floats
    isolation: Floats
    hop_count: Ints
    replication_count: Ints
    is_flat: Bools
    may_be_flat: Bools
    threshold: float = -math.inf

    @classmethod
    def create_empty(cls, dimensions: int, constraint_count: int) -> Self:
        """An archive without rows."""
        names_by_type = {
            float: ("initial_radius", "location_error", "optimality_gap", "width", "isolation"),
            bool: ("located", "unpolished", "is_flat", "may_be_flat"),
            np.int64: ("hop_count", "replication_count"),
        }
        columns: dict[str, Any] = {
            **vars(Population.create_empty_table(dimensions)),
            **{name: np.zeros(0, dtype) for dtype, names in names_by_type.items() for name in names},
        }
        return cls(
            constraints=np.zeros((0, constraint_count)), curvature=np.zeros((0, dimensions)), **columns
        )

    def get_point(self, row: int) -> EvaluatedPoint:
        """A copy of one elite."""
        fitness, violation = float(self.fitness[row]), float(self.violation[row])
        return EvaluatedPoint(self.u[row].copy(), fitness, violation, self.constraints[row].copy())

    def get_noise(self, row: int) -> float:
        """The standard deviation of one evaluation at an elite."""
        return float(self.error[row]) * math.sqrt(self.replication_count[row])

    def select_qualifying_rows(self) -> Ints:
        """The feasible rows whose upper bound on the fitness reaches `threshold`."""
        rows = slice(self.size)
        upper_bounds = self.fitness[rows] + STANDARD_ERRORS * self.error[rows] + self.optimality_gap[rows]
        return np.flatnonzero((upper_bounds >= self.threshold) & (self.violation[rows] <= 0))
