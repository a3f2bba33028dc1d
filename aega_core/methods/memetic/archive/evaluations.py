"""The evaluations that models are fitted to. All jobs share them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints, ensure_capacity
from aega_core.methods.genetics.ranking import compute_violation
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable

# Longer residual vectors are projected onto an orthonormal basis of this size.
_MAX_COMPONENT_COUNT = 40
# A residual vector extends the basis if its relative projection error exceeds this.
_PROJECTION_TOLERANCE = 1e-6
_COLUMN_NAMES = ("u", "fitness", "constraints", "components", "is_unverified")


@serializable
@dataclass
class EvaluationArchive:
    """One row per distinct point, oldest first. The columns may have spare capacity beyond `size`.

    Attributes:
        u: (n, d).
        fitness: (n,).
        constraints: (n, c).
        components: (n, k) residuals in `basis`. The projection error is modelled as one more output.
        is_unverified: (n,); whether the result was imported, and no evaluation has confirmed it.
        basis: (≤ k, m) orthonormal rows; None if the residuals are stored as they are.
    """

    u: Floats
    fitness: Floats
    constraints: Floats
    components: Floats
    is_unverified: Bools
    basis: Floats | None
    size: int = 0

    @classmethod
    def create_empty(cls, task: Task) -> Self:
        """An archive without rows."""
        return cls(
            np.zeros((0, task.space.dimensions)),
            np.zeros(0),
            np.zeros((0, task.constraints)),
            np.zeros((0, min(task.residuals, _MAX_COMPONENT_COUNT))),
            np.zeros(0, dtype=bool),
            np.zeros((0, task.residuals)) if task.residuals > _MAX_COMPONENT_COUNT else None,
        )

    def append_rows(self, results: EvaluatedBatch, residuals: Floats | None, is_imported: bool) -> None:
        """Append results. In a fit, rows without `residuals` (n, m) are excluded from models."""
        rows = slice(self.size, self.size + len(results.u))
        self.size = rows.stop
        if self.size > len(self.u):
            for name in _COLUMN_NAMES:
                setattr(self, name, ensure_capacity(getattr(self, name), self.size))
        self.u[rows], self.fitness[rows] = results.u, results.fitness
        self.constraints[rows], self.is_unverified[rows] = results.constraints, is_imported
        self.components[rows] = np.nan if residuals is None else self.project_residuals(residuals)

    def keep_rows(self, rows: Ints) -> None:
        """Remove all other rows."""
        for name in _COLUMN_NAMES:
            setattr(self, name, getattr(self, name)[rows])
        self.size = len(rows)

    def select_rows(self, rows: Ints | slice) -> EvaluatedBatch:
        """The batch of these rows, without residuals."""
        fitness, constraints = self.fitness[rows], self.constraints[rows]
        return EvaluatedBatch(self.u[rows], fitness, compute_violation(fitness, constraints), constraints)

    def get_point(self, row: int) -> EvaluatedPoint:
        """A copy of one row."""
        return self.select_rows(np.array([row])).get_point(0)

    def get_usable_mask(self) -> Bools:
        """(size,); whether the row has all the outputs that a model needs."""
        is_usable = self.fitness[: self.size] > -np.inf
        if self.components.shape[1]:
            is_usable &= np.isfinite(self.components[: self.size, 0])
        return is_usable

    def get_objective_outputs(self, rows: Ints) -> Floats:
        """(n, 1 + k) outputs, such that the fitness is column 0 minus the squares of the other columns."""
        components, remainder = self.components[rows], self.fitness[rows]
        if components.shape[1]:
            remainder = np.zeros(len(rows)) if self.basis is None else remainder + (components**2).sum(axis=1)
        return np.column_stack([remainder, components])

    def project_residuals(self, residuals: Floats) -> Floats:
        """Extend the basis by Gram-Schmidt while it has room, and return the components (n, k)."""
        if self.basis is None:
            return residuals
        for vector in residuals:
            if len(self.basis) == _MAX_COMPONENT_COUNT:
                break
            rejection = vector - (self.basis @ vector) @ self.basis
            if (norm := np.linalg.norm(rejection)) > _PROJECTION_TOLERANCE * np.linalg.norm(vector):
                rejection -= (self.basis @ rejection) @ self.basis
                self.basis = np.vstack([self.basis, rejection / norm])
        components = np.zeros((len(residuals), _MAX_COMPONENT_COUNT))
        components[:, : len(self.basis)] = residuals @ self.basis.T
        components[np.isnan(residuals[:, 0])] = np.nan
        return components
