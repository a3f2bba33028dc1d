"""Excel and LibreOffice workbooks, through the libraries of the `workbooks` extra."""

import contextlib
import datetime
import importlib
import io
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from aega_client.program.text import quote_text
from aega_core.problem.spelling import format_suggestion
from aega_server.files.columns import ColumnMatcher
from aega_server.files.csv_grid import describe_missing_header
from aega_server.files.decoding import FileError
from aega_server.files.rows import HEADER_SEARCH_LINES, CellGrid
from aega_server.files.workbook_xml import SheetMetadata, is_percent_format, preprocess_workbook

# A zip archive, as .xlsx and .ods are, and the container of the old .xls.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SIGNATURES = (b"PK\x03\x04", _XLS_SIGNATURE)
_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT_LENGTH = 1_048_576, 16_384, 32_767
_COLUMN_WIDTH = 13

NumberedRows = list[tuple[int, list[Any]]]


def is_workbook(path: Path) -> bool:
    """Whether the file is one, whatever its name says. A pipe is left unread."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def read_workbook_grid(path: Path, columns: ColumnMatcher, sheet: str | None) -> tuple[str, CellGrid]:
    """The named sheet, or else the only visible one that has the study's columns: its name and table."""
    sheets = read_sheets(path, sheet)
    headers = {name: _find_header(rows, columns) for name, rows in sheets.items()}
    complete = [name for name, (match_count, _) in headers.items() if match_count == len(columns.required)]
    if len(complete) > 1:
        names = ", ".join(map(quote_text, complete))
        raise FileError(path, None, f"the sheets {names} all have the study's columns: pick one with --sheet")
    name = max(headers, key=lambda name: headers[name][0], default="")
    if not headers or not headers[name][0]:
        raise FileError(path, None, describe_missing_header(columns))
    rows, header_index = sheets[name], headers[name][1]

    line, header_cells = rows[header_index][0], _format_headers(rows[header_index][1])
    header_columns = [column for column, cell in enumerate(header_cells) if cell.strip()]

    def iterate_lines() -> Iterator[tuple[int, list[Any]]]:
        for line, row in rows[header_index + 1 :]:
            is_in_table = any(cell != "" for cell in row[: header_columns[-1] + 1])
            if is_in_table:
                yield line, [*map(_to_json_value, row), *[""] * (len(header_cells) - len(row))]

    return name, CellGrid(path, line, header_cells, iterate_lines)


def read_sheets(path: Path, sheet_name: str | None = None) -> dict[str, NumberedRows]:
    """The rows of the named sheet, or else of each visible one, by the sheet's name."""
    calamine = _import_library("python_calamine")
    try:
        content, sheets = preprocess_workbook(path.read_bytes())
    except ValueError as error:
        raise FileError(path, None, error) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet_name is not None and sheet_name not in book.sheet_names:
            hint = (
                format_suggestion(sheet_name, book.sheet_names)
                or f", only {quote_text(', '.join(book.sheet_names))}"
            )
            raise FileError(path, None, f"there is no sheet {quote_text(sheet_name)}{hint}")
        visible = (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
        names = (
            [sheet_name]
            if sheet_name
            else [s.name for s in book.sheets_metadata if (s.typ, s.visible) == visible]
        )
        if content.startswith(_XLS_SIGNATURE):
            sheets = _scan_xls(path, content)
        return {
            name: sheets.get(name, SheetMetadata()).annotate_rows(
                book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
            )
            for name in names
        }
    except calamine.PasswordError:
        raise FileError(path, None, "this workbook has a password: save a copy without one") from None
    except calamine.CalamineError as error:
        raise FileError(
            path, None, f"this is a damaged workbook, or another kind of archive ({error})"
        ) from None


def _scan_xls(path: Path, content: bytes) -> dict[str, SheetMetadata]:
    """The cells of an .xls file that have a percent format, which calamine does not report."""
    xlrd = _import_library("xlrd")
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError) as error:
        raise FileError(
            path, None, f"its number formats cannot be read ({error}): save it as .xlsx"
        ) from None
    percent_keys = {
        key for key, entry in book.format_map.items() if is_percent_format(entry.format_str or "")
    }
    return {
        sheet.name: SheetMetadata(
            percent_cells={
                (row + 1, column + 1): xlrd.cellname(row, column)
                for row in range(sheet.nrows)
                for column, cell in enumerate(sheet.row(row))
                if book.xf_list[cell.xf_index].format_key in percent_keys
            }
        )
        for sheet in book.sheets()
    }


