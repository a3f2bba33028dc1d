"""The rows below a header, in a text table or a sheet."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aega_client.program.text import read_number
from aega_server.files.columns import ColumnLayout, ColumnMatcher, TableRow
from aega_server.files.decoding import FileError, normalize_text

HEADER_SEARCH_LINES = 100
_COUNTER = re.compile(r"#|n[or]?\.?|id|i|index|row|run|case|trial|number")

LineIterator = Callable[[], Iterator[tuple[int, list[Any]]]]


@dataclass(frozen=True)
class CellGrid:
    """A header and the lines of cells below it, which can be read again and again.

    Attributes:
        line: the header's line number.
        delimiter: between the cells of a text table; empty for a sheet.
    """

    path: Path
    line: int
    header: list[str]
    iterate_lines: LineIterator
    delimiter: str = ""

    def make_row_iterator(
        self, columns: ColumnMatcher, row_names: bool | None
    ) -> Callable[[], Iterator[TableRow]]:
        """A function that reads the rows. With `row_names`, each starts with a cell that has no header."""
        try:
            layout = columns.get_layout(self.header)
            if row_names is None:
                row_names = self._has_row_names(columns, layout)
            if row_names:
                layout = columns.get_layout(["(row names)", *self.header])
        except FileError:
            raise
        except ValueError as error:
            raise FileError(self.path, self.line, error) from None
        required_width = ColumnLayout({name: layout.indices[name] for name in columns.required}, {}).width
        return lambda: self._iterate_rows(layout, len(self.header) + row_names, required_width)

    def _iterate_filled_lines(self, required_width: int) -> Iterator[tuple[int, list[Any]]]:
        for line, cells in self.iterate_lines():
            is_comment = (
                cells
                and str(cells[0]).startswith("#")
                and not _has_content(cells[max(required_width - 1, 1) :])
            )
            if _has_content(cells) and cells != self.header and not is_comment:
                yield line, cells

    def _iterate_rows(self, layout: ColumnLayout, width: int, required_width: int) -> Iterator[TableRow]:
        usual_width = 0
        for line, cells in self._iterate_filled_lines(required_width):
            # Trailing delimiters are harmless only if every row has them.
            usual_width, error = usual_width or max(len(cells), width), None
            is_uneven = self.delimiter != " " and max(len(cells), width) != usual_width
            if len(cells) < required_width or is_uneven or _has_content(cells[width:]):
                error = f"this row has {len(cells)} cell(s) and the header has {len(self.header)}"
                if len(cells) > width:
                    comma = "is there a decimal comma outside quotes? Or " * (self.delimiter == ",")
                    error += f": {comma}if every row starts with a row name, pass --row-names"
            yield layout.make_row(line, cells + [""] * (width - len(cells)), error)

    def _has_row_names(self, columns: ColumnMatcher, layout: ColumnLayout) -> bool:
        """Whether the header is one cell short, as R writes it, and not the rows one cell too long."""
        names, last_cells, has_points = set(), set(), False
        for _, cells in self._iterate_filled_lines(len(self.header)):
            name = str(cells[0]).strip()
            is_name = name.isdigit() or (name and read_number(name.replace(",", ".")) is None)
            if len(cells) != len(self.header) + 1 or not is_name or name in names:
                return False
            names.add(name)
            last_cells.add(
                "digits" if cells[-1].strip().isdigit() else "other" if _has_content(cells[-1:]) else ""
            )
            has_points = has_points or "." in "".join(cells)
        if not names or _COUNTER.fullmatch(normalize_text(self.header[0])):
            return False
        if last_cells != {""}:
            return has_points or self.delimiter != "," or last_cells != {"digits"}
        if any(layout.indices[name] == len(self.header) - 1 for name in columns.required):
            return False
        raise ValueError(
            "every row has one cell more than the header. If the first is a row name, as R writes it, "
            "pass --row-names; if the last is a trailing delimiter, pass --no-row-names"
        )


def _has_content(cells: list[Any]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in cells)
