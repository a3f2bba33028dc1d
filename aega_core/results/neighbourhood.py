"""The runs around one optimum, and the local model of their outputs from which all estimates are taken."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.models.taylor import Smoothness, TaylorFitter, TaylorModel
from aega_core.problem.space import Space
from aega_core.problem.variables import get_indexed_options

# Half of a model's runs are the nearest. The rest are spread geometrically up to `_MAX_RADIUS` per axis.
_RUNS_PER_AXIS, _MAX_RUN_COUNT, _MAX_RADIUS = 12, 160, 0.35
_INITIAL_LENGTH_SCALE, _RELATIVE_ROUNDING = 0.3, 1e-15
# In an exact study, the largest noise that a fit may assume, as a fraction of an output's typical change.
_MAX_NOISE_FRACTION = 1e-3
# The fit's search is local, so it starts from each of these fractions of the largest noise.
_INITIAL_NOISE_FRACTIONS = np.array([0, 1e-4, 1e-2, 1])
# A catalogue whose levels span more than this factor is modelled on a log scale.
_LOG_SCALE_RATIO = 8


class AxisScales(NamedTuple):
    """Per axis, the length of its range (of its logarithm, if `is_log`), and whether it wraps around."""

    lengths: Floats
    is_log: Bools
    is_periodic: Bools


@dataclass(frozen=True)
class OutputModel:
    """A model of k outputs over the d offsets of a `Neighbourhood`.

    Attributes:
        amplitudes: shape (k,), each output's factor on the standard deviations that all outputs share.
    """

    _fitter: TaylorFitter
    _taylor: TaylorModel
    amplitudes: Floats

    @property
    def jacobian(self) -> Floats:
        """Shape (k, d), at the optimum."""
        return self._taylor.linear[1:].T

    @property
    def gradient_covariance(self) -> Floats:
        """Shape (d, d), of a row of `jacobian` whose amplitude is 1."""
        return self._taylor.gradient_covariance

    def predict(self, offsets: Floats) -> tuple[Floats, Floats]:
        """At `offsets` (n, d), the means (n, k) and the standard deviations (n,) for an amplitude of 1."""
        return self._fitter.predict_with_deviations(self._taylor, offsets)


@dataclass(frozen=True)
class Neighbourhood:
    """Offsets are fractions of each variable's range, on its own scale, with the true gaps of a catalogue.

    Attributes:
        x: shape (variables,), the optimum.
        columns: shape (axes,), the variables that may differ from `x`.
        ids: shape (runs,), the runs, nearest first.
        offsets: shape (runs, axes).
    """

    space: Space
    x: Floats
    columns: Ints
    ids: Ints
    offsets: Floats

    @classmethod
    def select_runs(
        cls, space: Space, x: Floats, points: Floats, ids: Ints, *, is_held: Bools | None = None
    ) -> Self:
        """Select among the rows `ids` of `points`. The axes are the active variables that hold numbers.

        Args:
            is_held: per free variable, whether it is no axis, so that the runs must have its value in `x`.
        """
        is_numeric = np.array([not get_indexed_options(variable) for variable in space.variables.values()])
        is_axis = (is_numeric & space.get_active_mask(x[None])[0])[space.free]
        if is_held is not None:
            is_axis &= ~is_held
        empty = cls(space, x, space.free[is_axis], ids[:0], np.zeros((0, is_axis.sum())))
        ids = empty.filter_comparable(points, ids)
        offsets = empty.to_offsets(points[ids])
        distances = np.linalg.norm(offsets, axis=1)
        axis_count = len(empty.columns)
        run_count = min(_RUNS_PER_AXIS * (axis_count + 1), _MAX_RUN_COUNT)
        near_count = max(int((distances <= _MAX_RADIUS * np.sqrt(axis_count)).sum()), run_count // 2)
        order = thin_ranks(np.argsort(distances, kind="stable")[:near_count], run_count)
        return replace(empty, ids=ids[order], offsets=offsets[order])

    @property
    def has_enough_runs(self) -> bool:
        """Whether there are enough runs to fit a plane and to check it."""
        return bool(0 < self.offsets.shape[1] < len(self.ids) - 2)

    @property
    def units(self) -> Floats:
        """Per axis, the change of its variable per unit of offset, at the optimum."""
        return np.where(self._scales.is_log, self.x[self.columns], 1.0) * self._scales.lengths

    def filter_comparable(self, points: Floats, ids: Ints) -> Ints:
        """Those of the rows `ids` of `points` that differ from `x` on the axes alone."""
        held = np.setdiff1d(self.space.free, self.columns)
        return ids[(points[np.ix_(ids, held)] == self.x[held]).all(axis=1)]

    def to_offsets(self, points: Floats) -> Floats:
        """From points (n, variables) in the user's units to offsets (n, axes)."""
        scales, centre, values = self._scales, self.x[self.columns], points[:, self.columns]
        with np.errstate(all="ignore"):
            differences = np.where(scales.is_log, np.log(np.maximum(values / centre, 1e-9)), values - centre)
        offsets = differences / scales.lengths
        return np.asarray(offsets - np.rint(offsets) * scales.is_periodic)

    def to_points(self, offsets: Floats) -> Floats:
        """Reverse `to_offsets`, without clipping, wrapping or rounding to a grid."""
        scales, centre, points = self._scales, self.x[self.columns], np.tile(self.x, (len(offsets), 1))
        differences = offsets * scales.lengths
        factors = np.exp(differences * scales.is_log)
        points[:, self.columns] = np.where(scales.is_log, centre * factors, centre + differences)
        return points

    def fit_model(self, outputs: Floats, noise: float = 0.0, *, is_noisy: bool = False) -> OutputModel | None:
        """Fit `outputs` (runs, k), which share one unit. None if the fit fails.

        Args:
            noise: the standard deviation that each output is known to have at least.
            is_noisy: whether the noise may be as large as the outputs' change.
        """
        changes = outputs - outputs[0]
        if not np.isfinite(changes).all():
            return None
        min_noise = max(noise, _RELATIVE_ROUNDING * float(np.abs(outputs[0]).max()), 1e-300)
        typical_change = float(np.median(np.abs(changes).max(axis=1)))
        max_noise = max(min_noise, typical_change * (1 if is_noisy else _MAX_NOISE_FRACTION))
        # The changes of many outputs span no more dimensions than there are runs.
        basis, reduced, gain = None, changes, np.sqrt(max(changes.shape[1] / len(changes), 1))
        if gain > 1:
            basis, triangle = np.linalg.qr(changes.T)
            reduced = triangle.T / gain
        fits = []
        for initial_noise in np.unique(np.maximum(min_noise, max_noise * _INITIAL_NOISE_FRACTIONS)):
            fitter = TaylorFitter(self.offsets)
            with np.errstate(all="ignore"):
                taylor = fitter.fit_outputs(
                    reduced, Smoothness(_INITIAL_LENGTH_SCALE), initial_noise, max_noise
                )
            if taylor and np.isfinite(taylor.linear).all() and np.isfinite(taylor.gradient_covariance).all():
                fits.append((fitter, taylor))
        if not fits:
            return None
        fitter, taylor = min(fits, key=lambda fit: fit[0].cost)
        linear, weights = (
            table if basis is None else gain * table @ basis.T for table in (taylor.linear, taylor.weights)
        )
        misfits = np.abs(((changes - linear[0] - self.offsets @ linear[1:]) * weights).sum(axis=0))
        linear[0] += outputs[0]
        amplitudes = np.sqrt(misfits / (misfits.mean() + 1e-300))
        return OutputModel(fitter, taylor._replace(linear=linear, weights=weights), amplitudes)

    @cached_property
    def _scales(self) -> AxisScales:
        variables = [self.space.variables[self.space.names[column]] for column in self.columns]
        low, high = self.space.low[self.columns], self.space.high[self.columns]
        is_wide = (low > 0) & (_LOG_SCALE_RATIO * low < high)
        is_log = np.array([getattr(v, "log", wide) for v, wide in zip(variables, is_wide, strict=True)], bool)
        is_periodic = np.array([getattr(variable, "periodic", False) for variable in variables], bool)
        # A stepped angle's last value lies one step before the end of its period.
        high = np.array([getattr(v, "high", last) for v, last in zip(variables, high, strict=True)], float)
        with np.errstate(all="ignore"):
            return AxisScales(np.where(is_log, np.log(high / low), high - low), is_log, is_periodic)


def thin_ranks(order: Ints, count: int) -> Ints:
    """At most `count` entries of `order`: the first half in full, and the rest at geometric intervals."""
    if len(order) <= count:
        return order
    ranks = np.geomspace(count // 2, len(order) - 1, count // 2).astype(np.int64)
    return order[np.union1d(np.arange(count // 2), ranks)]
