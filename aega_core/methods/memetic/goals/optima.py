"""The distinct optima to report: the elites, the local searches near convergence, and the best point."""

from collections.abc import Iterable

import numpy as np

from aega_core.methods.genetics.population import Population
from aega_core.methods.memetic.basins.degeneracy import find_tied_elites
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.job_queue import JobQueue
from aega_core.methods.memetic.points import EvaluatedPoint
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE, get_ambiguity_radius
from aega_core.methods.memetic.solvers import LocalSearchJob
from aega_core.methods.protocol import Elites

# A running local search is listed once its location error is below this. Under constraints, where the
# estimate is less reliable, the limit is `LOCATED_DISTANCE`.
_LISTED_LOCATION_ERROR = 0.02
# Within this multiple of its location error, a point may belong to a listed optimum.
_LOCATION_ERROR_FACTOR = 4.0
# A better point within this distance of an elite replaces it in the list.
_REPLACEMENT_DISTANCE = 1e-3
# In a narrow basin, that distance shrinks to this fraction of its width.
_REPLACEMENT_WIDTH_FRACTION = 0.1
# Upper limit of the optimality gap by which a running search may tie, as a fraction of `improvement_range`.
_MAX_GAP_FRACTION = 0.003


class _OptimumTable:
    """A copy of the elite archive, to which provisional rows are added.

    Attributes:
        is_optimum, optimality_gaps: per row; see `Population.report`.
        radii: per row, the distance within which another point stands for the same optimum.
    """

    def __init__(self, context: SearchContext) -> None:
        elites, rows = context.elites, slice(context.elites.size)
        self._context = context
        self.population = Population(
            **{name: getattr(elites, name) for name in vars(Population.create_empty_table(0))}
        )
        self.population.drop_removed_rows()
        self.is_optimum = elites.located[rows].tolist()
        self.optimality_gaps = elites.optimality_gap[rows].tolist()
        uncertainty_radii = np.minimum(
            elites.located * _LOCATION_ERROR_FACTOR * elites.location_error,
            np.where(elites.converged, _LISTED_LOCATION_ERROR, np.inf),
        )
        replacement_radii = np.minimum(_REPLACEMENT_DISTANCE, _REPLACEMENT_WIDTH_FRACTION * elites.width)
        self.radii = np.maximum(replacement_radii, uncertainty_radii)[rows].tolist()

    def add_row(
        self, point: EvaluatedPoint, location_error: float = 0.0, optimality_gap: float | None = None
    ) -> int:
        """Add an optimum or, without an `optimality_gap`, a non-stationary point. Return its row."""
        self.is_optimum.append(optimality_gap is not None)
        self.optimality_gaps.append(optimality_gap or 0.0)
        self.radii.append(_LOCATION_ERROR_FACTOR * location_error)
        u = self._context.geometry.clip_to_cube(point.u)
        return int(self.population.add_rows(u[None], point.fitness, point.violation)[0])

    def move_row(self, row: int, point: EvaluatedPoint) -> None:
        """Replace a row's point by a better one of the same basin."""
        self.population.move_rows(row, point.u, point.fitness, point.violation)

    def find_overlapping_row(self, point: EvaluatedPoint, radius: float = 0.0) -> int | None:
        """The nearest row that may be the same optimum as one within `radius` of `point`."""
        points = self.population.u[: self.population.size]
        distances = self._context.elite_index.compute_distances(point.u[None], points)[0]
        rows = np.flatnonzero(distances - self.radii <= radius)
        return int(rows[distances[rows].argmin()]) if len(rows) else None

    def find_tied_flat_row(self, point: EvaluatedPoint, margin: float) -> int | None:
        """The nearest elite that may be flat and is at most `margin` worse than `point`."""
        elites = self._context.elites
        rows = np.flatnonzero(
            (elites.may_be_flat & (elites.fitness + margin >= point.fitness))[: elites.size]
        )
        if not len(rows):
            return None
        return int(rows[self._context.elite_index.compute_distances(point.u[None], elites.u[rows]).argmin()])

    def get_best(self) -> EvaluatedPoint | None:
        """The best row, without its constraint values."""
        population = self.population
        if not population.size:
            return None
        row = population.get_ranked_rows()[0]
        fitness, violation = float(population.fitness[row]), float(population.violation[row])
        return EvaluatedPoint(population.u[row], fitness, violation, np.zeros(0))


