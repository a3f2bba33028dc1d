"""Named formulas, which other formulas may use in any order."""

import graphlib
from collections.abc import Mapping

from aega_core.problem.formulas.names import NameResolver
from aega_core.problem.formulas.nodes import Node, Scope
from aega_core.problem.formulas.parser import parse_formula
from aega_core.problem.formulas.tokens import label_errors, tokenize_formula


def parse_derived(formulas: Mapping[str, str], names: NameResolver, constants: Scope) -> dict[str, Node]:
    """Read them, and enter each in `names`. A cycle raises a ValueError."""
    uses = {}
    for name, formula in formulas.items():
        with label_errors(f"derived {name}", formula):
            used_names = (
                token.word
                for token in tokenize_formula(formula, names.declared)
                if token.kind in ("name", "quoted")
            )
        uses[name] = sorted(formulas.keys() & used_names)
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ValueError(f"derived {cycle[0]} depends on itself, in a cycle: {' → '.join(cycle)}") from None
    for name in order:
        with label_errors(f"derived {name}", formulas[name]):
            names.derived[name] = parse_formula(formulas[name], names, constants)
    return names.derived
