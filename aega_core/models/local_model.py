"""A Gaussian process of several outputs around one point, with Jacobians and their uncertainty.

All outputs share a squared-exponential kernel, so one factorisation serves them. The nugget grows with the
distance from the centre: distant points inform the model without distorting it near the centre.
See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), sections 2.2 and 9.4.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from aega_core.arrays import Floats

# The nugget at the centre, relative to the prior variance.
_MIN_NUGGET = 1e-12
# At a distance of r length scales, the nugget grows by `_FAR_NUGGET * r ** _FAR_NUGGET_EXPONENT`.
_FAR_NUGGET = 1e-3
_FAR_NUGGET_EXPONENT = 8


@dataclass(frozen=True)
class LocalGaussianProcess:
    """The posterior of m outputs, given n points in d dimensions.

    Attributes:
        offsets: (n, d) from the centre, in length scales.
        prior_mean: (m,); the outputs at the nearest point.
        weights: (n, m); the inverse kernel matrix times the outputs.
        cholesky: (n, n) lower factor of the kernel matrix.
        scale_gradient: (d,) derivative of the negative log marginal likelihood by the log length scales.
    """

    length_scales: Floats
    offsets: Floats
    prior_mean: Floats
    weights: Floats
    cholesky: Floats
    scale_gradient: Floats

    @classmethod
    def fit_outputs(
        cls, offsets: Floats, outputs: Floats, length_scales: Floats, likelihood_columns: slice
    ) -> Self | None:
        """Condition on the data, or return None if the kernel matrix cannot be factorised.

        Args:
            offsets: (n, d) from the centre, nearest first.
            outputs: (n, m).
            length_scales: (d,).
            likelihood_columns: the outputs that `scale_gradient` is for. They must share a unit.
        """
        offsets, targets = offsets / length_scales, outputs - outputs[0]
        kernel, squared_radii = (
            np.exp(-0.5 * cdist(offsets, offsets, "sqeuclidean")),
            (offsets**2).sum(axis=1),
        )
        nugget_rates = _FAR_NUGGET * squared_radii ** (_FAR_NUGGET_EXPONENT / 2 - 1)
        matrix = kernel + np.diag(_MIN_NUGGET + nugget_rates * squared_radii)
        cholesky, has_failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if has_failed:
            return None
        weights = lapack.dpotrs(cholesky, targets, lower=1)[0]
        # Equation 5.9, with the prior variance at its most likely value.
        judged, inverse = weights[:, likelihood_columns], lapack.dpotri(cholesky, lower=1)[0]
        misfit = abs(float((judged * targets[:, likelihood_columns]).sum())) + 1e-300
        sensitivity = inverse + np.tril(inverse, -1).T - len(offsets) / misfit * judged @ judged.T
        weighted = sensitivity * kernel
        diagonal = weighted.sum(axis=1) - _FAR_NUGGET_EXPONENT / 2 * sensitivity.diagonal() * nugget_rates
        gradient = diagonal @ offsets**2 - (offsets * (weighted @ offsets)).sum(axis=0)
        return cls(length_scales, offsets, outputs[0], weights, cholesky, gradient)

    def predict_outputs(self, offset: Floats) -> tuple[Floats, Floats]:
        """The posterior means (m,) and their Jacobian (m, d) at `offset` (d,) from the centre."""
        covariances, gradients = self._compute_covariances(offset)
        return self.prior_mean + covariances @ self.weights, self.weights.T @ gradients / self.length_scales

    def predict_hessian(self, offset: Floats, coefficients: Floats) -> Floats:
        """The Hessian (d, d) at `offset` of the linear combination of the outputs by `coefficients` (m,)."""
        differences = self.offsets - offset / self.length_scales
        weights = self._compute_covariances(offset)[0] * (self.weights @ coefficients)
        hessian: Floats = (differences.T * weights) @ differences - weights.sum() * np.eye(len(offset))
        return hessian / np.outer(self.length_scales, self.length_scales)

    def compute_gradient_covariance(self, offset: Floats) -> Floats:
        """The posterior covariance (d, d) of a gradient at `offset`, as a fraction of the prior's."""
        gradients = self._compute_covariances(offset)[1]
        whitened = lapack.dtrtrs(self.cholesky, gradients, lower=1)[0]
        return np.asarray(np.eye(whitened.shape[1]) - whitened.T @ whitened)

    def _compute_covariances(self, offset: Floats) -> tuple[Floats, Floats]:
        """The kernel (n,) between `offset` and the points, and its gradient (n, d) per length scale."""
        differences = self.offsets - offset / self.length_scales
        covariances = np.exp(-0.5 * np.einsum("ij,ij->i", differences, differences))
        return covariances, differences * covariances[:, None]
