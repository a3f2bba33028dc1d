"""Resuming from a checkpoint, and keeping it up to date."""

import contextlib
import os
import tempfile
import threading
import time

from aega_core.optimizer import Optimizer
from aega_core.storage.checkpoint import PathLike

# A save follows every result at once, unless saving would take more than this fraction of the time.
_TARGET_TIME_FRACTION = 0.02
# A deferred save waits `_MAX_DELAY_SECONDS` at most, or longer if saving would exceed `_MAX_TIME_FRACTION`.
_MAX_DELAY_SECONDS, _MAX_TIME_FRACTION = 1.0, 0.2


def resolve_checkpoint_path(path: PathLike | None) -> str | None:
    """Make the path absolute, since `f` may change the working directory."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"checkpoint must be the path of a file, not {path!r}")
    return os.fspath(path) if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def resume_from_checkpoint(fresh: Optimizer, path: str | None) -> Optimizer:
    """The study in the checkpoint, with the budget of `fresh`; or `fresh`, if there is no file yet."""
    if path is None or not os.path.exists(path):
        return fresh
    saved = Optimizer.load(path, method=fresh.settings.method)
    stored, requested = saved.settings.to_dict(), fresh.settings.inherit_from(saved.settings).to_dict()
    for key in stored | requested:
        if key != "budget" and (old := stored.get(key)) != (new := requested.get(key)):
            raise ValueError(f"checkpoint {path} holds a study with {key} = {old!r}, not {new!r}")
    saved.budget = fresh.budget
    return saved


class CheckpointWriter:
    """Saves an optimizer soon after each change, also while the caller's thread is inside `f`.

    Attributes:
        error: why the latest save failed.
    """

    def __init__(self, optimizer: Optimizer, path: str | None) -> None:
        self._optimizer, self.path = optimizer, path
        self.error: Exception | None = None
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._next_save = 0.0

    def schedule_save(self) -> None:
        """Save now, or soon."""
        if self.path is None:
            return
        with self._lock:
            if (delay := self._next_save - time.monotonic()) <= 0:
                self.save_now()
            elif self._timer is None:
                self._timer = threading.Timer(delay, self._save_if_still_due)
                self._timer.daemon = True
                self._timer.start()

    def save_now(self) -> None:
        """Save now. A failure is stored in `error`, so that running calls can still be collected."""
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            if self.path is None:
                return
            start, self.error = time.monotonic(), None
            try:
                self._optimizer.save(self.path)
            except OSError as error:
                self.error = error
            seconds = time.monotonic() - start
            delay = min(
                seconds / _TARGET_TIME_FRACTION, max(_MAX_DELAY_SECONDS, seconds / _MAX_TIME_FRACTION)
            )
            self._next_save = start + delay

    def save_to_fallback_path(self) -> str | None:
        """Save to a new file in the temporary, home or current directory, and return its path."""
        for directory in (None, os.path.expanduser("~"), os.curdir):
            with contextlib.suppress(OSError):
                handle, path = tempfile.mkstemp(prefix="aega-", suffix=".npz", dir=directory)
                os.close(handle)
                try:
                    self._optimizer.save(path)
                    return path
                except OSError:
                    os.remove(path)
        return None

    def _save_if_still_due(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread():
                self.save_now()
