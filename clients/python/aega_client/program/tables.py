"""Locating the tables in a program's output that have a given column.

A table is a run of lines with equally many cells, most of them numbers. Blank lines, log messages and
a repeated header do not end it. Where it is unclear whether other text ends it, reading it fails.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aega_client.errors import EvaluationFailed
from aega_client.program.fixed_width import has_merged_fields
from aega_client.program.patterns import DETACHED_EXPONENT
from aega_client.program.rows import LineClassifier, split_cells
from aega_client.program.text import quote_text, read_number

_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")
_COMMA_NUMBER = re.compile(r"(?i)\s*[-+]?\d+,\d+(e[-+]?\d+)?\s*")
# Rows after more lines of ordinary text than this belong to another table.
_MAX_INTERRUPTION_LINES = 20
_MAX_HEADER_LINES = 5
# Printed times and frequencies are rounded, so their steps agree only to this relative tolerance.
_STEP_TOLERANCE = 0.01


class Cell(NamedTuple):
    """A cell's text, and the index of its line."""

    line_index: int
    text: str


@dataclass
class TableColumn:
    """One column of one table.

    Attributes:
        row_length: how many cells each row of the table has.
        error: why the cells cannot be trusted. It is raised only if this table is the one to read.
        end_error: why there may be more cells than these.
    """

    cells: list[Cell]
    row_length: int
    error: str | None = None
    end_error: str | None = None

    def select_cells(self, row: int | None) -> list[Cell]:
        """Return all cells, or that of `row`, from 1 or from -1. Raises EvaluationFailed."""
        needs_end = row is None or not 0 < row <= len(self.cells)
        if error := self.error or (self.end_error if needs_end else None):
            raise EvaluationFailed(error)
        if row is None:
            return self.cells
        if abs(row) > len(self.cells):
            raise EvaluationFailed(f"the table has {len(self.cells)} row(s), so no row {row}")
        return [self.cells[row - (row > 0)]]


def find_table_columns(
    rows: LineClassifier, column: int | str, anchors: Sequence[int] | None
) -> list[TableColumn]:
    """Return the column from each table that qualifies, in order. Raises EvaluationFailed if none does.

    Args:
        column: its title, or its number from 1.
        anchors: the indices of the lines on which a pattern's matches end. The first table below each
            qualifies. With None, every table that has the column does.
    """
    if isinstance(column, str):
        headers = _find_headers(rows, column)
        starts = {header.line_index: header for header in headers}
        tables = _TableScanner(rows, {*starts, *(anchors or ())})
        if anchors is not None:
            headers = _select_headers(headers, anchors)
        found = [tables.scan_header(header) for header in headers if header.line_index >= tables.end_index]
        error = f"no table has a column {quote_text(column)}"
    else:
        tables = _TableScanner(rows, set(anchors or ()))
        found = list(tables.scan_below(anchors, column - 1) if anchors else tables.scan_all(column - 1))
        error = f"no table{' below the match' if anchors else ''} has a column {column}"
    if not found:
        raise EvaluationFailed(error)
    return found


class _Header(NamedTuple):
    """A line with the sought title, above the row `row_index`. `column_index` is None if it is ambiguous."""

    line_index: int
    row_index: int
    column_index: int | None
    title: str


def _find_headers(rows: LineClassifier, title: str) -> list[_Header]:
    headers = []
    for index, line in enumerate(rows.lines):
        if title.casefold() not in line.casefold() or (row_index := _find_row_below(rows, index)) is None:
            continue
        row = rows.get_cells(row_index)
        if _is_prose(rows, rows.get_cells(index), row) or line.lstrip().casefold().startswith("warning"):
            continue
        text, column_indices = line.strip().lstrip("#%").strip(), list[int | None]()
        # Titles that contain spaces are separated by more than one.
        for titles in (split_cells(text, False), re.split(r"\s{2,}|\t", text)):
            indices = _find_title(title, titles)
            is_single_column = len(titles) == 1 and _COMMA_NUMBER.fullmatch(rows.lines[row_index])
            if len(indices) == 1 and (is_single_column or len(titles) == len(row)):
                column_indices.insert(0, indices[0])
                break
            column_indices += [None] if indices else []
        if column_indices:
            headers.append(_Header(index, row_index, column_indices[0], title))
    return [header for header in headers if header.column_index is not None] or headers


def _select_headers(headers: list[_Header], anchors: Sequence[int]) -> list[_Header]:
    """Return the first header at or below each anchor, or none if the last anchor has none."""
    selected, remaining = list[_Header](), iter(headers)
    for anchor in anchors:
        if not selected or selected[-1].line_index < anchor:
            if not (header := next((one for one in remaining if one.line_index >= anchor), None)):
                return []
            selected.append(header)
    return selected


def _find_row_below(rows: LineClassifier, header_index: int) -> int | None:
    """Return the index of the first row under a header, past separators, log messages and a line of units."""
    below = range(header_index + 1, len(rows.lines))
    indices = (index for index in below if not rows.is_separator(index) and not rows.is_log_message(index))
    for _, index in zip(range(2), indices, strict=False):
        if any(map(rows.numbers.is_number, rows.get_cells(index))):
            return index
    return None


