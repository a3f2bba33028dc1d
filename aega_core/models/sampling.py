"""A space-filling sample."""

import numpy as np

from aega_core.arrays import Floats


def sample_halton(axes: int, seed: int, start: int, count: int) -> Floats:
    """Return the points of the scrambled Halton sequence `seed` from index `start`, shape (count, axes)."""
    from scipy.stats import qmc

    return (
        np.asarray(qmc.Halton(axes, rng=seed).fast_forward(start).random(count))
        if axes
        else np.zeros((count, 0))
    )
