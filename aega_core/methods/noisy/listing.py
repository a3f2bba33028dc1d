"""Turns the model's maxima into rows: for each, the nearest run, with the model's value there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.noisy import settings
from aega_core.methods.noisy.peaks import ModelPeaks, compute_regret_weights, sample_contours
from aega_core.methods.noisy.surrogate import NoisySurrogate
from aega_core.methods.protocol import Elites, Task
from aega_core.methods.selection import select_requested
from aega_core.serialization import serializable

_NEAREST_RUNS = 30


@serializable
@dataclass(frozen=True)
class ModelRows:
    """One per peak of the model that has a run on it, best first. `Elites` describes most columns.

    Attributes:
        shortfalls: per peak, listed or not, how far its maximum lies above its run, in noise deviations.
        noise: the standard deviation of one run at the best row: the value's, and then each constraint's.
        threshold: the mean below which no peak is requested.
    """

    u: Floats
    fitness: Floats
    violation: Floats
    converged: Bools
    wanted: Bools
    visits: Ints
    error: Floats
    constraints: Floats
    shortfalls: Floats
    noise: Floats
    threshold: float

    @classmethod
    def from_peaks(
        cls, task: Task, surrogate: NoisySurrogate, peaks: ModelPeaks, runs: Floats, rng: np.random.Generator
    ) -> Self:
        is_distinct = peaks.prominence >= settings.MIN_PROMINENCE
        views = peaks.get_surrogates(surrogate)
        u, is_on_peak = _find_nearest_runs(surrogate, views, peaks, is_distinct, np.unique(runs, axis=0))
        readings = np.array(
            [_estimate_row(*one, rng) for one in zip(views, peaks.maxima, u, is_distinct, strict=True)]
        )
        violation = surrogate.predict_violation(u)
        shortfalls = np.where(is_on_peak & (violation <= 0), readings[:, 3], np.inf)
        rows = np.flatnonzero(is_on_peak & is_distinct)
        rows = rows[np.lexsort((-readings[rows, 0], violation[rows]))]
        fitness, error, noise, _, regrets = readings[rows].T.copy()
        is_selected, threshold_fitness = _select_rows(task, fitness, error, violation[rows] <= 0)
        constraints, noises = np.full((len(rows), task.constraints), np.nan), np.zeros(task.constraints)
        constraints[:, surrogate.columns], each = surrogate.predict_constraints(u[rows])
        noises[surrogate.columns] = each[0]
        return cls(
            u[rows],
            fitness,
            violation[rows],
            shortfalls[rows] + regrets <= np.maximum(settings.MAX_CONVERGED_REGRET, task.resolution / noise),
            is_selected,
            peaks.visits[rows],
            error,
            constraints,
            shortfalls,
            np.r_[noise[0], noises],
            float(surrogate.value.prior.compress_values(np.array(threshold_fitness)))
            if np.isfinite(threshold_fitness)
            else -np.inf,
        )

    def to_elites(self) -> Elites:
        return Elites(*(getattr(self, name).copy() for name in Elites._fields if name != "family"))


def _find_nearest_runs(
    surrogate: NoisySurrogate,
    views: list[NoisySurrogate],
    peaks: ModelPeaks,
    is_distinct: Bools,
    runs: Floats,
) -> tuple[Floats, Bools]:
    """Per peak, the best run that lies on it, and whether one does. The best peak takes any."""
    geometry, best = surrogate.geometry, np.zeros(len(peaks.maxima), dtype=np.int64)
    gaps = np.linalg.norm(geometry.compute_offset(peaks.maxima[:, None], runs) / surrogate.lengths, axis=2)
    is_own = gaps <= gaps[is_distinct].min(axis=0)
    is_on_peak, means = np.zeros(len(best), dtype=bool), surrogate.predict_mean(runs)
    is_own &= gaps < peaks.compute_radii(surrogate)[:, None]
    floors = np.where(np.isfinite(peaks.prominence), surrogate.predict_mean(peaks.saddles), -np.inf)
    for peak, nearest in enumerate(np.argsort(np.where(is_own, gaps, np.inf), axis=1)[:, :_NEAREST_RUNS]):
        own = nearest[is_own[peak, nearest] & (means[nearest] > floors[peak])]
        if not peak and (not len(own) or surrogate.predict_violation(runs[own]).min() > 0):
            own = np.arange(len(runs))
        if len(own):
            best[peak] = own[
                np.lexsort((-views[peak].predict_mean(runs[own]), surrogate.predict_violation(runs[own])))[0]
            ]
            is_on_peak[peak] = best[peak] not in best[:peak][(is_on_peak & is_distinct)[:peak]]
    return runs[best], is_on_peak


def _estimate_row(
    view: NoisySurrogate, maximum: Floats, run: Floats, is_distinct: bool, rng: np.random.Generator
) -> Floats:
    """At a run: the fitness, its error, and the noise.

    Then, in noise deviations, the gap to the model's maximum and the expected gap to the true one.
    """
    means, noise = view.predict_mean(np.array([run, maximum])), view.predict_noise(maximum[None])[0]
    fitness, slope = view.value.prior.restore_values(means[0])
    error = settings.ERROR_INFLATION * slope * view.predict_deviation(run[None])[0]
    regret = _estimate_regret(view, maximum, rng) if is_distinct else np.inf
    return np.array([fitness, error, slope * noise, abs(means[1] - means[0]) / noise, regret / noise])


def _estimate_regret(surrogate: NoisySurrogate, maximum: Floats, rng: np.random.Generator) -> float:
    contour = sample_contours(surrogate, maximum, rng)[0]
    covariance = surrogate.predict_covariance(np.vstack([maximum, contour]))
    variances = covariance[0, 0] + covariance.diagonal()[1:] - 2 * covariance[0, 1:]
    return float(compute_regret_weights(surrogate, maximum, contour) @ variances)


def _select_rows(task: Task, fitness: Floats, error: Floats, is_feasible: Bools) -> tuple[Bools, float]:
    """Which rows the user has asked for, and the least fitness that such a one can have."""
    margins = [task.resolution] * (task.peaks == "best") + [task.within or 0.0] * (task.within is not None)
    deficits = fitness[0] - fitness - settings.TIE_STANDARD_ERRORS * np.hypot(error, error[0])
    is_selected = select_requested(is_feasible, deficits, task.peaks, task.within, task.resolution)
    threshold_fitness = (
        fitness[0] - min(margins) - settings.TIE_STANDARD_ERRORS * error[0]
        if margins and is_feasible[0]
        else -np.inf
    )
    if isinstance(task.peaks, int) and is_selected.sum() >= task.peaks:
        threshold_fitness = max(
            threshold_fitness,
            fitness[is_selected][-1] - settings.TIE_STANDARD_ERRORS * error[is_selected][-1],
        )
    return is_selected, float(threshold_fitness)
