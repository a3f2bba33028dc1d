"""CMA-ES as a local solver: when it starts, when it ends, and when a faster solver takes over."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Self

import numpy as np

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import (
    EvaluatedBatch,
    EvaluatedPoint,
    LocalGeometry,
    compute_norm,
    decompose_symmetric,
)
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.solvers import settings as shared_settings
from aega_core.methods.memetic.solvers.cma_es import settings
from aega_core.methods.memetic.solvers.cma_es.distribution import CmaDistribution, get_default_population_size
from aega_core.methods.memetic.solvers.early_stopping import find_better_iterates, find_nearest_elite
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    LocalSolver,
    SolverChainState,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable

# Why CMA-ES returns to a solver for smooth functions.
#   "drifted": the mean is converging to a worse optimum than the one near the best point.
#   "escaped": it has left the region in which the previous solver failed.
#   "contracted": the distribution has become narrow, and the function may be smooth at that scale.
#   "ended": it has terminated, but may have stalled.
ReturnReason = Literal["drifted", "escaped", "contracted", "ended"]


@serializable
@dataclass
class CmaEsSolver(LocalSolver):
    """Runs CMA-ES, one generation per step. `settings.py` defines width, radius and window.

    Attributes:
        iterate: the best point so far.
        origin: shape (n,), the initial mean.
        max_width: the largest width so far.
        scores: each generation's best fitness, or its negated violation while `iterate` is infeasible.
        score_spread: the latest generation's best score minus its median.
        flat_generation_count: generations since the last improvement in which the better half tied.
        return_width_ratio: the fraction of `max_width` at which it next returns as "contracted".
        escape_distance: the distance from `origin` at which it returns as "escaped".
        is_end_tested: whether this local search has already returned as "ended".
    """

    accepts_extra_points: ClassVar[bool] = True

    distribution: CmaDistribution
    iterate: EvaluatedPoint
    origin: Floats
    width: float
    max_width: float
    points: Floats
    scores: list[float] = field(default_factory=list)
    score_spread: float = math.inf
    flat_generation_count: int = 0
    step_count: int = 0
    return_width_ratio: float = settings.FIRST_RETURN_WIDTH_RATIO
    escape_distance: float = math.inf
    is_end_tested: bool = False
    return_reason: ReturnReason = "contracted"

    @classmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> LocalSolver | None:
        """Start if a population is requested, if few batches remain, or if another solver has failed."""
        state, status, previous = handover.state, handover.status, handover.previous
        if previous is None:
            if state.population_size or (context.has_few_batches and state.goal != "approach"):
                return cls._create_at(context, state.best_point, handover.step_length, state.population_size)
            return None
        if state.goal == "approach":
            return None
        if (suspended := state.suspended_solver) is not None:
            state.suspended_solver = None
            suspended.resume_search(context)
            return suspended
        # A rugged function needs a wide distribution, but polishing must stay at its optimum.
        is_local = previous.step_count > settings.MIN_INFORMATIVE_STEPS and (
            status != "rugged" or state.goal == "polish"
        )
        radius = (
            settings.RADIUS_PER_STEP * handover.step_length + settings.MIN_INITIAL_RADIUS
            if is_local
            else math.inf
        )
        solver = cls._create_at(context, state.best_point, min(state.initial_radius / 2, radius))
        if radius < settings.ESCAPE_DISTANCE:
            solver.escape_distance = settings.ESCAPE_DISTANCE * state.escape_factor
        if radius < settings.ESCAPE_DISTANCE or status not in ("rough", "no kink"):
            solver.return_width_ratio = 0.0
        solver.is_end_tested = state.is_cma_end_tested
        return solver

    @classmethod
    def _create_at(
        cls, context: SearchContext, point: EvaluatedPoint, radius: float, population_size: int = 0
    ) -> Self:
        population_size = max(population_size, get_default_population_size(len(point.u)))
        distribution = CmaDistribution.create_isotropic(point.u, radius, population_size)
        points = distribution.sample_points(context.rng, population_size)
        return cls(distribution, point, point.u, distribution.sigma, distribution.sigma, points)

    @property
    def step_length(self) -> float:
        """The distribution's radius."""
        return self.width * math.sqrt(len(self.origin))

    @property
    def location_error(self) -> float:
        """A bound on the distance to the optimum, once the distribution has contracted."""
        may_have_stalled = len(self.iterate.constraints) and not self.is_end_tested
        is_contracted = (
            self.step_count >= self._window and self.width <= settings.CONTRACTED_WIDTH_RATIO * self.max_width
        )
        if self.flat_generation_count or may_have_stalled or not is_contracted:
            return math.inf
        return settings.LOCATION_ERROR_RADII * self.width * math.sqrt(len(self.origin)) + self._mean_distance

    @property
    def is_on_plateau(self) -> bool:
        """Whether the population ties over a region too wide to be an optimum's last digit."""
        return self.flat_generation_count > 0 and self.width > settings.MIN_PLATEAU_WIDTH

    def is_iterate_preferred(self, status: SolverStatus) -> bool:
        """Return False: the iterate is a single result, and not a model's optimum."""
        return False

    def get_geometry(self) -> LocalGeometry:
        """Return the bounds from the population, and the covariance's major axis if that may be flat."""
        geometry = LocalGeometry(
            location_error=settings.FINAL_LOCATION_ERROR_RADII * self.step_length,
            optimality_gap=self.score_spread if self.score_spread < math.inf else 0.0,
        )
        variances, eigenvectors = decompose_symmetric(self.distribution.covariance)
        if self.flat_generation_count or variances[0] < settings.FLAT_VARIANCE_RATIO * variances[-1]:
            geometry.flat_direction = eigenvectors[:, -1].copy()
        return geometry

    def sample_extra_points(self, context: SearchContext, count: int) -> Floats:
        """Return `count` more samples of the current distribution."""
        return self.distribution.sample_points(context.rng, count)

    def resume_search(self, context: SearchContext) -> None:
        """Sample the next generation."""
        self.points = self.distribution.sample_points(context.rng, self.distribution.population_size)

    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take one generation's results. With the status "smooth", `return_reason` is set."""
        is_finished = self._update_distribution(
            context.tolerances, results, subspace.get_location_tolerance(context)
        )
        if self._has_drifted(is_finished):
            return self._request_return("drifted")
        if is_finished:
            return self._finish_run(context)
        if compute_norm(self.iterate.u - self.origin) > self.escape_distance and context.can_use_local_models:
            return self._request_return("escaped")
        is_contracted = self.width < self.return_width_ratio * self.max_width
        if is_contracted and not (self.flat_generation_count or context.has_few_batches):
            self.return_width_ratio *= settings.RETURN_WIDTH_DECAY
            return self._request_return("contracted")
        self.resume_search(context)
        return "stepping"

    def prepare_handover(self, state: SolverChainState, status: SolverStatus) -> float:
        """Suspend this run if it may be needed again, and return the step length for `return_reason`."""
        if status != "smooth":
            return self.step_length
        state.curvature, state.is_cma_end_tested = None, self.is_end_tested
        match self.return_reason:
            case "drifted":
                state.initial_radius = self._mean_distance / settings.DRIFT_STEP_DIVISOR
                return state.initial_radius
            case "escaped":
                state.escape_factor *= 2
                return settings.ESCAPE_DISTANCE / 2
            case "contracted":
                state.suspended_solver = self
                return self.step_length
            case "ended":
                state.suspended_solver = self
                return state.initial_radius / 2 if len(self.iterate.constraints) else settings.STALLED_WIDTH

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """Stop if the recent scores vary too little, or if the distribution is centring on a better point."""
        best, distribution, (threshold, safety_factor, _) = self.iterate, self.distribution, criteria
        deficit = best.violation if best.violation > 0 else threshold - best.fitness
        if (
            deficit
            > shared_settings.RECENT_VARIATION_FACTOR
            * math.sqrt(safety_factor)
            * self._get_recent_variation()
        ):
            return "below_threshold"
        if self.step_count % settings.COMPARISON_INTERVAL:
            return None
        if self._is_approaching_elite(context, subspace, criteria):
            return "duplicate"
        if self.width * math.sqrt(safety_factor) > settings.COVERAGE_WIDTH_RATIO * self.max_width:
            return None
        # Only elites above the threshold count: a run that covers a minor optimum may reach a better one.
        elite, _ = find_nearest_elite(context, subspace, distribution.mean, max(best.fitness, threshold))
        if elite is not None and distribution.compute_mahalanobis(elite.u) < settings.COVERAGE_DISTANCE:
            return "duplicate"
        # The margin excludes this local search's own iterate.
        iterates = find_better_iterates(context, subspace, best, max(self.score_spread, 0.0))
        if len(iterates) and self.width > settings.MIN_FOLLOWING_WIDTH:
            nearest = iterates[np.linalg.norm(iterates - distribution.mean, axis=1).argmin()]
            return (
                "overtaken"
                if distribution.compute_mahalanobis(nearest) < settings.COVERAGE_DISTANCE
                else None
            )
        return None

    @property
    def _window(self) -> int:
        evaluation_count = settings.WINDOW_EVALUATIONS_PER_AXIS * len(self.origin)
        return settings.MIN_WINDOW + evaluation_count // self.distribution.population_size

    @property
    def _mean_distance(self) -> float:
        return compute_norm(self.iterate.u - self.distribution.mean)

    def _is_approaching_elite(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> bool:
        """Return whether the mean has come closer to a better elite than chance explains."""
        elites, mean = context.elites, self.distribution.mean
        if (
            criteria.threshold == -math.inf
            or context.is_mixed
            or not len(rows := elites.select_qualifying_rows())
        ):
            return False
        better = subspace.map_from_cube(context, elites.u[rows[elites.fitness[rows] > self.iterate.fitness]])
        distances, initial_distances = (np.linalg.norm(better - u, axis=1) for u in (mean, self.origin))
        ratio = (settings.APPROACH_VOLUME_RATIO / criteria.safety_factor**2) ** (1 / len(mean))
        return bool((distances < min(ratio, settings.MAX_APPROACH_DISTANCE_RATIO) * initial_distances).any())

    def _request_return(self, reason: ReturnReason) -> SolverStatus:
        self.return_reason = reason
        return "smooth"

    def _finish_run(self, context: SearchContext) -> SolverStatus:
        # CMA-ES can stall far from the optimum: between two constraints, or across small local optima.
        is_wide = self.width > max(settings.STALLED_WIDTH, context.tolerances.noise_radius)
        if not (self.is_end_tested or self.flat_generation_count) and (is_wide or context.task.constraints):
            self.is_end_tested = True
            return self._request_return("ended")
        # The remaining spread is ruggedness or noise, and is no evidence of a better optimum.
        self.score_spread = min(
            self.score_spread, context.tolerances.get_significance_threshold(self.iterate.fitness)
        )
        return "converged"

    def _update_distribution(
        self, tolerances: ValueTolerances, results: EvaluatedBatch, min_width: float
    ) -> bool:
        """Process one generation, and return whether a termination criterion holds."""
        distribution, order = self.distribution, results.rank_rows()
        distribution.update_parameters(results.u[order])
        self.step_count += 1
        best, median = results.get_point(order[0]), results.get_point(order[len(order) // 2])
        self._record_scores(best, median)
        if not best.is_better_than(median):
            # A plateau looks like an optimum until the distribution reaches beyond its edge.
            self.flat_generation_count += 1
            distribution.sigma *= 2
        width = distribution.width
        distribution.sigma *= min(1.0, settings.MAX_WIDTH / width)
        self.width = min(width, settings.MAX_WIDTH)
        self.max_width = max(self.max_width, self.width)
        is_flat = self.flat_generation_count >= settings.MAX_FLAT_GENERATIONS
        return is_flat or width < min_width or self._has_stagnated(tolerances)

    def _record_scores(self, best: EvaluatedPoint, median: EvaluatedPoint) -> None:
        if best.is_better_than(self.iterate):
            if best.violation <= 0 < self.iterate.violation:
                self.scores = []
            self.iterate, self.flat_generation_count = best, 0
        if self.iterate.violation > 0:
            self.scores.append(-best.violation)
            self.score_spread = median.violation - best.violation
        elif best.violation <= 0:
            self.scores.append(best.fitness)
            if median.fitness > -math.inf:
                self.score_spread = abs(best.fitness - median.fitness)
        del self.scores[: -settings.HISTORY_WINDOWS * self._window]

    def _get_recent_variation(self) -> float:
        """Return the range of the scores in the latest window, or inf before a window is complete."""
        window = self._window
        if len(self.scores) < window:
            return math.inf
        recent = self.scores[-window:]
        return max(max(recent) - min(recent), self.score_spread)

    def _has_drifted(self, is_finished: bool) -> bool:
        if self.flat_generation_count or self.iterate.violation > 0:
            return False
        if (
            self._mean_distance
            < settings.DRIFT_RADII * self.width * math.sqrt(len(self.origin)) + settings.MIN_DRIFT_DISTANCE
        ):
            return False
        max_gain = shared_settings.RECENT_VARIATION_FACTOR * self._get_recent_variation()
        return is_finished or self.iterate.fitness > max(self.scores[-1:], default=0.0) + max_gain

    def _has_stagnated(self, tolerances: ValueTolerances) -> bool:
        scores, window = self.scores, self._window
        # No improvement over the whole history: the remaining variation is undeclared noise.
        is_history_full = len(scores) == settings.HISTORY_WINDOWS * window
        if is_history_full and sum(scores[-2 * window :]) <= sum(scores[: 2 * window]):
            return True
        if self.step_count > settings.MAX_WINDOWS * window:
            return True
        recent = scores[-(window // 2) :]
        if self.iterate.violation > 0 or len(recent) < window // 2:
            return False
        if self.score_spread == 0 or self.width > settings.MAX_CONVERGED_WIDTH:
            return False
        variation = max(max(recent) - min(recent), self.score_spread)
        return variation < 2 * tolerances.get_significance_threshold(self.iterate.fitness)
