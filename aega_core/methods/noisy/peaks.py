"""The local maxima of the surrogate, and which of them the noise cannot explain."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.noisy import settings
from aega_core.methods.noisy.local_gp import BasinGaussianProcess, fit_local_models
from aega_core.methods.noisy.surrogate import NoisySurrogate
from aega_core.serialization import serializable

_RADII = np.geomspace(0.005, 1.0, 14)
_CURVATURE_STEP = 0.1
_DETOURS = np.array([0.0, 0.1, 0.25, 0.5])


@serializable
@dataclass(frozen=True)
class ModelPeaks:
    """One row per local maximum of the model, best first.

    Attributes:
        saddles: the lowest point on the best path to a higher maximum.
        prominence: how far that lies below the maximum, in standard errors. Infinite without a path.
        visits: from how many independent runs the model ascends to it; at least 1.
        local_models: by row.
    """

    maxima: Floats
    saddles: Floats
    prominence: Floats
    visits: Ints
    local_models: dict[int, BasinGaussianProcess]

    @classmethod
    def from_surrogate(
        cls,
        surrogate: NoisySurrogate,
        runs: Floats,
        seeds: Floats,
        starts: Floats,
        earlier: ModelPeaks | None,
        rng: np.random.Generator,
    ) -> Self:
        """Ascend the model from the `earlier` maxima, and from the `seeds` that beat their neighbours."""
        points = np.vstack([seeds, surrogate.allowed(rng.random((settings.CANDIDATES, runs.shape[1])))])
        known = earlier.maxima[earlier.prominence >= settings.MIN_PROMINENCE] if earlier else runs[:0]
        maxima = _find_distinct_maxima(surrogate, np.vstack([known, _select_starts(surrogate, points)]))
        saddles, prominence = maxima.copy(), np.full(len(maxima), np.inf)
        for peak in range(1, len(maxima)):
            offsets = surrogate.geometry.compute_offset(maxima[peak], maxima[:peak])
            rivals = np.flatnonzero(~offsets[:, surrogate.geometry.unordered].any(axis=1))
            for rival in rivals[np.argsort(((offsets / surrogate.lengths)[rivals] ** 2).sum(axis=1))][
                : settings.SADDLE_PATH_COUNT
            ]:
                depth, place = _find_saddle(surrogate, maxima[peak], offsets[rival])
                if depth < prominence[peak]:
                    prominence[peak], saddles[peak] = depth, place
        distinct = np.flatnonzero(prominence >= settings.MIN_PROMINENCE)
        closer = fit_local_models(
            surrogate, maxima, distinct, runs, list(earlier.local_models.values()) if earlier else []
        )
        peaks = cls(maxima, saddles, prominence, _count_visits(surrogate, maxima, starts, points), closer)
        for peak, radius in enumerate(peaks.compute_radii(surrogate)):
            if (
                peak in closer
                and np.linalg.norm(
                    surrogate.geometry.compute_offset(maxima[peak], closer[peak].maximum) / surrogate.lengths
                )
                < radius
            ):
                maxima[peak] = closer[peak].maximum
        return peaks

    def compute_radii(self, global_model: NoisySurrogate) -> Floats:
        """The distance from each maximum to its saddle, in length scales."""
        offsets = global_model.geometry.compute_offset(self.maxima, self.saddles) / global_model.lengths
        return np.where(np.isfinite(self.prominence), np.linalg.norm(offsets, axis=1), np.inf)

    def get_surrogates(self, global_model: NoisySurrogate) -> list[NoisySurrogate]:
        """For each peak, the model that knows it best."""
        return [
            self.local_models[peak].get_surrogate(global_model) if peak in self.local_models else global_model
            for peak in range(len(self.maxima))
        ]


def _select_starts(surrogate: NoisySurrogate, runs: Floats) -> Floats:
    runs = np.unique(runs, axis=0)
    merit = surrogate.compute_merit(runs)
    near = surrogate.geometry.find_nearest(runs, runs, min(settings.NEIGHBOURS + 1, len(runs)))
    rows = np.flatnonzero(merit >= merit[near].max(axis=1))
    # Farthest-point selection, so that clusters around known maxima do not use up the starts.
    chosen = list(rows[[merit[rows].argmax()]])
    gaps = surrogate.geometry.compute_distances(runs[rows], runs[rows])
    nearest, weights = gaps[merit[rows].argmax()], 1 + merit[rows].argsort().argsort() / len(rows)
    while len(chosen) < settings.MAX_STARTS and nearest.max() > 0:
        chosen.append(rows[pick := (nearest * weights).argmax()])
        nearest = np.minimum(nearest, gaps[pick])
    return runs[chosen]


def _find_distinct_maxima(surrogate: NoisySurrogate, starts: Floats) -> Floats:
    maxima = np.array([surrogate.find_local_maximum(start) for start in starts])
    merit = surrogate.compute_merit(maxima)
    kept = list[int]()
    for row in np.argsort(-merit, kind="stable"):
        gaps = np.abs(surrogate.geometry.compute_offset(maxima[row], maxima[kept]) / surrogate.lengths).max(
            axis=1
        )
        if len(gaps) and gaps.min() < settings.SAME_MAXIMUM_DISTANCE:
            continue
        if (
            not kept
            or surrogate.predict_excesses(maxima[row, None]).max(initial=0) < settings.MAX_PATH_VIOLATION
        ):
            kept.append(row)
    return maxima[kept]


def _count_visits(surrogate: NoisySurrogate, maxima: Floats, starts: Floats, points: Floats) -> Ints:
    """Move each start to its best neighbour until none is better, then to the nearest maximum."""
    geometry, nodes = surrogate.geometry, np.vstack([starts, maxima, points[-settings.CANDIDATES :]])
    neighbours = geometry.find_nearest(nodes, nodes, 2 * settings.NEIGHBOURS + 1)
    successors = neighbours[np.arange(len(nodes)), surrogate.compute_merit(nodes)[neighbours].argmax(axis=1)]
    for _ in range(len(nodes).bit_length()):
        successors = successors[successors]
    offsets = geometry.compute_offset(maxima[:, None], nodes[successors[: len(starts)]]) / surrogate.lengths
    return np.maximum(np.bincount(np.linalg.norm(offsets, axis=2).argmin(axis=0), minlength=len(maxima)), 1)


def _find_saddle(surrogate: NoisySurrogate, maximum: Floats, offset: Floats) -> tuple[float, Floats]:
    """The depth in standard errors of the lowest point on the path to a higher maximum, and that point."""
    fractions = np.linspace(0, 1, settings.PATH_NODES + 2)[1:-1, None] ** 2  # denser near the peak
    line = surrogate.geometry.clip_to_cube(maximum + fractions * offset)
    # The path may bend along the gradient, as on a curved ridge.
    ascent = (
        surrogate.predict_gradient(line[[surrogate.predict_mean(line).argmin()]])[0] * surrogate.lengths**2
    )
    ascent -= offset * (ascent @ offset) / (offset @ offset + 1e-300)
    ascent *= np.linalg.norm(offset) / (np.linalg.norm(ascent) + 1e-300)
    bent = line + _DETOURS[:, None, None] * 4 * fractions * (1 - fractions) * ascent
    nodes = surrogate.allowed(bent.reshape(-1, len(maximum)))
    moved = np.abs(
        surrogate.geometry.compute_offset(surrogate.geometry.snapped(bent.reshape(nodes.shape)), nodes)
    ).max(axis=1)
    is_blocked = (surrogate.predict_excesses(nodes).max(axis=1, initial=0) > settings.MAX_PATH_VIOLATION) | (
        moved > np.abs(offset).max() / 2
    )
    means = np.where(is_blocked, -np.inf, surrogate.predict_mean(nodes)).reshape(len(_DETOURS), -1)
    path = means.min(axis=1).argmax()
    if means[path].min() == -np.inf:
        return np.inf, maximum
    points = np.vstack([maximum, nodes.reshape(bent.shape)[path]])
    covariance = surrogate.predict_covariance(points)
    errors = np.sqrt(np.maximum(covariance[0, 0] + covariance.diagonal()[1:] - 2 * covariance[0, 1:], 1e-300))
    depths = (surrogate.predict_mean(maximum[None]) - means[path]) / errors
    lowest = int(means[path].argmin())
    return float(depths[lowest]), points[1 + lowest]


def sample_contours(surrogate: NoisySurrogate, maximum: Floats, rng: np.random.Generator) -> Floats:
    """Points on the contours `CONTOUR_LEVELS` below a maximum, shape (contours, directions, axes)."""
    lengths = surrogate.lengths * ~surrogate.geometry.unordered * surrogate.is_free
    # Directions are spread as on the peak's own contours, so that its flat sides get their share.
    gradients = (
        surrogate.predict_gradient(
            maximum + _CURVATURE_STEP * np.vstack([np.diag(lengths), -np.diag(lengths)])
        )
        * lengths
    )
    hessian = (gradients[: len(maximum)] - gradients[len(maximum) :]) / (2 * _CURVATURE_STEP)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    semi_axes = axes / np.sqrt(np.abs(curvatures) + surrogate.predict_noise(maximum[None]))
    turns = np.linalg.qr(
        rng.standard_normal((1 + settings.DIRECTIONS // 2 // len(maximum), len(maximum), len(maximum)))
    )[0]
    directions = np.concatenate(turns) @ semi_axes.T
    directions *= surrogate.is_free
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = np.vstack([directions, -directions]) * lengths
    rays = surrogate.snap_points(maximum + _RADII[:, None, None] * offsets)
    drops = surrogate.predict_mean(maximum[None]) - surrogate.predict_mean(
        rays.reshape(-1, len(maximum))
    ).reshape(rays.shape[:2])
    drops = np.maximum.accumulate(np.abs(drops)) / surrogate.predict_noise(maximum[None])
    points = [
        rays[
            np.abs(np.log(drops / contour + 1e-9) - 1e-6 * _RADII[:, None]).argmin(axis=0),
            range(len(offsets)),
        ]
        for contour in settings.CONTOUR_LEVELS
    ]
    return surrogate.allowed(np.concatenate(points)).reshape(len(points), len(offsets), -1)


def compute_regret_weights(surrogate: NoisySurrogate, maximum: Floats, contour: Floats) -> Floats:
    """Weights that turn the variances of the drops to a contour into the expected regret.

    Along one axis of a parabola, an error e in a drop d raises the maximum by e² / 4d.
    """
    drops = np.abs(surrogate.predict_mean(maximum[None]) - surrogate.predict_mean(contour))
    return np.asarray(
        len(maximum) / len(contour) / (4 * np.maximum(drops, surrogate.predict_noise(maximum[None])))
    )
