"""Geometry steps, which improve the model's training set and not the fitness.

`directions` has shape (count, n), with unit rows.
"""

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import clip_to_cube, decompose_symmetric
from aega_core.methods.memetic.solvers.trust_region import settings
from aega_core.methods.memetic.solvers.trust_region.model import TrustRegionModel
from aega_core.methods.memetic.solvers.trust_region.subproblem import ReducedModel


def get_geometry_points(
    model: TrustRegionModel, u: Floats, directions: Floats, distances: Floats | float
) -> Floats:
    """Return one point per direction from `u`, on the side that is farther from the training points."""
    moves = directions * np.reshape(distances, (-1, 1))
    candidates = clip_to_cube(u + np.array([moves, -moves])) - u
    gaps = np.linalg.norm(candidates[:, :, None] - model.offsets, axis=3).min(axis=2)
    return np.asarray(u + np.where((gaps[0] >= gaps[1])[:, None], *candidates))


def find_missing_directions(model: TrustRegionModel, count: int) -> Floats:
    """Return the directions that the nearest `count` points lack for a gradient with an error estimate."""
    offsets = model.offsets[1:count]
    unit_offsets = offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300)
    missing_count = 1 - model.surplus_count + len(model.offsets) - count
    return decompose_symmetric(unit_offsets.T @ unit_offsets)[1].T[:missing_count]


def find_unconfirmed_bounds(model: TrustRegionModel, reduced: ReducedModel) -> Floats:
    """Return the directions in which a bound is active according to distant points only."""
    n, free_count = reduced.basis.shape
    if free_count == n:
        return reduced.basis.T[:0]
    projection = np.eye(n) - reduced.basis @ reduced.basis.T
    distances = np.linalg.norm(model.offsets, axis=1)
    is_near = (distances > 0) & (distances < settings.BOUND_TEST_RADIUS)
    unit_offsets = model.offsets[is_near] / distances[is_near, None]
    coverage, directions = decompose_symmetric(
        projection @ unit_offsets.T @ unit_offsets @ projection + np.eye(n) - projection
    )
    return directions.T[coverage < settings.MIN_BOUND_COVERAGE]


def compute_signal_distances(directions: Floats, curvature: Floats, noise: float) -> Floats:
    """Return the distance along each direction at which the quadratic term clearly exceeds `noise`."""
    curvatures = np.abs(np.einsum("ij,jk,ik->i", directions, curvature, directions))
    return np.asarray(np.sqrt(2 * settings.GEOMETRY_SIGNAL_TO_NOISE * noise / (curvatures + 1e-300)))
