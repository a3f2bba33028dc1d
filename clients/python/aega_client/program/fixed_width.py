"""Fixed-width fields that are so full that they touch: `   1.7001234.567`, or `   1.700********`."""

import re
from collections.abc import Iterable, Sequence

from aega_client.program.numerals import NumberNotation

_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}\.?")
_MERGED_FIELDS = re.compile(r"(?=.*\d)(?=.*(\*\*|\..*\.))[-+\d.eEdD*]+")
_is_number = NumberNotation().is_number


def has_merged_fields(token: str) -> bool:
    """Return whether `token` is several fields without a space between them."""
    return bool(_MERGED_FIELDS.fullmatch(token)) and not _DATE.fullmatch(token) and "..." not in token


def separate_merged_fields(lines: Sequence[str]) -> list[str]:
    """Return the lines, with merged fields split at the column boundaries of the neighbouring rows."""
    result = list(lines)
    _split_in_order(lines, result, range(len(lines)), is_downwards=True)
    _split_in_order(lines, result, reversed(range(len(lines))), is_downwards=False)
    return result


def _split_in_order(
    lines: Sequence[str], result: list[str], order: Iterable[int], is_downwards: bool
) -> None:
    reference, reference_count, borders = "", 0, set[str]()
    for index in order:
        line = lines[index].rstrip()
        if not line or result[index] is not lines[index]:
            continue
        # A line of stars is a row only below another row, and if it is not also the table's top border.
        is_stars, token_count = not line.strip("* "), len(line.split())
        may_be_row = not is_stars or (is_downwards and line not in borders)
        is_candidate = may_be_row and len(line) == len(reference) and token_count < reference_count
        if is_candidate and (separated := _split_like(line, reference)):
            result[index] = separated
            continue
        if is_stars:
            borders.add(line)
        reference, reference_count = line, token_count


def _split_like(line: str, reference: str) -> str | None:
    tokens = list(re.finditer(r"\S+", reference))
    ends = [token.end() for token in tokens]
    cells = [line[start:end].strip() for start, end in zip([0, *ends], ends, strict=False)]
    is_numeric = [_is_number(token[0]) for token in tokens]
    fits = all(cell and " " not in cell for cell in cells) and is_numeric == list(map(_is_number, cells))
    return " ".join(cells) if fits and 2 * sum(is_numeric) >= len(is_numeric) else None
