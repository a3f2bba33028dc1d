"""Evaluations and optima as CSV, JSON or a workbook, row by row and at full precision."""

import csv
import json
import math
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from aega_core import Optimum
from aega_core.arrays import Floats
from aega_core.estimates.advice import EstimateSummary
from aega_core.problem.space import Space
from aega_core.problem.variables import get_indexed_options
from aega_core.results.columns import OptimumColumn, build_columns, build_record, to_json_data
from aega_core.study.history import History
from aega_core.study.outputs import columns_to_rows, select_output_rows
from aega_core.study.settings import Settings
from aega_server.files.cells import ColumnHeaders, escape_formulas, format_options, get_result_keys
from aega_server.files.workbook import write_workbook

type Record = dict[str, Any]

_CHUNK_CELLS = 100_000
# The order of the columns of optima. Other fields follow these.
_OPTIMUM_FIELD_ORDER = (
    *("value", "standard_error", "converged", "tied_with_best", "family"),
    *("constraints", "values", "outputs", "at_limit", "on_bound", "flat", "flat_group"),
)


def write_evaluations(
    file: IO[Any], format: str, settings: Settings, pages: Iterable[tuple[int, History]]
) -> int:
    """Write every result that stands, in the order of the ids, and return how many there were.

    `file` is binary for "xlsx", and text for "csv" and "json".
    """
    chunks = (chunk for first, page in pages for chunk in _iterate_records(settings, format, first, page))
    if format == "json":
        return _write_json(file, (record for chunk in chunks for record in chunk))
    # The header names every output, and the last page may bring a new one. So the rows wait on disk.
    with tempfile.TemporaryFile() as spool:
        names, sizes = dict.fromkeys([*ColumnHeaders.from_settings(settings).outputs, *settings.derived]), []
        for chunk in chunks:
            names |= {name: None for record in chunk for name in record.get("outputs", ())}
            sizes.append(len(chunk))
            pickle.dump(chunk, spool)
        spool.seek(0)
        records = (record for _ in sizes for record in pickle.load(spool))
        _write_evaluations(file, format, settings, list(names), records)
    return sum(sizes)


def _write_evaluations(
    file: IO[Any], format: str, settings: Settings, outputs: list[str], records: Iterable[Record]
) -> None:
    headers = ColumnHeaders.from_settings(settings)
    count = settings.residuals if get_result_keys(settings) else 0
    residuals = [headers.get_unique(f"residual_{number}") for number in range(1, count + 1)]
    id_header, kind, reason = map(headers.get_unique, ("id", "kind", "reason"))
    header = [id_header, *settings.space.names, headers.value, *headers.constraints, *residuals]
    header += [*headers.get_output_headers(outputs, [id_header, kind, reason, *residuals]), kind, reason]

    def make_row(record: Record) -> list[Any]:
        given = record.get("outputs", {})
        return [
            record["id"],
            *record["params"],
            record["value"],
            *(record["constraints"] or [None] * settings.constraints),
            *(record.get("residuals") or [None] * count),
            *map(given.get, outputs),
            record["kind"],
            escape_formulas(record["reason"] or "") if format == "csv" else record["reason"],
        ]

    write_rows(file, format, "evaluations", header, map(make_row, records))


def write_optima(
    file: IO[Any],
    format: str,
    settings: Settings,
    optima: Sequence[Optimum],
    directories: Sequence[Path | None] = (),
    advice: EstimateSummary | None = None,
) -> None:
    """Write the optima in their order. A table leaves out the columns that have nothing to say."""
    if format == "json":
        records = [build_record(optimum) for optimum in optima]
        for record, directory in zip(records, directories, strict=False):
            record |= {"folder": str(directory)} if directory else {}
        _write_json(
            file,
            (
                record | advice.build_record(row, vectors=True) if advice else record
                for row, record in enumerate(records)
            ),
        )
        return
    required = ["standard_error", "tied_with_best"] * settings.noisy + ["family"] * bool(settings.objectives)
    columns = [
        column
        for column in build_columns(optima, settings.space, settings.constraint_names)
        if column.field not in ("params", "id") and (column.field in required or not column.is_default)
    ]
    order = {field: index for index, field in enumerate(_OPTIMUM_FIELD_ORDER)}
    columns.sort(key=lambda column: order.get(column.field, len(order)))
    columns += advice.build_columns() if advice else []
    x = np.reshape([optimum.x for optimum in optima], (-1, len(settings.space.names)))
    rows = (
        [*point, *(_format_optimum_cell(column, row, format) for column in columns)]
        for row, point in enumerate(format_points(settings.space, format, x))
    )
    write_rows(
        file, format, "optima", [*settings.space.names, *_get_optimum_headers(settings, columns)], rows
    )


