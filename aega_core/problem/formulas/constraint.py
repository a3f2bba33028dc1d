"""A named constraint: from a condition to the one number that a result carries for it."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.logic import (
    KNOWN_TOLERANCE,
    OUTPUT_TOLERANCE,
    ROUNDING_TOLERANCE,
    Comparison,
    Condition,
    Junction,
)
from aega_core.problem.formulas.nodes import Call, Constant, Node, Scope
from aega_core.problem.formulas.tokens import FormulaError
from aega_core.problem.space import Space

# The number of random points that estimate the magnitude of an equality without a constant term.
_MAGNITUDE_SAMPLE_SIZE = 15


class Constraint:
    """Its number is ≤ 0 where it is met; an equality's is left − right, and met within `tolerance` of 0.

    Attributes:
        tolerance: above 0 for an equality, and 0 otherwise.
        known: whether it uses no output.
        needs_scale: whether it sets one term on outputs to 0, so that `tolerance` is a fraction of that
            term's typical magnitude, which only runs can tell.
    """

    def __init__(self, node: Node, space: Space) -> None:
        if not isinstance(node, Condition):
            raise FormulaError(f"a constraint must compare, as in {node.text} <= 0")
        self.node, self.known = node, not node.outputs
        self._equality = node if isinstance(node, Comparison) and node.sign == "==" else None
        self.tolerance, self._relative, self.needs_scale = 0.0, False, False
        if self._equality is None:
            return
        terms = [term for side in node.children for term in side.get_terms()]
        constants = [float(np.abs(term.number).max()) for term in terms if isinstance(term, Constant)]
        size = max(constants, default=0.0)
        if self.known:
            relative_tolerance = ROUNDING_TOLERANCE if self._equality.on_grid else KNOWN_TOLERANCE
            self.tolerance = relative_tolerance * (size or _estimate_magnitude(self._equality, space))
        else:
            # Nothing tells the size of outputs before a run, so each result has to bring its own.
            self._relative = not size and len(terms) - len(constants) > 1
            self.needs_scale = not size and not self._relative
            self.tolerance = OUTPUT_TOLERANCE * (size or 1.0)

    def evaluate(self, scope: Scope) -> Floats:
        """The number at each point. Of a vector, the worst element counts."""
        if self._equality is None:
            return np.asarray(
                np.atleast_2d(self.node.drop_missing(self.node.compute_margin(scope, loose=True))).max(axis=0)
            )
        difference, size = map(self.node.drop_missing, self._equality.compute_difference(scope))
        difference = np.atleast_2d(difference / np.where(size, size, 1.0) if self._relative else difference)
        return np.asarray(difference[np.abs(difference).argmax(axis=0), np.arange(difference.shape[1])])

    def evaluate_parts(self, scope: Scope, value: float) -> Floats:
        """At one point, smooth numbers of which the largest is its `value` there.

        They are a vector's elements, the sides of `and` or of a chain, and what min or max chooses from.
        """
        whole = np.array([value])
        if self._equality is not None:
            return whole
        try:
            parts = np.concatenate(
                [_compute_part_margins(condition, scope) for condition in get_conjuncts(self.node)]
            )
        except FormulaError:
            return whole
        return parts if parts.max() == value and np.isfinite(parts).all() else whole


def get_conjuncts(node: Condition) -> list[Condition]:
    if isinstance(node, Junction) and node.every:
        return [conjunct for part in node.parts for conjunct in get_conjuncts(part)]
    return [node]


def _compute_part_margins(condition: Condition, scope: Scope) -> Floats:
    whole = np.ravel(condition.drop_missing(condition.compute_margin(scope, loose=True)))
    calls = (
        node for node in condition.iterate_nodes() if isinstance(node, Call) and node.name in ("min", "max")
    )
    if len(whole) == 1 and (extreme := next(calls, None)):
        with contextlib.suppress(FormulaError):
            each = np.ravel(condition.compute_margin(replace(scope, unreduced=extreme), loose=True))
            if each.max() == whole[0]:  # not so in `max(v) >= 1`, which one element can meet for all
                return each
    return whole


def find_implicit_equalities(constraints: Mapping[str, Constraint], space: Space) -> dict[str, Constraint]:
    """Each half of a pair `a <= b` and `a >= b`, as an equality, since no search can hit it exactly."""
    halves = {
        name: node
        for name, constraint in constraints.items()
        if isinstance(node := constraint.node, Comparison) and node.sign == "<=" and not node.on_grid
    }
    sides = {name: tuple(map(_normalize_side, node.children)) for name, node in halves.items()}
    opposites = {pair[::-1] for pair in sides.values()}
    return {
        name: Constraint(Comparison(node.text, node.children[0], "==", node.children[1], False), space)
        for name, node in halves.items()
        if sides[name] in opposites
    }


def _normalize_side(side: Node) -> str | float:
    return (
        side.number.item()
        if isinstance(side, Constant) and not side.length
        else "".join(side.written.split())
    )


def _estimate_magnitude(equality: Comparison, space: Space) -> float:
    points = space.from_unit(np.random.default_rng(0).random((_MAGNITUDE_SAMPLE_SIZE, space.dimensions)))
    with np.errstate(all="ignore"):
        sizes = np.asarray(equality.compute_difference(Scope(points.T))[1])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 1.0
