"""All results of a multi-objective search, and their non-dominated subset."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints, ensure_capacity
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable


@serializable
@dataclass
class ParetoArchive:
    """The successful evaluations, in tables that grow.

    Attributes:
        u: shape (capacity, dimensions).
        losses: shape (capacity, objectives).
        constraints: shape (capacity, constraints).
        sample_range: shape (objectives,), each loss's range in the initial sample.
        extent: shape (objectives,), each loss's range along the front.
        size: the number of rows in use.
        front: the indices of the feasible rows that no other dominates.
    """

    u: Floats
    losses: Floats
    constraints: Floats
    sample_range: Floats
    extent: Floats
    size: int = 0
    front: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def create_empty(cls, task: Task) -> Self:
        """Create an archive without rows."""
        u, losses, constraints = (
            np.zeros((0, n)) for n in (task.space.dimensions, task.objectives, task.constraints)
        )
        return cls(u, losses, constraints, np.ones(task.objectives), np.ones(task.objectives))

    def append_result(self, u: Floats, losses: Floats, constraints: Floats) -> int:
        """Store one result, update `front`, and return the row index."""
        row, self.size = self.size, self.size + 1
        self.u, self.losses, self.constraints = (
            ensure_capacity(table, self.size) for table in (self.u, self.losses, self.constraints)
        )
        self.u[row], self.losses[row], self.constraints[row] = u, losses, constraints
        front_losses = self.losses[self.front]
        if (constraints <= 0).all() and not (front_losses <= losses).all(axis=1).any():
            self.front = np.append(self.front[~(losses <= front_losses).all(axis=1)], row)
        return row

    def find_non_dominated(self) -> Ints:
        """Return the rows of `front`, and the feasible rows whose losses equal one of theirs."""
        labels = np.unique(self.losses[: self.size], axis=0, return_inverse=True)[1].ravel()
        return np.flatnonzero(np.isin(labels, labels[self.front]) & self.is_feasible(np.arange(self.size)))

    def get_scaled_losses(self, rows: Ints | int) -> Floats:
        """Return the losses of `rows` in units of `extent`."""
        return np.asarray(self.losses[rows] / self.extent)

    def is_feasible(self, rows: Ints | int) -> Bools:
        """Return whether each of `rows` satisfies all constraints."""
        return np.asarray((self.constraints[rows] <= 0).all(axis=-1))

    def compute_violation(self, rows: Ints | int) -> Floats:
        """Return the sum of the positive constraint values of each of `rows`."""
        return np.asarray(np.maximum(self.constraints[rows], 0).sum(axis=-1))

    def compute_front_distances(self, rows: Ints) -> Floats:
        """Return the largest scaled margin by which a point of `front` dominates each of `rows`, or 0."""
        if not len(self.front):
            return np.zeros(len(rows))
        losses, front_losses = (
            scaled + settings.AUGMENTATION_WEIGHT * scaled.sum(axis=1, keepdims=True)
            for scaled in map(self.get_scaled_losses, (rows, self.front))
        )
        min_deficits = losses[:, None, 0] - front_losses[:, 0]
        max_deficits = min_deficits.copy()
        for column in range(1, losses.shape[1]):
            deficits = losses[:, None, column] - front_losses[:, column]
            np.minimum(min_deficits, deficits, out=min_deficits)
            np.maximum(max_deficits, deficits, out=max_deficits)
        margins = np.maximum(min_deficits, settings.WEAK_DOMINANCE_WEIGHT * max_deficits)
        return np.asarray(np.where(min_deficits >= 0, margins, 0).max(axis=1))

    def is_near_front(self, row: int, max_distance: float) -> bool:
        """Return whether one row is feasible and has a front distance of at most `max_distance`."""
        return bool(
            self.is_feasible(row) and self.compute_front_distances(np.array([row]))[0] <= max_distance
        )
