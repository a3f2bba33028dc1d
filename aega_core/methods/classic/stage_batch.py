"""The points of one stage of a generation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.protocol import Kind, Proposal
from aega_core.serialization import serializable


@serializable
@dataclass
class StageBatch:
    """A batch of points that is complete when all its results have arrived.

    Attributes:
        points: any shape. A point's ticket is its index in the flattened array.
        kind: the `Kind` of all points.
        proposed_count: the number of points that have been proposed.
        result_count: the number of results received.
    """

    points: EvaluatedPoints
    kind: int
    proposed_count: int = 0
    result_count: int = 0

    @classmethod
    def from_points(cls, u: Floats, kind: Kind) -> Self:
        """Create a batch of the points `u`, shape (..., dimensions)."""
        return cls(EvaluatedPoints.create_unevaluated(u), int(kind))

    @property
    def is_complete(self) -> bool:
        """Whether all results have arrived."""
        return self.result_count == self.points.fitness.size

    def propose_points(self, max_count: int) -> Proposal:
        """Propose up to `max_count` of the points that have not been proposed yet."""
        tickets = np.arange(
            self.proposed_count, min(self.proposed_count + max_count, self.points.fitness.size)
        )
        self.proposed_count += len(tickets)
        return Proposal(
            tickets, self.points.u[self._unravel_tickets(tickets)], np.full(len(tickets), self.kind)
        )

    def store_results(self, tickets: Ints, fitness: Floats, violation: Floats) -> EvaluatedPoints:
        """Store the results of `tickets`, and return them with their points. All have shape (n,)."""
        indices = self._unravel_tickets(tickets)
        self.points.fitness[indices], self.points.violation[indices] = fitness, violation
        self.result_count += len(tickets)
        return EvaluatedPoints(self.points.u[indices], fitness, violation)

    def _unravel_tickets(self, tickets: Ints) -> tuple[Ints, ...]:
        return np.unravel_index(tickets, self.points.fitness.shape)
