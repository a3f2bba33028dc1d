"""Archived points on the front that are far from every node, from which continuation can restart."""

from dataclasses import dataclass, field

import numpy as np

from aega_core.arrays import Ints
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.memetic.goals.pareto_front.nodes import compute_nearest_distances
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable


@serializable
@dataclass
class ContinuationSeeds:
    """The candidate `rows` among the first `scanned_count` rows of the archive."""

    rows: list[int] = field(default_factory=list)
    scanned_count: int = 0

    def pop_farthest(self, task: Task, archive: ParetoArchive, node_rows: Ints) -> int | None:
        """Remove and return the candidate that is farthest from the archive's `node_rows`, if any."""
        rows = np.r_[self.rows, self.scanned_count : archive.size].astype(np.int64)
        self.scanned_count = archive.size
        rows = rows[
            archive.is_feasible(rows) & (archive.compute_front_distances(rows) <= settings.FRONT_TOLERANCE)
        ]
        distances = compute_nearest_distances(task, archive, rows, node_rows)
        order = np.argsort(distances, kind="stable")
        self.rows = rows[order[distances[order] > settings.SPACINGS[1]]].tolist()
        return self.rows.pop() if self.rows else None
