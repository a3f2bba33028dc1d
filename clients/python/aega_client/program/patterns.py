"""The numbers that a user's regular expression selects. A match never yields only part of a number."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from aega_client.errors import EvaluationFailed, NoAnswer
from aega_client.program.numerals import NumberNotation, split_tokens
from aega_client.program.text import quote_text

# How many characters on each side of a match are inspected. It keeps the work on a long line linear.
_CONTEXT_LENGTH = 400

_AFTER_SEPARATOR = re.compile(r"[ \t\n:=]*(.*)")
# A unit, a row of dots or an arrow may stand between a label and its number: "Mass (kg) ....: 2.5".
_AFTER_FILLER = re.compile(
    r"[ \t]*+(?:[(\[](?![-+.]*\d)[^\s()\[\]]++[)\]])?[ \t:=]*+"
    r"(?:\.(?: ?\.)+[ \t:=]++|-+>[ \t]*+)?(\(*+[-+−]?\.?\d.*)"
)
# Numbers in running text: as C and Fortran write them, as Nastran does, and with commas.
_NUMERAL = re.compile(
    r"(?i)(?:[-+−]|(?<!\d)–)?\.?\d+(?:\.\d+)*(?:\.#\w+|\.?[ed][-+−]?\d+|[-+]\d{3}(?![\d.]))?"
)
_SHORT_NUMERAL = re.compile(r"[-+−]?(?<![\d.])(?:\d+\.\d*|\.\d+)[-+]\d{1,3}(?!\.?\d)")
_COMMA_NUMERAL = re.compile(
    r"(?i)[-+−]?(?<!\d)(?<!\d[.,])(?:\d+(?:\.\d{3})*,\d+|\d{1,3}(?:,\d{3})+(?:\.\d+)?)"
    r"(?:[ed][-+]?\d+)?(?![.,]?\d)"
)
# What continues a number across a space or a symbol: 1.25 x 10^3, 1.25 E+03, 10**3, 1.25*^3.
DETACHED_EXPONENT = re.compile(
    r"(?<=[\d.])(?: ?[xX×*·⋅] ?10(?: ?(?:\^|\*\*) ?[({]?[-+−]?\d+[)}]?|[⁺⁻]?[⁰¹²³⁴-⁹]+|[-+−eE]\d+)"
    r"| [eED][-+]\d+|[ED] \d\d\b|(?:\*?\^|\*\*)[-+−]?\d+|[⁺⁻]?[⁰¹²³⁴-⁹]+)"
)
_COMPOUND_NUMERAL = re.compile(
    rf"(?<![\d.])\d[\d.]*+(?:{DETACHED_EXPONENT.pattern}| ?[-+] ?[\d.]+[ij]\b| (?:thousand|[mb]illion)\b)"
    r"|(?<![\w.])\d{1,3}(?:[ \xa0\u2009\u202f'’_]\d{3})+(?!\d)(?:\.\d+)?"
)
# Scale factors that are not also common units, as m, K, g and T are.
_SCALE_SUFFIX = re.compile(r"(?:[kMGuµμnpf]|(?i:meg))\b")
_SIGN_AFTER_GROUP = re.compile(r"\)(\\s\*)?(-|\\[-+]|\[[-+\\]+\])")
# What a program prints in place of a number that it cannot format, and the forms that it might have had.
_NOT_FINITE = re.compile(r"(?i)\*{3,}|[-+]?\b(?:nan|inf|infinity)\b")
_SUBSTITUTES = [space + number for space in ("", " ") for number in ("1.0", "1.0E+00", "1.0e+00", "1")]
_PATTERN_SYNTAX = re.compile(r"\\.|\[[^]]*\]|\(\?(:|P<\w+>|\w+\))")


class TrailingText(NamedTuple):
    """What follows a label, from its first token to the end of that line, and its offset in the output."""

    text: str
    start: int


def compile_pattern(key: str, pattern: str | None) -> re.Pattern[str] | None:
    """Compile the user's regular expression, or raise a ValueError that names `key`."""
    try:
        return None if pattern is None else re.compile(pattern, re.MULTILINE)
    except re.PatternError as error:
        raise ValueError(f"{key} is not a regular expression: {error}") from None


def find_last_match(pattern: re.Pattern[str], text: str) -> re.Match[str] | None:
    """Return the last match, if any. Raises NoAnswer as `check_no_skipped_number` does."""
    match = next(iter(deque(pattern.finditer(text), 1)), None)
    check_no_skipped_number(pattern, text, match.end() if match else 0)
    return match


def check_no_skipped_number(pattern: re.Pattern[str], text: str, start: int) -> None:
    """Raise NoAnswer if a line after offset `start` would match, but for stars or NaN in place of digits."""
    # Without a label, a pattern would find a number in any banner of stars.
    has_label = re.search(r"[^\W\d]|[=:]", _PATTERN_SYNTAX.sub(" ", pattern.pattern))
    for gap in _NOT_FINITE.finditer(text, start) if pattern.groups and has_label else ():
        context_start, context_end = _get_context(text, *gap.span())
        before, after = text[context_start : gap.start()], text[gap.end() : context_end]
        line = before + gap[0] + after
        if not pattern.search(line) and any(pattern.search(before + one + after) for one in _SUBSTITUTES):
            raise NoAnswer(f"the number in {quote_text(line.strip())} is not finite")


