"""Fills in the tables of docs/measurements/paper-study.md."""

from collections import defaultdict
from itertools import groupby

from benchmarks.markdown import table, with_section
from benchmarks.paper_study import published
from benchmarks.paper_study.experiments import FUNCTIONS, list_experiments
from benchmarks.paper_study.setups import STEP_HEIGHTS

_FORMATS = {
    "distance": ".1e",
    "evaluations": ",.0f",
    "evaluations by rule": ",.0f",
    "population": ",.0f",
    "largest": ",.0f",
    "runs": "d",
}


def _format_cell(row, name):
    return format(row[name], _FORMATS.get(name, ".1f")) if name in row else "–"


def _format_cells(row, *names):
    return [_format_cell(row, name) for name in names]


def _format_found(row):
    return _format_cell(row, "found") + (f" ± {row['found_error']:.2f}" if "found_error" in row else "")


def _get_published(row):
    return published.TABLES_2_AND_4[row["function"], row["label"]]


def _format_optima(rows):
    counts, costs = [], []
    for row in rows:
        paper, name = _get_published(row), row["function"]
        percentage, total = f"{row['found'] / paper['found']:.1%}", str(len(FUNCTIONS[name].problem.optima))
        distances = _format_cell(row, "distance"), _format_cell(paper, "distance")
        counts.append(
            [
                name,
                total,
                _format_found(row),
                _format_cell(paper, "found"),
                percentage,
                *distances,
                _format_cell(row, "runs"),
            ]
        )
        by_rule = *_format_cells(row, "evaluations by rule", "found by rule"), str(row["runs by rule"])
        costs.append(
            [
                name,
                _format_cell(paper, "evaluations"),
                *_format_cells(row, "seconds", "largest", "population"),
                *by_rule,
            ]
        )
    costs_header = ["Function", "Published count", "Seconds", "Largest population", "Final"]
    return (
        table(["Function", "Optima", "Found", "Paper", "Share", "Distance", "Paper", "Runs"], counts)
        + "\n"
        + table([*costs_header, "Rule holds at", "Found by then", "In runs"], costs)
    )


def _find_competitors(rows):
    lines = []
    for function, group in groupby(rows, lambda row: row["function"]):
        group = list(group)
        is_capped = any(row["evaluations"] < 0.9 * _get_published(row)["evaluations"] for row in group)
        cells = [f"{_format_found(row)} (*{_format_cell(_get_published(row), 'found')}*)" for row in group]
        lines.append([function + " †" * is_capped, *cells, _format_cell(group[0], "runs")])
    return table(["Function", *(row["label"].capitalize() for row in group), "Runs"], lines)


def compute_squared_error(percentages):
    """Return Table 6's metric: the sum of squared differences between `percentages` and the steps' areas."""
    return sum(
        (percentage - area) ** 2 for percentage, area in zip(percentages, published.STEP_AREAS, strict=True)
    )


def _format_staircase(rows):
    percentage_rows, cost_rows = [["area of the step", *map(str, published.STEP_AREAS)]], []
    for row in rows:
        percentages, paper = [row[f"on {height}"] for height in STEP_HEIGHTS], {}
        percentage_rows.append([row["label"], *(f"{percentage:.1f}" for percentage in percentages)])
        if row["label"] in published.TABLES_5_AND_6:
            paper_percentages, *figures = published.TABLES_5_AND_6[row["label"]]
            percentage_rows.append(["*paper*", *(f"*{percentage:.1f}*" for percentage in paper_percentages)])
            paper = dict(zip(("error", "evaluations", "seconds"), figures, strict=True))
        row = {**row, "error": compute_squared_error(percentages)}
        cells = [_format_cell(source, name) for name in ("error", "evaluations") for source in (row, paper)]
        cost_rows.append([row["label"], *cells, *_format_cells(row, "population", "runs")])
    costs = ["Method", "Squared error", "Paper", "Evaluations", "Paper", "Population", "Runs"]
    return table(costs, cost_rows) + "\n" + table(["% on the step", *map(str, STEP_HEIGHTS)], percentage_rows)


def _format_top_step(rows):
    lines = []
    for row in rows:
        paper = published.TABLE_7[float(row["label"].partition(",")[0])]
        lines.append(
            [
                row["label"],
                _format_cell(row, "on 100"),
                f"{paper:.1f}",
                *_format_cells(row, "population", "runs"),
            ]
        )
    return table(["β", "% on the top step", "Paper", "Population", "Runs"], lines)


def _format_roots(rows):
    names = ("near", "largest", "evaluations", "runs")
    lines = [
        [row["label"], _format_found(row), f"{row['population']:.1f}", *_format_cells(row, *names)]
        for row in rows
    ]
    return table(
        ["σs", "Found", "Final population", "Near", "Largest population", "Evaluations", "Runs"], lines
    )


def _format_parameter_study(title, paper_rows, rows):
    lines = [
        [
            row["label"],
            _format_found(row),
            _format_cell(paper, "found"),
            _format_cell(row, "distance"),
            _format_cell(paper, "distance"),
            *_format_cells(row, "population", "runs"),
        ]
        for row, paper in zip(rows, paper_rows.values(), strict=True)
    ]
    return table([title, "Found", "Paper", "Distance", "Paper", "Final population", "Runs"], lines)


def _format_variants(rows):
    runs = {row["function"]: row["runs"] for row in rows}
    lines = [[label, *map(_format_found, group)] for label, group in groupby(rows, lambda row: row["label"])]
    return table(["Reading", *runs], [*lines, ["*runs*", *(f"*{count}*" for count in runs.values())]])


_FORMATTERS = {
    "optima": _format_optima,
    "rivals": _find_competitors,
    "table 5": _format_staircase,
    "table 7": _format_top_step,
    "figure 17": _format_roots,
    "table 8": lambda rows: _format_parameter_study("σs", published.TABLE_8, rows),
    "table 10": lambda rows: _format_parameter_study("α, β, λ, μ", published.TABLE_10, rows),
    "readings": _format_variants,
}


def fill_tables(page, results):
    """Return `page` with every table replaced for which `results` has all rows."""
    tables = defaultdict(list)
    for experiment in list_experiments():
        tables[experiment.table].append(experiment)
    for name, members in tables.items():
        if all(member.key in results for member in members):
            rows = [{"function": m.function, "label": m.label, **results[m.key]} for m in members]
            page = with_section(page, name, _FORMATTERS[name](rows))
    return page
