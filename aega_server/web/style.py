"""The layout that all figures share, and the escaping of users' text for Plotly."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aega_core.problem.variables import Choice, Integer, Option, Ordered, Real, Variable, get_indexed_options
from aega_core.results.optima import format_cell

PlotlySpec = dict[str, Any]  # a Plotly figure, trace or axis as plain data

TEXT_COLOR, MUTED_COLOR, GRID_COLOR = "#1c2733", "#64748b", "#e8edf2"
ACCENT_COLOR, FAILURE_COLOR, INFEASIBLE_COLOR = "#2563c9", "#c62f3e", "#b8a98f"
# The best optima keep one color each in the table and in every figure.
_OPTIMUM_COLORS = ("#d9480f", "#2563c9", "#0c8a63", "#9c36b5", "#b7791f", "#d6336c", "#0b8aa3", "#5c7c12")
COLORED_OPTIMUM_COUNT = len(_OPTIMUM_COLORS)
_FONT = "Inter, system-ui, -apple-system, 'Segoe UI', Roboto, sans-serif"
_MAX_TICK_COUNT = 20
# Levels that span more than this factor are drawn on a log axis.
_MIN_LOG_RATIO = 8


def get_optimum_color(rank: int) -> str:
    """The color of the optimum with this zero-based `rank`."""
    return _OPTIMUM_COLORS[rank] if rank < COLORED_OPTIMUM_COUNT else "#475569"


def format_label(value: Any, length: int = 28) -> str:
    """`value` cut to `length` characters, with Plotly's tags, templates and formulas escaped."""
    text = format_cell(value)
    if len(text) > length:  # names in a series tend to differ at their ends
        text = f"{text[: length - 7]}…{text[-6:]}"
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def build_figure(traces: list[PlotlySpec], height: int, **layout: Any) -> PlotlySpec:
    """Traces in the common layout."""
    common = {
        "height": height,
        "font": {"family": _FONT, "size": 12, "color": MUTED_COLOR},
        "margin": {"l": 8, "r": 12, "t": 12, "b": 8},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "hovermode": "closest",
        "hoverlabel": {
            "bgcolor": TEXT_COLOR,
            "bordercolor": TEXT_COLOR,
            "font": {"color": "white", "family": _FONT},
        },
        "showlegend": False,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
    }
    return {"data": traces, "layout": common | layout}


def build_empty_figure(message: str) -> PlotlySpec:
    """A placeholder figure that shows only `message`."""
    annotation = {"text": message, "showarrow": False, "xref": "paper", "yref": "paper", "font": {"size": 13}}
    return build_figure([], 90, xaxis={"visible": False}, yaxis={"visible": False}, annotations=[annotation])


def build_axis(title: str = "", **settings: Any) -> PlotlySpec:
    """An axis in the common style. `title` must already be escaped by `format_label`."""
    common = {"gridcolor": GRID_COLOR, "zeroline": False, "automargin": True, "exponentformat": "e"}
    return (
        common
        | {
            "title": {"text": title, "standoff": 8, "font": {"size": 12}},
            "separatethousands": True,
            "ticklabelstandoff": 5,
        }
        | settings
    )


def build_color_bar(ticks: list[float], texts: list[str]) -> PlotlySpec:
    """A narrow color bar with `texts` at `ticks`."""
    return {"tickvals": ticks, "ticktext": texts, "thickness": 10, "outlinewidth": 0, "len": 0.8}


def build_log_scale(low: float, high: float, ticks: int) -> PlotlySpec:
    """The settings of a log axis, with ticks on whole decades where it spans several."""
    decades = math.log10(high) - math.log10(low)
    return {"type": "log"} | ({"dtick": math.ceil(decades / ticks)} if decades >= 2 else {})


def build_variable_axis(name: str, variable: Variable, extra_values: Sequence[float] = ()) -> PlotlySpec:
    """An axis that spans `variable` and any `extra_values` beyond its bounds."""
    if not isinstance(variable, Real | Integer):
        return _build_options_axis(name, variable, extra_values)
    values, extra = [variable.low, variable.high, *extra_values], dict[str, Any]()
    low, high = min(values), max(values)
    if variable.log and low > 0:
        extra, low, high = build_log_scale(low, high, ticks=8), math.log10(low), math.log10(high)
    elif isinstance(variable, Integer) and high - low <= 10 * variable.step:
        extra = {"tick0": low, "dtick": variable.step}
    margin = 0.03 * (high - low) or 1
    return build_axis(format_label(name), range=[low - margin, high + margin], **extra)


def get_options(variable: Choice | Ordered) -> tuple[Option, ...]:
    """The choices, or the levels."""
    return variable.choices if isinstance(variable, Choice) else variable.levels


def _build_options_axis(name: str, variable: Choice | Ordered, extra_values: Sequence[float]) -> PlotlySpec:
    """A tick per option: evenly spaced, but for levels that are numbers, which `x` holds as they are."""
    options, stride = get_options(variable), math.ceil(len(get_options(variable)) / _MAX_TICK_COUNT)
    texts = [format_label(option, 18) for option in options[::stride]]
    if get_indexed_options(variable):
        ticks = [*range(0, len(options), stride)]
        return build_axis(
            format_label(name), range=[-0.5, len(options) - 0.5], tickvals=ticks, ticktext=texts
        )
    low, high = np.array(options, dtype=float)[[0, -1]].tolist()
    axis = build_variable_axis(name, Real(low, high, log=0 < _MIN_LOG_RATIO * low < high), extra_values)
    return axis | {"tickmode": "array", "tickvals": options[::stride], "ticktext": texts}
