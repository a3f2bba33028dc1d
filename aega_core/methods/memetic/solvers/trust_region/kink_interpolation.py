"""The maximum at a kink in one dimension: the intersection of the secant lines on its two sides."""

from typing import NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.solvers.trust_region import settings


class KinkStep(NamedTuple):
    """A bound on the gain at the kink, and the offset from the centre to evaluate next."""

    gain: float
    offset: float


def interpolate_kink(offsets: Floats, changes: Floats) -> KinkStep | None:
    """Return a step if the points show a kink in an interval next to the centre.

    Args:
        offsets: shape (points,), including the centre at 0.
        changes: shape (points,), each point's fitness minus the centre's.
    """
    order = np.argsort(offsets)
    x, y = offsets[order], changes[order]
    centre = int(np.abs(x).argmin())
    left, right = (
        _test_interval(x, y, index) if 1 <= index < len(x) - 2 else None for index in (centre - 1, centre)
    )
    if left is None and right is None:
        return None
    # An interval without enough points beyond it may also contain the maximum, so it is bisected.
    left = left or KinkStep(
        float(y[centre + 1] / x[centre + 1] * x[centre - 1] / 2), float(x[centre - 1] / 2)
    )
    right = right or KinkStep(
        float(y[centre - 1] / x[centre - 1] * x[centre + 1] / 2), float(x[centre + 1] / 2)
    )
    return max(left, right)


def _test_interval(x: Floats, y: Floats, index: int) -> KinkStep | None:
    """Return the step to a kink between the sorted points `index` and `index + 1`, if there is one."""
    slopes = np.diff(y) / np.diff(x)
    curvatures = np.abs(np.diff(slopes) / (x[2:] - x[:-2]))  # at the interior points
    left_slope, right_slope, (left, right) = slopes[index - 1], slopes[index + 1], x[index : index + 2]
    outer_curvatures = np.r_[curvatures[: index - 1][-1:], curvatures[index + 1 :][:1]]
    if not (left_slope > 0 > right_slope and len(outer_curvatures)):
        return None
    if not settings.KINK_SHARPNESS * outer_curvatures.max() < curvatures[index - 1 : index + 1].max():
        return None
    slope_jump = left_slope - right_slope
    position = min(
        max(left + (y[index + 1] - y[index] - right_slope * (right - left)) / slope_jump, left), right
    )
    # The sides are curved, so the secants have an error. As in Brent's method, the step keeps that distance
    # from the interval's ends.
    error = (
        outer_curvatures.max() * np.abs(x[index - 1 : index + 3] - position).reshape(2, 2).prod(axis=1).sum()
    )
    margin = min(2 * error / slope_jump, (right - left) / 2)
    gain = min(y[index] + left_slope * (position - left), y[index + 1] + right_slope * (position - right))
    return KinkStep(float(max(gain, 0.0) + error), float(min(max(position, left + margin), right - margin)))
