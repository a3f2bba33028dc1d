"""Start points across a gap in the known constraints, such as a limit on a blend's ingredient count."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# The maximum number of swaps evaluated per elite.
_MAX_SWAP_COUNT = 60
# The initial radius of a search from a swapped point.
_INITIAL_RADIUS = 0.1
# The number of start points if no swap improves on the elite.
_FALLBACK_START_COUNT = 4


@serializable
@dataclass
class CoordinateSwapJob:
    """Evaluates an elite with two continuous coordinates swapped, where no local search could get there.

    Attributes:
        starts: the selected start points, best last.
    """

    kind: ClassVar[Kind] = Kind.MUTATION

    elite_fitness: float
    points: Floats
    starts: list[StartPoint] = field(default_factory=list)

    @classmethod
    def create_for(cls, context: SearchContext, row: int) -> Self | None:
        """The job for elite `row`, or None if the midpoint of every swap is feasible."""
        assert context.task.known is not None
        u = context.elites.u[row]
        axes = context.get_continuous_axes(u)
        first, second = (axes[indices] for indices in np.triu_indices(len(axes), 1))
        swaps, rows = np.tile(u, (len(first), 1)), np.arange(len(first))
        swaps[rows, first], swaps[rows, second] = u[second], u[first]
        swaps = context.repair_points(context.rng.permutation(swaps[u[first] != u[second]])[:_MAX_SWAP_COUNT])
        is_disconnected = (context.task.known.constraints((swaps + u) / 2) > 0).any(axis=1)
        return (
            cls(float(context.elites.fitness[row]), swaps[is_disconnected]) if is_disconnected.any() else None
        )

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> None:
        """Select the start points."""
        rows = [row for row in results.rank_rows().tolist() if results.violation[row] <= 0]
        count = 1 if rows and results.fitness[rows[0]] > self.elite_fitness else _FALLBACK_START_COUNT
        self.starts = [StartPoint(results.get_point(row), _INITIAL_RADIUS) for row in rows[:count][::-1]]
