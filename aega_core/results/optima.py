"""A list of optima that prints as a table."""

import html
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, SupportsIndex, overload

import numpy as np

from aega_core.problem.space import Space
from aega_core.problem.variables import validate_integer
from aega_core.results.columns import OptimumColumn, build_columns, build_optima_frame
from aega_core.results.front import select_representatives
from aega_core.results.notes import build_remarks, format_note, group_flat_optima
from aega_core.results.optimum import Optimum
from aega_core.results.shortlist import Features, select_shortlist
from aega_core.study.frames import make_unique_names

_MAX_PRINTED_ROWS, _TRADEOFF_ROWS = 50, 20
_MAX_PRINTED_ENTRIES = 3
_PRINTED_FIRST = ("value", "standard_error", "family", "values")
_EMPTY = "No optima: nothing feasible has been found yet."


class Optima(list[Optimum]):
    """A list of optima, best first. It prints as a table, in a terminal and in a notebook."""

    _space: Space | None = None
    _objectives: Mapping[str, str] | None = None

    def __init__(
        self,
        optima: Iterable[Optimum] = (),
        space: Space | None = None,
        objectives: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(optima)
        self._space = space or getattr(optima, "_space", None)
        self._objectives = objectives or getattr(optima, "_objectives", None)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Optimum: ...

    @overload
    def __getitem__(self, index: slice) -> Optima: ...

    def __getitem__(self, index: SupportsIndex | slice) -> Optimum | Optima:
        if isinstance(index, slice):
            return Optima(super().__getitem__(index), self._space, self._objectives)
        return super().__getitem__(index)

    def shortlist(self, k: int, *, by: Features | None = None) -> Optima:
        """`k` good optima that differ most, the best among them, best first. With fewer, all of them.

        Of a trade-off, they are the ends, the knee and the different families.

        Args:
            by: a function from an optimum to the numbers in which they are to differ, all in one unit.
                The default is the variables, each as a fraction of its range.
        """
        if self._objectives and by is None and len(self) > validate_integer("k", k, 1):
            indices = select_representatives(self, k, self._objectives)
        else:
            indices = select_shortlist(self, validate_integer("k", k, 1), self._space, by)
        return Optima((self[index] for index in indices), self._space, self._objectives)

    def to_pandas(self) -> Any:
        """A DataFrame with a column per variable, output, constraint and price, and per other field."""
        return build_optima_frame(self, self._space)

    def table(self, rows: int | None = None) -> str:
        """The first `rows` optima, or all, as aligned text with six significant digits."""
        if not self:
            return _EMPTY
        cells, notes = self._build_cells(rows)
        return "\n".join([align_columns(cells, notes), *self._build_footer(len(cells) - 1)])

    def __repr__(self) -> str:
        if self._objectives and len(self) > _MAX_PRINTED_ROWS:  # its first rows would all be at one end
            rest = f"A shortlist: {_TRADEOFF_ROWS} of {len(self):,} designs on the front."
            return f"{self.shortlist(_TRADEOFF_ROWS).table()}\n{rest}"
        return self.table(_MAX_PRINTED_ROWS)

    def _repr_html_(self) -> str:
        if not self:
            return f"<p>{_EMPTY}</p>"
        cells, notes = self._build_cells(_MAX_PRINTED_ROWS)
        head, *body = ([*row, *[text] * any(notes)] for row, text in zip(cells, notes, strict=True))
        rows = "".join(_format_html_row(row, "td") for row in body)
        rest = "".join(f"<p>{html.escape(line)}</p>" for line in self._build_footer(len(body)))
        # The classes keep a notebook from reading $...$ in a name as a formula.
        table = f"<table><thead>{_format_html_row(head, 'th')}</thead><tbody>{rows}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{rest}</div>'

    def _build_cells(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        """The header and the rows, without the columns that have nothing to say, and a note for each."""
        indices = [index for group in group_flat_optima(self) for index in group][:rows]
        optima = [self[index] for index in indices]
        columns = [
            column
            for column in build_columns(optima, self._space)
            if column.label is not None
            and not column.is_default
            and not (column.field == "value" and self[0].values)
        ]
        columns.sort(key=lambda column: (*_PRINTED_FIRST, column.field).index(column.field))
        # The user's names may repeat each other. They keep their spelling beside the fixed headers.
        names = iter(make_unique_names(column.name for column in columns if column.name != column.field))
        headers = [column.label if column.name == column.field else next(names) for column in columns]
        texts = [
            [format_cell(header), *self._format_cells(column, optima)]
            for header, column in zip(headers, columns, strict=True)
        ]
        ranks, notes = (
            ["#", *(str(index + 1) for index in indices)],
            [format_cell(format_note(o)) for o in optima],
        )
        return [list(row) for row in zip(ranks, *texts, strict=True)], ["note" * any(notes), *notes]

    def _format_cells(self, column: OptimumColumn, optima: list[Optimum]) -> list[str]:
        if column.field == "standard_error":
            return [f"{error:.2g}".replace("nan", "?") for error in column.cells]
        if column.field != "params":
            return ["-" if value is None else format_cell(value) for value in column.cells]
        if not self._space:
            return list(map(format_cell, column.cells))
        is_active = self._space.get_active_mask(np.array([optimum.x for optimum in optima]))
        is_active = is_active[:, self._space.names.index(column.name)]
        return [
            format_cell(value) if active else "-"
            for value, active in zip(column.cells, is_active, strict=True)
        ]

    def _build_footer(self, printed_count: int) -> list[str]:
        more = [f"... and {len(self) - printed_count:,} more"] if printed_count < len(self) else []
        return [*more, *map(format_cell, build_remarks(self))]


def format_cell(value: Any) -> str:
    """A value as one short line, with control characters spelled out."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        rest = f", … {len(value):,} in all" if len(value) > _MAX_PRINTED_ENTRIES else ""
        return f"[{', '.join(f'{entry:.4g}' for entry in value[:_MAX_PRINTED_ENTRIES])}{rest}]"
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(value))


def align_columns(cells: list[list[str]], notes: list[str]) -> str:
    """Rows of cells in columns, each row with a note after it."""
    widths = [max(map(_measure_screen_width, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(_align_right, row, widths, strict=False)) for row in cells)
    return "\n".join(f"{line}  {text}".rstrip() for line, text in zip(lines, notes, strict=True))


def _format_html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in cells) + "</tr>"


def _align_right(text: str, width: int) -> str:
    return " " * (width - _measure_screen_width(text)) + text


def _measure_screen_width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