def _get_optimum_headers(settings: Settings, columns: list[OptimumColumn]) -> list[str]:
    headers = ColumnHeaders.from_settings(settings)
    named = {("value", "value"): headers.value}
    named |= {
        ("constraints", n): h for n, h in zip(settings.constraint_names, headers.constraints, strict=True)
    }
    outputs = [(column.field, column.name) for column in columns if column.field in ("values", "outputs")]
    for key in ((column.field, column.name) for column in columns):
        if key not in named and key not in outputs:
            named[key] = headers.get_unique(key[1])
    named |= zip(
        outputs, headers.get_output_headers([name for _, name in outputs], named.values()), strict=True
    )
    return [named[column.field, column.name] for column in columns]


def _format_optimum_cell(column: OptimumColumn, row: int, format: str) -> Any:
    cell = to_json_data(column.cells[row])
    if isinstance(cell, list) and all(isinstance(name, str) for name in cell):
        cell = ", ".join(cell)
    elif column.field == "flat_group":
        cell = cell or None
    if format != "csv" or cell is None:
        return cell
    return escape_formulas(cell) if isinstance(cell, str) else json.dumps(cell)


def format_points(space: Space, format: str, x: Floats) -> list[tuple[Any, ...]]:
    """For each row of `x`, a cell per variable."""
    columns = space.to_columns(x)
    for name, variable in space.variables.items():
        if options := get_indexed_options(variable):
            typed = ["null" if option is None else option for option in options]
            cells = dict(
                zip(map(repr, options), format_options(options) if format == "csv" else typed, strict=True)
            )
            columns[name] = [cells[repr(option)] for option in columns[name]]
    return list(zip(*columns.values(), strict=True))


def _iterate_records(settings: Settings, format: str, first: int, page: History) -> Iterator[list[Record]]:
    """The page's results in chunks, as JSON data. For a table, "params" holds the variables' cells."""
    result_rows = np.flatnonzero((page.order >= 0) & ~page.void)
    outputs = {name: column for name, column in page.outputs.items() if name not in get_result_keys(settings)}
    size = max(1, _CHUNK_CELLS // (10 + page.x.shape[1] + settings.residuals + len(outputs)))
    for start in range(0, len(result_rows), size):
        rows = result_rows[start : start + size]
        x = page.x[rows]
        points = settings.space.to_params(x) if format == "json" else format_points(settings.space, format, x)
        columns = (rows.tolist(), page.values[rows].tolist(), page.constraints[rows].tolist())
        records = [
            {
                "id": first + row,
                "params": params,
                "value": to_json_data(value),
                "constraints": None if math.isnan(value) else constraints,
                "kind": page.kinds[row],
                "reason": page.reasons.get(first + row),
            }
            for params, row, value, constraints in zip(points, *columns, strict=True)
        ]
        if page.residuals is not None and get_result_keys(settings):
            for record, residuals in zip(records, page.residuals[rows].tolist(), strict=True):
                record["residuals"] = None if record["value"] is None else residuals
        if outputs or settings.derived:
            for point, record, given in zip(
                x, records, columns_to_rows(select_output_rows(outputs, rows), len(rows)), strict=True
            ):
                results = {key: record[key] for key in get_result_keys(settings) if record[key] is not None}
                record["outputs"] = to_json_data(given | settings.evaluate_derived(point, given | results))
        yield records


def write_rows(file: IO[Any], format: str, name: str, header: list[str], rows: Iterable[list[Any]]) -> None:
    """Write a table as CSV, or as a workbook whose sheet is called `name`."""
    if format == "xlsx":
        return write_workbook(file, name, header, rows)
    writer = csv.writer(file)
    writer.writerow(map(escape_formulas, header))
    writer.writerows(rows)


def _write_json(file: IO[str], records: Iterable[Record]) -> int:
    count = 0
    file.write("[")
    for count, record in enumerate(records, 1):
        file.write(f"{',' if count > 1 else ''}\n  {json.dumps(record)}")
    file.write("\n]\n")
    return count