def report_optima(context: SearchContext, jobs: JobQueue, best: EvaluatedPoint | None) -> Elites:
    """Report the population without changing any state. `best` is the best evaluation so far."""
    table, task = _OptimumTable(context), context.task
    for optimum in jobs.list_optima_under_test():
        point, geometry = optimum.point, optimum.geometry
        # One that may be flat is probably a duplicate, unless it was already listed before its polish.
        is_distinct = (
            geometry.is_strict
            and geometry.flat_direction is None
            and not context.is_mixed
            and table.find_overlapping_row(point, _LOCATION_ERROR_FACTOR * LOCATED_DISTANCE) is None
        )
        if is_distinct or (optimum.is_polished and table.find_overlapping_row(point) is None):
            row = table.add_row(point, geometry.location_error, optimum.optimality_gap)
            table.population.converged[row] = optimum.converged
    other_iterates = _add_local_searches(context, table, jobs.list_local_searches())
    if best is not None:
        _add_best_point(context, table, best)
    best_row = table.get_best()
    for point in other_iterates:
        if best_row and best_row.is_better_than(point):
            table.add_row(point)
    tie = context.tolerances.get_tie_tolerance(best.fitness) if best else 0.0
    is_optimum, optimality_gaps = np.array(table.is_optimum, dtype=bool), np.array(table.optimality_gaps)
    return table.population.report_elites(is_optimum, task.peaks, tie, task.within, optimality_gaps)


def _add_local_searches(
    context: SearchContext, table: _OptimumTable, searches: Iterable[LocalSearchJob]
) -> list[EvaluatedPoint]:
    """Add the searches that are near a new optimum. Return the iterates of those that are not near any."""
    other_iterates = []
    max_location_error = LOCATED_DISTANCE if context.task.constraints else _LISTED_LOCATION_ERROR
    for search in sorted(searches, key=lambda search: search.location_error):
        start, iterate = search.start.point, search.iterate
        if search.start.goal == "polish":
            row, distance = context.elite_index.find_nearest(start.u)
            if distance == 0 and iterate.is_better_than(start):
                table.move_row(row, iterate)
                # A polish that moves far shows that its start was not stationary.
                if context.compute_distance(start.u, iterate.u) > _LISTED_LOCATION_ERROR:
                    table.is_optimum[row] = search.location_error <= _LISTED_LOCATION_ERROR
        elif search.location_error > max_location_error or iterate.violation > 0:
            other_iterates.append(iterate)
        elif _is_new(context, table, search):
            max_gap = _MAX_GAP_FRACTION * context.tolerances.improvement_range
            table.add_row(iterate, search.location_error, min(search.optimality_gap, max_gap))
    return other_iterates


def _is_new(context: SearchContext, table: _OptimumTable, search: LocalSearchJob) -> bool:
    """Whether the search's optimum is neither near a listed one nor possibly on the same flat set."""
    radius = max(_LOCATION_ERROR_FACTOR * search.location_error, get_ambiguity_radius(search.location_error))
    if table.find_overlapping_row(search.iterate, radius) is not None:
        return False
    return not (len(find_tied_elites(context, search.iterate.fitness)) and search.may_be_flat(context))


def _add_best_point(context: SearchContext, table: _OptimumTable, best: EvaluatedPoint) -> None:
    """Without noise, make the first row as good as `best`, but do not list one optimum twice."""
    tolerances, has_equalities, best_row = context.tolerances, bool(context.task.equalities), table.get_best()
    if best_row is None:
        table.add_row(best)
    elif best.is_better_than(best_row) and not context.task.noisy:
        # It may be better only by noise, by using an equality's tolerance, or further along a flat set.
        margin = tolerances.get_significance_threshold(best.fitness)
        is_tied = not best.is_better_than(best_row, margin)
        radius = _LISTED_LOCATION_ERROR * (2 * has_equalities + (is_tied and tolerances.error > 0))
        row = table.find_overlapping_row(best, radius)
        if row is None and is_tied:
            row = table.find_tied_flat_row(best, margin)
        if row is None:
            table.add_row(best)
        else:
            gain = best.fitness - table.population.fitness[row]
            table.population.converged[row] &= has_equalities or gain <= tolerances.get_tie_tolerance(
                best.fitness
            )
            table.move_row(row, best)
