"""The edge of the core: user's units and types on one side, the unit cube on the other."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aega_core.arrays import Bools, Floats
from aega_core.problem.conditions import ActivityCondition, count_points, parse_conditions
from aega_core.problem.geometry import Geometry
from aega_core.problem.grids import Catalogue, EvenGrid, Grid, create_grid
from aega_core.problem.interchangeable import parse_sets, resolve_members
from aega_core.problem.points import parse_points
from aega_core.problem.symmetry import Symmetry
from aega_core.problem.variables import Integer, Ordered, Real, Variable, get_indexed_options
from aega_core.problem.vectors import expand_variables, expand_vectors

Points = ArrayLike | Sequence[Mapping[str, Any]] | Mapping[str, Any]

# Large tables are processed in blocks of this many numbers, to avoid a full copy.
_BLOCK_SIZE = 2**18
# A number outside the space must still fit an integer column.
_MAX_MAGNITUDE = 2.0**62


class Space:
    """Named variables, and their map to a unit cube that leaves the fixed ones out.

    A row of numbers, `x`, holds each variable's value, but the index for a `Choice` or an `Ordered` of texts.

    Attributes:
        declared: name → variable, as the user gave them.
        variables: name → variable, one per column. The elements of a vector `t` are `t[0]`, `t[1]`, ….
        vectors: a vector's name → the names of its elements.
        interchangeable: the sets of that setting, as declared.
        symmetry: the same, for rows of `x`.
        low, high: per column, the least and the greatest number that it can hold.
        free: the column of each cube axis.
        dimensions: how many variables are not fixed.
        geometry: distance and steps in the cube.
        levels: per cube axis, its number of values, or 0 if it is continuous.
        unordered: per cube axis, whether it is a `Choice`.
        size: the number of distinct points, or None if there is no end to them.
    """

    def __init__(self, description: SpaceLike, interchangeable: Any = None) -> None:
        self.declared = _parse_variables(description)
        self.variables, self.vectors = expand_variables(self.declared)
        self.names = tuple(self.variables)
        kinds = list(self.variables.values())
        grids = [create_grid(variable) for variable in kinds]
        self.low, self.high = np.array([_get_bounds(*pair) for pair in zip(kinds, grids, strict=True)]).T
        self.free = np.flatnonzero(self.high > self.low)
        self.dimensions = len(self.free)

        self._conditions = parse_conditions(self.variables)
        axes = {column: axis for axis, column in enumerate(self.free.tolist())}
        self.interchangeable = parse_sets(interchangeable, self.vectors)
        columns = {name: column for column, name in enumerate(self.names)}
        sets = [
            np.array([[columns[name] for name in member] for member in members])
            for members in resolve_members(self.interchangeable, self.variables, self.vectors)
        ]
        sets = [indices[:, np.isin(indices[0], self.free)] for indices in sets]
        self.symmetry = Symmetry(sets, np.zeros(len(kinds), dtype=bool))
        self.geometry = Geometry(
            [kinds[column] for column in axes],
            [grids[column] for column in axes],
            _map_conditions_to_axes(self._conditions, axes),
            [np.searchsorted(self.free, indices) for indices in sets],
        )
        self.levels, self.unordered = self.geometry.levels, self.geometry.unordered
        self.size = (
            count_points(self.levels.tolist(), self.geometry.conditions) if self.levels.all() else None
        )

        # Whole numbers, one apart, are mapped all at once. The other grids take a call each.
        self._has_unit_step = np.array([_is_unit_grid(*pair) for pair in zip(kinds, grids, strict=True)])
        self._grids = {column: g for column, g in enumerate(grids) if g and not self._has_unit_step[column]}
        self._axis_grids = {axes[column]: g for column, g in self._grids.items() if column in axes}
        self._periods = {
            column: v.high - v.low
            for column, v in enumerate(kinds)
            if isinstance(v, Real) and v.periodic and column in axes
        }
        self._active_values = [
            grid.get_values(np.flatnonzero(allowed).astype(float))
            for _, parent, allowed in self._conditions
            if (grid := grids[parent])
        ]
        self._is_numeric = np.array([get_indexed_options(variable) is None for variable in kinds])
        self._is_log = np.array([getattr(variable, "log", False) for variable in kinds])
        self._stepped = self.levels > 0
        self._any_stepped = bool(self._stepped.any())
        self._log = np.flatnonzero([getattr(kinds[c], "log", False) and not grids[c] for c in axes])
        self._floor, self._ceiling = self.low[self.free], self.high[self.free]
        self._origin, end = self._floor.copy(), self._ceiling.copy()
        self._origin[self._log], end[self._log] = np.log(self._origin[self._log]), np.log(end[self._log])
        self._span = end - self._origin

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Space)
            and list(self.declared.items()) == list(other.declared.items())
            and self.interchangeable == other.interchangeable
        )

    def __repr__(self) -> str:
        return f"Space({self.declared!r})"

    def from_unit(self, u: Floats) -> Floats:
        """Map cube points (n, dimensions) to user's units (n, variables), as `geometry.snapped` sees them."""
        if self._periods:
            u = self.geometry.clip_to_cube(u)
        free: Floats = self._origin + u * self._span
        if len(self._log):
            free[:, self._log] = np.exp(free[:, self._log])
        free = np.where(u >= 1, self._ceiling, np.where(u <= 0, self._floor, free))
        np.minimum(np.maximum(free, self._floor), self._ceiling, out=free)
        if self._periods:
            free = np.where(self.geometry.periodic & (free == self._ceiling), self._floor, free)
        if self._any_stepped:
            indices = self.geometry.get_indices(u).astype(float)
            free = np.where(self._stepped & (u < 1), self._floor + indices, free)
            for axis, grid in self._axis_grids.items():
                free[:, axis] = grid.get_values(indices[:, axis])
        if self.geometry.conditions:
            free = np.where(self.geometry.get_active_mask(u), free, self._floor)
        if self.dimensions == len(self.names):
            return free
        x: Floats = np.tile(self.low, (len(u), 1))
        x[:, self.free] = free
        return x

    def to_unit(self, x: Floats) -> Floats:
        """Map points in user's units (n, variables) to the cube (n, dimensions)."""
        u = np.empty((len(x), self.dimensions))
        for rows in self._split_blocks(len(x)):
            free = x[rows][:, self.free].astype(float, copy=False)
            free[:, self._log] = np.log(free[:, self._log])
            u[rows] = np.clip((free - self._origin) / self._span, 0.0, 1.0)
            if self._any_stepped:
                indices = np.rint(free - self._floor)
                for axis, grid in self._axis_grids.items():
                    indices[:, axis] = grid.find_nearest_indices(free[:, axis])
                u[rows] = self.geometry.move_to_indices(u[rows], indices)
        return u

    def to_unit_unclipped(self, x: Floats) -> Floats:
        """As `to_unit`, but linear beyond the bounds and between a grid's values."""
        u, values = self.to_unit(x), x[:, self.free]
        nearest = self.from_unit(u)[:, self.free]
        for axis in np.flatnonzero(self.get_outside_mask(x)[:, self.free].any(axis=0)):
            grid = self._grids.get(column := int(self.free[axis]))
            if isinstance(grid, Catalogue):
                u[:, axis] = (grid.interpolate_indices(values[:, axis]) + 0.5) / grid.count
                continue
            scale: Any = np.log if self._is_log[column] else np.asarray
            ends = self.to_unit(np.array([self.low, self.high]))[:, axis]
            span = scale(self.high[column]) - scale(self.low[column])
            length = 1.0 if not self.levels[axis] else ends[1] - ends[0]
            change = (scale(values[:, axis]) - scale(nearest[:, axis])) / span * length
            if self.geometry.periodic[axis]:
                change -= np.rint(change)
            u[:, axis] += change
        return u

    def get_active_mask(self, x: Floats) -> Bools:
        """Whether each variable is active at each point (n, variables), given its `when`."""
        active = np.ones(x.shape, dtype=bool)
        for (column, parent, _), values in zip(self._conditions, self._active_values, strict=True):
            active[:, column] &= active[:, parent] & np.isin(x[:, parent], values)
        return active

    def to_params(self, x: Floats) -> list[dict[str, Any]]:
        """One dict per row of `x`, holding floats, ints, levels and chosen options. A vector is a list."""
        rows = self.to_flat_params(x)
        return list(map(self.nest_vectors, rows)) if self.vectors else rows

    def nest_vectors(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """Gather a dict with one entry per column into one with a list per vector."""
        return {
            name: [entries[element] for element in self.vectors[name]]
            if name in self.vectors
            else entries[name]
            for name in self.declared
        }

    def expand_vectors(self, entries: Mapping[str, Any], label: str = "params") -> dict[str, Any]:
        """Replace a vector's entry, a list or one value for all its elements, by one entry per element."""
        return expand_vectors(entries, self.vectors, label, broadcast=True)

    def to_flat_params(self, x: Floats) -> list[dict[str, Any]]:
        """As `params`, with one entry per column."""
        columns = self.to_columns(x).values()
        return [dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True)]

    def to_columns(self, x: Floats) -> dict[str, list[Any]]:
        """Each variable's values, typed as in `params`."""
        return {
            name: _convert_column(v, column)
            for (name, v), column in zip(self.variables.items(), x.T, strict=True)
        }

    def validate_points(self, points: Points, label: str = "x", *, allow_outside: bool = False) -> Floats:
        """Read rows of numbers, dicts of params, a frame or series as an (n, variables) array.

        Periodic values are wrapped, a grid's values lose their rounding error, and an inactive variable
        gets its fixed value. An array that needs none of this is returned, not copied.

        Raises:
            ValueError: starting with `label`, if the shape is wrong or a point lies outside the space.
                With `allow_outside`, only for a number that `is_storable` refuses.
        """
        x = given = parse_points(points, self.variables, label, self.vectors)
        for rows in self._split_blocks(len(x)):
            block = self.normalize_points(given[rows])
            if (wrong := ~self.is_storable(block) if allow_outside else self._check_outside(block)).any():
                row, column = np.argwhere(wrong)[0] + (rows.start, 0)
                name = self.names[column]
                raise ValueError(
                    f"{label}[{row}]: {name} = {given[row, column]} is not a value of {self.variables[name]}"
                )
            if not np.array_equal(block, given[rows]):
                x = given.copy() if x is given else x
                x[rows] = block
        return x

    def get_outside_mask(self, x: Floats) -> Bools:
        """Which numbers of `x` (n, variables) `checked` would refuse."""
        return self._check_outside(self.normalize_points(x))

    def find_outside_rows(self, x: Floats) -> Bools:
        """Whether each row of `x`, as `checked` returns it, has a number outside the space."""
        blocks = [self._check_outside(x[rows]).any(axis=1) for rows in self._split_blocks(len(x))]
        return np.concatenate([np.zeros(0, dtype=bool), *blocks])

    def is_storable(self, x: Floats) -> Bools:
        """Which numbers of `x` (n, variables) a run can have had, be it outside the space."""
        is_number = self._is_numeric & (np.abs(x) < _MAX_MAGNITUDE) & ((x > 0) | ~self._is_log)
        return np.asarray(~self.get_outside_mask(x) | is_number)

    def normalize_points(self, x: Floats) -> Floats:
        """`x` with periodic values wrapped, grid values exact and inactive values reset. Never raises."""
        if not (self._periods or self._grids or self._conditions):
            return x
        x = x.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            for column, period in self._periods.items():
                low, values = self.low[column], x[:, column]
                beyond = (values < low) | (values >= low + period)
                values[beyond] = low + (values[beyond] - low) % period
                tolerance = self._grids[column].get_tolerance(values) if column in self._grids else 0.0
                values[values >= low + period - tolerance] = low
            for column, grid in self._grids.items():
                values = x[:, column]
                nearest = grid.get_values(grid.find_nearest_indices(values))
                x[:, column] = np.where(
                    np.abs(nearest - values) <= grid.get_tolerance(nearest), nearest, values
                )
        return np.where(self.get_active_mask(x), x, self.low) if self._conditions else x

    def _check_outside(self, x: Floats) -> Bools:
        wrong: Bools = ~((x >= self.low) & (x <= self.high))
        if self._has_unit_step.any():
            wrong |= self._has_unit_step & (x != np.rint(x))
        with np.errstate(over="ignore"):
            for column, grid in self._grids.items():
                wrong[:, column] |= x[:, column] != grid.get_values(grid.find_nearest_indices(x[:, column]))
        return wrong

    def _split_blocks(self, count: int) -> list[slice]:
        rows = max(1, _BLOCK_SIZE // len(self.names))
        return [slice(start, start + rows) for start in range(0, count, rows)]


SpaceLike = Space | Mapping[str, Variable | Sequence[float]] | Iterable[Variable | Sequence[float]]


def _get_bounds(variable: Any, grid: Grid | None) -> tuple[float, float]:
    if grid is None:
        return variable.low, variable.high
    return grid.low, float(grid.get_values(np.array([grid.count - 1], dtype=float))[0])


def _is_unit_grid(variable: Variable, grid: Grid | None) -> bool:
    return isinstance(grid, EvenGrid) and not isinstance(variable, Real) and grid.step == 1


def _map_conditions_to_axes(
    conditions: list[ActivityCondition], axes: dict[int, int]
) -> list[ActivityCondition]:
    """The conditions without fixed variables. A fixed choice passes on its own conditions."""
    own: dict[int, list[tuple[int, Bools]]] = {}
    for column, choice, allowed in conditions:
        own.setdefault(column, []).extend([(choice, allowed)] if choice in axes else own.get(choice, []))
    return [
        ActivityCondition(axes[column], axes[choice], allowed)
        for column, needs in own.items()
        if column in axes
        for choice, allowed in needs
    ]


def _convert_column(variable: Variable, column: Floats) -> list[Any]:
    if (options := get_indexed_options(variable)) is not None:
        return [options[int(index)] for index in column]
    values: list[Any] = column.astype(float).tolist()
    # A run outside the space keeps its number, which may be no level and no integer.
    if isinstance(variable, Ordered):
        levels = {level: level for level in variable.levels}
        return [levels.get(value, value) for value in values]
    if isinstance(variable, Integer):
        return [int(value) if value.is_integer() else value for value in values]
    return values


def _parse_variables(description: SpaceLike) -> dict[str, Variable]:
    if isinstance(description, Space):
        return dict(description.declared)
    if isinstance(description, str) or not isinstance(description, Iterable):
        raise ValueError(f"space must be a list of (low, high) or a dict of variables, not {description!r}")
    if not isinstance(description, Mapping):
        return _parse_variables({f"x{index}": entry for index, entry in enumerate(description)})
    if not description:
        raise ValueError("space must hold at least one variable")
    return {name: _parse_variable(name, entry) for name, entry in description.items()}


def _parse_variable(name: object, entry: Any) -> Variable:
    if not isinstance(name, str) or not name:
        raise ValueError(f"a variable's name must be non-empty text, not {name!r}")
    if isinstance(entry, Variable):
        return entry
    try:
        low, high = entry
    except TypeError, ValueError:
        raise ValueError(
            f"variable {name}: give (low, high), Real, Integer, Ordered or Choice, not {entry!r}"
        ) from None
    try:
        return Real(low, high)
    except ValueError as error:
        raise ValueError(f"variable {name}: {error}") from None
