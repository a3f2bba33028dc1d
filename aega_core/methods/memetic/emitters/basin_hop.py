"""Basin hopping (Wales and Doye, 1997): starts near an elite, which follow a funnel to its best optimum."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, RunningJobs
from aega_core.methods.memetic.emitters.screening import StartSelectionJob
from aega_core.methods.memetic.solvers.cma_es import get_default_population_size
from aega_core.serialization import serializable

# The weight is `_MIN_WEIGHT + _MAX_WEIGHT * ruggedness * maturity`.
_MIN_WEIGHT = 0.05
_MAX_WEIGHT = 6.0
# The factor on the weight while local models are in use.
_WEIGHT_FACTOR_WITH_MODELS = 0.3
# Maturity rises over this many evaluations per axis.
_MATURITY_PER_AXIS = 1000
# Ruggedness is judged by the fraction of the first this many elites that were visited only once.
_RUGGEDNESS_SAMPLE_SIZE = 200
# The number of imaginary elites with several visits that are added to that sample.
_RUGGEDNESS_PRIOR_COUNT = 8

# An elite's priority falls with this power of its relative deficit plus `_MIN_DEFICIT`.
_DEFICIT_EXPONENT = 1.5
_MIN_DEFICIT = 0.03
# It falls with this power of the number of hops from it.
_HOP_COUNT_EXPONENT = 0.6
# The factor on the priority of a qualifying elite, which is already at the end of its funnel.
_QUALIFYING_FACTOR = 0.001
# The factor on the priority of an infeasible elite.
_INFEASIBLE_FACTOR = 0.01

# The spacing of the optima is the distance to the neighbour of this rank.
_SPACING_NEIGHBOR_RANK = 3
# A basin this many times narrower than the spacing may belong to a cluster.
_CLUSTER_WIDTH_RATIO = 30.0
# The probability that a hop from such a basin stays in the cluster.
_CLUSTER_PROBABILITY = 0.7
# The length of such a hop, in basin widths, and in initial radii.
_CLUSTER_LENGTH_RANGE = (0.5, 5.0)
_CLUSTER_RADII_PER_HOP = 5.0
# The probability that a hop's length follows the spacing, and the length in spacings.
_SPACING_PROBABILITY = 0.6
_SPACING_LENGTH_RANGE = (0.3, 1.2)
# The length of the other hops, in distances to the nearest better elite.
_ISOLATION_LENGTH_RANGE = (0.05, 0.6)
# The length of a hop in a random direction, in initial radii.
_RADII_PER_HOP_RANGE = (3.0, 10.0)
# The number of random directions from which one is selected.
_DIRECTION_COUNT = 6
# The probability that CMA-ES starts at a smooth elite itself, to average over small ripples.
_SMOOTHING_PROBABILITY = 0.3
# The probability that a hop is a difference vector between neighbouring elites.
_DIFFERENCE_PROBABILITY = 0.4
# The number of such vectors per axis.
_DIFFERENCES_PER_AXIS = 8
# The spacing, in initial radii of such a hop.
_RADII_PER_SPACING = 20.0
# Such a hop must end this fraction of the spacing from every elite.
_MIN_CLEARANCE_FRACTION = 0.2

# The CMA-ES population may grow by its default size per this many evaluations per axis.
_EVALUATIONS_PER_POPULATION = 1500
# Upper limit of the population, in default sizes.
_MAX_POPULATION_FACTOR = 8.0
# The factor on that growth at a nonsmooth elite.
_NONSMOOTH_GROWTH_FACTOR = 0.2


@serializable
@dataclass
class BasinHopEmitter(Emitter):
    """Hops pay in a long study on a rugged landscape, where most basins are visited once."""

    name: ClassVar[str] = "basin_hop"
    initial_job_cost: ClassVar[int] = 50

    def get_weight(self, context: SearchContext) -> float:
        visits = context.elites.visits[: min(context.elites.size, _RUGGEDNESS_SAMPLE_SIZE)]
        ruggedness = ((1 + visits.tolist().count(1)) / (_RUGGEDNESS_PRIOR_COUNT + len(visits))) ** 2
        issued_count = context.progress.issued_count
        maturity = ((1 + issued_count) / (issued_count + _MATURITY_PER_AXIS * context.dimensions)) ** 2
        weight: float = _MAX_WEIGHT * ruggedness * maturity + _MIN_WEIGHT
        return weight * _WEIGHT_FACTOR_WITH_MODELS if context.can_use_local_models else weight

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        elites, rng = context.elites, context.rng
        if not elites.size:
            return None
        row = _select_origin(context)
        elites.hop_count[row] += 1
        origin, is_smooth = elites.u[row].copy(), elites.curvature[row].any()
        neighbors, distances = context.elite_index.find_k_nearest(
            origin, 2 * context.dimensions + _SPACING_NEIGHBOR_RANK
        )
        isolation, width = float(elites.isolation[row]), float(elites.width[row])
        spacing = float(distances[: _SPACING_NEIGHBOR_RANK + 1][-1]) if len(distances) > 1 else isolation
        if width < spacing / _CLUSTER_WIDTH_RATIO and rng.random() < _CLUSTER_PROBABILITY:
            length = width * context.sample_log_uniform(*_CLUSTER_LENGTH_RANGE)
            return StartSelectionJob(_sample_hop(context, origin, length), length / _CLUSTER_RADII_PER_HOP)
        if rng.random() < _SPACING_PROBABILITY:
            length = spacing * context.sample_log_uniform(*_SPACING_LENGTH_RANGE)
        else:
            length = isolation * context.sample_log_uniform(*_ISOLATION_LENGTH_RANGE)
        if is_smooth and rng.random() < _SMOOTHING_PROBABILITY:
            return StartSelectionJob(origin[None], length / 2, _sample_population_size(context, 1.0))
        population_size = 0 if is_smooth else _sample_population_size(context, _NONSMOOTH_GROWTH_FACTOR)
        if rng.random() < _DIFFERENCE_PROBABILITY and len(
            points := _sample_difference_hops(context, origin, neighbors, spacing)
        ):
            return StartSelectionJob(points, spacing / _RADII_PER_SPACING, population_size)
        radius = length / context.sample_log_uniform(*_RADII_PER_HOP_RANGE)
        return StartSelectionJob(_sample_hop(context, origin, length), radius, population_size)


def _sample_population_size(context: SearchContext, growth_factor: float) -> int:
    """A larger population averages over more ruggedness, and becomes affordable as the study goes on."""
    dimension, progress = max(len(context.continuous_axes), 1), context.progress
    affordable_count = min(progress.issued_count, 2 * progress.remaining_count)
    max_factor = growth_factor * affordable_count / (_EVALUATIONS_PER_POPULATION * dimension)
    factor = context.sample_log_uniform(1, min(max(max_factor, 1.0), _MAX_POPULATION_FACTOR))
    return int(get_default_population_size(dimension) * factor)


def _select_origin(context: SearchContext) -> int:
    """The row of the elite that is good, far from any better one, and has had few hops."""
    elites, rows = context.elites, slice(context.elites.size)
    fitness = elites.fitness[rows]
    deficits = (fitness.max() - fitness) / context.tolerances.damped_range
    priorities = elites.isolation[rows] ** 2 / (_MIN_DEFICIT + deficits) ** _DEFICIT_EXPONENT
    priorities /= (1 + elites.hop_count[rows]) ** _HOP_COUNT_EXPONENT
    priorities[fitness >= elites.threshold] *= _QUALIFYING_FACTOR
    priorities[elites.violation[rows] > 0] *= _INFEASIBLE_FACTOR
    return int(priorities.argmax())


def _sample_difference_hops(
    context: SearchContext, origin: Floats, neighbors: Ints, spacing: float
) -> Floats:
    """(n, d) points at `origin` plus differences between the elites `neighbors`, clear of all elites."""
    pairs = context.rng.choice(neighbors, (2, _DIFFERENCES_PER_AXIS * context.dimensions))
    heads, tails = context.elites.u[pairs]
    points = context.geometry.snapped(origin + context.geometry.compute_offset(tails, heads))
    return points[context.elite_index.find_nearest_batch(points)[1] > _MIN_CLEARANCE_FRACTION * spacing]


def _sample_hop(context: SearchContext, origin: Floats, length: float) -> Floats:
    """(1, d): of a few points at distance `length` from `origin`, the one farthest from the elites."""
    directions = context.rng.standard_normal((_DIRECTION_COUNT, context.dimensions))
    steps = directions * length / np.linalg.norm(directions, axis=1, keepdims=True)
    points = context.geometry.snapped(origin + steps)
    clearances = [
        math.fsum(context.elite_index.find_k_nearest(point, _SPACING_NEIGHBOR_RANK + 1)[1])
        for point in points
    ]
    return points[[int(np.argmax(clearances))]]
