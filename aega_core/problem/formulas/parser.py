"""Reads a formula into its tree, by recursive descent. Signs bind as in Python, and ^ is a power."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from aega_core.problem.formulas.functions import FUNCTIONS
from aega_core.problem.formulas.logic import Branch, BranchedCondition, Condition, Junction, Negation, Truth
from aega_core.problem.formulas.names import NameResolver, Text
from aega_core.problem.formulas.nodes import (
    Call,
    Chain,
    Column,
    Concatenation,
    Constant,
    Element,
    Node,
    Scope,
    Slice,
)
from aega_core.problem.formulas.tokens import FormulaError, Token, format_excerpt, tokenize_formula

_MAX_NESTING = 30
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_MAX_INDEX = 10**9


def parse_formula(formula: str, names: NameResolver, constants: Scope) -> Node:
    """The tree of `formula`. Parts that use no variable or output are computed now, in `constants`.

    Raises:
        FormulaError: saying what cannot be read, and where.
    """
    with np.errstate(all="ignore"):
        return _Parser(formula, names, constants).parse_formula()


class _Parser:
    """One method per rule of the grammar, from the loosest binding to the tightest."""

    def __init__(self, formula: str, names: NameResolver, constants: Scope) -> None:
        self._formula, self._names, self._constants = formula, names, constants
        self._tokens = tokenize_formula(formula, names.declared)
        self._position = self._nesting = 0

    def parse_formula(self) -> Node:
        if not self._formula.strip():
            raise FormulaError("it is empty")
        node = self._require_number(self._parse_expression())
        if self._next.kind != "end":
            raise self._create_syntax_error()
        return node

    def _parse_expression(self) -> Node:
        start, then = self._next, self._parse_junction("or")
        if not self._accept_token("if"):
            return then
        condition = self._parse_junction("or")
        self._expect_token("else")
        return self._build_branch(start, condition, then, self._parse_nested(self._parse_expression))

    def _parse_junction(self, word: str) -> Node:
        start, parts = self._next, list[Node]()
        while not parts or self._accept_token(word):
            parts.append(self._parse_junction("and") if word == "or" else self._parse_negation())
        if len(parts) == 1:
            return parts[0]
        return Junction(
            self._get_text_since(start), [self._convert_to_condition(part) for part in parts], word == "and"
        )

    def _parse_negation(self) -> Node:
        start = self._next
        if self._accept_token("not"):
            condition = self._convert_to_condition(self._parse_nested(self._parse_negation))
            return Negation(self._get_text_since(start), condition)
        return self._parse_comparison()

    def _parse_comparison(self) -> Node:
        start, sides, signs = self._next, [self._parse_chain("+", "-")], []
        if word := self._accept_token("in", "not"):
            return self._parse_membership(start, sides[0], negated=word == "not")
        while sign := self._accept_token(*_COMPARISONS):
            signs.append(sign)
            sides.append(self._parse_chain("+", "-"))
        if not signs:
            return sides[0]
        text = self._get_text_since(start)
        pairs = zip(signs, itertools.pairwise(sides), strict=True)
        parts = [self._build_comparison(text, left, sign, right) for sign, (left, right) in pairs]
        return parts[0] if len(parts) == 1 else Junction(text, parts, every=True)

    def _build_comparison(self, text: str, left: Node, sign: str, right: Node) -> Condition:
        if sign == "!=":
            return Truth(text, Negation(text, self._names.build_comparison(text, left, "==", right)))
        if sign in (">", ">="):
            left, sign, right = right, sign.replace(">", "<"), left
        return self._names.build_comparison(text, left, sign, right)

    def _parse_membership(self, start: Token, item: Node, negated: bool) -> Node:
        if negated:
            self._expect_token("in")
        members = self._parse_items(")" if self._expect_token("[", "(") == "(" else "]")
        text = self._get_text_since(start)
        among = Junction(
            text, [self._build_comparison(text, item, "==", member) for member in members], every=False
        )
        return Truth(text, Negation(text, among)) if negated else among

    def _parse_chain(self, *allowed: str) -> Node:
        start, operands, signs = self._next, list[Node](), [""]
        while signs[-1] or not operands:
            operands.append(self._parse_chain("*", "/", "//", "%") if "+" in allowed else self._parse_unary())
            signs.append(self._accept_token(*allowed))
        if len(operands) == 1:
            return operands[0]
        return self._fold_constants(
            Chain(self._get_text_since(start), list(map(self._require_number, operands)), signs[1:-1])
        )

    def _parse_unary(self) -> Node:
        start = self._next
        if sign := self._accept_token("+", "-"):
            operand = self._require_number(self._parse_nested(self._parse_unary))
            return self._fold_constants(
                Chain(self._get_text_since(start), [Constant("0", 0), operand], [sign])
            )
        base = self._parse_subscript()
        if not self._accept_token("**"):
            return base
        operands = [self._require_number(base), self._require_number(self._parse_nested(self._parse_unary))]
        return self._fold_constants(Call(self._get_text_since(start), "pow", operands))

    def _parse_subscript(self) -> Node:
        start, node = self._next, self._parse_atom()
        while self._accept_token("["):
            bounds: list[Node | None] = []
            while not bounds or (len(bounds) < 3 and self._accept_token(":")):
                empty = self._next.kind == "sign" and self._next.word in (":", "]")
                bounds.append(
                    None if empty else self._require_number(self._parse_nested(self._parse_expression))
                )
            self._expect_token("]")
            text = self._get_text_since(start)
            if (
                isinstance(node, Column)
                and node.length
                and (selection := _select_columns(text, node, bounds))
            ):
                node = selection
                continue
            whole = self._require_number(node)
            if len(bounds) == 1 and bounds[0] is not None:
                node = self._fold_constants(Element(text, whole, bounds[0]))
            else:
                node = self._fold_constants(Slice(text, whole, _parse_slice(text, bounds)))
        return node

    def _parse_atom(self) -> Node:
        token = self._next
        if self._accept_token("("):
            node = self._parse_nested(self._parse_expression)
            self._expect_token(")")
            return node
        if self._accept_token("["):
            items = list(map(self._require_number, self._parse_items("]")))
            return self._fold_constants(Concatenation(self._get_text_since(token), items))
        if token.kind in ("sign", "end") and token.word != "if":
            raise self._create_syntax_error()
        self._position += 1
        if token.kind == "number":
            number = complex(token.word) if token.word.endswith("j") else float(token.word)
            if not np.isfinite(number):
                raise FormulaError(f"{format_excerpt(token.word)} is too large")
            return Constant(token.word, number)
        if token.kind == "text":
            return Text(self._get_text_since(token), token.word)
        if token.kind == "sign":
            self._expect_token("(")
        elif token.kind == "quoted" or not self._accept_token("("):
            return self._names.resolve_name(token.word, token.kind == "quoted")
        return self._parse_call(token)

    def _parse_call(self, token: Token) -> Node:
        name = token.word
        counts = {"where": (3, 3), "if": (3, 3), "all": (1, 1), "any": (1, 1)}.get(name)
        if counts is None and name not in FUNCTIONS:
            raise self._names.create_unknown_function_error(name)
        min_count, max_count = counts or (FUNCTIONS[name].min_arguments, FUNCTIONS[name].max_arguments)
        arguments, text = self._parse_items(")"), self._get_text_since(token)
        if not counts and FUNCTIONS[name].result_shape == "number" and max_count == 1 < len(arguments):
            arguments = [
                self._fold_constants(Concatenation(text, list(map(self._require_number, arguments))))
            ]
        if not min_count <= len(arguments) <= max_count:
            expected = (
                min_count
                if min_count == max_count
                else f"{min_count} or {max_count if max_count == min_count + 1 else 'more'}"
            )
            raise FormulaError(
                f"{name} takes {expected} argument{'s' * (max_count > 1)}, not {len(arguments)}"
            )
        if name in ("where", "if"):
            return self._build_branch(token, *arguments)
        if name in ("all", "any"):
            return Junction(text, [self._convert_to_condition(arguments[0])], every=name == "all", whole=True)
        return self._fold_constants(Call(text, name, list(map(self._require_number, arguments))))

    def _parse_items(self, closing: str) -> list[Node]:
        items = [self._parse_nested(self._parse_expression)]
        while self._expect_token(closing, ",") == "," and not self._accept_token(closing):
            items.append(self._parse_nested(self._parse_expression))
        return items

    def _build_branch(self, start: Token, condition: Node, then: Node, otherwise: Node) -> Node:
        text, test = self._get_text_since(start), self._convert_to_condition(condition)
        both = (then, otherwise)
        if all(isinstance(n, Condition) or n.text.lower() in ("true", "false") for n in both):
            return BranchedCondition(text, test, *map(self._convert_to_condition, both))
        return Branch(text, test, self._require_number(then), self._require_number(otherwise))

    def _require_number(self, node: Node) -> Node:
        return self._names.require_numeric(node)

    def _convert_to_condition(self, node: Node) -> Condition:
        return node if isinstance(node, Condition) else Truth(node.text, self._require_number(node))

    def _fold_constants(self, node: Node) -> Node:
        if node.columns or node.outputs:
            return node
        value = node.evaluate(self._constants)
        if not np.isfinite(node.drop_missing(value)).all():
            raise FormulaError(node.explain_non_finite(self._constants))
        return Constant(node.written, value, node.missing)

    def _parse_nested(self, constraint: Callable[[], Node]) -> Node:
        self._nesting += 1
        if self._nesting > _MAX_NESTING:
            raise FormulaError(f"it is nested more than {_MAX_NESTING} deep")
        node = constraint()
        self._nesting -= 1
        return node

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _accept_token(self, *signs: str) -> str:
        """Pass the next token if it is one of `signs`, and give it; otherwise give ""."""
        if self._next.kind != "sign" or self._next.word not in signs:
            return ""
        self._position += 1
        return self._tokens[self._position - 1].word

    def _expect_token(self, *signs: str) -> str:
        if sign := self._accept_token(*signs):
            return sign
        raise self._create_syntax_error(signs[0])

    def _get_text_since(self, start: Token) -> str:
        return self._formula[start.start : self._tokens[self._position - 1].end]

    def _create_syntax_error(self, expected: str = "") -> FormulaError:
        token, previous = self._next, self._tokens[self._position - 1]
        if token.kind == "end":
            return FormulaError(f"it ends too soon{f': {expected!r} is missing' if expected else ''}")
        hint = f": {expected!r} is missing" if expected else ""
        if token.word == "," and previous.kind == self._tokens[self._position + 1].kind == "number":
            hint = ": the decimal mark is a point"
        elif token.kind != "sign" or token.word == "(":
            hint = ": a sign such as * is missing"
            hint += ", or a name with a space needs `backticks`" * (token.kind == previous.kind == "name")
        return FormulaError(f"unexpected {format_excerpt(token.word)!r} at character {token.start + 1}{hint}")


def _select_columns(text: str, vector: Column, bounds: list[Any]) -> Column | None:
    """Elements of a vector of variables at fixed indices; None if the index is computed from the point."""
    assert isinstance(vector.column, list)
    columns, index = vector.column, bounds[0]
    if len(bounds) > 1 or index is None:
        part = _parse_slice(text, bounds)
        if columns[part] and (part.stop or 0) <= len(columns):
            return Column(text, columns[part], vector.numbers)
    elif not isinstance(index, Constant) or index.length or index.is_complex:
        return None
    elif index.number.item() in range(-len(columns), len(columns)):
        return Column(text, columns[int(index.number.item())], vector.numbers)
    raise FormulaError(f"{format_excerpt(text)} is not among the {len(columns)} elements, which count from 0")


def _parse_slice(text: str, bounds: list[Any]) -> slice:
    given = [bound for bound in bounds if bound is not None]
    whole = all(
        isinstance(b, Constant) and not b.length and b.number % 1 == 0 and abs(b.number) <= _MAX_INDEX
        for b in given
    )
    numbers = [None if bound is None else int(bound.number.item()) for bound in bounds] if whole else []
    if len(numbers) < 2 or numbers[2:] == [0]:
        raise FormulaError(f"{format_excerpt(text)} needs an index, or fixed whole numbers as in [2:10]")
    return slice(*numbers)
