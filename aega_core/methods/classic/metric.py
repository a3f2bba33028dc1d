"""Distances in the unit cube, by equation 2 or by a custom function."""

import math
from collections.abc import Callable

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.geometry import Geometry

# `find_nearest_match` starts with this number of neighbours, and multiplies it until one matches.
_INITIAL_NEIGHBOUR_COUNT = 4
_NEIGHBOUR_GROWTH_FACTOR = 4
# The maximum number of pairs per call of a custom distance, which bounds its memory.
_MAX_PAIRS_PER_CALL = 100_000


class DistanceMetric:
    """The Euclidean distance of `geometry`, with the distance threshold σs."""

    def __init__(self, geometry: Geometry, threshold: float = math.inf) -> None:
        self.geometry, self.threshold = geometry, threshold

    def compute_distances(self, first: Floats, second: Floats) -> Floats:
        """Return the distances between two arrays of points of shape (..., dimensions), in shape (...)."""
        offsets = self.geometry.compute_offset(second, first)
        return np.asarray(np.sqrt(np.einsum("...i,...i", offsets, offsets)))

    def find_nearest(self, points: Floats, references: Floats, count: int, within: float = math.inf) -> Ints:
        """Return the indices of the `count` nearest rows of `references`, nearest first.

        Returns:
            Shape (len(points), count), padded with -1 where fewer rows are closer than `within`.
        """
        return self.geometry.find_nearest(points, references, count, within)

    def find_nearest_match(
        self,
        points: Floats,
        references: Floats,
        matches: Callable[[Ints, Ints], Bools],
        max_neighbours: int | None = None,
    ) -> Ints:
        """Return, per point, the index of the nearest matching row closer than the threshold, or -1.

        Args:
            points: shape (n, dimensions).
            references: shape (m, dimensions).
            matches: a predicate on indices into `points`, shape (k, 1), and into `references`, shape (k,
                c).
            max_neighbours: if given, search this number of nearest rows at any distance instead.
        """
        within, max_count = (
            (self.threshold, math.inf) if max_neighbours is None else (math.inf, max_neighbours)
        )
        indices = np.full(len(points), -1)
        unmatched, count = np.arange(len(points)), _INITIAL_NEIGHBOUR_COUNT
        while len(unmatched) and len(references) and count <= max_count:
            rows = self.find_nearest(points[unmatched], references, count, within)
            is_match = (rows >= 0) & matches(unmatched[:, None], rows)
            has_match = is_match.any(axis=1)
            indices[unmatched[has_match]] = rows[has_match, is_match[has_match].argmax(axis=1)]
            unmatched, count = unmatched[~has_match & (rows[:, -1] >= 0)], count * _NEIGHBOUR_GROWTH_FACTOR
        return indices


class CustomMetric(DistanceMetric):
    """A custom distance. No spatial index applies to it, so neighbour searches compute all pairs."""

    def __init__(
        self, geometry: Geometry, threshold: float, distance: Callable[[Floats, Floats], Floats]
    ) -> None:
        super().__init__(geometry, threshold)
        self._distance = distance

    def compute_distances(self, first: Floats, second: Floats) -> Floats:
        *shape, dimensions = first.shape
        row_count = math.prod(shape)
        if not row_count:
            return np.zeros(shape)
        distances = self._distance(
            first.reshape(row_count, dimensions), second.reshape(row_count, dimensions)
        )
        return distances.reshape(shape)

    def find_nearest(self, points: Floats, references: Floats, count: int, within: float = math.inf) -> Ints:
        indices = np.full((len(points), count), -1)
        block_size = max(1, _MAX_PAIRS_PER_CALL // max(1, len(references)))
        for start in range(0, len(points), block_size):
            distances = self.compute_distances(
                *np.broadcast_arrays(points[start : start + block_size, None], references)
            )
            rows = np.argsort(distances, axis=1, kind="stable")[:, :count]
            is_within = np.take_along_axis(distances, rows, axis=1) < within
            indices[start : start + block_size, : rows.shape[1]] = np.where(is_within, rows, -1)
        return indices
