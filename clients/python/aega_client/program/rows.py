"""The lines of a program's output as rows of cells, and what kind of line each is."""

import csv
import re
from collections.abc import Sequence

from aega_client.program.fixed_width import separate_merged_fields
from aega_client.program.numerals import NumberNotation, remove_vector_brackets, separate_adjacent_numbers
from aega_client.program.text import PAGE_BREAK

_SEPARATOR_LINE = re.compile(r"[-=_+|:\s]*")
_LOG_MESSAGE = re.compile(
    r"(?i)\bwarning\b|^\W*+(warn|error|note|notice|caution|info|debug)\s*+[:!\]]|^\s*+\*+\s*+error"
)
# Spaces separate these numbers, so a comma among them is a decimal mark, or is inside a complex number.
_SPACED_NUMBERS = re.compile(r"(?=.*\d\s+[-+.]*\d)(\S+\s)?[-+\d.,eEdD\s]*")


class LineClassifier:
    """Splits and classifies lines. Every `index` is that of a line."""

    def __init__(self, lines: Sequence[str], numbers: NumberNotation) -> None:
        self.lines, self.numbers = separate_merged_fields(lines), numbers

    def get_cells(self, index: int) -> list[str]:
        line = remove_vector_brackets(separate_adjacent_numbers(self.lines[index]))
        return split_cells(line, self.numbers.decimal_comma)

    def is_separator(self, index: int) -> bool:
        """Return whether the line is blank or a horizontal rule."""
        return bool(_SEPARATOR_LINE.fullmatch(self.lines[index]))

    def mentions_log_message(self, index: int) -> bool:
        return bool(_LOG_MESSAGE.search(self.lines[index]))

    def is_log_message(self, index: int) -> bool:
        """Return whether the line is a warning or the like, rather than a row with one appended."""
        return self.mentions_log_message(index) and not self.numbers.is_number(self.get_cells(index)[0])

    def is_numeric(self, cells: list[str]) -> bool:
        """Return whether at least half the cells are numbers or empty."""
        return 2 * sum(not cell or self.numbers.is_number(cell) for cell in cells) >= len(cells)

    def is_similar(self, first_row: list[str], cells: list[str]) -> bool:
        """Return whether `cells` has the shape of `first_row`. "Total" under a number does not."""
        is_number = self.numbers.is_number
        return (
            len(cells) == len(first_row)
            and (not cells[0] or is_number(cells[0]) == is_number(first_row[0]))
            and any(map(is_number, cells))
        )


def remove_page_headers(lines: Sequence[str]) -> list[str]:
    """Return the lines, with blanks for the headers that a table repeats after a page break."""
    result, seen, is_page_top = list[str](), set[str](), False
    is_numeric = LineClassifier([], NumberNotation()).is_numeric
    for line in lines:
        is_repeated = is_page_top and (not line.strip() or (line in seen and not is_numeric(line.split())))
        result.append("" if is_repeated else line)
        seen.add(line)
        is_page_top = is_repeated or line == PAGE_BREAK
    return result


def split_cells(line: str, decimal_comma: bool) -> list[str]:
    """Split a line at semicolons, bars or commas if it has any, and otherwise at white space."""
    line = line.strip().strip("|").strip()
    if len(line) > csv.field_size_limit():
        return re.split(r"[\s;|]+" if decimal_comma else r"[\s;|,]+", line)
    splits = [
        [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        for delimiter in (";|" if decimal_comma else ";|,")
        if delimiter in line and (delimiter != "," or not _SPACED_NUMBERS.fullmatch(line))
    ]
    if splits:
        cells = next((cells for cells in splits if any(map(NumberNotation().is_number, cells))), splits[0])
        return cells if any(cells) else []
    return [token.rstrip(",").strip('"') for token in line.split()]
