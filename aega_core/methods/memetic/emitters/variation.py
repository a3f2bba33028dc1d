"""Crossover and mutation of elites. Where optima repeat in a pattern, a child lands near another one."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, RunningJobs
from aega_core.methods.memetic.emitters.screening import pop_start_job
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# A pattern shows in this many qualifying elites per axis. With fewer, the weight falls in proportion.
_PATTERN_ELITES_PER_AXIS = 1.5
# Lower limit of that proportion.
_MIN_WEIGHT_FRACTION = 0.25
# The number of children generated per job, before selection.
_DRAW_COUNT = 48
# With fewer qualifying elites than this, up to `_MAX_EXTRA_PARENT_COUNT` of the next best are parents too.
_FEW_PARENTS = 64
_MAX_EXTRA_PARENT_COUNT = 16
# With more than this, half of the jobs use only the best, and at least `_MIN_BEST_PARENT_COUNT` of them.
_MANY_PARENTS = 8
_MIN_BEST_PARENT_COUNT = 4
# A child must be this fraction of its parent's radius away from every elite.
_CLEARANCE_FRACTION = 0.1
# Lower limit of that distance.
_MIN_CLEARANCE = 1e-4
# A job evaluates `_MIN_CHILD_COUNT` children, and one more per `_ELITES_PER_CHILD`, up to `_MAX_CHILD_COUNT`.
_MIN_CHILD_COUNT = 4
_ELITES_PER_CHILD = 4
_MAX_CHILD_COUNT = 24
# A child's distance from the nearest elite, in initial radii.
_RADII_PER_CLEARANCE = 3
# A child becomes a start point if it has lost at most this fraction of its parent's lead over the baseline.
_MAX_LOSS_FRACTION = 0.1
# A child equals its parent if their fitness differs by less than this fraction of `damped_range`.
_EQUAL_FRACTION = 1e-4
# The initial radius of such a child, which is probably at an optimum already.
_EQUAL_CHILD_RADIUS = 1e-4


@serializable
@dataclass
class VariationJob:
    """Evaluates n children, and selects start points among them.

    Attributes:
        parent_fitness, initial_radii: (n,).
        curvatures: (n, d) inherited Hessian diagonals.
        starts: the selected children, best last.
    """

    kind: Kind
    points: Floats
    parent_fitness: Floats
    initial_radii: Floats
    curvatures: Floats
    starts: list[StartPoint] = field(default_factory=list)

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> None:
        """Select the children that are about as good as their parents, and half of the time the best."""
        threshold, tolerances = context.elites.threshold, context.tolerances
        targets = (
            self.parent_fitness if threshold == -math.inf else np.minimum(self.parent_fitness, threshold)
        )
        is_selected = results.fitness >= targets - _MAX_LOSS_FRACTION * np.abs(targets - tolerances.baseline)
        is_selected &= results.violation <= 0
        order = results.rank_rows()
        is_selected[order[0]] |= results.fitness[order[0]] > -np.inf and context.rng.random() < 0.5
        is_equal = np.abs(results.fitness - self.parent_fitness) < _EQUAL_FRACTION * tolerances.damped_range
        radii = np.where(is_equal, np.minimum(self.initial_radii, _EQUAL_CHILD_RADIUS), self.initial_radii)
        self.starts = [
            StartPoint(results.get_point(row), float(radii[row]), self.curvatures[row].copy())
            for row in order[is_selected[order]][::-1]
        ]


@dataclass
class VariationEmitter(Emitter):
    """Alternates between evaluating children and searching from the selected ones, which wait in `starts`."""

    initial_job_cost: ClassVar[int] = 4
    max_weight: ClassVar[float]
    kind: ClassVar[Kind] = Kind.MUTATION
    min_dimension: ClassVar[int] = 2

    starts: list[StartPoint] = field(default_factory=list)

    @abstractmethod
    def generate_children(self, context: SearchContext) -> tuple[Floats, Ints, Floats]:
        """The children (n, d), their parents' rows (n,), and their inherited Hessian diagonals (n, d)."""

    def get_weight(self, context: SearchContext) -> float:
        needed_count = _PATTERN_ELITES_PER_AXIS * context.dimensions or 1
        fraction = (2 + len(context.elites.select_qualifying_rows())) / needed_count
        return self.max_weight * min(max(fraction, _MIN_WEIGHT_FRACTION), 1)

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        if (job := pop_start_job(context, self.starts, with_probes=True)) is not None:
            return job
        if context.dimensions < self.min_dimension or context.elites.size < 2:
            return None
        return _create_variation_job(context, self.kind, *self.generate_children(context))

    def record_job(self, context: SearchContext, job: Job, cost: int, reward: float) -> None:
        if isinstance(job, VariationJob):
            self.starts += job.starts

    def discard_starts(self) -> None:
        self.starts.clear()


