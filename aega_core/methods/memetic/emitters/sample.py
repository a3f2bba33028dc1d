"""A space-filling sample that grows in rounds. A point that is better than its nearest neighbours becomes a
start point, as in topographical global optimisation (Törn and Viitanen, 1992).
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first
from aega_core.methods.memetic.acquisition.planner import get_min_sample_size
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.acquisition import uses_acquisition
from aega_core.methods.memetic.emitters.protocol import Emitter, EvaluationJob, RunningJobs
from aega_core.methods.memetic.emitters.screening import screen_start
from aega_core.methods.memetic.emitters.surrogate import DENSE_DIMENSION, get_sample_weight, is_applicable
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.protocol import Kind, Task
from aega_core.serialization import serializable

# Up to this dimension the sample is quasi-random, and neighbours are found by a k-d tree.
_MAX_TREE_DIMENSION = 6
# The maximum sample size is `_LOW_DIMENSION_CAPACITY` up to `_LOW_DIMENSION`, and `_CAPACITY` above.
_LOW_DIMENSION = 3
_LOW_DIMENSION_CAPACITY = 8192
_CAPACITY = 2048
# The first round's points per axis: up to `DENSE_DIMENSION`, above it, and if the user has given guesses.
_INITIAL_POINTS_PER_AXIS = 16
_SPARSE_INITIAL_POINTS_PER_AXIS = 4
_GUESSED_INITIAL_POINTS_PER_AXIS = 1
# The same in a sparse study, where the sample only sets the scale.
_SCALE_POINTS_PER_AXIS = 2
# Upper limit of the first round, as a fraction of the budget.
_MAX_INITIAL_FRACTION = 0.12
# The first round has at least `min(d + _INITIAL_EXTRA_COUNT, _INITIAL_FLOOR)` points.
_INITIAL_EXTRA_COUNT = 3
_INITIAL_FLOOR = 8
# A later round adds this fraction to the sample.
_GROWTH_FRACTION = 0.7
# Lower limit of the points added.
_MIN_GROWTH = 4
# Upper limit: the remaining budget divided by this.
_REMAINING_BUDGET_DIVISOR = 4
# A round is split into about this many jobs, of `_MIN_JOB_SIZE` to `_MAX_JOB_SIZE` points.
_JOBS_PER_ROUND = 8
_MIN_JOB_SIZE = 4
_MAX_JOB_SIZE = 128
# Beyond the round's target, a job has one point per this many surplus points.
_SURPLUS_PER_POINT = 16
# Where poor points are of no use, only the best part in this many may be starts, but `_MIN_CANDIDATE_COUNT`.
_CANDIDATE_DIVISOR = 3
_MIN_CANDIDATE_COUNT = 8
# The maximum number of neighbours that a start point must beat.
_MAX_NEIGHBOR_COUNT = 6
# The initial radius is this fraction of the mean distance to them, from `_MIN_RADIUS` to `_MAX_RADIUS * √d`.
_RADIUS_FRACTION = 0.4
_MIN_RADIUS = 1e-4
_MAX_RADIUS = 0.1
# A round's starts are abandoned after this many evaluations per axis, plus the sample size, without a reward.
_STAGNATION_PER_AXIS = 20
# Fixed-point iterations for the generalised golden ratio.
_RATIO_ITERATION_COUNT = 30


def get_sample_capacity(dimensions: int) -> int:
    """The maximum sample size."""
    return _LOW_DIMENSION_CAPACITY if dimensions <= _LOW_DIMENSION else _CAPACITY


@serializable
@dataclass
class SampleEmitter(Emitter):
    """Its first round opens the study and calibrates the tolerances.

    Attributes:
        u, fitness, violation, constraints: the evaluated sample; see `EvaluatedBatch`.
        is_used: (n,); whether the row has been a start point.
        shift: (d,) random shift of the quasi-random sequence.
        starts: (row, initial radius) in this round, best last.
        target_size: the size that completes the current round; 0 between rounds.
        drawn_count, pending_count: points ever generated, and those of them without a result.
        stagnant_cost: evaluations spent on this round's starts since the last reward.
    """

    name: ClassVar[str] = "sample"
    initial_job_cost: ClassVar[int] = 1

    u: Floats
    fitness: Floats
    violation: Floats
    constraints: Floats
    is_used: Bools
    shift: Floats
    starts: list[tuple[int, float]] = field(default_factory=list)
    target_size: int = 0
    drawn_count: int = 0
    pending_count: int = 0
    round_count: int = 0
    stagnant_cost: int = 0

    @classmethod
    def create_for(cls, task: Task, rng: np.random.Generator) -> Self:
        dimensions, empty = task.space.dimensions, np.zeros(0)
        u, constraints = np.zeros((0, dimensions)), np.zeros((0, task.constraints))
        return cls(u, empty, empty, constraints, empty.astype(bool), rng.random(dimensions))

    @property
    def results(self) -> EvaluatedBatch:
        """The evaluated sample."""
        return EvaluatedBatch(self.u, self.fitness, self.violation, self.constraints)

    def get_weight(self, context: SearchContext) -> float:
        # In few dimensions the surrogate finds better starts and gaps, and in a sparse study restarts do.
        is_superseded = context.is_sparse or (
            context.dimensions <= DENSE_DIMENSION and is_applicable(context)
        )
        return 0.0 if is_superseded else get_sample_weight(context.dimensions)

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        while self.starts and self.stagnant_cost <= len(self.u) + _STAGNATION_PER_AXIS * context.dimensions:
            if (job := screen_start(context, self._pop_start(), with_probes=True)) is not None:
                return job
        if not self.target_size:
            self.begin_round(context)
        return (
            self.create_sampling_job(context) if len(self.u) + self.pending_count < self.target_size else None
        )

    def create_sampling_job(self, context: SearchContext) -> Job:
        """A job for the next points, even beyond the round's target."""
        if not (self.round_count or self.target_size):
            self.target_size = _get_initial_size(context)
        missing_count = self.target_size - len(self.u) - self.pending_count
        count = max(
            min(missing_count, _MIN_JOB_SIZE + self.target_size // _JOBS_PER_ROUND, _MAX_JOB_SIZE),
            # Each job's results copy the sample, so a large surplus must not come point by point.
            -missing_count // _SURPLUS_PER_POINT,
            1,
        )
        return EvaluationJob(
            Kind.EXPLORE if self.round_count else Kind.INITIAL, self._draw_points(context, count)
        )

    def record_job(self, context: SearchContext, job: Job, cost: int, reward: float) -> None:
        if not isinstance(job, EvaluationJob):
            self.stagnant_cost = 0 if reward else self.stagnant_cost + cost
        elif job.kind != Kind.CLIMB:
            self.pending_count -= len(job.points)
            self.add_results(context, EvaluatedBatch(*job.columns))

    def add_results(self, context: SearchContext, results: EvaluatedBatch) -> None:
        """Extend the sample, and select the start points if that completes a round."""
        self.u, self.fitness, self.violation, self.constraints = map(
            np.concatenate, zip(self.results.columns, results.columns, strict=True)
        )
        self.is_used = np.concatenate([self.is_used, np.zeros(len(results.u), dtype=bool)])
        if context.dimensions and self.target_size and len(self.u) >= self.target_size:
            self.calibrate_tolerances(context)
            self.round_count, self.target_size, self.stagnant_cost = self.round_count + 1, 0, 0
            self.starts = self._select_starts(context)

    def calibrate_tolerances(self, context: SearchContext) -> None:
        """Set the scale of the fitness from the sample."""
        best_fitness = float(context.elites.fitness[: context.elites.size].max(initial=-math.inf))
        context.tolerances.calibrate_from(self.fitness, best_fitness)

    def invalidate_points(self, u: Floats) -> None:
        """Mark these points (n, d) as failed."""
        keys = {point.tobytes() for point in u}
        rows = [row for row, point in enumerate(self.u) if point.tobytes() in keys]
        self.fitness[rows], self.violation[rows] = -np.inf, np.inf
        self.starts = [start for start in self.starts if self.fitness[start[0]] > -np.inf]

    def begin_round(self, context: SearchContext) -> None:
        """Abandon the remaining starts, and aim at a larger sample or, at capacity, a new one."""
        self.starts, capacity = [], get_sample_capacity(context.dimensions)
        if len(self.u) >= capacity:
            self.u, self.fitness, self.violation, self.constraints = self.results.select_rows(
                slice(0)
            ).columns
            self.is_used, self.target_size = self.is_used[:0], capacity
        else:
            max_growth = context.progress.remaining_count // _REMAINING_BUDGET_DIVISOR
            growth = min(int(_GROWTH_FRACTION * len(self.u)), max_growth)
            self.target_size = len(self.u) + max(_MIN_GROWTH, growth)

    def _draw_points(self, context: SearchContext, count: int) -> Floats:
        """The next points (count, d). In few dimensions they follow Roberts's R sequence (2018)."""
        dimension, indices = context.dimensions, np.arange(self.drawn_count, self.drawn_count + count)
        self.drawn_count += count
        self.pending_count += count
        if dimension > _MAX_TREE_DIMENSION:
            return context.geometry.snapped(context.rng.random((count, dimension)))
        ratio = 2.0
        for _ in range(_RATIO_ITERATION_COUNT):
            ratio = (1 + ratio) ** (1 / (dimension + 1))
        increments = ratio ** -np.arange(1.0, dimension + 1)
        return context.geometry.snapped((self.shift + indices[:, None] * increments) % 1)

    def _select_starts(self, context: SearchContext) -> list[tuple[int, float]]:
        """The unused points that beat their nearest neighbours, among which are the elites."""
        elites, size, dimension = context.elites, len(self.u), context.dimensions
        # In many dimensions an elite is nearer to most points than they are to each other.
        elite_rows = elites.get_ranked_rows()[
            : get_sample_capacity(dimension) if dimension <= _MAX_TREE_DIMENSION else 0
        ]
        u = np.concatenate([self.u, elites.u[elite_rows]])
        fitness = np.r_[self.fitness, elites.fitness[elite_rows]]
        order = argsort_best_first(fitness, np.r_[self.violation, elites.violation[elite_rows]])
        ranks, rows = np.argsort(order), order[order < size]
        rows = rows[~self.is_used[rows] & (self.fitness[rows] > -np.inf)]
        if context.task.peaks != "all" or dimension > _MAX_TREE_DIMENSION:
            rows = rows[: max(size // _CANDIDATE_DIVISOR, _MIN_CANDIDATE_COUNT)]
        neighbor_count = min(dimension + 1, _MAX_NEIGHBOR_COUNT, len(u) - 1)
        if not len(rows) or neighbor_count < 1:
            return [(int(row), _MAX_RADIUS) for row in rows]
        distances, neighbors = _find_neighbors(context, u, rows, neighbor_count)
        is_start = (ranks[neighbors] >= ranks[rows, None]).all(axis=1)
        # On a plateau, the order of ties alone would make start points.
        is_on_plateau = (fitness[neighbors] == self.fitness[rows, None]).all(axis=1)
        is_start &= ~is_on_plateau | (ranks[rows] == 0) | (self.violation[rows] > 0)
        radii = np.clip(
            _RADIUS_FRACTION * distances.mean(axis=1), _MIN_RADIUS, _MAX_RADIUS * math.sqrt(dimension)
        )
        return list(zip(rows[is_start].tolist(), radii[is_start].tolist(), strict=True))[::-1]

    def _pop_start(self) -> StartPoint:
        row, radius = self.starts.pop()
        self.is_used[row] = True
        point = self.results.get_point(row)
        return StartPoint(point.with_coordinates(point.u.copy()), radius)


def _get_initial_size(context: SearchContext) -> int:
    """The size of the first round. Guesses wait for it, so with any it only has to set the scale."""
    if uses_acquisition(context):
        return get_min_sample_size(context.task)
    dimension = context.dimensions
    per_axis = _INITIAL_POINTS_PER_AXIS if dimension <= DENSE_DIMENSION else _SPARSE_INITIAL_POINTS_PER_AXIS
    if context.is_sparse:
        per_axis = _SCALE_POINTS_PER_AXIS
    if context.task.guesses:
        per_axis = _GUESSED_INITIAL_POINTS_PER_AXIS
    size = min(per_axis * dimension, int(_MAX_INITIAL_FRACTION * context.progress.remaining_count))
    return max(size, min(dimension + _INITIAL_EXTRA_COUNT, _INITIAL_FLOOR))


def _find_neighbors(context: SearchContext, u: Floats, rows: Ints, count: int) -> tuple[Floats, Ints]:
    """For each of `rows`, the distances and indices (len(rows), count) of the nearest other rows of `u`."""
    if u.shape[1] <= _MAX_TREE_DIMENSION:
        distances, neighbors = context.geometry.build_tree(u).query(u[rows], count + 1)
        return distances[:, 1:], neighbors[:, 1:]
    distances = context.geometry.compute_distances(u[rows], u)
    distances[np.arange(len(rows)), rows] = np.inf
    neighbors = np.argpartition(distances, count - 1, axis=1)[:, :count]
    return np.take_along_axis(distances, neighbors, axis=1), neighbors
