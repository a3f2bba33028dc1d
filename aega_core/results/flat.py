"""Which variables can change without changing the value, and which optima are one curve or plateau.

Equal values alone prove nothing, as distinct optima often tie. Nor does a lack of curvature, which a
quartic optimum shares. So two points with equal values are linked only if the evaluations show a path between
them, and a variable is flat if it differs among the points linked to an optimum.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.models.quadratic import SPARE_POINTS, term_count
from aega_core.models.tangents import Tangents, estimate_tangents
from aega_core.results.bounds import find_active_bounds
from aega_core.study.settings import Settings

# Values tie within this fraction of the gap from the best value to a typical one, or this many errors.
_TIE, _TIE_ERRORS = 1e-5, 3.0
# A plateau is level but for rounding: to this fraction of a tie.
_LEVEL = 1e-7
# Where errors make a tie wider than this fraction of that gap, every optimum would look flat.
_MAX_TIE = 0.01
_MAX_ROUNDING = 0.005  # of a value, printed with three digits
# An unconverged optimum may be this fraction of the gap worse than a curve, if its gradient explains all
# but the second fraction of that.
_MAX_DEFICIT, _UNEXPLAINED = 0.02, 0.1
# Fractions of a range: the shortest curve that counts, and the local solvers' own error in a coordinate.
_MIN_DISTANCE, _SAME_COORDINATE = 0.05, 0.02
_FIT_RADIUS = 0.15
# An axis with this fraction of a unit tangent takes part in it, and with this fraction, surely.
_MIN_COMPONENT, _LARGE_COMPONENT = 0.1, 0.4
# The largest sine of the angle between the chord of two points and: either point's tangents, their mean,
# and the tangents of the only point that has any.
_MAX_END_SINE, _MAX_MEAN_SINE, _MAX_SINGLE_SINE = 0.75, 0.12, 0.25
# Two points may be mirror images in a narrow valley, so they need this little curvature. Three need not.
_PAIR_CURVATURE_BOUND = 5e-4
# Tangents with more curvature than this are too uncertain to link two points from one end.
_SINGLE_CURVATURE_BOUND = 0.02
# Bounds on the cost: variables in a fit, points of one value, and consecutive fits that find no tangent.
_MAX_AXES, _MAX_POINT_COUNT, _MAX_UNSUCCESSFUL_FITS = 20, 48, 12
_MAX_SAMPLE_SIZE = 2_000
_CELLS, _TYPICAL_QUANTILE, _POOR_QUANTILE = 10, 0.3, 0.75
# The ratio of those quantiles in a parabolic valley. A higher one means steeper growth.
_PARABOLA, _MAX_GROWTH_FACTOR = 6.0, 10.0
# A run between two points separates them if its loss is this many times what its distance explains.
_HILL = 4.0


class Flatness(NamedTuple):
    """What is flat at one optimum.

    Attributes:
        names: the variables that can change, alone or together, without changing the value.
        group: from 1, shared by the optima on one curve or plateau; 0 if no variable is flat.
    """

    names: list[str]
    group: int


class FlatRegion(NamedTuple):
    """A curve or plateau: the optima on it, the cube's axes that it spans, and points (k, axes) on it."""

    optimum_indices: list[int]
    axes: Bools
    points: Floats


def compute_flatness(
    settings: Settings,
    x: Floats,
    values: Floats,
    constraints: Floats,
    optima_x: Floats,
    optima_values: Floats,
    error: float = 0.0,
) -> list[Flatness]:
    """Classify each optimum from a history's arrays. `error` is the measured error of a value."""
    space, found = settings.space, [Flatness([], 0) for _ in optima_values]
    regions = find_flat_regions(settings, x, values, constraints, optima_x, optima_values, error)
    for group, region in enumerate(regions, 1):
        for optimum_index in region.optimum_indices:
            found[optimum_index] = Flatness(
                [space.names[column] for column in space.free[region.axes]], group
            )
    return found


