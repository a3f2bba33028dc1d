"""Writing a file so that a crash or a full disk leaves the old one or the new one, whole."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def open_atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` if the block raises no exception. Pipes are written directly."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:
            yield device
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the directory {target.parent} does not exist")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".aega-") as directory:
        temporary_path = Path(directory, target.name)
        with temporary_path.open("wb") as file:
            yield file
            file.flush()
            sync_to_disk(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary_path)
        temporary_path.replace(target)
    # The rename survives a power failure only once the directory is synced, which not every system allows.
    with contextlib.suppress(OSError):
        handle = os.open(target.parent, os.O_RDONLY)
        try:
            sync_to_disk(handle)
        finally:
            os.close(handle)


def sync_to_disk(descriptor: int) -> None:
    """Put a file on the disk itself. On macOS, fsync stops at the drive's cache."""
    with contextlib.suppress(ImportError, OSError):  # on Windows, or a file system that refuses
        import fcntl

        if command := getattr(fcntl, "F_FULLFSYNC", None):
            fcntl.fcntl(descriptor, command)
            return
    os.fsync(descriptor)
