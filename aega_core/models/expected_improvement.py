"""The logarithm of the expected improvement of a loss or of a hypervolume, under normal predictions."""

import math

import numpy as np
from scipy.special import erfcx, ndtr

from aega_core.arrays import Bools, Floats

# With four objectives the boxes are thousands. Only this number of the largest are kept.
_MAX_BOX_COUNT = 400
_TINY = float(np.finfo(float).tiny)


def compute_log_improvement(best_loss: float, means: Floats, deviations: Floats) -> Floats:
    """Return log E[max(`best_loss` − loss, 0)], without underflow (Ament and others, 2023)."""
    scores = (best_loss - means) / deviations
    tail_scores = np.minimum(scores, -1)
    # The asymptote 1 / z² takes over where the difference cancels.
    ratios = np.maximum(
        1 + tail_scores * math.sqrt(math.pi / 2) * erfcx(-tail_scores / math.sqrt(2)),
        1 / (tail_scores**2 + 3),
    )
    tails = np.log(ratios) - (tail_scores**2 + math.log(math.tau)) / 2
    bodies = np.log(_compute_standard_improvement(np.maximum(scores, -1)))
    return np.asarray(np.log(deviations) + np.where(scores > -1, bodies, tails))


def find_non_dominated(losses: Floats) -> Bools:
    """Return whether no other row of `losses` (n, objectives) dominates each."""
    is_no_worse = (losses[:, None] <= losses).all(axis=2)
    return np.asarray(~(is_no_worse & ~is_no_worse.T).any(axis=0))


class HypervolumeImprovement:
    """The region from `floor` to `reference` that `front` (n, objectives) does not dominate, as boxes.

    The expected improvement is then a sum over the boxes of a product over the objectives (Yang and others,
    2019). Every row of `front` must lie between the two.
    """

    def __init__(self, front: Floats, floor: Floats, reference: Floats) -> None:
        objective_count = len(reference)
        lower, upper = floor[None], reference[None]
        for point in front[np.argsort(front[:, 0], kind="stable")]:
            is_cut = (upper > point).all(axis=1)
            lowers, uppers, remainder = [lower[~is_cut]], [upper[~is_cut]], lower[is_cut]
            for column in reversed(range(objective_count)):
                is_below, part = remainder[:, column] < point[column], upper[is_cut]
                part[:, column] = point[column]
                lowers.append(remainder[is_below])
                uppers.append(part[is_below])
                remainder[:, column] = np.maximum(remainder[:, column], point[column])
            lower, upper = np.concatenate(lowers), np.concatenate(uppers)
        volumes = (upper - lower).prod(axis=1)
        rows = np.argsort(-volumes, kind="stable")[:_MAX_BOX_COUNT]
        # Per objective: the distinct edges, and the boxes' indices into them.
        self._edges = [
            np.unique(np.r_[lower[rows, column], upper[rows, column]], return_inverse=True)
            for column in range(objective_count)
        ]

    def compute_logarithm(self, means: Floats, deviations: Floats) -> Floats:
        """Return the log expected improvement (m,) for independent predictions (m, objectives)."""
        volumes = np.ones(1)
        for (edges, indices), mean, deviation in zip(self._edges, means.T, deviations.T, strict=True):
            lengths = deviation * _compute_standard_improvement((edges[:, None] - mean) / deviation)
            lower, upper = indices.reshape(2, -1)
            volumes = volumes * (lengths[upper] - lengths[lower])
        return np.asarray(np.log(np.maximum(volumes.sum(axis=0), _TINY)))


def _compute_standard_improvement(scores: Floats) -> Floats:
    """Return E[max(score − Z, 0)] for a standard normal Z."""
    return np.asarray(scores * ndtr(scores) + np.exp(-(scores**2) / 2) / math.sqrt(math.tau))
