"""Copying a user's files into a working directory, without stores and AEGA's own directories."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from aega_client.program.kept_directories import PARAMS_FILE
from aega_client.program.scratch import SCRATCH_PREFIX

_STORE_SUFFIXES = ("-wal", "-shm", "-lock", "-journal", "-copy")
_INTERNAL_PREFIXES = ("aega-undelivered", ".aega-")


def is_store_file(path: Path) -> bool:
    """Return whether `path` belongs to a store, judging by the empty lock file beside it.

    It must not be opened to find out: closing any descriptor on it drops this process's SQLite locks.
    """
    real = os.path.realpath(path)
    stores = [real, *(real.removesuffix(suffix) for suffix in _STORE_SUFFIXES if real.endswith(suffix))]
    return any(
        os.path.isfile(store) and os.path.isfile(lock := f"{store}-lock") and not os.path.getsize(lock)
        for store in stores
    )


def walk_files(source: Path, keep_directory: Path | None, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield a file, or a directory and then all that is to be copied from it."""
    resolved = source.resolve()
    if source.is_file() and not is_store_file(source):
        yield source
    elif source.is_dir() and resolved not in ancestors:  # symbolic links may form a cycle
        yield source
        for entry in sorted(source.iterdir()):
            if not _is_internal(entry.resolve(), keep_directory and keep_directory.resolve()):
                yield from walk_files(entry, keep_directory, (*ancestors, resolved))


def copy_files(source: Path, target: Path, keep_directory: Path | None) -> None:
    """Copy a file or a directory."""
    target.parent.mkdir(parents=True, exist_ok=True)
    for path in walk_files(source, keep_directory):
        destination = target / path.relative_to(source)
        if path.is_dir():
            destination.mkdir()
        else:
            shutil.copy2(path, destination)


def _is_internal(path: Path, keep_directory: Path | None) -> bool:
    is_scratch = path.name.startswith(SCRATCH_PREFIX) and path.parent == Path(tempfile.gettempdir()).resolve()
    is_kept = path == keep_directory or (path.parent == keep_directory and (path / PARAMS_FILE).exists())
    return is_scratch or is_kept or path.name.startswith(_INTERNAL_PREFIXES)
