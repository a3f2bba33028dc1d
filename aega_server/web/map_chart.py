"""The map of evaluations: a curve for one variable, otherwise a scatter plot of any two."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aega_core.arrays import Floats, Ints, to_json_list
from aega_core.study.answers import STANDARD_ERROR
from aega_server.web import style
from aega_server.web.report_data import ReportData
from aega_server.web.style import PlotlySpec

_VALUE_COLOR_SCALE = [[0, "#dfe8ee"], [0.45, "#a3c4d6"], [0.8, "#4b8bb5"], [1, "#16406e"]]
_MAX_NUMBERED_OPTIMA = 30
_HEIGHT = 440
# A variable with fewer levels is a default axis only if there is no other.
_MIN_AXIS_LEVELS = 5
# With fewer points outside local searches, all points define the color scale.
_MIN_COLOR_REFERENCE_COUNT = 20


@dataclass(frozen=True)
class EvaluationMap:
    """Traces that can be plotted over any two columns. The columns are the variables, then the value.

    Attributes:
        columns: per trace, its points' coordinates in each column; None where a variable is inactive.
        axes: per column, its axis.
        free_columns: the columns of the variables that are not fixed.
    """

    traces: list[PlotlySpec]
    columns: list[list[list[float | None]]]
    axes: list[PlotlySpec]
    free_columns: list[int]

    @classmethod
    def from_report(cls, report: ReportData) -> Self:
        """Build a trace for each kind of result in `report.map_rows`, and one for the optima."""
        settings, history, rows = report.settings, report.history, report.map_rows
        space = settings.space
        free_columns = space.free.tolist() or [0]
        value_label = style.format_label(next(iter(settings.objectives), "value"))
        feasible, failed = rows[report.is_feasible[rows]], rows[report.is_failed[rows]]
        outside = rows[report.is_outside[rows] & ~report.is_failed[rows]]
        infeasible = np.setdiff1d(rows, np.concatenate([feasible, failed, outside]))
        if len(free_columns) == 1:
            feasible = feasible[np.argsort(history.x[feasible, free_columns[0]], kind="stable")]
            is_connected = not (settings.noisy or space.unordered.any() or len(infeasible))
            main_trace = _build_curve(report, feasible, is_connected)
        else:  # better points are drawn last, on top
            feasible = feasible[np.argsort(settings.sign * history.values[feasible], kind="stable")]
            main_trace = _build_colored_scatter(report, feasible, value_label)
        outline = {"color": style.FAILURE_COLOR, "width": 1.2}
        failed_trace = _build_scatter(
            "failed", color=style.FAILURE_COLOR, symbol="x-thin", opacity=0.6, line=outline
        )
        failed_values = history.values[failed]
        if len(free_columns) == 1:  # failures have no value, so they line the lower edge
            failed_trace["yaxis"], failed_values = "y2", np.zeros(len(failed))
        infeasible_trace = _build_scatter("infeasible", color=style.INFEASIBLE_COLOR, symbol="circle-open")
        outside_trace = _build_scatter(
            "outside the space", color=style.MUTED_COLOR, symbol="diamond-open", size=7
        )
        layers = [
            (infeasible_trace, history.x[infeasible], history.values[infeasible]),
            (outside_trace, history.x[outside], history.values[outside]),
            (failed_trace, history.x[failed], failed_values),
            (main_trace, history.x[feasible], history.values[feasible]),
            (_build_optimum_scatter(report), report.optimum_x[::-1], report.optimum_values[::-1]),
        ]
        layers = [layer for layer in layers if len(layer[1])]
        outside_x = history.x[report.is_outside]
        axes = [
            style.build_variable_axis(name, variable, outside_x[:, column].tolist())
            for column, (name, variable) in enumerate(space.variables.items())
        ]
        return cls(
            [trace for trace, _, _ in layers],
            [to_json_list(np.vstack([report.mask_inactive(x).T, values])) for _, x, values in layers],
            [*axes, style.build_axis(value_label)],
            free_columns,
        )

    def build_figure(self, x_column: int, y_column: int) -> PlotlySpec:
        """The map over two columns."""
        if not self.traces:
            return style.build_empty_figure("No evaluations yet")
        traces = [
            trace | {"x": columns[x_column], "y": columns[y_column]}
            for trace, columns in zip(self.traces, self.columns, strict=True)
        ]
        failure_axis = {"overlaying": "y", "range": [-0.02, 1], "visible": False, "fixedrange": True}
        axes = {"xaxis": self.axes[x_column], "yaxis": self.axes[y_column], "yaxis2": failure_axis}
        return style.build_figure(traces, _HEIGHT, showlegend=True, **axes)


def select_axes(report: ReportData, required_column: int | None = None) -> tuple[int, int]:
    """The map's default columns: of the pairs that are active together, that in which the optima differ most.

    Args:
        required_column: a variable's column that must be in the pair, unless the variable is fixed.
    """
    space = report.settings.space
    if len(space.free) < 2:
        return int(space.free[0]) if len(space.free) else 0, len(space.names)
    first, second = np.triu_indices(len(space.free), 1)

    def count_visible(x: Floats) -> Floats:
        is_active = space.get_active_mask(x)[:, space.free].astype(float)
        return np.asarray((is_active.T @ is_active)[first, second])

    def sum_over_pairs(per_axis: np.ndarray) -> Floats:
        return np.asarray(per_axis[first].astype(float) + per_axis[second])

    result_counts = count_visible(report.history.x[report.map_rows])
    optimum_counts = count_visible(report.optimum_x)
    spread = space.to_unit(report.optimum_x).std(axis=0) if report.optima else np.zeros(len(space.free))
    criteria = [  # in order of priority; lower is better
        -sum_over_pairs(space.free == required_column),
        result_counts == 0,
        optimum_counts == 0,
        sum_over_pairs(space.unordered),
        sum_over_pairs((space.levels > 0) & (space.levels < _MIN_AXIS_LEVELS)),
        -optimum_counts,
        -result_counts,
        -sum_over_pairs(spread.round(2)),
    ]
    best = np.lexsort(np.array(criteria[::-1]))[0]
    return int(space.free[first[best]]), int(space.free[second[best]])


def _build_scatter(name: str, **marker: object) -> PlotlySpec:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": name,
        "marker": {"size": 5, **marker},
        "hovertemplate": f"{name} at (%{{x}}, %{{y}})<extra></extra>",
    }


def _build_curve(report: ReportData, rows: Ints, is_connected: bool) -> PlotlySpec:
    """`rows` against the only variable, with error bars if their standard errors were told."""
    trace = _build_scatter("evaluated", color="#4b8bb5", size=4) | {"showlegend": False}
    if (errors := report.history.outputs.get(STANDARD_ERROR)) is not None:
        return trace | {"error_y": {"array": to_json_list(errors[rows]), "thickness": 1, "width": 0}}
    line = {"mode": "lines+markers", "line": {"color": "#a3c4d6", "width": 1.5}} if is_connected else {}
    return trace | line


def _build_colored_scatter(report: ReportData, rows: Ints, value_label: str) -> PlotlySpec:
    """`rows`, sorted from worst to best, colored by the value's quantile, which is robust to outliers."""
    sign, values = report.settings.sign, report.history.values[rows]
    is_reference = report.history.kinds[rows] != "climb"  # local searches would dominate the quantiles
    is_reference[-1:] = True
    reference = sign * (values[is_reference] if is_reference.sum() >= _MIN_COLOR_REFERENCE_COUNT else values)
    quantiles = np.searchsorted(reference, sign * values) / max(len(reference) - 1, 1)
    ticks = np.linspace(0, 1, 5 if len(rows) else 0)
    texts = [f"{sign * reference[round(tick * (len(reference) - 1))] + 0.0:.4g}" for tick in ticks]
    bar = style.build_color_bar(ticks.tolist(), texts) | {
        "title": {"text": value_label, "font": {"size": 12}}
    }
    colors = {
        "color": to_json_list(quantiles.round(3)),
        "colorscale": _VALUE_COLOR_SCALE,
        "cmin": 0,
        "cmax": 1,
    }
    return _build_scatter("evaluated", colorbar=bar, **colors) | {
        "customdata": to_json_list(values),
        "hovertemplate": f"{value_label} %{{customdata:.6~g}} at (%{{x}}, %{{y}})<extra></extra>",
        "showlegend": False,
    }


def _build_optimum_scatter(report: ReportData) -> PlotlySpec:
    ranks = range(len(report.optima))[::-1]  # the best is drawn last, on top
    numbered_count = len(ranks) if len(ranks) <= _MAX_NUMBERED_OPTIMA else style.COLORED_OPTIMUM_COUNT
    if report.settings.objectives:  # along a front, a lower rank is not better
        numbered_count = 0
    return _build_scatter(
        "optimum",
        color=[report.get_color(rank) for rank in ranks],
        size=[19 if rank < numbered_count else 8 for rank in ranks],
        line={"color": "white", "width": 1.2},
        opacity=1,
    ) | {
        "mode": "markers+text",
        "showlegend": False,
        "text": [str(rank + 1) if rank < numbered_count else "" for rank in ranks],
        "textfont": {"color": "white", "size": 10.5},
        "customdata": [[rank + 1, report.optima[rank].value] for rank in ranks],
        "hovertemplate": "optimum %{customdata[0]}: %{customdata[1]:.6~g} at (%{x}, %{y})<extra></extra>",
    }
