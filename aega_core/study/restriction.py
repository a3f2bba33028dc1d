"""The restriction of one `ask`: variables with a given value, and variables with one value for all points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.points import parse_cell
from aega_core.problem.space import Space
from aega_core.problem.spelling import format_suggestion
from aega_core.problem.variables import is_number
from aega_core.study.options import validate_names


@dataclass(frozen=True, eq=False)
class Restriction:
    """Both arrays have shape (variables,).

    Attributes:
        fixed: each variable's value as in `Batch.x`, or NaN where it is not fixed.
        shared: whether all points must have one value of the variable, which is yet to be chosen.
    """

    fixed: Floats
    shared: Bools

    @classmethod
    def parse_arguments(cls, space: Space, fixed_params: Any, shared_variables: Any) -> Self | None:
        """Return None if the arguments restrict nothing, or raise a ValueError that names the wrong one."""
        if not isinstance(fixed_params, Mapping | None):
            raise ValueError(f'fixed_params must be a dict such as {{"lot": "B"}}, not {fixed_params!r}')
        params = space.expand_vectors(fixed_params or {}, "fixed_params")
        shared = space.expand_vectors(dict.fromkeys(validate_names("shared_variables", shared_variables)))
        if not params and not shared:
            return None
        for label, names in (("fixed_params", params), ("shared_variables", shared)):
            for name in names:
                if name not in space.variables:
                    hint = format_suggestion(str(name), [*space.declared, *space.names])
                    raise ValueError(f"{label} names {name}, which is no variable{hint}")
                for parent in space.variables[name].when or ():
                    if parent not in params and parent not in names:
                        raise ValueError(
                            f"{label} names {name}, whose `when` depends on {parent}: add that too"
                        )
        is_fixed = np.array([name in params for name in space.names])
        is_shared = np.array([name in shared for name in space.names])
        return cls(np.where(is_fixed, _parse_values(space, params), np.nan), is_shared & ~is_fixed)

    def bind_shared(self, point: Floats) -> Self:
        """This restriction with the shared variables fixed at their values in `point`."""
        return type(self)(np.where(self.shared, point, self.fixed), np.zeros_like(self.shared))

    def is_met_by(self, point: Floats) -> bool:
        """Whether `point` has the fixed values."""
        return bool(((point == self.fixed) | np.isnan(self.fixed)).all())

    def impose_values(self, x: Floats) -> Floats:
        """Return the rows `x` with the exact fixed values, which the unit cube keeps only up to rounding."""
        return np.where(np.isnan(self.fixed), x, self.fixed)

    def to_unit(self, space: Space) -> Floats:
        """`fixed` in the unit cube, shape (dimensions,)."""
        u = space.to_unit(self.impose_values(space.low[None]))[0]
        return np.asarray(np.where(np.isnan(self.fixed[space.free]), np.nan, u))


def _parse_values(space: Space, params: Mapping[str, Any]) -> Floats:
    """A row with these values, and the lower bounds of the other variables."""
    row, columns = space.low.copy(), {name: space.names.index(name) for name in params}
    for name, column in columns.items():
        number = parse_cell(name, space.variables[name], params[name], "fixed_params")
        row[column] = number if is_number(number) else np.nan
    is_outside, is_active = (
        space.get_outside_mask(row[None])[0],
        space.get_active_mask(space.normalize_points(row[None]))[0],
    )
    for name, column in columns.items():
        variable = space.variables[name]
        if is_outside[column] or np.isnan(row[column]):
            raise ValueError(f"fixed_params: {name} = {params[name]!r} is not a value of {variable}")
        if not is_active[column] and row[column] != space.low[column]:
            raise ValueError(
                f"fixed_params: {name} is inactive at these values, as its when is {variable.when}"
            )
    return np.asarray(space.normalize_points(row[None])[0])
