"""The global Gaussian process: posterior means, their gradients and variances, for any number of outputs.

See Rasmussen and Williams, Gaussian Processes for Machine Learning, chapters 2 and 5. The inputs are
`models.features`, so every kind of variable is covered.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from aega_core.arrays import Floats, Ints, compute_log_determinant
from aega_core.serialization import serializable

# A Matérn kernel's length scale, over that of an equivalent squared exponential kernel.
MATERN_LENGTH_RATIO = 1.6

# --- The log-normal prior of `fit_kernel`
# The median length scale, divided by the square root of the dimension (Hvarfner and others, 2024).
_MEDIAN_LENGTH_SCALE = 0.3
_LOG_LENGTH_SCALE_DEVIATION = 1.2
_LOG_LENGTH_SCALE_BOUNDS = (-4.0, 4.0)
# For the stationary, linear and quadratic terms, and the nugget.
_LOG_VARIANCE_MEANS = (-1.0, -2.0, -2.0, -14.0)
_LOG_VARIANCE_DEVIATION = 4.0
_LOG_VARIANCE_BOUNDS = ((-23.0, 6.0), (-18.0, 6.0), (-18.0, 6.0), (-25.0, -1.0))
# The negative log-odds of the squared exponential kernel, which is too confident where it does not hold.
_SQUARED_EXPONENTIAL_COST = 6.0

# The fit's limit on likelihood evaluations, and the relative decrease of the cost at which it stops.
_MAX_FIT_EVALUATIONS = 25
_FIT_TOLERANCE = 1e-4
# The cost of a kernel whose matrix cannot be factorised. L-BFGS-B needs a finite one.
_FAILURE_COST = 1e9
# Added to the diagonal against the polynomial terms' rounding errors, as a fraction of its largest entry.
_RELATIVE_JITTER = 1e-13


@serializable
@dataclass(frozen=True)
class Kernel:
    """The sum of a stationary, a linear and a quadratic term. The last two make a polynomial output exact.

    Attributes:
        length_scales: shape (dimensions,), of the stationary term.
        nugget: the variance of the noise.
        is_squared_exponential: if false, the stationary term is Matérn 5/2.
    """

    length_scales: Floats
    nugget: float
    is_squared_exponential: bool = False
    stationary_variance: float = 1.0
    linear_variance: float = 0.0
    quadratic_variance: float = 0.0

    @classmethod
    def create_prior_median(cls, dimensions: int) -> Self:
        """Return the start of a first `fit_kernel`."""
        return cls(np.ones(dimensions), 0.0).with_logarithms(_get_prior_means(dimensions))

    @property
    def logarithms(self) -> Floats:
        """The logarithms of the length scales, the three variances and the nugget."""
        variances = self.stationary_variance, self.linear_variance, self.quadratic_variance, self.nugget
        return np.asarray(np.log(np.concatenate([self.length_scales, variances])))

    def with_logarithms(self, logarithms: Floats) -> Self:
        """Return a copy with these `logarithms`."""
        *length_scales, stationary, linear, quadratic, nugget = np.exp(logarithms).tolist()
        return replace(
            self,
            length_scales=np.array(length_scales),
            nugget=nugget,
            stationary_variance=stationary,
            linear_variance=linear,
            quadratic_variance=quadratic,
        )

    def switch_family(self) -> Self:
        """Return a similar kernel with the other stationary term."""
        ratio = MATERN_LENGTH_RATIO if self.is_squared_exponential else 1 / MATERN_LENGTH_RATIO
        return replace(
            self,
            is_squared_exponential=not self.is_squared_exponential,
            length_scales=self.length_scales * ratio,
        )

    def compute_stationary_term(self, squared_distances: Floats) -> tuple[Floats, Floats]:
        """Return the term at scaled `squared_distances`, and −2 times its derivative by them."""
        if self.is_squared_exponential:
            covariances = self.stationary_variance * np.exp(-0.5 * squared_distances)
            return covariances, covariances
        distances = np.sqrt(5 * squared_distances)
        decay = self.stationary_variance * np.exp(-distances)
        first_order = (1 + distances) * decay
        return first_order + (5 / 3) * squared_distances * decay, (5 / 3) * first_order

    def compute_polynomial_terms(self, products: Floats) -> Floats:
        """Return the sum of the linear and the quadratic term at these inner `products`."""
        return products * (self.linear_variance + self.quadratic_variance * products)


class GaussianProcess:
    """The posterior of outputs that share a kernel. Each has a constant mean, fitted by least squares.

    Args:
        features: shape (n, f).
        feature_axes: shape (f,), the axis from which each feature derives.
        outputs: shape (n, k), each with a standard deviation of about 1.

    Attributes:
        is_factorized: false if the kernel matrix is not positive definite. Predictions are then invalid.
        squared_norms: shape (k,), the squared Mahalanobis norm of each centred output.
        log_determinant: that of the kernel matrix's Cholesky factor.
    """

    def __init__(self, features: Floats, feature_axes: Ints, outputs: Floats, kernel: Kernel) -> None:
        self.kernel, self._feature_axes, n = kernel, feature_axes, len(features)
        self._length_scales = kernel.length_scales[feature_axes]
        self._points = features / self._length_scales
        self._stationary, self._derivatives = self._compute_stationary_term(self._points)
        matrix = self._stationary.copy()
        self._has_polynomial_terms = bool(kernel.linear_variance or kernel.quadratic_variance)
        if self._has_polynomial_terms:
            self._centre = (features.min(axis=0) + features.max(axis=0)) / 2
            self._basis = 4 * (features - self._centre)  # the products are of coordinates from −1 to 1
            self._products = self._compute_products(features)
            matrix += kernel.compute_polynomial_terms(self._products)
            matrix.flat[:: n + 1] += _RELATIVE_JITTER * matrix.diagonal().max()
        matrix.flat[:: n + 1] += kernel.nugget
        self._cholesky, error_code = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        solved = lapack.dpotrs(self._cholesky, np.column_stack([np.ones(n), outputs]), lower=1)[0]
        self._means = solved[:, 0] @ outputs / solved[:, 0].sum()
        self._weights = solved[:, 1:] - np.outer(solved[:, 0], self._means)
        self.is_factorized = not error_code
        self.squared_norms: Floats = ((outputs - self._means) * self._weights).sum(axis=0)
        self.log_determinant = (
            float(compute_log_determinant(self._cholesky)) if self.is_factorized else math.inf
        )

    def predict_means(self, features: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the means (m, k) at `features` (m, f), and their vector-Jacobian product.

        That function maps coefficients (m, k) to the gradients (m, f) of the weighted sums of the means.
        """
        points, kernel = features / self._length_scales, self.kernel
        covariances, derivatives = self._compute_stationary_term(points)
        if self._has_polynomial_terms:
            products = self._compute_products(features)
            covariances = covariances + kernel.compute_polynomial_terms(products)

        def compute_gradients(coefficients: Floats) -> Floats:
            weights = coefficients @ self._weights.T
            radial = derivatives * weights
            gradients = (radial @ self._points - radial.sum(axis=1)[:, None] * points) / self._length_scales
            if self._has_polynomial_terms:
                slopes = kernel.linear_variance + 2 * kernel.quadratic_variance * products
                gradients += (weights * slopes) @ self._basis
            return np.asarray(gradients)

        return self._means + covariances @ self._weights, compute_gradients

    def predict_distribution(self, features: Floats) -> tuple[Floats, Floats]:
        """Return the means (m, k) at `features` (m, f), and the noise-free standard deviations (m,)."""
        kernel = self.kernel
        covariances = self._compute_stationary_term(features / self._length_scales)[0]
        prior_variances = np.full(len(features), kernel.stationary_variance)
        if self._has_polynomial_terms:
            covariances += kernel.compute_polynomial_terms(self._compute_products(features))
            own_products = 1 + 4 * ((features - self._centre) ** 2).sum(axis=1)
            prior_variances += kernel.compute_polynomial_terms(own_products)
        whitened = blas.dtrsm(1.0, self._cholesky, covariances.T, lower=1)
        variances = prior_variances - np.einsum("ij,ij->j", whitened, whitened)
        min_variances = np.finfo(float).eps * prior_variances
        return self._means + covariances @ self._weights, np.sqrt(np.maximum(variances, min_variances))

    def compute_cost(self) -> tuple[float, Floats]:
        """Return the negative log-likelihood, and its gradient by `Kernel.logarithms`."""
        kernel, points, output_count = self.kernel, self._points, len(self._means)
        inverse = lapack.dpotrs(self._cholesky, np.eye(len(points)), lower=1)[0]
        sensitivity = output_count * inverse - self._weights @ self._weights.T
        radial, polynomial = sensitivity * self._derivatives, sensitivity * self._products
        by_feature = radial.sum(axis=1) @ points**2 - (points * (radial @ points)).sum(axis=0)
        by_variance = [
            np.vdot(sensitivity, self._stationary) / 2,
            kernel.linear_variance * polynomial.sum() / 2,
            kernel.quadratic_variance * np.vdot(polynomial, self._products) / 2,
            kernel.nugget * sensitivity.trace() / 2,
        ]
        cost = float(self.squared_norms.sum() / 2 + output_count * self.log_determinant)
        return cost, np.concatenate([np.bincount(self._feature_axes, by_feature), by_variance])

    def _compute_stationary_term(self, points: Floats) -> tuple[Floats, Floats]:
        return self.kernel.compute_stationary_term(cdist(points, self._points, "sqeuclidean"))

    def _compute_products(self, features: Floats) -> Floats:
        return np.asarray(1 + (features - self._centre) @ self._basis.T)


