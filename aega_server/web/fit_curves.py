"""The data of the fit chart: the measurements, each fit's curve, its error band and its residuals."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from aega_core.arrays import Floats, to_json_list
from aega_core.problem.formulas import Formulas
from aega_server.web.report_data import ReportData
from aega_server.web.style import build_axis, build_log_scale, format_label

_MAX_NUMBER_COUNT, _MAX_POINT_COUNT = 60_000, 2_000
_MIN_FIT_COUNT = 3
_MAX_AXIS_COUNT = 12
# An axis whose max / min exceeds this is logarithmic.
_MIN_LOG_RATIO = 300
# An output is a candidate axis if it is the same in this many runs.
_CONSTANT_OUTPUT_RUNS = 5
_UNCERTAINTY_NAME = re.compile(r"sigma|σ|err|std|uncert", re.IGNORECASE)

type _Role = Literal["model", "unused", "data", "weight"]


class _Column(NamedTuple):
    name: str
    values: Floats


def build_fit_curves(report: ReportData) -> dict[str, Any] | None:
    """The chart's data for the best fits. `data` is None unless the residuals are `model - data`."""
    residuals, formulas = report.history.residuals, report.settings.formulas
    optima = [optimum for optimum in report.optima if optimum.id is not None]
    if residuals is None or not optima:
        return None
    count = residuals.shape[1]
    sample = slice(None, None, 1 + (count - 1) // _MAX_POINT_COUNT)
    optima = optima[: max(_MIN_FIT_COUNT, _MAX_NUMBER_COUNT // len(range(count)[sample]))]
    sides = [
        formulas.evaluate_data_and_model(optimum.x, optimum.outputs) if formulas else None
        for optimum in optima
    ]
    columns = _rank_axis_columns(report, count, sides[0])[:_MAX_AXIS_COUNT]
    return {
        "axes": [
            {"name": name, "axis": _build_column_axis(name, values), "x": to_json_list(values[sample])}
            for name, values in columns
        ],
        "data": sides[0] and to_json_list(sides[0][0][sample]),
        "curves": [pair and to_json_list(pair[1][sample]) for pair in sides],
        "errors": [_get_curve_errors(report, rank, sample) for rank in range(len(optima))],
        "residuals": [to_json_list(residuals[optimum.id, sample]) for optimum in optima],
        "residualCount": count,
    }


def _get_curve_errors(report: ReportData, rank: int, sample: slice) -> list[float | None] | None:
    fits = report.advice.fits
    errors = fits.curve_standard_errors[rank] if fits and rank < len(fits.reasons) else None
    if errors is None or not np.isfinite(errors).any():
        return None
    return list(to_json_list(errors[sample]))


def _build_column_axis(name: str, values: Floats) -> dict[str, Any]:
    low, high = np.nanmin(values), np.nanmax(values)
    scale = build_log_scale(low, high, 8) if 0 < _MIN_LOG_RATIO * low < high else {}
    return build_axis(format_label(name), **scale)


def _rank_axis_columns(report: ReportData, count: int, sides: tuple[Floats, Floats] | None) -> list[_Column]:
    """The candidates for the horizontal axis, with the likeliest independent variable first."""
    independent, others = [], []
    for column in _find_constant_columns(report, count):
        is_monotonic = abs(np.sign(np.diff(column.values)).sum()) == count - 1
        role = _find_role(report, column.name, sides) if sides else "unused"
        # Without the two sides, a column that is not monotonic is probably the data.
        if role in ("model", "unused") and (sides or is_monotonic):
            priority = bool(_UNCERTAINTY_NAME.search(column.name)), not is_monotonic, role != "model"
            independent.append((priority, column))
        else:
            others.append(column)
    independent.sort(key=lambda entry: entry[0])
    index_column = _Column("number of the residual", np.arange(1.0, count + 1))
    return [*(column for _, column in independent), index_column, *others]


def _find_constant_columns(report: ReportData, count: int) -> list[_Column]:
    """The measurements, and the outputs that are the same in every run, that vary over `count` entries."""
    formulas, history = report.settings.formulas, report.history
    rows = np.flatnonzero(np.isfinite(history.values))[:_CONSTANT_OUTPUT_RUNS]
    constant_outputs = {
        name: output
        for name, output in report.optima[0].outputs.items()
        if name in history.outputs
        and len(rows) > 1
        and all(np.array_equal(other, output) for other in history.outputs[name][rows])
    }
    columns = []
    for name, entries in {**report.settings.measurements, **constant_outputs}.items():
        values = np.array(entries, dtype=float, ndmin=1)
        values = formulas.select_residual_rows(values) if formulas else values
        if len(values) == count and len(np.unique(values[np.isfinite(values)])) > 1:
            columns.append(_Column(name, values))
    return columns


def _find_role(report: ReportData, name: str, sides: tuple[Floats, Floats]) -> _Role:
    """Which part of `(model - data) * weight` depends on the column `name`, found by perturbing it."""
    settings, optimum = report.settings, report.optima[0]
    assert settings.formulas
    measurements, outputs = dict(settings.measurements), dict(optimum.outputs)
    if name in measurements:
        measurements[name] = tuple(0.99 * np.array(measurements[name]))
    else:
        outputs[name] = (0.99 * np.array(outputs[name])).tolist()
    source = settings.formulas.source._replace(measurements=measurements, constraints=())
    perturbed = Formulas(settings.space, settings.sign, source)
    data, model = perturbed.evaluate_data_and_model(optimum.x, outputs) or sides
    if not np.array_equal(data, sides[0], equal_nan=True):
        return "data"
    if not np.array_equal(model, sides[1], equal_nan=True):
        return "model"
    original_value = settings.formulas.evaluate_run(optimum.x, optimum.outputs).value
    return "unused" if perturbed.evaluate_run(optimum.x, outputs).value == original_value else "weight"
