"""A file of measurements: columns of numbers, with or without a header."""

import csv
import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from aega_client.program.text import quote_text, read_number
from aega_core.problem.spelling import format_suggestion
from aega_server.files.decoding import FileError, normalize_text, read_text
from aega_server.files.number_format import NumberFormat

_UNIT = re.compile(r"(?<!\s)\s*([(\[][^()\[\]]*[)\]]| / \S+)$")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eEdD][-+]?\d+)?")
_LINE = re.compile(r'(?m)^(?:(?<![^\n,;\t])"(?:[^"]|"")*"(?![^\n,;\t])|[^\n])*')
_COMMENT = ("#", "%", "!", "//")


class _MeasurementRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class MeasurementFile:
    """A table whose every row counts: one that cannot be read is an error, as residuals pair by position."""

    path: Path
    headers: list[str]
    rows: list[_MeasurementRow]
    number_format: NumberFormat

    @classmethod
    def read(cls, path: Path, decimal_comma: bool | None = None) -> Self:
        """Read the file, or raise a FileError that names the line and the cause."""
        try:
            lines = _split_lines(read_text(path))
        except OSError as error:
            raise FileError(path, None, f"cannot read the measurements: {error.strerror}") from None
        delimiter = _detect_delimiter([text for _, text in lines if not _is_comment(text)], decimal_comma)
        rows = [
            _MeasurementRow(number, _split_cells(path, number, text, delimiter)) for number, text in lines
        ]
        comments = {number for number, text in lines if _is_comment(text)}
        plain = [row for row in rows if row.line not in comments]
        start = _find_first_data_row(plain)
        if start is None:
            raise FileError(path, None, "there is no row of numbers")
        body, above = plain[start:], [row for row in rows if row.line < plain[start].line]
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        headers = _find_headers(above, width, comments)
        if not headers and start and delimiter != " " and len(plain[start - 1].cells) > 1:
            width = len(plain[start - 1].cells)  # too few headers, as when decimal commas split cells
        for row in itertools.takewhile(lambda row: row.cells != headers, reversed(above if headers else [])):
            if row.line not in comments and _get_numeric_fraction(row.cells):
                body.insert(0, row)  # a broken first row is data, not a comment
        body = [row for row in body if row.cells != headers]
        _check_rows(path, body, max(width, len(headers)), exact=delimiter == " ")
        if decimal_comma is not None:
            return cls(path, headers, body, NumberFormat(".,"[decimal_comma], True))
        is_ambiguous = delimiter == "," and not headers and all(_is_one_number(row.cells) for row in body)
        if is_ambiguous:
            raise FileError(path, body[0].line, "is this a decimal comma? Set decimal_comma, or add a header")
        cells = (cell for row in body for cell in row.cells)
        return cls(path, headers, body, NumberFormat.from_cells(cells, ".,"[delimiter == ";"]))

    @property
    def names(self) -> list[str]:
        """The headers without their units."""
        return [_UNIT.sub("", title) for title in self.headers]

    def get_column(self, column: str | int | None) -> list[float]:
        """The numbers under a header, or in a column counted from 1, or in the only one. A gap is NaN."""
        index = self._find_column(column)
        return [self._parse_cell(row, index) for row in self.rows]

    def _find_column(self, column: str | int | None) -> int:
        width = max(len(row.cells) for row in self.rows)
        if column is None and width > 1:
            raise FileError(self.path, None, f"there are {width} columns: say which with column")
        if not isinstance(column, str):
            if column is not None and not 1 <= column <= width:
                raise FileError(self.path, None, f"there is no column {column}: they count from 1 to {width}")
            return (column or 1) - 1
        spellings = list(enumerate(zip(self.headers, self.names, strict=True)))
        indices = [index for index, both in spellings if column in both]
        indices = indices or [
            index for index, both in spellings if normalize_text(column) in map(normalize_text, both)
        ]
        if len(indices) != 1:
            problem = "more than one column" if indices else "no column"
            hint = "" if indices else format_suggestion(column, self.names)
            raise FileError(self.path, None, f"{problem} is called {column}{hint}: give its number as column")
        return indices[0]

    def _parse_cell(self, row: _MeasurementRow, index: int) -> float:
        if index >= len(row.cells):  # any of its cells could be the one that is missing
            raise FileError(
                self.path, row.line, f"this row has no column {index + 1}: leave a gap as an empty cell"
            )
        cell = row.cells[index]
        try:
            number = self.number_format.parse_cell(cell) if cell else math.nan
        except ValueError as error:
            problem = re.sub("pass --decimal.*", "set decimal_comma to true or false", str(error))
            raise FileError(self.path, row.line, problem) from None
        if re.search(r"(?i)inf|∞|\*|\de", cell) and math.isnan(number):
            raise FileError(
                self.path, row.line, f"{quote_text(cell)} is not finite: correct it, or leave it empty"
            )
        return number


