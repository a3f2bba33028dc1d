"""The set of figures, for the page and for Python."""

from types import ModuleType
from typing import Any

from aega_core.estimates.readable import ReadableStudy
from aega_server.web.map_chart import EvaluationMap, select_axes
from aega_server.web.optima_charts import build_parallel_chart, build_width_chart
from aega_server.web.progress_charts import (
    build_allocation_chart,
    build_best_value_chart,
    build_optimum_count_chart,
    build_population_chart,
)
from aega_server.web.report_data import ReportData
from aega_server.web.style import PlotlySpec


def figures(
    study: ReadableStudy, *, x: str | None = None, y: str | None = None, tolerance: float | None = None
) -> dict[str, Any]:
    """The report's Plotly figures for an `Optimizer` or a remote study.

    The keys are "map", "widths", "parallel", "optima", "best", "population" and "effort".

    Args:
        x, y: the variables on the map's axes, or "value". The default is the two in which the optima
            differ most.
        tolerance: as in `aega_core.estimates.peak_widths`.

    Raises:
        ValueError: `x` or `y` names no variable, or the tolerance is not a positive number.
        ImportError: Plotly is not installed.
    """
    graph_objects, names = import_plotly().graph_objects, [*study.settings.space.names, "value"]
    for argument, name in (("x", x), ("y", y)):
        if name is not None and name not in names:
            raise ValueError(f"{argument} must be one of {names}, not {name!r}")
    report = ReportData.from_study(study, tolerance)
    x_column, y_column = (None if name is None else names.index(name) for name in (x, y))
    default_x, default_y = select_axes(report, y_column if x_column is None else x_column)
    if x_column == default_y or y_column == default_x:  # the unspecified axis takes the other variable
        default_x, default_y = default_y, default_x
    map_figure = EvaluationMap.from_report(report).build_figure(
        default_x if x_column is None else x_column, default_y if y_column is None else y_column
    )
    return {
        name: graph_objects.Figure(spec).update_layout(template="none", title=_TITLES[name], margin={"t": 70})
        for name, spec in build_figure_specs(report, map_figure).items()
    }


_TITLES = {
    "map": "Map of evaluations",
    "widths": "Estimated peak width, with the other variables held, as a share of each range",
    "parallel": "Optima side by side",
    "optima": "Optima found",
    "best": "Best value",
    "population": "Population size",
    "effort": "Where the evaluations went",
}


def build_figure_specs(report: ReportData, map_figure: PlotlySpec) -> dict[str, PlotlySpec]:
    """Every figure as plain data, given the map."""
    return {
        "map": map_figure,
        "widths": build_width_chart(report),
        "parallel": build_parallel_chart(report),
        "optima": build_optimum_count_chart(report),
        "best": build_best_value_chart(report),
        "population": build_population_chart(report),
        "effort": build_allocation_chart(report),
    }


def import_plotly() -> ModuleType:
    """Import Plotly, or raise an ImportError that says how to install it."""
    try:
        import plotly.graph_objects
        import plotly.offline
    except ImportError:
        raise ImportError(
            "plots need Plotly: install the `plot` extra, or run `pip install plotly`"
        ) from None
    return plotly  # type: ignore[no-any-return]
