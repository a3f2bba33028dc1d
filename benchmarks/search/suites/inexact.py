"""Small engineering problems with few printed digits, solver error, cusps, penalties and wide bounds."""

import cmath
import functools
import math
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from benchmarks.search.suites.costly import Costly, polished, printed
from benchmarks.search.suites.small import himmelblau, small

_LOAD = (60 - 80j) / 50


def _admittance(distance):
    """Of the load, seen through so many wavelengths of line."""
    reflection = (_LOAD - 1) / (_LOAD + 1) * cmath.exp(-4j * math.pi * distance)
    return (1 - reflection) / (1 + reflection)


def _stub_tuner():
    """The reflection of a load behind a shorted stub, from an impedance that is printed to five digits."""

    def function(x):
        impedance = 1 / (_admittance(x[0]) - 1j / math.tan(2 * math.pi * x[1]))
        impedance = complex(printed(impedance.real, 5), printed(impedance.imag, 5))
        return abs((impedance - 1) / (impedance + 1))

    places = [brentq(lambda d: _admittance(d).real - 1, *span) for span in ((0.05, 0.18), (0.2, 0.35))]
    matches = [(d, math.atan2(1, _admittance(d).imag) / (2 * math.pi)) for d in places]
    return Costly(function, [(0, 0.4), (0.02, 0.48)], matches, 200, options={"peaks": "best"})


def _reflectance(x):
    """Of a slightly absorbing film on glass, by its thickness in wavelengths."""
    film = 1.38 + 0.01j
    top, bottom = (1 - film) / (1 + film), (film - 1.8) / (film + 1.8)
    delay = cmath.exp(4j * math.pi * film * x[0])
    return abs((top + bottom * delay) / (1 + top * bottom * delay)) ** 2


def _mueller_brown(x):
    """The model reaction surface of Müller and Brown."""
    a, b = x[0] - np.array([1, 0, -0.5, -1]), x[1] - np.array([0, 0.5, 1.5, 1])
    exponents = [-1, -1, -6.5, 0.7] * a**2 + [0, 0, 11, 0.6] * a * b + [-10, -10, -6.5, 0.7] * b**2
    return np.exp(exponents) @ [-200, -100, -170, 15]


def _total_energy(x):
    """Eight wells on top of a large constant, as in quantum chemistry."""
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2 - 5000


def _rounded(function, bounds, guesses, digits, budget):
    optima = polished(function, bounds, np.array(guesses, dtype=float))
    return Costly(lambda x: printed(function(x), digits), bounds, optima, budget)


def _arm():
    """A three-link arm reaches a place at a given angle, elbow up or down. Its pose has four decimals."""
    links = np.array([1.0, 0.8, 0.3])

    def pose(x):
        angles = np.cumsum(x)
        return np.array([links @ np.cos(angles), links @ np.sin(angles), angles[-1]])

    up = np.array([0.2, 1.1, -0.5])
    wrist = math.atan2(links[:2] @ np.sin(np.cumsum(up[:2])), links[:2] @ np.cos(np.cumsum(up[:2])))
    down = np.array([2 * wrist - up[0], -up[1], up.sum() - (2 * wrist - up[0]) + up[1]])
    return Costly(
        lambda x: float(((pose(x).round(4) - pose(up)) ** 2).sum()),
        [(-1, 2), (-2, 2), (-2, 2)],
        [up, down],
        250,
        options={"peaks": "best"},
    )


def _bratu():
    """Shooting for the two solutions of Bratu's problem, with a solver at a loose tolerance."""

    def function(x):
        path = solve_ivp(lambda t, s: (s[1], -2 * math.exp(s[0])), (0, 1), (0, x[0]), rtol=1e-3, atol=1e-4)
        return path.y[0, -1] ** 2

    thetas = [brentq(lambda t: t - 2 * math.cosh(t / 4), *span) for span in ((0, 4), (4, 12))]
    return Costly(function, [(0, 12)], [[t * math.tanh(t / 4)] for t in thetas], 40, 0.01)


def _unconverged():
    """Himmelblau's function of a state that an iteration only nearly reaches, so that it has small cliffs."""

    def function(x):
        state = np.zeros(2)
        while np.abs(change := 0.4 * (x - state)).max() > 1e-3:
            state = state + change
        return himmelblau(state)

    return Costly(function, [(-6, 6)] * 2, small()["himmelblau"].optima, 150)


def _largest_misfit():
    """A minimax fit of two decay rates, which can swap. Its valleys are creases."""
    times = np.linspace(0, 4, 15)

    def function(x):
        return printed(np.abs(np.exp(-np.outer(x, times)).sum(axis=0) - measured).max(), 6)

    measured = np.exp(-0.5 * times) + np.exp(-2 * times)
    return Costly(function, [(0.1, 3)] * 2, [(0.5, 2), (2, 0.5)], 500)


@functools.cache
def inexact():
    """The problems, by name."""
    minima, zero = small()["himmelblau"].optima, math.acos(0.2)
    zeros = [[zero], [math.tau - zero], [math.tau + zero], [2 * math.tau - zero]]
    wells = [(-0.558, 1.442), (0.623, 0.028), (-0.05, 0.467)]
    return {
        "coating, 4 digits": _rounded(_reflectance, [(0.05, 1.4)], [[0.18], [0.54], [0.9], [1.27]], 4, 50),
        "Müller-Brown, 5 digits": _rounded(_mueller_brown, [(-1.5, 1.1), (-0.4, 2)], wells, 5, 120),
        "total energy, 6 digits": _rounded(
            _total_energy, [(-4.5, 4.5)] * 3, list(product((-2.9, 2.75), repeat=3)), 6, 350
        ),
        "stub tuner, 5 digits": _stub_tuner(),
        "robot arm, 4 decimals": _arm(),
        "Bratu by shooting": _bratu(),
        "unconverged iteration": _unconverged(),
        "four cusps": Costly(lambda x: abs(math.cos(x[0]) - 0.2), [(0, 12)], zeros, 150),
        "minimax fit, 6 digits": _largest_misfit(),
        "curved crease": Costly(
            lambda x: 3 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [(-2, 2)] * 2, [(1, 1)], 600
        ),
        "penalty of 1e30": Costly(
            lambda x: himmelblau(x) if max(abs(x)) < 6 else 1e30, [(-15, 15)] * 2, minima, 600
        ),
        "mostly failing": Costly(
            lambda x: himmelblau(x) if math.dist(x, (3, 2)) ** 2 < 2 else math.nan,
            [(-6, 6)] * 2,
            [(3, 2)],
            200,
        ),
        "bounds of ±10,000": Costly(himmelblau, [(-1e4, 1e4)] * 2, minima, 1500, 1e-6),
    }
