"""The CMA-ES update with negative weights (Hansen, "The CMA Evolution Strategy: A Tutorial", 2016)."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from aega_core.arrays import Floats
from aega_core.methods.memetic.points import clip_to_cube, compute_norm
from aega_core.serialization import serializable


class _StrategyParameters(NamedTuple):
    """The tutorial's default parameters, with its symbols in the comments."""

    weights: Floats  # w, shape (population_size,)
    parent_count: int  # μ
    effective_parent_count: float  # μ_eff
    sigma_path_rate: float  # c_σ
    sigma_damping: float  # d_σ
    covariance_path_rate: float  # c_c
    rank_one_rate: float  # c_1
    rank_mu_rate: float  # c_μ
    covariance_decay: float  # 1 − c_1 − c_μ Σw
    expected_norm: float  # E‖N(0, I)‖


@functools.cache
def _compute_parameters(n: int, population_size: int) -> _StrategyParameters:
    weights = math.log((population_size + 1) / 2) - np.log(np.arange(1, population_size + 1))
    parent_count = population_size // 2
    positive, negative = weights[:parent_count], weights[parent_count:]
    mu_eff = positive.sum() ** 2 / (positive**2).sum()
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 3)
    negative_weight_sum = min(
        1 + c_1 / c_mu,
        1 + 2 * negative.sum() ** 2 / (negative**2).sum() / (mu_eff + 2),
        (1 - c_1 - c_mu) / (n * c_mu),
    )
    weights = np.r_[positive / positive.sum(), negative_weight_sum * negative / -negative.sum()]
    return _StrategyParameters(
        weights=weights,
        parent_count=parent_count,
        effective_parent_count=float(mu_eff),
        sigma_path_rate=float(c_sigma),
        sigma_damping=float(1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma),
        covariance_path_rate=float((4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)),
        rank_one_rate=float(c_1),
        rank_mu_rate=float(c_mu),
        covariance_decay=float(1 - c_1 - c_mu * weights.sum()),
        expected_norm=math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)),
    )


def get_default_population_size(dimensions: int) -> int:
    """Return the tutorial's default λ."""
    return 4 + int(3 * math.log(dimensions))


@serializable
@dataclass
class CmaDistribution:
    """The search distribution N(mean, sigma² · covariance).

    Attributes:
        mean: shape (n,).
        covariance: shape (n, n).
        cholesky_factor: shape (n, n), lower triangular.
        sigma_path: shape (n,), the evolution path p_σ.
        covariance_path: shape (n,), the evolution path p_c.
    """

    mean: Floats
    sigma: float
    population_size: int
    covariance: Floats
    cholesky_factor: Floats
    sigma_path: Floats
    covariance_path: Floats

    @classmethod
    def create_isotropic(cls, mean: Floats, radius: float, population_size: int) -> Self:
        """Create a distribution whose samples are about `radius` from `mean`."""
        n = len(mean)
        return cls(
            mean, radius / math.sqrt(n), population_size, np.eye(n), np.eye(n), np.zeros(n), np.zeros(n)
        )

    @property
    def width(self) -> float:
        """The root mean square of the standard deviations along the axes."""
        return self.sigma * math.sqrt(self.covariance.trace() / len(self.mean))

    def sample_points(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` samples clipped to the unit cube, shape (count, n)."""
        normal = rng.standard_normal((count, len(self.mean)))
        return clip_to_cube(self.mean + self.sigma * normal.dot(self.cholesky_factor.T))

    def compute_mahalanobis(self, u: Floats) -> float:
        """Return the Mahalanobis distance of one point divided by √n, which is about 1 for a sample."""
        whitened = lapack.dtrtrs(self.cholesky_factor, u - self.mean, lower=True)[0]
        return compute_norm(whitened) / (self.sigma * math.sqrt(len(u)))

    def update_parameters(self, ranked_points: Floats) -> None:
        """Update the mean, the paths, the covariance and sigma.

        Args:
            ranked_points: shape (population_size, n), best first. They may be from earlier generations.
        """
        n = len(self.mean)
        parameters = _compute_parameters(n, self.population_size)
        mu, weights = parameters.parent_count, parameters.weights.copy()
        steps = (ranked_points - self.mean) / self.sigma
        whitened = lapack.dtrtrs(self.cholesky_factor, steps.T, lower=True)[0].T
        squared_norms = (whitened * whitened).sum(axis=1) + 1e-12
        # Late and clipped points are not samples of this distribution, so their length is limited.
        clipping = np.minimum((math.sqrt(n) + 2) / np.sqrt(squared_norms[:mu]), 1.0)
        weights[:mu] *= clipping
        mean_step = weights[:mu].dot(steps[:mu])
        self.mean = self.mean + self.sigma * mean_step

        mu_eff, c_sigma = parameters.effective_parent_count, parameters.sigma_path_rate
        self.sigma_path = _update_path(self.sigma_path, weights[:mu].dot(whitened[:mu]), c_sigma, mu_eff)
        path_ratio = compute_norm(self.sigma_path) / parameters.expected_norm
        h_sigma = path_ratio < 1.4 + 2 / (n + 1)
        self.covariance_path = _update_path(
            self.covariance_path, mean_step * h_sigma, parameters.covariance_path_rate, mu_eff
        )

        weights[:mu] *= clipping
        weights[mu:] *= n / squared_norms[mu:]
        covariance = (
            parameters.covariance_decay * self.covariance
            + self.covariance_path[:, None] * (parameters.rank_one_rate * self.covariance_path)
            + (steps.T * (parameters.rank_mu_rate * weights)).dot(steps)
        )
        factor, error_code = lapack.dpotrf(covariance, lower=True, clean=True)
        if not error_code:
            self.covariance, self.cholesky_factor = covariance, np.ascontiguousarray(factor)
        self.sigma *= math.exp(min(1.0, c_sigma / parameters.sigma_damping * (path_ratio - 1)))


def _update_path(path: Floats, step: Floats, rate: float, mu_eff: float) -> Floats:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) * mu_eff) * step
