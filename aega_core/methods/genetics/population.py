"""The elitist population: ideally one individual per peak (Liang and Leung 2011, Definition 1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints, ensure_capacity
from aega_core.methods.genetics.ranking import argsort_best_first
from aega_core.methods.protocol import Elites, Peaks
from aega_core.methods.selection import select_requested
from aega_core.serialization import serializable


@serializable
@dataclass
class Population:
    """A table with one row per individual. Row indices are stable until the table is compacted.

    Attributes:
        u: shape (capacity, dimensions). The other columns have shape (capacity,).
        birth_generation: the generation in which the individual was added.
        alive: False for deleted rows and for unused capacity.
        size: the number of rows in use, including deleted ones.

    `Elites` describes the other columns.
    """

    u: Floats
    fitness: Floats
    violation: Floats
    error: Floats
    birth_generation: Ints
    visits: Ints
    converged: Bools
    is_alive: Bools
    size: int = 0

    @classmethod
    def create_empty_table(cls, dimensions: int) -> Self:
        """Create a population without individuals."""
        floats, ints, bools = ([np.zeros(0, kind) for _ in range(3)] for kind in (float, np.int64, bool))
        return cls(np.zeros((0, dimensions)), *floats, *ints[:2], *bools[:2])  # type: ignore[arg-type]

    def add_rows(
        self, u: Floats, fitness: Floats | float, violation: Floats | float, birth_generation: int = 0
    ) -> Ints:
        """Append individuals at the points `u`, shape (n, dimensions), and return their row indices."""
        rows = np.arange(self.size, self.size + len(u))
        self.size += len(u)
        if self.size > len(self.u):
            for name in self._get_column_names():
                setattr(self, name, ensure_capacity(getattr(self, name), self.size))
        self.move_rows(rows, u, fitness, violation)
        self.birth_generation[rows], self.visits[rows], self.is_alive[rows] = birth_generation, 1, True
        return rows

    def move_rows(
        self, rows: Ints | int, u: Floats, fitness: Floats | float, violation: Floats | float
    ) -> None:
        """Overwrite the points and results of the individuals in `rows`."""
        self.u[rows], self.fitness[rows], self.violation[rows] = u, fitness, violation

    def remove_rows(self, rows: Ints | int) -> None:
        """Mark the individuals in `rows` as deleted."""
        self.is_alive[rows] = False

    def drop_removed_rows(self) -> None:
        """Drop the deleted rows, which changes the indices of the others."""
        rows = self.get_rows()
        for name in self._get_column_names():
            setattr(self, name, getattr(self, name)[rows])
        self.size = len(rows)

    def get_rows(self) -> Ints:
        """Return the row indices of the individuals that are not deleted."""
        return np.flatnonzero(self.is_alive)

    def get_ranked_rows(self) -> Ints:
        """Return the row indices of the individuals that are not deleted, best first."""
        rows = self.get_rows()
        return rows[argsort_best_first(self.fitness[rows], self.violation[rows])]

    def report_elites(
        self,
        is_peak: Bools,
        peaks: Peaks,
        tie: float,
        within: float | None = None,
        shortfall: Floats | None = None,
    ) -> Elites:
        """Return the elites, best first, with those marked that `peaks` and `within` select.

        Args:
            is_peak: shape (size,), whether each row is a distinct optimum. The best row always counts as
                one.
            peaks: "all", "best", or the maximum number of optima to select.
            tie: the largest fitness gap to the best optimum that `peaks="best"` treats as a tie.
            within: the largest fitness gap to the best optimum of a selected one, or None for no limit.
            shortfall: shape (size,), the fitness that each row may still gain by converging.
        """
        rows = self.get_ranked_rows()
        rows = rows[np.isfinite(self.fitness[rows])]
        fitness, violation, error = self.fitness[rows], self.violation[rows], self.error[rows]
        is_candidate = is_peak[rows]
        is_candidate[:1] = True
        fitness_gap = fitness[:1] - fitness - 3 * np.hypot(error, error[:1])
        ties = tie + (0.0 if shortfall is None else shortfall[rows])
        is_selected = select_requested(is_candidate & (violation <= 0), fitness_gap, peaks, within, ties)
        return Elites(
            self.u[rows], fitness, violation, self.converged[rows], is_selected, self.visits[rows], error
        )

    def _get_column_names(self) -> list[str]:
        return [name for name, value in vars(self).items() if isinstance(value, np.ndarray)]
