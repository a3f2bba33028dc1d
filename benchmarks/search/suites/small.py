"""Smooth problems at 40 to 1,200 evaluations, and the same with a repeatable error in their values."""

import functools
import math
import zlib
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import ortho_group

from benchmarks.search.suites.costly import Costly, polished

JITTERS = (1e-9, 1e-6, 1e-4)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 4 - x[1] ** 2)


def _resonances(x):
    return 0.1 * x[0] - 1 / (1 + 8 * math.sin(2.1 * x[0] ** 1.2) ** 2)


def _branin(x):
    return (x[1] - 0.129185 * x[0] ** 2 + 1.591549 * x[0] - 6) ** 2 + 9.602113 * math.cos(x[0])


def _smooth(function, bounds, guesses, budget):
    return Costly(function, bounds, polished(function, bounds, guesses), budget)


def _hartmann(steepness, centres, guesses, budget):
    steepness, centres = np.array(steepness), 1e-4 * np.array(centres)

    def function(x):
        return -np.exp(-(steepness * (x - centres) ** 2).sum(1)) @ [1, 1.2, 3, 3.2]

    return _smooth(function, [(0, 1)] * len(guesses[0]), guesses, budget)


def _dimples():
    """A wide bowl with seven small hollows in its sides."""
    centres = np.array(
        [(-0.7, 0.1, 0.7, 0.75, 0.45, -0.25, -0.75), (0.6, 0.75, 0.55, -0.2, -0.75, -0.7, -0.3)]
    ).T
    radii = np.array([0.25, 0.14, 0.2, 0.12, 0.22, 0.16, 0.2])
    depths = np.array([1.4, 0.5, 0.9, 0.45, 0.7, 0.5, 0.6])

    def function(x):
        return x @ x - depths @ np.maximum(1 - ((x - centres) ** 2).sum(1) / radii**2, 0) ** 2

    return _smooth(function, [(-1, 1)] * 2, [(0, 0), *centres], 400)


def _double_wells(size, doubled, budget):
    """Tilted double wells along `doubled` directions that are not the axes, and a bowl along the rest."""
    turn = ortho_group.rvs(size, random_state=size)

    def function(x):
        a, b = np.split(turn @ x, [doubled])
        return ((a * a - 1) ** 2 + 0.2 * a).sum() + np.linspace(1, 8, len(b)) @ b**2

    corners = [turn.T @ np.r_[signs, np.zeros(size - doubled)] for signs in product((-1, 1), repeat=doubled)]
    return _smooth(function, [(-2.2, 2.2)] * size, corners, budget)


@functools.cache
def small():
    """The smooth problems, by name."""
    humps = [(s * a, s * b) for s in (1, -1) for a, b in ((0.09, -0.713), (1.704, -0.796), (1.607, 0.569))]
    return {
        "resonances": _smooth(
            _resonances, [(0.9, 4.85)], [[(k * math.pi / 2.1) ** (1 / 1.2)] for k in (1, 2, 3, 4)], 40),
        "himmelblau": _smooth(
            himmelblau, [(-6, 6)] * 2, [(3, 2), (-2.8, 3.1), (-3.8, -3.3), (3.6, -1.8)], 60),
        "branin": _smooth(_branin, [(-5, 10), (0, 15)], [(-3.14, 12.3), (3.14, 2.3), (9.42, 2.5)], 60),
        "camel": _smooth(camel, [(-1.9, 1.9), (-1.1, 1.1)], humps, 120),
        "hartmann-3": _hartmann(
            [[3, 10, 30], [0.1, 10, 35]] * 2,
            [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
            [(0.115, 0.556, 0.853), (0.109, 0.861, 0.564), (0.369, 0.118, 0.268)], 150),
        "hartmann-6": _hartmann(
            [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14],
             [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
            [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
             [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]],
            [(0.2, 0.15, 0.477, 0.275, 0.312, 0.657), (0.405, 0.882, 0.846, 0.574, 0.139, 0.038)], 300),
        "dimples": _dimples(),
        "wells-4": _double_wells(4, 4, 800),
        "wells-10": _double_wells(10, 2, 1200),
    }  # fmt: skip


def _with_jitter(problem, share):
    """Add an error that is the same for the same point, as a share of the median's height above the best."""
    sample = np.random.default_rng(0).uniform(*np.transpose(problem.space), (500, len(problem.space)))
    size = share * (np.median([problem.value(x) for x in sample]) - min(map(problem.value, problem.optima)))

    def function(x):
        return problem.value(x) + size * (zlib.crc32(np.array(x, float).tobytes()) / 2**31 - 1)

    return replace(problem, function=function, budget=3 * problem.budget, within=0.01)


@functools.cache
def jitter():
    """The same with each of `JITTERS`, at three times the budget."""
    return {f"{name} {e:g}": _with_jitter(problem, e) for e in JITTERS for name, problem in small().items()}
