"""A finite-difference stencil that repeats failed evaluations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.points import EvaluatedBatch, clip_to_cube
from aega_core.methods.memetic.solvers.quasi_newton import settings
from aega_core.serialization import serializable


@serializable
@dataclass
class Stencil:
    """Probes around one point.

    Attributes:
        centre: shape (n,).
        points: shape (count, n), the probes to evaluate next.
        failed_rows: the indices of the probes that are being repeated.
        columns: all probes' results so far, as `EvaluatedBatch.columns`.
    """

    centre: Floats
    points: Floats
    failed_rows: Ints | None = None
    columns: tuple[Floats, ...] = ()
    retry_count: int = 0

    @classmethod
    def from_offsets(cls, centre: Floats, offsets: Floats) -> Self:
        """Create the probes `centre + offsets`, clipped to the unit cube."""
        return cls(centre, clip_to_cube(centre + offsets))

    def collect_results(self, results: EvaluatedBatch) -> EvaluatedBatch | None:
        """Return the results of all probes, or None after setting `points` to the ones to repeat."""
        if self.failed_rows is not None:
            for column, repeated in zip(self.columns, results.columns, strict=True):
                column[self.failed_rows] = repeated
            results = EvaluatedBatch(*self.columns)
        if -np.inf not in results.fitness.tolist() or self.retry_count == settings.MAX_PROBE_RETRIES:
            return results
        self.failed_rows, self.columns = np.flatnonzero(results.fitness == -np.inf), results.columns
        self.points = self.centre + (1 - settings.RETRY_SHORTENING) * (
            results.u[self.failed_rows] - self.centre
        )
        self.retry_count += 1
        return None
