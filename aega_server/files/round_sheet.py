"""A round of points as a sheet to fill in by hand, and the sheet when it comes back."""

import math
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from aega_client.program.text import quote_text
from aega_core import Ordered
from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.space import Space
from aega_core.problem.variables import get_indexed_options
from aega_core.results.notes import format_ranges
from aega_core.study.answers import STANDARD_ERROR, Answers, parse_results
from aega_core.study.history import History
from aega_core.study.rounded_points import get_last_digit_unit, snap_to_constraints
from aega_core.study.settings import Settings
from aega_server.files.cells import ColumnHeaders, get_result_keys
from aega_server.files.columns import ColumnMatcher, TableRow
from aega_server.files.decoding import FileError, normalize_text
from aega_server.files.export import format_points, write_rows
from aega_server.files.number_format import is_finite_number
from aega_server.files.row_filters import StatusColumnParser, is_summary_label
from aega_server.files.row_parser import ParsedRow, RowParser, is_open_cell
from aega_server.files.runs import describe_misfit
from aega_server.files.table import ImportOptions, open_table
from aega_server.files.workbook_xml import Percentage

_FAILURE = re.compile(
    r"(fail|error|crash|broke|abort|invalid|infeasible|no result|nan\b|[-+]?inf\b).*", re.DOTALL
)
_FAILURE_REMARK = re.compile(r"(fail(ed|ure)?|crashed|aborted|invalid)($|\s*[-.,:;!(].*)", re.DOTALL)
# A cell that is the asked number with fewer digits is no change if it has moved by at most this fraction of
# the variable's range, on the variable's own scale.
_MAX_ROUNDING_FRACTION = 0.005
_MIN_ROWS_FOR_FOREIGN_SHEET = 3


class SheetResults(NamedTuple):
    """The rows of a sheet that have a result.

    Attributes:
        x: shape (rows, variables), as it was run, which may not be as it was asked for.
        incomplete_lines: the lines that stay open although they hold some of a result.
        unread_headers: the columns that the study does not read.
        numeric_unread_headers: those of them that hold a number.
    """

    lines: list[int]
    ids: Ints
    x: Floats
    answers: Answers
    incomplete_lines: list[int]
    unread_headers: list[str]
    numeric_unread_headers: set[str]
    warnings: list[str]


def write_round(file: IO[Any], format: str, history: History, ids: Ints) -> None:
    """Write a row per point, with empty cells for its result, and its standard error if the study has any."""
    settings = history.settings
    assert settings
    headers = ColumnHeaders.from_settings(settings)
    result_headers = [headers.value] if get_result_keys(settings) == ["value"] else []
    if get_result_keys(settings) == ["residuals"]:
        result_headers = [headers.get_unique(f"residual_{index + 1}") for index in range(settings.residuals)]
    result_headers += [
        *headers.outputs.values(),
        *([] if settings.named_constraints else headers.constraints),
    ]
    result_headers = result_headers or [headers.value]
    if STANDARD_ERROR in history.outputs and STANDARD_ERROR not in headers.outputs:
        result_headers.append(headers.get_unique(STANDARD_ERROR))
    pairs = zip(ids.tolist(), format_points(settings.space, format, history.x[ids]), strict=True)
    rows = (
        [point_id, *map(_drop_zero_fraction, cells), *[None] * len(result_headers)]
        for point_id, cells in pairs
    )
    write_rows(
        file, format, "round", [headers.get_unique("id"), *settings.space.names, *result_headers], rows
    )


def _drop_zero_fraction(cell: Any) -> Any:
    """95 for 95.0."""
    return int(cell) if isinstance(cell, float) and repr(cell).endswith(".0") else cell


def read_round(
    path: Path, history: History, options: ImportOptions, *, allow_void: bool = False
) -> SheetResults:
    """Read the whole sheet, or raise a ValueError that names the line and the cause.

    Args:
        allow_void: whether an id may be that of a point which was given up, retried or set aside.
    """
    assert history.settings
    columns = ColumnMatcher(history.settings, options.columns, options.keep, options.ignore)
    iterate_rows, parser, _ = open_table(path, history.settings, columns, options)
    collector = _SheetCollector(history.settings, history, columns, parser, allow_void)
    for row in iterate_rows():
        if columns.id not in row.cells:
            raise FileError(path, None, f"there is no column {columns.id}: fill in a sheet from `aega ask`")
        try:
            collector.add_row(row)
        except ValueError as error:
            raise FileError(path, row.line, error) from None
    return collector.build_results(path)


