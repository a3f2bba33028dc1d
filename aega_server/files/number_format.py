"""Numbers in a table, whose decimal mark may be a point or a comma."""

import contextlib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from aega_client.program.text import quote_text, read_number

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([,.'’\s])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")


@dataclass(frozen=True)
class NumberFormat:
    """Reads one table's numbers.

    Attributes:
        is_explicit: whether the user named the decimal mark. Only then is 1,234 read as 1234.
    """

    decimal_mark: str
    is_explicit: bool = False

    @classmethod
    def from_cells(cls, cells: Iterable[Any], default_mark: str) -> Self:
        """Take the mark from the first cell that can be read with only one of the two."""
        for cell in cells:
            if isinstance(cell, str):
                marks = [mark for mark in _MARK_NAMES if _parse_grouped(cell, mark) is not None]
                if len(marks) == 1:
                    return cls(marks[0])
        return cls(default_mark)

    def parse_cell(self, cell: Any) -> float:
        """The cell's number, NaN if it is not finite, or a ValueError."""
        if not isinstance(cell, str):
            cell = "null" if cell is None else repr(cell)
            return _require_number(read_number(cell), cell)
        if self.decimal_mark == "." and "_" not in cell:
            with contextlib.suppress(ValueError):  # the common case, and much the fastest
                return number if math.isfinite(number := float(cell)) else math.nan
        if (plain := read_number(cell, self.decimal_mark)) is not None:
            return plain
        grouped, other = (
            _parse_grouped(cell, self.decimal_mark),
            _parse_grouped(cell, _OTHER_MARK[self.decimal_mark]),
        )
        if grouped is None and other is not None:
            raise ValueError(
                f"{quote_text(cell)} does not have this table's decimal {_MARK_NAMES[self.decimal_mark]}"
            )
        if grouped is not None and other not in (None, grouped) and not self.is_explicit:
            raise ValueError(
                f"{quote_text(cell)} may be {other} or {grouped:.0f}: pass --decimal point or --decimal comma"
            )
        return _require_number(grouped, cell)


def is_finite_number(cell: Any) -> bool:
    """Whether a cell of any type spells a finite number, with either decimal mark."""
    number = read_number(str(cell).replace(",", "."))
    return number is not None and not math.isnan(number)


def _require_number(number: float | None, cell: str) -> float:
    if number is None:
        raise ValueError(f"{quote_text(cell)} is not a number")
    return number


def _parse_grouped(cell: str, mark: str) -> float | None:
    """The number in `cell`, whose thousands may be set apart."""
    grouped = _GROUPED.fullmatch(cell.strip())
    return read_number(cell.replace(grouped[1], "") if grouped and grouped[1] != mark else cell, mark)
