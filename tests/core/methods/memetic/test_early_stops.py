"""A local search that has nothing more to gain ends early."""

import numpy as np

from aega_core import Optimizer
from benchmarks.search import driver
from benchmarks.search.suites import COSTLY


def test_a_local_search_that_starts_at_an_optimum_ends_there_in_many_variables():
    def rastrigin(x):
        return [(x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)]

    top = np.r_[1.9899122, np.zeros(17)][None]
    optimizer = Optimizer([(-5, 4)] * 18, direction="minimize", budget=3000, seed=0)
    optimizer.add(top, *rastrigin(top))
    driver.run_in_batches(optimizer, rastrigin)
    assert (np.abs(optimizer.history().x - top).max(axis=1) < 0.5).sum() < 200


def test_cma_es_does_not_keep_descending_into_a_known_funnel():
    def rippled(x):
        ripples = sum(0.5**k * (1 - np.cos(3**k * np.pi * (x - 0.1))).sum(axis=1) for k in range(1, 12))
        return [ripples + 5 * ((x - 0.1) ** 2).sum(axis=1)]

    optimizer = driver.search(
        rippled, [(-1, 1)] * 20, seed=0, direction="minimize", budget=40_000, peaks="best"
    )
    later = optimizer.history().x[20_000:]
    assert (np.linalg.norm(later - 0.1, axis=1) < 1).mean() < 0.45


def test_the_edge_of_a_solvers_jump_does_not_exhaust_a_small_budget():
    optimizer = driver.solve_costly(COSTLY["solver"]()["orbit"], seed=8)
    found, stray = COSTLY["solver"]()["orbit"].score([optimum.x for optimum in optimizer.optima()])
    assert found > 0.5 and stray == 0
