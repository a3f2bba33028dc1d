"""The test of whether two points share a basin: the hill-valley test (Ursem, 1999).

Its first probe is the direction probe of Liang and Leung (2011). This is the search's only test of sameness.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.genetics.directions import get_reference_point
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.serialization import serializable

type ProbeSchedule = tuple[tuple[float, ...], ...]

# Per batch, the probes' positions from the worse point (0) to the better (1). Simple fractions are avoided,
# since on a periodic landscape they would land on the optima in between.
QUICK_SCHEDULE: ProbeSchedule = ((0.382,), (0.05, 0.73))
THOROUGH_SCHEDULE: ProbeSchedule = ((0.447,), (0.02, 0.17, 0.79), (0.003, 0.07, 0.29, 0.62))
# Between points closer than this, a valley must be deeper than the tie tolerance: less is probably noise.
_CLOSE_DISTANCE = 1e-3
# A valley must be deeper than this many standard deviations of the noise.
_SIGNIFICANT_DEVIATIONS = 2.5
# The number of points at which a segment is projected onto the known constraints.
_PATH_POINT_COUNT = 33
# The projected path is broken if one of its steps exceeds this fraction of the segment's length.
_MAX_PATH_STEP_FRACTION = 0.15


@serializable
@dataclass
class BasinTest:
    """Looks for a point on the segment that is worse than both ends, one batch of probes at a time.

    Attributes:
        min_depth: how much worse a probe must be to show a valley.
        schedule: the batches still to be evaluated.
        multipliers: (c,) Lagrange multipliers at one end, if the other is near.
        constraint_slack: (c,) how far a probe may violate each constraint.
    """

    worse: EvaluatedPoint
    better: EvaluatedPoint
    min_depth: float
    schedule: list[tuple[float, ...]]
    points: Floats
    multipliers: Floats | None = None
    constraint_slack: Floats | None = None

    @classmethod
    def create_between(
        cls,
        context: SearchContext,
        first: EvaluatedPoint,
        second: EvaluatedPoint,
        noise: float,
        schedule: ProbeSchedule,
    ) -> Self:
        """Plan a test. `noise` is the standard deviation of one evaluation."""
        worse, better = (second, first) if first.is_better_than(second) else (first, second)
        if context.compute_distance(first.u, second.u) < _CLOSE_DISTANCE:
            min_depth = context.tolerances.get_tie_tolerance(worse.fitness)
        else:
            min_depth = context.tolerances.get_barrier_threshold(worse.fitness)
        test = cls(worse, better, min_depth + _SIGNIFICANT_DEVIATIONS * noise, list(schedule), first.u)
        test._plan_probes(context)
        return test

    def limit_min_depth(self, context: SearchContext, depth: float, noise: float) -> None:
        """Accept a valley of this `depth`, even if wide bounds put it below the usual threshold."""
        error = context.tolerances.get_noise_threshold(self.worse.fitness) + _SIGNIFICANT_DEVIATIONS * noise
        self.min_depth = min(self.min_depth, depth + error)

    def allow_for_rounding(self, step_changes: Floats) -> None:
        """Tolerate probes that are one discrete step off an active constraint. See `LocalGeometry`."""
        changes = np.linalg.norm(step_changes[self.worse.u != self.better.u], axis=0)
        self.min_depth, self.constraint_slack = self.min_depth + float(changes[0]), changes[1:]

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> bool | None:
        """Return whether the ends share a basin, or None if `points` holds further probes."""
        results = results.average_replicates(context.replication_count)
        # A single failure may be random, so it shows no valley.
        probes = [
            results.get_point(row) for row, value in enumerate(results.fitness.tolist()) if value > -np.inf
        ]
        if any(map(self._is_in_valley, probes)) or (not probes and len(results.u) > 1):
            return False
        if not self.schedule:
            return True
        self._plan_probes(context)
        return None

    def _is_in_valley(self, probe: EvaluatedPoint) -> bool:
        # The better end may owe its lead to an equality's tolerance, so it is corrected too.
        ends = self.worse, self._correct_to_boundary(self.better)
        return all(end.is_better_than(self._correct_to_boundary(probe), self.min_depth) for end in ends)

    def _correct_to_boundary(self, point: EvaluatedPoint) -> EvaluatedPoint:
        """The first-order result of `point` once moved back to the curved boundary that a chord leaves."""
        if self.constraint_slack is not None and (point.constraints <= self.constraint_slack).all():
            return EvaluatedPoint(point.u, point.fitness, self.worse.violation, point.constraints)
        if self.multipliers is None or (point.constraints[self.multipliers == 0] > 0).any():
            return point
        fitness = point.fitness - float(self.multipliers @ (point.constraints - self.worse.constraints))
        return EvaluatedPoint(point.u, fitness, self.worse.violation, point.constraints)

    def _plan_probes(self, context: SearchContext) -> None:
        positions = np.sort(self.schedule.pop(0) * context.replication_count)
        self.points = _interpolate_points(context, self.worse.u, self.better.u, positions)


def are_connected(context: SearchContext, first: Floats, second: Floats) -> bool:
    """Whether a path joins two points. None changes a `Choice`, or crosses a gap in the known constraints."""
    if context.is_mixed and not (first == second)[context.geometry.unordered].all():
        return False
    if not context.has_known_constraints or context.is_mixed:
        return True
    segment = _interpolate_points(context, first, second, np.linspace(0, 1, _PATH_POINT_COUNT))
    path = context.repair_points(segment)
    max_step = np.linalg.norm(context.geometry.compute_offset(path[:-1], path[1:]), axis=1).max()
    allowed_step = _MAX_PATH_STEP_FRACTION * context.compute_distance(first, second) + _CLOSE_DISTANCE
    return bool(max_step <= allowed_step)


def _interpolate_points(context: SearchContext, start: Floats, end: Floats, positions: Floats) -> Floats:
    """(n, d) points on the shortest path from `start` (position 0) to `end` (position 1)."""
    geometry = context.geometry
    return geometry.snapped(
        get_reference_point(start, start + geometry.compute_offset(start, end), positions[:, None])
    )
