"""The two sides of a residual formula: what was measured, and what the model gives there."""

import numpy as np

from aega_core.arrays import Floats
from aega_core.problem.formulas.nodes import Chain, Concatenation, Constant, Node, Scope


def split_data_and_model(node: Node, scope: Scope) -> tuple[Floats, Floats] | None:
    """The data and the model, if it is their difference, perhaps weighted, or several such end to end."""
    if isinstance(node, Concatenation):
        pairs = [pair for child in node.children if (pair := split_data_and_model(child, scope))]
        return (
            (np.concatenate([data for data, _ in pairs]), np.concatenate([model for _, model in pairs]))
            if len(pairs) == len(node.children)
            else None
        )
    if not isinstance(node, Chain):
        return None
    if not node.adds:
        return next((pair for child in node.children if (pair := split_data_and_model(child, scope))), None)
    for child, sign in zip(node.children, ["+", *node.signs], strict=True):
        if isinstance(child, Constant) and child.length:
            data, difference = (np.ravel(node.drop_missing(part.evaluate(scope))) for part in (child, node))
            return data, data + difference if sign == "-" else data - difference
    return None
