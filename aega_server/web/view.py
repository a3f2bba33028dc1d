"""Everything that the page shows of a study, as JSON data."""

import zlib
from typing import Any

import numpy as np

from aega_client.status import CARRIED_ROWS, REVISION_SUMMARY
from aega_core import Optimizer
from aega_core.arrays import to_json_list
from aega_core.estimates.readable import ReadableStudy
from aega_core.problem.variables import Choice, Ordered, Variable, get_indexed_options
from aega_core.results import notes
from aega_core.results.columns import select_output_names
from aega_core.results.failure_causes import group_failures
from aega_core.results.optima import Optima, format_cell
from aega_core.study.settings import Settings
from aega_server.web.families import describe_families
from aega_server.web.fit_curves import build_fit_curves
from aega_server.web.map_chart import EvaluationMap, select_axes
from aega_server.web.optima_charts import build_width_chart
from aega_server.web.optimum_rows import build_optimum_rows, select_plain_columns
from aega_server.web.plots import build_figure_specs
from aega_server.web.report_data import MAX_OUTPUT_COUNT, ReportData, SizeLimit
from aega_server.web.style import build_axis, build_figure, format_label

_MAX_FAILURE_GROUPS = 30
_MAX_REASON_LENGTH = 2_000
_MAX_FAILURE_VARIABLES = 40
_OPEN_POINT_LIMIT = SizeLimit(500, 10_000)
_SHORTLIST_SIZES = (3, 5, 10)


def build_view(study: ReadableStudy, name: str, **estimate_options: Any) -> dict[str, Any]:
    """The data of one study's page. `estimate_options` are those of `ReportData.from_study`."""
    report = ReportData.from_study(study, **estimate_options)
    settings = report.settings
    evaluation_map, map_axes = EvaluationMap.from_report(report), select_axes(report)
    outputs = select_output_names(report.optima)[:MAX_OUTPUT_COUNT]
    plain_columns = select_plain_columns(report)
    revision_summary = getattr(study, "notes", {}).get(REVISION_SUMMARY)
    remarks = [*notes.build_remarks(report.optima), *report.advice.format_sentences(), *report.remarks]
    return {
        "name": name,
        "revisionSummary": revision_summary,
        "facts": _list_facts(settings),
        "done": report.done,
        "budget": settings.budget,
        "noisy": settings.noisy or any(optimum.standard_error for optimum in report.optima),
        "counts": _count_results(study, report),
        "outlook": vars(report.outlook),
        "tolerance": to_json_list(np.float64(report.widths.tolerance)),
        "variables": [_describe_variable(*entry) for entry in settings.space.variables.items()],
        "formula": settings.value
        or (settings.residuals and f"the sum of {settings.residuals:,} squared residuals"),
        "formulaChecksum": _compute_formula_checksum(settings),
        "objectives": [
            {"name": name, "direction": direction, "axis": build_axis(format_label(name))}
            for name, direction in settings.objectives.items()
        ],
        "families": describe_families(report),
        "fit": build_fit_curves(report),
        "outputs": [{"name": name, "formula": settings.derived.get(name)} for name in outputs],
        "constraints": [
            {"name": name, "formula": settings.named_constraints.get(name)}
            for name in settings.constraint_names
        ],
        "fields": [
            {"name": column.name, "title": column.label or column.name.replace("_", " ")}
            for column in plain_columns
        ],
        "errors": notes.format_measured_errors(report.errors),
        "remarks": [remark for remark in remarks if remark != revision_summary],
        "optima": build_optimum_rows(report, outputs, plain_columns),
        "shortlists": _select_shortlists(report),
        "openPoints": _list_open_points(study, report),
        "failures": _list_failures(report),
        "map": {
            "columns": evaluation_map.columns,
            "axes": evaluation_map.axes,
            "freeColumns": evaluation_map.free_columns,
            "defaultAxes": map_axes,
        },
        "figures": build_figure_specs(report, evaluation_map.build_figure(*map_axes))
        | {"following": build_width_chart(report, following=True), "blank": build_figure([], 0)},
    }


