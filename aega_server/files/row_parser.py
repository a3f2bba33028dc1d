"""From the cells of one row to a point and its result."""

import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from aega_client.program.text import quote_text
from aega_core.problem.variables import Option, get_indexed_options
from aega_core.study.answers import STANDARD_ERROR, is_formula_failure
from aega_core.study.settings import Settings
from aega_server.files.cells import format_options, unescape_formulas
from aega_server.files.columns import ColumnMatcher, TableRow
from aega_server.files.decoding import normalize_text
from aega_server.files.number_format import NumberFormat

_MISSING_RESULT_TOKENS = ("", "failed", "error")
_BEGINS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d(?!\s*/)")  # "2 mm" does, and "1/s" does not
_OPEN_CELL = re.compile(r"[-–—?.]*|tb[dc]|to ?do|pending|running|open|later")
_UNAVAILABLE_CELL = re.compile(r"#?n/?a|null|none|#[a-z/0]+[!?]")
_LIST = re.compile(r"\s*\[(.*)\]\s*", re.DOTALL)


class UnknownOptionError(ValueError):
    """A cell that names none of a variable's options."""


class ParsedRow(NamedTuple):
    """The content of one row. NaN and None stand for what is missing.

    Attributes:
        errors: column index → why it is NaN in `x`. That is harmless if the variable is inactive.
        result: the value or the residuals.
    """

    x: list[float]
    errors: dict[int, ValueError]
    result: float | list[float] | None
    constraints: list[float]
    outputs: dict[str, float | list[float]]
    reason: str | None


