"""Problems in the form that users have them: angles, catalogues, switches, fits and named constraints."""

import functools
import math
from itertools import permutations, product

import numpy as np
from scipy.optimize import least_squares

from aega_core import Choice, Integer, Ordered, Real
from benchmarks.search.suites import messy
from benchmarks.search.suites.costly import Costly, polished, printed
from benchmarks.search.suites.small import camel, himmelblau, small

_ANGLE = Real(-180, 180, periodic=True)
_E12 = (10, 12, 15, 18, 22, 27, 33, 39, 47, 56, 68, 82)


def _angle():
    def function(x):
        return math.cos(math.radians(3 * x[0])) + 0.5 * math.cos(math.radians(x[0]))

    return Costly(function, [_ANGLE], polished(function, [(-180, 180)], [[-63], [63], [180]]), 50)


def _torsions():
    def function(x):
        a, b = np.radians(x)
        return math.cos(3 * a) + math.cos(3 * b) + 0.5 * (math.cos(a) + math.cos(b)) + 0.4 * math.cos(a + b)

    staggered = list(product((-62, 62, 180), repeat=2))
    return Costly(function, [_ANGLE] * 2, polished(function, [(-180, 180)] * 2, staggered), 300)


def _catalogue():
    """A resistor from four decades of the E12 series, and sheet in steps of 0.5."""

    def function(x):
        return (math.log(x[0] / 150) * math.log(x[0] / 6800)) ** 2 + ((x[1] - 3.5) * (x[1] - 14)) ** 2 / 100

    ohms = Ordered([value * 10**decade for decade in range(4) for value in _E12])
    return Costly(function, [ohms, Real(0.5, 20, step=0.5)], list(product((150, 6800), (3.5, 14))), 120)


def _switch():
    """No fan is best in one well, and a middling fan at the right speed in the other."""

    def function(x):
        place, fan, size, speed = x
        return (place**2 - 1) ** 2 + fan * (-0.5 * place + 0.1 * (size != 1) + (speed - 0.6) ** 2)

    when = {"x1": ["fan"]}
    space = [Real(-2, 2), Choice(["none", "fan"]), Choice(["S", "M", "L"], when=when), Real(0, 1, when=when)]
    return Costly(function, space, [(-1, 0, 0, 0), (max(np.roots([4, 0, -4, -0.5]).real), 1, 1, 0.6)], 200)


def _whole_numbers():
    pattern, targets = np.random.default_rng(0).integers(2, size=50), 3 * np.arange(30)
    return {
        "large integer": Costly(lambda x: (x[0] - 12345) ** 2, [Integer(0, 2**31)], [[12345]], 500),
        "log integer": Costly(
            lambda x: (math.log(x[0] / 7) * math.log(x[0] / 40_000)) ** 2,
            [Integer(1, 10**6, log=True)],
            [[7], [40_000]],
            100,
        ),
        "50 bits": Costly(lambda x: float((x != pattern).sum()), [Choice([0, 1])] * 50, [pattern], 500),
        "30 integers": Costly(lambda x: ((x - targets) ** 2).sum(), [Integer(0, 100)] * 30, [targets], 3000),
    }


def _noisy_fit(model, truth, bounds, orders, budget):
    """A fit to 60 points with noise. `orders` are the ways to swap its parameters that change nothing."""
    times = np.linspace(0, 10, 60)
    measured = model(times, *truth) + np.random.default_rng(0).normal(0, 0.02, len(times))

    def residuals(x):
        return model(times, *x) - measured

    best = least_squares(residuals, truth, xtol=1e-14, ftol=1e-14).x
    options = {"residuals": len(times), "peaks": "best"}
    return Costly(residuals, bounds, [best[list(order)] for order in orders], budget, options=options)


def _decays(times, a, slow, b, fast):
    return a * np.exp(-slow * times) + b * np.exp(-fast * times)


def _lines(times, *centres):
    return sum(1 / (1 + (times - centre) ** 2) for centre in centres)


def _cantilever():
    """The lightest steel bar, 0.2 m long, whose first two frequencies are high enough: flat or standing."""
    hertz_per_metre = 1.875**2 / (2 * math.pi * 0.2**2) * math.sqrt(210e9 / 7850 / 12)

    def function(x):
        thin, thick = hertz_per_metre * np.sort(x)
        return {"f1": printed(thin, 5), "f2": printed(min(thick, 6.267 * thin), 5)}

    sides = np.array([80, 160]) / hertz_per_metre
    options = {"value": "7850 * 0.2 * x0 * x1", "constraints": {"first": "f1 >= 80", "second": "f2 >= 160"}}
    return Costly(function, [(0.002, 0.012)] * 2, [sides, sides[::-1]], 120, options=options)


def _constrained():
    plane, root = [(-2, 2)] * 2, math.sqrt(0.5)
    on_circle, blends = [(root, -root), (-root, root)], np.array([(0.6, 0.1, 0.2, 0.1), (0.1, 0.5, 0.1, 0.3)])
    return {
        "known disc": Costly(
            himmelblau,
            [(-6, 6)] * 2,
            messy.PROBLEMS["on-boundary"].optima,
            150,
            options={"constraints": {"disc": "x0^2 + x1^2 <= 9"}},
        ),
        "known equality": Costly(
            lambda x: x[0] * x[1], plane, on_circle, 60, options={"constraints": {"ring": "x0^2 + x1^2 == 1"}}
        ),
        "fractions": Costly(
            lambda x: ((x - blends) ** 2).sum(axis=1).prod(),
            [(0, 1)] * 4,
            blends,
            150,
            options={"constraints": {"whole": "sum(x) == 1"}},
        ),
        "equality on an output": Costly(
            lambda x: {"value": x[0] * x[1], "radius": printed(math.hypot(*x), 5)},
            plane,
            on_circle,
            150,
            options={"constraints": {"ring": "radius == 1"}},
        ),
        "rounded constraint": Costly(
            lambda x: {"value": x[0] + x[1], "area": printed(x[0] * x[1], 5)},
            [(0.5, 6)] * 2,
            [(2, 2)],
            100,
            options={"constraints": {"large": "area >= 4"}},
        ),
        "cantilever": _cantilever(),
    }


@functools.cache
def kinds():
    """The problems, by name."""
    humps = small()["camel"]
    return {
        "angle": _angle(),
        "two torsions": _torsions(),
        "catalogue and steps": _catalogue(),
        "switch": _switch(),
        **_whole_numbers(),
        "within": Costly(
            camel, humps.space, [x for x in humps.optima if camel(x) < 0], 90, options={"within": 1.5}
        ),
        "fit of two decays": _noisy_fit(
            _decays, (1, 0.2, 2, 1.5), [(0.1, 3)] * 4, [(0, 1, 2, 3), (2, 3, 0, 1)], 200
        ),
        "fit of three lines": _noisy_fit(_lines, (2, 5.5, 8), [(0, 10)] * 3, permutations(range(3)), 300),
        **_constrained(),
    }
