"""Writing to a terminal, where users' text must stay text."""

import contextlib
import logging
import signal
import sys
from collections.abc import Callable, Iterator

import click


def escape_control_characters(text: str) -> str:
    """Return `text` with every control character but the line break escaped."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def print_message(text: str, *, err: bool = False) -> None:
    """Print a message. Results go to standard output, and warnings to standard error."""
    stream = sys.stderr if err else sys.stdout  # looked up now, as a progress bar swaps in its own
    encoding = getattr(stream, "encoding", None) or "utf-8"
    click.echo(escape_control_characters(text).encode(encoding, "backslashreplace").decode(encoding), stream)


def format_count(count: int, singular: str, plural: str = "") -> str:
    """Return a count with its noun: "1 optimum", "2,000 evaluations"."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a closed terminal must not stop the work
            print_message(self.format(record), err=True)


@contextlib.contextmanager
def log_to_stderr() -> Iterator[None]:
    """Show the packages' warnings."""
    handler = _StderrHandler()
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


@contextlib.contextmanager
def handle_stop_signals(callback: Callable[[int], None]) -> Iterator[None]:
    """Call `callback` with the signal's number on Ctrl-C, SIGTERM and, unless under nohup, a hang-up."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    previous_handlers = {
        number: signal.signal(number, lambda number, _: callback(number)) for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