@np.errstate(all="ignore")
def find_flat_regions(
    settings: Settings,
    x: Floats,
    values: Floats,
    constraints: Floats,
    optima_x: Floats,
    optima_values: Floats,
    error: float = 0.0,
) -> list[FlatRegion]:
    """The curves and plateaus that optima lie on, in the order of their first optimum."""
    space, known = settings.space, np.isfinite(values)
    if not len(optima_values) or not known.any() or not space.dimensions:
        return []
    data = _Evaluations(settings, space.to_unit(x[known]), settings.sign * values[known], constraints[known])
    optimum_points, fitness_levels = space.to_unit(optima_x), settings.sign * optima_values
    gap, growth_factor = data.compute_typical_gap(fitness_levels[0])
    if fitness_levels[0] and not settings.noisy:  # rounding to a few digits shrinks with the value
        error = min(error, _MAX_ROUNDING * abs(fitness_levels[0]))
    tie = max(
        _TIE * gap / growth_factor**3, min(max(_TIE_ERRORS * error, settings.resolution or 0), _MAX_TIE * gap)
    )
    regions, is_unassigned = [], np.ones(len(optimum_points), dtype=bool)
    while is_unassigned.any() and data.unsuccessful_fit_count < _MAX_UNSUCCESSFUL_FITS:
        fitness_level = fitness_levels[is_unassigned.argmax()]
        tied_indices = np.flatnonzero(is_unassigned & (np.abs(fitness_levels - fitness_level) <= tie))
        is_unassigned[tied_indices] = False
        near = np.flatnonzero(is_unassigned & (fitness_level - fitness_levels < _MAX_DEFICIT * gap))[
            :_MAX_POINT_COUNT
        ]
        if len(near) and data.is_on_valley(optimum_points[tied_indices[0]], fitness_level):
            tied_indices = np.append(
                tied_indices,
                near[
                    [
                        data.is_on_valley(optimum_points[optimum_index], fitness_level)
                        for optimum_index in near
                    ]
                ],
            )
        for members, axes, points in _LevelSet(
            data, optimum_points[tied_indices], fitness_level, tie
        ).find_regions():
            regions.append(FlatRegion(tied_indices[members].tolist(), axes, points))
            is_unassigned[tied_indices[members]] = False
    return sorted(regions, key=lambda region: region.optimum_indices[0])


@dataclass
class _Evaluations:
    """The results, in the cube and maximised."""

    settings: Settings
    u: Floats
    fitness: Floats
    constraints: Floats
    unsuccessful_fit_count: int = 0
    coarse: Bools = field(init=False)
    _fits: dict[tuple[bytes, float], Tangents | None] = field(default_factory=dict)
    _order: Ints = field(init=False)
    _sorted_fitness: Floats = field(init=False)

    def __post_init__(self) -> None:
        geometry = self.settings.space.geometry
        # On a coarse axis, one step is a move that matters. The fine ones are fitted as if continuous.
        self.coarse = geometry.unordered | ((geometry.levels > 0) & (geometry.levels * _MIN_DISTANCE <= 1))
        self._order = np.argsort(self.fitness)
        self._sorted_fitness = self.fitness[self._order]

    def compute_typical_gap(self, fitness_level: float) -> tuple[float, float]:
        """How much worse a typical run is, and how many times faster than a parabola the loss grows.

        Each grid cell and each value counts once, since local searches and penalties repeat them.
        """
        stride = 1 + len(self.u) // _MAX_SAMPLE_SIZE
        spread_out = np.unique(np.floor(self.u[::stride] * _CELLS), axis=0, return_index=True)[1]
        gaps = np.unique(np.abs(fitness_level - self.fitness[::stride][spread_out]))
        typical_gap, large_gap = np.quantile(
            gaps, [_TYPICAL_QUANTILE, _POOR_QUANTILE], method="lower"
        ).tolist()
        return typical_gap, min(max(large_gap / (_PARABOLA * typical_gap or np.inf), 1.0), _MAX_GROWTH_FACTOR)

    def find_tied_rows(self, fitness_level: float, tie: float) -> Ints:
        """The feasible rows that tie with `height`, best first."""
        start, end = (
            self._sorted_fitness.searchsorted(fitness_level - tie),
            self._sorted_fitness.searchsorted(fitness_level + tie, "right"),
        )
        rows = self._order[start:end][::-1]
        return rows[(self.settings.compute_excess(self.constraints[rows]) <= 0).all(axis=1)]

    def is_on_valley(self, point: Floats, fitness_level: float) -> bool:
        """Whether a point lies on or just beside a valley whose floor has this height."""
        found = self.get_tangents(point, fitness_level)
        return bool(found and len(found.directions) and abs(found.floor_fraction) < _UNEXPLAINED)

    def get_tangents(self, point: Floats, fitness_level: float) -> Tangents | None:
        """Fit the fine axes around a point of about this height, with the coarse ones held."""
        if (key := (point.tobytes(), fitness_level)) not in self._fits:
            self._fits[key] = self._fit_tangents(point, fitness_level)
        return self._fits[key]

    def _fit_tangents(self, point: Floats, fitness_level: float) -> Tangents | None:
        space = self.settings.space
        fine = space.geometry.get_active_mask(point) & ~self.coarse
        axes = int(fine.sum())
        if not 0 < axes <= _MAX_AXES or self.unsuccessful_fit_count >= _MAX_UNSUCCESSFUL_FITS:
            return None
        rows = np.flatnonzero((self.u[:, ~fine] == point[~fine]).all(axis=1))
        if len(rows) < (min_count := term_count(axes) + SPARE_POINTS):
            return None
        distances = space.geometry.compute_distances(point, self.u)[0, rows]
        count = max(min_count, int((distances < _FIT_RADIUS).sum()))
        nearest = np.argpartition(distances, count - 1)[:count]
        rows = rows[nearest[np.argsort(distances[nearest])]]
        rows = rows[np.linspace(0, count - 1, min(count, 4 * min_count, min_count + 60)).astype(np.int64)]
        offsets = space.geometry.compute_offset(point, self.u[rows])[:, fine]
        if not offsets.any():
            return None
        on_bound = np.logical_or(*find_active_bounds(space, point))[fine]
        found = estimate_tangents(
            offsets, fitness_level - self.fitness[rows], self.constraints[rows], on_bound
        )
        self.unsuccessful_fit_count = (
            0 if found and len(found.directions) else self.unsuccessful_fit_count + 1
        )
        if found is None:
            return None
        return found._replace(directions=found.directions @ np.eye(len(point))[fine])


