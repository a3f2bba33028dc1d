"""The principle of dissimilarity (section 3.1), vectorised over families of parents and offspring."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.methods.genetics.directions import DirectionRelation, classify_directions
from aega_core.problem.geometry import Geometry
from aega_core.serialization import serializable

# Family size → the index pairs of its members, shape (pair_count, 2). Of four, the first pair is the parents.
PAIRS = {size: np.array(list(combinations(range(size), 2))) for size in (2, 4)}
FIRST_PAIR, OTHER_PAIRS = PAIRS[4][:1], PAIRS[4][1:]
# (member index, member index) → the index of that pair in `PAIRS[4]`.
PAIR_COLUMNS = np.zeros((4, 4), dtype=np.int64)
PAIR_COLUMNS[tuple(PAIRS[4].T)] = range(len(PAIRS[4]))


@serializable
@dataclass
class Families:
    """Groups of points that may lie on the same peak.

    Attributes:
        members: shape (n, 2) or (n, 4): the parents, then the same number of offspring.
        rows: shape (n, 1) or (n, 2): the parents' row indices in the population.
        distances: shape (n, pair_count), in the order of `PAIRS`.
        is_dissimilar: shape (n,), whether two members are known to lie on different peaks.
        is_undecided: shape (n,), whether the family still needs probes.
    """

    members: EvaluatedPoints
    rows: Ints
    distances: Floats
    is_dissimilar: Bools
    is_undecided: Bools

    @classmethod
    def from_members(
        cls, parents: EvaluatedPoints, offspring: EvaluatedPoints, rows: Ints, metric: DistanceMetric
    ) -> Self:
        """Create families and apply the distance test, which needs no evaluations.

        Args:
            parents: shape (n, 1) or (n, 2).
            offspring: the same shape.
            rows: the parents' row indices in the population, in the same shape.
            metric: gives the distances and the threshold σs.
        """
        members = EvaluatedPoints.concatenate_points(parents, offspring, axis=1)
        first, second = PAIRS[2 * rows.shape[1]].T
        distances = metric.compute_distances(members.u[:, first], members.u[:, second])
        is_dissimilar = distances.max(axis=1) >= metric.threshold
        return cls(members, rows, distances, is_dissimilar, ~is_dissimilar)

    def get_flat_mask(self) -> Bools:
        """Return whether all members of each family have the same result, shape (n,)."""
        fitness, violation = self.members.fitness, self.members.violation
        return np.asarray(((fitness == fitness[:, :1]) & (violation == violation[:, :1])).all(axis=1))

    def get_reference_points(self, pairs: Ints, step: float, geometry: Geometry) -> Floats:
        """Return the reference points of the undecided families.

        Args:
            pairs: the member indices to test, shape (pair_count, 2).
            step: δ.
            geometry: gives the offsets between points.

        Returns:
            Shape (undecided_count, pair_count, 2, dimensions).
        """
        endpoints = self.members.u[self.is_undecided][:, pairs]
        return endpoints + step * geometry.compute_offset(endpoints, endpoints[:, :, ::-1])

    def classify_by_directions(self, pairs: Ints, probe_results: EvaluatedPoints) -> Self:
        """Classify the families from `probe_results`: one back-to-back pair makes a family dissimilar."""
        if not len(probe_results):
            return self
        endpoints = self.members[self.is_undecided][:, pairs]
        signs = probe_results.is_better_than(endpoints).astype(float) - endpoints.is_better_than(
            probe_results
        )
        return self.mark_dissimilar(
            classify_directions(signs[..., 0], signs[..., 1]) == DirectionRelation.BACK_TO_BACK
        )

    def mark_dissimilar(self, is_pair_dissimilar: Bools) -> Self:
        """Mark the undecided families that have a dissimilar pair.

        Args:
            is_pair_dissimilar: shape (undecided_count, pair_count).
        """
        is_newly_dissimilar = np.zeros_like(self.is_dissimilar)
        is_newly_dissimilar[self.is_undecided] = is_pair_dissimilar.any(axis=1)
        return replace(
            self,
            is_dissimilar=self.is_dissimilar | is_newly_dissimilar,
            is_undecided=self.is_undecided & ~is_newly_dissimilar,
        )
