"""Relative ascending directions of two points (Liang and Leung 2011, section 3)."""

from enum import IntEnum

import numpy as np

from aega_core.arrays import Floats, Ints


class DirectionRelation(IntEnum):
    """The combination of two points' relative ascending directions (Figs. 2 and 3)."""

    BACK_TO_BACK = 0
    FACE_TO_FACE = 1
    ONE_WAY = 2
    FLAT = 3


def get_reference_point(point: Floats, other: Floats, delta: float | Floats) -> Floats:
    """Return the reference point x' = x + δ (y − x), where x is `point` and y is `other`."""
    return point + delta * (other - point)


def classify_directions(first_difference: Floats, second_difference: Floats) -> Ints:
    """Classify pairs of points by their relative ascending directions.

    Args:
        first_difference: f(x') − f(x) at the first point of each pair, in any shape. Only its sign matters.
        second_difference: the same at the second point.

    Returns:
        A `Relation` per pair, in the shape of the arguments.
    """
    return np.select(
        [
            (first_difference == 0) | (second_difference == 0),
            (first_difference < 0) != (second_difference < 0),
            first_difference < 0,
        ],
        [DirectionRelation.FLAT, DirectionRelation.ONE_WAY, DirectionRelation.BACK_TO_BACK],
        DirectionRelation.FACE_TO_FACE,
    )
