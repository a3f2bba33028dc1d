"""Run the study, keep each row's means in a results file, and write the page's tables from it."""

import json
from pathlib import Path

import click
import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from benchmarks.paper_study.experiments import list_experiments
from benchmarks.paper_study.page import fill_tables

RESULTS = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[2] / "docs" / "measurements" / "paper-study.md"


def summarize_runs(runs):
    """Return each metric's mean over the runs that have it, and the standard error of "found"."""
    means = {"runs": len(runs)}
    for name in dict.fromkeys(name for run in runs for name in run):
        if values := [run[name] for run in runs if run.get(name) is not None]:
            means[name] = float(f"{np.mean(values):.8g}")
    means["runs by rule"] = sum("found by rule" in run for run in runs)
    if "found" in means and len(runs) > 1:
        deviation = np.std([run["found"] for run in runs], ddof=1)
        means["found_error"] = round(float(deviation / np.sqrt(len(runs))), 3)
    return means


def _save_results(results, path):
    rows = ",\n".join(
        f"{json.dumps(key, ensure_ascii=False)}: {json.dumps(row)}" for key, row in results.items()
    )
    path.write_text(f"{{\n{rows}\n}}\n", encoding="utf-8")


@click.command()
@click.option("--only", default="", help='Rerun the rows whose "table: function: label" contains this text.')
@click.option("--runs", type=click.IntRange(1), help="Runs per row. Overrides the page's. The paper has 30.")
@click.option("--cap", type=click.IntRange(1), help="Maximum evaluations per run. Overrides the page's.")
@click.option("--results", "results_path", type=click.Path(dir_okay=False, path_type=Path), default=RESULTS)
@click.option("--page", type=click.Path(exists=True, dir_okay=False, path_type=Path), default=PAGE)
def main(only, runs, cap, results_path, page):
    """Rerun the paper's experiments, and write the tables of docs/measurements/paper-study.md."""
    selected = [experiment for experiment in list_experiments() if only in experiment.key]
    if not selected:
        raise click.BadParameter(
            f"no row's name contains {only!r}; {RESULTS} lists them", param_hint="--only"
        )
    results = json.loads(results_path.read_text(encoding="utf-8")) if results_path.exists() else {}
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=sum(runs or experiment.runs for experiment in selected))
        for experiment in selected:
            bar.update(task, description=experiment.key)
            from_members = []
            max_evaluations = min(cap or experiment.cap or experiment.budget, experiment.budget)
            for seed in range(runs or experiment.runs):
                from_members.append(experiment.run(max_evaluations, seed))
                bar.advance(task)
            results[experiment.key] = summarize_runs(from_members)
            _save_results(results, results_path)
    page.write_text(fill_tables(page.read_text(encoding="utf-8"), results), encoding="utf-8")
    click.echo(f"Wrote {results_path} and {page}")


if __name__ == "__main__":
    main()
