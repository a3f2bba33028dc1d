"""Cuts a formula into numbers, names, texts and signs."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j\b)?)
    |(?P<name>[^\W\d]\w*)
    |`(?P<quoted>[^`]+)`
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<sign>\*\*|//|<=|>=|==|!=|&&|\|\||[-+*/%^<>()\[\],:!≤≥≠×·−])""",
    re.VERBOSE,
)
_SPELLINGS = {
    **{"^": "**", "&&": "and", "||": "or", "!": "not"},
    **{"≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "·": "*", "−": "-"},
}
_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_HINTS = {
    "=": "write ==, <= or >= to compare, and no name in front of a formula",
    ".": "functions need no prefix such as np., and a name with a dot goes in `backticks`",
    "&": "write and",
    "|": "write or, or abs(…)",
    "²": "write ^2",
    "³": "write ^3",
    "{": "names need no braces",
    **dict.fromkeys("\"'`", "it is never closed"),
}
_POWERS = re.compile("[²³]")
_MAX_EXCERPT_LENGTH = 60


class FormulaError(ValueError):
    """A formula cannot be read, or has no result at some point."""


class Token(NamedTuple):
    """One word of a formula, which spans `start` to `end`. A `quoted` name stood in backticks."""

    kind: Literal["number", "name", "quoted", "text", "sign", "end"]
    word: str
    start: int
    end: int


def format_excerpt(text: str) -> str:
    """`text` on one line, short enough for a message."""
    line = " ".join(text.split())
    return line if len(line) <= _MAX_EXCERPT_LENGTH else f"{line[: _MAX_EXCERPT_LENGTH - 1]}…"


def tokenize_formula(formula: str, declared: Iterable[str]) -> list[Token]:
    """The tokens, and one for the end. `declared` names are whole even with a space or a hyphen in them."""
    non_identifiers = [
        name for name in declared if name[0].isalpha() and not name.isidentifier() and name in formula
    ]
    non_identifiers.sort(key=len, reverse=True)
    tokens, position = [], 0
    while position < len(formula):
        if formula[position].isspace():
            position += 1
            continue
        tokens.append(_read_token(formula, position, non_identifiers))
        position = tokens[-1].end
    return [*tokens, Token("end", "", position, position)]


def _read_token(formula: str, position: int, non_identifiers: list[str]) -> Token:
    for name in non_identifiers:
        end = position + len(name)
        if formula.startswith(name, position) and not re.fullmatch(r"\w\w", formula[end - 1 : end + 1]):
            return Token("quoted", name, position, end)
    match = _TOKEN.match(formula, position)
    if match is None:
        raise _create_character_error(formula, position)
    word = match[0]
    match match.lastgroup:
        case "number":
            return Token("number", word, position, match.end())
        case "quoted":
            return Token("quoted", word[1:-1], position, match.end())
        case "text":
            return Token("text", word[1:-1], position, match.end())
        case "name" if word not in _KEYWORDS:
            if power := _POWERS.search(word):
                raise _create_character_error(formula, position + power.start())
            return Token("name", word, position, match.end())
    return Token("sign", _SPELLINGS.get(word, word), position, match.end())


def _create_character_error(formula: str, position: int) -> FormulaError:
    hint = f": {_HINTS[formula[position]]}" if formula[position] in _HINTS else ""
    return FormulaError(f"cannot read {formula[position]!r} at character {position + 1}{hint}")


@contextlib.contextmanager
def label_errors(label: str, formula: str) -> Iterator[None]:
    """Turn a FormulaError into a ValueError that shows the formula."""
    try:
        yield
    except FormulaError as error:
        raise ValueError(f"{label} = {format_excerpt(formula)!r}: {error}") from None
