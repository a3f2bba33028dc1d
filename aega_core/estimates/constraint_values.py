"""Named constraints at many points at once, from modelled outputs."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas import Formulas
from aega_core.problem.formulas.complex_parts import join_complex
from aega_core.problem.formulas.constraint import Constraint, get_conjuncts
from aega_core.problem.formulas.nodes import Call, Scope
from aega_core.problem.formulas.tokens import FormulaError


def evaluate_constraint_parts(formulas: Formulas, x: Floats, outputs: Mapping[str, Floats]) -> list[Floats]:
    """Per constraint, its smooth parts (parts, n), all of which are ≤ 0 where it is met.

    Args:
        x: shape (n, variables).
        outputs: name → shape (n,), or (length, n) for a vector.
    """
    named = {name: output for name in formulas.outputs if (output := join_complex(outputs, name)) is not None}
    zeros = np.zeros((1, len(x)))
    with np.errstate(all="ignore"):
        return [
            np.vstack([part + zeros for part in _split_constraint(constraint, Scope(x.T, named))])
            for constraint in formulas.constraints.values()
        ]


def _split_constraint(constraint: Constraint, scope: Scope) -> Iterator[Floats]:
    if constraint.tolerance:
        yield np.abs(constraint.evaluate(scope)) - constraint.tolerance
        return
    for condition in get_conjuncts(constraint.node):
        margins = np.atleast_2d(condition.drop_missing(condition.compute_margin(scope, loose=True)))
        calls = (
            node
            for node in condition.iterate_nodes()
            if isinstance(node, Call) and node.name in ("min", "max")
        )
        if len(margins) == 1 and (extreme := next(calls, None)):
            with contextlib.suppress(FormulaError):
                parts = np.atleast_2d(condition.compute_margin(replace(scope, unreduced=extreme), loose=True))
                # This fails for `max(v) >= 1`, which one element can meet for all.
                margins = parts if (parts.max(axis=0) == margins).all() else margins
        yield margins
