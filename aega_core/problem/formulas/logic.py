"""Comparisons and logic. Besides being true or false, each tells how far it is from the other."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.functions import check_lengths
from aega_core.problem.formulas.nodes import NOT_COMPLEX, Node, Scope
from aega_core.problem.formulas.tokens import FormulaError

# Relative tolerances: what a five-digit simulator can achieve, what arithmetic on the
# variables can, and the rounding error that makes 0.1 + 0.2 differ from 0.3.
OUTPUT_TOLERANCE = 1e-4
KNOWN_TOLERANCE = 1e-9
ROUNDING_TOLERANCE = 16 * float(np.finfo(float).eps)


class Gap(NamedTuple):
    """Values that must be ≤ 0, or = 0 if `equal`."""

    values: Floats
    equal: bool


class Condition(Node):
    """True or false, which is 1 or 0 in arithmetic."""

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        """≤ 0 where it is true. With `loose`, an equality on outputs has a constraint's tolerance."""
        raise NotImplementedError

    def compute_gaps(self, scope: Scope) -> list[Gap]:
        """The condition as smooth parts, all of which must hold."""
        return [Gap(self.compute_margin(scope), False)]

    def evaluate(self, scope: Scope) -> Floats:
        margin = self.compute_margin(scope)
        return np.where(np.isnan(margin), np.nan, margin <= 0)


class Comparison(Condition):
    """left ≤ right, <, or ==. `on_grid` says that only stepped variables take part."""

    def __init__(self, text: str, left: Node, sign: str, right: Node, on_grid: bool) -> None:
        super().__init__(text, left, right)
        self.sign, self.on_grid = sign, on_grid
        if self.is_complex:
            raise FormulaError(f"{self.text} {NOT_COMPLEX}")

    def compute_difference(self, scope: Scope) -> tuple[Floats, Floats]:
        """left − right, and the size of the largest term on either side."""
        (left, left_size), (right, right_size) = (
            side.evaluate_with_magnitude(scope) for side in self.children
        )
        self._count_operations(scope, (left, right))
        check_lengths(left, right)
        difference, size = left - right, np.maximum(left_size, right_size)
        if self.on_grid:
            difference = np.where(np.abs(difference) < ROUNDING_TOLERANCE * size, 0.0, difference)
        return difference, size

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        if self.sign == "<=" and not self.on_grid:
            return Node.evaluate(self, scope)
        difference, size = self.compute_difference(scope)
        if self.sign == "==":
            tolerance = OUTPUT_TOLERANCE if loose and self.outputs else KNOWN_TOLERANCE
            return np.asarray(np.abs(difference) - (0.0 if self.on_grid else tolerance) * size)
        return _make_strict(difference) if self.sign == "<" else difference

    def compute_gaps(self, scope: Scope) -> list[Gap]:
        return (
            [Gap(self.compute_difference(scope)[0], True)]
            if self.sign == "=="
            else super().compute_gaps(scope)
        )

    def _apply_operation(self, *operands: Floats) -> Any:
        check_lengths(*operands)
        return operands[0] - operands[1]


class Truth(Condition):
    """Whether a number is other than 0. There are no degrees of that, so the margin is −1 or 1."""

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        return np.asarray(1 - 2 * np.abs(np.sign(self.children[0].evaluate(scope))))


class Negation(Condition):
    """not condition."""

    def __init__(self, text: str, condition: Condition) -> None:
        super().__init__(text, condition)
        self.condition = condition

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        return _make_strict(-self.condition.compute_margin(scope))


class Junction(Condition):
    """Conditions joined by `and` (`every`) or by `or`. With `whole`, a vector's elements are joined too."""

    def __init__(self, text: str, parts: Sequence[Condition], every: bool, whole: bool = False) -> None:
        super().__init__(text, *parts)
        self.parts, self.every, self.whole = parts, every, whole
        if whole:
            self.length, self.missing = 0, None

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        margins = [part.compute_margin(scope, loose) for part in self.parts]
        margins = [self.parts[0].drop_missing(margins[0])] if self.whole else margins
        self._count_operations(scope, margins)
        check_lengths(*margins)
        strict, lenient = (np.maximum, np.fmax) if self.every else (np.minimum, np.fmin)
        of_all, of_defined = functools.reduce(strict, margins), functools.reduce(lenient, margins)
        if self.whole and of_all.ndim == 2:
            of_all, of_defined = strict.reduce(of_all), lenient.reduce(of_defined)
        # One part can settle it, as in `a > 0 and log(a) > 1`, even if another has no result.
        return np.where((of_defined > 0) == self.every, of_defined, of_all)

    def compute_gaps(self, scope: Scope) -> list[Gap]:
        return (
            [gap for part in self.parts for gap in part.compute_gaps(scope)]
            if self.every
            else super().compute_gaps(scope)
        )


class Branch(Node):
    """One of two values, by a condition. The other one need not have a result."""

    def __init__(self, text: str, condition: Condition, then: Node, otherwise: Node) -> None:
        super().__init__(text, condition, then, otherwise)

    def explain_non_finite(self, scope: Scope) -> str:
        truth, then, _ = (child.evaluate(scope) for child in self.children)
        failing_child = 0 if np.isnan(truth).any() else 1 if ((truth == 1) & ~np.isfinite(then)).any() else 2
        return self.children[failing_child].explain_non_finite(scope)

    def _apply_operation(self, *operands: Floats) -> Any:
        check_lengths(*operands)
        return _select_branch(*operands)


class BranchedCondition(Condition):
    """One of two conditions, by a third."""

    def __init__(self, text: str, condition: Condition, then: Condition, otherwise: Condition) -> None:
        super().__init__(text, condition, then, otherwise)
        self.condition, self.branches = condition, (then, otherwise)

    def compute_margin(self, scope: Scope, loose: bool = False) -> Floats:
        operands = [
            self.condition.evaluate(scope),
            *(branch.compute_margin(scope, loose) for branch in self.branches),
        ]
        self._count_operations(scope, operands)
        check_lengths(*operands)
        return _select_branch(*operands)


def _select_branch(truth: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(truth == 1, then, np.where(truth == 0, otherwise, np.nan))


def _make_strict(margin: Floats) -> Floats:
    """The margin of a condition that does not hold on its very edge."""
    return np.where(margin == 0, ROUNDING_TOLERANCE, margin)
