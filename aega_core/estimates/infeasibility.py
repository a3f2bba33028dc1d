"""While nothing is feasible: the designs that come nearest, and what blocks them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aega_core.estimates.readable import ReadableStudy
from aega_core.results.optima import format_cell
from aega_core.study.history import History
from aega_core.study.settings import Settings

# Designs are different from this fraction of the ranges on.
_MIN_SEPARATION = 0.15


@dataclass(frozen=True)
class NearMiss:
    """A run that breaks constraints. It prints as one line.

    Attributes:
        broken: by name, how far each would have to be eased.
    """

    id: int
    params: dict[str, Any]
    value: float
    broken: dict[str, float]

    def __str__(self) -> str:
        violations = ", ".join(f"{format_cell(name)} by {excess:.3g}" for name, excess in self.broken.items())
        point = ", ".join(
            f"{format_cell(name)} = {format_cell(setting)}" for name, setting in self.params.items()
        )
        return f"Evaluation {self.id} breaks {violations}, with the value {self.value:.6g}, at {point}"


def near_misses(study: ReadableStudy, count: int = 3) -> list[NearMiss]:
    """Up to `count` different runs that break the constraints least; none if any run is feasible."""
    return find_near_misses(study.settings, study.history(), count)


def find_near_misses(settings: Settings, history: History, count: int = 3) -> list[NearMiss]:
    """`near_misses` for a caller that has read the study already."""
    ids = np.flatnonzero(np.isfinite(history.values))
    excess = np.maximum(settings.compute_excess(history.constraints[ids]), 0)
    if not len(ids) or not excess.any(axis=1).all():
        return []
    # Each constraint counts in its own typical size.
    scores = (excess / (np.median(np.abs(history.constraints[ids]), axis=0) + 1e-300)).sum(axis=1)
    u, misses = settings.space.to_unit(history.x[ids]), list[NearMiss]()
    while len(misses) < count and np.isfinite(scores.min()):
        row = int(scores.argmin())
        broken = {
            name: float(amount)
            for name, amount in zip(settings.constraint_names, excess[row], strict=True)
            if amount
        }
        [params] = settings.space.to_params(history.x[ids[row], None])
        misses.append(NearMiss(int(ids[row]), params, float(history.values[ids[row]]), broken))
        scores[
            np.abs(settings.space.geometry.compute_offset(u[row], u)).max(axis=1, initial=0) < _MIN_SEPARATION
        ] = np.inf
    return misses
