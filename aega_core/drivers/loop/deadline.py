"""The time limit of a loop."""

import math
import numbers
import time


def validate_time_limit(seconds: float | None) -> float:
    """Return the limit, infinite if there is none, or raise a ValueError."""
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not float(seconds) >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {seconds!r}")
    return float(seconds)


class Deadline:
    """A point in time, `seconds` after construction."""

    def __init__(self, seconds: float) -> None:
        self._end_time = time.monotonic() + seconds

    @property
    def has_passed(self) -> bool:
        return time.monotonic() >= self._end_time
