"""Numbers as programs print them: their notations, and how a line splits into tokens."""

import re
from dataclasses import dataclass

from aega_client.errors import EvaluationFailed
from aega_client.program.text import quote_text, read_number

# A no-break or thin space between digits groups thousands, so it does not separate tokens.
_SEPARATOR = re.compile(r"[,;]?(?!(?<=\d)[\xa0\u2009\u202f]\d)\s+|;")
# Full fixed-width fields leave no space before a minus sign: 1.0E+00-2.0E+00.
_ADJACENT_NUMBER = re.compile(r"(?i)(\.\d++(?:[ed][-+]\d++)?)(?=-\d*+\.\d)")
# Nastran drops the exponent's letter to fit eight columns. Only a decimal point tells that from a range.
_SHORT_REAL = re.compile(r"([-+−]?(?:\d+[.,]\d*|[.,]\d+))([-+]\d{1,3})")
_TWO_NUMBERS = re.compile(r"[-+]?[\d.]*\d\.?[-+–]\.?\d[\d.]*")
# OpenFOAM writes a vector as (1 2 3), and a list of them with its length first: 2((1 2 3) (4 5 6)).
_VECTOR = re.compile(r"\(\s*+[^\s(),;]++(?:\s++[^\s(),;]++)++\s*+\)")
_VECTOR_BRACKET = re.compile(r"(?<![^\s(])\d++\(|[()]")
# Letters after the scale factor are a unit. HSPICE's "a" and "x" count only in lower case: 5A is a current.
_SPICE_NUMBER = re.compile(r"([-+]?[\d.,]++)((?i:meg|mil|[tgkmuµμnpf])|[ax]$)?[^\W\d_]*")
_SPICE_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "x": 6, "k": 3, "": 0, "m": -3, "u": -6, "μ": -6}
_SPICE_EXPONENTS |= {"n": -9, "p": -12, "f": -15, "a": -18}
_METRES_PER_MIL = 25.4e-6


@dataclass(frozen=True)
class NumberNotation:
    """The notations that cannot be inferred from a program's output, so the user declares them."""

    decimal_comma: bool = False
    spice_suffixes: bool = False

    def is_number(self, token: str) -> bool:
        """Return whether `token` is a number with either decimal mark, finite or not."""
        return self._parse_with_mark(token, ".") is not None or self._parse_with_mark(token, ",") is not None

    def parse_number(self, token: str, subject: str = "the answer") -> float | None:
        """Return the number, NaN if it is not finite, or None if `token` is no number.

        Raises:
            EvaluationFailed: `token` is ambiguous, or needs an option that is not set.
        """
        number = self._parse_with_mark(token, "," if self.decimal_comma else ".")
        if number is not None:
            return number
        if _TWO_NUMBERS.fullmatch(token):
            problem = (
                "is not a number, and could be a range or two numbers: capture one with a pattern's group"
            )
        elif self.is_number(token) and self.decimal_comma:
            problem = "has a decimal point, but decimal_comma is set"
        elif self.is_number(token):
            problem = "seems to have a decimal comma: if so, set decimal_comma"
        elif (match := _SPICE_NUMBER.fullmatch(token)) and match[2] and match.end(2) == len(token):
            problem = "is not a number: if its suffix is a SPICE scale factor, set spice_suffixes"
        else:
            return None
        raise EvaluationFailed(f"{subject} {quote_text(token)} {problem}")

    def _parse_with_mark(self, token: str, decimal_mark: str) -> float | None:
        token, factor = token.strip(), 1.0
        if match := _SHORT_REAL.fullmatch(token):
            token = f"{match[1]}e{match[2]}"
        elif self.spice_suffixes and (match := _SPICE_NUMBER.fullmatch(token)):
            suffix = (match[2] or "").casefold()
            token = f"{match[1]}e{_SPICE_EXPONENTS.get(suffix, 0)}"
            factor = _METRES_PER_MIL if suffix == "mil" else 1.0
        number = read_number(token, decimal_mark)
        return None if number is None else factor * number


def split_tokens(text: str) -> list[str]:
    """Split `text` into tokens, one for each number."""
    tokens: list[str] = []
    for token in _SEPARATOR.split(remove_vector_brackets(text).strip().rstrip(",;")):
        # Commas separate numbers only where no other reading exists: between decimal points.
        parts = token.split(",")
        tokens += parts if all("." in part for part in parts) else [token]
    return tokens


def remove_vector_brackets(text: str) -> str:
    """Return `text` with spaces in place of parentheses, if it holds a vector of numbers such as (1 2 3)."""
    vectors = (vector[1:-1].split() for vector in _VECTOR.findall(text))
    has_vector = any(all(read_number(token) is not None for token in tokens) for tokens in vectors)
    return _VECTOR_BRACKET.sub(" ", text) if has_vector else text


def find_leading_vector(text: str) -> str | None:
    """Return the parenthesised vector, or list of vectors, with which `text` starts."""
    if not (opening := re.match(r"\d*+\(", text)):
        return None
    depth = 1
    for bracket in re.finditer(r"[()]", text[opening.end() :]):
        depth += 1 if bracket[0] == "(" else -1
        if not depth:
            vector = text[: opening.end() + bracket.end()]
            return vector if remove_vector_brackets(vector) != vector else None
    return None


def separate_adjacent_numbers(row: str) -> str:
    """Return a table's row with a space before each minus sign that touches the previous number."""
    return _ADJACENT_NUMBER.sub(r"\1 ", row)
