"""`python -m benchmarks.special_cases`: what each special case of the climb is worth on its own ground."""

import functools
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple
from unittest import mock

import click
import numpy as np

from aega_core.methods.memetic import job_queue, noise_jobs
from aega_core.methods.memetic.emitters import resumption
from aega_core.methods.memetic.goals import optima
from aega_core.methods.memetic.solvers.chain import SolverChain
from aega_core.methods.memetic.solvers.cma_es.solver import CmaEsSolver
from aega_core.methods.memetic.solvers.sqp import curvature, settings
from aega_core.methods.memetic.solvers.sqp.solver import SqpSolver
from aega_core.methods.memetic.solvers.sqp.step_search import StepSearch
from aega_core.methods.memetic.solvers.trust_region import TrustRegionSolver, solver, stopping
from aega_core.methods.memetic.solvers.trust_region.convergence import ConvergenceEstimate
from benchmarks.designs.trial import problems, trial
from benchmarks.markdown import table
from benchmarks.search import trials
from benchmarks.search.page import estimate


class Ground(NamedTuple):
    suite: str
    problems: tuple
    fraction: float = 1
    workers: int = 0


class Case(NamedTuple):
    """Without it, `owner.name` gives `answer`, or is `answer` if it is a number."""

    ground: str
    owner: object
    name: str
    answer: object


_SMOOTH = ("resonances", "himmelblau", "branin", "camel", "hartmann-3")
# The suites of `benchmarks.designs`, and the digits that they print.
_DIGITS = {"limits": 6, "fits": None}
GROUNDS = {
    "small": Ground("small", _SMOOTH),
    "8 workers": Ground("small", (*_SMOOTH, "hartmann-6", "wells-10"), workers=8),
    "solver": Ground("solver", ("orbit", "throw", "kinetics")),
    "inexact": Ground("inexact", ("stub tuner, 5 digits", "unconverged iteration", "Bratu by shooting")),
    "valleys": Ground("shapes", ("rosenbrock-2d", "bent-valley", "fit-lines"), 0.3),
    "close peaks": Ground("shapes", ("twins",)),
    "rough": Ground("cec", ("11", "13", "14", "16"), 0.01),
    **{suite: Ground(suite, tuple(problems(suite))) for suite in _DIGITS},
}
CASES = {
    "Stop a climb that follows another": Case("8 workers", stopping, "_is_overtaken", False),
    "Move to another worker's better point": Case(
        "8 workers", TrustRegionSolver, "_adopt_better_point", False
    ),
    "Plan anew on the last results": Case("8 workers", job_queue.JobQueue, "replan_local_searches", None),
    "List tops in sight": Case("8 workers", optima, "_is_new", False),
    "Pause at a located top": Case("small", SolverChain, "_should_pause", False),
    "Bisect a step that drops too far": Case(
        "solver", noise_jobs.DiscontinuityTestJob, "create_after_step", None
    ),
    "End at a blunt top, or after idle steps": Case("inexact", TrustRegionSolver, "_is_stalled", False),
    "Doubt a top in a bent valley": Case("valleys", ConvergenceEstimate, "may_be_in_valley", False),
    "Look beside a known peak": Case("close peaks", resumption, "_create_neighbor_search", None),
    "Hand rugged ground to a cloud": Case("rough", solver, "detect_ruggedness", False),
    "Stop a cloud that is bound for a peak": Case("rough", CmaEsSolver, "_is_approaching_elite", False),
    "Solve again until the multipliers agree": Case("limits", settings, "MAX_MULTIPLIER_ITERATIONS", 0),
    "Correct a step that misses a curved limit": Case("limits", StepSearch, "_request_correction", False),
    "Run a feasible point near the top": Case("limits", settings, "FEASIBLE_POINT_GAIN", 0.0),
    "Measure the error after a failed step": Case("limits", settings, "MAX_NOISE_ESTIMATES", 0),
    "Learn a large misfit's curvature": Case("fits", curvature, "update_structured_bfgs", None),
    "End an SQP climb that stalls": Case("fits", SqpSolver, "_has_stalled", False),
}


def _without(case):
    def stand_in(*_):
        return case.answer

    original = getattr(case.owner, case.name)
    if isinstance(original, property):
        return mock.patch.object(case.owner, case.name, property(stand_in))
    return mock.patch.object(case.owner, case.name, stand_in if callable(original) else case.answer)


def _score(ground, problem, seed):
    suite, _, fraction, workers = GROUNDS[ground]
    if suite not in _DIGITS:
        return trials.run(trials.Trial(suite, problem, "AEGA", fraction, workers, seed))
    solved, _, false, _ = trial(suite, _DIGITS[suite], (), (problem, seed))
    return solved, false


def _scores(ground, name, seed):
    """The mean scores over a ground's problems, without the case of this name, if any."""
    if name is None:
        return np.mean([_score(ground, problem, seed) for problem in GROUNDS[ground].problems], axis=0)
    with _without(CASES[name]):
        return _scores(ground, None, seed)


@click.command()
@click.argument("grounds", nargs=-1, type=click.Choice(list(GROUNDS)))
@click.option("--seeds", type=click.IntRange(2), default=20, show_default=True)
@click.option("--processes", type=click.IntRange(1), help="The default is one per core.")
def main(grounds, seeds, processes):
    """Print how the scores change without each case. They decide on the design, so seeds count from 0."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(processes, get_context("spawn")) as workers:

        @functools.cache
        def scores(ground, name=None):
            return np.array(list(workers.map(functools.partial(_scores, ground, name), range(seeds))))

        lines = []
        for name, case in CASES.items():
            if case.ground in (grounds or GROUNDS):
                changes = scores(case.ground, name) - scores(case.ground)
                lines.append([name, case.ground, *(estimate(column, 3) for column in changes.T)])
                click.echo(lines[-1], err=True)
    click.echo(table(["Without", "Ground", "Found", "Second score"], lines))


if __name__ == "__main__":
    # Workers find `_scores` only under the module's real name.
    from benchmarks.special_cases import main as command

    command()
