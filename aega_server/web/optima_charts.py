"""Figures that compare the optima: parallel coordinates and peak widths."""

import numpy as np

from aega_core.arrays import Floats, to_json_list
from aega_core.problem.variables import Integer, Option, Real, Variable, get_indexed_options
from aega_server.web import style
from aega_server.web.report_data import ReportData
from aega_server.web.style import PlotlySpec, format_label

_WIDTH_COLOR_SCALE = [[0, "#e8735a"], [0.33, "#f8c9a4"], [0.62, "#eef0dc"], [0.82, "#a9d8c8"], [1, "#4fb0a0"]]
_MAX_WIDTH_ROWS = 16
# Column counts above which labels are rotated or omitted.
_MAX_UNROTATED_AXES, _MAX_LABELED_AXES, _MAX_LABELED_COLUMNS = 10, 40, 8
_MAX_LABELED_OPTIONS = 10


def build_parallel_chart(report: ReportData) -> PlotlySpec:
    """One line per optimum x_axis the value and the variables, each on its whole range.

    Plotly's own parallel coordinates need WebGL, which remote desktops often lack.
    """
    if not report.optima:
        return style.build_empty_figure("No optima yet")
    space, coordinates = report.settings.space, compute_parallel_coordinates(report)
    variables = {space.names[column]: space.variables[space.names[column]] for column in space.free}
    columns = list(range(coordinates.shape[1]))
    colored_count = 0 if report.settings.objectives else style.COLORED_OPTIMUM_COUNT
    families = np.array([optimum.family for optimum in report.optima[colored_count:]])
    traces = [
        _build_line_bundle(coordinates[colored_count:][families == family], family)
        for family in sorted(set(families.tolist()))
    ]
    for rank, optimum in reversed(list(enumerate(report.optima[:colored_count]))):
        texts = [
            f"value = {optimum.value:.6g}",
            *(
                f"{format_label(name)} = {format_label(_get_user_value(variable, x))}"
                for (name, variable), x in zip(variables.items(), optimum.x[space.free].tolist(), strict=True)
            ),
        ]
        traces.append(
            {
                "type": "scatter",
                "mode": "lines+markers",
                "name": f"optimum {rank + 1}",
                "legendrank": rank + 1,
                "x": columns,
                "y": to_json_list(coordinates[rank]),
                "text": texts,
                "line": {"color": style.get_optimum_color(rank), "width": 2},
                "connectgaps": True,
                "hovertemplate": f"optimum {rank + 1}: %{{text}}<extra></extra>",
            }
        )
    worst, best = _get_value_range(report)
    axis_labels = [[(0.0, f"{worst:.4g}"), (1.0, f"{best:.4g}")], *map(_get_axis_labels, variables.values())]
    has_space = len(columns) <= _MAX_UNROTATED_AXES
    margin = (0.05 if has_space else 0.025) * len(columns)
    annotations = [
        _build_axis_annotation(column, *axis_label, has_space)
        for column in columns
        for axis_label in axis_labels[column]
    ]
    names = [format_label(name, 18) for name in (next(iter(report.settings.objectives), "value"), *variables)]
    return style.build_figure(
        traces,
        340,
        xaxis=style.build_axis(
            range=[-margin, columns[-1] + margin],
            tickvals=columns,
            ticktext=names,
            tickfont={"color": style.TEXT_COLOR},
            tickangle=None if has_space else -45,
            ticklabeloverflow="allow",
            gridcolor="#cbd5e1",
        ),
        yaxis={"range": [-0.1, 1.1], "visible": False},
        showlegend=True,
        annotations=annotations if len(columns) <= _MAX_LABELED_AXES else [],
    )


def compute_parallel_coordinates(report: ReportData) -> Floats:
    """Each optimum's position on each axis, in [0, 1]; shape (optima, 1 + free variables)."""
    if not report.optima:
        return np.zeros((0, 0))
    space, (worst, best) = report.settings.space, _get_value_range(report)
    u, (low, high) = space.to_unit(report.optimum_x), space.to_unit(np.array([space.low, space.high]))
    u = np.where(space.geometry.get_active_mask(u), (u - low) / (high - low), np.nan)
    return np.column_stack([1 - (best - report.optimum_values) / (best - worst or 1), u]).round(4)