class _SheetCollector:
    """Takes a sheet's rows one by one, and then gives their results."""

    def __init__(
        self,
        settings: Settings,
        history: History,
        columns: ColumnMatcher,
        parser: RowParser,
        allow_void: bool,
    ) -> None:
        self._settings, self._history, self._columns, self._parser = settings, history, columns, parser
        self._is_refused = np.zeros(len(history.x), dtype=bool) if allow_void else history.void
        self._status_parser = StatusColumnParser()
        self._rows_by_id: dict[int, tuple[int, Floats, ParsedRow]] = {}
        self._partial_lines: list[int] = []
        self._summary_lines: list[int] = []
        self._unfinished_rows: dict[int, str] = {}
        self._foreign_row_count = 0
        self._numeric_unread_headers: set[str] = set()

    def add_row(self, row: TableRow) -> None:
        """Keep or skip one row, or raise a ValueError."""
        if self._is_summary(row):
            return self._summary_lines.append(row.line)
        if not self._has_id(row) and self._parser.is_unit_row(row):
            return None
        self._numeric_unread_headers |= {h for h, cell in row.other_cells.items() if is_finite_number(cell)}
        row.check_calculated()
        cells = self._columns.get_result_cells(row)
        is_open = [is_open_cell(cell) for cell in cells]
        # A row without a result has no bearing on whether the other rows' statuses are understood.
        status, status_cell = (StatusColumnParser() if all(is_open) else self._status_parser).parse_status(
            row
        )
        failure = next(filter(_FAILURE.fullmatch, (normalize_text(str(cell)) for cell in cells)), None)
        if status == "failed" or _FAILURE.fullmatch(normalize_text(status_cell.rpartition(" = ")[2])):
            failure = status_cell
        if all(is_open) and not (failure and self._has_id(row)):
            return None
        point_id = self._parse_id(row)
        if not failure and status == "unfinished":
            self._unfinished_rows[row.line] = status_cell
        elif not failure and any(is_open):
            self._partial_lines.append(row.line)
        else:
            self._add_result(row, point_id, failure)
        return None

    def build_results(self, path: Path) -> SheetResults:
        """All that was kept, or a FileError."""
        settings, columns, count = self._settings, self._columns, len(self._rows_by_id)
        if unknown_status := self._status_parser.find_unknown_status():
            raise FileError(path, *unknown_status)
        if len(settings.space.free) > 1 and self._foreign_row_count >= max(
            count, _MIN_ROWS_FOR_FOREIGN_SHEET
        ):
            raise FileError(
                path, None, "every setting differs from what was asked: is this another study's sheet?"
            )
        runs = [run for _, _, run in self._rows_by_id.values()]
        constraints = np.reshape([run.constraints for run in runs], (count, len(columns.constraints)))
        results: list[Any] = [run.result if run.reason or columns.result_headers else {} for run in runs]
        answers = parse_results(
            settings,
            count,
            results,
            constraints if columns.constraints else None,
            [run.reason if run.result is None and not run.outputs else None for run in runs],
            [run.outputs for run in runs],
        )
        return SheetResults(
            [line for line, _, _ in self._rows_by_id.values()],
            np.array(list(self._rows_by_id), dtype=np.int64),
            np.reshape([x for _, x, _ in self._rows_by_id.values()], (count, len(settings.space.names))),
            answers,
            sorted([*self._partial_lines, *self._unfinished_rows]),
            list(columns.ignored),
            self._numeric_unread_headers,
            self._get_warnings(),
        )

    def _get_warnings(self) -> list[str]:
        warnings = [
            f"Line {line} stays open, since it says {cell}. Write complete or failed there once it has ended."
            for line, cell in self._unfinished_rows.items()
        ]
        if self._partial_lines:
            warnings.append(
                f"Only a part of the result is on line {format_ranges(self._partial_lines)}, "
                "which stays open."
            )
        if self._summary_lines:
            warnings.append(f"Skipped line {format_ranges(self._summary_lines)}: a summary, with no id.")
        return warnings + self._status_parser.get_variation_warnings()

    def _add_result(self, row: TableRow, point_id: int, failure: str | None) -> None:
        if not failure:
            _check_remarks(row)
        for header, cell in row.iterate_cells():
            if isinstance(cell, Percentage) and cell:
                raise ValueError(cell.describe_ambiguity(header))
        run = self._parser.parse_row(row, failure)
        x = self._get_point_as_run(point_id, run)
        if (earlier := self._rows_by_id.get(point_id)) and (earlier[2] != run or (earlier[1] != x).any()):
            raise ValueError(f"the id {point_id} is on line {earlier[0]} too, with other numbers")
        self._rows_by_id[point_id] = row.line, x, run
        asked, free = self._history.x[point_id], self._settings.space.free
        is_asked = (x == asked) | _is_rounded(self._settings.space, np.array(run.x), asked)
        self._foreign_row_count += not earlier and not is_asked[free].any()

    def _has_id(self, row: TableRow) -> bool:
        return is_finite_number(row.cells[self._columns.id])

    def _is_summary(self, row: TableRow) -> bool:
        """A row with an id is a result, whatever its other cells say, unless that id is a sum or a mean."""
        if not self._has_id(row):
            return is_summary_label(row.first_cell)
        if not is_summary_label(row.first_cell, allow_ambiguous=False):
            return False
        point_id = self._parser.parse_number(row.cells[self._columns.id])
        return point_id % 1 != 0 or point_id >= len(self._history.x)

    def _parse_id(self, row: TableRow) -> int:
        if row.error:
            raise ValueError(row.error)
        cell = row.cells[self._columns.id]
        if math.isnan(number := self._parser.parse_number(cell)):
            raise ValueError("this row has a result, but no id: add runs of your own with `aega import`")
        if number % 1 or not 0 <= number < len(self._history.x):
            raise ValueError(f"{cell} is no id that this study has handed out")
        if self._is_refused[int(number)]:
            raise ValueError(
                f"the point {number:.0f} was given up or set aside: add its result with `aega import`"
            )
        return int(number)

    def _get_point_as_run(self, point_id: int, run: ParsedRow) -> Floats:
        """The point that a row states, without a spreadsheet's rounding."""
        space, history, typed = self._settings.space, self._history, np.array(run.x)
        asked = history.x[point_id]
        x: Floats = _remove_rounding(space, typed, asked)
        for column in np.flatnonzero(~space.is_storable(x[None])[0]).tolist():
            cause = run.errors.get(column) or describe_misfit(space, column, x[column])
            raise ValueError(f"{space.names[column]}: {cause}")
        x = space.normalize_points(x[None]).ravel()
        if not (changed_count := int((x != asked).sum())):
            return x
        if (changed_count > 1 or len(space.free) == 1) and not space.levels.all():
            for other_id in np.flatnonzero(history.order < 0):
                if (_remove_rounding(space, typed, history.x[other_id]) == history.x[other_id]).all():
                    raise ValueError(
                        f"these are the settings of id {other_id}, not of {point_id}: "
                        "was one column sorted alone?"
                    )
        # The changed settings may have been chosen to meet a constraint with the others as they are shown.
        known = self._settings.formulas.known if self._settings.formulas else None
        if known and not known.is_feasible(x[None])[0]:
            shown = np.where(space.get_outside_mask(typed[None])[0], x, typed)
            snapped = snap_to_constraints(self._settings, space.normalize_points(shown[None]))
            x = snapped[0] if known.is_feasible(snapped)[0] else x
        return x


