"""The classic method's population, with the evidence of which individuals are at a local optimum.

The paper has no convergence test, and its population always contains individuals on slopes. Here an
individual's *bracket radius* is the distance within which it has a point that is no better, or a bound, on
both sides along every axis. It comes from evaluations that the search makes anyway, and affects only what
is reported.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.classic.evaluated_points import EvaluatedPoints
from aega_core.methods.classic.metric import DistanceMetric
from aega_core.methods.genetics.population import Population
from aega_core.methods.protocol import Elites, Task
from aega_core.problem.geometry import Geometry
from aega_core.serialization import serializable

# The maximum bracket radius of a reported optimum, in unit-cube coordinates.
_OPTIMUM_RADIUS = 0.1
# The maximum bracket radius of a converged optimum.
_CONVERGED_RADIUS = 0.01
# Brackets are built from this number of nearest results per side, up to `_MAX_NEIGHBOURS` in total.
_NEIGHBOURS_PER_SIDE = 8
_MAX_NEIGHBOURS = 100
# The maximum number of coordinates in one vectorised bracket update, which bounds its memory.
_MAX_BLOCK_ELEMENTS = 2**20


@serializable
@dataclass
class ClassicPopulation(Population):
    """A population that tracks how closely worse points bracket each individual.

    Attributes:
        bracket_distances: shape (capacity, 2 * dimensions). Per side (the negative direction of each axis,
            then the positive), an upper bound on the distance to a point that is no better.
    """

    bracket_distances: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def create_empty(cls, dimensions: int) -> Self:
        """Create a population without individuals."""
        population = cls.create_empty_table(dimensions)
        population.bracket_distances = np.zeros((0, 2 * dimensions))
        return population

    def get_points(self, rows: Ints) -> EvaluatedPoints:
        """Return the points and results of the individuals in `rows`, in the shape of `rows`."""
        return EvaluatedPoints(self.u[rows], self.fitness[rows], self.violation[rows])

    def add_points(self, points: EvaluatedPoints, birth_generation: int) -> Ints:
        """Add unbracketed individuals at `points`, shape (n,), and return their row indices."""
        rows = self.add_rows(points.u, points.fitness, points.violation, birth_generation)
        self.bracket_distances[rows] = np.inf
        return rows

    def restore_elites(self, elites: Elites, geometry: Geometry) -> None:
        """Add previously reported elites, with brackets that give them the same status again."""
        rows = self.add_points(EvaluatedPoints(elites.u, elites.fitness, elites.violation), 0)
        self.visits[rows] = elites.visits
        bracket_radii = np.where(
            elites.converged, _CONVERGED_RADIUS / 2, np.where(elites.wanted, 2 * _CONVERGED_RADIUS, np.inf)
        )
        self.bracket_distances[rows] = bracket_radii[:, None]

    def move_to_survivors(
        self, rows: Ints, survivors: EvaluatedPoints, relatives: EvaluatedPoints, geometry: Geometry
    ) -> int:
        """Move individuals to their survivors, and tighten their brackets with their families.

        Args:
            rows: the individuals' row indices, shape (n,).
            survivors: their new points, shape (n,).
            relatives: all members of their families, shape (n, family_size).
            geometry: gives the offsets between points.

        Returns:
            The number of bracketed individuals that improved.
        """
        improved_rows = rows[survivors.is_better_than(self.get_points(rows))]
        self._move_with_brackets(rows, survivors, geometry)
        family, member = np.divmod(np.arange(relatives.fitness.size), relatives.fitness.shape[1])
        self._tighten_brackets(rows[family], relatives[family, member], geometry)
        return int(np.count_nonzero(self._get_bracket_radii(improved_rows, geometry) <= _OPTIMUM_RADIUS))

    def update_brackets(self, results: EvaluatedPoints, geometry: Geometry) -> None:
        """Tighten every individual's bracket with the nearest of `results`, shape (n,)."""
        rows = self.get_rows()
        neighbours = find_neighbours(
            self.u[rows], results, geometry, _OPTIMUM_RADIUS + _get_max_grid_step(geometry)
        )
        indices, column = np.nonzero(neighbours >= 0)
        block_size = _MAX_BLOCK_ELEMENTS // max(1, self.u.shape[1])
        for start in range(0, len(indices), block_size):
            block = indices[start : start + block_size], column[start : start + block_size]
            self._tighten_brackets(rows[block[0]], results[neighbours[block]], geometry)

    def has_optimum_near(self, u: Floats, geometry: Geometry) -> Bools:
        """Return whether a bracketed individual is within `_OPTIMUM_RADIUS` of each row of `u`."""
        rows = self.get_rows()
        bracketed_rows = rows[self._get_bracket_radii(rows, geometry) <= _OPTIMUM_RADIUS]
        return geometry.find_nearest(u, self.u[bracketed_rows], 1, _OPTIMUM_RADIUS)[:, 0] >= 0

    def get_elites(self, best_result: EvaluatedPoints, task: Task, tie: float) -> Elites:
        """Report the population together with the best result, without modifying either.

        Args:
            best_result: shape (1,), or (0,) before the first successful evaluation.
            task: gives `peaks`, `within` and the geometry.
            tie: the largest fitness gap to the best optimum that counts as a tie.
        """
        geometry, reported = task.space.geometry, self._include_best_result(best_result, task.space.geometry)
        sides = reported._get_side_distances(np.arange(reported.size), geometry)
        tolerances = np.maximum(
            np.tile(geometry.get_resolution(reported.u[: reported.size]), 2), _CONVERGED_RADIUS
        )
        reported = replace(
            reported, converged=np.asarray((sides <= tolerances.clip(max=_OPTIMUM_RADIUS)).all(axis=1))
        )
        is_optimum = reported._find_distinct_optima(sides.max(axis=1, initial=0.0), geometry)
        return reported.report_elites(is_optimum, task.peaks, tie, task.within)

    def copy(self) -> Self:
        """Return a copy that shares no arrays with this population."""
        return replace(self, **{name: getattr(self, name).copy() for name in self._get_column_names()})

    def _tighten_brackets(self, rows: Ints, others: EvaluatedPoints, geometry: Geometry) -> None:
        """Tighten the bracket of each individual in `rows` with the corresponding point of `others`."""
        points = self.get_points(rows)
        offsets = _get_active_offsets(points.u, others.u, geometry)
        indices = np.flatnonzero(offsets.any(axis=1) & ~others.is_better_than(points))
        sides, distances = _get_sides_and_lengths(points.u[indices], offsets[indices], geometry)
        np.minimum.at(self.bracket_distances, (rows[indices], sides), distances)

    def _move_with_brackets(self, rows: Ints, survivors: EvaluatedPoints, geometry: Geometry) -> None:
        """Move individuals, and widen their brackets by the distance moved (triangle inequality)."""
        distances = DistanceMetric(geometry).compute_distances(self.u[rows], survivors.u)
        self.bracket_distances[rows] += distances[:, None]
        self.move_rows(rows, survivors.u, survivors.fitness, survivors.violation)

    def _include_best_result(self, best_result: EvaluatedPoints, geometry: Geometry) -> Self:
        """Return a population that includes `best_result`, which may be a probe and not an individual."""
        rows = self.get_ranked_rows()
        if not len(best_result) or (
            len(rows) and not best_result.is_better_than(self.get_points(rows[:1])).all()
        ):
            return self
        gaps = DistanceMetric(geometry).compute_distances(self.u[rows], best_result.u)
        rows, gaps = rows[gaps <= _OPTIMUM_RADIUS], gaps[gaps <= _OPTIMUM_RADIUS]
        bracketing_rows = rows[gaps <= self._get_bracket_radii(rows, geometry)]
        extended = self.copy()
        if len(bracketing_rows):
            extended._move_with_brackets(bracketing_rows[:1], best_result, geometry)
        else:
            extended.add_points(best_result, 0)
        return extended

    def _find_distinct_optima(self, bracket_radii: Floats, geometry: Geometry) -> Bools:
        """Return, per row, whether it is bracketed and no better individual may have the same optimum."""
        ranked = self.get_ranked_rows()
        ranks = np.flatnonzero(bracket_radii[ranked] <= _OPTIMUM_RADIUS)
        rows = ranked[ranks]
        metric = DistanceMetric(geometry, 2 * _OPTIMUM_RADIUS + _get_max_grid_step(geometry))
        better_rows = metric.find_nearest_match(
            self.u[rows], self.u[ranked], lambda indices, other: other < ranks[indices]
        )
        is_optimum = np.zeros(len(bracket_radii), dtype=bool)
        is_optimum[rows] = True
        rows, better_rows = rows[better_rows >= 0], ranked[better_rows[better_rows >= 0]]
        offsets = _get_active_offsets(self.u[rows], self.u[better_rows], geometry)
        _, gaps = _get_sides_and_lengths(self.u[rows], offsets, geometry)
        # Each of the two may be one bracket radius away from a common optimum.
        is_optimum[rows] = gaps > 2 * bracket_radii[rows] + 1e-12
        return is_optimum

    def _get_bracket_radii(self, rows: Ints, geometry: Geometry) -> Floats:
        return np.asarray(self._get_side_distances(rows, geometry).max(axis=1, initial=0.0))

    def _get_side_distances(self, rows: Ints, geometry: Geometry) -> Floats:
        """Return the distance to a worse point or a bound on each side, shape (len(rows), 2 * dimensions)."""
        u = self.u[rows]
        down, up = geometry.get_step_lengths(u)
        sides = np.hstack([u - down, 1 - u - up])
        sides[:, np.tile(geometry.periodic, 2)] = np.inf
        if geometry.conditions:
            sides[np.tile(~geometry.get_active_mask(u), 2)] = 0.0
        np.minimum(sides, self.bracket_distances[rows], out=sides)
        return sides


