"""Collects the rows of a table that are runs, and reports those that are not."""

import array
import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from aega_core import Integer, Ordered
from aega_core.arrays import Bools, Floats, Ints
from aega_core.problem.space import Space
from aega_core.problem.variables import get_indexed_options
from aega_core.results.notes import format_ranges
from aega_core.study.answers import Answers, apply_formulas, parse_results
from aega_core.study.history import History
from aega_core.study.rounded_points import snap_to_constraints
from aega_core.study.settings import Settings
from aega_server.files.cells import ColumnHeaders, get_result_keys
from aega_server.files.columns import ColumnMatcher, TableRow
from aega_server.files.decoding import FileError
from aega_server.files.row_filters import StatusColumnParser, SummaryRowDetector, is_summary_label
from aega_server.files.row_parser import ParsedRow, RowParser, UnknownOptionError, is_open_cell
from aega_server.files.workbook_xml import Percentage

# A spreadsheet keeps 15 digits, which can move a point on a bound just past it.
_ROUNDING = 1e-14
_MAX_UNIT_ROWS = 2
# A table that ends with at least this many empty results is a plan that is still being worked through.
_MIN_TRAILING_EMPTY_ROWS = 2
_SUMMARY = "a summary, not a run"
_NOT_RUN = "no result yet. For a run that failed, write failed, or pass --empty failed"


class ImportedTable(NamedTuple):
    """The runs in a table.

    Attributes:
        answers, results: as they were read, and with the study's formulas applied.
        lines: the line of each in the file.
        percentages: column → its largest cell, for each column of a workbook that is shown in percent.
    """

    x: Floats
    answers: Answers
    results: Answers
    lines: Ints
    percentages: dict[str, Percentage]
    warnings: list[str]


