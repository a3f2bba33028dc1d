"""The nodes of the continuation, the evaluations that they request, and the distances between them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.goals.pareto_front import settings
from aega_core.methods.memetic.goals.pareto_front.archive import ParetoArchive
from aega_core.methods.protocol import Task
from aega_core.serialization import serializable

# A "stalled" node is feasible, but the corrector has failed on it.
NodeState = Literal["correcting", "converged", "stalled", "dropped"]


@serializable
@dataclass
class FrontNode:
    """A design that is on a local Pareto front, or is being corrected towards one.

    Attributes:
        row: its current row in the archive.
        level: the index into `settings.SPACINGS` of its next predictor steps. Past the end, it has none.
        parent: the index of the node whose step led to it, or -1 for a new start.
        radius: the limit on its next corrector step.
        failure_count: the number of its corrector steps that failed.
        probe_batch_count: the number of batches of probes at its current point.
        pending_count: the number of results that it needs before it can continue.
    """

    row: int
    level: int = 0
    parent: int = -1
    radius: float = settings.SPACINGS[2]
    state: NodeState = "correcting"
    failure_count: int = 0
    probe_batch_count: int = 0
    pending_count: int = 0

    @property
    def is_ready(self) -> bool:
        """Whether it can take a corrector or predictor step now."""
        return not self.pending_count and self.state != "dropped" and self.level < len(settings.SPACINGS)


@serializable
@dataclass
class FrontPointRequest:
    """A point to evaluate for a node.

    Attributes:
        node: the node's index.
        u: shape (dimensions,).
        losses: shape (objectives,), the predicted losses.
        ticket: None until the point is proposed.
    """

    purpose: Literal["probe", "corrector", "predictor", "poll", "mutation"]
    node: int
    u: Floats
    losses: Floats
    ticket: int | None = None


def get_design_spacing(spacing: float) -> float:
    """Return the maximum step in design space for a spacing in objective space."""
    return min(spacing, settings.SPACINGS[1])


def compute_nearest_distances(task: Task, archive: ParetoArchive, rows: Ints, others: Ints) -> Floats:
    """Return the distance from each of `rows` to the nearest of `others`, over designs and objectives."""
    offsets = task.space.geometry.compute_offset(archive.u[rows, None], archive.u[others])
    design_distances = np.abs(offsets).max(axis=2, initial=0)
    loss_distances = np.abs(archive.get_scaled_losses(rows)[:, None] - archive.get_scaled_losses(others)).max(
        axis=2
    )
    # The weight is that of the coarsest steps, which are longer in objective space than in design space.
    weight = get_design_spacing(settings.SPACINGS[0]) / settings.SPACINGS[0]
    return np.asarray(np.maximum(design_distances, weight * loss_distances).min(axis=1, initial=np.inf))
