"""Finite-difference derivatives in the unit cube (Nocedal and Wright, Numerical Optimization, 8.1)."""

import numpy as np

from aega_core.arrays import Floats


def get_forward_offsets(u: Floats, lengths: Floats | float) -> Floats:
    """Return one offset per axis, shape (n, n). Each points from `u` towards the centre of the cube."""
    return np.diag(np.copysign(lengths, 0.5 - u))


def compute_forward_differences(
    offsets: Floats, changes: Floats, second_derivatives: Floats | None = None
) -> Floats:
    """Return the derivatives from one probe along each axis.

    Args:
        offsets: shape (n, n), each probe minus the origin. Only the diagonal is used.
        changes: shape (n,) or (outputs, n), each probe's outputs minus the origin's.
        second_derivatives: in the shape of `changes`. If given, the truncation error is subtracted.

    Returns:
        The gradient or the Jacobian, in the shape of `changes`.
    """
    lengths = offsets.diagonal()
    derivatives = changes / lengths
    if second_derivatives is not None:
        # An output that did not change is constant or rounded, and has no truncation error.
        derivatives -= 0.5 * lengths * second_derivatives * (derivatives != 0)
    return derivatives


def fit_jacobian(
    offsets: Floats, changes: Floats, spacing: Floats, second_derivatives: Floats | None, cutoff: float
) -> Floats:
    """Return the Jacobian, shape (outputs, n), from probes in any directions, by least squares.

    Args:
        offsets: shape (probes, n), each probe minus the origin.
        changes: shape (probes, outputs), each probe's outputs minus the origin's.
        spacing: shape (n,), the nominal probe length on each axis.
        second_derivatives: shape (outputs, n), along each axis. If given, the truncation error is subtracted.
        cutoff: directions with a relative singular value below this get the derivative 0.
    """
    scaled_offsets = offsets / spacing
    if second_derivatives is not None:
        changes = changes - (scaled_offsets * spacing) ** 2 / 2 @ second_derivatives.T
    return np.asarray((np.linalg.pinv(scaled_offsets, cutoff) @ changes).T / spacing)


def fit_second_derivatives(offsets: Floats, changes: Floats, spacing: Floats) -> Floats:
    """Return the second derivative along each axis, shape (outputs, n), from two probes per axis.

    The arguments are those of `fit_jacobian`.
    """
    scaled_offsets = offsets / spacing
    design = np.hstack([scaled_offsets, scaled_offsets**2 / 2])
    return np.asarray((np.linalg.pinv(design)[len(spacing) :] @ changes).T / spacing**2)
