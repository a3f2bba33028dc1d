"""The filter by `peaks` and `within`, which every method and the listing share."""

import math

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.methods.protocol import Peaks


def select_requested(
    is_candidate: Bools, deficits: Floats, peaks: Peaks, within: float | None, tie: Floats | float = 0.0
) -> Bools:
    """Mark the rows that `peaks` and `within` request.

    Args:
        is_candidate: (n,), best row first; whether the row is a distinct, feasible optimum.
        deficits: (n,); the best row's fitness minus this row's, less any allowance for noise.
        tie: scalar or (n,); the largest deficit that `peaks="best"` accepts.

    Returns:
        (n,) mask.
    """
    is_selected = is_candidate & (deficits <= within) if within is not None else is_candidate.copy()
    if peaks == "best":
        is_selected &= deficits <= tie
    elif peaks != "all":
        is_selected &= np.cumsum(is_selected) <= peaks
    return is_selected


def compute_threshold(fitness: Floats, peaks: Peaks, within: float | None) -> float:
    """The fitness that a new optimum needs for `select_requested` to accept it, or -inf.

    Args:
        fitness: (n,), in any order; that of the known feasible optima.
    """
    threshold = float(fitness.max()) - within if within is not None and len(fitness) else -math.inf
    count = 1 if peaks == "best" else peaks
    if count != "all" and len(fitness) >= count:
        threshold = max(threshold, float(np.partition(fitness, -count)[-count]))
    return threshold
