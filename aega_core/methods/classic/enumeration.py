"""A table of all results of a small finite space.

Such a space can be exhausted within two generations, before the population has converged. Once every
result is known, the optima are read from this table.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.protocol import Task
from aega_core.problem.geometry import Geometry
from aega_core.serialization import serializable

_MAX_SPACE_SIZE = 5_000


@serializable
@dataclass
class EnumerationTable:
    """One row per point of the space.

    Attributes:
        codes: shape (size,), the sorted integer key of each point.
        results: shape (size,). A point without a result counts as failed.
        is_known: shape (size,), whether the point was evaluated or violates a known constraint.
    """

    codes: Ints
    results: EvaluatedPoints
    is_known: Bools

    @classmethod
    def from_task(cls, task: Task) -> Self | None:
        """Create an empty table, or return None if the space has more than `_MAX_SPACE_SIZE` points."""
        geometry, size = task.space.geometry, task.space.size
        if size is None or size > _MAX_SPACE_SIZE:
            return None
        points = geometry.enumerate_points()
        points = points[np.argsort(_encode_points(points, geometry))]
        constraints = np.zeros((size, 0)) if task.known is None else task.known.constraints(points)
        is_infeasible = np.asarray((constraints > 0).any(axis=1))
        return cls(
            _encode_points(points, geometry), EvaluatedPoints.create_unevaluated(points), is_infeasible
        )

    def store_results(self, new_results: EvaluatedPoints, geometry: Geometry) -> None:
        """Store the results of `new_results`, shape (n,)."""
        rows = np.searchsorted(self.codes, _encode_points(geometry.snapped(new_results.u), geometry))
        self.is_known[rows] = True
        self.results.fitness[rows], self.results.violation[rows] = new_results.fitness, new_results.violation


def _encode_points(u: Floats, geometry: Geometry) -> Ints:
    """Return an integer key per row of `u`. With many conditional axes it overflows, and acts as a hash."""
    bases = np.concatenate([[1], geometry.levels | 1])[:-1]  # odd, so that overflow loses no axis
    return np.asarray(geometry.get_indices(u) @ np.cumprod(bases))
