"""What every registered emitter must do."""

import copy

import numpy as np
import pytest

from aega_core import Choice, Integer, Real, serialization
from aega_core.methods.genetics.ranking import compute_violation
from aega_core.methods.memetic.emitters.registry import EMITTER_TYPES
from aega_core.methods.memetic.points import EvaluatedBatch
from aega_core.methods.memetic.search import MemeticSearch, MemeticState
from aega_core.methods.protocol import Task
from aega_core.problem.space import Space

SPACES = {
    "continuous": {"a": (0, 1), "b": (0, 1)},
    "mixed": {"a": Real(0, 1, periodic=True), "b": Integer(0, 30), "c": Choice(["p", "q"])},
}
pytestmark = pytest.mark.parametrize("emitter_type", EMITTER_TYPES, ids=lambda cls: cls.name)


def compute_fitness(u):
    return np.cos(6 * np.pi * u[:, :2] + 1).sum(axis=1) + 0.1 * np.sin(2 * np.pi * u[:, 0])


def create_search(space_name):
    task = Task(Space(SPACES[space_name]), "all", constraints=0, noisy=False)
    return MemeticSearch(task, MemeticState.create_initial(task, np.random.default_rng(0)))


@pytest.fixture(scope="module", params=SPACES)
def running_state(request):
    """The task and the state of a search that has found a few optima."""
    search = create_search(request.param)
    while search.state.elites.size < 3:
        tickets, u, _ = search.propose(1, 500)
        search.receive(tickets, compute_fitness(u), np.zeros((1, 0)))
    return search.context.task, search.state


def create_jobs(task, state, name):
    """A resumed search, and the jobs that five requests to one of its emitters give."""
    search = MemeticSearch(task, state)
    jobs = [state.scheduler.emitters[name].create_job(search.context, state.jobs) for _ in range(5)]
    return search, [job for job in jobs if job is not None]


def test_its_name_is_unique(emitter_type):
    assert [other.name for other in EMITTER_TYPES].count(emitter_type.name) == 1


@pytest.mark.parametrize("space_name", SPACES)
def test_it_copes_with_empty_archives(emitter_type, space_name):
    search = create_search(space_name)
    search.context.progress.remaining_count = 500
    emitter = search.state.scheduler.emitters[emitter_type.name]
    assert 0 <= emitter.get_weight(search.context) < np.inf
    job = emitter.create_job(search.context, search.state.jobs)
    assert job is None or job.points.shape[1] == search.context.dimensions


def test_its_jobs_ask_for_finite_points_and_end(emitter_type, running_state):
    task, state = running_state
    search, jobs = create_jobs(task, copy.deepcopy(state), emitter_type.name)
    assert jobs
    job, cost = jobs[0], 0
    while job is not None:
        last_job, points = job, job.points
        assert points.shape[1:] == (task.space.dimensions,) and len(points) and np.isfinite(points).all()
        cost += len(points)
        assert cost < 2000
        fitness, constraints = compute_fitness(points), np.zeros((len(points), 0))
        results = EvaluatedBatch(points, fitness, compute_violation(fitness, constraints), constraints)
        search.context.record_evaluations(results, None)
        with np.errstate(all="ignore"):
            job = job.process_results(search.context, results)
    emitter = search.state.scheduler.emitters[emitter_type.name]
    emitter.record_job(search.context, last_job, cost, 0.0)
    assert 0 <= emitter.get_weight(search.context) < np.inf


def test_a_restored_emitter_proposes_the_same_points(emitter_type, running_state):
    task, state = running_state
    states = copy.deepcopy(state), serialization.loads(serialization.dumps(state))
    original, restored = (create_jobs(task, each, emitter_type.name)[1] for each in states)
    assert [job.points.tolist() for job in original] == [job.points.tolist() for job in restored]