def find_neighbours(
    u: Floats, results: EvaluatedPoints, geometry: Geometry, within: float = math.inf
) -> Ints:
    """Return the indices of the results nearest to each row of `u`, enough to cover every side.

    Returns:
        Shape (len(u), neighbour_count), padded with -1 where fewer results are closer than `within`.
    """
    count = min(len(results), 1 + _NEIGHBOURS_PER_SIDE * 2 * u.shape[1], _MAX_NEIGHBOURS)
    return geometry.find_nearest(u, results.u, count, within)


def _get_max_grid_step(geometry: Geometry) -> float:
    return float(geometry.get_step_lengths(np.zeros(len(geometry.levels)))[1].max(initial=0.0))


def _get_active_offsets(u: Floats, others: Floats, geometry: Geometry) -> Floats:
    """Return the offsets from `u` to `others`, with 0 on axes that are inactive at either point."""
    offsets = geometry.compute_offset(u, others)
    return (
        offsets * (geometry.get_active_mask(u) & geometry.get_active_mask(others))
        if geometry.conditions
        else offsets
    )


def _get_sides_and_lengths(u: Floats, offsets: Floats, geometry: Geometry) -> tuple[Ints, Floats]:
    """Return the side index and the length of each offset, both of shape (n,).

    One grid step along the dominant axis is subtracted, since no point lies between adjacent levels.
    """
    if not offsets.size:
        return np.zeros(len(offsets), dtype=np.int64), np.zeros(len(offsets))
    lengths = np.abs(offsets)
    dominant = np.arange(len(offsets)), lengths.argmax(axis=1)
    (down, up), is_positive = geometry.get_step_lengths(u), offsets[dominant] > 0
    lengths[dominant] = np.maximum(
        lengths[dominant] - np.where(is_positive, up[dominant], down[dominant]), 0.0
    )
    return dominant[1] + u.shape[1] * is_positive, np.linalg.norm(lengths, axis=1)
