"""Finding the header and the delimiter of a text table."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aega_server.files.cells import unescape_formulas
from aega_server.files.columns import ColumnMatcher
from aega_server.files.decoding import FileError
from aega_server.files.rows import HEADER_SEARCH_LINES, CellGrid

_DELIMITERS = ",;\t| "
_SEARCHED_CHARACTERS = 1 << 18
_SPACE_BEFORE_UNIT = re.compile(r"(?<!\s)\s++(?=\(\S*\)|\[\S*\])")


def read_csv_grid(path: Path, text: str, columns: ColumnMatcher) -> CellGrid:
    """The table that starts at the line which best names the study's columns."""
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    skipped_lines, delimiter = _find_header(path, text, columns)

    def iterate_lines() -> Iterator[tuple[int, list[Any]]]:
        reader, line = _make_reader(text, skipped_lines, delimiter), skipped_lines + 1
        try:
            for cells in reader:
                yield line, cells
                line = skipped_lines + reader.line_num + 1
        except csv.Error as error:
            raise FileError(path, line, f"a quote is not closed where it should be ({error})") from None

    line, header = next(iterate_lines())

    def iterate_body() -> Iterator[tuple[int, list[Any]]]:
        return (entry for entry in iterate_lines() if entry[1] != header)

    return CellGrid(path, line, [unescape_formulas(cell) for cell in header], iterate_body, delimiter)


def _make_reader(text: str, skipped_lines: int, delimiter: str) -> Any:
    lines: Iterator[str] = itertools.islice(io.StringIO(text, newline=""), skipped_lines, None)
    if delimiter == " ":
        header = next(lines, "").removeprefix("#")  # as numpy.savetxt writes it
        header = _SPACE_BEFORE_UNIT.sub("", header).strip()
        lines = (line.lstrip().rstrip("\r\n").replace("\t", " ") for line in itertools.chain([header], lines))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(path: Path, text: str, columns: ColumnMatcher) -> tuple[int, str]:
    """The lines to skip and the delimiter that match the most of the required columns."""
    best, best_score, start = (0, ","), 0, text[:_SEARCHED_CHARACTERS]
    for skipped_lines, delimiter in itertools.product(range(HEADER_SEARCH_LINES), _DELIMITERS):
        try:
            cells: list[str] = next(_make_reader(start, skipped_lines, delimiter), [])
        except csv.Error:
            continue
        match_count = columns.count_required([unescape_formulas(cell) for cell in cells])
        if delimiter == " " and match_count < len(columns.required) and re.search("[,;|]", "".join(cells)):
            continue
        # A title such as "x y value of run 3" can name all the columns too, so spaces come last.
        score = 2 * match_count - (delimiter == " ") - (len(cells) < len(columns.required))
        if score > best_score:
            best, best_score = (skipped_lines, delimiter), score
        if score == 2 * len(columns.required):
            break
    if not best_score:
        raise FileError(path, None, describe_missing_header(columns))
    return best


def describe_missing_header(columns: ColumnMatcher) -> str:
    """The error message for a table in which no line names any column."""
    expected = ", ".join(columns.required)
    return f"no line is a header: add one with {expected}, or name the columns with --column NAME=TITLE"
