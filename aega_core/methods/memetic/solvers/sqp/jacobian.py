"""The Jacobian of all outputs, by finite differences and Broyden's update."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import null_space, qr

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedPoint, clip_to_cube
from aega_core.methods.memetic.solvers.sqp import settings
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.protocol import Known
from aega_core.models.finite_differences import (
    compute_forward_differences,
    fit_jacobian,
    fit_second_derivatives,
    get_forward_offsets,
)
from aega_core.serialization import serializable


def stack_outputs(point: EvaluatedPoint) -> Floats:
    """Return the fitness, the constraints and the residuals as one vector."""
    return point.outputs if point.residuals is None else np.concatenate([point.outputs, point.residuals])


def get_probe_points(
    context: SearchContext, subspace: Subspace, u: Floats, spacing: Floats, is_central: bool
) -> Floats:
    """Return the finite-difference probes around `u`, shape (count, n).

    There is one per axis, or two if `is_central`, with the lengths in `spacing`. Under known constraints
    they are repaired, and a linearly independent subset is chosen by pivoted QR.
    """
    moves = np.diag(np.where(u + spacing > 1, -spacing, spacing))
    if not context.has_known_constraints:
        is_interior = (u >= spacing) & (u + spacing <= 1)
        return np.asarray(
            u + (np.vstack([moves, moves * np.where(is_interior, -1, 2)]) if is_central else moves)
        )
    points = subspace.repair_points(context, clip_to_cube(u + np.vstack([moves, -moves])))
    offsets = (points - u) / spacing
    lengths = np.linalg.norm(offsets, axis=1)
    # A long repair has crossed a discontinuity of the formula.
    usable = np.flatnonzero((lengths > settings.MIN_INDEPENDENT_FRACTION) & (lengths < 2))
    if is_central or not len(usable):
        return points[usable]
    triangle, order = qr(offsets[usable].T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > settings.MIN_INDEPENDENT_FRACTION).sum())
    return np.asarray(points[usable[order[:rank]]])


@serializable
@dataclass
class JacobianEstimate:
    """A linear model of all outputs around `origin`, in subspace coordinates.

    Attributes:
        matrix: shape (outputs, n), with the rows in the order of `stack_outputs`.
        spacing: shape (n,), the probes' lengths.
        unprobed_directions: shape (count, n), in which known constraints allowed no probe.
        second_derivatives: shape (outputs, n), along each axis, once central differences were taken.
        is_central: whether `matrix` is from central differences.
        is_measured: False after a Broyden update.
    """

    origin: EvaluatedPoint
    matrix: Floats
    spacing: Floats
    unprobed_directions: Floats
    second_derivatives: Floats | None
    is_central: bool = False
    is_measured: bool = True

    @classmethod
    def from_probes(
        cls,
        context: SearchContext,
        subspace: Subspace,
        origin: EvaluatedPoint,
        probes: list[EvaluatedPoint],
        spacing: Floats,
        second_derivatives: Floats | None,
    ) -> Self:
        """Fit the successful `probes`. Earlier `second_derivatives` correct the truncation error."""
        n, outputs = len(origin.u), stack_outputs(origin)
        offsets = np.reshape([probe.u - origin.u for probe in probes], (len(probes), n))
        changes = np.reshape(
            [stack_outputs(probe) - outputs for probe in probes], (len(probes), len(outputs))
        )
        if len(probes) == 2 * n and not context.has_known_constraints:
            second_derivatives = fit_second_derivatives(offsets, changes, spacing)
        matrix = fit_jacobian(offsets, changes, spacing, second_derivatives, settings.JACOBIAN_CUTOFF)
        is_repaired = context.has_known_constraints and probes
        unprobed = (
            null_space(offsets / spacing * spacing, 1e-9).T if is_repaired else np.eye(n)[len(probes) :]
        )
        if context.task.known is not None and context.has_known_constraints:
            rows = 1 + context.task.known.columns
            matrix[rows] = _differentiate_formulas(context.task.known, subspace, origin.u, matrix[rows])
        return cls(origin, matrix, spacing, unprobed, second_derivatives, len(probes) > n)

    @property
    def constraint_jacobian(self) -> Floats:
        """Shape (constraints, n)."""
        return self.matrix[1 : 1 + len(self.origin.constraints)]

    @property
    def residual_jacobian(self) -> Floats:
        """Shape (residuals, n), with no rows unless the task is least squares."""
        return self.matrix[1 + len(self.origin.constraints) :]

    @property
    def gradient(self) -> Floats:
        """The gradient of the fitness, shape (n,)."""
        residuals = self.origin.residuals
        return np.asarray(self.matrix[0] if residuals is None else -2 * residuals @ self.residual_jacobian)

    def apply_broyden_update(self, origin: EvaluatedPoint, scales: Floats) -> Self:
        """Return the estimate at a new `origin`, with the least change in units of `scales` (N&W 11.1)."""
        step = origin.u - self.origin.u
        error = stack_outputs(origin) - stack_outputs(self.origin) - self.matrix @ step
        matrix = self.matrix + np.outer(error, step / scales**2) / ((step / scales) ** 2).sum()
        return replace(self, origin=origin, matrix=matrix, is_central=False, is_measured=False)


def _differentiate_formulas(known: Known, subspace: Subspace, u: Floats, probed_jacobian: Floats) -> Floats:
    """Return the known constraints' Jacobian from their formulas, or `probed_jacobian` at a discontinuity."""
    offsets = get_forward_offsets(u, settings.INITIAL_PROBE_LENGTH)
    values = known.constraints(subspace.map_to_cube(np.vstack([u, u + offsets, u + 2 * offsets])))
    single, double = np.split(values[1:] - values[0], 2)
    is_smooth = (np.abs(double - 2 * single) <= np.abs(single).max(axis=0) / 2).all(axis=0)
    return np.where(is_smooth[:, None], compute_forward_differences(offsets, single.T), probed_jacobian)
