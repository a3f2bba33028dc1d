"""Slope and curvature at a point, with their uncertainty, from evaluations at very mixed distances.

The data are a quadratic plus a remainder: random cubic and quartic terms, which grow with distance, and
an error that does not. The balance of the two is chosen by restricted maximum likelihood. So near points
settle the fit where values are exact, and farther ones where they have few digits.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, compute_log_determinant

# The distance in the cube at which the remainder's terms of each degree are expected to be equally large.
_SMOOTH_LENGTH = 0.2
# The share of the remainder that no polynomial explains. It also keeps the kernel well conditioned.
_ROUGHNESS = 1e-4
_BALANCES_TRIED = 6
# Points beyond the number of terms, without which the size of the remainder is not known.
SPARE_POINTS = 4
_RIDGE = 1e-22


def terms(z: Floats, coupled: bool = True) -> Floats:
    """Columns 1, z, z², and if `coupled`, the products of pairs."""
    first, second = np.triu_indices(z.shape[1] if coupled else 0, 1)
    return np.hstack([np.ones((len(z), 1)), z, z * z, z[:, first] * z[:, second]])


def term_count(axes: int) -> int:
    """How many terms a full quadratic has."""
    return (axes + 1) * (axes + 2) // 2


def hessian(coefficients: Floats, axes: int) -> Floats:
    """The second derivatives of a quadratic with these coefficients of `terms`."""
    half = np.diag(coefficients[axes + 1 : 2 * axes + 1])
    if len(pairs := coefficients[2 * axes + 1 :]):
        half[np.triu_indices(axes, 1)] = pairs
    return np.asarray(half + half.T)


@dataclass(frozen=True)
class Quadratic:
    """A fitted quadratic around the origin.

    Attributes:
        coefficients: of `terms`.
        root: a square root of their covariance.
    """

    axes: int
    coefficients: Floats
    root: Floats

    @classmethod
    def fitted(cls, offsets: Floats, values: Floats) -> Self:
        """Fit values (n,) at offsets (n, axes), where n is at least `term_count` + `SPARE_POINTS`."""
        from scipy.linalg import solve_triangular

        design, products = terms(offsets), offsets @ offsets.T
        remainder = products**3 * (1 + products / _SMOOTH_LENGTH**2)
        remainder += _ROUGHNESS * np.diag(remainder.diagonal())
        radii = np.sqrt(products.diagonal())
        count, fits = design.shape[1], []
        for balance in np.geomspace(max(radii[radii > 0].min(), 1e-6), 2 * radii.max(), _BALANCES_TRIED):
            factor = np.linalg.cholesky(remainder + balance**6 * np.eye(len(values)))
            white = solve_triangular(
                factor, np.column_stack([design, values]), lower=True, check_finite=False
            )
            # A term in which the points never varied keeps a huge variance, not a singular matrix.
            lengths = np.linalg.norm(white[:, :count], axis=0) + 1
            prior = np.sqrt(_RIDGE) * np.eye(count, count + 1) * lengths[:, None]
            triangle = np.asarray(np.linalg.qr(np.vstack([white, prior]), mode="r"))
            variance = triangle[count, count] ** 2 / (len(values) - count) + 1e-300
            logs = compute_log_determinant(factor) + compute_log_determinant(triangle[:count])
            fits.append((logs + (len(values) - count) / 2 * np.log(variance), variance, triangle))
        _, variance, triangle = min(fits, key=lambda fit: fit[0])
        inverse = solve_triangular(triangle[:count, :count], np.eye(count), check_finite=False)
        return cls(offsets.shape[1], inverse @ triangle[:count, count], inverse * np.sqrt(variance))

    @property
    def gradient(self) -> Floats:
        return self.coefficients[1 : self.axes + 1]

    @property
    def gradient_errors(self) -> Floats:
        """The standard error of each component of the gradient."""
        return np.asarray(np.linalg.norm(self.root[1 : self.axes + 1], axis=1))

    @property
    def hessian(self) -> Floats:
        return hessian(self.coefficients, self.axes)

    def curvature_errors(self, directions: Floats) -> Floats:
        """The standard error of the second derivative along each unit row of `directions`."""
        squares = terms(directions)[:, self.axes + 1 :]
        return np.asarray(2 * np.linalg.norm(squares @ self.root[self.axes + 1 :], axis=1))
