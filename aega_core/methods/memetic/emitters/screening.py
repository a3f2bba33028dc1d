"""The jobs that precede a local search: evaluating its start point, and testing that its basin is new."""

import math
from dataclasses import dataclass

from aega_core.arrays import Floats
from aega_core.methods.memetic.basins.basin_test import QUICK_SCHEDULE, BasinTest, are_connected
from aega_core.methods.memetic.basins.elite_update import is_coincident
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.warm_start import ValidationJob
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import StartPoint, start_local_search
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable


def pop_start_job(context: SearchContext, starts: list[StartPoint], with_probes: bool) -> Job | None:
    """Pop start points until one passes `screen_start`, and return its job."""
    while starts:
        if (job := screen_start(context, starts.pop(), with_probes)) is not None:
            return job
    return None


def screen_start(context: SearchContext, start: StartPoint, with_probes: bool) -> Job | None:
    """The first job for `start`, or None if it coincides with an elite.

    Args:
        with_probes: whether a basin test against the nearest elite comes before the local search.
    """
    if (validation := ValidationJob.create_if_due(context, start)) is not None:
        return validation
    row, distance = context.elite_index.find_nearest(start.point.u)
    if row < 0:
        return start_local_search(context, start)
    elite = context.elites.get_point(row)
    is_better = start.point.is_better_than(elite, context.tolerances.get_tie_tolerance(elite.fitness))
    if is_better or not are_connected(context, start.point.u, elite.u):
        return start_local_search(context, start)
    if is_coincident(context, start.point, row, distance):
        return None
    start.initial_radius = min(start.initial_radius, distance / 2)
    if not with_probes:
        return start_local_search(context, start)
    noise = context.elites.get_noise(row)
    return ScreeningJob(start, BasinTest.create_between(context, start.point, elite, noise, QUICK_SCHEDULE))


@serializable
@dataclass
class ScreeningJob:
    """A short basin test between a start point and the nearest elite."""

    start: StartPoint
    test: BasinTest
    kind: Kind = Kind.PROBE

    @property
    def points(self) -> Floats:
        """The probes."""
        return self.test.points

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Start the local search if a probe shows a valley."""
        is_same_basin = self.test.process_results(context, results)
        if is_same_basin is None:
            return self
        if is_same_basin and context.elites.size:
            context.elites.visits[context.elite_index.find_nearest(self.test.better.u)[0]] += 1
            return None
        return start_local_search(context, self.start)


@serializable
@dataclass
class StartSelectionJob:
    """Evaluates candidate points, and starts a local search from the best. See `StartPoint`."""

    points: Floats
    initial_radius: float
    population_size: int = 0
    is_independent: bool = False
    kind: Kind = Kind.MUTATION

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Start the local search, unless all candidates have failed."""
        best = results.get_best()
        if best.fitness == -math.inf:
            return None
        start = StartPoint(
            best, self.initial_radius, None, self.population_size, is_independent=self.is_independent
        )
        return start_local_search(context, start)