def _find_header(rows: NumberedRows, columns: ColumnMatcher) -> tuple[int, int]:
    """The largest count of required columns in a row, and the index of the first such row."""
    match_counts = [
        columns.count_required(_format_headers(row)) for _, row in rows[:HEADER_SEARCH_LINES]
    ] or [0]
    return max(match_counts), match_counts.index(max(match_counts))


def _format_headers(row: list[Any]) -> list[str]:
    return [str(_to_json_value(cell)) for cell in row]


def _to_json_value(cell: Any) -> Any:
    """A cell as a value of JSON."""
    if type(cell) is float:  # and not a Percentage
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    return str(cell) if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) else cell


def write_workbook(file: IO[bytes], name: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Write rows one by one, as .xlsx. More than a sheet can hold go on to further sheets."""
    xlsxwriter = _import_library("xlsxwriter")
    if len(header) > _MAX_COLUMNS:
        raise ValueError(f"a workbook holds {_MAX_COLUMNS:,} columns, not {len(header):,}: write CSV")
    book = xlsxwriter.Workbook(file, {"constant_memory": True, "use_zip64": True})
    bold, rows = book.add_format({"bold": True}), iter(rows)
    try:
        first = list(itertools.islice(rows, 1))
        while first or not book.worksheets():
            sheet = book.add_worksheet(f"{name} {len(book.worksheets()) + 1}" if book.worksheets() else name)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(header) - 1, _COLUMN_WIDTH)
            sheet.set_row(0, None, bold)
            for row, cells in enumerate(
                itertools.chain([header], first, itertools.islice(rows, _MAX_ROWS - 2))
            ):
                for column, cell in enumerate(cells):
                    _write_cell(sheet, row, column, cell, header[column])
            first = list(itertools.islice(rows, 1))
    except BaseException:
        with contextlib.suppress(Exception):  # closing removes the library's scratch files
            book.close()
        raise
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None


class _FullPrecisionFloat(float):
    """A number that keeps the 17th digit, which the library's format would drop."""

    def __format__(self, format: str) -> str:
        return repr(float(self))


def _write_cell(sheet: Any, row: int, column: int, cell: Any, header: str) -> None:
    """Write each type with its own call, as the library's general one makes formulas and links of text."""
    if isinstance(cell, list):
        cell = json.dumps(cell)
        if len(cell) > _MAX_TEXT_LENGTH:
            raise ValueError(f"{header} has more numbers than a workbook's cell can hold: write CSV or JSON")
    if isinstance(cell, bool):
        sheet.write_boolean(row, column, cell)
    elif isinstance(cell, int | float) and math.isfinite(cell):
        sheet.write_number(row, column, _FullPrecisionFloat(cell) if isinstance(cell, float) else cell)
    elif isinstance(cell, str) and cell.startswith("<r>"):  # which it would take for its own markup
        sheet.write_rich_string(row, column, cell[0], cell[1], cell[2:_MAX_TEXT_LENGTH])
    elif cell:
        sheet.write_string(row, column, str(cell)[:_MAX_TEXT_LENGTH])


def _import_library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            "workbooks need the `workbooks` extra: run `pip install python-calamine xlsxwriter xlrd`, "
            "or use CSV"
        ) from None
