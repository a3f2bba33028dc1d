"""The optima that restricted batches find in a study without noise.

A local search cannot run under a restriction, so the method itself would list only the best of these runs.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.genetics.ranking import argsort_best_first, compute_violation
from aega_core.methods.noisy.search import NoisySearch, NoisyState
from aega_core.methods.protocol import Elites, Task
from aega_core.methods.selection import select_requested

# A run counts as an optimum if it lies this close to a maximum of the model, on each axis of the cube.
_MAX_DISTANCE_TO_MAXIMUM = 0.01


@dataclass(frozen=True)
class ModelOptima:
    """Feasible runs that lie at distinct maxima of a model of all runs.

    Attributes:
        maxima: all those of the model, shape (maxima, axes).
        peaks: per run, the index of its maximum.
    """

    task: Task
    maxima: Floats
    peaks: Ints
    u: Floats
    fitness: Floats

    @classmethod
    def from_runs(cls, task: Task, state: NoisyState) -> Self | None:
        """Fit the model to the runs in `state`. Return None if they are too few."""
        if not state.has_enough_runs:
            return None
        NoisySearch(task, state).update_model()
        assert state.peaks and state.rows
        geometry, maxima = task.space.geometry, state.peaks.maxima
        is_feasible = state.is_inside & (compute_violation(state.fitness, state.constraints) <= 0)
        best_rows = {}
        for peak in (
            geometry.compute_distances(state.rows.u[state.rows.wanted], maxima).argmin(axis=1).tolist()
        ):
            is_near = (
                np.abs(geometry.compute_offset(maxima[peak], state.u)).max(axis=1) <= _MAX_DISTANCE_TO_MAXIMUM
            )
            if len(near := np.flatnonzero(is_near & is_feasible)):
                best_rows[peak] = near[state.fitness[near].argmax()]
        peaks, rows = np.array([list(best_rows), list(best_rows.values())], dtype=np.int64)
        return cls(task, maxima, peaks, state.u[rows], state.fitness[rows])

    def extend_elites(self, elites: Elites) -> Elites:
        """Add, as unconverged optima, the runs at those maxima where `elites` has no optimum."""
        task, geometry = self.task, self.task.space.geometry
        is_new = ~np.isin(
            self.peaks, geometry.compute_distances(elites.u[elites.wanted], self.maxima).argmin(axis=1)
        )
        if not is_new.any():
            return elites
        u, zeros, ones = self.u[is_new], np.zeros(is_new.sum()), np.ones(is_new.sum(), dtype=np.int64)
        added = Elites(u, self.fitness[is_new], zeros, zeros > 0, ones > 0, ones, zeros)
        is_kept = elites.wanted | (
            geometry.compute_distances(elites.u, u).min(axis=1) > _MAX_DISTANCE_TO_MAXIMUM
        )
        columns = {
            name: np.concatenate([getattr(elites, name)[is_kept], column])
            for name, column in added._asdict().items()
            if column is not None
        }
        order = argsort_best_first(columns["fitness"], columns["violation"])
        merged = Elites(**{name: column[order] for name, column in columns.items()})
        deficits = merged.fitness[0] - merged.fitness
        return merged._replace(
            wanted=select_requested(merged.wanted, deficits, task.peaks, task.within, np.inf)
        )
