"""The tree of a formula's arithmetic. Shapes are as in `functions`; what has no result is NaN or infinite."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aega_core.arrays import Bools, Floats
from aega_core.problem.formulas.functions import FUNCTIONS, check_lengths, require_vector
from aega_core.problem.formulas.tokens import FormulaError, format_excerpt

# Numbers computed for one point, which keeps any formula to a fraction of a second.
_MAX_OPERATIONS = 10_000_000
_MAX_DEPTH = 100
_MAX_NODES = 30_000

NOT_COMPLEX = "cannot take complex numbers: use abs, real, imag or angle"

_OPERATORS: dict[str, np.ufunc] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply},
    **{"/": np.divide, "//": np.floor_divide, "%": np.mod},
}
_CAUSES = {
    "sqrt": "is the root of a negative number",
    "interp": "reads outside its table, or the table is not sorted",
    **dict.fromkeys(("ln", "log", "log2", "log10"), "is the logarithm of a number that is not positive"),
}


@dataclass
class Scope:
    """What names stand for: `x` has shape (variables, points). `work` counts numbers computed per point.

    The `unreduced` call of min or max gives all that it would choose from.
    """

    x: Floats
    outputs: dict[str, Floats] = field(default_factory=dict)
    max_operations: int = _MAX_OPERATIONS
    operation_count: int = 0
    unreduced: Node | None = None


class Node:
    """A part of a formula.

    Attributes:
        written, text: how it was written, in full and for a message.
        columns, outputs: the variables and the outputs that it uses.
        length: of the vector that it gives; 0 for a number, and if only an output's length could tell.
        count: its nodes, where one that is used twice counts twice.
        missing: which elements depend on a missing measurement, if any do. They hold a placeholder.
        is_complex: whether it is so even if the outputs are real.
    """

    _takes_complex = False

    def __init__(self, text: str, *children: Node) -> None:
        self.written, self.text, self.children = text, format_excerpt(text), children
        self.columns: frozenset[int] = frozenset().union(*(child.columns for child in children))
        self.outputs: frozenset[str] = frozenset().union(*(child.outputs for child in children))
        self.length: int = max((child.length for child in children), default=0)
        self.depth: int = 1 + max((child.depth for child in children), default=0)
        self.count: int = 1 + sum(child.count for child in children)
        self.missing = _merge_missing(children)
        self.is_complex: bool = any(child.is_complex for child in children)
        if self.depth > _MAX_DEPTH or self.count > _MAX_NODES:
            raise FormulaError("it is too long, or nested too deeply")

    def evaluate(self, scope: Scope) -> Floats:
        """Compute it, or raise a FormulaError if the lengths of vectors do not allow that."""
        operands = [child.evaluate(scope) for child in self.children]
        self._count_operations(scope, operands)
        try:
            return np.asarray(self._apply_operation(*operands))
        except FormulaError as error:
            raise FormulaError(f"{self.text} {error}") from None

    def evaluate_with_magnitude(self, scope: Scope) -> tuple[Floats, Floats]:
        """The value, and the size of its largest term, by which its rounding error goes."""
        value = self.evaluate(scope)
        return value, np.abs(value)

    def drop_missing(self, value: Floats) -> Floats:
        """Its `value` without the missing elements."""
        return (
            value
            if self.missing is None or np.shape(value)[:1] != self.missing.shape
            else value[~self.missing]
        )

    def iterate_nodes(self) -> Iterator[Node]:
        """Itself and all its parts."""
        yield self
        for child in self.children:
            yield from child.iterate_nodes()

    def get_terms(self) -> Sequence[Node]:
        """What it adds up."""
        return (self,)

    def explain_non_finite(self, scope: Scope) -> str:
        """Why the value at the scope's one point is not finite."""
        operands = [child.evaluate(scope) for child in self.children]
        for child, operand in zip(self.children, operands, strict=True):
            if not np.isfinite(operand).all():
                return child.explain_non_finite(scope)
        shown = [
            f"{child.text} is {operand.item():.6g}"
            for child, operand in zip(self.children, operands, strict=True)
            if operand.size == 1 and (child.columns or child.outputs)
        ]
        return f"{self.text} {self._describe_failure(*operands)}" + (
            f" ({', '.join(shown[:3])})" if shown else ""
        )

    def _count_operations(self, scope: Scope, operands: Sequence[Floats]) -> None:
        if not self._takes_complex and any(operand.dtype.kind == "c" for operand in operands):
            raise FormulaError(f"{self.text} {NOT_COMPLEX}")
        scope.operation_count += len(operands) * max((len(v) for v in operands if v.ndim == 2), default=1)
        if scope.operation_count > scope.max_operations:
            raise FormulaError("it takes too much computing")

    def _apply_operation(self, *operands: Floats) -> Any:
        raise NotImplementedError

    def _describe_failure(self, *operands: Floats) -> str:
        return "has no finite value"