class RunCollector:
    """Takes rows one by one, and then gives the table. `empty` is as in `ImportOptions`."""

    def __init__(
        self,
        path: Path,
        settings: Settings,
        columns: ColumnMatcher,
        parser: RowParser,
        empty: Literal["failed", "skip"] | None,
    ) -> None:
        self._path, self._settings, self._columns, self._parser = path, settings, columns, parser
        self._empty = empty
        self.status_parser, self._summaries = StatusColumnParser(), SummaryRowDetector(columns.id)
        self._numeric = [
            c for c, v in enumerate(settings.space.variables.values()) if not get_indexed_options(v)
        ]
        self._x, self._constraints, self._lines = array.array("d"), array.array("d"), array.array("q")
        self._results: list[Any] = []
        self._outputs: list[dict[str, Any] | None] = []
        self._reasons: list[str | None] = []
        self._cell_errors: dict[tuple[int, int], ValueError] = {}
        self._skipped: dict[str, list[int]] = {}
        self._empty_rows: list[int] = []
        self._percentages: dict[str, tuple[int, Percentage]] = {}
        self._plain_columns: set[str] = set()

    def add_row(self, row: TableRow) -> None:
        """Keep or skip one row, or raise a ValueError."""
        if not self._lines and self._is_unit_row(row):
            return self._skip_line("units", row.line)
        result_cells = self._columns.get_result_cells(row)
        has_gap = not all(str(cell)[-1:].isdigit() for cell in result_cells)
        if has_gap and self._is_not_run(row, result_cells):
            return self._skip_line(_NOT_RUN, row.line)
        is_empty = has_gap and self._is_empty(row, result_cells)
        status, cause = ("finished", "") if is_empty else self.status_parser.parse_status(row)
        if status == "unfinished":
            return self._skip_line(f"unfinished, with {cause}", row.line)
        try:
            if row.error:
                raise ValueError(row.error)
            row.check_calculated()
            run = self._parser.parse_row(row, cause or None)
        except ValueError:
            if self._summaries.classify_broken_row(row):
                return self._skip_line(_SUMMARY, row.line)
            raise
        if run.errors and self._lacks_point(run):
            if not self._is_option(row, run) and self._summaries.classify_broken_row(row):
                return self._skip_line(_SUMMARY, row.line)
            if status == "failed":
                return self._skip_line("failed before it had a point", row.line)
        if self._summaries.classify_row(row, self._get_summable_numbers(run)):
            return self._skip_line(_SUMMARY, row.line)
        if is_empty:
            self._empty_rows.append(len(self._lines))
        if not self._parser.is_text:
            self._record_percentages(row)
        self._append_run(row.line, run)

    def build_table(self, skip_outside: bool) -> ImportedTable:
        """All that was kept, or a FileError for a point that the study cannot hold."""
        settings, count, lines = self._settings, len(self._lines), np.array(self._lines)
        self._check_percentages()
        x = np.array(self._x).reshape(count, len(settings.space.names))
        clipped = np.clip(x, settings.space.low, settings.space.high)
        x = np.where(np.isclose(x, clipped, rtol=_ROUNDING, atol=0), clipped, x)
        is_kept, warnings = np.ones(count, dtype=bool), []
        trailing_rows = list(range(count - _MIN_TRAILING_EMPTY_ROWS, count))
        if self._empty is None and self._empty_rows[-_MIN_TRAILING_EMPTY_ROWS:] == trailing_rows:
            is_kept[self._empty_rows] = False
            self._skipped[_NOT_RUN] = sorted([*self._skipped.get(_NOT_RUN, []), *lines[~is_kept].tolist()])
        elif self._empty is None and self._empty_rows:
            warnings.append(
                f"Line {format_ranges(lines[self._empty_rows].tolist())} has an empty result, and counts "
                "as a failure. If it has not been run yet, pass --empty skip."
            )
        is_unstorable = ~settings.space.is_storable(x) & is_kept[:, None]
        self._check_points(x, is_unstorable, skip_outside)
        if (is_outside := is_kept & settings.space.get_outside_mask(x).any(axis=1) & skip_outside).any():
            self._skipped["outside the study's space"] = lines[is_outside].tolist()
        warnings = [*(_describe_skipped(cause, lines) for cause, lines in self._skipped.items()), *warnings]
        if not len(kept := np.flatnonzero(is_kept & ~is_outside)):
            raise FileError(
                self._path, None, " ".join(["there are no rows to import" + "." * bool(warnings), *warnings])
            )
        constraints = np.array(self._constraints).reshape(count, -1) if self._constraints else None
        outputs = self._outputs if any(self._outputs) else None
        answers = parse_results(
            settings, count, self._results, constraints, self._reasons, outputs
        ).select_rows(kept)
        typed = settings.space.validate_points(x[kept], allow_outside=True)
        x, lines = snap_to_constraints(settings, typed), lines[kept]
        if len(snapped_lines := lines[(x != typed).any(axis=1)]):
            warnings.append(
                f"Line {format_ranges(snapped_lines.tolist())} meets the constraints to the digits given, "
                "and is stored at the nearest point that meets them exactly."
            )
        percentages = {column: cell for column, (_, cell) in self._percentages.items()}
        warnings += [
            f"Read {column} as fractions: the {100 * cell:.12g}% in {cell.cell_name} is {cell:.12g}."
            for column, cell in percentages.items()
        ]
        warnings += self._summaries.get_warnings() + self.status_parser.get_warnings()
        return ImportedTable(x, answers, apply_formulas(settings, x, answers), lines, percentages, warnings)

    def _is_not_run(self, row: TableRow, cells: list[Any]) -> bool:
        """Whether the result is surely still to come. A sheet from `aega ask` reads as in `aega tell`."""
        is_sheet = self._columns.id in row.cells and self._columns.kind not in row.cells
        if is_sheet and self._empty != "failed":
            is_open = any(cell is not None and is_open_cell(cell) for cell in cells)
            is_open = is_open and not any(str(cell).strip().lower() in ("failed", "error") for cell in cells)
        else:
            has_placeholder = self._empty == "skip" or any(str(cell).strip() for cell in cells)
            is_open = has_placeholder and all(is_open_cell(cell, allow_unavailable=False) for cell in cells)
        is_run = not (row.error or is_summary_label(row.first_cell, allow_ambiguous=False))
        return is_open and is_run and not self._states_outcome(row)

    def _is_empty(self, row: TableRow, cells: list[Any]) -> bool:
        """Whether the result is empty, with nothing else in the row to say that the run has ended."""
        return not any(str(cell).strip() for cell in cells) and not self._states_outcome(row)

    def _states_outcome(self, row: TableRow) -> bool:
        if row.cells.get(self._columns.kind) or row.cells.get(self._columns.reason):
            return True
        (status_parser := StatusColumnParser()).parse_status(row)
        return bool(status_parser.parsed_headers)

    def _record_percentages(self, row: TableRow) -> None:
        for column, cell in row.iterate_cells():
            if isinstance(cell, Percentage):
                if abs(cell) > abs(self._percentages.get(column, (0, 0.0))[1]):
                    self._percentages[column] = row.line, cell
            elif cell and (isinstance(cell, int | float) or str(cell).strip()[:1].isdecimal()):
                self._plain_columns.add(column)

    def _check_percentages(self) -> None:
        for column, (line, cell) in self._percentages.items():
            if column in self._plain_columns:
                raise FileError(self._path, line, cell.describe_ambiguity(column))

    def _is_unit_row(self, row: TableRow) -> bool:
        return len(self._skipped.get("units", ())) < _MAX_UNIT_ROWS and self._parser.is_unit_row(row)

    def _is_option(self, row: TableRow, run: ParsedRow) -> bool:
        """Whether the row's first cell is a variable's option, such as the choice "mean"."""
        names = self._settings.space.names
        return any(
            row.cells.get(name) == row.first_cell for c, name in enumerate(names) if c not in run.errors
        )

    def _lacks_point(self, run: ParsedRow) -> bool:
        return bool(self._settings.space.get_active_mask(np.array([run.x]))[0, list(run.errors)].any())

    def _get_summable_numbers(self, run: ParsedRow) -> list[float]:
        """The numbers that a summary would add up: the variables, then the result."""
        result = next(iter(run.outputs.values()), None) if run.result is None else run.result
        number = math.nan if result is None else sum(result) if isinstance(result, list) else result
        return [*(0.0 if column in run.errors else run.x[column] for column in self._numeric), number]

    def _append_run(self, line: int, run: ParsedRow) -> None:
        self._cell_errors |= {(len(self._lines), column): error for column, error in run.errors.items()}
        self._lines.append(line)
        self._x.extend(run.x)
        self._constraints.extend(run.constraints)
        self._results.append(run.result if run.reason or get_result_keys(self._settings) else {})
        self._outputs.append(run.outputs or None)
        self._reasons.append(run.reason)

    def _skip_line(self, cause: str, line: int) -> None:
        self._skipped.setdefault(cause, []).append(line)

    def _check_points(self, x: Floats, is_unstorable: Bools, skip_outside: bool) -> None:
        space = self._settings.space
        for row, column in np.argwhere(is_unstorable).tolist():
            error, name = self._cell_errors.get((row, column)), space.names[column]
            if error and not isinstance(error, UnknownOptionError):
                raise FileError(self._path, self._lines[row], f"{name}: {error}")
            if not skip_outside:
                fraction = f"{space.get_outside_mask(x).any(axis=1).sum():,} of {len(x):,}"
                problem = f"{name}: {error or describe_misfit(space, column, x[row, column])}"
                hint = f"--skip-outside leaves out such rows ({fraction})"
                raise FileError(self._path, self._lines[row], f"{problem}. {hint}")


