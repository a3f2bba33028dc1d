"""The interface of a local solver on the continuous axes.

To add a solver, subclass `LocalSolver` with a `@serializable` dataclass and list it in `registry.py`.
The tests in tests/core/methods/memetic/test_solver_contract.py then apply to it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

from aega_core.arrays import Floats
from aega_core.methods.memetic.context import MAX_MODEL_DIMENSIONS, SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch, EvaluatedPoint, LocalGeometry
from aega_core.methods.memetic.solvers.start import Goal
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.serialization import serializable

SolverStatus = Literal[
    # The solver continues.
    "busy",  # `points` are auxiliary, such as finite-difference probes
    "stepping",  # a step was just planned or taken, so early stopping applies
    # The local search ends.
    "stalled",  # no progress, at a point that is not an optimum
    "plateau",  # there is no optimum to converge to
    # Another solver takes over. If none applies, the local search has converged.
    "start",  # not returned by a solver: there is no previous one
    "located",  # the remaining gain is small, but convergence is not shown; the search may pause here
    "converged",  # the solver's convergence test holds
    "smooth",  # the function may be smooth here, so derivatives are worth trying
    "constrained",  # a step improved the fitness but violated a constraint
    "slow",  # the solver has used its evaluations without locating an optimum
    "rough",  # steps fail at every length, and noise does not explain it
    "rugged",  # the slope over a tiny distance far exceeds that over a step
    "flat",  # the fitness is constant nearby
    "nonsmooth",  # set by the chain: the steps stall at what may be a kink
    "no kink",  # the test for a kink was negative, so the interrupted solver resumes
]

StopReason = Literal["below_threshold", "duplicate", "overtaken"]


class StoppingCriteria(NamedTuple):
    """The inputs of an early-stopping rule.

    Attributes:
        threshold: the fitness that the local search must be able to reach.
        safety_factor: at least 1. A larger value needs more evidence to stop.
        initial_radius: the length of the local search's first steps.
    """

    threshold: float
    safety_factor: float
    initial_radius: float


@serializable
@dataclass
class SolverChainState:
    """The state that one solver passes to the next. `StartPoint` describes the fields that it shares.

    Attributes:
        best_point: the local search's result so far.
        first_archive_row: if positive, models ignore the evaluations before this row of the archive.
        suspended_solver: a CMA-ES run that resumes if the current solver fails.
        escape_factor: multiplies the distance after which CMA-ES returns to a solver for smooth functions.
        is_cma_end_tested: whether such a solver has already continued from the end of a CMA-ES run.
    """

    best_point: EvaluatedPoint
    initial_radius: float
    goal: Goal = "locate"
    curvature: Floats | None = None
    first_archive_row: int = 0
    population_size: int = 0
    is_refinement: bool = False
    suspended_solver: LocalSolver | None = None
    escape_factor: int = 1
    is_cma_end_tested: bool = False


class Handover(NamedTuple):
    """An offer to a solver to start at `state.best_point`.

    Attributes:
        status: why a solver is needed.
        step_length: the suggested length of the first steps.
        previous: the solver that ended, or None if `status` is "start".
    """

    state: SolverChainState
    status: SolverStatus
    step_length: float
    previous: LocalSolver | None = None

    def can_use_models(self, context: SearchContext) -> bool:
        """Return whether a model of the archived evaluations is affordable in this subspace."""
        return context.can_use_local_models and len(self.state.best_point.u) <= MAX_MODEL_DIMENSIONS


class LocalSolver(ABC):
    """An ask-and-tell maximiser in the n coordinates of a `Subspace`.

    A solver has the five attributes below, as fields or properties, and implements the abstract methods.
    The other members are optional capabilities.

    Attributes:
        iterate: the current point.
        points: shape (count, n), the points to evaluate next.
        step_count: the number of iterations so far.
        step_length: the length of the latest steps.
        location_error: a bound on the distance from `iterate` to the optimum, or inf if there is none yet.
    """

    # Whether it fits models to the evaluation archive, and implements `replan_points`.
    is_model_based: ClassVar[bool] = False
    # Whether it implements `sample_extra_points`, and accepts results of any points that it sampled.
    accepts_extra_points: ClassVar[bool] = False
    # Whether the local search may stop at a located optimum, and polish it later with a new solver.
    can_pause: ClassVar[bool] = True
    # Whether it may return "no kink", after which the solver that it interrupted continues.
    starts_with_kink_test: ClassVar[bool] = False

    if TYPE_CHECKING:  # At run time, these properties would become the defaults of dataclass fields.

        @property
        def iterate(self) -> EvaluatedPoint: ...
        @property
        def points(self) -> Floats: ...
        @property
        def step_count(self) -> int: ...
        @property
        def step_length(self) -> float: ...
        @property
        def location_error(self) -> float: ...

    @classmethod
    @abstractmethod
    def try_start(cls, context: SearchContext, subspace: Subspace, handover: Handover) -> LocalSolver | None:
        """Return a solver with its first `points` set, or None if this kind does not apply."""

    @abstractmethod
    def process_results(
        self, context: SearchContext, subspace: Subspace, results: EvaluatedBatch
    ) -> SolverStatus:
        """Take the results of `points`, in order. With "busy" or "stepping", set the next `points`."""

    def get_geometry(self) -> LocalGeometry:
        """Return what is known about the optimum, without changing the solver."""
        return LocalGeometry()

    # --- Termination

    def is_near_optimum(self, context: SearchContext) -> bool:
        """Return whether a local search with the goal "approach" may end here."""
        return False

    def check_early_stop(
        self, context: SearchContext, subspace: Subspace, criteria: StoppingCriteria
    ) -> StopReason | None:
        """After the status "stepping", return a reason to abandon the local search, or None."""
        return None

    def is_iterate_preferred(self, status: SolverStatus) -> bool:
        """Return whether `iterate` replaces the best point even if its result is worse.

        With noise, a model's optimum is a better estimate than the best single result.
        """
        return status == "converged" or (self.location_error < math.inf and self.iterate.violation <= 0)

    @property
    def is_location_reliable(self) -> bool:
        """False if `location_error` may be far too small, as in a curved valley."""
        return True

    @property
    def is_location_confirmed(self) -> bool:
        """Whether the latest step supports `location_error` well enough to pause."""
        return True

    @property
    def is_on_plateau(self) -> bool:
        """Whether the status "converged" is due to a region of constant fitness."""
        return False

    # --- Handover

    def prepare_handover(self, state: SolverChainState, status: SolverStatus) -> float:
        """Update `state` for the next solver, and return the suggested length of its first steps."""
        return self.step_length

    def resume_search(self, context: SearchContext) -> None:
        """Set `points` again, after this solver was stored as `SolverChainState.suspended_solver`."""
        raise NotImplementedError(f"{type(self).__name__} is never suspended")

    @property
    def observed_slope(self) -> float | None:
        """The slope that the latest steps met, or None if nonsmooth BFGS may not take over."""
        return None

    @property
    def may_be_nonsmooth(self) -> bool:
        """Whether the apparent optimum may be an arbitrary point on a kink."""
        return False

    @property
    def has_failed_steps(self) -> bool:
        """Whether recent steps have failed. Read only while `may_be_nonsmooth`."""
        return False

    def pop_suspect_step(self) -> tuple[EvaluatedPoint, EvaluatedPoint] | None:
        """Return and forget the endpoints of a step that may have crossed a discontinuity."""
        return None

    # --- Parallel evaluation

    @property
    def needs_archive(self) -> bool:
        """Whether the results of `points` must be stored in the evaluation archive."""
        return self.is_model_based

    def replan_points(self, context: SearchContext, subspace: Subspace) -> Self | None:
        """Return a copy whose `points` reflect the current archive, or None if there is no such plan."""
        return None

    def sample_extra_points(self, context: SearchContext, count: int) -> Floats:
        """Return `count` points for idle workers, shape (count, n). Requires `accepts_extra_points`."""
        raise NotImplementedError(f"{type(self).__name__} accepts no extra points")
