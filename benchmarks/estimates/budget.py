"""The outlook's verdicts beside what really happens when the budget is doubled."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from aega_core import Optimizer
from aega_core.arrays import Floats
from aega_core.estimates import outlook
from benchmarks.estimates.problems import OUTLOOK_PROBLEMS, WidthProblem

_DOUBLINGS = 6
# In the unit cube. An optimum that moves less than this has only been polished.
_SAME_OPTIMUM = 0.01


def measure_doublings(problem: WidthProblem, seed: int) -> Iterator[tuple[str, bool]]:
    """Each verdict, and whether twice the budget then gave an optimum that was not listed before."""
    optimizer = problem.run_study(problem.create_study(problem.budget >> _DOUBLINGS, seed))
    for _ in range(_DOUBLINGS):
        verdict, before = outlook(optimizer).verdict, _get_optimum_points(optimizer)
        optimizer.budget *= 2
        distances = cdist(_get_optimum_points(problem.run_study(optimizer)), before)
        yield verdict, bool((distances.min(axis=1, initial=np.inf) > _SAME_OPTIMUM).any())


def _get_optimum_points(optimizer: Optimizer) -> Floats:
    space = optimizer.settings.space
    return space.to_unit(np.reshape([optimum.x for optimum in optimizer.optima()], (-1, len(space.names))))


def main(seeds: range) -> None:
    """Print one row per verdict."""
    outcomes = defaultdict(list)
    for problem in OUTLOOK_PROBLEMS.values():
        for seed in seeds:
            for verdict, found_more in measure_doublings(problem, seed):
                outcomes[verdict].append(found_more)
    print("| Verdict | Times given | Twice the budget found a new optimum |\n|---|---|---|")
    for verdict in ("likely", "possible", "unlikely", "unknown"):
        if cases := outcomes[verdict]:
            share = np.mean(cases)
            error = np.sqrt(share * (1 - share) / len(cases))
            print(f"| {verdict} | {len(cases)} | {100 * share:.0f} ± {100 * error:.0f}% |")
