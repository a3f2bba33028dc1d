"""Detecting a disk that fills during a run. Few programs notice, and their output is then truncated."""

import contextlib
import errno
import math
import os
import shutil
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from aega_client.errors import SetupFailed

_MIN_FREE_BYTES = 16 << 10
_POLL_SECONDS = 0.1
_NO_SPACE_ERRORS = (errno.ENOSPC, errno.EDQUOT)


class DiskMonitor:
    """Polls the disk that holds `directory`, since a run may free the space again before it ends."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._full_at, self._closed = directory, -math.inf, threading.Event()
        threading.Thread(target=self._poll_disk, name="aega-disk", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def check_run(self, since: float, directory: Path, output_paths: Iterable[Path]) -> None:
        """Raise SetupFailed if a run in `directory`, started at time `since`, may have lost what it wrote."""
        import resource

        self._sample_free_space()
        with (
            contextlib.suppress(FileNotFoundError),
            self.translate_errors(),
        ):  # a quota does not show in the free space
            (probe := directory / "probe").write_bytes(b"0")
            probe.unlink()
        if self._full_at >= since:
            raise self._build_error()
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        for path in output_paths if limit != resource.RLIM_INFINITY else ():
            if os.path.isfile(path) and os.path.getsize(path) >= limit:
                raise SetupFailed(f"{path.name} was cut off at {limit:,} bytes: raise ulimit -f")

    @contextlib.contextmanager
    def translate_errors(self) -> Iterator[None]:
        """Raise SetupFailed for an error that a full disk has caused."""
        try:
            yield
        except OSError as error:
            if error.errno not in _NO_SPACE_ERRORS:
                raise
            self._full_at = time.monotonic()
            raise self._build_error() from None

    def _build_error(self) -> SetupFailed:
        return SetupFailed(
            f"the disk of {self._directory} was full, so the program's output may be cut off. "
            "Free some space, or move TMPDIR or keep. The run has cost no budget"
        )

    def _poll_disk(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            self._sample_free_space()

    def _sample_free_space(self) -> None:
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(self._directory)
            free = usage.total - usage.used if os.geteuid() == 0 else usage.free  # root has a reserve
            if usage.total and free < _MIN_FREE_BYTES:
                self._full_at = time.monotonic()
