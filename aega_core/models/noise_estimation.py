"""The noise of a function, as the residual of a polynomial fit along a short line.

This follows Moré and Wild, "Estimating computational noise" (2011), with least squares in place of their
difference table. Lengths are in the unit cube.
"""

import math

import numpy as np

from aega_core.arrays import Floats

# The sample positions, in half-lengths from the line's centre. Uneven spacing avoids aliasing with rounding.
LINE_POSITIONS = np.array([-1.0, -0.77, -0.46, -0.21, 0.27, 0.52, 0.73, 1.0])
# The design matrix of a quartic at those positions, highest power first.
LINE_VANDERMONDE = np.vander(LINE_POSITIONS, 5)
DEFAULT_HALF_LENGTH = 0.004
# The distance from the origin to the line's centre, in half-lengths. The origin may be a kink.
CENTRE_DISTANCE = 2.5
# A residual below this fraction of an output's magnitude is roundoff.
_RELATIVE_ROUNDOFF = 1e-14


def draw_line_end(rng: np.random.Generator, u: Floats, half_lengths: Floats | float) -> Floats:
    """Return the offset from `u` to the far end of a random line inside the cube, shape (n,).

    Args:
        rng: draws a direction with a substantial component on every axis.
        u: the origin, shape (n,).
        half_lengths: half the line's length, or shape (n,) to scale each axis separately.
    """
    offset = rng.uniform(0.5, 1, len(u)) * rng.choice([-1, 1], len(u))
    offset *= half_lengths * (CENTRE_DISTANCE + 1) / (math.hypot(*offset) or 1.0)
    offset[np.abs(u + offset - 0.5) > 0.5] *= -1
    return offset


def get_line_points(u: Floats, end_offset: Floats) -> Floats:
    """Return the points at `LINE_POSITIONS` on the line that ends at `u + end_offset`, shape (8, n)."""
    return np.asarray(u + np.outer((CENTRE_DISTANCE + LINE_POSITIONS) / (CENTRE_DISTANCE + 1), end_offset))


def estimate_noise(outputs: Floats) -> Floats:
    """Return the standard deviation of each column of `outputs`, shape (8, m), at `LINE_POSITIONS`."""
    residuals = outputs - LINE_VANDERMONDE @ np.linalg.lstsq(LINE_VANDERMONDE, outputs, rcond=None)[0]
    degrees_of_freedom = len(LINE_POSITIONS) - LINE_VANDERMONDE.shape[1]
    deviations: Floats = np.sqrt((residuals**2).sum(axis=0) / degrees_of_freedom)
    deviations[deviations < _RELATIVE_ROUNDOFF * np.abs(outputs).max(axis=0)] = 0.0
    return deviations
