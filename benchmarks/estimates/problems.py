"""Problems to minimise, whose true peak widths and optima are known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aega_core import Choice, Integer, Optimizer, Real
from aega_core.arrays import Floats
from benchmarks.search.suites import paper

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class WidthProblem:
    """A function of rows of points, and how to search it."""

    function: Function
    space: Any
    budget: int = 500
    constraint: Function | None = None
    noise: float = 0.0
    digits: int | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def create_study(self, budget: int, seed: int) -> Optimizer:
        options = {"direction": "minimize", "noisy": self.noise > 0} | self.options
        return Optimizer(
            self.space, budget=budget, seed=seed, constraints=int(bool(self.constraint)), **options
        )

    def run_study(self, optimizer: Optimizer) -> Optimizer:
        rng = np.random.default_rng(optimizer.budget)
        while not optimizer.done:
            batch = optimizer.ask()
            values = self.function(batch.x) + self.noise * rng.normal(size=len(batch))
            if self.digits:
                values = [float(f"{value:.{self.digits}g}") for value in values]
            optimizer.tell(batch.ids, values, self.constraint(batch.x) if self.constraint else None)
        return optimizer


def himmelblau(x: Floats) -> Floats:
    return (x[:, 0] ** 2 + x[:, 1] - 11) ** 2 + (x[:, 0] + x[:, 1] ** 2 - 7) ** 2


def create_wells(dimensions: int, count: int, widths: tuple[float, float], seed: int = 0) -> Function:
    """Rotated bell-shaped wells in the unit cube, with axes of any length between `widths`."""
    rng = np.random.default_rng(seed)
    centres, depths = rng.uniform(0.1, 0.9, (count, dimensions)), rng.uniform(0.7, 1, count)
    rotations = np.linalg.qr(rng.normal(size=(count, dimensions, dimensions)))[0]
    shapes = rotations / np.exp(rng.uniform(*np.log(widths), (count, 1, dimensions)))

    def function(x: Floats) -> Floats:
        squared = (((x[None] - centres[:, None]) @ shapes) ** 2).sum(axis=2)
        return -(depths[:, None] / (1 + squared)).max(axis=0)

    return function


def _rosenbrock(x: Floats) -> Floats:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


def _mixed(x: Floats) -> Floats:
    rate, material, layers, angle = x.T
    return (
        (np.log10(rate) + 3) ** 2
        + 0.3 * material
        + (layers - 12 - 3 * material) ** 2 / 200
        + (angle**2 - 1) ** 2
    )


_SQUARE, _SIX = [(-2, 2)] * 2, [(-6, 6)] * 2
_MIXED = {
    "rate": Real(1e-5, 1, log=True),
    "material": Choice(["a", "b"]),
    "layers": Integer(1, 40),
    "angle": (-2, 2),
}

WIDTH_PROBLEMS = {
    "five peaks, 1-D": WidthProblem(lambda x: -(np.sin(5 * np.pi * x[:, 0]) ** 6), [(0, 1)], 300),
    "Himmelblau": WidthProblem(himmelblau, _SIX, 500),
    "rotated wells, 2-D": WidthProblem(create_wells(2, 8, (0.01, 0.2)), [(0, 1)] * 2, 500),
    "rotated wells, 5-D": WidthProblem(create_wells(5, 5, (0.05, 0.5)), [(0, 1)] * 5, 1_000),
    "rotated wells, 10-D": WidthProblem(create_wells(10, 3, (0.15, 1)), [(0, 1)] * 10, 1_500),
    "rotated wells, 30-D": WidthProblem(create_wells(30, 2, (0.5, 2)), [(0, 1)] * 30, 3_000),
    "a thousand peaks, 10-D": WidthProblem(lambda x: -paper.PROBLEMS["f5"].function(x), [(0, 1)] * 10, 1_000),
    "curved valley, 4-D": WidthProblem(_rosenbrock, [(-2, 2)] * 4, 500),
    "cones": WidthProblem(lambda x: -1 / (1 + np.abs((x[:, 0] + 1j * x[:, 1]) ** 6 - 1)), _SQUARE, 500),
    "cusps": WidthProblem(lambda x: himmelblau(x) ** 0.25, _SIX, 500),
    "flat tops": WidthProblem(lambda x: himmelblau(x) ** 2, _SIX, 500),
    "rippled": WidthProblem(
        lambda x: himmelblau(x) + np.sin(300 * x).prod(axis=1), _SIX, 500, options={"peaks": 4}
    ),
    "on the bounds": WidthProblem(lambda x: -(x * np.sin(4 * np.pi * x)).sum(axis=1), [(-1, 1)] * 2, 500),
    "on a constraint": WidthProblem(himmelblau, _SIX, 500, constraint=lambda x: (x**2).sum(axis=1) - 11),
    "on a constraint of one variable": WidthProblem(
        himmelblau, _SIX, 500, constraint=lambda x: x[:, 0] - 2.5
    ),
    "noisy": WidthProblem(himmelblau, _SIX, 1_000, noise=1.3),
    "log, integer, choice": WidthProblem(_mixed, _MIXED, 500),
}


def _from_paper(name: str, budget: int) -> WidthProblem:
    problem = paper.PROBLEMS[name]
    return WidthProblem(
        problem.function, problem.bounds, budget, options={"direction": "maximize", "peaks": problem.peaks}
    )


def _create_wells_problem(
    dimensions: int, count: int, widths: tuple[float, float], budget: int, **options: Any
) -> WidthProblem:
    return WidthProblem(
        create_wells(dimensions, count, widths, seed=1), [(0, 1)] * dimensions, budget, options=options
    )


# Each is searched with 1/64 of its budget, which is then doubled six times.
OUTLOOK_PROBLEMS = {
    "Himmelblau": WidthProblem(himmelblau, _SIX, 3_200),
    "one bowl, 8-D": WidthProblem(lambda x: ((x - 0.3) ** 2).sum(axis=1), [(-1, 1)] * 8, 6_400),
    "log, integer, choice": WidthProblem(_mixed, _MIXED, 3_200),
    "10 wells, 1-D": _create_wells_problem(1, 10, (0.002, 0.05), 1_600),
    "30 wells, 2-D": _create_wells_problem(2, 30, (0.01, 0.1), 12_800),
    "12 wells, 5-D": _create_wells_problem(5, 12, (0.05, 0.4), 12_800),
    "6 wells, 10-D": _create_wells_problem(10, 6, (0.15, 1), 12_800),
    "best 5 of 40 wells, 3-D": _create_wells_problem(3, 40, (0.03, 0.15), 12_800, peaks=5),
    "best of 40 wells, 3-D": _create_wells_problem(3, 40, (0.03, 0.15), 6_400, peaks="best"),
    "paper's f3": _from_paper("f3", 6_400),
    "paper's f4": _from_paper("f4", 12_800),
    "paper's f6": _from_paper("f6", 12_800),
    "paper's f9-2": _from_paper("f9-2", 12_800),
}

THOUSAND_PEAKS = _from_paper("f5", 1_000_000)
