"""Which variables of an optimum sit on a bound."""

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.space import Space

# A local search that ends this fraction of the range from a bound, or nearer, was stopped by it.
_ON_BOUND = 1e-6


def find_variables_on_bound(space: Space, x: Floats) -> list[list[str]]:
    """For each row of `x`, the variables at an end of their range, where a wider range may do better.

    Choices and periodic variables have no ends. Fixed and inactive ones were not searched.
    """
    low, high = find_active_bounds(space, space.to_unit(x))
    return [[space.names[column] for column in space.free[row]] for row in low | high]


def find_active_bounds(space: Space, u: Floats) -> tuple[Bools, Bools]:
    """Which coordinates of cube points are on their lower bound, and which on their upper one."""
    geometry = space.geometry
    stepped, indices = geometry.levels > 0, geometry.get_indices(u)
    bounded = geometry.get_active_mask(u) & ~geometry.unordered & ~geometry.periodic
    low = np.where(stepped, indices == 0, u <= _ON_BOUND)
    high = np.where(stepped, indices == geometry.levels - 1, u >= 1 - _ON_BOUND)
    return low & bounded, high & bounded