def fit_kernel(features: Floats, feature_axes: Ints, outputs: Floats, start: Kernel) -> Kernel:
    """Return the maximum a posteriori kernel of either family. See `GaussianProcess` for the shapes."""
    fits = [
        _fit_logarithms(features, feature_axes, outputs, kernel) for kernel in (start, start.switch_family())
    ]
    return min(fits, key=lambda fit: fit[0] + _SQUARED_EXPONENTIAL_COST * fit[1].is_squared_exponential)[1]


def _fit_logarithms(
    features: Floats, feature_axes: Ints, outputs: Floats, start: Kernel
) -> tuple[float, Kernel]:
    """Return the negative log-posterior and the kernel at which L-BFGS-B ends."""
    dimensions = len(start.length_scales)
    prior_means = _get_prior_means(dimensions)
    prior_deviations = np.full(len(prior_means), _LOG_VARIANCE_DEVIATION)
    prior_deviations[:dimensions] = _LOG_LENGTH_SCALE_DEVIATION

    def compute_posterior_cost(logarithms: Floats) -> tuple[float, Floats]:
        process = GaussianProcess(features, feature_axes, outputs, start.with_logarithms(logarithms))
        if not process.is_factorized:
            return _FAILURE_COST, np.zeros_like(logarithms)
        cost, gradient = process.compute_cost()
        scores = (logarithms - prior_means) / prior_deviations
        return cost + float(scores @ scores) / 2, gradient + scores / prior_deviations

    result = minimize(
        compute_posterior_cost,
        start.logarithms,
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_LENGTH_SCALE_BOUNDS] * dimensions + list(_LOG_VARIANCE_BOUNDS),
        options={"maxfun": _MAX_FIT_EVALUATIONS, "ftol": _FIT_TOLERANCE},
    )
    return float(result.fun), start.with_logarithms(result.x)


def _get_prior_means(dimensions: int) -> Floats:
    log_length_scale = math.log(_MEDIAN_LENGTH_SCALE * math.sqrt(dimensions))
    return np.array([log_length_scale] * dimensions + list(_LOG_VARIANCE_MEANS))
