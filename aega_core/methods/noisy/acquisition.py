"""A round's points, chosen together: each is picked as if the earlier ones had been run."""

import numpy as np
from scipy.special import ndtr

from aega_core.arrays import Floats
from aega_core.methods.noisy import settings
from aega_core.methods.noisy.peaks import ModelPeaks, compute_regret_weights, sample_contours
from aega_core.methods.noisy.surrogate import NoisySurrogate
from aega_core.methods.protocol import Kind


class _CandidateSet:
    """Candidate points, and the posterior covariance of their true values in one model.

    The pending points come first, and a last row stands for 0.
    """

    def __init__(self, model: NoisySurrogate, pending: Floats, points: Floats) -> None:
        self.points = np.vstack([pending, points])
        self.covariance, self.noises = (
            np.pad(model.predict_covariance(self.points), (0, 1)),
            model.predict_noise(self.points) ** 2,
        )
        excesses = model.predict_excesses(
            self.points
        ) - settings.TIE_STANDARD_ERRORS * model.predict_excess_deviations(self.points)
        self.is_usable = (excesses <= settings.MAX_PATH_VIOLATION).all(axis=1) & (
            np.arange(len(self.points)) >= len(pending)
        )
        for place in range(len(pending)):
            self.condition_on_run(place)

    @property
    def variances(self) -> Floats:
        return np.maximum(self.covariance.diagonal()[:-1], 0)

    def condition_on_run(self, place: int) -> Floats:
        shared = self.covariance[place].copy()
        self.covariance -= np.outer(shared, shared / (max(shared[place], 0) + self.noises[place]))
        return np.array(self.points[place])


class _Refinement:
    """The runs that one peak could get.

    A run's gain is its reduction in the variances of contrasts: the maximum against the points around
    it, against its saddle, and its value alone.
    """

    def __init__(
        self, view: NoisySurrogate, peaks: ModelPeaks, peak: int, pending: Floats, rng: np.random.Generator
    ) -> None:
        maximum, depth = peaks.maxima[peak], float(np.clip(peaks.prominence[peak], 0, 100))
        around, noise = sample_contours(view, maximum, rng), view.predict_noise(maximum[None])[0]
        near = np.vstack([around[0], view.get_neighbours(maximum)[: len(around[0])]])
        self.design = _CandidateSet(
            view, pending, np.vstack([maximum, peaks.saddles[peak], near, *around[1:]])
        )
        self._maximum_index, self._others = (
            len(pending),
            np.r_[-1, len(pending) + 1 + np.arange(1 + len(near))],
        )
        belief = min(1.0, (depth / settings.MIN_PROMINENCE) ** 2 + settings.MIN_PEAK_WEIGHT)
        uncertainty = np.exp(-0.5 * max(depth - settings.MIN_PROMINENCE, 0) ** 2)
        means = np.array([settings.VALUE_WEIGHT, settings.SADDLE_WEIGHT * uncertainty]) / noise
        self._weights = belief * np.r_[means, compute_regret_weights(view, maximum, near)] / noise

    def compute_gains(self) -> Floats:
        design = self.design
        shared = design.covariance[self._maximum_index, :-1] - design.covariance[self._others, :-1]
        return np.asarray(
            np.where(design.is_usable, self._weights @ shared**2 / (design.variances + design.noises), -1)
        )


class BatchAcquisition:
    """Picks points one by one.

    Args:
        threshold: the mean below which no peak is requested.
    """

    def __init__(
        self,
        surrogate: NoisySurrogate,
        peaks: ModelPeaks,
        pending: Floats,
        threshold: float,
        rng: np.random.Generator,
    ) -> None:
        upper_bounds = surrogate.predict_mean(
            peaks.maxima
        ) + settings.TIE_STANDARD_ERRORS * surrogate.predict_deviation(peaks.maxima)
        is_selected, views = (
            np.flatnonzero((upper_bounds >= threshold) | (np.arange(len(upper_bounds)) == 0)),
            peaks.get_surrogates(surrogate),
        )
        self._refinements = [
            _Refinement(views[peak], peaks, int(peak), pending, rng)
            for peak in rng.permutation(is_selected)[: settings.MAX_PEAKS]
        ]
        self._exploration_set = _CandidateSet(surrogate, pending, _sample_candidates(surrogate, rng))
        self._peak_probability = _estimate_peak_probability(
            surrogate, self._exploration_set.points, threshold
        )
        self._peak_probability[: len(pending)] = 0

    def select_refinement(self) -> tuple[Floats, Kind]:
        """The point that tells most about the known peaks. That may be a repeat."""
        gains = [refinement.compute_gains() for refinement in self._refinements]
        peak = int(np.argmax([each.max() for each in gains]))
        if gains[peak].max() < 0:
            return self.select_exploration()
        return self._refinements[peak].design.condition_on_run(int(gains[peak].argmax())), Kind.CLIMB

    def select_exploration(self) -> tuple[Floats, Kind]:
        """The most uncertain point among those that could hold a new peak."""
        gains = self._peak_probability * np.log1p(
            self._exploration_set.variances / self._exploration_set.noises
        )
        return self._exploration_set.condition_on_run(int(gains.argmax())), Kind.EXPLORE


def _sample_candidates(surrogate: NoisySurrogate, rng: np.random.Generator) -> Floats:
    """Random ones, each moved up to a length uphill."""
    u = surrogate.impose_fixed(rng.random((settings.CANDIDATES, len(surrogate.lengths))))
    offsets = surrogate.predict_gradient(u) * surrogate.lengths
    offsets *= surrogate.lengths / (np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300)
    u = surrogate.snap_points(u + offsets * rng.random((len(u), 1)))
    gains = np.log1p((surrogate.predict_deviation(u) / surrogate.predict_noise(u)) ** 2)
    return surrogate.allowed(
        u[np.argsort(-gains * _estimate_peak_probability(surrogate, u, -np.inf))[: settings.KEPT_CANDIDATES]]
    )


def _estimate_peak_probability(surrogate: NoisySurrogate, u: Floats, threshold: float) -> Floats:
    """How likely each point is to lie on a requested peak: high, feasible, and with a gradient near 0."""
    mean, deviation = surrogate.predict_mean(u), surrogate.predict_deviation(u)
    steepness = (
        np.linalg.norm(surrogate.predict_gradient(u) * surrogate.lengths, axis=1)
        / deviation
        / np.sqrt(u.shape[1])
    )
    is_level = 1 / (1 + steepness**2)
    rank = (1 + (mean + deviation).argsort().argsort()) / len(u)
    is_high = rank * (ndtr((mean - threshold) / deviation / 2) + 1e-3)
    is_feasible = ndtr(
        -surrogate.predict_excesses(u)
        / (surrogate.predict_excess_deviations(u) + settings.MAX_PATH_VIOLATION)
    ).prod(axis=1)
    return np.asarray(is_level * is_high * is_feasible + 1e-12)
