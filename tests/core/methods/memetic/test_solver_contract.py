"""What every registered local solver promises, in each scenario in which it agrees to start."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import get_args

import numpy as np
import pytest

from aega_core import serialization
from aega_core.methods.memetic.archive.elites import EliteArchive
from aega_core.methods.memetic.archive.evaluations import EvaluationArchive
from aega_core.methods.memetic.context import SearchContext
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.polishing import LOCATED_DISTANCE
from aega_core.methods.memetic.precision.noise_estimate import NoiseEstimate
from aega_core.methods.memetic.precision.tolerances import ValueTolerances
from aega_core.methods.memetic.progress import SearchProgress
from aega_core.methods.memetic.solvers.chain import SolverChain
from aega_core.methods.memetic.solvers.protocol import (
    Handover,
    SolverChainState,
    SolverStatus,
    StoppingCriteria,
    StopReason,
)
from aega_core.methods.memetic.solvers.quasi_newton.solver import BfgsSolver
from aega_core.methods.memetic.solvers.registry import SOLVERS, start_solver
from aega_core.methods.memetic.solvers.start import StartPoint
from aega_core.methods.memetic.solvers.subspace import Subspace
from aega_core.methods.protocol import Task
from aega_core.problem.space import Space

OPTIMUM = np.array([0.4, 0.6])
MAX_BATCHES = 2000


def evaluate_quadratic(u):
    return -((u - OPTIMUM) ** 2) @ [1, 3]


def evaluate_six_axes(u):
    return -((u - np.tile(OPTIMUM, 3)) ** 2) @ np.arange(1, 7)


def evaluate_kink(u):
    return -np.abs(u - OPTIMUM) @ [1, 3]


def evaluate_slope(u):
    return u @ [1.0, -2.0]


@dataclass(frozen=True)
class Scenario:
    status: str
    objective: object = evaluate_quadratic
    start: tuple = (0.55, 0.5)
    optimum: tuple = tuple(OPTIMUM)
    step_length: float = 0.1
    population_size: int = 0
    noise: float = 0.0


SCENARIOS = {
    "smooth": Scenario("start"),
    "six axes": Scenario("start", evaluate_six_axes, (0.55, 0.5) * 3, tuple(OPTIMUM) * 3),
    "vertex": Scenario("start", evaluate_slope, optimum=(1, 0)),
    "population": Scenario("start", population_size=8),
    "noisy": Scenario("start", noise=1e-4),
    "constrained": Scenario("constrained"),
    "constrained vertex": Scenario("constrained", evaluate_slope, optimum=(1, 0)),
    "kink": Scenario("rough", evaluate_kink, start=(0.45, 0.6), step_length=1e-4),
}


class SolverRunner:
    """Evaluates a solver's points as the search does, in a context of its own."""

    def __init__(self, scenario):
        dimension = len(scenario.start)
        task = Task(Space([(0, 1)] * dimension), "all", constraints=0, noisy=scenario.noise > 0)
        tolerances = ValueTolerances(0.0, NoiseEstimate.create_empty(0))
        archives = EliteArchive.create_empty(dimension, 0), EvaluationArchive.create_empty(task)
        progress = SearchProgress(remaining_count=1000)
        self.context = SearchContext(task, np.random.default_rng(0), tolerances, *archives, progress)
        self.scenario, self.noise_rng, self.failure_rate = scenario, np.random.default_rng(1), 0.0
        sample = scenario.objective(np.random.default_rng(2).random((20, dimension)))
        tolerances.calibrate_from(sample, float(sample.max()))
        self.start = self.evaluate_points(np.array([scenario.start])).get_point(0)
        self.subspace = Subspace.from_anchor(self.context, self.start.u)

    def evaluate_points(self, u):
        fitness = self.scenario.objective(u) + self.scenario.noise * self.noise_rng.normal(size=len(u))
        has_failed = self.noise_rng.random(len(u)) < self.failure_rate
        fitness[has_failed] = -np.inf
        results = EvaluatedBatch(u.copy(), fitness, np.where(has_failed, np.inf, 0.0), np.zeros((len(u), 0)))
        self.context.record_evaluations(results, None)
        return results

    def start_solver(self, solver_class):
        scenario, previous = self.scenario, None
        state = SolverChainState(self.start, 0.1, population_size=scenario.population_size)
        if scenario.status != "start":
            previous = BfgsSolver.try_start(self.context, self.subspace, Handover(state, "start", 0.1))
            self.advance_solver(previous)
        handover = Handover(state, scenario.status, scenario.step_length, previous)
        return solver_class.try_start(self.context, self.subspace, handover)

    def advance_solver(self, solver):
        with np.errstate(all="ignore"):
            return solver.process_results(self.context, self.subspace, self.evaluate_points(solver.points))

    def iterate_statuses(self, solver):
        """Yield each status with which the solver continues, and store the final one."""
        for _ in range(MAX_BATCHES):
            self.status = self.advance_solver(solver)
            if self.status not in ("busy", "stepping"):
                return
            yield self.status
        pytest.fail(f"the solver did not end within {MAX_BATCHES} batches")


