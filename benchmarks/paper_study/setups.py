"""The paper's settings for each test function (its sections 4.2 to 4.4)."""

from dataclasses import dataclass

import numpy as np

from benchmarks.search.suites.paper import PROBLEMS, Problem

STEP_HEIGHTS = range(10, 101, 10)
CONTROL_OFF = (0, 0, 1, 1)


def _evaluate_staircase(x):
    return 10 * np.minimum(x.min(axis=1) // 10 + 1, 10)


_PROBLEMS = {
    **PROBLEMS,
    "f10": Problem(_evaluate_staircase, [(0, 100)] * 2, np.zeros((0, 2)), "all", 0, 594_874),
}


@dataclass(frozen=True)
class Setup:
    """One experiment's settings.

    Attributes:
        size: N.
        sigma: σs, in the function's units.
        control: α, β, λ and μ.
        min_generations: the stopping rule applies from this generation on.
        stall_generations: the rule holds after this number of generations without improvement.
    """

    function: str
    size: int
    sigma: float
    control: tuple[float, float, float, float] = CONTROL_OFF
    min_generations: float = 500
    stall_generations: int = 50
    crossover_probability: float = 0.8
    mutation_probability: float = 0.1

    @property
    def problem(self):
        return _PROBLEMS[self.function]

    @property
    def dimensions(self):
        return len(self.problem.bounds)

    @property
    def radius(self):
        """σs in the unit cube. Every domain of the paper is a cube."""
        low, high = self.problem.bounds[0]
        return self.sigma / (high - low)

    def map_from_unit(self, u):
        low, high = self.problem.bounds[0]
        return low + u * (high - low)


TABLE_2 = {
    function: Setup(function, size, 0.1, min_generations=50, stall_generations=10)
    for function, size in {"f1": 100, "f2": 100, "f3": 100, "f4": 1000, "f5": 2000}.items()
}
TABLE_4 = {
    function: Setup(function, 2500 if function == "f9-5" else 1000, sigma, (3, 0.5, 1.5, 0.5))
    for function, sigma in {"f6": 1, "f7": 5, "f8": 5, "f9-2": 5, "f9-3": 5, "f9-4": 5, "f9-5": 5}.items()
}
STAIRCASE = Setup("f10", 1000, 10)
