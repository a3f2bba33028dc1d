"""Evaluated points, singly and in batches, and the local geometry of an optimum."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, compute_violation
from aega_core.serialization import serializable


@serializable
@dataclass(slots=True)
class EvaluatedPoint:
    """A point with its result. It is never modified, so it may be shared.

    Attributes:
        u: (d,) coordinates in the unit cube.
        constraints: (c,); all are ≤ 0 at a feasible point.
        residuals: (m,); kept only for the points of a local search, since m may be large.
    """

    u: Floats
    fitness: float
    violation: float
    constraints: Floats
    residuals: Floats | None = None

    def is_better_than(self, other: EvaluatedPoint, margin: float = 0.0) -> bool:
        """Whether its violation is lower, or is equal and its fitness higher by more than `margin`."""
        if self.violation != other.violation:
            return self.violation < other.violation
        return self.fitness > other.fitness + margin

    @property
    def outputs(self) -> Floats:
        """(1 + c,): the fitness, then the constraints."""
        return np.concatenate([[self.fitness], self.constraints])

    def with_coordinates(self, u: Floats) -> EvaluatedPoint:
        """The same result at coordinates `u`."""
        return EvaluatedPoint(u, self.fitness, self.violation, self.constraints, self.residuals)


@serializable
@dataclass
class LocalGeometry:
    """What a local search has estimated about its optimum.

    Attributes:
        curvature: (d, d) negated Hessian of the fitness, if the optimum is smooth.
        flat_direction: (d,) unit vector along which the fitness may be constant.
        location_error: estimated distance from the iterate to the true optimum.
        optimality_gap: estimated fitness of the true optimum minus that of the iterate.
        width: radius within which `curvature` describes the basin.
        fitness_range: variation of the fitness within `width`.
        is_strict: whether a model has shown that the fitness falls in every direction.
        is_flat: whether the optimum is known not to be isolated.
        multipliers: (c,) Lagrange multipliers, if constraints are active.
        error: standard deviation of the optimal fitness, including that due to the constraints' noise.
        step_changes: (d, 1 + c) change in the fitness and the constraints per step of each discrete axis.
    """

    curvature: Floats | None = None
    flat_direction: Floats | None = None
    location_error: float = 0.0
    optimality_gap: float = 0.0
    width: float = math.inf
    fitness_range: float = 0.0
    is_strict: bool = False
    is_flat: bool = False
    multipliers: Floats | None = None
    error: float = 0.0
    step_changes: Floats | None = None

    def embed_in_cube(self, axes: Ints, dimensions: int) -> LocalGeometry:
        """Convert from the subspace of `axes` to the whole cube."""
        if len(axes) == dimensions:
            return self
        embedding = np.eye(dimensions)[axes]
        return dataclasses.replace(
            self,
            curvature=None if self.curvature is None else embedding.T @ self.curvature @ embedding,
            flat_direction=None if self.flat_direction is None else self.flat_direction @ embedding,
        )


class EvaluatedBatch(NamedTuple):
    """n evaluated points. A failed evaluation has fitness -inf and violation inf.

    Attributes:
        u: (n, d).
        fitness, violation: (n,).
        constraints: (n, c).
        residuals: (n, m).
    """

    u: Floats
    fitness: Floats
    violation: Floats
    constraints: Floats
    residuals: Floats | None = None

    @property
    def columns(self) -> tuple[Floats, ...]:
        """All fields but `residuals`."""
        return self.u, self.fitness, self.violation, self.constraints

    def get_point(self, row: int) -> EvaluatedPoint:
        """One row."""
        residuals = None if self.residuals is None else self.residuals[row]
        fitness, violation = float(self.fitness[row]), float(self.violation[row])
        return EvaluatedPoint(self.u[row], fitness, violation, self.constraints[row], residuals)

    def rank_rows(self) -> Ints:
        """The row indices, best first."""
        return argsort_best_first(self.fitness, self.violation)

    def get_best(self) -> EvaluatedPoint:
        """The best row."""
        return self.get_point(self.rank_rows()[0])

    def select_rows(self, rows: Ints | slice) -> EvaluatedBatch:
        """The batch of these rows."""
        residuals = None if self.residuals is None else self.residuals[rows]
        return EvaluatedBatch(
            self.u[rows], self.fitness[rows], self.violation[rows], self.constraints[rows], residuals
        )

    def average_replicates(self, replication_count: int) -> EvaluatedBatch:
        """Replace each group of `replication_count` consecutive rows by its mean, ignoring failures."""
        if replication_count == 1:
            return self
        succeeded = np.isfinite(self.fitness).reshape(-1, replication_count)
        counts = succeeded.sum(axis=1)
        outputs = np.column_stack([self.fitness, self.constraints]).reshape(*succeeded.shape, -1)
        means = np.where(succeeded[..., None], outputs, 0.0).sum(axis=1) / np.maximum(counts, 1)[:, None]
        fitness, constraints = np.where(counts > 0, means[:, 0], -np.inf), means[:, 1:]
        return EvaluatedBatch(
            self.u[::replication_count], fitness, compute_violation(fitness, constraints), constraints
        )


def compute_norm(vector: Floats) -> float:
    """The Euclidean norm; several times faster than `np.linalg.norm` on short vectors."""
    return math.hypot(*vector.tolist())


def decompose_symmetric(matrix: Floats) -> tuple[Floats, Floats]:
    """Ascending eigenvalues and column eigenvectors; several times faster than `np.linalg.eigh`."""
    values, vectors, _ = lapack.dsyev(matrix)
    return values, vectors


def clip_to_cube(u: Floats) -> Floats:
    """Project onto the unit cube; several times faster than `np.clip` on short vectors."""
    return np.minimum(np.maximum(u, 0.0), 1.0)
