"""Distances and nearest neighbours where there are too many dimensions for a k-d tree."""

import numpy as np

from aega_core.arrays import Floats, Ints

_BLOCK_SIZE = 2**22
# Up to this search radius in the cube, a k-d tree over a few of the axes rules out nearly every pair.
_MAX_PREFILTER_RADIUS = 0.25
_PREFILTER_AXES = 8
# From this axis count and this total of differences on, a matrix product is much faster than `cdist`.
_PRODUCT_AXES, _PRODUCT_DIFFERENCES = 32, 10**7
# The product's rounding would show in squares below this.
_CLOSE_SQUARE = 1e-4


def compute_squared_distances(a: Floats, b: Floats) -> Floats:
    """From each row of `a` to each row of `b`, for points of the cube."""
    from scipy.spatial.distance import cdist

    if a.shape[1] < _PRODUCT_AXES or a.size * len(b) < _PRODUCT_DIFFERENCES:
        return np.asarray(cdist(a, b, "sqeuclidean"))
    squares: Floats = a @ b.T
    squares *= -2
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    for row in np.flatnonzero(squares.min(axis=1) < _CLOSE_SQUARE):
        close = np.flatnonzero(squares[row] < _CLOSE_SQUARE)
        squares[row, close] = cdist(a[row, None], b[close], "sqeuclidean")[0]
    return squares


def find_nearest_high_dimensional(points: Floats, among: Floats, count: int, within: float) -> Ints:
    """As `Geometry.nearest`, by plain Euclidean distance."""
    found, unresolved = np.full((len(points), count), -1), np.arange(len(points))
    if within <= _MAX_PREFILTER_RADIUS and among.shape[1]:
        found, unresolved = _prefilter_neighbours(points, among, count, within)
    count, block = min(count, len(among)), max(1, _BLOCK_SIZE // len(among))
    halves = np.einsum("ij,ij->i", among, among) / 2
    for start in range(0, len(unresolved), block):
        part = unresolved[start : start + block]
        scores = points[part] @ among.T
        np.subtract(halves, scores, out=scores)
        rows = np.argpartition(scores, count - 1, axis=1)[:, :count]
        squares = 2 * np.take_along_axis(scores, rows, axis=1) + (points[part] ** 2).sum(axis=1)[:, None]
        found[part, :count] = _sort_by_distance(rows, squares, within)
    return found


def _prefilter_neighbours(points: Floats, among: Floats, count: int, within: float) -> tuple[Ints, Ints]:
    """The answer for most points, and the numbers of those with too many candidates to tell."""
    from scipy.spatial import KDTree

    tree = KDTree(among[:, :_PREFILTER_AXES], balanced_tree=False)
    rows = tree.query(points[:, :_PREFILTER_AXES], count, distance_upper_bound=within)[1].reshape(-1, count)
    unresolved, squares = rows[:, -1] < len(among), np.full(rows.shape, np.inf)
    for column in range(count):
        which = np.flatnonzero(~unresolved & (rows[:, column] < len(among)))
        squares[which, column] = ((points[which] - among[rows[which, column]]) ** 2).sum(axis=1)
    return _sort_by_distance(rows, squares, within), np.flatnonzero(unresolved)


def _sort_by_distance(rows: Ints, squares: Floats, within: float) -> Ints:
    order = np.argsort(squares, axis=1, kind="stable")
    return np.take_along_axis(np.where(squares < within**2, rows, -1), order, axis=1)
