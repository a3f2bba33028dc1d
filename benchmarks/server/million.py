"""A study of a million evaluations: how fast it answers, and how fast it reopens."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

from aega_client import Client
from aega_core.study.answers import Answers
from aega_server.store.database import Database
from aega_server.store.events import Event, Transaction
from aega_server.store.journal import Journal
from aega_server.store.view import JournalView
from benchmarks.server.process import ServerProcess
from benchmarks.server.rounds import create_study, format_times, rastrigin, time_rounds

_BATCH = 250


def run(directory: Path, evaluations: int = 1_000_000, rounds: int = 100) -> None:
    with ServerProcess(directory / "million.db") as server:
        with Client(server.address) as client:
            old, new = create_study(client, "old"), create_study(client, "new")
            for _ in track(
                range(evaluations // _BATCH), "Filling", console=Console(stderr=True), transient=True
            ):
                time_rounds(old, rastrigin, 1, _BATCH)
            turns = [[time_rounds(study, rastrigin, rounds) for study in (old, new)] for _ in range(30)]
            slow, quick = map(np.concatenate, zip(*turns, strict=True))
            print(f"ask and tell after {evaluations} evaluations: {format_times(slow)}")
            print(
                f"in a new study: {format_times(quick)}; ratio of the means {slow.mean() / quick.mean():.2f}"
            )
            started = time.perf_counter()
            points, optima = len(old.history().x), len(old.optima())
            print(f"fetching {points} evaluations and {optima} optima: {time.perf_counter() - started:.1f} s")
        server.kill()
        print(f"from kill -9 to the next result, told in batches: {_time_restart(server)}")
        server.kill()
        _split_into_single_calls(server.store, directory / "single.db")
        server.store = directory / "single.db"
        print(f"the same, stored as one call per point: {_time_restart(server)}")


def _time_restart(server: ServerProcess) -> str:
    started = time.perf_counter()
    server.start()
    with Client(server.address) as client:
        time_rounds(client.study("old"), rastrigin, 1)
        return f"{time.perf_counter() - started:.1f} s, {server.store.stat().st_size / 1e6:.0f} MB on disk"


def _split_into_single_calls(source: Path, target: Path) -> None:
    """Write the rows that single workers would have left, without the hour that they would take."""
    with (
        contextlib.closing(Database(source, read_only=True, create=False)) as old,
        contextlib.closing(Database(target, read_only=False, create=True)) as new,
        old.begin_read() as connection,
    ):
        view = JournalView.open_latest(connection, Journal.list_journals(old)[0].key)
        snapshot = view and view.read_snapshot()
        assert view is not None and snapshot is not None
        journal, count = Journal.create_study(new, "old", view.settings), 0
        for number, event in view.read_events(0):
            count = journal.append_change(Transaction(list(_split_event(event))), after=count)
            if number == snapshot.events:
                journal.save_snapshot(snapshot._replace(events=count))


def _split_event(event: Event) -> Iterator[Event]:
    for row in range(len(event.ids)):
        one = slice(row, row + 1)
        if event.answers is not None:
            answers = Answers(event.answers.values[one], event.answers.constraints[one], None)
            yield Event("tell", event.ids[one], answers=answers)
        elif event.x is not None and event.kinds is not None:
            yield Event("ask", event.ids[one], {**event.details, "count": 1}, event.x[one], event.kinds[one])
