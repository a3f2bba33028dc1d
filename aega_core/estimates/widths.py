"""How far each variable can move from an optimum before the result suffers."""

import contextlib
import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.estimates.failure_boundary import FailureBoundary
from aega_core.estimates.feasible_range import FeasibleRange
from aega_core.estimates.linear_equalities import pin_to_hyperplanes
from aega_core.estimates.peak_model import PeakData, estimate_extents
from aega_core.estimates.readable import ReadableStudy
from aega_core.estimates.width_checks import RunLosses, check_following, check_held
from aega_core.problem.geometry import Geometry
from aega_core.problem.space import Space
from aega_core.results.flat import find_flat_regions
from aega_core.results.notes import group_flat_optima
from aega_core.results.optimum import Optimum
from aega_core.study.constraint_parts import ConstraintParts
from aega_core.study.history import History
from aega_core.study.settings import Settings

# The default tolerance, as a fraction of the gap between the best value and a typical one.
_TOLERANCE_FRACTION = 0.05
# Splitting constraints into their parts evaluates formulas, so it is done for this many runs at most.
_MAX_SPLIT_COUNT = 2_000
# An end is unknown if it is uncertain by more than this fraction of the interval's length.
_MAX_CUT_ERROR = 0.3
# An uncertainty below this fraction of the range does not count, even for an interval of length 0.
_MIN_CUT_ERROR = 2e-3
# Within this fraction of an end's distance, a run that breaks an active constraint is no sign of a jump.
_MIN_JUMP_FRACTION = 0.1


@dataclass(frozen=True, eq=False)
class PeakWidths:
    """Per optimum and variable, the estimated interval in which that variable can move.

    Inside it, the run does not fail, the point stays feasible, and its value worsens by less than
    `tolerance`. The arrays have shape (optima, variables), and hold NaN where the width is unknown, and for
    choices, fixed variables and inactive ones.

    Attributes:
        low, high: the interval's ends while the other variables are held, in the user's units. Those of
            a periodic variable may lie beyond its bounds.
        share: its length as a fraction of the variable's range, on the log scale for a log variable.
        following_low, following_high, following_share: the same, where the other variables may follow.
        reasons: per optimum, why some of its widths are unknown; "" if all are known.
    """

    tolerance: float
    low: Floats
    high: Floats
    share: Floats
    following_low: Floats
    following_high: Floats
    following_share: Floats
    reasons: list[str]


def peak_widths(study: ReadableStudy, *, tolerance: float | None = None) -> PeakWidths:
    """Estimate the width of each of `study.optima()` from the evaluations already made.

    Args:
        tolerance: how much worse the value may get. The default is 5% of the gap between the best
            value and the median of the random samples.

    Raises:
        ValueError: the tolerance is not a positive number.
    """
    return estimate_widths(study.optima(), study.settings, study.history(), tolerance)


def estimate_widths(
    optima: Sequence[Optimum], settings: Settings, history: History, tolerance: float | None
) -> PeakWidths:
    """`peak_widths` for a caller that has read the study already."""
    if tolerance is None:
        tolerance = _compute_default_tolerance(optima, history)
    elif not (isinstance(tolerance, numbers.Real) and 0 < tolerance < math.inf):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}")
    space = settings.space
    x = np.reshape([optimum.x for optimum in optima], (-1, len(space.names)))
    held, following = np.full((2, 2, len(x), space.dimensions), np.nan)
    reason = "a trade-off has no single value" if settings.objectives else "its runs all have one value"
    reasons: list[str] = [reason * (not space.unordered.all())] * len(x)
    if len(optima) and not space.unordered.all() and tolerance > 0 and not settings.objectives:
        table = _RunTable(optima, settings, history)
        for index in range(len(optima)):
            estimator = _WidthEstimator(table, index, tolerance)
            held[:, index], following[:, index], reasons[index] = estimator.estimate_distances()
        if any(optimum.flat for optimum in optima):
            _widen_along_curves(following, optima, x, settings, history)
    return PeakWidths(
        float(tolerance), *_to_intervals(space, x, held), *_to_intervals(space, x, following), reasons
    )


