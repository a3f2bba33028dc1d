"""The optimizer's own time, beside pycma's, and its memory."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from aega_core import Optimizer
from benchmarks.search.memory import peak_megabytes
from benchmarks.search.plan import FIRST_SEED
from benchmarks.search.suites import COSTLY

_SMALL_SEEDS = range(FIRST_SEED, FIRST_SEED + 3)


def _sphere(x):
    return (x**2).sum(axis=1)


def _rastrigin(x):
    return (x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)


def _waves(per_axis):
    return lambda x: np.cos(2 * np.pi * np.multiply(per_axis, x + 5) / 10).sum(axis=1)


def _aega(function, budget, dimensions=5):
    """Microseconds per point in ask and tell, and the optima found."""
    optimizer, own = (
        Optimizer([(-5, 5)] * dimensions, direction="minimize", budget=budget, seed=FIRST_SEED),
        0.0,
    )
    while not optimizer.done:
        start = time.process_time()
        batch = optimizer.ask()
        own += time.process_time() - start
        values = function(batch.x)
        start = time.process_time()
        optimizer.tell(batch.ids, values)
        own += time.process_time() - start
    return 1e6 * own / budget, len(optimizer.optima())


def _pycma(function, budget, start_point=(1,) * 5, step=2, seed=0):
    """The same for pycma, without bounds (its quicker case) and started afresh whenever it stops."""
    import cma

    own, spent = 0.0, 0
    while spent < budget:
        strategy = cma.CMAEvolutionStrategy(start_point, step, {"verbose": -9, "seed": 1 + seed + spent})
        while spent < budget and not strategy.stop():
            start = time.process_time()
            points = strategy.ask()
            own += time.process_time() - start
            values = function(np.array(points)).tolist()
            start = time.process_time()
            strategy.tell(points, values)
            own += time.process_time() - start
            spent += len(points)
    return 1e6 * own / spent


def _million():
    return *_aega(_rastrigin, 1_000_000, 10), peak_megabytes()


def _whole_study(problem, seed):
    """Seconds in ask, tell and the final listing, with one point at a time."""
    settings = {"direction": "minimize", "budget": problem.budget, "seed": seed, **problem.options}
    start, others = time.process_time(), 0.0
    optimizer = Optimizer(problem.space, **settings)
    while not optimizer.done:
        batch = optimizer.ask(1)
        before = time.process_time()
        answer = problem.function(batch.x[0])
        others += time.process_time() - before
        optimizer.tell(batch.ids, [answer])
    optimizer.optima()
    return time.process_time() - start - others


def _pycma_study(problem, seed):
    def function(u):
        return np.array([problem.value(x) for x in problem.settings.space.from_unit(u)])

    return 1e-6 * problem.budget * _pycma(function, problem.budget, [0.5] * len(problem.space), 0.2, seed)


def small_studies():
    """Rows of: the problem, its evaluations, and per seed, AEGA's seconds and pycma's."""
    chosen = {
        "small": ["himmelblau", "camel", "hartmann-6", "dimples", "wells-4", "wells-10"],
        "jitter": ["hartmann-6 1e-06", "wells-4 1e-06", "wells-10 1e-06"],
        "solver": ["coupled"],
        "residuals": ["coupled"],
        "kinds": ["50 bits", "30 integers"],
    }
    for suite, names in chosen.items():
        for name in names:
            problem = COSTLY[suite]()[name]
            times = [
                [round(run(problem, s), 4) for s in _SMALL_SEEDS] for run in (_whole_study, _pycma_study)
            ]
            yield f"{suite}: {name}", problem.budget, *times


def long_studies():
    """Rows of: the case, evaluations, optima, AEGA's µs, pycma's µs or None, and peak MB or None."""
    few, many = _waves([2, 2, 3, 3, 3]), _waves([3, 3, 5, 5, 5])
    for name, function, budget, with_peer in [
        ("sphere, 5-D", _sphere, 20_000, True),
        ("Rastrigin, 5-D", _rastrigin, 20_000, True),
        ("Rastrigin, 5-D", _rastrigin, 200_000, False),
        ("108 equal peaks, 5-D", few, 20_000, True),
        ("108 equal peaks, 5-D", few, 200_000, False),
        ("1,125 equal peaks, 5-D", many, 200_000, False),
    ]:
        micros, optima = _aega(function, budget)
        yield name, budget, optima, micros, _pycma(function, budget) if with_peer else None, None
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        micros, optima, megabytes = fresh.submit(_million).result()
    yield "Rastrigin, 10-D", 1_000_000, optima, micros, None, megabytes
