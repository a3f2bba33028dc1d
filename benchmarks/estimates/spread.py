"""Shares with their standard errors. Results of one seed hang together, so each seed counts once."""

import numpy as np
from numpy.typing import ArrayLike


def format_percent(by_seed: ArrayLike) -> str:
    """The mean of one share per seed, leaving out NaN.

    >>> percent([0.5, 0.7, np.nan])
    '60 ± 10%'
    """
    shares = 100 * np.array(by_seed, dtype=float)
    shares = shares[~np.isnan(shares)]
    if len(shares) < 2:
        return f"{shares[0]:.0f}%" if len(shares) else "–"
    return f"{shares.mean():.0f} ± {shares.std(ddof=1) / np.sqrt(len(shares)):.0f}%"
