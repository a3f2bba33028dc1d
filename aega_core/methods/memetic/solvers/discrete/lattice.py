"""Neighbourhoods on the discrete axes.

A *move* is a row of integers, shape (dimensions,), that counts levels on each axis. `u` is one point.
"""

import itertools
import math

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers.discrete import settings


def get_ordered_axes(context: SearchContext, u: Floats) -> Ints:
    """Return the indices of the discrete axes that are ordered, and active at `u`."""
    geometry = context.geometry
    return np.flatnonzero((geometry.levels > 0) & ~geometry.unordered & geometry.get_active_mask(u))


def compute_mesh(context: SearchContext, u: Floats, radius: Floats | float) -> Ints:
    """Return the number of levels within `radius` of `u` on each axis, at least 1, shape (dimensions,)."""
    low, high = context.geometry.get_indices(np.clip(u + np.array([[-1], [1]]) * radius, 0, 1 - 1e-12))
    return np.asarray(np.maximum((high - low) // 2, 1))


def apply_moves(context: SearchContext, u: Floats, moves: Ints) -> Floats:
    """Return `u` after each of `moves`, shape (len(moves), dimensions)."""
    geometry = context.geometry
    return geometry.snapped(geometry.move_to_indices(u, geometry.get_indices(u) + moves))


def list_axis_moves(context: SearchContext, u: Floats, mesh: Ints) -> Ints:
    """Return the moves by ± the mesh size on each ordered axis, clipped to the bounds."""
    axes = get_ordered_axes(context, u)
    moves = np.zeros((2 * len(axes), context.dimensions), dtype=np.int64)
    moves[np.arange(len(moves)), np.repeat(axes, 2)] = np.outer(mesh[axes], [1, -1]).ravel()
    geometry, indices = context.geometry, context.geometry.get_indices(u)
    clipped = np.clip(moves, -indices, np.maximum(geometry.levels - 1, 0) - indices)
    moves = np.where(geometry.periodic, moves, clipped)
    return moves[moves.any(axis=1)]


def list_unit_moves(context: SearchContext, u: Floats) -> Ints:
    """Return the moves by ±1 level on each ordered axis."""
    return list_axis_moves(context, u, np.ones(context.dimensions, dtype=np.int64))


def list_option_moves(context: SearchContext, u: Floats) -> Ints:
    """Return the moves to every other option of each active choice."""
    geometry = context.geometry
    indices = geometry.get_indices(u)
    changes = [
        (axis, option - indices[axis])
        for axis in np.flatnonzero(geometry.unordered & geometry.get_active_mask(u))
        for option in range(geometry.levels[axis])
        if option != indices[axis]
    ]
    moves = np.zeros((len(changes), context.dimensions), dtype=np.int64)
    for move, (axis, change) in zip(moves, changes, strict=True):
        move[axis] = change
    return moves


def list_single_moves(context: SearchContext, u: Floats) -> Ints:
    """Return the unit moves, followed by the option moves."""
    return np.vstack([list_unit_moves(context, u), list_option_moves(context, u)])


def list_exchange_points(context: SearchContext, u: Floats, moves: Ints) -> Floats:
    """Return the feasible swaps and pairs of those single-axis `moves` that violate a known constraint."""
    assert context.task.known is not None
    known, geometry, indices = context.task.known, context.geometry, context.geometry.get_indices(u)
    infeasible = moves[(known.constraints(apply_moves(context, u, moves)) > 0).any(axis=1)]
    axes = np.unique(np.abs(infeasible).argmax(axis=1))
    swaps = np.zeros((math.comb(len(axes), 2), context.dimensions), dtype=np.int64)
    for swap, (one, other) in zip(swaps, itertools.combinations(axes, 2), strict=True):
        if geometry.levels[one] == geometry.levels[other]:
            swap[one], swap[other] = indices[other] - indices[one], indices[one] - indices[other]
    first, second = np.nonzero(np.triu(infeasible @ infeasible.T == 0))
    candidates = np.vstack([swaps[swaps.any(axis=1)], infeasible[first] + infeasible[second]])
    points = apply_moves(context, u, candidates[np.sort(np.unique(candidates, axis=0, return_index=True)[1])])
    return points[(known.constraints(points) <= 0).all(axis=1)][: settings.MAX_EXCHANGES]


def list_diagonal_moves(context: SearchContext, u: Floats) -> Ints:
    """Return the moves by ±1 level on two ordered axes at once, or none if there are too many axes."""
    unit_moves = list_unit_moves(context, u)
    if len(get_ordered_axes(context, u)) > settings.MAX_AXES_FOR_DIAGONALS:
        return unit_moves[:0]
    pairs = [one + other for one, other in itertools.combinations(unit_moves, 2) if not one @ other]
    return np.array(pairs, dtype=np.int64).reshape(-1, context.dimensions)


def combine_moves(
    context: SearchContext, centre: EvaluatedPoint, moves: Ints, results: EvaluatedBatch, margin: float
) -> Ints:
    """Return one move that improves every axis at once, from a poll of single-axis moves.

    On each axis it goes to the maximum of the parabola through the poll, or else repeats the best move.

    Args:
        context: gives the geometry.
        centre: the poll's centre.
        moves: shape (count, dimensions).
        results: one row per move.
        margin: the minimum gain of a repeated move.
    """
    combined = np.zeros(context.dimensions, dtype=np.int64)
    axes = np.abs(moves).argmax(axis=1)
    if centre.violation > 0:
        all_gains = centre.violation - results.violation
    else:
        all_gains = np.where(results.violation <= 0, results.fitness - centre.fitness, -np.inf)
    for axis in np.unique(axes):
        steps, gains = moves[axes == axis, axis].astype(float), all_gains[axes == axis]
        if gains.max() > margin:
            combined[axis] = steps[gains.argmax()]
        if len(steps) == 2 and not context.geometry.unordered[axis] and np.isfinite(gains).all():
            quadratic = (gains[0] / steps[0] - gains[1] / steps[1]) / (steps[0] - steps[1])
            if quadratic < 0:
                max_step = settings.MAX_EXTRAPOLATION * np.abs(steps).max()
                vertex = (quadratic * steps[0] - gains[0] / steps[0]) / (2 * quadratic)
                combined[axis] = np.rint(np.clip(vertex, -max_step, max_step))
    return combined