class RowParser:
    """Reads one table's rows. `is_text` says that every cell is text, as in CSV."""

    def __init__(
        self, settings: Settings, columns: ColumnMatcher, number_format: NumberFormat, is_text: bool
    ) -> None:
        self._settings, self._columns = settings, columns
        self._number_format, self.is_text = number_format, is_text
        self._variable_parsers: dict[str, Callable[[Any], float]] = {
            name: self._make_option_parser(options)
            if (options := get_indexed_options(variable))
            else self._parse_finite
            for name, variable in settings.space.variables.items()
        }

    def parse_row(self, row: TableRow, failure: str | None = None) -> ParsedRow:
        """Read a row, or raise a ValueError. Of a known `failure`, only the point is read."""
        cells, columns = row.cells, self._columns
        reason_cell = str(cells.get(columns.reason) or "")
        reason = (unescape_formulas(reason_cell) if self.is_text else reason_cell) or failure
        x, errors = self._parse_point(cells)
        if failure:
            return ParsedRow(x, errors, None, [math.nan] * len(columns.constraints), {}, reason)
        result = (
            self._parse_column(columns.result_headers[0], cells, self._parse_result)
            if columns.result_headers
            else None
        )
        outputs = {
            name: output
            for header, name in columns.outputs.items()
            if header in cells
            and (output := self._parse_column(header, cells, self._parse_output)) is not None
        }
        standard_error = outputs.get(STANDARD_ERROR, 0.0)
        if isinstance(standard_error, list) or standard_error < 0:
            raise ValueError(f"{columns.standard_error} must be a number of at least 0, not {standard_error}")
        if not columns.result_headers and not _is_blank(cells.get(columns.value)):
            reason = None  # where a formula gives the value, a reason alone would mark a failure
        elif not columns.result_headers and reason and outputs and is_formula_failure(reason):
            reason = None  # this study's formulas may do better
        for header in columns.constraints:
            if _is_blank(cells[header]) and (result is not None or (outputs and not reason)):
                raise ValueError(f"{header} is missing, though the row has a value")
        constraints = [self._parse_column(header, cells, self.parse_number) for header in columns.constraints]
        return ParsedRow(x, errors, result, constraints, outputs, reason)

    def is_unit_row(self, row: TableRow) -> bool:
        """Whether the required cells are all text or empty, apart from a 1 for "no unit"."""
        text_columns, unity_columns = set(), set()
        for name in self._columns.required:
            for cell in row.cells[name] if isinstance(row.cells[name], list) else [row.cells[name]]:
                if (text := str(cell).strip()) == "1":
                    unity_columns.add(name)
                elif text and self._is_non_numeric(name, text):
                    text_columns.add(name)
                elif text:
                    return False
        return (
            bool(text_columns)
            and (not unity_columns or not text_columns.isdisjoint(self._variable_parsers))
            and unity_columns <= self._variable_parsers.keys()
        )

    def _is_non_numeric(self, name: str, text: str) -> bool:
        try:
            self._variable_parsers.get(name, self._parse_output)(text)
        except ValueError:
            return not _BEGINS_AS_NUMBER.match(text)
        return False

    def _parse_point(self, cells: dict[str, Any]) -> tuple[list[float], dict[int, ValueError]]:
        x, errors = [], {}
        for column, (name, parse) in enumerate(self._variable_parsers.items()):
            try:
                x.append(parse(cells[name]) if name in cells else self._settings.space.low[column])
            except ValueError as error:
                x.append(math.nan)
                errors[column] = ValueError("the cell is empty") if cells[name] in ("", None) else error
        return x, errors

    def _parse_column(self, header: str, cells: dict[str, Any], parse: Callable[[Any], Any]) -> Any:
        try:
            return parse(cells[header])
        except ValueError as error:
            raise ValueError(f"{header}: {error}") from None

    def parse_number(self, cell: Any) -> float:
        return math.nan if _is_blank(cell) else self._number_format.parse_cell(cell)

    def _parse_finite(self, cell: Any) -> float:
        if math.isnan(number := self._number_format.parse_cell(cell)):
            raise ValueError(f"{cell} is not a finite number")
        return number

    def _parse_result(self, cell: Any) -> float | list[float] | None:
        if not (count := self._settings.residuals):
            return None if math.isnan(number := self.parse_number(cell)) else number
        if (residuals := self._parse_output(cell)) is None:
            return None
        residuals = residuals if isinstance(residuals, list) else [residuals]
        if len(residuals) != count:
            raise ValueError(f"there are {len(residuals):,}, but the study has residuals = {count:,}")
        return residuals

    def _parse_output(self, cell: Any) -> float | list[float] | None:
        """A number, or a vector: from several columns, or from a list such as "[1, 2]" in one cell."""
        if isinstance(cell, str) and (list_match := _LIST.fullmatch(cell)):
            return [NumberFormat(".").parse_cell(part) for part in list_match[1].replace(",", " ").split()]
        if isinstance(cell, list):
            numbers = [self.parse_number(part) for part in cell]
            return None if numbers and all(map(math.isnan, numbers)) else numbers
        return None if math.isnan(number := self.parse_number(cell)) else number

    def _make_option_parser(self, options: Sequence[Option]) -> Callable[[Any], float]:
        spell: Callable[[Any], str] = str if self.is_text else json.dumps
        spellings = format_options(options) if self.is_text else map(json.dumps, options)
        exact = {spelling: index for index, spelling in enumerate(spellings)}
        return lambda cell: exact[key] if (key := spell(cell)) in exact else self._match_option(options, cell)

    def _match_option(self, options: Sequence[Option], cell: Any) -> int:
        """The index of the only option that `cell` spells in another way."""
        text = cell if isinstance(cell, str) else json.dumps(cell)
        try:
            number = self._number_format.parse_cell(cell)
        except ValueError:
            number = math.nan
        spellings = {normalize_text(text), normalize_text(unescape_formulas(text.strip()))}
        matches = [
            index
            for index, option in enumerate(options)
            if normalize_text(str(option)) in spellings
            or (option is None and spellings <= {"", "null"})
            or (type(option) in (int, float) and option == number)
        ]
        if len(matches) != 1:
            raise UnknownOptionError(
                f"{quote_text(text)} is not one of {quote_text(', '.join(map(str, options)))}"
            )
        return matches[0]


def is_open_cell(cell: Any, *, allow_unavailable: bool = True) -> bool:
    """Whether a cell is empty or a placeholder such as "pending", or with `allow_unavailable`, "#N/A"."""
    text = normalize_text(str(cell))
    return bool(_OPEN_CELL.fullmatch(text) or (allow_unavailable and _UNAVAILABLE_CELL.fullmatch(text)))


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in _MISSING_RESULT_TOKENS)