class _LevelSet:
    """The points that share one value: the optima first, then other evaluated points, well apart."""

    def __init__(self, data: _Evaluations, optimum_points: Floats, fitness_level: float, tie: float) -> None:
        self._data, self._optima, self._fitness_level, self._tie = data, optimum_points, fitness_level, tie
        self._geometry = geometry = data.settings.space.geometry
        self._coarse = data.coarse
        rows = data.find_tied_rows(fitness_level, tie)
        others = data.u[rows[:: 1 + len(rows) // _MAX_SAMPLE_SIZE]]
        level_points = list(optimum_points[:_MAX_POINT_COUNT])
        apart = (
            geometry.compute_distances(np.array(level_points), others).min(axis=0, initial=np.inf)
            >= _MIN_DISTANCE
        )
        while apart.any() and len(level_points) < _MAX_POINT_COUNT:
            level_points.append(others[apart.argmax()])
            apart &= geometry.compute_distances(level_points[-1], others)[0] >= _MIN_DISTANCE
        self._points = np.array(level_points)

    def find_regions(self) -> Iterator[tuple[Ints, Bools, Floats]]:
        """For each linked set of points: the optima in it, the axes that it spans, and the points."""
        from scipy.sparse.csgraph import connected_components

        level_points, geometry = self._points, self._geometry
        if len(level_points) < 2:
            return
        links, sure = np.zeros((2, len(level_points), len(level_points)), dtype=bool)
        spanned = np.zeros(level_points.shape, dtype=bool)
        for first, second in itertools.combinations(range(len(level_points)), 2):
            offset = geometry.compute_offset(level_points[first], level_points[second])
            differing = (np.abs(offset) > _SAME_COORDINATE) & geometry.get_active_mask(
                level_points[[first, second]]
            ).all(axis=0)
            if (
                differing.any()
                and (curvature_bound := self._test_link(first, second, offset, differing)) is not None
            ):
                links[first, second], sure[first, second] = True, curvature_bound < _PAIR_CURVATURE_BOUND
                spanned[first] |= differing | self._find_tangent_axes(first)
        labels = connected_components(links, directed=False)[1]
        proven, unproven = [], []
        for label in np.unique(labels[: len(self._optima)]):
            members = np.flatnonzero(labels == label)
            diameter = geometry.compute_distances(level_points[members], level_points[members]).max()
            if diameter >= _MIN_DISTANCE and (len(members) > 2 or sure[members].any()):
                proven.append(
                    (
                        members[members < len(self._optima)],
                        np.asarray(spanned[members].any(axis=0)),
                        level_points[members],
                    )
                )
            else:
                unproven.append(members)
        yield from proven
        for members in unproven:
            if parallel_axes := [
                axes
                for _, axes, points in proven
                if self._is_parallel(level_points[members[0]], axes, points)
            ]:
                yield members[members < len(self._optima)], parallel_axes[0], level_points[members]

    def _find_tangent_axes(self, point: int) -> Bools:
        """The axes that a curve surely moves in at a point, though it may have turned back by the next."""
        found = self._data.get_tangents(self._points[point], self._fitness_level)
        if not found or len(found.directions) != 1 or found.curvature_bound > _PAIR_CURVATURE_BOUND:
            return np.zeros_like(self._coarse)
        return np.asarray(np.abs(found.directions[0]) > _LARGE_COMPONENT)

    def _is_parallel(self, point: Floats, axes: Bools, points: Floats) -> bool:
        """Whether a point lies apart from a proven curve, but has no curvature in the same variables.

        A variable without effect makes a line of every peak, though few local searches may end on each.
        """
        found = self._data.get_tangents(point, self._fitness_level)
        is_apart = (np.abs(self._geometry.compute_offset(point, points[0]))[~axes] > _SAME_COORDINATE).any()
        return bool(
            is_apart and found and ((np.linalg.norm(found.directions, axis=0) > _MIN_COMPONENT) == axes).all()
        )

    def _test_link(self, first: int, second: int, offset: Floats, differing: Bools) -> float | None:
        """The most curvature that a path between two points may have, or None if none is seen."""
        if offset[self._coarse].any():
            steps = np.abs(offset * self._geometry.levels)[differing & ~self._geometry.unordered]
            if not self._coarse[differing].all() or (steps > 1.5).any():
                return None
            # Two steps at once may be a swap of two variables, so a diagonal needs three points.
            return 0.0 if differing.sum() == 1 else 1.0 if differing.sum() == len(steps) == 2 else None
        ends = [
            self._data.get_tangents(self._points[point], self._fitness_level) for point in (first, second)
        ]
        if any(
            end and (not len(end.directions) or end.min_gradient * _MIN_DISTANCE > self._tie) for end in ends
        ):
            return None
        known, length = [end for end in ends if end], float(np.linalg.norm(offset))
        misses = np.array([offset - end.directions.T @ (end.directions @ offset) for end in known]) / length
        # A variable that neither end can move along its tangents has jumped to another curve.
        movable = (
            sum(np.linalg.norm(end.directions, axis=0) for end in known)
            > np.zeros(len(offset)) + _SAME_COORDINATE
        )
        if known and movable[differing].all():
            sines = np.linalg.norm(misses, axis=1)
            # The chord of an arc runs midway between the tangents at its ends.
            skew = misses.mean(axis=0) - offset * (misses.mean(axis=0) @ offset) / length**2
            is_arc = sines.max() < _MAX_END_SINE and np.linalg.norm(skew) < _MAX_MEAN_SINE
            is_aimed = sines[0] < _MAX_SINGLE_SINE and known[0].curvature_bound < _SINGLE_CURVATURE_BOUND
            if (is_arc if known[1:] else is_aimed) and not self._has_hill(first, offset, known, sines.max()):
                return max(end.curvature_bound for end in known) if known[1:] else 1.0
        return 1.0 if self._is_level_between(first, offset) else None

    def _select_runs_between(self, first: int, offset: Floats) -> tuple[Floats, Floats]:
        """The points in the ball that has this chord as its diameter: offsets from its centre, and losses."""
        data, stride = self._data, 1 + len(self._data.u) // _MAX_SAMPLE_SIZE
        u, point = data.u[::stride], self._points[first]
        offsets = self._geometry.compute_offset(point, u) - offset / 2
        inside = ((offsets**2).sum(axis=1) < offset @ offset / 4) & (u == point)[:, self._coarse].all(axis=1)
        return offsets[inside], self._fitness_level - data.fitness[::stride][inside]

    def _has_hill(self, first: int, offset: Floats, ends: list[Tangents], sine: float) -> bool:
        """Whether some point is too poor for how near it must be to an arc that leaves at this angle."""
        offsets, loss = self._select_runs_between(first, offset)
        beside = np.linalg.norm(offsets - np.outer(offsets @ offset, offset) / (offset @ offset), axis=1)
        distances = beside + np.linalg.norm(offset) * (sine / 2 + _SAME_COORDINATE)
        return bool(
            (
                loss > self._tie + _HILL * np.max([end.compute_max_loss(distances) for end in ends], axis=0)
            ).any()
        )

    def _is_level_between(self, first: int, offset: Floats) -> bool:
        """Whether there are a few points well between two points, and all between them are level."""
        offsets, loss = self._select_runs_between(first, offset)
        is_central = np.linalg.norm(offsets, axis=1) < np.linalg.norm(offset) / 3
        return bool(
            is_central.sum() >= 2 and np.ptp(loss) <= _LEVEL * self._tie and abs(loss[0]) <= self._tie
        )
