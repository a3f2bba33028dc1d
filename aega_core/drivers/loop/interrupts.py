"""Deferring SIGINT to the places where KeyboardInterrupt is safe."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self


class InterruptHandler:
    """Defers SIGINT outside `allow_interrupt()`, so that no ask, tell or save is interrupted.

    Attributes:
        was_interrupted: whether SIGINT was received.
    """

    def __init__(self, ignores_in_forks: bool) -> None:
        self._ignores_in_forks = ignores_in_forks
        self.was_interrupted = self._is_allowed = self._is_pending = self._is_installed = False
        self._process_id = os.getpid()  # forks inherit the handler

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle_signal)
            self._is_installed = True
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextmanager
    def allow_interrupt(self) -> Iterator[None]:
        """Raise KeyboardInterrupt for a deferred SIGINT, or for one that arrives in this block."""
        self._is_allowed = True
        try:
            self.raise_if_pending()
            yield
        finally:
            self._is_allowed = False

    def raise_if_pending(self) -> None:
        """Raise KeyboardInterrupt if a SIGINT was deferred."""
        if self._is_pending:
            self._is_pending = False
            raise KeyboardInterrupt

    def _handle_signal(self, _number: int, _frame: FrameType | None) -> None:
        if os.getpid() != self._process_id:
            # A pool's idle process must survive. A process that `f` has forked gets the default behavior.
            if not self._ignores_in_forks:
                raise KeyboardInterrupt
            return
        is_repeated, self._is_pending, self.was_interrupted = self._is_pending, True, True
        if self._is_allowed or is_repeated:
            self.raise_if_pending()
