"""Progress while a study runs: a bar with the optima so far, or plain lines for a log file."""

import contextlib
import threading
import time
from typing import Self

from rich import progress as bars
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from aega_client import RemoteStudy
from aega_server.cli.status import format_optima_summary, format_progress
from aega_server.cli.terminal import print_message

_MAX_OPTIMA_ROWS = 10
_REFRESH_SECONDS = 0.5
# The interval between log lines grows, as a study may take seconds or a month.
_FIRST_LINE_SECONDS, _LAST_LINE_SECONDS = 1, 600


class ProgressDisplay:
    """Polls a study from its own thread, so that drawing never blocks a worker.

    Attributes:
        notice: a line to show below the bar.
    """

    def __init__(self, study: RemoteStudy) -> None:
        self.notice = ""
        self._study = study
        self._console = Console(stderr=True)
        self._stopped = threading.Event()
        self._bar = bars.Progress(
            bars.BarColumn(bar_width=30),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("elapsed,"),
            bars.TimeRemainingColumn(),
            bars.TextColumn("left"),
            console=self._console,
            speed_estimate_period=6 * 3600,
        )
        self._text = ""
        self._live = Live(console=self._console, get_renderable=self._render_frame, transient=True)

    def __enter__(self) -> Self:
        is_live = self._console.is_terminal and not self._console.is_dumb_terminal
        if is_live:
            self._live.start()
        threading.Thread(target=self._poll_study, args=[is_live], daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped.set()
        with contextlib.suppress(OSError):  # the terminal has gone
            self._live.stop()

    def _poll_study(self, is_live: bool) -> None:
        interval = 0.0 if is_live else _FIRST_LINE_SECONDS
        while not self._stopped.wait(interval):
            started = time.monotonic()
            with contextlib.suppress(OSError, ValueError):  # the worker meets the same error, and reports it
                self._refresh_display(is_live)
            min_interval = _REFRESH_SECONDS if is_live else min(1.5 * interval, _LAST_LINE_SECONDS)
            interval = max(min_interval, min(20 * (time.monotonic() - started), 30))

    def _refresh_display(self, is_live: bool) -> None:
        progress, optima = self._study.progress(), self._study.optima()
        summary = f"{format_progress(progress)}; {format_optima_summary(optima, progress)}"
        if not is_live:
            if not self._stopped.is_set():
                print_message(summary, err=True)
            return
        if not self._bar.task_ids:
            self._bar.add_task("", completed=progress.evaluations)
        self._bar.update(self._bar.task_ids[0], completed=progress.evaluations, total=progress.budget)
        rows = max(1, min(_MAX_OPTIMA_ROWS, self._console.height - 10))
        self._text = f"{summary}\n\n{optima.table(rows)}" if optima else summary

    def _render_frame(self) -> RenderableType:
        notice = [Text(self.notice, "bold yellow")] if self.notice else []
        return Group(self._bar, *notice, Text(self._text, no_wrap=True, overflow="ellipsis"))
