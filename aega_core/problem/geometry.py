"""Distance and steps in the unit cube, whose axes may be stepped, periodic or switched off."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.conditions import ActivityCondition
from aega_core.problem.grids import EvenGrid, Grid
from aega_core.problem.neighbours import compute_squared_distances, find_nearest_high_dimensional
from aega_core.problem.symmetry import Symmetry
from aega_core.problem.variables import Choice, Variable

# With more axes than this, a k-d tree is slower than measuring all pairs by a matrix product.
_MAX_TREE_AXES = 16
# `nearest` solves at most this many assignment problems per point, so it is approximate among more rows.
_MAX_ALIGNED_ROWS = 128
# A lower bound below this fraction of the range is treated as zero.
_MIN_RELATIVE_SIZE = 1e-3


class Geometry:
    """The one owner of distance and steps. Points are rows (n, axes), or a single one (axes,).

    A stepped axis is cut into one cell per value: equal ones, unless the variable is `log`. An axis that
    is inactive by its `when` has its first value. No method changes its arguments, but one that has
    nothing to do may return them.

    Attributes:
        levels: per axis, its number of values, or 0 if it is continuous.
        unordered: per axis, whether it is a `Choice`.
        periodic: per axis, whether 0 and 1 are the same point.
        conditions: the `when` of all axes.
        symmetry: the interchangeable axes; false if there are none. Distances ignore their order.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        grids: Sequence[Grid | None],
        conditions: Sequence[ActivityCondition],
        interchangeable: Sequence[Ints] = (),
    ) -> None:
        self.levels = np.array([grid.count if grid else 0 for grid in grids], dtype=np.int64)
        self.unordered = np.array([isinstance(v, Choice) for v in variables], dtype=bool)
        self.periodic = np.array([getattr(v, "periodic", False) for v in variables], dtype=bool)
        self.conditions = tuple(conditions)
        self.symmetry = Symmetry(interchangeable, self.periodic)
        self._stepped, self._wraps = self.levels > 0, bool(self.periodic.any())
        self._any_stepped = bool(self._stepped.any())
        self._cells = np.maximum(self.levels, 1).astype(float)
        log = np.array([getattr(v, "log", False) for v in variables], dtype=bool)

        # On a log grid, the value with index k is (first + k) steps, and the axis is the log of that.
        self._log_grids = np.flatnonzero(log & self._stepped)
        log_grids = [grids[axis] for axis in self._log_grids.tolist()]
        self._first = np.array([grid.low / grid.step for grid in log_grids if isinstance(grid, EvenGrid)])
        self._log_margin = np.log1p(0.5 / self._first)
        self._log_span = np.log1p((self._cells[self._log_grids] - 0.5) / self._first) + self._log_margin

        self._inactive_point = self._get_cell_centres(np.zeros(len(variables))) * self._stepped
        rates = [
            _get_unit_resolution(variable, grid) for variable, grid in zip(variables, grids, strict=True)
        ]
        self._min_scales = np.array([_get_min_scale(variable) for variable in variables])
        self._resolution, self._decay = np.array(rates).reshape(-1, 2).T

    def clip_to_cube(self, u: Floats) -> Floats:
        """Bring points into the cube: wrapped on a periodic axis, and clipped on the others."""
        clipped: Floats = np.minimum(np.maximum(u, 0.0), 1.0)
        # The second remainder turns the 1.0 that a tiny negative number gives into 0.0.
        return np.where(self.periodic, u % 1.0 % 1.0, clipped) if self._wraps else clipped

    def snapped(self, u: Floats) -> Floats:
        """The canonical form of each point: in the cube, at cell centres, and with inactive axes reset."""
        u = self.clip_to_cube(u)
        if self._any_stepped:
            u = np.where(self._stepped, self._get_cell_centres(self._get_cell_indices(u)), u)
        return self._reset_inactive(u)

    def get_active_mask(self, u: Floats) -> Bools:
        """Whether each coordinate is active, given the point's other coordinates."""
        active = np.ones(u.shape, dtype=bool)
        for axis, choice, allowed in self.conditions:
            is_log = len(self._log_grids) and choice in self._log_grids
            position = self.get_indices(u)[..., choice] if is_log else u[..., choice] * len(allowed)
            option = np.clip(position, 0, len(allowed) - 1).astype(np.int64)
            active[..., axis] &= active[..., choice] & allowed[option]
        return active

    def canonicalize(self, points: Floats) -> Floats:
        """Sort the interchangeable members of each point, so that permutations become equal."""
        return self.symmetry.canonicalize(self._reset_inactive(points)) if self.symmetry.sets else points

    def align(self, points: Floats, reference: Floats) -> Floats:
        """Permute each point's interchangeable members to lie nearest to `reference`.

        The two are broadcast, except that without symmetry `points` is returned as it is.
        """
        if not self.symmetry.sets:
            return points
        return self.symmetry.align(self._reset_inactive(points), self._reset_inactive(reference))

    def compute_offset(self, origin: Floats, u: Floats) -> Floats:
        """The shortest vector from `origin` to any permutation of `u`. The two are broadcast."""
        difference = self._reset_inactive(self.align(u, origin)) - self._reset_inactive(origin)
        return difference - np.rint(difference) * self.periodic if self._wraps else difference

    def compute_distances(self, a: Floats, b: Floats) -> Floats:
        """The distance from each row of `a` to each row of `b`, shape (len(a), len(b))."""
        a, b = self._reset_inactive(np.atleast_2d(a)), self._reset_inactive(np.atleast_2d(b))
        if not self.symmetry.is_sortable:
            distances = [np.linalg.norm(self.compute_offset(point, b), axis=1) for point in a]
            return np.reshape(distances, (len(a), len(b)))
        a, b = self.canonicalize(a), self.canonicalize(b)
        if not self._wraps:
            squares = compute_squared_distances(a, b)
            return np.sqrt(squares, out=squares)
        squares = compute_squared_distances(a[:, ~self.periodic], b[:, ~self.periodic])
        for axis in np.flatnonzero(self.periodic):
            difference = a[:, axis, None] - b[:, axis]
            squares += (difference - np.rint(difference)) ** 2
        return np.asarray(np.sqrt(squares))

    def build_tree(self, points: Floats, **options: Any) -> Any:
        """A `KDTree` that measures as `distances` does, for snapped points, but without the symmetry."""
        from scipy.spatial import KDTree

        if not self._wraps:
            return KDTree(self._reset_inactive(points), **options)
        return KDTree(
            self._reset_inactive(self.clip_to_cube(points)), boxsize=self.periodic.astype(float), **options
        )

    def find_nearest(self, points: Floats, among: Floats, count: int, within: float = math.inf) -> Ints:
        """Per point, its `count` nearest rows of `among`, nearest first; -1 where no more lie `within`."""
        if not len(among) or not len(points):
            return np.full((len(points), count), -1)
        if not self.symmetry.is_sortable:
            return self._find_nearest_aligned(points, among, count, within)
        points, among = self.canonicalize(points), self.canonicalize(among)
        if not 0 < len(self.levels) <= _MAX_TREE_AXES:
            return find_nearest_high_dimensional(
                self._embed_periodic(points), self._embed_periodic(among), count, within
            )
        tree = self.build_tree(among, balanced_tree=False, compact_nodes=False)
        rows = tree.query(self._reset_inactive(points), count, distance_upper_bound=within)[1]
        return np.asarray(np.where(rows < len(among), rows, -1).reshape(len(points), count))

    def get_step_lengths(self, u: Floats) -> tuple[Floats, Floats]:
        """The lengths of one step down and of one step up each axis, or 0 where it is continuous."""
        down = up = np.broadcast_to(self._stepped / self._cells, u.shape)
        if len(logs := self._log_grids):
            down, up, values = down.copy(), up.copy(), self._first + self.get_indices(u)[..., logs]
            down[..., logs] = np.log1p(1 / np.maximum(values - 1, self._first)) / self._log_span
            up[..., logs] = np.log1p(1 / values) / self._log_span
        return down, up

    def get_indices(self, u: Floats) -> Ints:
        """Which of its values each stepped axis holds, from 0. A continuous axis gives 0."""
        return self._get_cell_indices(self.clip_to_cube(u)).astype(np.int64)

    def move_to_indices(self, u: Floats, indices: Ints | Floats) -> Floats:
        """`u` with its stepped axes moved to whole-numbered `indices`, clipped or wrapped.

        The two are broadcast. Inactive axes move too; snapping resets them.
        """
        cells = np.minimum(np.maximum(indices, 0), self._cells - 1)
        if self._wraps:
            cells = np.where(self.periodic, indices % self._cells, cells)
        return np.where(self._stepped, self._get_cell_centres(cells), u)

    def get_resolution(self, u: Floats) -> Floats:
        """The length on each axis of the user's `resolution` at `u`, or 0 where none was given."""
        return np.asarray(self._resolution * np.exp(-self._decay * u))

    def get_axis_scales(self, u: Floats) -> Floats:
        """Per axis, the length over which a model may hold: a positive variable's own value, or 1."""
        return np.asarray(np.minimum(u + self._min_scales, 1.0))

    def enumerate_points(self) -> Floats:
        """Every distinct point of a space without continuous axes."""
        conditional = {condition.variable: None for condition in self.conditions}
        points = self._inactive_point[None, :]
        for axis in [*(a for a in range(len(self.levels)) if a not in conditional), *conditional]:
            counts = np.where(self.get_active_mask(points)[:, axis], self.levels[axis], 1)
            points = np.repeat(points, counts, axis=0)
            indices = self.get_indices(points)
            indices[:, axis] = np.arange(len(points)) - np.repeat(np.cumsum(counts) - counts, counts)
            points = self.move_to_indices(points, indices)
        return points

    def _find_nearest_aligned(self, points: Floats, among: Floats, count: int, within: float) -> Ints:
        """`nearest` by branch and bound: rows are aligned in the order of a lower bound of their distance."""
        features = [self.symmetry.compute_invariants(self._reset_inactive(rows)) for rows in (points, among)]
        found = np.full((len(points), count), -1)
        for index, point in enumerate(points):
            bounds = np.linalg.norm(features[1] - features[0][index], axis=1)
            rows = np.argsort(bounds, kind="stable")[: max(count, _MAX_ALIGNED_ROWS)]
            distances = np.full(len(rows), np.inf)
            distances[:count] = np.linalg.norm(self.compute_offset(point, among[rows[:count]]), axis=1)
            rest = slice(count, np.searchsorted(bounds[rows], min(distances[:count].max(), within)))
            distances[rest] = np.linalg.norm(self.compute_offset(point, among[rows[rest]]), axis=1)
            order = np.argsort(distances, kind="stable")[:count]
            found[index, : len(order)] = np.where(distances[order] < within, rows[order], -1)
        return found

    def _embed_periodic(self, u: Floats) -> Floats:
        """Centred, and with each periodic axis as a circle, on which the chord stands in for the arc."""
        u = self._reset_inactive(u)
        if not self._wraps:
            return u - 0.5
        angles = math.tau * u[:, self.periodic]
        return np.hstack([u[:, ~self.periodic] - 0.5, np.cos(angles) / math.tau, np.sin(angles) / math.tau])

    def _reset_inactive(self, u: Floats) -> Floats:
        return np.where(self.get_active_mask(u), u, self._inactive_point) if self.conditions else u

    def _get_cell_indices(self, u: Floats) -> Floats:
        cells: Floats = np.floor(u * self._cells)
        if len(self._log_grids):
            logs = u[..., self._log_grids] * self._log_span - self._log_margin
            cells[..., self._log_grids] = np.maximum(np.rint(self._first * np.expm1(logs)), 0)
        np.minimum(cells, self._cells - 1, out=cells)
        return cells

    def _get_cell_centres(self, cells: Floats) -> Floats:
        centres: Floats = (cells + 0.5) / self._cells
        if len(self._log_grids):
            logs = np.log1p(cells[..., self._log_grids] / self._first)
            centres[..., self._log_grids] = (logs + self._log_margin) / self._log_span
        return centres


def _get_min_scale(variable: Any) -> float:
    """The lower bound as a fraction of the range, if the variable is positive and on a linear scale."""
    if getattr(variable, "low", 0) <= 0 or variable.log or getattr(variable, "periodic", False):
        return 1.0
    return float(max(variable.low / (variable.high - variable.low), _MIN_RELATIVE_SIZE))


def _get_unit_resolution(variable: Any, grid: Grid | None) -> tuple[float, float]:
    """A variable's resolution as a length at the axis' start, and the rate at which that shrinks."""
    if getattr(variable, "resolution", None) is None:
        return 0.0, 0.0
    start, end = variable.low, variable.high
    if isinstance(grid, EvenGrid):
        end = start + (grid.count - 0.5) * grid.step
        start = start / (1 + grid.step / 2 / start) if variable.log else start - grid.step / 2
    if not variable.log:
        return variable.resolution / (end - start), 0.0
    span = float(np.log(end) - np.log(start))
    return variable.resolution / (start * span), span