def check_percent_scale(table: ImportedTable, history: History) -> None:
    """Raise a ValueError if a column in percent is one in which the study has numbers such as 61."""
    assert history.settings
    space, headers = history.settings.space, ColumnHeaders.from_settings(history.settings)
    references: dict[str, Any] = {headers.outputs.get(name, name): v for name, v in history.outputs.items()}
    references |= {headers.value: history.values, **dict(zip(space.names, space.high[:, None], strict=True))}
    for column, cell in table.percentages.items():
        magnitudes = [abs(n) for n in references.get(column, ()) if isinstance(n, float) and n == n]
        # A factor of 10 is halfway between the two readings of the cell.
        if magnitudes and np.median(magnitudes) > max(1, 10 * abs(cell)):
            raise ValueError(cell.describe_ambiguity(column))


def describe_unlisted_rows(settings: Settings, x: Floats, results: Answers, lines: Ints) -> list[str]:
    """A warning for each reason that keeps stored runs from being listed as optima."""
    is_violated, warnings = settings.compute_excess(results.constraints) > 0, []
    if (is_infeasible := is_violated.any(axis=1)).any():
        names = ", ".join(np.array(settings.constraint_names)[is_violated.any(axis=0)])
        warnings.append(
            f"Infeasible, and so never listed: {is_infeasible.sum():,} of {len(x):,} rows, "
            f"on line {format_ranges(lines[is_infeasible].tolist())} (they violate {names})."
        )
    if (is_outside := (outside := settings.space.get_outside_mask(x)).any(axis=1)).any():
        row, column = np.argwhere(outside)[0].tolist()
        example = f"{settings.space.names[column]}: {describe_misfit(settings.space, column, x[row, column])}"
        warnings.append(
            f"Outside the study's space, and so stored but never listed: {is_outside.sum():,} of {len(x):,} "
            f"rows, on line {format_ranges(lines[is_outside].tolist())} ({example})."
        )
    return warnings


def describe_misfit(space: Space, column: int, number: float) -> str:
    """Why `number` is not a value of the variable in `column`."""
    variable: Any = space.variables[space.names[column]]
    if isinstance(variable, Ordered):
        return f"{number:.15g} is not one of its levels"
    if not variable.low <= number <= variable.high and not getattr(variable, "periodic", False):
        return f"{number:.15g} is outside the study's range, {variable.low} to {variable.high}"
    if isinstance(variable, Integer) and number % 1:
        return f"{number:.15g} is not a whole number"
    return f"{number:.15g} is not on its steps of {variable.step} from {variable.low}"


def _describe_skipped(cause: str, lines: list[int]) -> str:
    count = f"{len(lines):,} rows, on lines" if len(lines) > 1 else "line"
    return f"Skipped {count} {format_ranges(lines)}: {cause}."
