"""Permutations of interchangeable members: a canonical order, and the order nearest to a reference."""

from collections.abc import Sequence

import numpy as np

from aega_core.arrays import Bools, Floats, Ints

# The cost matrices of one block of assignment problems hold at most this many numbers.
_BLOCK_SIZE = 2**20


class Symmetry:
    """Acts on points of shape (..., coordinates). No permutations are enumerated.

    Attributes:
        sets: per set, the indices of its coordinates, shape (members, coordinates per member).
        is_sortable: whether the canonical order also minimizes the distance between any two points.
    """

    def __init__(self, sets: Sequence[Ints], periodic: Bools) -> None:
        self.sets, self._periodic = [indices for indices in sets if indices.size], periodic
        self.is_sortable = all(map(self._is_sortable, self.sets))

    def __bool__(self) -> bool:
        return bool(self.sets)

    def canonicalize(self, points: Floats) -> Floats:
        """Sort the members of each set lexicographically, so that permutations become equal."""
        if not self.sets:
            return points
        result = points.copy()
        for indices in self.sets:
            members = points[..., indices]
            order = np.lexsort(np.moveaxis(members, -1, 0)[::-1])
            result[..., indices] = np.take_along_axis(members, order[..., None], axis=-2)
        return result

    def align(self, points: Floats, reference: Floats) -> Floats:
        """Permute the members of each point to minimize its distance to `reference`. Both are broadcast."""
        points, reference = np.broadcast_arrays(points, reference)
        result = points.copy()
        for indices in self.sets:
            members, targets = points[..., indices], reference[..., indices]
            if self._is_sortable(indices):
                ranks = targets[..., 0].argsort(kind="stable").argsort(kind="stable")
                members = np.sort(members, axis=-2)
            else:
                shape, periodic = (-1, *indices.shape), self._periodic[indices[0]]
                ranks = _solve_assignments(members.reshape(shape), targets.reshape(shape), periodic)
                ranks = ranks.reshape(members.shape[:-1])
            result[..., indices] = np.take_along_axis(members, ranks[..., None], axis=-2)
        return result

    def compute_invariants(self, points: Floats) -> Floats:
        """Features of shape (n, features) whose Euclidean distance is a lower bound of the aligned one."""
        angles = 2 * np.pi * points
        parts = [np.where(self._periodic, np.cos(angles) / (2 * np.pi), points)]
        if self._periodic.any():
            parts.append(self._periodic * np.sin(angles) / (2 * np.pi))
        for part in parts:
            for indices in self.sets:
                part[:, indices] = np.sort(part[:, indices], axis=1)
        return np.hstack(parts)

    def permute_randomly(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Return `points` (n, coordinates), each with its members shuffled."""
        result = points.copy()
        for indices in self.sets:
            order = rng.random((len(points), len(indices))).argsort()
            result[:, indices] = np.take_along_axis(points[:, indices], order[..., None], axis=1)
        return result

    def _is_sortable(self, indices: Ints) -> bool:
        return indices.shape[1] == 1 and not self._periodic[indices[0, 0]]


def _solve_assignments(members: Floats, targets: Floats, periodic: Bools) -> Ints:
    """For arrays (n, members, coordinates), the member that each target gets, shape (n, members)."""
    from scipy.optimize import linear_sum_assignment

    row_count, member_count, _ = members.shape
    order = np.empty((row_count, member_count), dtype=np.int64)
    block_rows = max(1, _BLOCK_SIZE // member_count**2)
    for start in range(0, row_count, block_rows):
        rows = slice(start, start + block_rows)
        costs = np.zeros((len(members[rows]), member_count, member_count))
        for coordinate, is_periodic in enumerate(periodic):
            differences = members[rows, None, :, coordinate] - targets[rows, :, None, coordinate]
            costs += (differences - np.rint(differences) if is_periodic else differences) ** 2
        costs[~np.isfinite(costs)] = 0.0
        order[rows] = [linear_sum_assignment(cost)[1] for cost in costs]
    return order