def _is_prose(rows: LineClassifier, header: list[str], row: list[str]) -> bool:
    """Return whether `header` is a statement such as "Total time (s) = 0.1", above another in a summary."""
    is_number = rows.numbers.is_number
    has_statement = any(is_number(cell) or cell.endswith(("=", ":")) for cell in header)
    return "=" in row or (has_statement and not all(map(is_number, row)))


def _find_title(title: str, titles: list[str]) -> list[int]:
    exact = [index for index, written in enumerate(titles) if written.strip('"') == title]
    return exact or [
        index
        for index, written in enumerate(titles)
        if title.casefold() in (written.casefold(), _UNIT.sub("", written).rstrip().casefold())
    ]


class _TableScanner:
    """Reads tables from the top of the output down.

    Args:
        anchors: the indices of the lines that introduce a table.

    Attributes:
        end_index: the index of the line after the last row that has been read.
    """

    def __init__(self, rows: LineClassifier, anchors: Collection[int]) -> None:
        self._rows, self._anchors, self.end_index = rows, anchors, 0

    def scan_all(self, column_index: int) -> Iterator[TableColumn]:
        interrupted: TableColumn | None = None
        while (start := self._find_start(self.end_index, column_index)) is not None:
            table = self._scan_table(start, column_index)
            if interrupted:  # up to the next rows of its shape, these may be fragments of that table
                table.error = interrupted.end_error
            if not interrupted or table.row_length == interrupted.row_length:
                interrupted = table if table.end_error else None
            yield table

    def scan_below(self, anchors: Sequence[int], column_index: int) -> list[TableColumn]:
        """Return the first table below each anchor, or none if the last anchor has none."""
        tables = []
        for anchor in anchors:
            # An anchor among a table's rows is a repeated header, unless it is a row itself.
            if anchor >= self.end_index or self._rows.is_numeric(self._rows.get_cells(anchor)):
                if (start := self._find_start(anchor + 1, column_index)) is None:
                    return []
                tables.append(self._scan_table(start, column_index))
        return tables

    def scan_header(self, header: _Header) -> TableColumn:
        if header.column_index is not None:
            return self._scan_table(header.row_index, header.column_index)
        titles = quote_text(self._rows.lines[header.line_index].strip())
        return TableColumn(
            [], 0, f"the titles {titles} do not show which column is {header.title}: give its number"
        )

    def _find_start(self, start: int, column_index: int) -> int | None:
        rows = self._rows
        for index in range(start, len(rows.lines)):
            cells = rows.get_cells(index)
            is_row = column_index < len(cells) and rows.is_numeric(cells) and not rows.is_log_message(index)
            if is_row and any(map(rows.numbers.is_number, (cells[0], cells[column_index]))):
                return index
        return None

    def _scan_table(self, start: int, column_index: int) -> TableColumn:
        rows, first_row = self._rows, self._rows.get_cells(start)
        table = TableColumn([Cell(start, first_row[column_index])], len(first_row))
        index = start + 1
        while index < len(rows.lines):
            cells = rows.get_cells(index)
            if len(first_row) == 1 and _COMMA_NUMBER.fullmatch(rows.lines[index]):
                cells = [rows.lines[index].strip()]  # a decimal comma, which parsing the cell reports
            if cells and rows.is_similar(first_row, cells):
                table.cells.append(Cell(index, cells[column_index]))
            elif cells:
                if (resume_index := self._skip_interruption(table, first_row, index)) is None:
                    break
                index = resume_index - 1
            index += 1
        self.end_index = table.cells[-1].line_index + 1
        table.error = table.error or self._find_malformed_cell(table, column_index)
        return table

    def _skip_interruption(self, table: TableColumn, first_row: list[str], start: int) -> int | None:
        """Return the index at which the rows resume after the text at `start`, or None if the table ends.

        Sets the table's `end_error` if the text may or may not be its end.
        """
        rows, last_index = self._rows, table.cells[-1].line_index
        resume_index = self._find_similar_row(first_row, start)
        if last_index == start - 1 and self._is_broken_row(start, first_row, resume_index == start + 1):
            table.end_error = (
                f"the row {quote_text(rows.lines[start].strip())} has {len(rows.get_cells(start))} cell(s), "
                f"and does not fit the rows of {len(first_row)} above it"
            )
            return None
        if resume_index is None:
            return None
        trend = self._compare_first_column(table, resume_index)
        gap = [index for index in range(start, resume_index) if not rows.is_separator(index)]
        text = [index for index in gap if not self._is_skippable_message(index, len(first_row))]
        header_start = max(0, table.cells[0].line_index - _MAX_HEADER_LINES)
        header = set(rows.lines[header_start : table.cells[0].line_index])
        if gap and not text and not trend.restarts:
            return resume_index
        if trend.continues and all(rows.lines[index] in header for index in text):
            return resume_index
        if any(index in self._anchors for index in text) or (trend.restarts and (text or not gap)):
            return None
        is_embedded = all(line.strip() for line in rows.lines[last_index:resume_index])
        has_header = bool(text) and len(rows.get_cells(text[-1])) == len(first_row) > 1
        messages = [index for index in gap if rows.mentions_log_message(index)]
        if messages or trend.has_equal_step or (is_embedded and (trend.continues or not has_header)):
            index = (messages or gap or [start])[0]
            table.end_error = (
                f"line {index + 1}, {quote_text(rows.lines[index].strip())}, interrupts the table, so the "
                "rows below it may or may not belong to it: match the rows with a pattern and all = true"
            )
        return None

    def _find_similar_row(self, first_row: list[str], start: int) -> int | None:
        rows, text_line_count = self._rows, 0
        for index in range(start + 1, len(rows.lines)):
            if not (cells := rows.get_cells(index)):
                continue
            if rows.is_similar(first_row, cells) and rows.is_numeric(cells):
                return index
            text_line_count += not rows.is_log_message(index)
            if text_line_count > _MAX_INTERRUPTION_LINES or all(map(rows.numbers.is_number, cells)):
                break
        return None

    def _is_skippable_message(self, index: int, row_length: int) -> bool:
        """A message without its own line end has swallowed the next row: "WARNING: cutback3 0.5"."""
        ending = self._rows.get_cells(index)[-row_length:]
        may_hold_row = len(ending) == row_length and all(cell[-1:].isdigit() for cell in ending)
        return self._rows.is_log_message(index) and not may_hold_row

    def _is_broken_row(self, index: int, first_row: list[str], is_followed_by_row: bool) -> bool:
        """Return whether the line is a row with a missing, extra or damaged cell."""
        cells, is_number = self._rows.get_cells(index), self._rows.numbers.is_number
        if self._rows.is_log_message(index):
            return False
        is_wide = min(len(cells), len(first_row)) > 1
        is_delimited = is_wide and len(cells) != len(self._rows.lines[index].split())
        if all(map(is_number, cells[: len(first_row)] if is_wide else cells)):
            return is_followed_by_row or is_wide
        if is_number(cells[0]) and self._rows.mentions_log_message(index):
            return True
        return is_delimited and is_followed_by_row and any(map(is_number, cells))

    def _compare_first_column(self, table: TableColumn, resume_index: int) -> _Trend:
        indices = [cell.line_index for cell in (table.cells[0], *table.cells[-2:])]
        keys = [read_number(self._rows.get_cells(index)[0]) for index in (*indices, resume_index)]
        first, previous, last, resumed = (math.nan if key is None else key for key in (keys[0], *keys[-3:]))
        if table.row_length == 1:  # the column holds results, not a time or an index
            return _Trend(restarts=False, continues=False, has_equal_step=False)
        if len(table.cells) == 1:
            return _Trend(restarts=resumed == first, continues=False, has_equal_step=False)
        step = last - previous
        continues = step * (last - first) > 0 and step * (resumed - last) > 0
        has_equal_step = continues and math.isclose(resumed - last, step, rel_tol=_STEP_TOLERANCE)
        return _Trend(resumed == first, continues, has_equal_step)

    def _find_malformed_cell(self, table: TableColumn, column_index: int) -> str | None:
        """Describe a cell that shifts the column, hides a row at either end, or is only part of a number."""
        rows, start, last = self._rows, table.cells[0].line_index, table.cells[-1].line_index
        row_indices = {cell.line_index for cell in table.cells}
        for index in sorted({max(start - 1, 0), *row_indices, min(last + 1, len(rows.lines) - 1)}):
            cells, is_row, line = rows.get_cells(index), index in row_indices, rows.lines[index].strip()
            merged = [
                cell for cell in (cells[: column_index + 1] if is_row else cells) if has_merged_fields(cell)
            ]
            if merged and (is_row or rows.is_numeric(["0" if has_merged_fields(c) else c for c in cells])):
                cause = (
                    "has stars for a number too wide for its field"
                    if "*" in merged[0]
                    else "has run together"
                )
                return f"the row {quote_text(line)} {cause}, and no row beside it shows its columns"
            if is_row and DETACHED_EXPONENT.search(line) and not all(map(rows.numbers.is_number, cells)):
                return f"the row {quote_text(line)} has a number with a detached exponent: print it as 1.25e3"
        has_csv_header = start > 0 and "," in rows.lines[start - 1]
        has_commas = all(_COMMA_NUMBER.fullmatch(rows.lines[index]) for index in row_indices)
        if has_commas and not rows.numbers.decimal_comma and not has_csv_header:
            return (
                f"{quote_text(rows.lines[start])} may have a decimal comma: set decimal_comma, or add titles"
            )
        return None


class _Trend(NamedTuple):
    """How a table's first column, such as a time, relates to its value in the row after an interruption."""

    restarts: bool
    continues: bool
    has_equal_step: bool
