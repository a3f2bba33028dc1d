"""The rows of the page's table of optima, as JSON data."""

import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from aega_core.arrays import to_json_list
from aega_core.results import notes
from aega_core.results.columns import OptimumColumn, build_columns, build_record, to_json_data
from aega_core.results.optima import format_cell
from aega_core.results.optimum import Optimum
from aega_server.web.optima_charts import compute_parallel_coordinates
from aega_server.web.report_data import ReportData

# static/quantities.js lays these fields out itself. Any other field of `Optimum` gets a plain column.
_CUSTOM_FIELDS = {
    *("params", "value", "standard_error", "tied_with_best", "converged", "values", "family"),
    *("outputs", "constraints", "prices", "bound_prices", "flat_group", *notes.NOTE_LABELS),
}


def select_plain_columns(report: ReportData) -> list[OptimumColumn]:
    """The columns of the fields that have no layout of their own, such as `visits`."""
    hidden_fields = _CUSTOM_FIELDS | ({"visits"} if report.settings.objectives else set())
    columns = build_columns(report.optima, report.settings.space)
    return [column for column in columns if not (column.field in hidden_fields or column.is_default)]


def build_optimum_rows(
    report: ReportData, output_names: list[str], plain_columns: list[OptimumColumn]
) -> list[dict[str, Any]]:
    """One row per optimum. `held` and `following` hold (low, high, fraction of the range) per variable."""
    widths, coordinates = report.widths, compute_parallel_coordinates(report)
    held = to_json_list(np.stack([widths.low, widths.high, widths.share], axis=2))
    following = to_json_list(
        np.stack([widths.following_low, widths.following_high, widths.following_share], axis=2)
    )
    points = to_json_list(report.mask_inactive(report.optimum_x))
    group_leaders = {rank: group[0] for group in notes.group_flat_optima(report.optima) for rank in group}
    return [
        build_record(replace(optimum, params={}, outputs={}))  # those two are sent in a compact form below
        | {
            "x": points[rank],
            "plainCells": [to_json_data(column.cells[rank]) for column in plain_columns],
            "estimates": report.advice.build_record(rank) | {"correlation": None},  # large, and not shown
            "outputs": [_abbreviate_output(optimum.outputs.get(name)) for name in output_names],
            "vectorChecksums": {
                name: _compute_checksum(output)
                for name in output_names
                if isinstance(output := optimum.outputs.get(name), list)
            },
            "residuals": _summarize_residuals(report, optimum),
            "groupLeader": group_leaders[rank],
            "color": report.get_color(rank),
            "coordinates": to_json_list(coordinates[rank]),
            "held": held[rank] if rank < len(held) else None,
            "widthReason": widths.reasons[rank] if rank < len(held) else None,
            "following": following[rank] if rank < len(held) else None,
        }
        for rank, optimum in enumerate(report.optima)
    ]


def _abbreviate_output(output: float | list[float] | None) -> float | str | None:
    """A number, or the first entries of a vector as text."""
    if isinstance(output, list):
        return format_cell(output)
    return None if output is None or not math.isfinite(output) else float(output)


def _compute_checksum(vector: list[float]) -> int:
    """A checksum of `vector` to four digits, which tells vectors apart beyond the entries shown."""
    mantissas, exponents = np.frexp(np.array(vector, dtype=float))
    return zlib.crc32(np.ldexp(mantissas.round(4) + 0.0, exponents).tobytes())


def _summarize_residuals(report: ReportData, optimum: Optimum) -> str:
    """The root mean square and the largest residual, which a sum of squares hides."""
    history, count = report.history, report.settings.residuals
    if history.residuals is None or not count:
        return ""
    text = f"rms {math.sqrt(max(optimum.value, 0) / count):.3g}"
    if optimum.id is None or history.values[optimum.id] != optimum.value:  # a noisy value is a mean
        return text
    index = int(np.abs(history.residuals[optimum.id]).argmax())
    return f"{text}; largest {history.residuals[optimum.id, index]:.3g} (no. {index + 1})"