class _RunTable:
    """The study's finished runs within the space, and which optimum each is nearest to."""

    def __init__(self, optima: Sequence[Optimum], settings: Settings, history: History) -> None:
        space = settings.space
        self.settings, self.history, self.optima = settings, history, optima
        self.centres = space.to_unit(np.array([optimum.x for optimum in optima]))
        self.ids = np.flatnonzero((np.isfinite(history.values) | history.failed) & ~history.outside)
        self.u, self.values = space.to_unit(history.x[self.ids]), history.values[self.ids]
        self.is_failed = np.isnan(self.values)
        is_met = settings.compute_excess(history.constraints[self.ids]) <= 0
        self.is_feasible = is_met.all(axis=1) & ~self.is_failed
        self.parts = ConstraintParts.for_estimates(settings, history)
        is_always_met = is_met[~self.is_failed].all(axis=0) & (settings.tolerances > 0)
        self.is_always_met = is_always_met[self.parts.get_constraint_indices(settings)]
        self.own_rows = dict(_assign_rows(space.geometry, self.u, self.centres))
        self.flat_groups = {index: group for group in group_flat_optima(optima) for index in group}


class _WidthEstimator:
    """For one optimum, estimates distances in the unit cube. They have shape (2, axes), for down and up."""

    def __init__(self, table: _RunTable, index: int, tolerance: float) -> None:
        self._table, self._index, self._tolerance = table, index, tolerance
        self._settings, self._optimum, self._centre = (
            table.settings,
            table.optima[index],
            table.centres[index],
        )
        self._geometry = geometry = table.settings.space.geometry
        self._axes = geometry.get_active_mask(self._centre) & ~geometry.unordered
        self._bounds = self._limits = np.where(geometry.periodic, 0.5, [self._centre, 1 - self._centre])
        self._feasible_range = None
        if table.settings.constraints:
            self._feasible_range = FeasibleRange(self._optimum.x, table.settings, table.history, table.parts)
            self._limits = self._feasible_range.cut_distances(self._bounds)

    def estimate_distances(self) -> tuple[Floats, Floats, str]:
        """The held distances, the following ones, and why some are unknown."""
        centre, geometry, axes = self._centre, self._geometry, self._axes
        distances, is_blocked = self._fit_distances(np.zeros((0, axes.sum()))), np.zeros_like(axes)
        if self._table.is_failed.any() and np.isfinite(distances).any():
            distances, is_blocked = self._exclude_failures(distances)
        held, following = np.where(is_blocked, np.nan, distances)
        held, is_refuted = check_held(
            self._cut_at_constraints(held), centre, geometry, self._select_axis_runs()
        )
        if axes.sum() == 1:
            following = held
        else:
            own_runs = self._build_runs(self._table.own_rows[self._index])
            following = check_following(following + (np.nan if is_refuted else 0), centre, geometry, own_runs)
            following = np.where(np.isnan(following), np.nan, np.fmax(held, following))
        reason = "the runs around it fit no smooth peak" if is_refuted else "too few runs lie around it"
        if is_blocked.any():
            reason = "runs fail nearby, and the edge of that region is not known"
        return held, following, reason * bool(np.isnan(held + following)[:, axes].any())

    def _fit_distances(self, failure_normals: Floats) -> Floats:
        """Shape (2, 2, axes), held and following. A run fails where a normal times its offset exceeds 1."""
        table, choices = self._table, self._geometry.unordered
        distances = self._fit_rows(table.own_rows[self._index], failure_normals)
        # No valley parts the optima of one curve, so one with too few runs can borrow from the others.
        group = [
            i for i in table.flat_groups[self._index] if (table.centres[i] == self._centre)[choices].all()
        ]
        if len(group) > 1 and np.isnan(distances[..., self._axes]).any():
            rows = np.concatenate([table.own_rows[index] for index in group])
            distances = np.where(np.isnan(distances), self._fit_rows(rows, failure_normals), distances)
        return distances

    def _fit_rows(self, rows: Ints, failure_normals: Floats) -> Floats:
        table, axes, rows = self._table, self._axes, rows[~self._table.is_failed[rows]]
        offsets = self._geometry.compute_offset(self._centre, table.u[rows])[:, axes]
        if len(table.parts.extra_columns):
            nearest = np.argsort(np.linalg.norm(offsets, axis=1))[:_MAX_SPLIT_COUNT]
            rows, offsets = rows[nearest], offsets[nearest]
        has_limits = self._feasible_range and self._feasible_range.is_complete
        peak: PeakData | None = PeakData(
            bound_distances=self._bounds[:, axes],
            offsets=offsets,
            loss=self._compute_loss(rows),
            constraints=table.parts.compute_columns(self._settings, table.history, table.ids[rows]),
            noisy=self._settings.noisy,
            feasible_distances=self._limits[:, axes] if has_limits else None,
        )
        distances = np.full((2, 2, len(axes)), np.nan)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # values may overflow
            if peak and table.is_always_met.any():
                peak = pin_to_hyperplanes(peak, table.is_always_met)
            if peak and axes.any():
                constraints = np.hstack([peak.constraints, peak.offsets @ failure_normals.T - 1])
                distances[..., axes] = estimate_extents(replace(peak, constraints=constraints))
        return distances

    def _cut_at_constraints(self, held: Floats) -> Floats:
        """An end is unknown if the constraint that sets it may as well lie much farther out."""
        if self._feasible_range is None:
            return held
        held = np.minimum(held, self._limits)
        beyond = held + np.maximum(_MAX_CUT_ERROR * held.sum(axis=0), _MIN_CUT_ERROR)
        is_cut = np.isclose(held, self._limits) & (beyond < self._bounds) & (self._geometry.levels == 0)
        is_vague = is_cut & self._feasible_range.is_feasible(beyond, deviation_count=-1)
        return np.where(is_vague | self._find_jumps(self._feasible_range, held), np.nan, held)

    def _find_jumps(self, feasible_range: FeasibleRange, held: Floats) -> Bools:
        """The axes beside whose `held` interval lies an infeasible run that the models do not explain."""
        table, rows = self._table, self._table.own_rows[self._index]
        rows = rows[~table.is_feasible[rows] & ~table.is_failed[rows]][-_MAX_SPLIT_COUNT:]
        offsets = self._geometry.compute_offset(self._centre, table.u[rows])
        reaches, ends = np.abs(offsets), np.where(offsets < 0, held[0], held[1])
        is_largest = reaches == reaches.max(axis=1, keepdims=True)
        is_inside = is_largest & (reaches < ends) & (reaches > _MIN_JUMP_FRACTION * ends)
        is_near = is_inside.any(axis=1)
        is_misjudged = feasible_range.find_misjudged(table.history.x[table.ids[rows[is_near]]])
        return np.asarray(is_inside[is_near][is_misjudged].any(axis=0))

    def _exclude_failures(self, distances: Floats) -> tuple[Floats, Bools]:
        """`distances` cut at the regions in which runs fail, and the axes on which the cut is unknown."""
        table, axes, choices = self._table, self._axes, self._geometry.unordered
        rows = np.flatnonzero((table.u[:, choices] == self._centre[choices]).all(axis=1))
        offsets, is_failed = (
            self._geometry.compute_offset(self._centre, table.u[rows])[:, axes],
            table.is_failed[rows],
        )
        extents = np.nan_to_num(np.fmax(*distances))[:, axes]
        boundary = FailureBoundary.fit(offsets[~is_failed], offsets[is_failed], float(extents.max()))
        if len(normals := boundary.summarize_regions(extents)):
            distances[1] = self._fit_distances(normals)[1]
        is_blocked = np.zeros_like(axes)
        distances[0][:, axes], is_blocked[axes] = boundary.cut_distances(
            distances[0][:, axes], _MAX_CUT_ERROR
        )
        return distances, is_blocked

    def _select_axis_runs(self) -> RunLosses:
        """A superset of the runs that differ from the optimum in one variable, and the forbidden levels."""
        centre, geometry, axes, u = self._centre, self._geometry, self._axes, self._table.u
        # Such a run shares one of any two coordinates, which is quick to test among a million.
        rows = np.flatnonzero((u[:, :2] == centre[:2]).any(axis=1) | (len(centre) == 1))
        runs = self._build_runs(rows[(u[np.ix_(rows, ~axes)] == centre[~axes]).all(axis=1)])
        if not (self._settings.formulas and (known := self._settings.formulas.known)):
            return runs
        # What a constraint on the variables forbids is never run: the level after each good run may be such.
        steps = np.eye(len(centre))[axes & (geometry.levels > 0)]
        is_start = (runs.loss <= 1) & (np.count_nonzero(runs.offsets, axis=1) == 1)
        starts = geometry.snapped(np.vstack([centre, centre + runs.offsets[is_start]]))[:, None]
        neighbours = geometry.move_to_indices(
            starts, geometry.get_indices(starts) + np.vstack([steps, -steps])
        )
        neighbours = neighbours.reshape(-1, len(centre))
        forbidden = geometry.compute_offset(centre, neighbours[~known.is_feasible_unit(neighbours)])
        return RunLosses(
            np.vstack([runs.offsets, forbidden]), np.r_[runs.loss, np.full(len(forbidden), np.inf)]
        )

    def _build_runs(self, rows: Ints) -> RunLosses:
        if self._settings.noisy:  # one noisy result contradicts nothing, but a failure does
            rows = rows[self._table.is_failed[rows]]
        loss = np.where(self._table.is_feasible[rows], self._compute_loss(rows), np.inf)
        return RunLosses(self._geometry.compute_offset(self._centre, self._table.u[rows]), loss)

    def _compute_loss(self, rows: Ints) -> Floats:
        with np.errstate(over="ignore"):
            return self._settings.sign * (self._optimum.value - self._table.values[rows]) / self._tolerance


