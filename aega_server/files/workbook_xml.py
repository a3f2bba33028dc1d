"""A scan of a workbook's XML, for what calamine does not report.

Calamine fills the whole rectangle around the cells, reads a formula that was never calculated as an empty
cell or a zero, and drops number formats. So the XML is scanned first, and wide gaps are closed in a copy.
"""

import html
import io
import itertools
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self
from xml.etree import ElementTree

# The limit on the area of a sheet's rectangle, in cells: a base, and an allowance per filled cell.
_BASE_AREA_LIMIT, _AREA_LIMIT_PER_CELL = 2_000_000, 20
_MAX_EMPTY_ROWS = 100

_ROW = re.compile(rb'(<(?:\w+:)?row\b[^>]*?)\sr="\d+"')
_CELL = re.compile(rb'(<(?:\w+:)?c\b[^>]*?\sr=")([A-Z]+)(\d+)("[^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)', re.DOTALL)
_FORMULA, _VALUE = re.compile(rb"<(?:\w+:)?f[\s>/]"), re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_ODS_TABLE = re.compile(rb"<table:table\s[^>]*(?<!/)>.*?</table:table>", re.DOTALL)
_ODS_ROW = re.compile(rb"<table:table-row\b([^>]*?)(?:/>|>(.*?)</table:table-row>)", re.DOTALL)
_ODS_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b([^>]*)>")
_STYLE_INDEX = re.compile(rb'\ss="(\d+)"')
_BUILTIN_PERCENT_FORMATS = ("9", "10")
# In a number format, a percent sign that is quoted or escaped does not multiply by 100.
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_REPEATS = re.compile(rb'(number-(?:rows|columns)-repeated=")(\d+)')


class UncalculatedFormula(str):
    """A formula without a result. The text is its cell's name."""


class Percentage(float):
    """A number that its cell shows multiplied by 100, as 0.88 is shown as 88%."""

    cell_name: str

    def __new__(cls, fraction: float, cell_name: str) -> Self:
        percentage = super().__new__(cls, fraction)
        percentage.cell_name = cell_name
        return percentage

    def describe_ambiguity(self, column: str) -> str:
        """The error message for this cell, where it may have been meant as a plain number."""
        return (
            f"{column}: the cell {self.cell_name} shows {100 * self:.12g}%, which may mean {100 * self:.12g} "
            f"or {self:.12g}: format it as a plain number, and enter the one that is meant"
        )


@dataclass
class SheetMetadata:
    """What calamine does not report. Rows and columns count from 1, as they are in the copy.

    Attributes:
        lines: a row → its number in the original, where that differs from there on.
        percent_cells: (row, column) → the name of a cell that has a percent format.
    """

    lines: dict[int, int] = field(default_factory=dict)
    uncalculated: dict[tuple[int, int], UncalculatedFormula] = field(default_factory=dict)
    percent_cells: dict[tuple[int, int], str] = field(default_factory=dict)

    def annotate_rows(self, cells: list[list[Any]]) -> list[tuple[int, list[Any]]]:
        """Calamine's rows with the marked cells in them, each with its line number."""
        for (row, column), cell_name in self.percent_cells.items():
            entries = cells[row - 1] if row <= len(cells) else []
            if column <= len(entries) and type(entries[column - 1]) in (int, float):
                entries[column - 1] = Percentage(entries[column - 1], cell_name)
        for (row, column), formula in self.uncalculated.items():
            cells += ([] for _ in range(row - len(cells)))
            cells[row - 1] += [""] * (column - len(cells[row - 1]))
            cells[row - 1][column - 1] = formula
        numbered, line = [], 0
        for row, entries in enumerate(cells, 1):
            numbered.append((line := self.lines.get(row, line + 1), entries))
        return numbered


