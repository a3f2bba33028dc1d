"""Start points at the maxima of a global Gaussian process that no elite or local search explains.

A maximum is evaluated first, and a local search starts there if it persists with that result. Without such
maxima, the emitter proposes space-filling points in promising regions.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from aega_core.arrays import Bools, Floats, Ints
from aega_core.methods.memetic.archive.evaluations import EvaluationArchive
from aega_core.methods.memetic.context import Job, SearchContext
from aega_core.methods.memetic.emitters import surrogate_settings as settings
from aega_core.methods.memetic.emitters.protocol import (
    Emitter,
    EvaluationJob,
    RunningJobs,
    create_supporting_job,
)
from aega_core.methods.memetic.emitters.screening import pop_start_job
from aega_core.methods.memetic.emitters.surrogate_settings import DENSE_DIMENSION
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.solvers import StartPoint
from aega_core.methods.protocol import Kind, Task
from aega_core.models.features import compute_features
from aega_core.models.merit_model import KernelParameters, MeritModel, SurrogateData
from aega_core.serialization import serializable

__all__ = ["DENSE_DIMENSION", "SurrogateEmitter", "get_sample_weight", "is_applicable"]


class SurrogateProposal(NamedTuple):
    """Start points, best last, and points to evaluate, shape (count, dimensions)."""

    starts: list[StartPoint]
    points: Floats
    is_space_filling: bool = False


class TrainingRegion(NamedTuple):
    """The archive's `rows` to fit and, unless they cover the whole space, the box in which they lie."""

    rows: Ints
    centre: Floats | None = None
    half_width: float = math.inf

    def contains_points(self, context: SearchContext, u: Floats, margin: float = 0.0) -> Bools:
        """Return whether each row of `u` is within `margin` of the region."""
        if self.centre is None:
            return np.ones(len(u), dtype=bool)
        return np.asarray(
            (np.abs(context.geometry.compute_offset(self.centre, u)) <= self.half_width + margin).all(axis=1)
        )

    def sample_points(self, context: SearchContext) -> Floats:
        """Return uniform random points of the region, repaired to satisfy the known constraints."""
        points = context.rng.random((settings.RANDOM_CANDIDATE_COUNT, context.dimensions))
        if self.centre is not None:
            corners = self.centre + np.array([[-self.half_width], [self.half_width]])
            low, high = np.where(context.geometry.periodic, corners, np.clip(corners, 0, 1))
            points = low + points * (high - low)
        return context.repair_points(points)


def is_applicable(context: SearchContext) -> bool:
    """Return whether the space is small enough for a surrogate, and there is time to fit one."""
    option_count = context.geometry.levels[context.geometry.unordered].sum()
    is_small = 0 < context.dimensions <= settings.MAX_DIMENSIONS and option_count <= settings.MAX_OPTION_COUNT
    return context.can_use_surrogate and is_small


def get_sample_weight(dimensions: int) -> float:
    """Return the weight of space-filling exploration, whether by the sample or by the surrogate."""
    return 1 / (1 + dimensions / settings.HALF_WEIGHT_DIMENSION)


