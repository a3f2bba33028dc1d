"""The coordinates in which a solver works."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import settings
from aega_core.serialization import serializable


@serializable
@dataclass
class Subspace:
    """A unit cube over the active continuous axes, with all other coordinates fixed.

    A periodic axis is unwrapped with the anchor at its centre, so solvers need not handle periods.
    In the methods, `u` has shape (..., dimensions) and `coordinates` has shape (..., len(axes)).

    Attributes:
        anchor: shape (dimensions,), which gives the fixed coordinates.
        axes: the indices of the active continuous axes.
        shift: shape (len(axes),), added to `u[axes]`. None if the subspace is the whole cube, unshifted.
    """

    anchor: Floats
    axes: Ints
    shift: Floats | None

    @classmethod
    def from_anchor(cls, context: SearchContext, u: Floats) -> Self:
        """Create the subspace for a local search from the point `u`."""
        axes, periodic = context.get_continuous_axes(u), context.geometry.periodic
        if not (context.is_mixed or periodic.any()):
            return cls(u, axes, None)
        return cls(u, axes, np.where(periodic, 0.5 - u, 0.0)[axes])

    def map_from_cube(self, context: SearchContext, u: Floats) -> Floats:
        """Convert points of the whole cube to subspace coordinates."""
        if self.shift is None:
            return u
        coordinates = u[..., self.axes] + self.shift
        is_outside = np.abs(coordinates - 0.5) > 0.5 + settings.WRAP_TOLERANCE
        return np.where(is_outside, coordinates % 1, np.clip(coordinates, 0, 1))

    def map_to_cube(self, coordinates: Floats) -> Floats:
        """Invert `map_from_cube`. Periodic coordinates are not wrapped, so offsets are preserved."""
        if self.shift is None:
            return coordinates
        points = np.tile(self.anchor, (*coordinates.shape[:-1], 1))
        points[..., self.axes] = coordinates - self.shift
        return points

    def map_results(self, context: SearchContext, results: EvaluatedBatch) -> EvaluatedBatch:
        """Convert results to subspace coordinates. A point that a repair moved out of it counts as failed."""
        fitness, violation = results.fitness, results.violation
        if context.has_known_constraints and context.is_mixed:
            is_inside = [self.contains_point(context, u) for u in results.u]
            fitness, violation = np.where(is_inside, fitness, -np.inf), np.where(is_inside, violation, np.inf)
        return results._replace(
            u=self.map_from_cube(context, results.u), fitness=fitness, violation=violation
        )

    def get_scales(self, context: SearchContext, coordinates: Floats) -> Floats:
        """Return the typical magnitude of each variable at one point. See `Geometry.sizes`."""
        return context.geometry.get_axis_scales(self.map_to_cube(coordinates))[self.axes]

    def repair_points(self, context: SearchContext, coordinates: Floats) -> Floats:
        """Move each row onto the known constraints. A row whose repair leaves the subspace becomes NaN."""
        points = context.repair_points(self.map_to_cube(coordinates))
        is_inside = [[self.contains_point(context, point)] for point in points]
        return np.where(is_inside, self.map_from_cube(context, points), np.nan)

    def get_location_tolerance(self, context: SearchContext) -> float:
        """Return the accuracy to which a nonsmooth optimum is located."""
        is_tie_break = context.task.peaks == "best"
        tolerance = settings.TIE_LOCATION_TOLERANCE if is_tie_break else settings.LOCATION_TOLERANCE
        resolution = float(context.geometry.get_resolution(self.anchor)[self.axes].min())
        return max(tolerance, context.tolerances.noise_radius / 2, resolution / settings.RESOLUTION_DIVISOR)

    def contains_point(self, context: SearchContext, u: Floats) -> bool:
        """Return whether one point has the anchor's values on all discrete axes."""
        return not context.is_mixed or bool(np.all(u == self.anchor, where=context.geometry.levels > 0))

    def is_at_wrap_boundary(self, context: SearchContext, coordinates: Floats) -> bool:
        """Return whether one point has reached the boundary of an unwrapped periodic axis."""
        if self.shift is None:
            return False
        is_at_boundary = np.abs(coordinates - 0.5) > settings.WRAP_BOUNDARY_DISTANCE
        return bool((context.geometry.periodic[self.axes] & is_at_boundary).any())
