"""Decides whether a finished local search has found a new basin or that of a known elite."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.basins.basin_test import THOROUGH_SCHEDULE, BasinTest, are_connected
from aega_core.methods.memetic.basins.degeneracy import admit_optimum, find_tied_elites
from aega_core.methods.memetic.basins.elite_update import (
    LocalOptimum,
    is_coincident,
    merge_optimum,
    record_optimum,
    remove_elite,
)
from aega_core.methods.memetic.basins.replication import REPLICATION_COUNT, average_optimum
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.solvers import LocalSearchJob
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# Optima within this multiple of their summed location errors are the same, without a test.
_SAME_ERROR_FACTOR = 2.0
# Strict optima beyond this multiple may be declared distinct without a test.
_DISTINCT_ERROR_FACTOR = 10.0
# They must also be further apart than the basin's width divided by this.
_DISTINCT_WIDTH_DIVISOR = 5
# An optimum within this fraction of an unpolished elite's width is the same.
_SAME_WIDTH_FRACTION = 0.1
# The valley between strict optima is at least this fraction of the decrease that their curvature predicts.
_VALLEY_DEPTH_FRACTION = 0.02
# An optimum's Lagrange multipliers are valid within this distance.
_MULTIPLIER_RADIUS = 0.08
# An optimum that does not qualify is merged with an elite within this fraction of the initial radius.
_UNQUALIFIED_RADIUS_FRACTION = 0.05
# A nonsmooth optimum is tested against this many nearest elites. A smooth one needs only the nearest.
_NONSMOOTH_NEIGHBOR_COUNT = 3
# An optimum that may be flat is also tested against this many tied elites.
_TIED_NEIGHBOR_COUNT = 2


def finish_local_search(context: SearchContext, search: LocalSearchJob) -> Job | None:
    """Record the end point of `search`, or return the job that will."""
    elites, outcome, start = context.elites, search.outcome, search.start
    point = search.iterate.with_coordinates(context.geometry.clip_to_cube(search.iterate.u))
    is_located, is_converged = outcome in ("converged", "located"), outcome == "converged"
    optimum = LocalOptimum(point, start.initial_radius, is_located, is_converged, search.local_geometry)
    if start.goal == "resume" and not is_located:
        # This prevents a second resumption.
        optimum.geometry.location_error = min(optimum.geometry.location_error, LOCATED_DISTANCE)
    if start.goal == "polish":
        optimum.is_polished = True
        row, distance = context.elite_index.find_nearest(start.point.u)
        if distance == 0:
            optimum.initial_radius, optimum.visits = (
                float(elites.initial_radius[row]),
                int(elites.visits[row]),
            )
            optimum.is_novel = False
            optimum.geometry.is_flat |= bool(elites.is_flat[row])
            remove_elite(context, row)
    if outcome == "duplicate":
        elites.visits[context.elite_index.find_nearest(point.u)[0]] += 1
        return None
    if outcome in ("plateau", "overtaken"):
        return None
    if context.task.noisy:
        return ReplicationJob(optimum, np.tile(point.u, (REPLICATION_COUNT, 1)))
    if context.is_sparse and optimum.is_polished and optimum.geometry.is_strict:
        # It has passed the basin tests before, so they are repeated only if it has come near another elite.
        min_distance = _DISTINCT_ERROR_FACTOR * context.compute_distance(start.point.u, point.u)
        if context.elite_index.find_nearest(point.u)[1] > max(min_distance, _MULTIPLIER_RADIUS):
            return admit_optimum(context, optimum)
    return _deduplicate_optimum(
        context, optimum, is_abandoned=context.is_sparse and outcome == "below_threshold"
    )


def _deduplicate_optimum(
    context: SearchContext, optimum: LocalOptimum, is_abandoned: bool = False
) -> Job | None:
    if optimum.is_qualifying(context) and not is_abandoned:
        return DuplicateTestJob(optimum).start_next_test(context)
    # An optimum that does not qualify is not worth a basin test, so distance alone decides.
    elites, (row, distance) = context.elites, context.elite_index.find_nearest(optimum.point.u)
    are_exact = row < 0 or (optimum.converged and elites.converged[row] and optimum.point.violation <= 0)
    if not are_exact and distance < max(
        optimum.geometry.location_error,
        _UNQUALIFIED_RADIUS_FRACTION * min(optimum.initial_radius, elites.initial_radius[row]),
    ):
        merge_optimum(context, optimum, row)
    else:
        record_optimum(context, optimum)
    return None


def _select_candidates(context: SearchContext, optimum: LocalOptimum, first_row: int) -> list[EvaluatedPoint]:
    """The elites, from `first_row` on, whose basin `optimum` may belong to."""
    u, geometry, elites = optimum.point.u, optimum.geometry, context.elites
    if first_row >= elites.size:
        return []
    count = _NONSMOOTH_NEIGHBOR_COUNT if geometry.curvature is None or context.tolerances.resolution else 1
    rows = context.elite_index.find_k_nearest(u, count)[0].tolist()
    may_be_flat = geometry.flat_direction is not None or context.is_mixed
    if may_be_flat and len(tied := find_tied_elites(context, optimum.point.fitness, optimum.optimality_gap)):
        offsets = context.geometry.compute_offset(u, elites.u[tied]) * (context.geometry.levels == 0)
        metric = np.eye(context.dimensions) if geometry.curvature is None else geometry.curvature
        rows += tied[((offsets @ metric) * offsets).sum(axis=1).argsort()[:_TIED_NEIGHBOR_COUNT]].tolist()
    return [
        elites.get_point(row)
        for row in dict.fromkeys(rows)
        if row >= first_row
        and are_connected(context, u, elites.u[row])
        and not _is_separated_by_model(context, optimum, row)
    ]


def _is_separated_by_model(context: SearchContext, optimum: LocalOptimum, row: int) -> bool:
    """Whether the optimum's curvature implies a valley towards elite `row`, so that no probe is needed."""
    geometry, elites, tolerances = optimum.geometry, context.elites, context.tolerances
    if not geometry.is_strict or geometry.curvature is None or context.is_mixed or tolerances.resolution:
        return False
    offset = context.geometry.compute_offset(optimum.point.u, elites.u[row])
    distance = math.sqrt(offset @ offset)
    decrease = 0.5 * offset @ geometry.curvature @ offset * min(1.0, geometry.width / (distance or 1.0)) ** 2
    min_depth = tolerances.get_tie_tolerance(optimum.point.fitness) + optimum.optimality_gap
    min_distance = max(
        _DISTINCT_ERROR_FACTOR * (geometry.location_error + elites.location_error[row]),
        geometry.width / _DISTINCT_WIDTH_DIVISOR,
    )
    return bool(_VALLEY_DEPTH_FRACTION * decrease > min_depth and distance > min_distance)


