"""Arrays of points with their results."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, is_better
from aega_core.serialization import serializable


@serializable
@dataclass
class EvaluatedPoints:
    """An array of evaluated points, of any shape.

    Attributes:
        u: shape (..., dimensions), in the unit cube.
        fitness: shape (...), -inf for a failed evaluation.
        violation: shape (...), 0 for a feasible point.
    """

    u: Floats
    fitness: Floats
    violation: Floats

    @classmethod
    def create_unevaluated(cls, u: Floats) -> Self:
        """Create points that count as failed until their results are stored."""
        return cls(u, np.full(u.shape[:-1], -np.inf), np.full(u.shape[:-1], np.inf))

    @classmethod
    def concatenate_points(cls, first: Self, second: Self, axis: int = 0) -> Self:
        """Concatenate two arrays of points along `axis`."""
        return cls(
            np.concatenate([first.u, second.u], axis),
            np.concatenate([first.fitness, second.fitness], axis),
            np.concatenate([first.violation, second.violation], axis),
        )

    def __len__(self) -> int:
        return len(self.fitness)

    def __getitem__(self, index: Any) -> EvaluatedPoints:
        return EvaluatedPoints(self.u[index], self.fitness[index], self.violation[index])

    def is_better_than(self, other: Self) -> Bools:
        """Return, elementwise, whether this result is strictly better than that of `other`."""
        return is_better(self.fitness, self.violation, other.fitness, other.violation)

    def argsort_best_first(self) -> Ints:
        """Return the indices that sort the last axis, best first."""
        return argsort_best_first(self.fitness, self.violation)
