"""What the names and texts in a formula stand for."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from aega_core.problem.formulas.complex_parts import get_joined_names, join_complex
from aega_core.problem.formulas.functions import FUNCTIONS
from aega_core.problem.formulas.logic import Comparison, Condition, Truth
from aega_core.problem.formulas.nodes import Column, Concatenation, Constant, Node, Output
from aega_core.problem.formulas.tokens import FormulaError, format_excerpt
from aega_core.problem.space import Space
from aega_core.problem.spelling import format_suggestion, is_typo
from aega_core.problem.variables import Option, Ordered, Real, get_indexed_options

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e, "true": 1, "True": 1, "false": 0, "False": 0}


class Text(Node):
    """An option that is no number. It can only be compared with a variable."""

    def __init__(self, text: str, option: Option) -> None:
        super().__init__(text)
        self.option = option


class NameResolver:
    """The names of one study: variables, derived names, measurements, constants, and otherwise outputs.

    Attributes:
        constants: those that its formulas use, and that an output of the same name would be hidden by.
        bare_outputs: the outputs whose names were written without backticks.
        derived: for each derived name, its tree.
    """

    def __init__(
        self, space: Space, measurements: Mapping[str, Sequence[float]], derived: Sequence[str] = ()
    ) -> None:
        self._variables = list(space.variables.values())
        columns = {name: column for column, name in enumerate(space.names)}
        self._unnamed = all(name == f"x{column}" for name, column in columns.items())
        self._columns: dict[str, int | list[int]] = {
            **{name: [columns[element] for element in elements] for name, elements in space.vectors.items()},
            **columns,
        }
        self._measurements = {
            name: np.array(column)[:, None]
            for name in [*measurements, *sorted(get_joined_names(measurements))]
            if (column := join_complex(measurements, name)) is not None
        }
        self.declared = [*self._columns, *self._measurements, *derived]
        self.derived: dict[str, Node] = {}
        self._used: set[str] = set()
        self.constants: set[str] = set()
        self.bare_outputs: set[str] = set()

    def resolve_name(self, name: str, quoted: bool) -> Node:
        """The node for a name, which is `quoted` if it stood in backticks."""
        if name in self._columns:
            options = self._get_options(Column(name, self._columns[name]))
            numbers = options and [o if isinstance(o, int | float) else np.nan for o in options]
            return Column(name, self._columns[name], np.array(numbers, dtype=float) if numbers else None)
        if name in self.derived:
            return self.derived[name]
        if name in self._measurements:
            self._used.add(name)
            column, missing = self._measurements[name], np.isnan(self._measurements[name][:, 0])
            return Constant(
                name,
                np.where(missing[:, None], column[~missing][0], column),
                missing if missing.any() else None,
            )
        if quoted:
            return Output(name)
        if name in _CONSTANTS:
            self.constants.add(name)
            return Constant(name, _CONSTANTS[name])
        if name == "None":
            return Text(name, None)
        if name == "x" and self._unnamed:
            self.constants.add(name)
            return Concatenation(
                name, [self.require_numeric(self.resolve_name(variable, True)) for variable in self._columns]
            )
        self.bare_outputs.add(name)
        return Output(name)

    def require_numeric(self, node: Node) -> Node:
        """`node`, if it can be computed with."""
        if isinstance(node, Text):
            raise FormulaError(f"{node.text} is text, which can only be compared with a choice")
        if isinstance(node, Column) and node.numbers is not None and np.isnan(node.numbers).all():
            example = f"{node.text} == {self._get_options(node)[0]!r}"
            raise FormulaError(f"{node.text} holds text: compare it with an option, as in {example}")
        return node

    def build_comparison(self, text: str, left: Node, sign: str, right: Node) -> Condition:
        """left ≤, < or == right, where either may be text, or a variable that can hold text."""
        if self._holds_text(left) or self._holds_text(right):
            if sign == "==" and all(isinstance(side, Column | Text | Constant) for side in (left, right)):
                return self._compare_options(text, left, right)
            if ranks := self._convert_to_ranks(left, right):
                return Comparison(text, ranks[0], sign, ranks[1], on_grid=True)
            if any(isinstance(side, Output) for side in (left, right)):
                raise FormulaError(
                    f"{format_excerpt(text)}: an option goes in quotes, and an output cannot be text"
                )
        variables = [self._variables[column] for column in left.columns | right.columns]
        continuous = any(isinstance(v, Real) and v.step is None and v.low < v.high for v in variables)
        on_grid = not (continuous or left.outputs or right.outputs)
        return Comparison(text, self.require_numeric(left), sign, self.require_numeric(right), on_grid)

    def check_spelling(self) -> None:
        """Refuse an output whose name looks like a typo of a declared one."""
        for name in sorted(self.bare_outputs):
            for declared in self.declared:
                # However short its name, a column that no formula uses is there for a reason.
                is_unused = declared in self._measurements and declared not in self._used
                is_alike = name.casefold() == re.sub(r"\s*[(\[].*", "", declared).casefold()
                if is_typo(name, declared) or (is_unused and is_alike):
                    raise ValueError(
                        f"a formula uses the unknown name {name} (did you mean {declared}?). "
                        f"If it is an output, write it as `{name}`"
                    )

    def count_missing(self) -> dict[str, int]:
        """For the measurements that are used and have gaps, how many they have."""
        counts = {name: int(np.isnan(self._measurements[name]).sum()) for name in sorted(self._used)}
        return {name: count for name, count in counts.items() if count}

    def create_unknown_function_error(self, name: str) -> FormulaError:
        """The error for calling `name`."""
        if name in self.declared:
            return FormulaError(f"{name} is no function: for a product, write {name} * (…)")
        return FormulaError(
            f"there is no function {name}{format_suggestion(name, [*FUNCTIONS, 'where', 'all', 'any'])}"
        )

    def _get_options(self, node: Node) -> tuple[Option, ...]:
        if isinstance(node, Text):
            return (node.option,)
        return (isinstance(node, Column) and get_indexed_options(self._variables[min(node.columns)])) or ()

    def _holds_text(self, node: Node) -> bool:
        return any(not isinstance(option, int | float) for option in self._get_options(node))

    def _compare_options(self, text: str, left: Node, right: Node) -> Condition:
        variable, other = (left, right) if isinstance(left, Column) else (right, left)
        options = self._get_options(variable)
        others = (other.number.item(),) if isinstance(other, Constant) and not other.length else ()
        others = others or self._get_options(other)  # type: ignore[assignment]
        if not isinstance(variable, Column) or not options or not others:
            raise FormulaError(f"{format_excerpt(text)} compares text with something that is no choice")
        if not isinstance(other, Column):
            self._find_option_index(variable, others[0])
            matches = np.array([option == others[0] for option in options], dtype=float)
            return Truth(text, Column(variable.text, variable.column, matches))
        codes = {option: code for code, option in enumerate((*options, *others))}
        first, second = (
            Column(side.text, side.column, np.array([codes[o] for o in self._get_options(side)], dtype=float))
            for side in (variable, other)
        )
        return Truth(text, Comparison(text, first, "==", second, on_grid=True))

    def _convert_to_ranks(self, left: Node, right: Node) -> list[Node]:
        """Both sides as indices into one `Ordered` of texts; an empty list if they are not."""
        catalogues = [s for s in (left, right) if isinstance(s, Column) and self._holds_text(s)]
        if not catalogues or not all(
            isinstance(self._variables[min(c.columns)], Ordered) for c in catalogues
        ):
            return []
        ranks: list[Node] = []
        for side in (left, right):
            if isinstance(side, Text):
                ranks.append(Constant(side.text, self._find_option_index(catalogues[0], side.option)))
            elif isinstance(side, Column) and self._get_options(side) == self._get_options(catalogues[0]):
                ranks.append(Column(side.text, side.column))
        return ranks if len(ranks) == 2 else []

    def _find_option_index(self, variable: Column, option: Option) -> int:
        options = self._get_options(variable)
        if option not in options:
            hint = format_suggestion(str(option), [other for other in options if isinstance(other, str)])
            raise FormulaError(f"{variable.text} has no option {option!r}{hint}")
        return options.index(option)
