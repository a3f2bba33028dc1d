"""One run of one optimizer on one problem, scored."""

import contextlib
import dataclasses
from typing import NamedTuple

from benchmarks.search import ablation, driver
from benchmarks.search.peers import PEERS
from benchmarks.search.restarts import RESTARTS
from benchmarks.search.suites import COSTLY, messy, paper, shapes


class Trial(NamedTuple):
    """`method` is "AEGA", a peer, or a mechanism to leave out. `fraction` scales the budget."""

    suite: str
    problem: str
    method: str
    fraction: float
    workers: int
    seed: int

    @property
    def row(self):
        """The name under which its seeds are averaged."""
        return f"{self.suite} | {self.problem} | {self.method} | {self.fraction:.3g} | {self.workers}"

    @property
    def by_peer(self):
        """Whether the run does not depend on AEGA's search."""
        return self.method in PEERS or self.method in RESTARTS


def run(trial):
    """Optima found and other points reported, as shares in a costly suite. For cec: peak ratio and F1.

    A peer's second figure means little, since it does not say which of its points are optima.
    None if the peer cannot take the problem.
    """
    with (
        ablation.disable_mechanism(trial.method)
        if trial.method in ablation.MECHANISMS
        else contextlib.nullcontext()
    ):
        if trial.suite in COSTLY:
            return _costly(trial)
        return {"cec": _cec, "paper": _paper, "shapes": _own, "messy": _own}[trial.suite](trial)


def _costly(trial):
    problem = COSTLY[trial.suite]()[trial.problem]
    problem = dataclasses.replace(problem, budget=int(problem.budget * trial.fraction))
    if trial.by_peer:
        return problem.score(RESTARTS[trial.method](problem, trial.seed))
    optimizer = driver.solve_costly(problem, trial.seed, trial.workers)
    return problem.score([optimum.x for optimum in optimizer.optima()])


def _maximise(trial, function, bounds, budget, peaks):
    budget = int(budget * trial.fraction)
    if trial.method in PEERS:
        return PEERS[trial.method](lambda x: -function(x), bounds, budget, trial.seed)
    options = {"direction": "maximize", "budget": budget, "peaks": peaks}
    optimizer = driver.search(
        lambda x: [function(x)], bounds, seed=trial.seed, workers=trial.workers, **options
    )
    return [optimum.x for optimum in optimizer.optima()]


def _cec(trial):
    from benchmarks.search.suites import cec2013  # needs ioh

    problem = cec2013.PROBLEMS[int(trial.problem)]
    reported = _maximise(trial, problem.function(), problem.bounds, problem.budget, "best")
    return None if reported is None else problem.score(reported)


def _paper(trial):
    problem = paper.PROBLEMS[trial.problem]
    reported = _maximise(
        trial, problem.function, problem.bounds, problem.published_evaluations, problem.peaks
    )
    found = problem.found(reported)
    return found, len(reported) - found


def _own(trial):
    problem = {**shapes.PROBLEMS, **messy.PROBLEMS}[trial.problem]
    problem = dataclasses.replace(problem, budget=int(problem.budget * trial.fraction))
    if trial.method in PEERS:
        reported = PEERS[trial.method](problem.function, problem.space, problem.budget, trial.seed)
    else:
        reported = [optimum.x for optimum in driver.solve(problem, trial.seed, trial.workers).optima()]
    return None if reported is None else problem.score(reported)