def _merge_missing(nodes: Sequence[Node]) -> Bools | None:
    """The elements that are missing in any of them. Where their lengths differ, the caller sorts them out."""
    masks = [node.missing for node in nodes if node.missing is not None]
    return np.any([mask for mask in masks if len(mask) == len(masks[0])], axis=0) if masks else None


class Constant(Node):
    """A number, a column of measurements, or a part of a formula that uses nothing else."""

    def __init__(self, text: str, number: Any, missing: Bools | None = None) -> None:
        super().__init__(text)
        self.missing, self.is_complex = missing, np.iscomplexobj(number)
        self.number: Floats = np.asarray(number, dtype=complex if self.is_complex else float)
        self.length = len(self.number) if self.number.ndim == 2 else 0

    def evaluate(self, scope: Scope) -> Floats:
        return self.number


class Column(Node):
    """A variable, or with a list of columns, a vector of variables.

    If a row holds it as an index, `numbers` has each option's number, or NaN.
    """

    def __init__(self, text: str, column: int | list[int], numbers: Floats | None = None) -> None:
        super().__init__(text)
        self.column, self.numbers = column, numbers
        self.columns = frozenset(column if isinstance(column, list) else [column])
        self.length = len(column) if isinstance(column, list) else 0

    def evaluate(self, scope: Scope) -> Floats:
        held: Floats = scope.x[self.column]
        return held if self.numbers is None else self.numbers[held.astype(np.int64)]

    def explain_non_finite(self, scope: Scope) -> str:
        return f"{self.text} holds an option that is no number"


