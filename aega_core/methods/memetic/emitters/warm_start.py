"""Validation of an imported result before a search starts from it: it may be mistyped or out of date."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.memetic.solvers.discrete import lattice
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# The perturbation of each continuous coordinate.
_PERTURBATION = 1e-9
# The perturbed fitness must agree to within this fraction of `damped_range`.
_FITNESS_TOLERANCE = 1e-6
# The perturbed constraint values must agree to within these relative and absolute tolerances.
_CONSTRAINT_RTOL = 1e-3
_CONSTRAINT_ATOL = 1e-6
# On a lattice, a result is suspect if it exceeds its neighbours by this multiple of their range.
_OUTLIER_RANGE_FACTOR = 3.0
# It must also exceed them by this fraction of `damped_range`.
_OUTLIER_MIN_FRACTION = 0.01


@serializable
@dataclass
class ValidationJob:
    """Evaluates next to an imported point and, if that contradicts it, the point itself.

    Attributes:
        correction: the study's own result for the point, if it was evaluated.
    """

    start: StartPoint
    points: Floats
    kind: Kind = Kind.PROBE
    correction: EvaluatedPoint | None = None

    @classmethod
    def create_if_due(cls, context: SearchContext, start: StartPoint) -> Self | None:
        """The job for `start`, if its result is imported and unverified."""
        u, evaluations = start.point.u, context.evaluations
        rows = np.flatnonzero(evaluations.is_unverified[: evaluations.size])
        rows = rows[(evaluations.u[rows] == u).all(axis=1)]
        if context.task.noisy or not len(rows):
            return None
        if len(axes := context.get_continuous_axes(u)):
            points = u[None].copy()
            points[0, axes] += np.copysign(_PERTURBATION, 0.5 - u[axes])
        else:
            moves = lattice.list_axis_moves(context, u, np.ones(context.dimensions, dtype=np.int64))
            points = lattice.apply_moves(
                context, u, moves if len(moves) else lattice.list_option_moves(context, u)
            )
        evaluations.is_unverified[rows] = False
        return cls(start, points) if len(points) else None

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Self | None:
        """Finish, or remove a contradicted point from the archive and evaluate it."""
        point, evaluations = self.start.point, context.evaluations
        if self.kind == Kind.REPEAT:
            self.correction = results.get_point(0)
            return None
        if not self._is_contradicted(context, results):
            return None
        evaluations.keep_rows(np.flatnonzero((evaluations.u[: evaluations.size] != point.u).any(axis=1)))
        context.reindex_archive()
        self.kind, self.points = Kind.REPEAT, point.u[None]
        return self

    def _is_contradicted(self, context: SearchContext, neighbors: EvaluatedBatch) -> bool:
        point, scale = self.start.point, context.tolerances.damped_range
        if len(context.get_continuous_axes(point.u)):
            perturbed = neighbors.get_point(0)
            tolerance = _FITNESS_TOLERANCE * scale + 2 * context.tolerances.get_noise_bound(point.fitness)
            return not (
                abs(perturbed.fitness - point.fitness) <= tolerance
                and np.allclose(perturbed.constraints, point.constraints, _CONSTRAINT_RTOL, _CONSTRAINT_ATOL)
            )
        values = neighbors.fitness[neighbors.fitness > -math.inf]
        if not len(values):
            return False
        max_lead = max(_OUTLIER_RANGE_FACTOR * np.ptp(values), _OUTLIER_MIN_FRACTION * scale)
        return bool(point.fitness - values.max() > max_lead)
