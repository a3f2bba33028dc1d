"""A Taylor expansion fitted to scattered points, with the covariance of its gradient.

Around the centre, y(s) = y₀ + g·s + terms of degree 2 to 4 + a remainder + noise. The higher terms have
Gaussian priors that shrink by the length scale per degree, so near points determine the gradient, farther
ones the curvature, and distant ones nothing. This is a Gaussian process with a polynomial kernel and a linear
mean (Rasmussen and Williams, Gaussian Processes for Machine Learning, 2.7), fitted by restricted maximum
likelihood. Shapes are given for n points, d dimensions and k outputs.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats
from aega_core.serialization import serializable

# --- The prior variance of each term at a distance of one length scale, relative to the quadratic term's
_ISOTROPIC_VARIANCE = 1.0
_CUBIC_VARIANCE = 1.0
_QUARTIC_VARIANCE = 0.5
# These three are independent between points.
_QUADRATIC_JITTER = 1e-11
_CUBIC_REMAINDER = 1e-3
_QUINTIC_REMAINDER = 0.1
# The gradient's prior is almost flat. This ridge only regularises directions without data.
_GRADIENT_RIDGE = 1e-5

# --- The search for the hyperparameters
# A move multiplies or divides a hyperparameter by this.
_MOVE_FACTOR = 3.0
_MAX_MOVES = 4
# The log-likelihood that a move must gain.
_MIN_LIKELIHOOD_GAIN = 0.1
# The same for a move that introduces noise.
_MIN_NOISE_EVIDENCE = 2.0
_MAX_LENGTH_SCALE = 30.0
# With fewer surplus points, the likelihood is not informative and the initial guess is kept.
_MIN_SURPLUS_POINTS = 3
# A fit whose noise exceeds its limit by this factor is repeated, up to `_MAX_REFITS` times.
_MAX_NOISE_EXCESS = 2.0
_MAX_REFITS = 2
# The noise radius is at most this fraction of the farthest point's distance, or else the following multiple
# of the known noise radius.
_MAX_NOISE_RADIUS_FRACTION = 0.05
_MAX_KNOWN_RADIUS_MULTIPLE = 3.0
# The next three are multiples of the distance to the nearest d + 1 points.
_MIN_NOISE_RADIUS = 1e-9
_FIRST_NOISE_RADIUS = 0.2
# Below this length scale, noise is tested as an alternative explanation.
_SHORT_LENGTH_SCALE = 30

# --- The estimated time of a factorisation, and the additional time per entry of the kernel matrix
_FACTORIZATION_SECONDS = 8e-5
_SECONDS_PER_ENTRY = 1.5e-8


@serializable
@dataclass(frozen=True)
class Smoothness:
    """The hyperparameters of a fit.

    Attributes:
        length_scale: the distance over which the curvature changes by its own magnitude.
        noise_radius: the distance within which the noise exceeds the quadratic term, or 0 for none.
        curvature: the magnitude of the quadratic term at distance 1, or 0 if it is not known.
    """

    length_scale: float
    noise_radius: float = 0.0
    curvature: float = 0.0

    @property
    def noise(self) -> float:
        """The standard deviation of one result."""
        return self.curvature * self.noise_radius**2


class TaylorModel(NamedTuple):
    """The posterior mean of all outputs.

    Attributes:
        offsets: shape (n, d), the training points minus the centre.
        linear: shape (d + 1, k), the values and then the gradients at the centre.
        weights: shape (n, k), the kernel weights of the higher terms.
        slope_covariance: shape (d, d), the covariance of any one output's gradient at the centre.
        surplus_count: n − d − 1, the number of points beyond those that a linear model needs.
    """

    offsets: Floats
    linear: Floats
    weights: Floats
    gradient_covariance: Floats
    smoothness: Smoothness
    surplus_count: int

    def predict_at(self, offset: Floats) -> tuple[Floats, Floats]:
        """Return the values, shape (k,), and the Jacobian, shape (k, d), at `offset` from the centre."""
        if not offset.any():
            return self.linear[0], self.linear[1:].T
        products, length_scale = self.offsets @ offset, self.smoothness.length_scale
        scaled = products / length_scale**2
        isotropic = _ISOTROPIC_VARIANCE * ((self.offsets**2).sum(axis=1) @ self.weights)
        kernel = _compute_polynomial_kernel(products, length_scale)
        derivatives = products * (2 + scaled * (3 * _CUBIC_VARIANCE + 4 * _QUARTIC_VARIANCE * scaled))
        values = (
            self.linear[0] + offset @ self.linear[1:] + kernel @ self.weights + isotropic * (offset @ offset)
        )
        jacobian = (
            self.linear[1:].T
            + (self.weights.T * derivatives) @ self.offsets
            + 2 * isotropic[:, None] * offset
        )
        return values, jacobian

    def compute_hessian(self, offset: Floats, output_weights: Floats) -> Floats:
        """Return the Hessian, shape (d, d), of the sum of the outputs times `output_weights`, shape (k,)."""
        offsets, weights = self.offsets, self.weights @ output_weights
        scaled = offsets @ offset / self.smoothness.length_scale**2
        second_derivatives = 2 + scaled * (6 * _CUBIC_VARIANCE + 12 * _QUARTIC_VARIANCE * scaled)
        hessian: Floats = (offsets.T * (weights * second_derivatives)) @ offsets
        hessian.flat[:: len(offset) + 1] += 2 * _ISOTROPIC_VARIANCE * (weights @ (offsets**2).sum(axis=1))
        return hessian


class _Factorization(NamedTuple):
    """The factors for one choice of hyperparameters.

    Attributes:
        cost: the negative restricted log-likelihood, up to a constant.
        cholesky: shape (n, n), the lower factor of the kernel matrix.
        triangle: the R factor of the whitened [1, offsets, outputs], in its upper triangle.
        squared_residual: the whitened residual sum of squares.
    """

    cost: float
    length_scale: float
    noise_radius: float
    cholesky: Floats
    triangle: Floats
    squared_residual: float


class TaylorFitter:
    """Fits outputs at one set of `offsets`, shape (n, d), which are sorted nearest first.

    Attributes:
        estimated_seconds: the time of all fits so far, estimated from the sizes of the matrices.
    """

    def __init__(self, offsets: Floats) -> None:
        self.offsets, self.estimated_seconds = offsets, 0.0
        n, d = offsets.shape
        self._products = offsets @ offsets.T
        self._squared_norms = self._products.diagonal().copy()
        self._isotropic_kernel = _ISOTROPIC_VARIANCE * self._squared_norms[:, None] * self._squared_norms
        self._max_distance = math.sqrt(self._squared_norms.max()) or 1.0
        self._near_distance = math.sqrt(np.sort(self._squared_norms)[min(d, n - 1)]) or self._max_distance
        self._surplus_count = n - d - 1

    def fit_outputs(
        self,
        outputs: Floats,
        guess: Smoothness,
        min_noise: float,
        max_noise: float,
        ignores_first_column: bool = False,
        rounding: Floats | float = 0.0,
    ) -> TaylorModel | None:
        """Fit outputs that share their hyperparameters, or return None if the factorisation fails.

        Args:
            outputs: shape (n, k).
            guess: the start of the search for the hyperparameters.
            min_noise: the standard deviation that the outputs are known to have.
            max_noise: the largest one that the fit may assume.
            ignores_first_column: whether the first output is in other units, and so is left out of the
                likelihood.
            rounding: shape (n,), an additional standard deviation of each point.
        """
        for _ in range(1 + _MAX_REFITS):
            taylor = self._fit_once(outputs, guess, min_noise, max_noise, ignores_first_column, rounding)
            # The noise limits are converted to radii with the guessed curvature, which may be far off.
            if taylor is None or taylor.smoothness.noise <= _MAX_NOISE_EXCESS * max(min_noise, max_noise):
                break
            guess = taylor.smoothness
        return taylor

    @property
    def cost(self) -> float:
        """The negative log-likelihood of the latest fit, up to a constant."""
        return self._factorization.cost

    def predict_with_deviations(self, taylor: TaylorModel, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the latest fit's means (m, k) and standard deviations (m,) at `offsets`, shape (m, d)."""
        _, length_scale, _, cholesky, triangle, _ = self._factorization
        size, squared_norms = self.offsets.shape[1] + 1, (offsets**2).sum(axis=1)
        basis = np.column_stack([np.ones(len(offsets)), offsets])
        kernel = _compute_polynomial_kernel(self.offsets @ offsets.T, length_scale)
        kernel += _ISOTROPIC_VARIANCE * np.outer(self._squared_norms, squared_norms)
        prior = (
            _compute_polynomial_kernel(squared_norms, length_scale) + _ISOTROPIC_VARIANCE * squared_norms**2
        )
        prior += _compute_remainder_variances(squared_norms, length_scale)
        table = np.column_stack([np.ones(len(self.offsets)), self.offsets, kernel])
        design, whitened = np.split(lapack.dtrtrs(cholesky, table, lower=1)[0], [size], axis=1)
        linear_errors = lapack.dtrtrs(triangle[:size, :size], basis.T - design.T @ whitened, trans=1)[0]
        variances = np.abs(prior - (whitened**2).sum(axis=0)) + (linear_errors**2).sum(axis=0)
        means = basis @ taylor.linear + kernel.T @ taylor.weights
        return means, taylor.smoothness.curvature * np.sqrt(variances)

    def _fit_once(
        self,
        outputs: Floats,
        guess: Smoothness,
        min_noise: float,
        max_noise: float,
        ignores_first_column: bool,
        rounding: Floats | float,
    ) -> TaylorModel | None:
        size, origin = self.offsets.shape[1] + 1, outputs[0]
        unit = float(np.abs(outputs - origin)[:, int(ignores_first_column) :].max()) or 1.0
        table = np.column_stack([np.ones(len(outputs)), self.offsets, (outputs - origin) / unit])
        curvature = guess.curvature or unit / self._max_distance**2
        self._rounding_variances = (rounding / curvature) ** 2
        min_radius = max(math.sqrt(min_noise / curvature), _MIN_NOISE_RADIUS * self._near_distance)
        min_radius = min(min_radius, self._max_distance)
        known_limit = min(_MAX_KNOWN_RADIUS_MULTIPLE * min_radius, self._max_distance)
        radius_limit = max(_MAX_NOISE_RADIUS_FRACTION * self._max_distance, known_limit)
        max_radius = max(min(math.sqrt(max_noise / curvature), radius_limit), min_radius)
        likelihood_table = np.delete(table, size, axis=1) if ignores_first_column else table
        if (best := self._maximize_likelihood(likelihood_table, guess, min_radius, max_radius)) is None:
            return None
        self._factorization = best
        triangle = (
            self._triangularize(best.cholesky, table, best.length_scale)
            if ignores_first_column
            else best.triangle
        )
        inverse = lapack.dtrtri(np.triu(triangle[:size, :size]))[0]
        linear = inverse @ triangle[:size, size:]
        weights = lapack.dpotrs(best.cholesky, table[:, size:] - table[:, :size] @ linear, lower=1)[0]
        if self._surplus_count > 0:
            curvature = unit * math.sqrt(
                best.squared_residual / self._surplus_count / (likelihood_table.shape[1] - size)
            )
        linear *= unit
        linear[0] += origin
        covariance = (curvature * inverse[1:]) @ (curvature * inverse[1:]).T
        smoothness = Smoothness(
            best.length_scale, best.noise_radius if best.noise_radius > min_radius else 0.0, curvature
        )
        return TaylorModel(self.offsets, linear, weights * unit, covariance, smoothness, self._surplus_count)

    def _maximize_likelihood(
        self, table: Floats, guess: Smoothness, min_radius: float, max_radius: float
    ) -> _Factorization | None:
        """Search from `guess` by first improvement, with the noise radius in the given range."""
        start = guess.length_scale, min(max(guess.noise_radius, min_radius), max_radius)
        best, visited = self._factorize(table, *start), {start}
        if best is None or self._surplus_count < _MIN_SURPLUS_POINTS:
            return best
        for _ in range(_MAX_MOVES):
            for length_scale, noise_radius, min_gain in self._list_moves(best, min_radius, max_radius):
                if (length_scale, noise_radius) not in visited:
                    visited.add((length_scale, noise_radius))
                    candidate = self._factorize(table, length_scale, noise_radius)
                    if candidate is not None and candidate.cost + min_gain < best.cost:
                        best = candidate
                        break
            else:
                break
        return best

    def _list_moves(
        self, current: _Factorization, min_radius: float, max_radius: float
    ) -> list[tuple[float, float, float]]:
        """Return neighbouring (length scale, noise radius, log-likelihood that the move must gain)."""
        scale, radius, near = current.length_scale, current.noise_radius, self._near_distance
        moves = [
            (max(scale, near) / _MOVE_FACTOR, radius, _MIN_LIKELIHOOD_GAIN),
            (min(scale * _MOVE_FACTOR, _MAX_LENGTH_SCALE), radius, _MIN_LIKELIHOOD_GAIN),
        ]
        if radius > min_radius:
            moves.append((scale, max(radius / _MOVE_FACTOR, min_radius), -_MIN_LIKELIHOOD_GAIN))
        if radius < max_radius:
            larger = min(max(2 * radius, _FIRST_NOISE_RADIUS * near), max_radius)
            min_gain = _MIN_LIKELIHOOD_GAIN if radius > min_radius else _MIN_NOISE_EVIDENCE
            moves.append((scale, larger, min_gain))
            if scale < _SHORT_LENGTH_SCALE * near:
                # Noise and a short length scale can explain the same residuals, so both move at once.
                moves.append(
                    (min(scale * _MOVE_FACTOR**3, 1.0), min(max(larger, near), max_radius), min_gain)
                )
        return moves

    def _factorize(self, table: Floats, length_scale: float, noise_radius: float) -> _Factorization | None:
        """Compute the likelihood with the linear terms integrated out and the curvature at its optimum."""
        n, size = len(self.offsets), self.offsets.shape[1] + 1
        self.estimated_seconds += _FACTORIZATION_SECONDS + _SECONDS_PER_ENTRY * n**2
        kernel = _compute_polynomial_kernel(self._products, length_scale) + self._isotropic_kernel
        remainders = _compute_remainder_variances(self._squared_norms, length_scale)
        kernel.flat[:: n + 1] += remainders + noise_radius**4 + self._rounding_variances
        cholesky, error_code = lapack.dpotrf(kernel.T, lower=1, overwrite_a=1)
        if error_code:
            return None
        triangle = self._triangularize(cholesky, table, length_scale)
        residuals, has_one_output = triangle[size:, size:], table.shape[1] == size + 1
        squared_residual = (
            float(residuals[0, 0] ** 2 if has_one_output else (np.triu(residuals) ** 2).sum()) + 1e-300
        )
        diagonals = np.concatenate([cholesky.diagonal(), triangle.diagonal()[:size]])
        cost = 0.5 * self._surplus_count * math.log(squared_residual) + np.log(np.abs(diagonals)).sum()
        if not math.isfinite(cost):
            return None
        return _Factorization(cost, length_scale, noise_radius, cholesky, triangle, squared_residual)

    def _triangularize(self, cholesky: Floats, table: Floats, length_scale: float) -> Floats:
        """Solve generalised least squares by QR, since the weights span many orders of magnitude."""
        n, d = self.offsets.shape
        whitened = np.zeros((n + d + 1, table.shape[1]), order="F")
        whitened[:n] = lapack.dtrtrs(cholesky, table, lower=1)[0]
        whitened[n:-1, 1 : d + 1].flat[:: d + 1] = _GRADIENT_RIDGE / length_scale
        return np.asarray(lapack.dgeqrf(whitened, overwrite_a=1)[0])


def _compute_polynomial_kernel(products: Floats, length_scale: float) -> Floats:
    """Return the covariance of the terms of degree 2 to 4, from the offsets' inner products."""
    scaled = products / length_scale**2
    return products**2 * (1 + scaled * (_CUBIC_VARIANCE + _QUARTIC_VARIANCE * scaled))


def _compute_remainder_variances(squared_norms: Floats, length_scale: float) -> Floats:
    scaled = squared_norms / length_scale**2
    return squared_norms**2 * (
        _QUADRATIC_JITTER + scaled * (_CUBIC_REMAINDER + _QUINTIC_REMAINDER * scaled**2)
    )
