"""CMA-ES for a function that is declared noisy, with Polyak-Ruppert averaging of the mean."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.solvers.cma_es import settings
from aega_core.methods.memetic.solvers.cma_es.distribution import CmaDistribution, get_default_population_size
from aega_core.methods.memetic.solvers.protocol import Handover, LocalSolver, SolverStatus
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable


@serializable
@dataclass
class NoisyCmaEsSolver(LocalSolver):
    """Keeps the distribution wide enough for the ranking to exceed the noise, and averages its mean.

    The first two points of each generation are replicates at the mean, which estimate the noise.

    Attributes:
        iterate: the latest mean with one noisy result. At convergence, its coordinates are the average.
        noise_variance: a moving average over `pair_count` replicate pairs.
        recent_means: up to two windows of means, from the first generation that was limited by noise.
    """

    iterate: EvaluatedPoint
    distribution: CmaDistribution
    points: Floats
    noise_variance: float = 0.0
    pair_count: int = 0
    step_count: int = 0
    recent_means: list[Floats] = field(default_factory=list)
    location_error: float = math.inf

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> Self | None:
        """Start if the task is noisy, with twice the default population."""
        if not context.task.noisy:
            return None
        point = handover.state.best_point
        population_size = 2 * get_default_population_size(len(point.u))
        distribution = CmaDistribution.create_isotropic(point.u, handover.step_length, population_size)
        return cls(point, distribution, _sample_generation(distribution, context.rng))

    @property
    def step_length(self) -> float:
        """The distribution's radius."""
        return self.distribution.width * math.sqrt(len(self.iterate.u))

    def is_iterate_preferred(self, status: SolverStatus) -> bool:
        """Return True: single noisy results cannot be compared."""
        return True

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take one generation's results."""
        distribution, samples = self.distribution, results.select_rows(slice(2, None))
        first, second = results.fitness[:2]
        if first > -math.inf and second > -math.inf:
            self.pair_count += 1
            average_length = min(self.pair_count, settings.NOISE_AVERAGE_PAIRS)
            self.noise_variance += ((first - second) ** 2 / 2 - self.noise_variance) / average_length
            self.iterate = results.get_point(0)
        previous_sigma = distribution.sigma
        distribution.update_parameters(samples.u[samples.rank_rows()])
        self.step_count += 1

        values = samples.fitness[samples.fitness > -np.inf]
        noise = (
            math.sqrt(self.noise_variance) + settings.MIN_RELATIVE_NOISE * context.tolerances.fitness_scale
        )
        is_noise_limited = len(values) > 1 and values.std() < settings.MIN_SIGNAL_TO_NOISE * noise
        if is_noise_limited:
            distribution.sigma = settings.NOISY_STEP_GROWTH * max(previous_sigma, distribution.sigma)
        distribution.sigma *= min(1.0, settings.NOISY_MAX_WIDTH / distribution.width)

        if is_noise_limited or self.recent_means:
            self.recent_means.append(distribution.mean)
        window = settings.NOISY_MIN_WINDOW + len(distribution.mean)
        del self.recent_means[: -2 * window]
        if len(self.recent_means) == 2 * window:
            earlier = np.mean(self.recent_means[:window], axis=0)
            later = np.mean(self.recent_means[window:], axis=0)
            if (
                distribution.compute_mahalanobis(distribution.mean + later - earlier)
                < settings.STATIONARY_DISTANCE
            ):
                self.iterate = self.iterate.with_coordinates((earlier + later) / 2)
                return "converged"
        if (
            self.step_count > settings.NOISY_MAX_WINDOWS * window
            or distribution.width < settings.NOISY_MIN_WIDTH
        ):
            return "plateau"
        self.points = _sample_generation(distribution, context.rng)
        return "busy"


def _sample_generation(distribution: CmaDistribution, rng: np.random.Generator) -> Floats:
    samples = distribution.sample_points(rng, distribution.population_size)
    return np.vstack([distribution.mean, distribution.mean, samples])
