"""The values of a variable that takes only some: from an index to the value, and back."""

from fractions import Fraction
from math import lcm

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.variables import (
    Integer,
    Ordered,
    Real,
    Variable,
    count_whole_steps,
    get_indexed_options,
)

_MAX_EXACT_INTEGER = 2**53
# A number matches a grid value within this fraction of a step, or within the rounding error of a float32.
_STEP_TOLERANCE = 1e-5
_FLOAT32_TOLERANCE = 1e-7


class EvenGrid:
    """`count` values from `low`, `step` apart. Each is the double nearest to the exact decimal.

    The last is `high` if rounding has left that bound just below it.
    """

    def __init__(self, low: Fraction, step: Fraction, count: int, high: float = np.inf) -> None:
        self.count, self.low, self.step, self._high = count, float(low), float(step), high
        self._denominator = lcm(low.denominator, step.denominator)
        self._first, self._stride = int(low * self._denominator), int(step * self._denominator)
        largest = max(abs(self._first) + count * self._stride, self._denominator)
        self._fits = largest <= _MAX_EXACT_INTEGER

    def get_values(self, indices: Floats) -> Floats:
        """The values at whole-numbered `indices`."""
        if self._fits:
            return np.minimum((self._first + indices * self._stride) / self._denominator, self._high)
        values = [(self._first + int(k) * self._stride) / self._denominator for k in indices.tolist()]
        return np.minimum(values, self._high)

    def find_nearest_indices(self, values: Floats) -> Floats:
        """The indices of the nearest values."""
        return np.clip(np.rint((np.nan_to_num(values) - self.low) / self.step), 0, self.count - 1)

    def get_tolerance(self, values: Floats) -> Floats:
        """How far a number may be from each of the grid's `values`, and still stand for it."""
        return np.clip(_FLOAT32_TOLERANCE * np.abs(values), _STEP_TOLERANCE * self.step, self.step / 100)


class Catalogue:
    """Listed numbers, in rising order."""

    def __init__(self, values: Floats) -> None:
        self.count, self.low = len(values), float(values[0])
        self._values, self._borders = values, values[:-1] / 2 + values[1:] / 2

    def get_values(self, indices: Floats) -> Floats:
        """The values at whole-numbered `indices`."""
        return self._values[indices.astype(np.int64)]

    def find_nearest_indices(self, values: Floats) -> Floats:
        """The indices of the nearest values."""
        return np.searchsorted(self._borders, values).astype(float)

    def interpolate_indices(self, values: Floats) -> Floats:
        """Fractional indices, linear between the listed values and beyond their ends."""
        lower = np.clip(np.searchsorted(self._values, values) - 1, 0, self.count - 2)
        return np.asarray(lower + (values - self._values[lower]) / np.diff(self._values)[lower])

    def get_tolerance(self, values: Floats) -> Floats:
        """How far a number may be from each of the listed `values`, and still stand for it."""
        return np.asarray(_FLOAT32_TOLERANCE * np.abs(values))


Grid = EvenGrid | Catalogue


def create_grid(variable: Variable) -> Grid | None:
    """What a row of numbers can hold for `variable`, or None if it is continuous."""
    if (options := get_indexed_options(variable)) is not None:
        return EvenGrid(Fraction(0), Fraction(1), len(options))
    if isinstance(variable, Ordered):
        return Catalogue(np.array(variable.levels, dtype=float))
    if isinstance(variable, Integer):
        count = (variable.high - variable.low) // variable.step + 1
        return EvenGrid(Fraction(variable.low), Fraction(variable.step), count)
    if not isinstance(variable, Real) or variable.step is None or variable.low == variable.high:
        return None
    # The shortest decimal of a double is what the user typed.
    low, high, step = (Fraction(repr(number)) for number in (variable.low, variable.high, variable.step))
    steps = (high - low) // step
    if (high - low) % step and (nearly := count_whole_steps(float(high - low), variable.step)):
        # Rounding has touched either the step (1 / 3) or the upper bound (3 * 0.1).
        steps = nearly
        if len(repr(variable.step)) >= len(repr(variable.high)):
            step = (high - low) / steps
    return EvenGrid(low, step, steps if variable.periodic else steps + 1, variable.high)