@serializable
@dataclass
class CrossoverEmitter(VariationEmitter):
    """Uniform or single-coordinate crossover of two elites."""

    name: ClassVar[str] = "crossover"
    max_weight: ClassVar[float] = 0.25
    kind: ClassVar[Kind] = Kind.CROSSOVER

    def generate_children(self, context: SearchContext) -> tuple[Floats, Ints, Floats]:
        elites, rng, (parents, mates) = context.elites, context.rng, _sample_parents(context, 2)
        from_mate = rng.random((_DRAW_COUNT, context.dimensions)) < rng.choice([0.0, 0.5], (_DRAW_COUNT, 1))
        from_mate[np.arange(_DRAW_COUNT), rng.integers(context.dimensions, size=_DRAW_COUNT)] = True
        children = np.where(from_mate, elites.u[mates], elites.u[parents])
        return children, parents, np.where(from_mate, elites.curvature[mates], elites.curvature[parents])


@serializable
@dataclass
class MutationEmitter(VariationEmitter):
    """Differential mutation (Storn and Price, 1997): an elite plus the difference between two others."""

    name: ClassVar[str] = "mutation"
    max_weight: ClassVar[float] = 0.15
    min_dimension: ClassVar[int] = 0

    def generate_children(self, context: SearchContext) -> tuple[Floats, Ints, Floats]:
        elites, (parents, heads, tails) = context.elites, _sample_parents(context, 3)
        # Half of the differences are between the neighbours of one parent.
        neighbors = context.elite_index.find_k_nearest(elites.u[parents[0]], 2 * context.dimensions + 2)[0]
        local = slice(_DRAW_COUNT // 2)
        parents[local][::2] = parents[0]
        heads[local], tails[local] = context.rng.choice(neighbors, (2, _DRAW_COUNT // 2))
        children = elites.u[parents] + context.geometry.compute_offset(elites.u[tails], elites.u[heads])
        return children, parents, elites.curvature[parents]


@serializable
@dataclass
class ExchangeEmitter(VariationEmitter):
    """Exchanges two coordinates of an elite, for variables that play the same role.

    Unlike crossover, it can give a variable a value that no elite has for it.
    """

    name: ClassVar[str] = "exchange"
    max_weight: ClassVar[float] = 0.03

    def generate_children(self, context: SearchContext) -> tuple[Floats, Ints, Floats]:
        elites, (parents,) = context.elites, _sample_parents(context, 1)
        axes = np.tile(np.arange(context.dimensions), (_DRAW_COUNT, 1))
        pairs = context.rng.permuted(axes, axis=1)[:, :2]
        axes[np.arange(_DRAW_COUNT)[:, None], pairs] = pairs[:, ::-1]
        return elites.u[parents[:, None], axes], parents, elites.curvature[parents[:, None], axes]


def _sample_parents(context: SearchContext, count: int) -> Ints:
    """(count, _DRAW_COUNT) rows of elites: the qualifying ones and a few more, or only the best."""
    elites = context.elites
    rows = elites.select_qualifying_rows()
    if len(rows) < _FEW_PARENTS and len(rows) < elites.size:
        extra_count = int(context.sample_log_uniform(1, _MAX_EXTRA_PARENT_COUNT)) + (len(rows) < 2)
        rows = elites.get_ranked_rows()[: len(rows) + extra_count]
    elif context.task.peaks == "all" and len(rows) > _MANY_PARENTS and context.rng.random() < 0.5:
        best_count = int(context.sample_log_uniform(_MIN_BEST_PARENT_COUNT, len(rows)))
        rows = np.sort(rows[np.argpartition(-elites.fitness[rows], best_count)[:best_count]])
    return rows[context.rng.integers(len(rows), size=(count, _DRAW_COUNT))]


def _create_variation_job(
    context: SearchContext, kind: Kind, children: Floats, parents: Ints, curvatures: Floats
) -> Job | None:
    """A job for the children that are clear of the elites and of each other, if any are."""
    elites, children = context.elites, context.repair_points(children)
    nearest, distances = context.elite_index.find_nearest_batch(children)
    parent_radii = np.minimum(elites.initial_radius[parents], elites.isolation[parents])
    clearances = np.maximum(_CLEARANCE_FRACTION * parent_radii, _MIN_CLEARANCE)
    # An unqualified elite may be a ripple beside the very optimum that is missing.
    clearances[elites.fitness[nearest] < elites.threshold] = _MIN_CLEARANCE
    max_count = min(_MIN_CHILD_COUNT + elites.size // _ELITES_PER_CHILD, _MAX_CHILD_COUNT)
    rows = context.rng.permutation(np.flatnonzero(distances > clearances))[:max_count]
    is_close = context.elite_index.compute_distances(children[rows], children[rows]) < clearances[rows]
    rows = rows[~np.tril(is_close, -1).any(axis=1)]
    if not len(rows):
        return None
    radii = np.minimum(elites.initial_radius[parents[rows]], distances[rows] / _RADII_PER_CLEARANCE)
    return VariationJob(kind, children[rows], elites.fitness[parents[rows]], radii, curvatures[rows])
