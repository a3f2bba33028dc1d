"""In a noisy study, an elite's fitness is the mean of replicated evaluations."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.basins.elite_update import LocalOptimum, update_threshold
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.protocol import Kind
from aega_core.serialization import serializable

# Evaluations per replication of an optimum.
REPLICATION_COUNT = 12
# An optimum with fewer successful replicates is discarded.
_MIN_SUCCESS_COUNT = 3


def average_optimum(optimum: LocalOptimum, replicates: EvaluatedBatch) -> LocalOptimum | None:
    """The optimum with the mean and standard error of its replicates, or None if too few succeeded."""
    values = replicates.fitness[replicates.fitness > -np.inf]
    if len(values) < _MIN_SUCCESS_COUNT:
        return None
    return dataclasses.replace(
        optimum,
        point=replicates.average_replicates(len(replicates.u)).get_point(0),
        replication_count=len(values),
        error=float(values.std(ddof=1)) / math.sqrt(len(values)),
    )


@serializable
@dataclass
class EliteReplicationJob:
    """Evaluates an elite again, and pools the results with its earlier ones."""

    kind: ClassVar[Kind] = Kind.REPEAT

    points: Floats

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> None:
        """Update the elite's mean and standard error."""
        elites, values = context.elites, results.fitness[results.fitness > -np.inf]
        row, distance = context.elite_index.find_nearest(self.points[0])
        if distance > 0 or not len(values):
            return
        old_count, old_mean = elites.replication_count[row], elites.fitness[row]
        count = old_count + len(values)
        mean = old_mean + (values - old_mean).sum() / count
        squares = (old_count - 1) * elites.get_noise(row) ** 2 + old_count * (old_mean - mean) ** 2
        squares += ((values - mean) ** 2).sum()
        elites.fitness[row], elites.replication_count[row] = mean, count
        elites.error[row] = math.sqrt(squares / (count - 1) / count)
        update_threshold(context)
