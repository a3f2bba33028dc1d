"""Gaussian-process regression of one noisy output, with honest uncertainty (Rasmussen and Williams, 2006).

The top of the output's range matters most. Far below it, values are compressed and may count as noisier, so
that steep walls do not spoil the fit at the peaks.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from aega_core.arrays import Floats, Ints, compute_log_determinant
from aega_core.serialization import serializable

# The logarithms that follow the lengths among the parameters: each one's usual value, spread, and bounds.
# The output is in units of its typical depth below the top.
_SIZE = (0.0, 2.0, -4.0, 6.0)
_NOISE = (-3.0, 2.5, -11.0, 1.5)
_NOISE_PER_DEPTH, _NOISE_PER_HEIGHT = (-6.0, 2.5, -11.0, 0.0), (-7.0, 2.0, -11.0, 0.0)
_UNCOMPRESSED_DEPTH = (2.0, 1.5, -3.0, 5.0)
_OTHERS = np.array([_SIZE, _NOISE, _NOISE_PER_DEPTH, _NOISE_PER_HEIGHT, _UNCOMPRESSED_DEPTH])
# A length's usual value per root of the axes; the spread of their mean logarithm, and of each around that.
_USUAL_LENGTH, _LENGTH_SPREAD, _AXIS_SPREAD, _LOG_LENGTHS = 0.17, 0.8, 0.6, (-4.5, 2.5)
_TOP_QUANTILE = 0.9
_JITTER, _DIFFERENCE_STEP, _ITERATIONS = 1e-11, 1e-6, 30
# The maximum count of inducing points, and the fraction of the noise below which fewer suffice.
_MAX_INDUCING_POINTS, _NEGLIGIBLE = 800, 1e-3
# A run is downweighted beyond this many standard deviations from its leave-one-out prediction.
_OUTLIER = 3.0
# Among runs with told errors, those up to this quantile are the precise ones.
_PRECISE_QUANTILE = 0.25
_NO_COMPRESSION = 1e6


@serializable
@dataclass(frozen=True)
class Hyperparameters:
    """What is fitted by maximum likelihood.

    Attributes:
        logs: a length per axis, and then `_OTHERS`.
        smooth: squared exponential if true, otherwise Matérn 5/2.
        origin, unit: the output's origin and scale.
        is_discrete: whether the output jumps between a few values, as pass or fail does. Its low values are
            then part of its mean: they are not compressed, not noisier, and no outliers.
    """

    logs: Floats
    smooth: bool
    origin: float
    unit: float
    is_discrete: bool = False

    @classmethod
    def create_initial(cls, axes: int, y: Floats) -> Self:
        """Where a fit starts."""
        origin = float(np.quantile(y, _TOP_QUANTILE, method="lower"))
        depths = np.abs(y - origin)
        unit = float(np.median(depths[depths > 0])) if depths.any() else 1.0
        return cls(
            np.r_[np.full(axes, math.log(_USUAL_LENGTH * math.sqrt(axes))), _OTHERS[:, 0]], True, origin, unit
        )

    @property
    def lengths(self) -> Floats:
        return np.exp(self.logs[: -len(_OTHERS)])

    @property
    def size(self) -> float:
        """The variance of the output before any run."""
        return math.exp(2 * self.logs[-len(_OTHERS)])

    @property
    def _linear_depth(self) -> float:
        return _NO_COMPRESSION if self.is_discrete else math.exp(self.logs[-1])

    def evaluate_kernel(self, squares: Floats) -> tuple[Floats, Floats]:
        """The covariance at squared scaled distances, and minus twice its derivative by them."""
        if self.smooth:
            values = self.size * np.exp(-0.5 * squares)
            return values, values
        roots = np.sqrt(5 * squares)
        decay = self.size * np.exp(-roots)
        return (1 + roots + roots**2 / 3) * decay, (5 / 3) * (1 + roots) * decay

    def compress_values(self, y: Floats) -> Floats:
        """Outputs in the model's units."""
        height, depth = np.clip((y - self.origin) / self.unit, -1e100, 1e100), self._linear_depth
        return np.where(height < 0, depth * np.arcsinh(height / depth), height)

    def restore_values(self, level: Floats) -> tuple[Floats, Floats]:
        """Reverse `compressed`, with the slope of that."""
        depth = self._linear_depth
        below = np.clip(level / depth, -300, 0)
        return self.origin + self.unit * np.where(
            level < 0, depth * np.sinh(below), level
        ), self.unit * np.cosh(below)

    def compute_noise(self, level: Floats) -> Floats:
        """The variance of one run where the true output has this level."""
        constant, per_depth, per_height = np.exp(2 * self.logs[-4:-1])
        per_depth *= not self.is_discrete
        shrinking = (self.unit / self.restore_values(level)[1]) ** 2
        varying = per_depth * np.minimum(level, 0) ** 2 + per_height * np.maximum(level + 1, 0) ** 2
        return np.asarray(constant * shrinking + varying + _JITTER * self.size)


