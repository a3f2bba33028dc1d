"""One study of one design or fit, scored."""

import time
import warnings

import numpy as np

from aega_core import find_optima
from benchmarks.designs import cutest, peers
from benchmarks.search.suites import stock
from benchmarks.search.suites.costly import printed

_STOCK_MARGIN, _ROWS_CHECKED = 0.005, 6


def _minima(run, space, digits, kind, **options):
    """The optima, and the milliseconds of processor time per run that the search itself took."""
    inside = 0.0

    def answer(x):
        nonlocal inside
        began = time.process_time()
        value, rest = run(x)
        inside += time.process_time() - began
        if digits and kind != "fits":
            value, rest = printed(value, digits), rest.round(digits)
        return {"fits": rest, "valleys": value}.get(kind, (value, rest))

    began = time.process_time()
    optima = find_optima(answer, space, direction="minimize", progress=False, **options)
    return optima, 1e3 * (time.process_time() - began - inside) / options["budget"]


def trial(suite, digits, rivals, job):
    """Whether it is solved; the converged rows that were checked, and the false ones; the time; each peer."""
    name, seed = job
    warnings.simplefilter("ignore")
    if suite == "stock":
        design = stock.PROBLEMS[name]
        count, goal = len(design.function(np.ones(len(design.space)))[1]), (1 + _STOCK_MARGIN) * design.best
        optima, cost = _minima(
            design.function, design.space, digits, suite, budget=design.budget, seed=seed, constraints=count
        )
        return (
            bool(optima) and optima[0].value <= goal,
            0,
            0,
            cost,
            *(peers.cma_es(design, seed) <= goal for _ in rivals),
        )
    problem = cutest.Problem(suite, name)
    guess, space = problem.x(problem.start), list(zip(problem.low, problem.x(1), strict=True))
    count = len(problem.run(guess)[1])
    options = {"fits": {"residuals": count}, "limits": {"constraints": count}}.get(suite, {})
    optima, cost = _minima(
        problem.run, space, digits, suite, budget=problem.budget, seed=seed, start=[guess], **options
    )
    tops = [optimum for optimum in optima if optimum.converged][:_ROWS_CHECKED]
    false = sum(problem.is_false_top(top.x, top.value) for top in tops)
    solved = bool(optima) and optima[0].value <= problem.best + problem.margin
    return solved, len(tops), false, cost, *(peers.solves(problem, peer, seed) for peer in rivals)


def problems(suite):
    """The names in a suite."""
    return list(cutest.BOXES.get(suite, stock.PROBLEMS))