def preprocess_workbook(content: bytes) -> tuple[bytes, dict[str, SheetMetadata]]:
    """A workbook for calamine to read, and its sheets by name. Other kinds of file pass as they are.

    Raises:
        ValueError: a sheet's cells are scattered too widely.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            changed: dict[str, bytes] = {}
            sheets = (_scan_ods if "content.xml" in archive.namelist() else _scan_xlsx)(archive, changed)
            if not changed:
                return content, sheets
            with zipfile.ZipFile(copy := io.BytesIO(), "w") as compact:
                for name in archive.namelist():
                    compact.writestr(name, changed.get(name) or archive.read(name))
            return copy.getvalue(), sheets
    except zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, ElementTree.ParseError:
        return content, {}  # calamine says what is wrong


def _scan_xlsx(archive: zipfile.ZipFile, changed: dict[str, bytes]) -> dict[str, SheetMetadata]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
    # A script that writes formulas asks for this, and gives them 0 meanwhile.
    is_stale = any(element.get("fullCalcOnLoad") in ("1", "true") for element in book.iterfind("{*}calcPr"))
    sheets, percent_styles = {}, _find_percent_styles(archive)
    for entry in book.iterfind("{*}sheets/{*}sheet"):
        part = next((parts[value] for key, value in entry.items() if key.endswith("}id")), "")
        if part.endswith(".xml"):
            sheets[entry.get("name", "")], compact = _scan_xlsx_sheet(
                archive.read(part), is_stale, percent_styles
            )
            changed |= {part: compact} if compact else {}
    return sheets


def is_percent_format(format_code: str) -> bool:
    """Whether a number format multiplies by 100."""
    return "%" in _FORMAT_LITERAL.sub("", format_code)


def _find_percent_styles(archive: zipfile.ZipFile) -> set[int]:
    """The indices of the cell styles whose number format multiplies by 100."""
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    is_percent = dict.fromkeys(_BUILTIN_PERCENT_FORMATS, True) | {
        entry.get("numFmtId", ""): is_percent_format(entry.get("formatCode", ""))
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {index for index, style in cell_styles if is_percent.get(style.get("numFmtId", ""))}


def _scan_xlsx_sheet(
    xml: bytes, is_stale: bool, percent_styles: set[int]
) -> tuple[SheetMetadata, bytes | None]:
    lines, letters, count, formulas = set[int](), set[bytes](), 0, []
    percentages = []
    for cell in _CELL.finditer(xml):
        if cell[5]:
            lines.add(int(cell[3]))
            letters.add(cell[2])
            count += 1
            if _FORMULA.search(cell[5]) and _lacks_result(cell, is_stale):
                formulas.append((int(cell[3]), cell[2]))
            if (
                percent_styles
                and (style := _STYLE_INDEX.search(cell[1] + cell[4]))
                and int(style[1]) in percent_styles
            ):
                percentages.append((int(cell[3]), cell[2]))
    rows, columns = {line: line for line in lines}, {name: _parse_column_letters(name) for name in letters}
    max_area, compact = _BASE_AREA_LIMIT + _AREA_LIMIT_PER_CELL * count, None
    if max(lines, default=0) * max(columns.values(), default=0) > max_area:
        if len(rows) * len(columns) > max_area:
            raise ValueError("a sheet's cells are scattered too widely: copy the table to a new workbook")
        rows = {line: row for row, line in enumerate(sorted(lines), 1)}
        columns = {name: column for column, name in enumerate(sorted(letters, key=_parse_column_letters), 1)}

        def move_cell(cell: re.Match[bytes]) -> bytes:
            if not cell[5]:
                return b""
            position = f"{_format_column_letters(columns[cell[2]])}{rows[int(cell[3])]}"
            return cell[1] + position.encode() + xml[cell.start(4) : cell.end()]

        compact = _ROW.sub(rb"\1", _CELL.sub(move_cell, xml))
    marks = {
        (rows[line], columns[name]): UncalculatedFormula(f"{name.decode()}{line}") for line, name in formulas
    }
    percent_cells = {(rows[line], columns[name]): f"{name.decode()}{line}" for line, name in percentages}
    return SheetMetadata({row: line for line, row in rows.items() if compact}, marks, percent_cells), compact


def _lacks_result(cell: re.Match[bytes], is_stale: bool) -> bool:
    if value := _VALUE.search(cell[5]):
        return is_stale and value[1] == b"0"
    return b't="str"' not in cell[0]  # which has given empty text


def _scan_ods(archive: zipfile.ZipFile, changed: dict[str, bytes]) -> dict[str, SheetMetadata]:
    sheets = {}

    def scan_table(match: re.Match[bytes]) -> bytes:
        name = re.search(rb'table:name="([^"]*)"', match[0])
        sheets[html.unescape(name[1].decode() if name else "")] = sheet = SheetMetadata()
        return _ODS_ROW.sub(_make_ods_row_compactor(sheet), match[0])

    if (compact := _ODS_TABLE.sub(scan_table, xml := archive.read("content.xml"))) != xml:
        changed["content.xml"] = compact
    return sheets


def _make_ods_row_compactor(sheet: SheetMetadata) -> Callable[[re.Match[bytes]], bytes]:
    """A function of each row in turn, which makes a long run of empty ones a single row."""
    line = row = 1

    def compact_row(match: re.Match[bytes]) -> bytes:
        nonlocal line, row
        repeats, cells, column = _get_repeat_count(match[1]), match[2] or b"", 1
        for cell in (
            _ODS_CELL.finditer(cells) if b"table:formula=" in cells or b'"percentage"' in cells else ()
        ):
            if b"table:formula=" in cell[1] and b"value-type=" not in cell[1] and cell[1].endswith(b"/"):
                sheet.uncalculated[row, column] = UncalculatedFormula(
                    f"{_format_column_letters(column)}{line}"
                )
            width = _get_repeat_count(cell[1])
            if b'office:value-type="percentage"' in cell[1]:
                for down, right in itertools.product(range(repeats), range(width)):
                    cell_name = f"{_format_column_letters(column + right)}{line + down}"
                    sheet.percent_cells[row + down, column + right] = cell_name
            column += width
        is_gap = repeats > _MAX_EMPTY_ROWS and b"value-type=" not in cells and b"<text:p" not in cells
        line, row = line + repeats, row + (1 if is_gap else repeats)
        if is_gap:
            sheet.lines[row] = line
        return _REPEATS.sub(rb"\g<1>1", match[0], count=1) if is_gap else match[0]

    return compact_row


def _get_repeat_count(attributes: bytes) -> int:
    return int(match[2]) if (match := _REPEATS.search(attributes)) else 1


def _parse_column_letters(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**position for position, letter in enumerate(reversed(letters)))


def _format_column_letters(column: int) -> str:
    return _format_column_letters((column - 1) // 26) + chr(ord("A") + (column - 1) % 26) if column else ""