@dataclass(frozen=True)
class TrainingSet:
    """What a model is fitted to.

    Attributes:
        axis_of: the axis that each of the `features` comes from.
        smoothed: the estimated noise-free outputs. Noise weights use them, so as not to depend on the noise.
        excess: per run, the factor by which it is noisier than the others: above 1 for an outlier.
        variances: per run, the variance that the user has told, in the output's units; None if there is none.
            The prior's noise is then only what these leave unexplained.
    """

    features: Floats
    axis_of: Ints
    y: Floats
    smoothed: Floats
    excess: Floats
    variances: Floats | None = None

    def with_standard_errors(self, errors: Floats) -> Self:
        """These runs with told standard deviations. A NaN among them counts as their median."""
        if np.isnan(errors).all():
            return self
        errors = np.where(np.isnan(errors), np.nanmedian(errors), errors)
        # Until there is a fit, the more precise runs tell the range of the true outputs.
        precise = self.y[errors <= np.quantile(errors, _PRECISE_QUANTILE)]
        clipped = np.clip(self.y, precise.min(), precise.max())
        smoothed = np.clip(clipped, self.y - _OUTLIER * errors, self.y + _OUTLIER * errors)
        return replace(self, smoothed=smoothed, variances=errors**2)

    def select_rows(self, rows: Ints) -> Self:
        variances = None if self.variances is None else self.variances[rows]
        return type(self)(
            self.features[rows], self.axis_of, self.y[rows], self.smoothed[rows], self.excess[rows], variances
        )

    def compute_likelihood_terms(self, prior: Hyperparameters) -> tuple[Floats, Floats, float]:
        """The outputs in the model's units, their noise, and the log of how much they were compressed."""
        if self.variances is not None:
            # The compression is linearized at the true output, or a large error would bias the level.
            smoothed = prior.compress_values(self.smoothed)
            derivatives = prior.restore_values(smoothed)[1]
            noise = (prior.compute_noise(smoothed) + self.variances / derivatives**2) * self.excess
            return smoothed + (self.y - self.smoothed) / derivatives, noise, float(np.log(derivatives).sum())
        levels = prior.compress_values(self.y)
        noise = prior.compute_noise(prior.compress_values(self.smoothed)) * self.excess
        return levels, noise, float(np.log(prior.restore_values(levels)[1]).sum())


def fit_hyperparameters(runs: TrainingSet, start: Hyperparameters) -> tuple[float, Hyperparameters]:
    """The most likely prior near `start`, after its negative log-likelihood."""
    bounds = [*[_LOG_LENGTHS] * len(start.lengths), *_OTHERS[:, 2:]]
    found = minimize(
        lambda logs: _compute_cost(runs, replace(start, logs=logs)),
        start.logs,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": _ITERATIONS, "ftol": 0.02 / len(runs.y)},
    )
    return float(found.fun), replace(start, logs=found.x)


def _compute_cost(runs: TrainingSet, prior: Hyperparameters) -> tuple[float, Floats]:
    axes, points = len(prior.lengths), runs.features / prior.lengths[runs.axis_of]
    kernel, rates = prior.evaluate_kernel(cdist(points, points, "sqeuclidean"))
    levels, noise, compression = runs.compute_likelihood_terms(prior)
    factor, failed = lapack.dpotrf(kernel + np.diag(noise), lower=1)
    if failed:
        return 1e10, np.zeros(len(prior.logs))
    inverse = lapack.dpotri(factor, lower=1)[0]
    inverse += np.tril(inverse, -1).T
    centred = levels - inverse.sum(axis=0) @ levels / inverse.sum()
    weights = cho_solve((factor, True), centred)
    cost = centred @ weights / 2 + compute_log_determinant(factor) + compression
    pull = (inverse - np.outer(weights, weights)) / 2
    rates = pull * rates
    by_feature = 2 * (rates.sum(axis=0) @ points**2 - ((rates @ points) * points).sum(axis=0))
    derivatives = [*np.bincount(runs.axis_of, by_feature, axes), 2 * (pull * kernel).sum()]
    for step in _DIFFERENCE_STEP * np.eye(len(prior.logs))[axes + 1 :]:
        moved = runs.compute_likelihood_terms(replace(prior, logs=prior.logs + step))
        change = weights @ (moved[0] - levels) + pull.diagonal() @ (moved[1] - noise) + moved[2] - compression
        derivatives.append(change / _DIFFERENCE_STEP)
    logs = prior.logs[:axes]
    unusual = (logs.mean() - math.log(_USUAL_LENGTH * math.sqrt(axes))) / _LENGTH_SPREAD
    unlike, others = (logs - logs.mean()) / _AXIS_SPREAD, (prior.logs[axes:] - _OTHERS[:, 0]) / _OTHERS[:, 1]
    cost += (unusual**2 + unlike @ unlike + others @ others) / 2
    return float(cost), derivatives + np.r_[
        unusual / _LENGTH_SPREAD / axes + unlike / _AXIS_SPREAD, others / _OTHERS[:, 1]
    ]


