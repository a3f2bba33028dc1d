"""`aega retry`."""

import click

from aega_server.cli.source import StudySource, add_source_options
from aega_server.cli.status import format_failures
from aega_server.cli.terminal import format_count, print_message


@click.command()
@click.argument("name")
@click.option("--reason", metavar="TEXT", help="Only the failures whose reason contains this text.")
@add_source_options
def retry(name: str, reason: str | None, source: StudySource) -> None:
    """Send failed points out again, once their cause is fixed.

    The failures no longer count against the budget. The next run or work evaluates the points first.
    """
    with source.open_catalog() as catalog:
        study = catalog.study(name)
        if count := len(study.retry(reason=reason)):
            worker = "aega work" if source.server else "aega run"
            print_message(
                f"{format_count(count, 'failed point')} of {name} will go out again, at the next `{worker}`."
            )
        elif reason is not None and len(study.history().get_failure_ids()):
            raise ValueError(f"no failure of {name} has {reason!r} in its reason\n{format_failures(study)}")
        else:
            print_message(f"{name} has no failed evaluations to retry.")
