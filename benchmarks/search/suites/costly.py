"""A problem as the owner of a costly simulator has it, and how its listed optima are scored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from aega_core.study.settings import Settings

# A listed point is a stray if it is further from every optimum than this share of a range, or than so many
# times `within`.
_STRAY = 0.03
_STRAY_FACTOR = 6


@dataclass(frozen=True)
class Costly:
    """`function` takes one point, and gives what `Optimizer.tell` takes for it. It is minimised.

    An optimum is found if a listed point is `within` that share of the range of it on every continuous axis,
    and equal to it on the others. `options` are further arguments of `Optimizer`.
    """

    function: Callable
    space: list
    optima: object
    budget: int
    within: float = 0.005
    options: dict = field(default_factory=dict)

    @cached_property
    def settings(self):
        return Settings.from_arguments(self.space, direction="minimize", budget=self.budget, **self.options)

    def value(self, x):
        """The value of a problem without formulas."""
        answer = self.function(x)
        return float(np.sum(answer**2) if self.settings.residuals else answer)

    def score(self, listed):
        """The share of the optima found, and the share of the listed points that are repeats or strays."""
        if not len(listed):
            return 0.0, 0.0
        space = self.settings.space
        tops, points = (space.to_unit(space.validate_points(rows)) for rows in (self.optima, listed))
        gaps = np.abs(space.geometry.compute_offset(tops[:, None], points))
        gaps[(gaps > 0) & (space.levels > 0)] = np.inf
        nearest = gaps.max(axis=2).min(axis=1)
        held = (nearest < min(_STRAY, _STRAY_FACTOR * self.within)).sum()
        return float((nearest < self.within).mean()), float(1 - held / len(listed))


def polished(function, bounds, guesses):
    """The minima of a smooth `function` that lie near `guesses`."""
    reach = _STRAY * np.ptp(bounds, axis=1)
    boxes = [np.transpose([guess - reach, guess + reach]) for guess in guesses]
    return [minimize(function, g, bounds=box, tol=1e-13).x for g, box in zip(guesses, boxes, strict=True)]


def printed(number, digits):
    """`number` as a program would print it."""
    return float(f"{number:.{digits}g}")
