"""Coordinates in which Euclidean distance is the right one for any kind of axis."""

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.problem.geometry import Geometry


def compute_features(geometry: Geometry, u: Floats) -> tuple[Floats, Ints]:
    """Those of each row, and the axis of each.

    A periodic axis becomes a circle, and a choice one per option.
    """
    plain_axes = np.flatnonzero(~geometry.periodic & ~geometry.unordered)
    if len(plain_axes) == u.shape[1]:
        return u, plain_axes
    circles = np.flatnonzero(geometry.periodic)
    angles = 2 * np.pi * u[:, circles]
    columns = [u[:, plain_axes], np.cos(angles) / (2 * np.pi), np.sin(angles) / (2 * np.pi)]
    axes = [plain_axes, circles, circles]
    for axis in np.flatnonzero(geometry.unordered):
        count = geometry.levels[axis]
        columns.append(0.5 * (np.floor(u[:, axis, None] * count) == np.arange(count)))
        axes.append(np.full(count, axis))
    return np.hstack(columns), np.concatenate(axes)
