"""A finite-difference test of the second-order conditions for a maximum (Nocedal and Wright, 12.5).

A quasi-Newton matrix can be far too large in a direction that no step has taken, and then predicts no gain
on a slope or at a saddle point. The check measures the function along the matrix's eigenvectors instead.
"Curvature" means the negated second derivatives, so it is positive at a maximum.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Bools, Floats, Ints
from aega_core.serialization import serializable


@serializable
@dataclass
class SecondOrderCheck:
    """Central differences along orthonormal directions, optionally with the mixed differences.

    Attributes:
        directions: shape (k, n), unit rows.
        lengths: shape (k,), the probe length along each direction.
        max_lengths: shape (k,), the limits that applied to `lengths`.
        has_mixed_probes: whether there is also a probe for each pair of directions.
    """

    directions: Floats
    lengths: Floats
    max_lengths: Floats
    has_mixed_probes: bool

    @classmethod
    def from_curvature(
        cls,
        curvature: Floats,
        basis: Floats,
        is_fixed: Bools,
        bound_distances: Floats,
        decrease: float,
        length_range: tuple[float, float],
        has_mixed_probes: bool = False,
    ) -> Self:
        """Place each probe where the quadratic model predicts the given `decrease`.

        Args:
            curvature: the model's curvature, shape (n, n).
            basis: shape (n, k), orthonormal columns that span the null space of the active constraints.
            is_fixed: shape (n,), the axes with an active bound, on which the probes must not move at all.
            bound_distances: shape (n,), how far a probe may move along each other axis.
            decrease: a decrease of the function that clearly exceeds its noise.
            length_range: longer probes are shortened, and directions with shorter ones are omitted.
            has_mixed_probes: whether to measure the off-diagonal curvature too.
        """
        if not basis.size:
            return cls(basis.T, np.zeros(0), np.zeros(0), has_mixed_probes)
        min_length, max_length = length_range
        eigenvalues, eigenvectors, _ = lapack.dsyev(basis.T @ curvature @ basis)
        directions = (basis @ eigenvectors).T * ~is_fixed
        feasible_lengths = (bound_distances + is_fixed) / (np.abs(directions) + 1e-300)
        max_lengths = np.minimum(feasible_lengths.min(axis=1), max_length)
        lengths = np.minimum(np.sqrt(2 * decrease / np.maximum(eigenvalues, 1e-300)), max_lengths)
        is_usable = lengths > min_length
        return cls(directions[is_usable], lengths[is_usable], max_lengths[is_usable], has_mixed_probes)

    @property
    def steps(self) -> Floats:
        """The directions times their lengths, shape (k, n)."""
        return self.directions * self.lengths[:, None]

    def get_offsets(self) -> Floats:
        """Return the probes' offsets, shape (probes, n): all forward, all backward, then the pairs."""
        steps, (first, second) = self.steps, self._get_pairs()
        return np.concatenate([steps, -steps, steps[first] + steps[second]])

    def estimate_derivatives(self, outputs: Floats) -> Floats:
        """Return the directional derivatives: shape (probes,) → (k,), or (probes, m) → (m, k)."""
        count = len(self.lengths)
        return (outputs[:count] - outputs[count : 2 * count]).T / (2 * self.lengths)

    def estimate_curvature(self, changes: Floats) -> Floats:
        """Return the curvature in the basis of `steps`, shape (k, k), in the units of the function.

        Args:
            changes: shape (probes,), each probe's value minus that at the centre.
        """
        count, (first, second) = len(self.lengths), self._get_pairs()
        forward, backward = changes[:count], changes[count : 2 * count]
        curvature = np.diag(-forward - backward)
        mixed = forward[first] + forward[second] - changes[2 * count : 2 * count + len(first)]
        curvature[first, second] = curvature[second, first] = mixed
        return curvature

    def _get_pairs(self) -> tuple[Ints, Ints]:
        return _list_index_pairs(len(self.lengths) if self.has_mixed_probes else 0)


@functools.cache
def _list_index_pairs(count: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(count, 1)
    return first, second
