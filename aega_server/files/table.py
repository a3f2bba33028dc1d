"""A table of earlier evaluations, read whole before any of it is used."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from aega_core.problem.variables import get_indexed_options
from aega_core.study.settings import Settings
from aega_server.files.cells import ColumnHeaders
from aega_server.files.columns import ColumnMatcher, TableRow
from aega_server.files.csv_grid import read_csv_grid
from aega_server.files.decoding import FileError, read_text
from aega_server.files.json_rows import is_json, iterate_json_rows
from aega_server.files.number_format import NumberFormat
from aega_server.files.row_parser import RowParser
from aega_server.files.runs import ImportedTable, RunCollector
from aega_server.files.workbook import is_workbook, read_workbook_grid


@dataclass(frozen=True)
class ImportOptions:
    """The options of `aega import` and `aega tell`.

    Attributes:
        value, columns: the file's header for the value, and for other columns by name.
        keep, ignore: the headers of columns to store as outputs, and of columns not to read.
        row_names: whether each row starts with a cell that has no header; None to detect it.
        empty: what a row with an empty result is; None to detect it.
    """

    encoding: str | None = None
    decimal_mark: str | None = None
    sheet: str | None = None
    value: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    keep: Sequence[str] = ()
    ignore: Sequence[str] = ()
    row_names: bool | None = None
    skip_outside: bool = False
    empty: Literal["failed", "skip"] | None = None


def read_table(path: Path, settings: Settings, options: ImportOptions | None = None) -> ImportedTable:
    """Read CSV, JSON or a workbook for a study, or raise a ValueError that names the line and the cause."""
    options = options or ImportOptions()
    value_override = {ColumnHeaders.from_settings(settings).value: options.value} if options.value else {}
    overrides = {**options.columns, **value_override}
    columns = ColumnMatcher(settings, overrides, options.keep, options.ignore)
    rows, parser, warnings = open_table(path, settings, columns, options)
    runs = RunCollector(path, settings, columns, parser, options.empty)
    for row in rows():
        try:
            runs.add_row(row)
        except ValueError as error:
            raise FileError(path, row.line, error) from None
    if unknown_status := runs.status_parser.find_unknown_status():
        raise FileError(path, *unknown_status)
    table = runs.build_table(options.skip_outside)
    if columns.unit_matches:
        pairs = ", ".join(f"{header} as {name}" for name, header in columns.unit_matches.items())
        warnings.append(f"Read {pairs}. No unit is converted.")
    if ignored := [
        header for header in columns.ignored if header and header not in runs.status_parser.parsed_headers
    ]:
        warnings.append(f"Ignored columns: {', '.join(ignored)}")
    return table._replace(warnings=warnings + table.warnings)


def open_table(
    path: Path, settings: Settings, columns: ColumnMatcher, options: ImportOptions
) -> tuple[Callable[[], Iterator[TableRow]], RowParser, list[str]]:
    """A function that iterates over the rows, the parser of their cells, and warnings."""
    rows, delimiter, warnings = _open_rows(path, columns, options)
    number_format = _detect_number_format(rows, settings, columns, options, delimiter)
    return rows, RowParser(settings, columns, number_format, bool(delimiter)), warnings


def _open_rows(
    path: Path, columns: ColumnMatcher, options: ImportOptions
) -> tuple[Callable[[], Iterator[TableRow]], str, list[str]]:
    """A function that iterates over the rows, the delimiter of a text table, and warnings."""
    if is_workbook(path):
        sheet, grid = read_workbook_grid(path, columns, options.sheet)
        return grid.make_row_iterator(columns, False), "", [f"Read the sheet {sheet}."]
    if options.sheet is not None:
        raise FileError(path, None, "this is no workbook, so it has no sheets: leave out --sheet")
    text = read_text(path, options.encoding)
    if is_json(path, text):
        return lambda: iterate_json_rows(path, text, columns), "", []
    grid = read_csv_grid(path, text, columns)
    return grid.make_row_iterator(columns, options.row_names), grid.delimiter, []


def _detect_number_format(
    rows: Callable[[], Iterator[TableRow]],
    settings: Settings,
    columns: ColumnMatcher,
    options: ImportOptions,
    delimiter: str,
) -> NumberFormat:
    if options.decimal_mark:
        return NumberFormat(options.decimal_mark, True)
    categorical = {
        name for name, variable in settings.space.variables.items() if get_indexed_options(variable)
    }
    cells = (row.cells.get(name) for row in rows() for name in columns.required if name not in categorical)
    parts = (part for cell in cells for part in (cell if isinstance(cell, list) else [cell]))
    return NumberFormat.from_cells(parts, ".,"[delimiter == ";"])