class SparseGaussianProcess:
    """The posterior, in the model's units. Its cost grows only in proportion to the runs.

    Attributes:
        runs: those given, with what this fit says of their true outputs and of outliers.
        scores: per run, the log-likelihood with which the others predict it.
    """

    def __init__(self, runs: TrainingSet, prior: Hyperparameters) -> None:
        self.prior, self._lengths = prior, prior.lengths[runs.axis_of]
        told = runs.variances
        self._told_variance = None if told is None else float(np.quantile(told, _PRECISE_QUANTILE))
        points, (levels, noise, _) = runs.features / self._lengths, runs.compute_likelihood_terms(prior)
        self._inducing_points = points[
            np.unique(np.linspace(0, len(points) - 1, _MAX_INDUCING_POINTS).astype(np.int64))
        ]
        typical_noise = np.median(noise) if told is None else np.quantile(noise, _PRECISE_QUANTILE)
        tolerance = max(_NEGLIGIBLE * float(typical_noise), _JITTER * prior.size)
        factor, order, rank, _ = lapack.dpstrf(
            self._compute_kernel(self._inducing_points), min(tolerance, prior.size / 2), lower=1
        )
        self._inducing_points, self._factor = (
            self._inducing_points[order[:rank] - 1],
            np.tril(factor[:rank, :rank]),
        )
        basis = self._compute_basis(points)
        noise = noise + np.maximum(prior.size - (basis[1:] ** 2).sum(axis=0), 0)  # what the knots do not span
        precision = (scaled := basis / np.sqrt(noise)) @ scaled.T + np.eye(len(basis))
        self._root = np.linalg.cholesky(precision)
        self._level = float(np.median(levels))
        coefficients = cho_solve((self._root, True), basis @ ((levels - self._level) / noise))
        means = self._level + coefficients @ basis
        self._level += coefficients[0] * basis[0, 0]
        self._weights = solve_triangular(self._factor, coefficients[1:], lower=True, trans=1)
        # Each run against what the others predict, which it has had no say in.
        rest = np.maximum(1 - (solve_triangular(self._root, scaled, lower=True) ** 2).sum(axis=0), 1e-6)
        usual = noise / runs.excess + noise * (1 - rest) / rest
        surprise = ((levels - means) / rest) ** 2 / usual
        self.scores = -(np.minimum(surprise, _OUTLIER**2) + np.log(usual)) / 2 - np.log(
            prior.restore_values(levels)[1]
        )
        excess = np.maximum(1, surprise / _OUTLIER**2 * (not prior.is_discrete)) ** 2
        self.runs = replace(runs, smoothed=prior.restore_values(means)[0], excess=np.minimum(excess, 1e8))

    def predict_noise(self, level: Floats) -> Floats:
        """The variance of one more run at this level. Of told variances, a low quantile counts."""
        if self._told_variance is None:
            return self.prior.compute_noise(level)
        return np.asarray(
            self.prior.compute_noise(level) + self._told_variance / self.prior.restore_values(level)[1] ** 2
        )

    def predict_mean(self, features: Floats) -> Floats:
        return np.asarray(self._level + self._compute_kernel(features / self._lengths) @ self._weights)

    def predict_gradient(self, features: Floats) -> Floats:
        """Of the mean, by the features."""
        points = features / self._lengths
        rates = (
            self.prior.evaluate_kernel(cdist(points, self._inducing_points, "sqeuclidean"))[1] * self._weights
        )
        return np.asarray(
            (rates @ self._inducing_points - rates.sum(axis=1)[:, None] * points) / self._lengths
        )

    def predict_covariance(self, features: Floats) -> Floats:
        """The posterior covariance of the true outputs at these points."""
        basis = self._compute_basis(points := features / self._lengths)
        whitened = solve_triangular(self._root, basis, lower=True, check_finite=False)
        prior = self.prior.evaluate_kernel(cdist(points, points, "sqeuclidean"))[0]
        return np.asarray(prior - basis[1:].T @ basis[1:] + whitened.T @ whitened)

    def predict_deviation(self, features: Floats) -> Floats:
        """The standard deviation of each true output."""
        basis = self._compute_basis(features / self._lengths)
        whitened = solve_triangular(self._root, basis, lower=True, check_finite=False)
        return np.asarray(
            np.sqrt(np.maximum(self.prior.size - (basis[1:] ** 2).sum(axis=0), 0) + (whitened**2).sum(axis=0))
        )

    def _compute_kernel(self, points: Floats) -> Floats:
        return self.prior.evaluate_kernel(cdist(points, self._inducing_points, "sqeuclidean"))[0]

    def _compute_basis(self, points: Floats) -> Floats:
        """A row for the unknown constant, and one per knot."""
        spanned = solve_triangular(
            self._factor, self._compute_kernel(points).T, lower=True, check_finite=False
        )
        return np.vstack([np.full(len(points), 3 * math.sqrt(self.prior.size)), spanned])
