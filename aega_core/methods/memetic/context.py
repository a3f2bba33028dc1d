"""The state that all jobs share, and the protocol that a job implements."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from aega_core.arrays import Floats, Ints
from aega_core.methods.memetic.archive.elite_index import EliteIndex
from aega_core.methods.memetic.archive.elites import EliteArchive
from aega_core.methods.memetic.archive.evaluations import EvaluationArchive
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.progress import SearchProgress
from aega_core.methods.protocol import Kind, Task

# Up to this budget, local searches always use models, which take twenty times as long as finite differences.
_COSTLY_BUDGET = 5000
# From this budget on, evaluations must be too cheap for any model.
_CHEAP_BUDGET = 100_000
# Seconds of surrogate fitting per evaluation, up to `_COSTLY_BUDGET`.
_SURROGATE_SECONDS_PER_EVALUATION = 2e-3
# Seconds per study for local models, between the two budgets.
_LOCAL_MODEL_SECONDS = 2.6
# Seconds per study for the surrogate, between the two budgets.
_SURROGATE_SECONDS = 1.0
# Models are switched off once the evaluation archive has this many rows.
_MAX_ARCHIVE_SIZE = 12_000
# Above this budget, the seconds fall in proportion, and models are switched off when the search stagnates.
_LONG_BUDGET = 8000
# The fraction of the seconds that the longest study keeps.
_MIN_SECONDS_FRACTION = 0.4
# The search stagnates after `_STAGNATION_OFFSET + _STAGNATION_FACTOR * last_success_at` evaluations.
_STAGNATION_OFFSET = 300
_STAGNATION_FACTOR = 3
# From this dimension on, a costly study cannot cover the space.
_MIN_SPARSE_DIMENSION = 5
# In more dimensions, interpolation models need as many evaluations as finite differences.
MAX_MODEL_DIMENSIONS = 16
# A positive variable is a wide size if its lower bound is below this fraction of its range.
_MIN_STATIONARY_SIZE = 0.1
# A study stops relying on the local Gaussian process once its failures outnumber its successes by this.
_MAX_MODEL_FAILURE_EXCESS = 2
# The evaluations per axis that it takes to locate one optimum.
_LOCATION_COST_PER_AXIS = 8
# A search takes enough points per batch to spend this many evaluations per axis before the budget ends.
_BATCH_HORIZON_PER_AXIS = 16
# Among too many optima, the competitive ones are this fraction of the elites, and at least the next number.
_COMPETITIVE_FRACTION = 0.25
_MIN_COMPETITIVE_COUNT = 4
# Evaluations per point, in a noisy study, of a point whose value decides a test.
_NOISY_REPLICATION_COUNT = 4
# Up to this dimension, a sequential solver always has enough batches.
_MAX_SEQUENTIAL_DIMENSION = 6
# Above it, such a solver needs about `_BATCHES_PER_AXIS * d * (2 + log d)` batches.
_BATCHES_PER_AXIS = 17.5


class SearchContext:
    """The task and the shared state. A job receives it at each step and keeps no reference to it.

    Attributes:
        continuous_axes: indices of the continuous axes.
        is_mixed: whether any axis is discrete.
        replication_count: how often to evaluate a point whose value decides a test.
        get_active_iterates: returns the best point of each local search that awaits results.
        outside_evaluations: results outside the space, which only models use.
        reward: what the job that is being advanced has earned for its emitter.
    """

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        tolerances: ValueTolerances,
        elites: EliteArchive,
        evaluations: EvaluationArchive,
        progress: SearchProgress,
    ) -> None:
        self.task, self.rng, self.tolerances, self.progress = task, rng, tolerances, progress
        self.elites, self.evaluations = elites, evaluations
        self.geometry, self.dimensions = task.space.geometry, task.space.dimensions
        self.elite_index = EliteIndex(elites, self.geometry)
        self.continuous_axes = np.flatnonzero(self.geometry.levels == 0)
        self.is_mixed = len(self.continuous_axes) < self.dimensions
        self.replication_count = _NOISY_REPLICATION_COUNT if task.noisy else 1
        # Constraints on sizes, such as stress limits, vary as 1 / x, which no stationary kernel can follow.
        has_wide_sizes = (
            self.geometry.get_axis_scales(np.zeros(self.dimensions)) < _MIN_STATIONARY_SIZE
        ).any()
        self._suits_local_process = _MIN_SPARSE_DIMENSION <= self.dimensions <= MAX_MODEL_DIMENSIONS and not (
            self.is_mixed or task.equalities or (task.constraints and has_wide_sizes)
        )
        self.reward = 0.0
        self.has_known_constraints = task.known is not None and len(task.known.columns) > 0
        self.get_active_iterates: Callable[[], list[EvaluatedPoint]] = list
        self.outside_evaluations = EvaluationArchive.create_empty(task)
        self._archived_keys: set[bytes] = set()
        self.reindex_archive()

    @property
    def can_use_local_models(self) -> bool:
        """Whether new jobs may fit local models."""
        budget = self.progress.budget
        if self.task.noisy or budget >= _CHEAP_BUDGET or self.evaluations.size >= _MAX_ARCHIVE_SIZE:
            return False
        has_time = self.progress.local_model_seconds < self._seconds_fraction * _LOCAL_MODEL_SECONDS
        return budget <= _COSTLY_BUDGET or (has_time and not self._is_stagnant)

    @property
    def is_sparse(self) -> bool:
        """Whether the study has too few evaluations to cover the space, and relies on local models."""
        is_model_failing = self.progress.model_failure_excess >= _MAX_MODEL_FAILURE_EXCESS
        return self._suits_local_process and self.can_use_local_models and not is_model_failing

    @property
    def can_use_surrogate(self) -> bool:
        """Whether the global surrogate may be fitted again."""
        budget = self.progress.budget
        allowed_seconds = max(
            self._seconds_fraction * _SURROGATE_SECONDS,
            _SURROGATE_SECONDS_PER_EVALUATION * budget * (budget <= _COSTLY_BUDGET),
        )
        return (
            self.progress.surrogate_seconds < allowed_seconds
            and self.can_use_local_models
            and not self.is_sparse
        )

    @property
    def has_few_batches(self) -> bool:
        """Whether batches are so large that the budget may end before a sequential solver converges.

        With constraints or residuals this is never claimed, since CMA-ES is slower still there.
        """
        dimension = len(self.continuous_axes)
        return (
            dimension > _MAX_SEQUENTIAL_DIMENSION
            and not (self.task.constraints or self.task.residuals)
            and self.progress.pending_count > 2 * dimension
            and self.progress.batch_count < _BATCHES_PER_AXIS * dimension * (2 + math.log(dimension))
        )

    @property
    def points_per_search(self) -> int:
        """The batch size of one local search. 1 is the most efficient, but the search must end in time."""
        progress = self.progress
        remaining_batches = max(progress.remaining_count / progress.worker_count, 1)
        count = round(_BATCH_HORIZON_PER_AXIS * self.dimensions / remaining_batches)
        return max(min(count, progress.worker_count // 2, self.dimensions), 1)

    @property
    def _seconds_fraction(self) -> float:
        return max(_LONG_BUDGET / max(self.progress.budget, _LONG_BUDGET), _MIN_SECONDS_FRACTION)

    @property
    def _is_stagnant(self) -> bool:
        progress = self.progress
        return (
            progress.last_success_at > 0
            and progress.budget > _LONG_BUDGET
            and progress.issued_count > _STAGNATION_OFFSET + _STAGNATION_FACTOR * progress.last_success_at
        )

    def get_competitive_fitness(self) -> float:
        """The fitness that ranks among the best elites, or -inf if the budget suffices for all optima.

        The number of optima is estimated from the visits, by the bias-corrected estimator of Chao (1987).
        """
        elites = self.elites
        if elites.size < _MIN_COMPETITIVE_COUNT or not self.is_sparse:
            return -math.inf
        visits, fitness = elites.visits[: elites.size], elites.fitness[: elites.size]
        singleton_count, doubleton_count = (visits == 1).sum(), (visits == 2).sum()
        optimum_count = elites.size + singleton_count * (singleton_count - 1) / (2 * doubleton_count + 2)
        fitness = fitness[elites.violation[: elites.size] <= 0]
        count = max(_MIN_COMPETITIVE_COUNT, int(_COMPETITIVE_FRACTION * len(fitness)))
        total_cost = optimum_count * _LOCATION_COST_PER_AXIS * self.dimensions
        if total_cost <= self.progress.budget or len(fitness) < count:
            return -math.inf
        return float(np.partition(fitness, -count)[-count])

    def record_evaluations(
        self, results: EvaluatedBatch, residuals: Floats | None, is_imported: bool = False
    ) -> None:
        """Append the points that the evaluation archive lacks. `residuals` has shape (n, m)."""
        results, rows = results._replace(u=self.geometry.clip_to_cube(results.u)), []
        for row, u in enumerate(results.u):
            if (key := u.tobytes()) not in self._archived_keys:
                self._archived_keys.add(key)
                rows.append(row)
        if len(rows) < len(results.u):
            results = results.select_rows(np.array(rows, dtype=int))
            residuals = None if residuals is None else residuals[rows]
        self.evaluations.append_rows(results, residuals, is_imported)

    def reindex_archive(self) -> None:
        """Rebuild the set of archived points after rows were removed."""
        self._archived_keys = {u.tobytes() for u in self.evaluations.u[: self.evaluations.size]}

    def select_training_rows(self) -> Ints:
        """The rows of the evaluation archive that neither failed nor hold a penalty value."""
        evaluations = self.evaluations
        is_regular = evaluations.fitness[: evaluations.size] > self.tolerances.penalty_threshold
        return np.flatnonzero(evaluations.get_usable_mask() & is_regular)

    def get_continuous_axes(self, u: Floats) -> Ints:
        """The continuous axes that are active at the point `u`."""
        axes = self.continuous_axes
        return axes[self.geometry.get_active_mask(u)[axes]] if self.geometry.conditions else axes

    def repair_points(self, u: Floats) -> Floats:
        """Map rows (n, d) to nearby points of the space that violate no known constraint."""
        u = self.geometry.snapped(u)
        return self.task.known.repaired(u) if self.task.known and self.has_known_constraints else u

    def reflect_points(self, u: Floats) -> Floats:
        """Reflect rows (n, d) at the bounds. A clipped point would tend to stay in a basin on the bound."""
        return np.where(self.geometry.periodic, u, 1 - np.abs(1 - np.abs(u)))

    def compute_distance(self, first: Floats, second: Floats) -> float:
        """The distance between two points of shape (d,)."""
        return math.hypot(*self.geometry.compute_offset(first, second).tolist())

    def sample_log_uniform(self, low: float, high: float) -> float:
        """A log-uniform random number, for a scale about which nothing is known."""
        return low * math.pow(high / low, self.rng.random())


class Job(Protocol):
    """A serialisable state machine that waits only for its own points."""

    @property
    def kind(self) -> Kind:
        """The label of its points in the history."""

    @property
    def points(self) -> Floats:
        """The points to evaluate next, (n, d) with n ≥ 1. Known constraints may move them."""

    def process_results(self, context: SearchContext, results: EvaluatedBatch) -> Job | None:
        """Consume the results of `points`, in order. Return itself, a successor, or None when finished."""
