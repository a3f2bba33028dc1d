"""Detection of rounding from the decimal representation of the values."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from aega_core.arrays import Floats
from aega_core.serialization import serializable

# Values with fewer significant digits than this are rounded.
_FULL_DIGIT_COUNT = 13
# The number of distinct values needed as evidence.
_MIN_SAMPLE_SIZE = 6
# The number of distinct values inspected.
_MAX_SAMPLE_SIZE = 32
# Exceeds the decimal exponent of any float.
_UNBOUNDED_EXPONENT = 999
_MAX_FLOAT32 = 1e38


@serializable
@dataclass
class PrintedPrecision:
    """The most significant digits and decimals that any value has had, and whether all were float32."""

    significant_digits: int = 17
    decimals: int = _UNBOUNDED_EXPONENT
    is_float32: bool = False

    @property
    def is_rounded(self) -> bool:
        """Whether the values have less than double precision."""
        return self.is_float32 or self.significant_digits < _FULL_DIGIT_COUNT

    def calibrate_from(self, values: Floats, best_value: float) -> None:
        """Reset the estimate from a sample (n,)."""
        distinct = np.unique(values)
        if len(distinct) >= _MIN_SAMPLE_SIZE:
            self.significant_digits, self.decimals, self.is_float32 = 0, -_UNBOUNDED_EXPONENT, True
            for value in [best_value, *distinct[-_MAX_SAMPLE_SIZE:].tolist()]:
                self.record_value(value)

    def record_value(self, value: float) -> None:
        """Update the estimate with one value."""
        if not value:
            return
        _, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
        self.significant_digits = max(self.significant_digits, len(digits))
        self.decimals = max(self.decimals, -int(exponent))
        self.is_float32 &= abs(value) < _MAX_FLOAT32 and float(np.float32(value)) == value

    def get_last_digit_unit(self, value: float) -> float:
        """One unit of the last printed digit of a value of this magnitude; 0 at full precision."""
        if self.significant_digits >= _FULL_DIGIT_COUNT:
            return 0.0
        if not value:
            return math.pow(10, -self.decimals)
        exponent = math.floor(math.log10(abs(value))) + 1 - self.significant_digits
        return math.pow(10, max(exponent, -self.decimals))