def _widen_along_curves(
    following: Floats, optima: Sequence[Optimum], x: Floats, settings: Settings, history: History
) -> None:
    """A quadratic sees only a curve's tangent. But all of the curve that is known can be reached."""
    geometry, centres = settings.space.geometry, settings.space.to_unit(x)
    values = np.array([optimum.value for optimum in optima])
    for region in find_flat_regions(settings, history.x, history.values, history.constraints, x, values):
        axes = region.axes & ~geometry.unordered
        for index in region.optimum_indices:
            offsets = geometry.compute_offset(centres[index], region.points)[:, axes]
            extents = [-offsets.min(axis=0), offsets.max(axis=0)]
            following[:, index, axes] = np.fmax(following[:, index, axes], extents)


def _compute_default_tolerance(optima: Sequence[Optimum], history: History) -> float:
    has_value = np.isfinite(history.values)
    if not optima or not has_value.any():
        return math.nan
    # Local searches crowd the optima, so only the random samples tell what is typical.
    is_sample = has_value & ((history.kinds == "initial") | (history.kinds == "explore"))
    values = history.values[is_sample if is_sample.sum() >= 5 else has_value]
    return float(f"{_TOLERANCE_FRACTION * np.median(np.abs(values - optima[0].value)):.2g}")


def _assign_rows(geometry: Geometry, u: Floats, centres: Floats) -> Iterator[tuple[int, Ints]]:
    """For each centre, the rows of `u` that lie nearer to it than to any other with the same choices."""
    choices = geometry.unordered
    for options in np.unique(centres[:, choices], axis=0):
        indices, rows = (np.flatnonzero((v[:, choices] == options).all(axis=1)) for v in (centres, u))
        nearest = geometry.find_nearest(u[rows], centres[indices], 1)[:, 0]
        ends = np.cumsum(np.bincount(nearest, minlength=len(indices)))
        groups = np.split(rows[np.argsort(nearest, kind="stable")], ends[:-1])
        yield from zip(indices.tolist(), groups, strict=True)