@serializable
@dataclass
class SurrogateEmitter(Emitter):
    """The state that is kept between fits.

    Attributes:
        used_maxima: shape (count, dimensions), the maxima from which a local search has started.
        outside: the best results outside the space, which only models use.
        kernel_point_count: the number of training points when `kernel` was last fitted.
        miss_count: the local searches without a reward since the last space-filling points.
        starts: the start points that are not yet used, best last.
    """

    name: ClassVar[str] = "surrogate"
    initial_job_cost: ClassVar[int] = 1
    yields_to_local_searches: ClassVar[bool] = False

    kernel: KernelParameters
    used_maxima: Floats
    outside: EvaluationArchive
    kernel_point_count: int = 0
    miss_count: int = 0
    starts: list[StartPoint] = field(default_factory=list)

    @classmethod
    def create_for(cls, task: Task, rng: np.random.Generator) -> Self:
        dimensions, outside = task.space.dimensions, EvaluationArchive.create_empty(task)
        return cls(KernelParameters.create_default(dimensions), np.zeros((0, dimensions)), outside)

    def record_outside_results(
        self, context: SearchContext, results: EvaluatedBatch, residuals: Floats | None
    ) -> None:
        """Keep the best successful results, with `residuals` (n, m) in the evaluation archive's basis."""
        outside, start = self.outside, self.outside.size
        outside.append_rows(results, None, is_imported=True)
        if residuals is not None:
            outside.components[start : outside.size] = context.evaluations.project_residuals(residuals)
        rows = np.flatnonzero(outside.get_usable_mask())
        outside.keep_rows(rows[outside.select_rows(rows).rank_rows()[: settings.MAX_OUTSIDE_POINTS]])

    def get_weight(self, context: SearchContext) -> float:
        if not is_applicable(context):
            return 0.0
        dimensions = context.dimensions
        age = context.progress.issued_count / (settings.INITIAL_WEIGHT_EVALUATIONS_PER_AXIS * dimensions)
        weight = settings.INITIAL_WEIGHT / (1 + age**2) + get_sample_weight(dimensions)
        return weight / (1 + (dimensions / DENSE_DIMENSION) ** settings.WEIGHT_EXPONENT)

    def create_job(self, context: SearchContext, running: RunningJobs) -> Job | None:
        if (job := pop_start_job(context, self.starts, with_probes=False)) is not None:
            return job
        iterates = np.reshape(
            [search.iterate.u for search in running.list_local_searches()], (-1, context.dimensions)
        )
        if (
            proposal := self._propose_points(
                context, iterates, running.get_pending_points(context.dimensions)
            )
        ) is None:
            return None
        self.starts = proposal.starts
        job = pop_start_job(context, self.starts, with_probes=False)
        if job is None and proposal.is_space_filling:
            job = create_supporting_job(context, running)
        return job or (EvaluationJob(Kind.EXPLORE, proposal.points) if len(proposal.points) else None)

    def record_job(self, context: SearchContext, job: Job, cost: int, reward: float) -> None:
        if not isinstance(job, EvaluationJob):
            self.miss_count = 0 if reward else self.miss_count + 1

    def discard_starts(self) -> None:
        self.starts.clear()

    def _propose_points(
        self, context: SearchContext, iterates: Floats, pending: Floats
    ) -> SurrogateProposal | None:
        """Fit a surrogate, and return its proposal. Return None if there are too few training points.

        Args:
            context: holds the archives.
            iterates: shape (count, dimensions), those of the running local searches.
            pending: shape (count, dimensions), the points whose results are awaited.
        """
        region = _select_training_region(context)
        if len(region.rows) < context.dimensions + 2:
            return None
        process = self._fit_surrogate(context, region)
        candidates = region.sample_points(context)
        merits, gradients = _predict_merit(context, process, candidates)
        proposal = None
        if math.isfinite(process.cost) and self.miss_count < settings.MAX_MISSES:
            occupied = np.concatenate([context.elites.u[: context.elites.size], iterates])
            maxima, spacing = self._find_new_maxima(
                context, process, region, candidates[np.argsort(-merits)], occupied, pending
            )
            proposal = self._propose_at_maxima(context, maxima, spacing, len(region.rows))
        context.progress.surrogate_seconds += process.estimated_seconds + settings.PROPOSAL_SECONDS
        if proposal:
            return proposal
        count = (
            1
            + len(region.rows) // settings.POINTS_PER_FILLING_POINT
            + settings.FILLING_POINTS_PER_MISS * self.miss_count
        )
        self.miss_count = 0
        # A local optimum can have any fitness, but it can be undetected only where the surrogate is flat.
        scores = -np.linalg.norm(gradients, axis=1) if context.task.peaks == "all" else merits
        return SurrogateProposal(
            [], _select_filling_points(context, candidates, scores, pending, count), True
        )

    def _fit_surrogate(self, context: SearchContext, region: TrainingRegion) -> MeritModel:
        u, fitness, residuals, constraints = (
            np.concatenate([getattr(context.evaluations, name)[region.rows], getattr(self.outside, name)])
            for name in ("u", "fitness", "components", "constraints")
        )
        data = SurrogateData(
            *compute_features(context.geometry, u),
            None if residuals.size else fitness,
            residuals,
            constraints,
        )
        if region.centre is not None:
            return MeritModel.fit_kernel(data, self.kernel, 1, is_anisotropic=False)
        is_kernel_recent = len(u) < settings.REFIT_GROWTH * self.kernel_point_count
        if is_kernel_recent and math.isfinite((process := MeritModel(data, self.kernel)).cost):
            return process
        is_anisotropic = len(u) > settings.ANISOTROPY_POINTS_PER_AXIS * context.dimensions
        process = MeritModel.fit_kernel(data, self.kernel, settings.MAX_KERNEL_SWEEPS, is_anisotropic)
        self.kernel, self.kernel_point_count = process.kernel, len(u)
        return process

    def _find_new_maxima(
        self,
        context: SearchContext,
        process: MeritModel,
        region: TrainingRegion,
        candidates: Floats,
        occupied: Floats,
        pending: Floats,
    ) -> tuple[Floats, float]:
        """Return the surrogate's maxima that no `occupied` point leads to, best first, and the spacing."""
        geometry, points = context.geometry, context.evaluations.u[region.rows]
        distances = geometry.compute_distances(points, points)
        np.fill_diagonal(distances, np.inf)
        spacing = float(np.quantile(distances.min(axis=1), settings.SPACING_QUANTILE))
        occupied = occupied[region.contains_points(context, occupied, spacing)][-settings.MAX_GLOBAL_POINTS :]

        merits, _ = _predict_merit(context, process, points)
        neighbours = np.argsort(distances, axis=1)[:, : context.dimensions + 1]
        best_first = np.argsort((merits[neighbours] > merits[:, None]).sum(axis=1), kind="stable")
        count, stride = settings.ASCENT_COUNT // 2, settings.RANDOM_CANDIDATE_COUNT // settings.ASCENT_COUNT
        origins = np.concatenate([occupied, points[best_first[:count]], candidates[::stride][:count]])
        maxima, merits = _ascend_surrogate(
            context, process, origins, spacing / settings.ASCENT_STEPS_PER_SPACING
        )
        known = np.concatenate([occupied, maxima[: len(occupied)], self.used_maxima])
        maxima, merits = context.repair_points(maxima[len(occupied) :]), merits[len(occupied) :]

        min_merit = context.elites.threshold
        if min_merit > -math.inf:
            min_merit = process.convert_to_merit(min_merit) - settings.MAX_MERIT_DEFICIT
        is_promising = (merits > min_merit) & region.contains_points(context, maxima)
        maxima = maxima[is_promising][np.argsort(-merits[is_promising], kind="stable")]
        min_distance = settings.DUPLICATE_SPACINGS * spacing
        maxima = maxima[geometry.compute_distances(maxima, known).min(axis=1, initial=np.inf) > min_distance]
        maxima = maxima[
            ~np.tril(geometry.compute_distances(maxima, maxima) <= 2 * min_distance, -1).any(axis=1)
        ]
        pending_distances = geometry.compute_distances(maxima, pending).min(axis=1, initial=np.inf)
        maxima = maxima[pending_distances > settings.PENDING_SPACINGS * spacing]
        if len(maxima) and len(occupied):
            maxima = maxima[_is_separated(context, process, maxima, occupied)]
        return maxima, spacing

    def _propose_at_maxima(
        self, context: SearchContext, maxima: Floats, spacing: float, point_count: int
    ) -> SurrogateProposal | None:
        """Start local searches at the maxima that have an evaluated point nearby, and evaluate the others."""
        if not len(maxima):
            return None
        archive = context.evaluations
        distances = context.geometry.compute_distances(maxima, archive.u[: archive.size])
        is_parallel = context.progress.pending_count > 2
        max_spacings = settings.PARALLEL_EVALUATED_SPACINGS if is_parallel else settings.EVALUATED_SPACINGS
        is_evaluated = distances.min(axis=1) <= max_spacings * spacing
        self.used_maxima = np.concatenate([self.used_maxima, maxima[is_evaluated]])
        starts = [
            StartPoint(archive.get_point(row), spacing / settings.RADII_PER_SPACING)
            for row in distances.argmin(axis=1)[is_evaluated][::-1]
            if archive.fitness[row] > context.tolerances.penalty_threshold
        ]
        points = maxima[~is_evaluated][: 1 + point_count // settings.POINTS_PER_MAXIMUM]
        return SurrogateProposal(starts, points) if starts or len(points) else None


def _predict_merit(context: SearchContext, process: MeritModel, u: Floats) -> tuple[Floats, Floats]:
    """Return the merit at each row of `u`, and its gradient by the features."""
    return process.predict_merit(compute_features(context.geometry, u)[0], settings.VIOLATION_PENALTY)


def _is_separated(context: SearchContext, process: MeritModel, maxima: Floats, occupied: Floats) -> Bools:
    """Return whether a valley or a choice separates each maximum from the nearest `occupied` point.

    This rejects ascents that have stalled on a narrow ridge.
    """
    geometry, positions = context.geometry, np.array(settings.VALLEY_TEST_POSITIONS)
    nearest = occupied[geometry.compute_distances(maxima, occupied).argmin(axis=1)]
    segments = geometry.clip_to_cube(
        maxima + positions[:, None, None] * geometry.compute_offset(maxima, nearest)
    )
    merits = _predict_merit(context, process, segments.reshape(-1, context.dimensions))[0].reshape(
        len(positions), -1
    )
    has_other_option = (maxima != nearest)[:, geometry.unordered].any(axis=1)
    return np.asarray((merits[1:].min(axis=0) < merits[0]) | has_other_option)


def _select_training_region(context: SearchContext) -> TrainingRegion:
    """Thin the archive to one point per grid cell, and restrict it to a random box if too many remain."""
    archive, rows = context.evaluations, context.select_training_rows()
    rows = rows[archive.select_rows(rows).rank_rows()]
    cell_hashes = np.floor(archive.u[rows] / settings.THINNING_CELL_SIZE) @ np.cos(
        np.arange(1.0, context.dimensions + 1)
    )
    rows = rows[np.sort(np.unique(cell_hashes, return_index=True)[1])]
    if len(rows) <= settings.MAX_GLOBAL_POINTS:
        return TrainingRegion(rows)
    centre = context.rng.random(context.dimensions)
    distances = np.abs(context.geometry.compute_offset(centre, archive.u[rows])).max(axis=1)
    nearest = np.argsort(distances, kind="stable")[: settings.BOX_POINT_COUNT]
    return TrainingRegion(
        rows[np.sort(nearest)], centre, settings.TRUSTED_BOX_FRACTION * distances[nearest[-1]]
    )


def _convert_gradients(context: SearchContext, u: Floats, feature_gradients: Floats) -> Floats:
    """Convert gradients by the features to gradients by the axes. Choices and inactive axes get 0."""
    geometry = context.geometry
    is_linear = ~geometry.periodic & ~geometry.unordered
    if is_linear.all():
        return feature_gradients
    count, angles = is_linear.sum(), 2 * np.pi * u[:, geometry.periodic]
    by_cosine, by_sine = np.split(feature_gradients[:, count : count + 2 * angles.shape[1]], 2, axis=1)
    gradients = np.zeros_like(u)
    gradients[:, is_linear] = feature_gradients[:, :count]
    gradients[:, geometry.periodic] = by_sine * np.cos(angles) - by_cosine * np.sin(angles)
    return gradients * geometry.get_active_mask(u)


def _ascend_surrogate(
    context: SearchContext, process: MeritModel, u: Floats, reference_step: float
) -> tuple[Floats, Floats]:
    """Run projected gradient ascent from all rows of `u`, with the step sizes of Barzilai and Borwein (1988).

    Returns:
        The final points, in the shape of `u`, and their merits.
    """

    def evaluate_merit(u: Floats) -> tuple[Floats, Floats]:
        merits, gradients = _predict_merit(context, process, u)
        gradients = _convert_gradients(context, u, gradients)
        is_outward = ((u <= 0) & (gradients < 0) | (u >= 1) & (gradients > 0)) & ~context.geometry.periodic
        return merits, np.where(is_outward, 0.0, gradients)

    merits, gradients = evaluate_merit(u)
    final_points, final_merits = u.copy(), merits.copy()
    rows, step_sizes = np.arange(len(u)), np.full(len(u), np.inf)
    for _ in range(settings.MAX_ASCENT_STEPS):
        norms = np.sqrt((gradients**2).sum(axis=1)) + 1e-300
        step_sizes = np.minimum(step_sizes, 2 * reference_step / norms)
        if not (is_active := step_sizes * norms >= settings.ASCENT_TOLERANCE * reference_step).all():
            rows, step_sizes, u, merits, gradients = (
                array[is_active] for array in (rows, step_sizes, u, merits, gradients)
            )
        if not len(rows):
            break
        steps = step_sizes[:, None] * gradients
        trials = context.geometry.clip_to_cube(u + steps)
        trial_merits, trial_gradients = evaluate_merit(trials)
        is_better = trial_merits > merits
        curvatures = (steps * (gradients - trial_gradients)).sum(axis=1)
        next_sizes = np.where(
            curvatures > 0, (steps**2).sum(axis=1) / curvatures, settings.STEP_SIZE_FACTOR * step_sizes
        )
        step_sizes = np.where(is_better, next_sizes, step_sizes / settings.STEP_SIZE_FACTOR)
        u = np.where(is_better[:, None], trials, u)
        gradients = np.where(is_better[:, None], trial_gradients, gradients)
        merits = np.maximum(trial_merits, merits)
        final_points[rows], final_merits[rows] = u, merits
    return final_points, final_merits


def _select_filling_points(
    context: SearchContext, candidates: Floats, scores: Floats, pending: Floats, count: int
) -> Floats:
    """Greedily select `count` of `candidates` by distance to all other points, weighted by `scores`."""
    geometry, archive = context.geometry, context.evaluations
    ranks = np.argsort(np.argsort(scores)) / len(scores)
    distances = geometry.compute_distances(
        candidates, np.concatenate([archive.u[: archive.size], pending])
    ).min(axis=1)
    # A point on a bound covers only half as much volume.
    ignores_bounds = geometry.periodic | (geometry.levels > 0)
    bound_distances = np.where(ignores_bounds, 1.0, np.minimum(candidates, 1 - candidates)).min(axis=1)
    distances = np.minimum(distances, settings.BOUND_DISTANCE_FACTOR * distances + bound_distances)
    selected = []
    for _ in range(count):
        preference = context.sample_log_uniform(*settings.PREFERENCE_RANGE) * (
            1 if context.task.peaks == "all" else 2
        )
        row = int((distances * (1 + preference * ranks**2) ** (1 / math.sqrt(context.dimensions))).argmax())
        selected.append(row)
        distances = np.minimum(distances, geometry.compute_distances(candidates, candidates[row])[:, 0])
    return candidates[selected]