@serializable
@dataclass
class DuplicateTestJob:
    """Runs a basin test between an optimum and each candidate elite, including those inserted meanwhile.

    Attributes:
        considered_count: the size of the elite archive when the candidates were selected.
    """

    kind: ClassVar[Kind] = Kind.PROBE

    optimum: LocalOptimum
    candidates: list[EvaluatedPoint] = field(default_factory=list)
    considered_count: int = 0
    test: BasinTest | None = None

    @property
    def points(self) -> Floats:
        """The probes of the current test."""
        assert self.test is not None
        return self.test.points

    def start_next_test(self, context: SearchContext) -> Job | None:
        """Plan the test against the next candidate, or admit the optimum if there is none."""
        optimum, geometry, elites = self.optimum, self.optimum.geometry, context.elites
        if not self.candidates:
            self.candidates = _select_candidates(context, optimum, self.considered_count)
            self.considered_count = elites.size
        if not self.candidates or not elites.size:
            return admit_optimum(context, optimum)
        candidate = self.candidates[0]
        row = context.elite_index.find_nearest(candidate.u)[0]
        distance = context.compute_distance(candidate.u, optimum.point.u)
        same_distance = _SAME_ERROR_FACTOR * (
            geometry.location_error * geometry.is_strict + elites.location_error[row] * elites.unpolished[row]
        )
        if elites.unpolished[row]:
            same_distance = max(
                same_distance, min(LOCATED_DISTANCE, _SAME_WIDTH_FRACTION * elites.width[row])
            )
        if distance < same_distance or is_coincident(context, optimum.point, row, distance):
            return self._merge_with_candidate(context)
        noise = optimum.error * math.sqrt(optimum.replication_count)
        noise += geometry.optimality_gap * (context.tolerances.error > 0)
        noise += geometry.error
        self.test = BasinTest.create_between(context, optimum.point, candidate, noise, THOROUGH_SCHEDULE)
        if geometry.is_strict and geometry.curvature is not None and not context.tolerances.resolution:
            offset = context.geometry.compute_offset(optimum.point.u, candidate.u)
            depth = _VALLEY_DEPTH_FRACTION * 0.5 * float(offset @ geometry.curvature @ offset)
            self.test.limit_min_depth(context, depth, noise)
        if distance < _MULTIPLIER_RADIUS and not context.is_mixed:
            self.test.multipliers = geometry.multipliers
        if geometry.step_changes is not None:
            self.test.allow_for_rounding(geometry.step_changes)
        return self

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Advance the current test, and merge or go on to the next when it is decided."""
        assert self.test is not None
        is_same_basin = self.test.process_results(context, results)
        if is_same_basin is None:
            return self
        if is_same_basin and context.elites.size:
            return self._merge_with_candidate(context)
        del self.candidates[0]
        return self.start_next_test(context)

    def _merge_with_candidate(self, context: SearchContext) -> Job | None:
        merge_optimum(context, self.optimum, context.elite_index.find_nearest(self.candidates[0].u)[0])
        return None


@serializable
@dataclass
class ReplicationJob:
    """Evaluates a noisy optimum afresh, which removes the selection bias of the local search."""

    kind: ClassVar[Kind] = Kind.REPEAT

    optimum: LocalOptimum
    points: Floats

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Average the replicates, and go on to deduplication."""
        optimum = average_optimum(self.optimum, results)
        return None if optimum is None else _deduplicate_optimum(context, optimum)
