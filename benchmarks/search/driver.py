"""Runs AEGA through its public interface, one batch at a time or with simulated workers."""

import heapq

import numpy as np

from aega_core import Optimizer


def run_in_batches(optimizer, evaluate):
    """The plain loop. `evaluate(x)` gives values, or values and constraints."""
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell(batch.ids, *evaluate(batch.x))


def run_with_workers(optimizer, evaluate, workers, seed):
    """Each worker holds one point for a log-normal time, so results come back out of order.

    Raises:
        RuntimeError: a worker was left waiting while budget remained.
    """
    rng, running, now = np.random.default_rng(seed), [], 0.0
    while not optimizer.done:
        while len(running) < workers and optimizer.evaluations + len(running) < optimizer.budget:
            batch = optimizer.ask(1)
            if not len(batch):
                raise RuntimeError("ask() gave nothing although budget remains")
            heapq.heappush(running, (now + rng.lognormal(), batch.ids[0], evaluate(batch.x)))
        now, point, answer = heapq.heappop(running)
        optimizer.tell([point], *answer)


def search(evaluate, space, *, seed, workers=0, **options):
    """Run a study to its end and return the optimizer."""
    optimizer = Optimizer(space, seed=seed, **options)
    if workers:
        run_with_workers(optimizer, evaluate, workers, seed)
    else:
        run_in_batches(optimizer, evaluate)
    return optimizer


def solve(problem, seed, workers=0):
    """Run one of the `Problem`s of the shapes and messy suites."""
    rng = np.random.default_rng([seed, 1])

    def evaluate(x):
        values = problem.function(x)
        return problem.spoil(x, values, rng) if problem.spoil else values, problem.limits and problem.limits(
            x
        )

    options = {"direction": "minimize", "budget": problem.budget, **problem.options}
    return search(evaluate, problem.space, seed=seed, workers=workers, **options)


def solve_costly(problem, seed, workers=0):
    """Run a `Costly` problem, telling each result as it comes, as `find_optima` does."""
    optimizer = Optimizer(
        problem.space, direction="minimize", budget=problem.budget, seed=seed, **problem.options
    )
    if workers:
        run_with_workers(optimizer, lambda x: [[problem.function(x[0])]], workers, seed)
    while not optimizer.done:
        batch = optimizer.ask()
        for point, x in zip(batch.ids, batch.x, strict=True):
            optimizer.tell([point], [problem.function(x)])
    return optimizer
