"""`aega status`, and the wording of a study's state that other commands share."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING

import click

from aega_server.cli.source import Study, StudySource, add_source_options
from aega_server.cli.terminal import format_count, print_message

if TYPE_CHECKING:
    from aega_client import Progress
    from aega_core.results.optima import Optima

_MAX_PRINTED_CAUSES = 10


@click.command()
@click.argument("name")
@click.option("--format", type=click.Choice(["text", "json"]), default="text")
@add_source_options
def status(name: str, format: str, source: StudySource) -> None:
    """Show a study's progress, and whether more budget would pay."""
    from aega_core.estimates import outlook
    from aega_core.results import notes

    with source.open_study(name) as study:
        progress, optima, estimate, workers = (
            study.progress(),
            study.optima(),
            outlook(study),
            study.workers(),
        )
        errors, remarks = study.errors, study.remarks
        if format == "json":
            best = optima[0].value if optima else None
            facts = {
                "optima": len(optima),
                "best": best,
                "workers": len(workers),
                "more_optima": estimate.verdict,
                "errors": errors._asdict(),
                "remarks": remarks,
            }
            return click.echo(json.dumps({"name": name, **dataclasses.asdict(progress), **facts}, indent=2))
        settings = study.settings
        goal = (
            ", ".join(f"{direction} {name}" for name, direction in settings.objectives.items())
            or settings.direction
        )
        print_message(f"Study: {name} ({goal}), {format_state(study, progress)}")
        print_message(f"Progress: {format_progress(progress)}")
        print_message(f"Found: {format_optima_summary(optima, progress)}")
        for remark in notes.build_remarks(optima):
            print_message(remark)
        if measured := notes.format_measured_errors(errors):
            print_message(f"Measured error: {measured}")
        if workers:
            print_message(f"Workers: {len(workers):,} heard from lately")
        if progress.failed:
            print_message(format_failures(study))
        for remark in remarks:
            print_message(f"Note: {remark}")
        print_message(str(estimate))


def format_state(study: Study, progress: Progress) -> str:
    """Whether the study is over, and why if that is short of its budget."""
    if not progress.done:
        return "unfinished"
    if progress.evaluations >= progress.budget:
        return "finished"
    size = study.settings.space.size
    is_exhausted = (
        size is not None and not study.settings.noisy and progress.evaluations + progress.added >= size
    )
    return f"finished early: {'every point was evaluated' if is_exhausted else 'its patience ran out'}"


def format_evaluations(count: int, failed: int) -> str:
    """Such as "120 evaluations (3 failed)"."""
    return format_count(count, "evaluation") + (f" ({failed:,} failed)" if failed else "")


def format_progress(progress: Progress) -> str:
    """Such as "120 of 2,000 evaluations, 3 failed"."""
    others = {
        "failed": progress.failed,
        "pending": progress.pending - progress.released,
        "waiting for a worker": progress.released,
        "imported": progress.added,
    }
    spent = f"{progress.evaluations:,} of {format_count(progress.budget, 'evaluation')}"
    return ", ".join([spent, *(f"{count:,} {what}" for what, count in others.items() if count)])


def format_optima_summary(optima: Optima, progress: Progress) -> str:
    """Such as "4 optima, best 0.25", or why there are none."""
    from aega_core.results.notes import group_flat_optima

    if optima and optima[0].values:
        families = len({optimum.family for optimum in optima})
        return f"{format_count(len(optima), 'design')} in {format_count(families, 'family', 'families')}"
    if optima:
        error = f" ± {optima[0].standard_error:.2g} (standard error)" if optima[0].standard_error > 0 else ""
        answers = len(group_flat_optima(optima))
        flat = f" ({format_count(answers, 'distinct answer')})" if answers < len(optima) else ""
        return f"{format_count(len(optima), 'optimum', 'optima')}{flat}, best {optima[0].value:.6g}{error}"
    results = progress.evaluations + progress.added
    if not results:
        return "no results yet"
    if progress.failed >= results:
        return "nothing feasible yet, as every evaluation failed"
    return "nothing feasible yet, as every result failed or breaks a constraint"


def format_failures(study: Study) -> str:
    """Return one line per cause of failure, the most frequent first."""
    from aega_core.results.failure_causes import group_failures

    groups = group_failures(study.history())
    lines = [f"Failed: {len(group.ids):,} × {group.summary}" for group in groups[:_MAX_PRINTED_CAUSES]]
    if remaining := sum(len(group.ids) for group in groups[_MAX_PRINTED_CAUSES:]):
        lines.append(f"Failed: {remaining:,} for other causes, which `aega export` shows")
    return "\n".join(lines)
