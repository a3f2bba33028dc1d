"""The progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from aega_core.optimizer import Optimizer

ProgressCallback = Callable[[Optimizer], object]

_REFRESH_SECONDS = 0.25


@contextmanager
def open_progress_callback(
    progress: bool | ProgressCallback | None, optimizer: Optimizer
) -> Iterator[ProgressCallback]:
    """Turn `find_optima`'s `progress` argument into a function to call after each result."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        with _open_progress_bar(optimizer) as update_if_due:
            yield update_if_due
    else:
        yield lambda _: None


@contextmanager
def _open_progress_bar(optimizer: Optimizer) -> Iterator[ProgressCallback]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        redirect_stdout=sys.stdout.isatty(),  # what f prints to a file or a pipe must still go there
    )
    task = bar.add_task("", total=optimizer.budget, completed=optimizer.evaluations)
    next_refresh = 0.0

    def update_bar() -> None:
        optima = optimizer.optima()
        found = f"optima: {len(optima)}, best: {optima[0].value:.6g}" if optima else "nothing feasible yet"
        bar.update(task, completed=optimizer.evaluations, description=found)

    def update_if_due(_: Optimizer) -> None:
        nonlocal next_refresh
        if time.monotonic() >= next_refresh:
            update_bar()
            next_refresh = time.monotonic() + _REFRESH_SECONDS

    with bar:
        yield update_if_due
        update_bar()
