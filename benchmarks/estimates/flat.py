"""The variables called flat beside those that are, on curves and on isolated optima that resemble them."""

from dataclasses import replace

import numpy as np

from aega_core import Choice, Integer, Real
from aega_core.arrays import Floats
from benchmarks.estimates.problems import WidthProblem, himmelblau
from benchmarks.estimates.spread import format_percent

_SIX, _SQUARE, _POSITIVE = [(-6, 6)] * 2, [(-2, 2)] * 2, [(1, 6)] * 2
# Budgets, and the digits to which values are rounded.
_CONDITIONS = [(100, None), (500, None), (500, 5)]
_TIMES = np.linspace(0.1, 3, 12)


def _product(x):
    return (x[:, 0] * x[:, 1] - 6) ** 2


def _two_decays(x):
    model = np.exp(-np.outer(x[:, 0], _TIMES)) + np.exp(-np.outer(x[:, 1], _TIMES))
    return ((model - np.exp(-_TIMES) - np.exp(-1.5 * _TIMES)) ** 2).sum(axis=1)


def _scaled_decay(x):
    model = (x[:, 0] * x[:, 1])[:, None] * np.exp(-np.outer(x[:, 2], _TIMES)) + x[:, 3:]
    return ((model - 6 * np.exp(-_TIMES) - 0.5 - 0.05 * np.sin(9 * _TIMES)) ** 2).sum(axis=1)


# Name → the problem, and the columns of its flat variables.
FLAT = {
    "a product": (WidthProblem(_product, _POSITIVE), [0, 1]),
    "a product, plus 1": (WidthProblem(lambda x: 1 + _product(x), _POSITIVE), [0, 1]),
    "an absolute difference": (WidthProblem(lambda x: _product(x) ** 0.5, _POSITIVE), [0, 1]),
    "a ring": (WidthProblem(lambda x: ((x**2).sum(axis=1) - 2) ** 2, _SQUARE), [0, 1]),
    "parallel lines": (WidthProblem(lambda x: ((x[:, 0] - 0.3 * x[:, 1]) ** 2 - 1) ** 2, _SQUARE), [0, 1]),
    "an unused variable": (WidthProblem(himmelblau, [*_SIX, (0, 1)]), [2]),
    "an unused choice": (WidthProblem(himmelblau, [*_SIX, Choice(["a", "b"])]), [2]),
    "a fit with a redundant factor": (
        WidthProblem(_scaled_decay, [*_POSITIVE, (0.1, 3), (-1, 1)]),
        [0, 1],
    ),
    "along a constraint": (
        WidthProblem(lambda x: x.prod(axis=1), _POSITIVE, constraint=lambda x: 1 - x.prod(axis=1) / 6),
        [0, 1],
    ),
    "along a bound": (WidthProblem(lambda x: x[:, 0] * (1 + x[:, 1]), [(0, 1)] * 2), [1]),
    "a plateau": (WidthProblem(lambda x: np.maximum((x**2).sum(axis=1) - 1, 0), _SQUARE), [0, 1]),
    "a difference of angles": (
        WidthProblem(lambda x: np.cos(np.radians(x[:, 0] - x[:, 1])), [Real(0, 360, periodic=True)] * 2),
        [0, 1],
    ),
}
ISOLATED = {
    "Himmelblau": WidthProblem(himmelblau, _SIX),
    "quartic tops": WidthProblem(lambda x: himmelblau(x) ** 2, _SIX),
    "quartic in one variable": WidthProblem(lambda x: (x[:, 0] ** 2 - 1) ** 4 + x[:, 1] ** 2, _SQUARE),
    "a grid of equal peaks": WidthProblem(lambda x: np.cos(4 * x).sum(axis=1), _SQUARE),
    "equal pits along a valley": WidthProblem(
        lambda x: _product(x) + 0.01 * np.sin(3 * x[:, 0]) ** 2, _POSITIVE
    ),
    "two decays that can swap": WidthProblem(_two_decays, [(0.1, 3)] * 2),
    "a weak variable": WidthProblem(lambda x: 1e4 * x[:, 0] ** 2 + np.cos(5 * x[:, 1]), _SQUARE),
    "corners": WidthProblem(lambda x: -(x**2).sum(axis=1), [(-1, 1)] * 3),
    "on a constraint": WidthProblem(
        lambda x: x.prod(axis=1), _SQUARE, constraint=lambda x: (x**2).sum(axis=1) - 1
    ),
    "integers": WidthProblem(lambda x: (x[:, 0] ** 2 - 100) ** 2 + x[:, 1] ** 2, [Integer(-50, 50), (-9, 9)]),
    "noisy": WidthProblem(himmelblau, _SIX, noise=0.5),
}


def _score_flatness(problem: WidthProblem, columns: list[int], seed: int) -> tuple[float, float]:
    """The fractions of one run's optima that have exactly the flat variables, and that have a false one."""
    truth = [f"x{column}" for column in columns]
    verdicts = [
        optimum.flat for optimum in problem.run_study(problem.create_study(problem.budget, seed)).optima()
    ]
    right = np.mean([names == truth for names in verdicts])
    return right, np.mean([not set(names) <= set(truth) for names in verdicts])


def main(seeds: range) -> None:
    """Print the fraction of optima judged rightly on each problem, then the share called flat falsely."""
    titles = [f"{budget}{f', {digits} digits' if digits else ''}" for budget, digits in _CONDITIONS]
    print(f"| Budget | {' | '.join(titles)} |\n|{'---|' * (1 + len(titles))}")
    shares = {}
    for name, (problem, columns) in (FLAT | {name: (p, []) for name, p in ISOLATED.items()}).items():
        variants = [replace(problem, budget=budget, digits=digits) for budget, digits in _CONDITIONS]
        shares[name] = np.array(
            [[_score_flatness(variant, columns, seed) for seed in seeds] for variant in variants]
        )
        if columns or shares[name][..., 1].any():
            _print_row(name, shares[name][..., 0])
    flat, isolated = (np.mean([shares[name] for name in names], axis=0) for names in (FLAT, ISOLATED))
    _print_row(f"All {len(FLAT)} flat problems", flat[..., 0])
    _print_row("Of their optima, with a false flat variable", flat[..., 1])
    _print_row(f"{len(ISOLATED)} problems with isolated optima: called flat", isolated[..., 1])


def _print_row(name: str, shares: Floats) -> None:
    print(f"| {name} | {' | '.join(map(format_percent, shares))} |", flush=True)
