"""A temporary parent of working directories, which the next start removes if its owner was killed."""

import contextlib
import glob
import os
import shutil
import socket
import tempfile
from pathlib import Path

SCRATCH_PREFIX = "aega-"
_LOCK_FILE = "in-use"


class ScratchDirectory:
    """Its owner holds a file lock in it, which the system releases however the owner exits."""

    def __init__(self) -> None:
        try:
            import fcntl
        except ImportError:
            raise OSError(
                "running a program needs Linux, macOS or WSL. On this system, use find_optima or Worker "
                "with a Python function, or `aega ask` and `aega tell`"
            ) from None
        # It includes the host name, since a lock on a shared file system may be invisible to other hosts.
        prefix = f"{SCRATCH_PREFIX}{socket.gethostname()[:64]}+"
        for directory in Path(tempfile.gettempdir()).glob(f"{glob.escape(prefix)}*"):
            _remove_if_abandoned(directory)
        self.path = Path(tempfile.mkdtemp(prefix=prefix))
        self._lock = (self.path / "new").open("wb")
        with contextlib.suppress(OSError):  # on a disk without locks it is never taken for abandoned
            fcntl.flock(self._lock, fcntl.LOCK_EX)
            os.rename(self._lock.name, self.path / _LOCK_FILE)

    def remove(self) -> None:
        self._lock.close()
        shutil.rmtree(self.path, ignore_errors=True)


def _remove_if_abandoned(directory: Path) -> None:
    import fcntl

    with contextlib.suppress(OSError):
        if directory.lstat().st_uid == os.getuid():
            with (directory / _LOCK_FILE).open("r+b") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(directory, ignore_errors=True)