def _split_lines(text: str) -> list[tuple[int, str]]:
    """The lines that hold something, with their numbers. A cell in quotes may run over several."""
    lines, number = [], 1
    for line in _LINE.findall(re.sub(r"\r\n?", "\n", text)):
        if line.strip(" \t,;"):
            lines.append((number, line.replace("\n", " ")))
        number += line.count("\n") + 1
    return lines


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT) and not line.lstrip().startswith(
        ("#N/A", "#DIV", "#NUM", "#VALUE")
    )


def _detect_delimiter(lines: list[str], decimal_comma: bool | None) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    # A comma is a decimal mark between numbers that spaces separate, and under a single header.
    has_spaces = any(re.fullmatch(r"[-+\d.,eE]*\d +[-+]?\d[-+\d.,eE ]*", line) for line in unquoted)
    has_commas = [line for line in unquoted if "," in line]
    is_lone = all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line) for line in has_commas)
    if has_spaces or (is_lone and (decimal_comma or len(has_commas) < len(unquoted))):
        return " " if has_spaces else ";"
    return "," if has_commas else " "


def _split_cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    if _is_comment(line):  # NumPy and gnuplot put the header in a comment
        line = line.strip().lstrip("".join(_COMMENT))
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s[(\[][^()\[\]]*[)\]])?', line)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error as error:
        raise FileError(path, number, error) from None


def _find_first_data_row(rows: list[_MeasurementRow]) -> int | None:
    """Where the data begin: at a row of mostly numbers, or at rows with gaps and notes just above it."""
    fractions = [_get_numeric_fraction(row.cells) for row in rows]
    mostly = (index for index, fraction in enumerate(fractions) if fraction > 0.5)
    start = next(mostly, len(rows) - 1 if rows and fractions[-1] else None)
    while start and fractions[start - 1] and len(rows[start - 1].cells) == len(rows[start].cells):
        start -= 1
    return start


def _get_numeric_fraction(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(map(_is_number, filled)) / max(1, len(filled))


def _is_number(cell: str) -> bool:
    """In any spelling, "NA" too."""
    return bool(_NUMBER.fullmatch(cell)) or read_number(cell) is not None


def _is_one_number(cells: list[str]) -> bool:
    return len(cells) == 2 and "." not in "".join(cells) and cells[1][:1].isdigit()


def _find_headers(above: list[_MeasurementRow], width: int, comments: set[int]) -> list[str]:
    """The nearest row of the table's width, or the one over it if that is the header to a row of units."""
    candidates = [row for row in above if len(row.cells) >= width and not any(row.cells[width + 1 :])]
    candidates = [row for row in candidates if row.line not in comments] or candidates[-1:]
    if len(candidates) > 1 and width > 1 and candidates[-2].line + 1 == candidates[-1].line:
        upper, lower = (sum(map(bool, row.cells)) for row in candidates[-2:])
        if upper >= lower:
            return candidates[-2].cells
    return candidates[-1].cells if candidates else []


def _check_rows(path: Path, rows: list[_MeasurementRow], width: int, exact: bool) -> None:
    numeric = [index for index, cell in enumerate(rows[0].cells) if _is_number(cell)]
    for line, cells in rows:
        if any(cells[width:]) or (exact and len(cells) != width) or len(cells) <= max(numeric):
            raise FileError(path, line, f"this row has {len(cells)} cell(s), and the table has {width}")
        # Such as a row of totals, even if the formulas do not use its first column.
        if 0 in numeric and cells[0] and not _is_number(cells[0]):
            raise FileError(path, line, f"{quote_text(cells[0])} is not a number: correct or delete the row")
