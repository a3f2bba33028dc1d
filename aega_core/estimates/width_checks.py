"""Corrects modelled widths by the runs themselves, so that no width contradicts one.

Distances are in the unit cube, with shape (2, axes) for down and up, and NaN where they are unknown.
"""

from dataclasses import dataclass

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.geometry import Geometry

_SIGNS = (-1, 1)
# A run may move an end by this fraction of the interval's length. A larger correction refutes the model.
_MAX_CORRECTION = 0.3
# A good run beyond this multiple of the interval's length, plus this distance, lies on another peak.
_SAME_PEAK_LENGTHS, _SAME_PEAK_DISTANCE = 2.0, 0.02
# Offsets below this are rounding.
_ROUNDING = 1e-12
# Intervals shorter than this count as that long, since the solvers' own probes are as close.
_MIN_LENGTH = 1e-4


@dataclass(frozen=True)
class RunLosses:
    """Runs that have the choices of one optimum.

    Attributes:
        offsets: shape (n, axes), from the optimum.
        loss: shape (n,), in units of the tolerance; infinite for a run that failed or is infeasible.
    """

    offsets: Floats
    loss: Floats


def check_held(distances: Floats, centre: Floats, geometry: Geometry, runs: RunLosses) -> tuple[Floats, bool]:
    """Correct the held `distances` by the runs that differ from `centre` in one variable alone.

    Returns:
        The distances, and whether a run has refuted the model.
    """
    differs = np.abs(runs.offsets) > _ROUNDING
    is_on_axis = differs & (differs.sum(axis=1, keepdims=True) == 1)
    corrected, is_refuted = distances.copy(), False
    for axis in np.flatnonzero(geometry.get_active_mask(centre) & ~geometry.unordered).tolist():
        offsets, loss = runs.offsets[is_on_axis[:, axis], axis], runs.loss[is_on_axis[:, axis]]
        length = max(distances[:, axis].sum(), _MIN_LENGTH)
        for side, sign in enumerate(_SIGNS):
            reaches = (sign * offsets) % 1 if geometry.periodic[axis] else sign * offsets
            good, bad = (np.sort(reaches[(reaches > 0) & rows]) for rows in (loss <= 1, loss > 1))
            modelled = distances[side, axis]
            if geometry.levels[axis]:
                reached, next_level = _walk_levels(
                    centre, geometry, axis, sign, good[good < bad.min(initial=2)]
                )
                if np.isinf(next_level) or _contains_distance(bad, next_level):
                    corrected[side, axis] = reached
                    is_refuted |= modelled >= next_level
                    continue
                modelled = np.maximum(modelled, reached)
            bad_loss = loss[reaches == bad[0]].max() if len(bad) else np.inf
            corrected[side, axis] = _correct_end(modelled, length, good, bad.min(initial=np.inf), bad_loss)
            is_refuted |= np.isnan(corrected[side, axis]) and not np.isnan(modelled)
    return corrected, bool(is_refuted)


def check_following(distances: Floats, centre: Floats, geometry: Geometry, runs: RunLosses) -> Floats:
    """Correct the following `distances` by the good runs of the same peak, which must lie within them."""
    lengths = np.maximum(distances.sum(axis=0), _MIN_LENGTH)
    is_far = np.abs(runs.offsets) > _SAME_PEAK_LENGTHS * lengths + _SAME_PEAK_DISTANCE
    good, corrected = runs.offsets[(runs.loss <= 1) & ~is_far.any(axis=1)], distances.copy()
    for axis in np.flatnonzero(geometry.get_active_mask(centre) & ~geometry.unordered).tolist():
        for side, sign in enumerate(_SIGNS):
            reaches, modelled = sign * good[:, axis], distances[side, axis]
            if geometry.levels[axis]:
                reached, next_level = _walk_levels(centre, geometry, axis, sign, reaches)
                is_decided = np.isinf(next_level) or _contains_distance(
                    sign * runs.offsets[:, axis], next_level
                )
                modelled = np.fmax(modelled, reached) if is_decided else np.maximum(modelled, reached)
            corrected[side, axis] = _correct_end(modelled, lengths[axis], reaches, np.inf, np.inf)
    return corrected


def _compute_level_distances(
    centre: Floats, geometry: Geometry, axis: int, sign: int, counts: Ints
) -> Floats:
    """The distance to the level that is each of `counts` steps away; infinite where there is none."""
    indices = geometry.get_indices(centre) + sign * np.outer(counts, np.arange(len(centre)) == axis)
    distances = sign * (geometry.move_to_indices(centre, indices)[:, axis] - centre[axis])
    exists = (indices[:, axis] >= 0) & (indices[:, axis] < geometry.levels[axis])
    if geometry.periodic[axis]:
        exists, distances = 2 * counts <= geometry.levels[axis], distances % 1
    return np.asarray(np.where(exists, distances, np.inf))


def _walk_levels(
    centre: Floats, geometry: Geometry, axis: int, sign: int, good: Floats
) -> tuple[float, float]:
    """The distances to the last of the consecutive levels that have a `good` run, and to the next level."""
    levels = _compute_level_distances(centre, geometry, axis, sign, np.arange(len(np.unique(good)) + 2))
    count = next(index for index in range(1, len(levels)) if not _contains_distance(good, levels[index]))
    return float(levels[count - 1]), float(levels[count])


def _contains_distance(distances: Floats, distance: float) -> bool:
    is_equal: Bools = np.abs(distances - distance) <= _ROUNDING
    return bool(is_equal.any())


def _correct_end(modelled: float, length: float, good: Floats, first_bad: float, bad_loss: float) -> float:
    """One end of an interval of `length`, from the distances of the good runs and the first bad one."""
    allowance = _MAX_CORRECTION * length
    same_peak = _SAME_PEAK_LENGTHS * length + _SAME_PEAK_DISTANCE
    last_good = float(good[(good < first_bad) & (good <= same_peak)].max(initial=0))
    if np.isnan(modelled):
        return np.nan
    if modelled < first_bad - _ROUNDING:
        return max(modelled, last_good) if last_good <= modelled + allowance else np.nan
    is_bracketed = first_bad - last_good <= _MAX_CORRECTION * (length - modelled + first_bad)
    if ((good > first_bad) & (good <= modelled)).any() or not (
        is_bracketed or first_bad >= modelled - allowance
    ):
        return np.nan
    # A finite loss is interpolated as a parabola.
    end = max(last_good, min(first_bad / np.sqrt(bad_loss), first_bad - 2 * _ROUNDING))
    return end if first_bad - end <= allowance else np.nan
