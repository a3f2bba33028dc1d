"""Selects the points with the largest expected improvement times probability of feasibility."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr

from aega_core.arrays import Floats
from aega_core.methods.memetic.acquisition import settings
from aega_core.methods.memetic.acquisition.output_models import (
    OutputModels,
    StandardizedOutputs,
    create_training_set,
)
from aega_core.methods.protocol import Task
from aega_core.models.expected_improvement import (
    HypervolumeImprovement,
    compute_log_improvement,
    find_non_dominated,
)
from aega_core.models.gaussian_process import Kernel
from aega_core.serialization import serializable

# Maps points (m, dimensions) to scores (m,).
type AcquisitionFunction = Callable[[Floats], Floats]


def supports_acquisition(task: Task) -> bool:
    """Return whether global models suit `task`. An equality's feasible band is too thin for them."""
    geometry = task.space.geometry
    return (
        0 < task.space.dimensions <= settings.MAX_DIMENSIONS
        and int(geometry.levels[geometry.unordered].sum()) <= settings.MAX_OPTION_COUNT
        and task.constraints <= settings.MAX_CONSTRAINT_COUNT
        and not (task.equalities or task.noisy)
    )


def get_min_sample_size(task: Task) -> int:
    """Return the number of successful evaluations that the first models need."""
    return task.space.dimensions + settings.EXTRA_SAMPLE_SIZE


@serializable
@dataclass
class AcquisitionPlanner:
    """The state that is kept between proposals.

    Attributes:
        kernels: by `StandardizedOutputs.keys`.
        fitted_count: the number of evaluations when they were last fitted.
        negligible_count: the consecutive proposals whose expected improvement was negligible.
    """

    kernels: dict[int, Kernel] = field(default_factory=dict)
    fitted_count: int = 0
    negligible_count: int = 0

    def has_converged(self, task: Task) -> bool:
        """Return whether the models expect no further improvement."""
        return self.negligible_count >= task.space.dimensions + settings.EXTRA_NEGLIGIBLE_COUNT

    def propose_point(
        self,
        task: Task,
        rng: np.random.Generator,
        u: Floats,
        losses: Floats,
        constraints: Floats,
        pending: Floats,
    ) -> Floats | None:
        """Return a new point of shape (dimensions,), or None if the models cannot give one.

        Args:
            u, losses, constraints: the results, one per row. A row that is not finite has failed.
            pending: the points whose results are awaited. They are assumed to equal their predictions.
        """
        geometry = task.space.geometry
        if np.isfinite(np.hstack([losses, constraints])).all(axis=1).sum() < get_min_sample_size(task):
            return None
        data = create_training_set(geometry.canonicalize(u), losses, constraints)
        if should_refit := len(u) >= settings.REFIT_GROWTH * self.fitted_count:
            self.fitted_count = len(u)
        models = OutputModels(geometry, data, self.kernels, should_refit)
        if len(pending) and models.is_valid:
            pending = geometry.canonicalize(pending)
            data = data.with_rows(pending, models.predict_distribution(pending)[0])
            models = OutputModels(geometry, data, self.kernels)
        if not models.is_valid:
            return None
        incumbents = _select_incumbents(data)
        if data.objective_count == 1 and len(data.u) % settings.EXPLOITATION_INTERVAL:
            radius = float(_sample_log_uniform(rng, settings.EXPLOITATION_RADIUS_RANGE, 1)[0])
            margin = float(_sample_log_uniform(rng, settings.EXPLOITATION_MARGIN_RANGE, 1)[0])
            point = task.allowed(_refine_point(task, models, incumbents[0], radius, margin)[None])
            if geometry.compute_distances(point, data.u).min() > settings.DUPLICATE_DISTANCE:
                return np.asarray(point[0])
        compute_scores = _create_acquisition_function(models, rng)
        best = _maximize_scores(task, rng, compute_scores, incumbents)
        finalists = task.allowed(np.array([best, _refine_point(task, models, best)]))
        if compute_scores(finalists).max() < 0 and data.objective_count == 1:
            shape = settings.RESTART_COUNT, len(best)
            starts = _mutate_axes(task, rng, incumbents[0], rng.random(shape))
            restarts = task.allowed(np.array([_refine_point(task, models, start) for start in starts]))
            finalists = np.vstack([finalists, restarts])
        scores = compute_scores(geometry.canonicalize(finalists))
        # The assumed result of a pending point may prove wrong, and any feasible point is an improvement.
        if not len(pending) and data.compute_violations().min() == 0:
            self.negligible_count = self.negligible_count + 1 if scores.max() < 0 else 0
        return np.asarray(finalists[scores.argmax()]) if scores.max() > -np.inf else None