def extract_group_tokens(match: re.Match[str], numbers: NumberNotation) -> list[str]:
    """Return the tokens that the pattern's groups have captured."""
    tokens = []
    for group in range(1, match.re.groups + 1):
        if match[group] is not None:
            start, end = match.start(group), _find_number_end(match, group)
            if numbers.spice_suffixes and end >= match.end():
                suffix = re.match(r"[^\W\d_]*", match.string[end : end + _CONTEXT_LENGTH])
                end += suffix.end() if suffix else 0
            _check_number_is_whole(match, start, end)
            tokens += split_tokens(match.string[start:end])
    return tokens


def extract_trailing_text(match: re.Match[str], numbers: NumberNotation, count: int) -> TrailingText:
    """Return what follows the match of a label, of which `count` numbers will be read.

    Raises:
        EvaluationFailed: those numbers may belong to another label, or the last is part of a longer one.
    """
    output = match.string
    trailing = _AFTER_FILLER.match(output, match.end()) or _AFTER_SEPARATOR.match(output, match.end())
    assert trailing
    start = trailing.start(1)
    _check_label_precedes_number(match, trailing, numbers, count)
    if tokens := list(itertools.islice(re.finditer(r"\S+", trailing[1]), count)):
        _check_number_is_whole(match, start + tokens[-1].start(), start + tokens[-1].end())
    return TrailingText(trailing[1], start)


def _check_label_precedes_number(
    match: re.Match[str], trailing: re.Match[str], numbers: NumberNotation, count: int
) -> None:
    """Refuse "12.5 mass" before "-0.3 stress", and a title in a header: the next number is another's."""
    output = match.string
    separator = output[match.start() : trailing.start(1)].rstrip()
    if separator.endswith((":", "=", ">", "..")):
        return
    line_start = _get_context(output, *match.span())[0]
    before = [numbers.is_number(token) for token in split_tokens(output[line_start : match.start()]) if token]
    after = [numbers.is_number(token) for token in split_tokens(trailing[1][:_CONTEXT_LENGTH])]
    if not after[0]:
        return
    if "\n" in output[match.end() : trailing.start(1)]:
        is_ambiguous = any(before) or (bool(before) and sum(after) > count)
    else:
        is_ambiguous = bool(before) and before[0] and not after[-1]
    if is_ambiguous:
        context = " ".join(output[line_start : trailing.end()].split())
        raise EvaluationFailed(
            f"{quote_text(context)} does not show which number belongs to {quote_text(match[0])}: "
            rf"capture it with a group, such as '(\S+) {match.re.pattern}', or read a column"
        )


def _check_number_is_whole(match: re.Match[str], start: int, end: int) -> None:
    """Refuse the span if it cuts a number such as 12 345 or 4.7k that the pattern does not spell out."""
    output = match.string
    covered_start, covered_end = min(start, match.start()), max(end, match.end())
    if match.re.groups and end == covered_end and _SCALE_SUFFIX.match(output, end) and output[end - 1] != " ":
        raise EvaluationFailed(
            f"the pattern misses the suffix in {quote_text(output[start : end + 3].split()[0])}: "
            "set spice_suffixes, or add the suffix to the pattern if it is a unit"
        )
    # The search starts at the number itself, or a digit in the label would group with it: "Mode 1 200".
    search_start = start if covered_start < start else _get_context(output, start, start)[0]
    for number in _COMPOUND_NUMERAL.finditer(output, search_start, _get_context(output, end, end)[1]):
        if (
            number.start() < covered_start < number.end()
            or number.start() < end <= covered_end < number.end()
        ):
            raise EvaluationFailed(
                f"{quote_text(number[0])} may be one number, of which the pattern would read only a part: "
                "print it as one token, or match all of it and capture the part that you mean"
            )


def _find_number_end(match: re.Match[str], group: int) -> int:
    """Return the group's end, past the rest of a number that it stops short of: `[\\d.]+` misses `D+03`."""
    start, end = match.span(group)
    for number in _find_numerals(match, group):
        if number.start() < start < number.end():
            raise EvaluationFailed(f"the pattern misses the start of the number {quote_text(number[0])}")
        if start <= number.start() < end:
            end = max(end, number.end())
    return end


def _find_numerals(match: re.Match[str], group: int) -> Iterator[re.Match[str]]:
    """Yield each reading of the numbers around a group that the pattern itself does not rule out."""
    output, pattern, start = match.string, match.re.pattern, match.start(group)
    context = _get_context(output, *match.span(group))
    is_range = _SIGN_AFTER_GROUP.search(pattern)
    for number in _NUMERAL.finditer(output, *context):
        if not (is_range and number.start() == start - 1 > match.start() and number[0][0] == "-"):
            yield number
    if not is_range:
        yield from _SHORT_NUMERAL.finditer(output, *context)
    for number in _COMMA_NUMERAL.finditer(output, *context):
        # A pattern that spells out the comma and both its sides treats it as a separator.
        if not ("," in pattern and match.start() <= number.start() and number.end() <= match.end()):
            yield number


def _get_context(text: str, start: int, end: int) -> tuple[int, int]:
    """Extend a span to the ends of its line, but by at most `_CONTEXT_LENGTH` characters on each side."""
    lower, upper = max(0, start - _CONTEXT_LENGTH), min(len(text), end + _CONTEXT_LENGTH)
    line_end = text.find("\n", end, upper)
    return max(lower, text.rfind("\n", lower, start) + 1), upper if line_end < 0 else line_end
