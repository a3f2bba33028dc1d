"""Optima that are not isolated: a plateau or a curve of equal optima gets a few representatives."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.basins.elite_update import LocalOptimum, merge_optimum, record_optimum
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import LocalSearchJob, StartPoint, start_local_search
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# The minimum distance between representatives of one set of equal optima.
_REPRESENTATIVE_SPACING = 0.15
# The maximum number of representatives per fitness level.
_MAX_REPRESENTATIVE_COUNT = 16
# A curve of optima produces many tied elites, so it suffices to test one in this many.
_TEST_INTERVAL = 4
# The length of the perturbation along the flat direction.
_PERTURBATION = 0.02
# The initial radius of the local search from the perturbed point.
_INITIAL_RADIUS = _PERTURBATION / 10
# Within this distance, that search has returned to the optimum.
_RETURN_DISTANCE = _PERTURBATION / 4
# Within this distance, an elite inserted during the test is the same optimum.
_DUPLICATE_DISTANCE = _PERTURBATION / 20


def find_tied_elites(context: SearchContext, fitness: float, optimality_gap: float = 0.0) -> Ints:
    """The elites that tie with an optimum of this `fitness`, or may once both are polished."""
    elites, tie = context.elites, context.tolerances.get_tie_tolerance(fitness)
    leads = elites.fitness[: elites.size] - fitness
    return np.flatnonzero(
        (leads <= tie + optimality_gap) & (-leads <= tie + elites.optimality_gap[: elites.size])
    )


def admit_optimum(context: SearchContext, optimum: LocalOptimum) -> Job | None:
    """Record an optimum that has passed the basin tests, or return a test of whether it is isolated."""
    elites, geometry, point = context.elites, optimum.geometry, optimum.point
    may_be_flat = geometry.is_flat or geometry.flat_direction is not None
    if may_be_flat and len(tied := find_tied_elites(context, point.fitness, optimum.optimality_gap)):
        if geometry.is_flat or elites.is_flat[tied].any():
            geometry.is_flat = elites.is_flat[tied[0]] = True
            distances = context.elite_index.compute_distances(point.u[None], elites.u[tied])[0]
            is_level_full = elites.is_flat[tied].sum() >= _MAX_REPRESENTATIVE_COUNT
            if distances.min() < _REPRESENTATIVE_SPACING or is_level_full:
                merge_optimum(context, optimum, int(tied[distances.argmin()]))
                return None
        elif len(tied) % _TEST_INTERVAL == 0:
            return IsolationTestJob.create_for(context, optimum)
    record_optimum(context, optimum)
    return None


@serializable
@dataclass
class IsolationTestJob:
    """Perturbs an optimum along its flat direction and searches again. An isolated one is reached again."""

    kind: ClassVar[Kind] = Kind.PROBE

    optimum: LocalOptimum
    points: Floats
    local_search: LocalSearchJob | None = None

    @property
    def uses_models(self) -> bool:
        """Whether its points belong in the evaluation archive."""
        return self.local_search is None or self.local_search.uses_models

    @classmethod
    def create_for(cls, context: SearchContext, optimum: LocalOptimum) -> Self:
        """Perturb towards the centre of the cube."""
        assert optimum.geometry.flat_direction is not None
        u, step = optimum.point.u, _PERTURBATION * optimum.geometry.flat_direction
        return cls(
            optimum, context.geometry.clip_to_cube(u + step if step @ (0.5 - u) > 0 else u - step)[None]
        )

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Start or advance the local search, and record the optimum once the test is decided."""
        optimum, point = self.optimum, self.optimum.point
        if self.local_search is None:
            if results.fitness[0] == -np.inf:
                return self._record_isolated(context)
            start = StartPoint(results.get_point(0), _INITIAL_RADIUS, goal="polish")
            self.local_search = start_local_search(context, start)
        elif (successor := self.local_search.process_results(context, results)) is None:
            end = self.local_search.iterate
            tie = context.tolerances.get_tie_tolerance(point.fitness) + optimum.optimality_gap
            optimum.geometry.is_flat = (
                abs(end.fitness - point.fitness) <= tie
                and context.compute_distance(end.u, point.u) > _PERTURBATION / 2
                and self.local_search.outcome == "converged"
            )
            if optimum.geometry.is_flat:
                return admit_optimum(context, optimum)
            return self._record_isolated(context)
        elif context.compute_distance(self.local_search.iterate.u, point.u) < _RETURN_DISTANCE:
            return self._record_isolated(context)
        elif isinstance(successor, LocalSearchJob):
            self.local_search = successor
        self.points = self.local_search.points
        return self

    def _record_isolated(self, context: SearchContext) -> Job | None:
        row, distance = context.elite_index.find_nearest(self.optimum.point.u)
        if distance < _DUPLICATE_DISTANCE:
            merge_optimum(context, self.optimum, row)
        else:
            record_optimum(context, self.optimum)
        return None
