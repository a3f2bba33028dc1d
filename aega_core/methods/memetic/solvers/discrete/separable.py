"""An additive model of all outputs, with one univariate term per variable."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers.discrete import settings
from aega_core.serialization import serializable


@serializable
@dataclass
class SeparableModel:
    """A model fitted to one poll.

    A positive variable's term is a + bx + c/x, the reciprocal approximation of structural optimisation.
    Another ordered variable's is a parabola, and a choice has one coefficient per option.

    Attributes:
        poll_steps: shape (dimensions,), the poll's largest offset on each axis, or inf if it has none.
        coefficients: shape (features, 1 + constraints).
    """

    centre: EvaluatedPoint
    poll_steps: Floats
    coefficients: Floats

    @classmethod
    def from_poll(cls, context: SearchContext, centre: EvaluatedPoint, poll: EvaluatedBatch) -> Self:
        """Fit by least squares, since a repair may have moved a point of `poll` along several axes."""
        poll_steps = np.abs(_compute_offsets(context, centre.u, poll.u)[0]).max(axis=0, initial=0.0)
        model = cls(centre, np.where(poll_steps > 0, poll_steps, np.inf), np.zeros(0))
        changes = np.column_stack([poll.fitness, poll.constraints]) - centre.outputs
        model.coefficients = np.linalg.pinv(model._compute_features(context, poll.u), 1e-9) @ changes
        return model

    def predict_changes(self, context: SearchContext, u: Floats) -> Floats:
        """Return the outputs at each row of `u` minus the centre's, shape (len(u), 1 + constraints)."""
        return np.asarray(self._compute_features(context, u) @ self.coefficients)

    def _compute_features(self, context: SearchContext, u: Floats) -> Floats:
        geometry, (offsets, magnitudes) = context.geometry, _compute_offsets(context, self.centre.u, u)
        linear = offsets / self.poll_steps * ~geometry.unordered
        nonlinear = settings.CURVATURE_WEIGHT * linear**2 / (1 + offsets / magnitudes)
        indices, centre_indices = geometry.get_indices(u), geometry.get_indices(self.centre.u)
        indicators = [
            (indices[:, axis, None] == np.arange(geometry.levels[axis]))
            & (indices[:, axis, None] != centre_indices[axis])
            for axis in np.flatnonzero(geometry.unordered)
        ]
        return np.hstack([linear, nonlinear, *indicators])


def _compute_offsets(context: SearchContext, centre: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return the offsets from `centre` to the rows of `u`, and the magnitudes of the positive variables.

    A discrete axis is measured by its values, which may be unevenly spaced. The magnitude of a variable
    that is not positive is inf, which makes its term a parabola.
    """
    space, geometry = context.task.space, context.geometry
    x = space.from_unit(np.vstack([centre, u]))[:, space.free]
    uses_values, scales = (geometry.levels > 0) & ~geometry.periodic, geometry.get_axis_scales(centre)
    offsets = np.where(uses_values, x[1:] - x[0], geometry.compute_offset(centre, u))
    is_positive = np.where(uses_values, space.low[space.free] > 0, scales < 1)
    magnitudes = np.where(is_positive, np.where(uses_values, x[0], scales), np.inf)
    return offsets * geometry.get_active_mask(u) * geometry.get_active_mask(centre), magnitudes
