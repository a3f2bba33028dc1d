"""Figures against the number of evaluations."""

import numpy as np

from aega_core.arrays import Floats, Ints, to_json_list
from aega_server.web import style
from aega_server.web.report_data import ReportData
from aega_server.web.style import PlotlySpec

_KIND_GROUPS: dict[str, tuple[tuple[str, ...], str]] = {
    "guesses": (("start",), "#e8735a"),
    "exploration": (("initial", "explore"), "#8fb8de"),
    "crossover": (("crossover",), "#6cc3b0"),
    "mutation": (("mutation",), "#b79ad6"),
    "probes": (("probe",), "#f2b95c"),
    "climbs": (("climb",), "#27558f"),
    "restricted rounds": (("restricted",), "#7a9a3d"),
    "repeats": (("repeat",), "#a8b1bd"),
}
_MAX_STEP_COUNT = 500
_MAX_BAR_COUNT = 40


def build_optimum_count_chart(report: ReportData) -> PlotlySpec:
    """The number of known optima."""
    return _build_step_chart(
        report, report.trace.evaluations, report.trace.optima, _build_count_axis(report.trace.optima)
    )


def build_population_chart(report: ReportData) -> PlotlySpec:
    """The number of elites, including those that have not converged."""
    trace = report.trace
    return _build_step_chart(report, trace.evaluations, trace.population, _build_count_axis(trace.population))


def build_best_value_chart(report: ReportData) -> PlotlySpec:
    """The best feasible result so far. Added points count as known when they were added."""
    history, sign, rows = report.history, report.settings.sign, _get_rows_in_arrival_order(report)
    if len(rows) and not report.is_feasible.any():
        return style.build_empty_figure("Nothing feasible yet")
    evaluation_counts = np.cumsum(history.kinds[rows] != "added")
    best = np.maximum.accumulate(np.where(report.is_feasible[rows], sign * history.values[rows], -np.inf))
    steps = np.flatnonzero(best > np.append(-np.inf, best[:-1]))
    if len(steps) > _MAX_STEP_COUNT:
        steps = steps[np.linspace(0, len(steps) - 1, _MAX_STEP_COUNT).astype(np.int64)]
    steps = np.append(steps, np.arange(len(rows))[-1:])
    values = sign * best[steps]
    is_log = sign < 0 and len(values) > 0 and values[0] / 1000 > values[-1] > 0
    scale = style.build_log_scale(values[-1], values[0], ticks=5) if is_log else {"type": "linear"}
    return _build_step_chart(report, evaluation_counts[steps], values, style.build_axis(**scale))


def build_allocation_chart(report: ReportData) -> PlotlySpec:
    """The fraction of each kind of evaluation per bin, with the totals in the legend."""
    kinds = report.history.kinds[_get_rows_in_arrival_order(report)]
    kinds = kinds[kinds != "added"]
    if not len(kinds):
        return style.build_empty_figure("No evaluations yet")
    edges = np.linspace(0, len(kinds), min(_MAX_BAR_COUNT, len(kinds)) + 1).astype(np.int64)
    sizes, bars = np.diff(edges), []
    other_kinds = set(kinds).difference(*(names for names, _ in _KIND_GROUPS.values()))
    for group_name, (names, color) in (
        _KIND_GROUPS | {"other": (tuple(other_kinds), style.MUTED_COLOR)}
    ).items():
        counts = np.add.reduceat(np.isin(kinds, names), edges[:-1], dtype=int)
        if total := counts.sum():
            bars.append(
                {
                    "type": "bar",
                    "name": f"{group_name} {total:,} ({total / len(kinds):.0%})",
                    "x": to_json_list(edges[:-1] + sizes / 2),
                    "y": to_json_list(counts / sizes),
                    "width": to_json_list(sizes),
                    "marker": {"color": color, "line": {"color": "white", "width": 1}},
                    "hovertemplate": f"{group_name}: %{{y:.0%}}<extra></extra>",
                }
            )
    fraction_axis = style.build_axis(tickformat=".0%", range=[0, 1])
    return style.build_figure(
        bars, 240, barmode="stack", showlegend=True, xaxis=_build_evaluation_axis(report), yaxis=fraction_axis
    )


def _get_rows_in_arrival_order(report: ReportData) -> Ints:
    """The rows that have a result, in the order of their arrival."""
    rows = np.flatnonzero(report.has_result)
    return rows[np.argsort(report.history.order[rows], kind="stable")]


def _build_step_chart(
    report: ReportData, evaluation_counts: Ints, y: Ints | Floats, yaxis: PlotlySpec
) -> PlotlySpec:
    if not len(report.map_rows):
        return style.build_empty_figure("No evaluations yet")
    line = {
        "type": "scatter",
        "mode": "lines" if len(set(evaluation_counts.tolist())) > 1 else "markers",
        "x": to_json_list(evaluation_counts),
        "y": to_json_list(y),
        "line": {"shape": "hv", "color": style.ACCENT_COLOR, "width": 2},
        "cliponaxis": False,
        "hovertemplate": "%{y:.6~g} after %{x:,} evaluations<extra></extra>",
    }
    return style.build_figure([line], 210, xaxis=_build_evaluation_axis(report), yaxis=yaxis)


def _build_evaluation_axis(report: ReportData) -> PlotlySpec:
    end = max(report.evaluation_count, 5)
    return style.build_axis(
        "evaluations", range=[0, end], showgrid=False, tickformat="~s" if end >= 1e4 else ",d"
    )


def _build_count_axis(counts: Ints) -> PlotlySpec:
    max_count = int(counts.max(initial=1))
    return style.build_axis(range=[0, 1.08 * max_count], tickformat=",d") | (
        {"dtick": 1} if max_count < 6 else {}
    )