def _sample_log_uniform(rng: np.random.Generator, bounds: tuple[float, float], count: int) -> Floats:
    return np.asarray(np.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1]), count)))


def _mutate_axes(task: Task, rng: np.random.Generator, parents: Floats, targets: Floats) -> Floats:
    """Return `parents` with a random subset of each row's coordinates from `targets` (m, dimensions)."""
    probabilities = rng.uniform(*settings.MUTATION_PROBABILITY_RANGE, (len(targets), 1))
    mutants = np.where(rng.random(targets.shape) < probabilities, targets, parents)
    return task.space.geometry.canonicalize(task.space.geometry.snapped(mutants))


def _select_incumbents(data: StandardizedOutputs) -> Floats:
    """Return the feasible points that no other dominates, or else the least infeasible one."""
    violations = data.compute_violations()
    if (is_feasible := violations == 0).any():
        return np.asarray(data.u[is_feasible][find_non_dominated(data.losses[is_feasible])])
    return np.asarray(data.u[[violations.argmin()]])


def _refine_point(
    task: Task,
    models: OutputModels,
    start: Floats,
    radius: float = 1.0,
    margin: float = settings.REFINEMENT_MARGIN,
) -> Floats:
    geometry = task.space.geometry
    is_free = (geometry.levels == 0) & ~geometry.periodic & geometry.get_active_mask(start)
    return models.minimize_means(start, is_free, radius, margin) if is_free.any() else start


def _create_acquisition_function(models: OutputModels, rng: np.random.Generator) -> AcquisitionFunction:
    """Return the log constrained expected improvement, in units of a negligible one. Duplicates get -inf.

    Until a point is feasible, the improvement counts as 1.
    """
    data, count = models.data, models.data.objective_count
    losses, hypervolume = data.losses[data.compute_violations() == 0], None
    log_unit, inflation = math.log(settings.NEGLIGIBLE_IMPROVEMENT), 1.0
    if len(losses) and count > 1:
        front = losses[find_non_dominated(losses)]
        padding, extension, inflation = rng.choice(settings.HYPERVOLUME_BOXES)
        ideal, ranges = front.min(axis=0), np.ptp(front, axis=0) + padding
        hypervolume = HypervolumeImprovement(
            front, ideal - extension * ranges, ideal + settings.REFERENCE_FACTOR * ranges
        )
        log_unit = math.log(settings.NEGLIGIBLE_VOLUME_FRACTION * ranges.prod())

    def compute_scores(u: Floats) -> Floats:
        means, deviations = models.predict_distribution(u)
        scores = log_ndtr(-means[:, count:] / deviations[:, count:]).sum(axis=1) - log_unit
        if hypervolume:
            scores += hypervolume.compute_logarithm(means[:, :count], inflation * deviations[:, :count])
        elif len(losses):
            scores += compute_log_improvement(losses.min(), means[:, 0], deviations[:, 0])
        is_new = models.geometry.compute_distances(u, data.u).min(axis=1) > settings.DUPLICATE_DISTANCE
        return np.asarray(np.where(is_new & ~np.isnan(scores), scores, -np.inf))

    return compute_scores


def _maximize_scores(
    task: Task, rng: np.random.Generator, compute_scores: AcquisitionFunction, incumbents: Floats
) -> Floats:
    """Return the best point of a (μ + λ) evolution strategy that starts at random and at `incumbents`."""
    geometry, shape = task.space.geometry, (settings.OFFSPRING_COUNT, task.space.dimensions)
    population = geometry.snapped(rng.random((settings.RANDOM_CANDIDATE_COUNT, shape[1])))
    population = geometry.canonicalize(population)
    scores = compute_scores(population)
    extra_parents = rng.choice(incumbents, settings.INCUMBENT_PARENT_COUNT)
    for _ in range(settings.GENERATION_COUNT):
        fittest = population[np.argsort(-scores, kind="stable")[: settings.PARENT_COUNT]]
        parents, extra_parents = rng.choice(np.vstack([fittest, extra_parents]), shape[0]), incumbents[:0]
        step_sizes = _sample_log_uniform(rng, settings.STEP_SIZE_RANGE, shape[0])[:, None]
        moved = parents + step_sizes * rng.normal(size=shape)
        # The options of a choice have no order, so a step resamples it with the step size as probability.
        is_resampled = rng.random(shape) < step_sizes
        moved = np.where(geometry.unordered, np.where(is_resampled, rng.random(shape), parents), moved)
        offspring = _mutate_axes(task, rng, parents, moved)
        population, scores = np.vstack([population, offspring]), np.r_[scores, compute_scores(offspring)]
    return np.asarray(population[scores.argmax()])