def build_width_chart(report: ReportData, following: bool = False) -> PlotlySpec:
    """A grid of the best optima against the variables, colored by estimated width."""
    space = report.settings.space
    columns = np.flatnonzero(space.high > space.low)[~space.unordered]
    fraction = (report.widths.following_share if following else report.widths.share)[
        :_MAX_WIDTH_ROWS, columns
    ]
    if not np.isfinite(fraction).any():
        if not len(columns):
            return style.build_empty_figure("Choices and fixed variables have no width")
        return style.build_empty_figure(
            "No width is known: the table says why" if len(fraction) else "No optima yet"
        )
    x_axis = _build_grid_axis("", [format_label(space.names[column], 18) for column in columns])
    y_axis = _build_grid_axis("optimum", [str(rank + 1) for rank in range(len(fraction))])
    is_inactive = ~space.get_active_mask(report.optimum_x[: len(fraction)])[:, columns]
    if len(columns) > _MAX_LABELED_COLUMNS:  # transpose: many names fit better in rows
        fraction, is_inactive, x_axis, y_axis = (
            fraction.T,
            is_inactive.T,
            y_axis,
            x_axis | {"tickfont": {"size": 10}},
        )
    has_space = fraction.shape[1] <= _MAX_LABELED_COLUMNS and len(fraction) <= _MAX_WIDTH_ROWS
    cells = {"type": "heatmap", "xgap": 3, "ygap": 3 if has_space else 1}
    unknown = cells | {
        "z": to_json_list(np.where(np.isnan(fraction), 0, np.nan)),
        "colorscale": [[0, style.GRID_COLOR], [1, style.GRID_COLOR]],
        "showscale": False,
        "hoverinfo": "skip",
    }
    known = cells | {
        "z": to_json_list(np.log10(np.maximum(fraction, 1e-9)).round(3)),
        "zmin": -3,
        "zmax": 0,
        "colorscale": _WIDTH_COLOR_SCALE,
        "colorbar": style.build_color_bar([-3, -2, -1, 0], ["0.1%", "1%", "10%", "100%"]),
        "text": np.where(
            is_inactive, "off", [[_format_percent(entry) for entry in row] for row in fraction]
        ).tolist(),
        "textfont": {"color": style.TEXT_COLOR, "size": 12 if has_space else 9},
        "texttemplate": "%{text}"
        if fraction.shape[1] <= _MAX_LABELED_COLUMNS and len(fraction) <= _MAX_LABELED_AXES
        else "",
        "hovertemplate": "%{y}, %{x}: %{text}<extra></extra>",
    }
    height = min(440, 140 + 70 * len(fraction)) if len(fraction) <= 25 else min(70 + 13 * len(fraction), 900)
    axes = {"xaxis": x_axis | {"side": "top"}, "yaxis": y_axis | {"autorange": "reversed"}}
    return style.build_figure([unknown, known], height, **axes)


def _get_user_value(variable: Variable, x: float) -> Option:
    if options := get_indexed_options(variable):
        return options[int(x)]
    return int(x) if isinstance(variable, Integer) else x


def _build_grid_axis(title: str, names: list[str]) -> PlotlySpec:
    return style.build_axis(title, tickvals=[*range(len(names))], ticktext=names, showgrid=False, ticks="")


def _format_percent(fraction: float) -> str:
    return (
        "unknown"
        if np.isnan(fraction)
        else "&lt;0.01%"
        if fraction < 1e-4
        else f"{float(f'{100 * fraction:.2g}'):g}%"
    )


def _get_value_range(report: ReportData) -> tuple[float, float]:
    """The (worst, best) ends of the value axis, at least the width tolerance apart so that ties overlap."""
    best, worst = sorted(
        [float(report.optimum_values.min()), float(report.optimum_values.max())],
        reverse=report.settings.sign > 0,
    )
    if abs(best - worst) < report.widths.tolerance:
        worst = best - report.settings.sign * report.widths.tolerance
    return worst, best


def _build_line_bundle(coordinates: Floats, family: int) -> PlotlySpec:
    """Many lines as one trace with gaps, which draws far faster than a trace each."""
    with_gaps = np.column_stack([coordinates, np.full(len(coordinates), np.nan)])
    opacity = float(np.clip(2.5 / np.sqrt(len(coordinates) + 1), 0.06, 0.45))
    return {
        "type": "scatter",
        "mode": "lines",
        "name": f"family {family}" if family else "other optima",
        "x": [*range(with_gaps.shape[1])] * len(with_gaps),
        "y": to_json_list(with_gaps.ravel()),
        "line": {
            "color": style.get_optimum_color(family - 1 if family else style.COLORED_OPTIMUM_COUNT),
            "width": 1,
        },
        "opacity": round(opacity, 2),
        "hoverinfo": "skip",
    }


def _get_axis_labels(variable: Variable) -> list[tuple[float, str]]:
    """The (position, text) labels of a variable's axis."""
    if isinstance(variable, Real | Integer):
        return [(0, f"{variable.low:.6g}"), (1, f"{variable.high:.6g}")]
    options = style.get_options(variable)
    last = len(options) - 1
    indices = range(last + 1) if last < _MAX_LABELED_OPTIONS else (0, last)
    return [(index / last, format_label(options[index], 14)) for index in indices]


def _build_axis_annotation(column: int, height: float, text: str, has_space: bool) -> PlotlySpec:
    return {
        "x": column,
        "y": height,
        "text": text,
        "showarrow": False,
        "yshift": -13 if height == 0 else 13,
        "font": {"size": 11 if has_space else 9},
        "bgcolor": "rgba(255,255,255,0.85)",
    }