def _check_remarks(row: TableRow) -> None:
    """Raise a ValueError if a column that is not read says that a row with a result has failed."""
    for header, cell in row.other_cells.items():
        if isinstance(cell, str) and _FAILURE_REMARK.fullmatch(normalize_text(cell)):
            raise ValueError(
                f"{header} says {quote_text(cell)}, but the row has a result: write failed in its place, "
                f"or pass --ignore {quote_text(header)}"
            )


def _is_rounded(space: Space, typed: Floats, asked: Floats) -> Bools:
    """Per variable, whether `typed` is `asked` with fewer decimals."""
    units = [
        get_last_digit_unit(number) if math.isfinite(number) and not get_indexed_options(variable) else 0.0
        for number, variable in zip(typed.tolist(), space.variables.values(), strict=True)
    ]
    return np.asarray(np.abs(typed - asked) <= 0.5000001 * np.array(units) + 1e-14 * np.abs(asked))


def _remove_rounding(space: Space, typed: Floats, asked: Floats) -> Floats:
    """`typed`, with the asked number wherever it differs from that only by a negligible rounding."""
    x, variables = typed.copy(), list(space.variables.values())
    for column in np.flatnonzero(_is_rounded(space, typed, asked) & (typed != asked)):
        variable, numbers = variables[column], np.array([typed[column], asked[column]])
        bounds = np.array([space.low[column], space.high[column]])
        if getattr(variable, "log", isinstance(variable, Ordered)) and bounds[0] > 0:
            if typed[column] <= 0:
                continue
            numbers, bounds = np.log(numbers), np.log(bounds)
        candidate = asked.copy()
        candidate[column] = typed[column]
        is_stepped = space.levels[space.free == column].any()
        is_other_step = is_stepped and not space.get_outside_mask(candidate[None])[0, column]
        is_negligible = np.ptp(numbers) <= _MAX_ROUNDING_FRACTION * np.ptp(bounds)
        if (is_negligible and not is_other_step) or math.isclose(typed[column], asked[column], rel_tol=1e-14):
            x[column] = asked[column]
    return x
