"""Detection of penalty values, which a simulator returns in place of a result."""

import math

import numpy as np

from aega_core.arrays import Floats

# A penalty's magnitude is at least this multiple of that of every better value.
_MIN_MAGNITUDE_RATIO = 1e5
# A value above this magnitude is a penalty if the worse values are similar to it.
_LARGE_MAGNITUDE = 1e5
# Similar: their median magnitude is below this multiple of it.
_SIMILARITY_RATIO = 10.0
# A value above this magnitude is a penalty without further evidence.
_HUGE_MAGNITUDE = 1e10


def find_penalty_threshold(fitness: Floats) -> float:
    """The fitness at or below which a value of the sample (n,) is a penalty or constant background."""
    descending = -np.sort(-fitness)
    magnitudes = np.maximum.accumulate(np.abs(descending))
    is_gap = (magnitudes[1:] > _MIN_MAGNITUDE_RATIO * magnitudes[:-1]) & (magnitudes[:-1] > 0)
    for index in np.flatnonzero(is_gap).tolist():
        # An optimum near 0 also leaves such a gap, so the ratio alone is no evidence.
        first, worse = magnitudes[index + 1], magnitudes[index + 1 :]
        is_similar = first > _LARGE_MAGNITUDE and np.median(worse) < _SIMILARITY_RATIO * first
        if first in worse[1:2] or first > _HUGE_MAGNITUDE or is_similar:
            return -math.sqrt(magnitudes[index]) * math.sqrt(first)
    if len(fitness) > 2 and descending[-1] == descending[-3]:
        return float(descending[-1])
    return -_MIN_MAGNITUDE_RATIO * float(magnitudes[-1]) or -math.inf
