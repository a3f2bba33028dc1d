"""Picking a few good optima that differ most."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from aega_core.arrays import Floats
from aega_core.problem.space import Space
from aega_core.results.optimum import Optimum

# A loss that counts as typical is at least these fractions of the worst loss, and of the best value.
_OF_WORST_LOSS, _OF_BEST_VALUE = 0.05, 1e-3
# Values that scatter this near to zero, over several decades, are all zero.
_ZERO = 1e-6
# Two points of one curve are one answer, so they count as much nearer than they are.
_SAME_ANSWER = 0.01

Features = Callable[[Optimum], ArrayLike]


def select_shortlist(
    optima: Sequence[Optimum], count: int, space: Space | None, by: Features | None
) -> list[int]:
    """The indices of `count` optima, rising. The list is best first.

    After the best, each pick has the greatest merit times distance to the nearest earlier pick.
    """
    if len(optima) <= count:
        return list(range(len(optima)))
    distances_from = (
        _create_space_metric(optima, space) if by is None and space else _create_feature_metric(optima, by)
    )
    merit, groups = _compute_merit(optima), np.array([optimum.flat_group for optimum in optima])
    selected, nearest = [0], np.full(len(optima), np.inf)
    while len(selected) < count:
        same_answer = (groups > 0) & (groups == groups[selected[-1]])
        nearest = np.minimum(nearest, distances_from(selected[-1]) * np.where(same_answer, _SAME_ANSWER, 1))
        scores = merit * nearest
        scores[selected] = -1
        selected.append(int(scores.argmax()))
    return sorted(selected)


def _compute_merit(optima: Sequence[Optimum]) -> Floats:
    """1 for the best value, a half for the median one, and falling fast beyond."""
    best = optima[0].value
    loss = np.abs([optimum.value - best for optimum in optima])
    if 100 * abs(best) <= loss.max() < _ZERO:
        loss[:] = 0
    typical = max(float(np.median(loss)), _OF_WORST_LOSS * loss.max(), _OF_BEST_VALUE * abs(best), 1e-300)
    return np.asarray([optimum.feasible for optimum in optima] / (1 + (loss / typical) ** 2))


def _create_space_metric(optima: Sequence[Optimum], space: Space) -> Callable[[int], Floats]:
    geometry, u = space.geometry, space.to_unit(np.array([optimum.x for optimum in optima]))

    def distances_from(index: int) -> Floats:
        offsets = geometry.compute_offset(u[index], u)
        # Any two options of a choice are as far apart as two halves of a range.
        return np.asarray(np.linalg.norm(np.where(geometry.unordered, 0.5 * (offsets != 0), offsets), axis=1))

    return distances_from


def _create_feature_metric(optima: Sequence[Optimum], by: Features | None) -> Callable[[int], Floats]:
    rows = [optimum.x if by is None else by(optimum) for optimum in optima]
    try:
        features = np.array([np.ravel(row) for row in rows], dtype=float)
    except TypeError, ValueError:
        features = np.array(np.nan)
    if not np.isfinite(features).all():
        raise ValueError("by must give every optimum the same count of finite numbers")
    if by is None:
        features /= np.ptp(features, axis=0) + 1e-300
    return lambda index: np.linalg.norm(features - features[index], axis=1)
