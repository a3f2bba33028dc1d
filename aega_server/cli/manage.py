"""`aega create`, `list`, `extend`, `backup` and `delete`."""

__lazy_modules__ = [
    "aega_core.estimates.advice",
    "aega_server.cli.revising",
    "aega_server.files.study_file",
    "aega_server.store.backup",
]

import json
from pathlib import Path

import click

from aega_core.estimates.advice import SCATTER_NOTE_KEY, read_scatter_note
from aega_server.cli.revising import revise_study
from aega_server.cli.source import (
    FILE,
    Catalog,
    Command,
    Study,
    StudySource,
    add_source_options,
    store_option,
)
from aega_server.cli.status import format_progress
from aega_server.cli.terminal import format_count, print_message
from aega_server.cli.work import create_pair_parser
from aega_server.files.study_file import StudyFile
from aega_server.store.backup import write_backup


def add_revise_options(command: Command) -> Command:
    """Add --revise and --was."""
    revise = click.option(
        "--revise", is_flag=True, help="Give the study the file's settings, and keep its runs."
    )
    was = click.option(
        "--was",
        multiple=True,
        callback=create_pair_parser("write a variable's name and its value, such as load=250"),
        metavar="NAME=VALUE",
        help="With --revise: what an added variable was in the old runs. Repeatable.",
    )
    return revise(was(command))


@click.command()
@click.argument("study_file", type=FILE)
@add_revise_options
@add_source_options
def create(study_file: Path, revise: bool, was: dict[str, str], source: StudySource) -> None:
    """Create a study from its file, raise its budget, or revise it."""
    definition = StudyFile.read(study_file)
    with source.open_catalog(create=True) as catalog:
        if revise and definition.name in catalog.study_names():
            revise_study(catalog.study(definition.name), definition, was, None)
        print_message(create_or_extend(catalog, definition)[1])


def create_or_extend(catalog: Catalog, definition: StudyFile) -> tuple[Study, str]:
    """Create the file's study or raise its budget, and return it with a message that says which."""
    name, budget = definition.name, definition.settings.budget
    try:
        old_budget = catalog.study(name).budget
    except ValueError:  # there is none yet, or the name is bad, which creating it reports
        old_budget = None
    try:
        study = catalog.create_study(
            name, **{**definition.settings.arguments, "budget": old_budget or budget}
        )
    except ValueError as error:
        raise definition.source.create_error(None, error) from None
    if definition.scatter != (read_scatter_note(study) or {}):
        study.set_notes({SCATTER_NOTE_KEY: json.dumps(definition.scatter)})
    if old_budget is None:
        return study, f"Created {name} with a budget of {budget:,}."
    if budget > old_budget:
        study.budget = budget
        return study, f"Raised the budget of {name} from {old_budget:,} to {budget:,}."
    kept = (
        f" It keeps its budget of {old_budget:,}, which is above the file's." if old_budget > budget else ""
    )
    return study, f"Found {name} with {format_count(study.evaluations, 'evaluation')}.{kept}"


@click.command("list")
@add_source_options
def list_studies(source: StudySource) -> None:
    """List the studies and their progress."""
    with source.open_catalog(read_only=True) as catalog:
        names = catalog.study_names()
        width = max(map(len, names), default=0)
        for name in names:
            progress = catalog.study(name).progress()
            state = "revised" if progress.superseded else "finished" if progress.done else "unfinished"
            print_message(f"{name:{width}}  {state:10}  {format_progress(progress)}")
    if not names:
        print_message("There are no studies yet.", err=True)


@click.command()
@click.argument("name")
@click.option("--budget", type=click.IntRange(min=1), required=True, metavar="N", help="The new total.")
@add_source_options
def extend(name: str, budget: int, source: StudySource) -> None:
    """Raise a study's budget."""
    with source.open_catalog() as catalog:
        study = catalog.study(name)
        if budget < study.budget:
            raise ValueError(f"--budget is the new total, and {name} already has {study.budget:,}: give more")
        study.budget = budget
    print_message(f"The budget of {name} is now {budget:,}.")


@click.command()
@click.argument("target", type=FILE, metavar="NEW_FILE")
@store_option
def backup(target: Path, store: Path) -> None:
    """Copy the store to a new file, and check the copy. The store may be in use."""
    result_counts = write_backup(store, target)
    studies = "1 study" if len(result_counts) == 1 else f"{len(result_counts):,} studies"
    print_message(
        f"Copied {studies} with {format_count(sum(result_counts.values()), 'result')} from {store} "
        f"to {target}."
    )


@click.command()
@click.argument("name")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@add_source_options
def delete(name: str, yes: bool, source: StudySource) -> None:
    """Delete a study and all its evaluations."""
    with source.open_catalog() as catalog:
        if not yes:
            progress = catalog.study(name).progress()
            results = format_count(progress.evaluations + progress.added, "result")
            click.confirm(f"Delete {name!r} and its {results} for good?", abort=True, err=True)
        catalog.delete_study(name)
    print_message(f"Deleted {name}.")
