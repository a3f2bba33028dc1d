"""Equations whose sides come from an adaptive ODE solver at a loose tolerance."""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy.integrate import odeint

from benchmarks.search.suites.costly import Costly


def _solve(rates, start, times, tolerance=1e-3):
    return odeint(rates, start, times, rtol=tolerance, atol=tolerance)


def _orbit(x):
    """A forced Duffing oscillator returns to its start after one period."""

    def rates(s, t):
        return (s[1], 0.5 * math.cos(1.4 * t) - 0.1 * s[1] - s[0] - 0.25 * s[0] ** 3)

    return _solve(rates, x, [0, 2 * math.pi / 1.4])[-1] - x


def _coupled_orbit(x):
    def rates(s, t):
        (a, p, b, q), force = s, 0.5 * math.cos(1.4 * t)
        pull = 0.02 * (b - a)
        return p, force - 0.1 * p - a - 0.25 * a**3 + pull, q, force - 0.1 * q - 1.05 * b - 0.3 * b**3 - pull

    return _solve(rates, x, [0, 2 * math.pi / 1.4])[-1] - x


def _throw(x):
    """The angle and flight time at which a ball with drag reaches a given place."""

    def rates(s, t):
        drag = 0.002 * math.hypot(s[2], s[3])
        return s[2], s[3], -drag * s[2], -9.81 - drag * s[3]

    return (
        _solve(rates, [0, 0, 100 * math.cos(x[0]), 100 * math.sin(x[0])], [0, x[1]])[-1, :2] - (330, 20)
    ) / 100


def _kinetics(x):
    """Two rates and an amount from the middle species of A → B → C; the rates can swap."""
    times = np.array([0, 0.5, 1, 2, 3, 5, 8, 12])
    measured = 1.1 / 0.75 * (np.exp(-0.35 * times) - np.exp(-1.1 * times))
    return (
        _solve(lambda s, t: (-x[0] * s[0], x[0] * s[0] - x[1] * s[1]), [x[2], 0], times)[:, 1] - measured
    )[1:]


def _equations():
    """The roots were found by least squares with the solver's tolerance at 1e-11."""
    coupled = [
        (-1.7081, 1.3522, 1.5502, 2.1893), (-1.6277, 1.6954, -1.4977, 1.1988),
        (-1.6167, 1.6694, -0.5602, 0.0975), (-0.6028, 0.0934, 1.6616, 2.0722),
        (-0.5396, 0.1176, -0.5875, 0.1411), (-0.5201, 0.0905, -1.4657, 1.1998),
        (1.5846, 2.5642, -1.5064, 0.896), (1.6835, 2.4821, -0.6647, 0.1083), (1.747, 2.4608, 1.6864, 2.0907),
    ]  # fmt: skip
    table = {
        "orbit": (_orbit, [(-4, 4)] * 2, [(-1.6403, 1.6796), (-0.5407, 0.1184), (1.7328, 2.4785)], 300, 2),
        "throw": (_throw, [(0.05, 1.5), (1, 20)], [(0.3506, 5.028), (1.1041, 13.1772)], 150, 2),
        "kinetics": (
            _kinetics,
            [(0.05, 2), (0.05, 2), (0.2, 4)],
            [(0.35, 1.1, 3.1429), (1.1, 0.35, 1)],
            450,
            7,
        ),
        "coupled": (_coupled_orbit, [(-3.5, 3.5)] * 4, coupled, 3000, 4),
    }
    return {
        name: Costly(*row[:4], 0.01, {"peaks": "best", "residuals": row[4]}) for name, row in table.items()
    }


@functools.cache
def solver():
    """The equations told as one sum of squares."""
    return {name: replace(p, function=p.value, options={"peaks": "best"}) for name, p in _equations().items()}


@functools.cache
def residuals():
    """The same told as residuals, at a third of the budget."""
    return {name: replace(problem, budget=problem.budget // 3) for name, problem in _equations().items()}
