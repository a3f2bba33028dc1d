"""Nearest-neighbour queries on the elite archive, whose cost barely grows with its size."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.archive.elites import EliteArchive
from aega_core.problem.geometry import Geometry

# Up to this many rows, a linear scan is faster than a k-d tree.
_MAX_SCANNED_ROWS = 1500


class EliteIndex:
    """A cache: a k-d tree over the older elites, and a linear scan of the newer ones."""

    def __init__(self, elites: EliteArchive, geometry: Geometry) -> None:
        self._elites, self._geometry = elites, geometry
        is_euclidean = not (geometry.periodic.any() or geometry.conditions or geometry.symmetry)
        self.compute_distances = cdist if is_euclidean else geometry.compute_distances
        self._tree: KDTree | None = None
        self._indexed_count = 0

    def invalidate_row(self, row: int = 0) -> None:
        """Discard the tree if it holds `row`, which has moved. Row 0 is in any tree."""
        if row < self._indexed_count:
            self._tree, self._indexed_count = None, 0

    def find_nearest(self, u: Floats) -> tuple[int, float]:
        """The row nearest to the point `u` and its distance, or (-1, inf) if there is no elite."""
        if not self._elites.size:
            return -1, math.inf
        rows, distances = self._find_candidates(u[None], 1)
        column = int(distances.argmin())
        return column if rows is None else int(rows[0, column]), float(distances[0, column])

    def find_k_nearest(self, u: Floats, count: int) -> tuple[Ints, Floats]:
        """Up to `count` rows and their distances from the point `u`, nearest first."""
        rows, (distances,) = self._find_candidates(u[None], count)
        last = min(count, len(distances)) - 1
        columns = (distances <= np.partition(distances, last)[last]).nonzero()[0]
        columns = columns[distances[columns].argsort(kind="stable")[:count]]
        return columns if rows is None else rows[0, columns], distances[columns]

    def find_nearest_batch(self, u: Floats) -> tuple[Ints, Floats]:
        """`find_nearest` for each row of `u` (n, d)."""
        if not self._elites.size:
            return np.full(len(u), -1), np.full(len(u), np.inf)
        rows, distances = self._find_candidates(u, 1)
        nearest = np.arange(len(u)), distances.argmin(axis=1)
        return nearest[1] if rows is None else rows[nearest], distances[nearest]

    def _find_candidates(self, u: Floats, count: int) -> tuple[Ints | None, Floats]:
        """Rows (n, k) that include the `count` nearest, and their distances. None stands for all rows."""
        points = self._elites.u[: self._elites.size]
        max_scanned = _MAX_SCANNED_ROWS if self._tree is None else _MAX_SCANNED_ROWS // 4
        if len(points) - self._indexed_count > max_scanned and not self._geometry.symmetry:
            self._tree = self._geometry.build_tree(points, balanced_tree=False, copy_data=True)
            self._indexed_count = len(points)
        scanned = self.compute_distances(u, points[self._indexed_count :])
        if self._tree is None:
            return None, scanned
        distances, rows = self._tree.query(u, list(range(1, count + 1)))
        scanned_rows = np.broadcast_to(np.arange(self._indexed_count, len(points)), scanned.shape)
        return np.hstack([rows, scanned_rows]), np.hstack([distances, scanned])