class Output(Node):
    """What the simulator gave under this name; NaN if nothing."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name, self.outputs = name, frozenset([name])

    def evaluate(self, scope: Scope) -> Floats:
        return scope.outputs.get(self.name, np.array(np.nan))

    def explain_non_finite(self, scope: Scope) -> str:
        return f"the output {self.name} holds NaN or an infinity"


class Chain(Node):
    """Terms that are added, or factors that are multiplied, from left to right."""

    def __init__(self, text: str, operands: Sequence[Node], signs: Sequence[str]) -> None:
        super().__init__(text, *operands)
        self.signs, self.adds = signs, signs[0] in "+-"
        self._takes_complex = not {"//", "%"}.intersection(signs)

    def evaluate_with_magnitude(self, scope: Scope) -> tuple[Floats, Floats]:
        if not self.adds:
            return super().evaluate_with_magnitude(scope)
        values, sizes = zip(*(child.evaluate_with_magnitude(scope) for child in self.children), strict=True)
        self._count_operations(scope, values)
        return self._apply_operation(*values), np.asarray(np.broadcast_arrays(*sizes), dtype=float).max(
            axis=0
        )

    def get_terms(self) -> Sequence[Node]:
        return [term for child in self.children for term in child.get_terms()] if self.adds else (self,)

    def _apply_operation(self, *operands: Floats) -> Any:
        check_lengths(*operands)
        result = operands[0]
        for sign, operand in zip(self.signs, operands[1:], strict=True):
            result = _OPERATORS[sign](result, operand)
        return result

    def _describe_failure(self, *operands: Floats) -> str:
        divisors = [v for sign, v in zip(self.signs, operands[1:], strict=True) if sign in ("/", "//", "%")]
        return "is too large" if all(divisor.all() for divisor in divisors) else "divides by zero"


class Call(Node):
    """One of `FUNCTIONS`."""

    def __init__(self, text: str, name: str, arguments: Sequence[Node]) -> None:
        super().__init__(text, *arguments)
        self.name = name
        result_shape = (
            "number" if name in ("min", "max") and len(arguments) == 1 else FUNCTIONS[name].result_shape
        )
        first, self.is_reduction = arguments[0].length, result_shape == "number"
        lengths = {"each": self.length, "number": 0, "first": first, "shorter": max(first - 1, 0)}
        self.length = math.comb(self.length, 2) if result_shape == "pairs" else lengths[result_shape]
        on_complex = FUNCTIONS[name].on_complex
        self._takes_complex = on_complex is not None
        if self.is_complex and not on_complex:
            raise FormulaError(f"{self.text} {NOT_COMPLEX}")
        self.is_complex &= on_complex == "complex"
        self._skipped: Bools | None = None
        if self.missing is not None and result_shape != "each":
            self._skip_missing(result_shape)

    def _skip_missing(self, result_shape: str) -> None:
        """Sums, extremes and tables skip the missing elements."""
        assert self.missing is not None
        if self.name in ("cumsum", "argmin", "argmax", "pairwise_distances"):
            raise FormulaError(f"{self.text} needs every measurement, and some are missing")
        if result_shape == "shorter":
            self.missing = self.missing[1:] | self.missing[:-1]
        elif result_shape == "first":
            self._skipped, self.missing = _merge_missing(self.children[1:]), self.children[0].missing
        else:
            self._skipped, self.missing = self.missing, None

    def evaluate(self, scope: Scope) -> Floats:
        if scope.unreduced is self:
            joined = Concatenation(self.text, self.children)
            return joined.drop_missing(joined.evaluate(scope))
        return super().evaluate(scope)

    def _apply_operation(self, *operands: Floats) -> Any:
        function = FUNCTIONS[self.name]
        if function.result_shape == "each":
            check_lengths(*operands)
        elif self._skipped is not None:
            first = int(function.result_shape == "first")
            check_lengths(np.zeros((len(self._skipped), 1)), *operands[first:])
            operands = (
                *operands[:first],
                *(require_vector(table)[~self._skipped] for table in operands[first:]),
            )
        return function.compute(*operands)

    def _describe_failure(self, *operands: Floats) -> str:
        if self.name == "pow" and ((operands[0] < 0) & (operands[1] % 1 != 0)).any():
            return _CAUSES["sqrt"]
        if self.name == "pow":
            return "is too large" if operands[0].all() else "divides by zero"
        return _CAUSES.get(self.name, "has no finite value")


class Concatenation(Node):
    """[a, b, …]: numbers and vectors, end to end."""

    def __init__(self, text: str, items: Sequence[Node]) -> None:
        super().__init__(text, *items)
        self.length = sum(item.length or 1 for item in items)
        self._takes_complex = True
        if self.missing is not None:
            self.missing = np.concatenate(
                [np.zeros(item.length or 1, bool) if item.missing is None else item.missing for item in items]
            )

    def _apply_operation(self, *operands: Floats) -> Any:
        parts = [np.atleast_2d(operand) for operand in operands]
        points = max(part.shape[1] for part in parts)
        return np.concatenate([np.broadcast_to(part, (len(part), points)) for part in parts])


class Element(Node):
    """vector[index], from 0. A negative index counts from the end."""

    def __init__(self, text: str, whole: Node, index: Node) -> None:
        super().__init__(text, whole, index)
        self.length, self._takes_complex = index.length, True
        if self.missing is not None:
            if not isinstance(index, Constant) or index.length or self._picks_missing(index.number):
                raise FormulaError(f"{self.text} may be a measurement that is missing")
            self.missing = None

    def _picks_missing(self, index: Floats) -> bool:
        assert self.missing is not None
        return bool(self.missing.take(int(index), mode="wrap"))

    def _apply_operation(self, *operands: Floats) -> Any:
        whole, index = require_vector(operands[0]), operands[1]
        valid = (index >= -len(whole)) & (index < len(whole)) & (index % 1 == 0)
        rows = np.where(valid, index, 0).astype(np.int64)
        return np.where(valid, whole[rows, np.arange(whole.shape[1])], np.nan)

    def _describe_failure(self, *operands: Floats) -> str:
        return f"is not among the {len(operands[0])} elements, which count from 0"


class Slice(Node):
    """vector[start:stop:step], as in Python, but a `stop` past the end is an error."""

    def __init__(self, text: str, whole: Node, part: slice) -> None:
        super().__init__(text, whole)
        self.part, self._takes_complex = part, True
        self.missing = None if whole.missing is None else whole.missing[part]
        bounded = part.stop is not None and min(part.start or 0, part.stop, part.step or 0) >= 0
        self.length = len(range(whole.length or (part.stop if bounded else 0))[part])

    def _apply_operation(self, *operands: Floats) -> Any:
        whole = require_vector(operands[0])
        if (self.part.stop or 0) > len(whole) or not len(whole[self.part]):
            raise FormulaError(f"is not among the {len(whole)} elements, which count from 0")
        return whole[self.part]