def _count_results(study: ReadableStudy, report: ReportData) -> dict[str, int]:
    """A stored study notes how many rows it has carried over. To an `Optimizer` they are added points."""
    carried_row_count = int(getattr(study, "notes", {}).get(CARRIED_ROWS, 0))
    is_added = report.has_result & (report.history.kinds == "added")
    return {
        "evaluations": report.evaluation_count,
        "results": int(report.has_result.sum()),
        "feasible": int(report.is_feasible.sum()),
        "failed": int(report.is_failed.sum()),
        "carried": int(is_added[:carried_row_count].sum()),
        "added" if isinstance(study, Optimizer) else "imported": int(is_added[carried_row_count:].sum()),
        "outside": int(report.is_outside.sum()),
        "open": int((report.history.order < 0).sum()),
        "mapped": len(report.map_rows),
        "optima": report.optimum_count,
    }


def _list_facts(settings: Settings) -> list[str]:
    def format_count(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}" * bool(count)

    peaks = {"all": "all peaks", "best": "the best peaks", 1: "the best peak"}
    objectives = [f"{direction} {format_cell(name)}" for name, direction in settings.objectives.items()]
    facts = [
        *(objectives or [settings.direction]),
        format_count(len(settings.space.names), "variable"),
        format_count(settings.constraints, "constraint"),
        format_count(settings.residuals, "residual"),
        "noisy" * settings.noisy,
        bool(settings.interchangeable) and "interchangeable variables",
        bool(settings.distinct_by) and f"distinct by {', '.join(map(format_cell, settings.distinct_by))}",
        settings.within is not None and f"within {settings.within:g} of the best",
        settings.resolution is not None and f"resolution {settings.resolution:g}",
        peaks.get(settings.peaks, f"the {settings.peaks} best peaks"),
        f"{settings.method.name} method",
    ]
    return [fact for fact in facts if fact]


def _compute_formula_checksum(settings: Settings) -> int:
    """A number that changes when a revision changes what the value means."""
    formulas = settings.direction, settings.value, settings.residual_formula, settings.derived
    return zlib.crc32(repr(formulas).encode())


def _describe_variable(name: str, variable: Variable) -> dict[str, Any]:
    """With `choices`, a point holds an index. With `low` < `high`, the variable has a width."""
    description: dict[str, Any] = {
        "name": name,
        "hint": f"{format_cell(name)}: {format_cell(variable)}",
        "isConditional": bool(variable.when),
    }
    if options := get_indexed_options(variable):
        description["choices"] = [format_cell(option) for option in options]
    if isinstance(variable, Choice):
        return description
    if isinstance(variable, Ordered):
        levels = range(len(options)) if options else variable.levels
        return description | {"low": levels[0], "high": levels[-1]}
    return description | {
        "low": variable.low,
        "high": variable.high,
        "isPeriodic": getattr(variable, "periodic", False),
        "isContinuous": not variable.step,
    }


def _select_shortlists(report: ReportData) -> list[list[int]]:
    optima = Optima(report.optima, report.settings.space, report.settings.objectives)
    return [[*map(optima.index, optima.shortlist(size))] for size in _SHORTLIST_SIZES if size < len(optima)]


def _list_open_points(study: ReadableStudy, report: ReportData) -> list[dict[str, Any]]:
    """The oldest points that have no result yet."""
    history = report.history
    ids = np.flatnonzero(history.order < 0)[: _OPEN_POINT_LIMIT.get_row_count(history.x.shape[1])]
    sheet_ids = set(study.get_sheet_ids().tolist()) if len(ids) and hasattr(study, "get_sheet_ids") else set()
    return [
        {"id": point_id, "x": x, "isOnSheet": point_id in sheet_ids}
        for point_id, x in zip(ids.tolist(), to_json_list(report.mask_inactive(history.x[ids])), strict=True)
    ]


def _list_failures(report: ReportData) -> list[dict[str, Any]]:
    """The most frequent causes, each with its count and its first case."""
    history = report.history
    return [
        {
            "count": len(ids),
            "reason": history.reasons.get(ids[0], "")[:_MAX_REASON_LENGTH],
            "summary": summary,
            "id": ids[0],
            "x": to_json_list(report.mask_inactive(history.x[ids[:1]])[0, :_MAX_FAILURE_VARIABLES]),
        }
        for ids, summary in group_failures(history)[:_MAX_FAILURE_GROUPS]
    ]
