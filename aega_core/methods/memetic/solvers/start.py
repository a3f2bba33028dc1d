"""The input of a local search."""

from dataclasses import dataclass
from typing import Literal

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import EvaluatedPoint
from aega_core.serialization import serializable

# When a local search ends.
#   "approach": near the optimum, without the solvers for nonsmooth functions.
#   "locate": once the optimum is located, or converged if polishing is cheap.
#   "resume": like "locate", with the most conservative early stopping.
#   "polish": once converged, without early stopping.
Goal = Literal["approach", "locate", "resume", "polish"]


@serializable
@dataclass
class StartPoint:
    """Where and how to start a local search.

    Attributes:
        point: the evaluated start, in the unit cube.
        initial_radius: the length of the first steps.
        curvature: shape (dimensions,), the negated second derivatives at a related optimum, if known.
        population_size: if positive, the search starts with CMA-ES, with at least this population.
        goal: when the search ends.
        is_independent: whether models ignore earlier evaluations, which lead to the known optima.
        is_refinement: whether the point is expected near an optimum, which must be found whatever its rank.
    """

    point: EvaluatedPoint
    initial_radius: float
    curvature: Floats | None = None
    population_size: int = 0
    goal: Goal = "locate"
    is_independent: bool = False
    is_refinement: bool = False