def _to_intervals(space: Space, x: Floats, distances: Floats) -> tuple[Floats, Floats, Floats]:
    """Turn distances down and up in the cube, shape (2, optima, axes), into low, high and share."""
    geometry, centres, is_known = space.geometry, space.to_unit(x), np.isfinite(distances).all(axis=0)
    ends, lengths = np.tile(x, (2, 1, 1)), np.zeros(centres.shape)
    for side, sign in enumerate((-1, 1)):
        end = geometry.clip_to_cube(centres + sign * np.where(is_known, distances[side], 0))
        # A stepped variable stops at the last level within reach.
        indices = geometry.get_indices(end)
        overshoot = sign * (geometry.move_to_indices(end, indices) - end)
        end = geometry.move_to_indices(end, indices - sign * (overshoot > 1e-12))
        reached = sign * (end - centres)
        reached = np.where(reached < -1e-9, reached + 1, reached)  # across the seam of a periodic variable
        lengths += reached + geometry.get_step_lengths(end)[side] / 2
        ends[side] = _to_user_units(space, x, end, sign * reached)
    share = np.full(x.shape, np.nan)
    share[:, space.free] = np.where(is_known, np.minimum(lengths, 1), np.nan)
    low, high = np.where(np.isnan(share), np.nan, [np.minimum(ends[0], x), np.maximum(ends[1], x)])
    return low, high, share


def _to_user_units(space: Space, x: Floats, end: Floats, offsets: Floats) -> Floats:
    """The point `end` of the cube in the user's units, with periodic variables counted on from `x`."""
    point = space.from_unit(end)
    for axis in np.flatnonzero(space.geometry.periodic):
        column = space.free[axis]
        variable: Any = space.variables[space.names[column]]
        point[:, column] = x[:, column] + offsets[:, axis] * (variable.high - variable.low)
    return point
