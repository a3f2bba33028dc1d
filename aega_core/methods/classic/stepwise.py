"""The inferred operators with two more rules, for piecewise constant functions such as f10 (section 4.4)."""

from dataclasses import dataclass, replace

import numpy as np

from aega_core.arrays import Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.families import Families
from aega_core.methods.classic.inferred import InferredSearch, InferredState
from aega_core.serialization import serializable


@serializable
@dataclass
class StepwiseState(InferredState):
    """An `InferredState` that resumes as a `StepwiseSearch`."""


class StepwiseSearch(InferredSearch):
    """A search that covers each plateau with individuals about σs apart, whatever its neighbours' values."""

    def _classify_families(self, pairs: Ints, probe_results: EvaluatedPoints) -> Families:
        """Also mark a pair as dissimilar if its values differ and its worse point is on a plateau."""
        families, classified = self.state.families, super()._classify_families(pairs, probe_results)
        if not len(probe_results):
            return classified
        endpoints = families.members[families.is_undecided][:, pairs]
        min_fitness, max_fitness = endpoints.fitness.min(axis=-1), endpoints.fitness.max(axis=-1)
        # On a grid, a probe can be rounded onto its origin, which does not show a plateau.
        is_new_point = (probe_results.u[:, :, None] != endpoints.u).any(axis=-1).all(axis=-1)
        is_step = is_new_point & (probe_results.fitness == min_fitness) & (min_fitness < max_fitness)
        is_dissimilar = (
            classified.is_dissimilar
            | families.mark_dissimilar(is_step & np.isfinite(min_fitness)).is_dissimilar
        )
        return replace(
            classified, is_dissimilar=is_dissimilar, is_undecided=classified.is_undecided & ~is_dissimilar
        )

    def _find_competitors(
        self, candidates: EvaluatedPoints, parents: Ints, population: EvaluatedPoints
    ) -> Ints:
        """Prefer the nearest individual of equal fitness within σs, so that plateaus are not overfilled."""
        equal = self.metric.find_nearest_match(
            candidates.u,
            population.u,
            lambda indices, rows: population.fitness[rows] == candidates.fitness[indices],
        )
        return np.where(equal >= 0, equal, super()._find_competitors(candidates, parents, population))
