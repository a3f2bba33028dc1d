"""Population basin hopping (Grosso, Locatelli and Schoen, 2007): good optima are often neighbours."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters.protocol import Emitter, RunningJobs
from aega_core.methods.memetic.emitters.screening import StartSelectionJob
from aega_core.serialization import serializable

# The number of elites needed to tell a good one.
_MIN_ELITE_COUNT = 2
# The parent's rank among the elites is geometrically distributed, with this parameter.
_RANK_PROBABILITY = 0.4
# Small enough that the first steps do not lead straight back to the parent.
_INITIAL_RADIUS = 0.1
# A redrawn coordinate moves at least this far.
_MIN_COORDINATE_MOVE = 0.15
# The range of the Gaussian step's standard deviation.
_DEVIATION_RANGE = (0.1, 0.3)


@dataclass
class PerturbationEmitter(Emitter):
    """Starts from the best of a few perturbations of one of the best elites."""

    initial_job_cost: ClassVar[int] = 10
    weight: ClassVar[float]

    @abstractmethod
    def perturb_point(self, context: SearchContext, parent: Floats) -> Floats:
        """The candidates (n, d) for a start near `parent` (d,)."""

    def get_weight(self, context: SearchContext) -> float:
        return self.weight * (context.is_sparse and context.elites.size >= _MIN_ELITE_COUNT)

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        if not len(rows := context.elites.get_ranked_rows()):
            return None
        parent = context.elites.u[rows[(context.rng.geometric(_RANK_PROBABILITY) - 1) % len(rows)]]
        candidates = context.geometry.snapped(self.perturb_point(context, parent))
        return StartSelectionJob(candidates, _INITIAL_RADIUS)


@serializable
@dataclass
class CoordinatePerturbationEmitter(PerturbationEmitter):
    """Each of d candidates redraws one or two coordinates, or those of one interchangeable member."""

    name: ClassVar[str] = "coordinate_perturbation"
    weight: ClassVar[float] = 0.6

    def perturb_point(self, context: SearchContext, parent: Floats) -> Floats:
        rng, dimension = context.rng, context.dimensions
        members = [axes for members in context.geometry.symmetry.sets for axes in members if len(axes) > 1]
        candidates = np.tile(parent, (dimension, 1))
        for candidate in candidates:
            if members:
                axes = members[rng.integers(len(members))]
            else:
                axes = rng.permutation(dimension)[: rng.integers(1, 3)]
            moves = rng.uniform(_MIN_COORDINATE_MOVE, 1 - _MIN_COORDINATE_MOVE, len(axes))
            candidate[axes] = (candidate[axes] + moves) % 1
        return candidates


@serializable
@dataclass
class GaussianPerturbationEmitter(PerturbationEmitter):
    """Moves all coordinates by a Gaussian step, reflected at the bounds."""

    name: ClassVar[str] = "gaussian_perturbation"
    weight: ClassVar[float] = 0.3

    def perturb_point(self, context: SearchContext, parent: Floats) -> Floats:
        steps = context.rng.standard_normal((context.points_per_search, len(parent)))
        candidates = parent + context.sample_log_uniform(*_DEVIATION_RANGE) * steps
        return context.reflect_points(candidates)
