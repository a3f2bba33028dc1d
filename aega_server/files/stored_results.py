"""Whether a file that is about to be replaced holds results, and whether a study has them all."""

import math
import re
from pathlib import Path

import numpy as np

from aega_core.study.answers import STANDARD_ERROR, apply_formulas
from aega_core.study.history import History
from aega_core.study.settings import Settings
from aega_server.files.columns import ColumnMatcher
from aega_server.files.decoding import read_text
from aega_server.files.duplicate_rows import describe_difference, make_row_keys
from aega_server.files.number_format import is_finite_number
from aega_server.files.round_sheet import read_round
from aega_server.files.table import ImportOptions, open_table
from aega_server.files.workbook import is_workbook, read_sheets

# A report, and the printed table of optima. Nobody enters results in these.
_GENERATED_TEXT = re.compile(rb"\s*(?i:<!doctype html)|\s*# +(value|family) ")
_CELL = re.compile(r'[^\s,;|:"\[\]{}]+')
_EXPORTED_HEADER = re.compile(r"(residuals?|constraint)(_\d+)?_*")


def may_contain_results(path: Path) -> bool:
    """Whether the file is a workbook or text with several numbers in it, or cannot be read."""
    with path.open("rb") as file:
        if _GENERATED_TEXT.match(file.read(100)):
            return False
    try:
        if is_workbook(path):
            return _count_numeric_sheets(path) > 0
        numbers = filter(is_finite_number, (cell[0] for cell in _CELL.finditer(read_text(path))))
    except ValueError:
        return True
    return next(numbers, None) is not None and next(numbers, None) is not None


def are_results_stored(path: Path, history: History) -> bool:
    """Whether the file is a sheet, an export or the optima of this study, with nothing that it lacks."""
    if is_workbook(path) and _count_numeric_sheets(path) > 1:
        return False
    for check in (_is_stored_export, _is_told_sheet):
        try:
            if check(path, history):
                return True
        except ValueError:
            continue  # it is another kind of table
    return False


def _count_numeric_sheets(path: Path) -> int:
    return sum(
        any(is_finite_number(cell) for _, cells in rows for cell in cells)
        for rows in read_sheets(path).values()
    )


def _is_told_sheet(path: Path, history: History) -> bool:
    assert history.settings
    sheet = read_round(path, history, ImportOptions(), allow_void=True)
    if sheet.incomplete_lines or (history.order[sheet.ids] < 0).any():
        return False
    results = apply_formulas(history.settings, sheet.x, sheet.answers)
    return sheet.numeric_unread_headers <= history.outputs.keys() and not any(
        describe_difference(history, point_id, results, row)
        for row, point_id in enumerate(sheet.ids.tolist())
    )


def _is_stored_export(path: Path, history: History) -> bool:
    assert history.settings
    # Points and values identify the rows, whatever else the study's results consist of.
    settings = Settings.from_arguments(history.settings.space, direction="minimize", budget=1)
    columns = ColumnMatcher(settings, skip_constraints=True)
    iterate_rows, parser, _ = open_table(path, settings, columns, ImportOptions())
    known_headers = {*history.outputs, *history.settings.constraint_names, *history.settings.derived}
    is_noisy = history.settings.noisy or STANDARD_ERROR in history.outputs
    points = set(make_row_keys(history.x[history.order >= 0]))
    void_points = set(make_row_keys(history.x[history.void]))
    results = set(make_row_keys(history.x, history.values))
    for row in iterate_rows():
        run = parser.parse_row(row)
        x, value = np.array([run.x]), np.array([run.result], dtype=float)
        (point,), (result,) = make_row_keys(x), make_row_keys(x, value)
        is_sheet = columns.id in row.cells and columns.kind not in row.cells
        if row.error or is_sheet or point not in points:
            return False
        is_stored = result in results or point in void_points or math.isnan(value[0])
        # An optimum's value may be a model's estimate, and its other columns are all computed.
        if "converged" in row.other_cells and (is_stored or is_noisy):
            continue
        if not is_stored:
            return False
        numeric_headers = [header for header, cell in row.other_cells.items() if is_finite_number(cell)]
        if not all(h in known_headers or _EXPORTED_HEADER.fullmatch(h) for h in numeric_headers):
            return False
    return True