CASES = {
    f"{solver_class.__name__}-{name}": (solver_class, scenario)
    for solver_class, statuses in SOLVERS
    for name, scenario in SCENARIOS.items()
    if scenario.status in statuses
    and (scenario.noise == 0 or solver_class is SOLVERS[0][0])  # the first solver takes every noisy start
    and SolverRunner(scenario).start_solver(solver_class)
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def create_run(request):
    def create_run():
        solver_class, scenario = request.param
        runner = SolverRunner(scenario)
        return runner, runner.start_solver(solver_class)

    return create_run


def test_every_registered_solver_starts_in_some_scenario():
    assert {solver_class for solver_class, _ in CASES.values()} == {entry[0] for entry in SOLVERS}


@pytest.mark.parametrize("failure_rate", [0, 0.2, 1])
def test_a_solver_requests_points_of_the_cube_and_ends_with_a_valid_status(create_run, failure_rate):
    runner, solver = create_run()
    runner.failure_rate = failure_rate
    for _ in runner.iterate_statuses(solver):
        assert len(solver.points) > 0 and solver.points.shape[1:] == runner.start.u.shape
        assert ((solver.points >= -1e-12) & (solver.points <= 1 + 1e-12)).all()
        assert solver.location_error >= 0 and 0 <= solver.step_length < math.inf
    assert runner.status in set(get_args(SolverStatus)) - {"start", "nonsmooth"}
    assert math.isfinite(solver.iterate.fitness)


def test_a_solver_converges_to_the_optimum_or_hands_over_a_point_that_is_no_worse(create_run):
    runner, solver = create_run()
    list(runner.iterate_statuses(solver))
    assert runner.status in ("converged", "located", "smooth")
    assert solver.iterate.fitness >= runner.start.fitness
    if runner.status == "located":
        assert solver.iterate.u == pytest.approx(runner.scenario.optimum, abs=LOCATED_DISTANCE)
    if runner.status == "converged":
        tolerance = 0.02 if runner.scenario.noise else 1e-4
        assert solver.iterate.u == pytest.approx(runner.scenario.optimum, abs=tolerance)


def test_a_solver_that_is_restored_after_every_batch_requests_the_same_points(create_run):
    (runner, solver), (other_runner, restored) = create_run(), create_run()
    for status in islice(runner.iterate_statuses(solver), 40):
        restored = serialization.loads(serialization.dumps(restored))
        assert other_runner.advance_solver(restored) == status
        np.testing.assert_array_equal(restored.points, solver.points)
    assert serialization.dumps(serialization.loads(serialization.dumps(solver))) == serialization.dumps(
        solver
    )


def test_queries_do_not_change_a_solver(create_run):
    runner, solver = create_run()
    context, subspace = runner.context, runner.subspace
    for status in islice(runner.iterate_statuses(solver), 20):
        expected = serialization.dumps((solver, context.rng))
        solver.get_geometry().flat_direction = np.ones(2)
        solver.is_near_optimum(context)
        if status == "stepping":
            assert solver.check_early_stop(context, subspace, StoppingCriteria(-math.inf, 1, 0.1)) is None
            reason = solver.check_early_stop(context, subspace, StoppingCriteria(1e6, 1, 0.1))
            assert reason in (None, *get_args(StopReason))
        assert serialization.dumps((solver, context.rng)) == expected


def test_a_solver_has_the_parallel_capabilities_that_it_declares(create_run):
    runner, solver = create_run()
    runner.advance_solver(solver)
    expected_points = solver.points.copy()
    replanned = solver.replan_points(runner.context, runner.subspace)
    assert (replanned is not None) == solver.is_model_based
    if solver.accepts_extra_points:
        assert solver.sample_extra_points(runner.context, 3).shape == (3, len(runner.start.u))
    np.testing.assert_array_equal(solver.points, expected_points)


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_some_solver_accepts_every_start(scenario):
    runner = SolverRunner(scenario)
    handover = Handover(SolverChainState(runner.start, 0.1), "start", 0.1)
    assert start_solver(runner.context, runner.subspace, handover) is not None


def test_a_restored_chain_samples_its_extra_points_from_the_current_distribution():
    runners = [SolverRunner(SCENARIOS["population"]) for _ in range(2)]
    samples = []
    for runner, is_restored in zip(runners, (False, True), strict=True):
        context, subspace = runner.context, runner.subspace
        chain = SolverChain.from_start(context, subspace, StartPoint(runner.start, 0.1, population_size=8))
        chain = serialization.loads(serialization.dumps(chain)) if is_restored else chain
        for _ in range(3):
            chain.process_results(context, subspace, runner.evaluate_points(chain.solver.points), -math.inf)
        samples.append(chain.solver.sample_extra_points(context, 4))
    np.testing.assert_array_equal(*samples)
