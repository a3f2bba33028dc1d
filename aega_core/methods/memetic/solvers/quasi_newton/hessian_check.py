"""The second-order check under bound constraints, which also replaces the BFGS model by a measured one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.points import decompose_symmetric
from aega_core.methods.memetic.solvers.quasi_newton import settings
from aega_core.methods.memetic.solvers.quasi_newton.model import BfgsModel
from aega_core.models.finite_differences import get_forward_offsets
from aega_core.models.second_order_check import SecondOrderCheck
from aega_core.serialization import serializable


@serializable
@dataclass
class HessianCheck:
    """A `SecondOrderCheck` on the free axes, followed by one inward probe for each active bound.

    Attributes:
        free_axes: the indices of the axes without an active bound.
        offsets: shape (probes, n).
    """

    check: SecondOrderCheck
    free_axes: Ints
    offsets: Floats

    @classmethod
    def from_model(cls, u: Floats, model: BfgsModel, decrease: float) -> Self:
        """Place each probe around `u` where `model` predicts the given `decrease` of the fitness."""
        bound_distances = np.minimum(u, 1 - u)
        lengths = np.minimum(
            np.sqrt(2 * decrease / model.curvature.diagonal()), settings.MAX_CHECK_PROBE_LENGTH
        )
        is_active = bound_distances < settings.ACTIVE_BOUND_FRACTION * lengths
        free_axes = np.flatnonzero(~is_active)
        check = SecondOrderCheck.from_curvature(
            model.curvature,
            np.eye(len(u))[:, free_axes],
            is_active,
            bound_distances / 2,  # halved, since a mixed probe is the sum of two steps
            decrease,
            (0.0, settings.MAX_CHECK_PROBE_LENGTH),
            has_mixed_probes=len(free_axes) <= settings.MAX_AXES_FOR_MIXED_PROBES,
        )
        return cls(
            check,
            free_axes,
            np.concatenate([check.get_offsets(), get_forward_offsets(u, lengths)[is_active]]),
        )

    def correct_model(self, model: BfgsModel, changes: Floats, noise: float) -> Floats | None:
        """Store the measured gradient and curvature in `model`.

        Args:
            model: modified in place.
            changes: shape (probes,), each probe's fitness minus that at the centre.
            noise: the noise bound of the fitness.

        Returns:
            At a saddle point, a step of negative curvature, shape (n,). Otherwise None.
        """
        check, free = self.check, self.free_axes
        model.gradient, model.curvature = model.gradient.copy(), np.diag(model.curvature.diagonal())
        if active_count := len(model.gradient) - len(free):
            inward_offsets, inward_changes = self.offsets[-active_count:], changes[-active_count:]
            flat = inward_offsets[np.abs(inward_changes) <= noise].nonzero()[1]
            model.curvature[flat, flat] = noise / inward_offsets.sum(axis=0)[flat] ** 2
        if not len(check.lengths):
            return None
        eigenvalues, eigenvectors = decompose_symmetric(check.estimate_curvature(changes))
        directions = check.directions[:, free]
        whitening = (directions.T / check.lengths) @ eigenvectors
        model.gradient[free] = check.estimate_derivatives(changes) @ directions
        model.curvature[free[:, None], free] = (
            whitening * np.maximum(np.abs(eigenvalues), noise)
        ) @ whitening.T
        tolerance = max(
            settings.SADDLE_NOISE_MULTIPLE * noise, settings.SADDLE_CURVATURE_RATIO * eigenvalues[-1]
        )
        return eigenvectors[:, 0] @ check.steps if eigenvalues[0] < -tolerance else None
