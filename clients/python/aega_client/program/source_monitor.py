"""Detecting an edit to a simulator's files while it is in use."""

import os
from pathlib import Path

from aega_client.program.command import Program
from aega_client.program.fingerprint import Fingerprint, compute_fingerprint
from aega_client.program.objective import Objective


class SourceMonitor:
    """Compares a simulator's files with their state at construction.

    Copied directories are not monitored, since logs that grow during the study often lie in them.
    """

    def __init__(self, simulator: Program | Objective) -> None:
        paths = filter(os.path.isfile, simulator.find_source_files())
        self._states = {path: (_get_status(path), _hash_file(path)) for path in paths}

    def find_changed_files(self) -> list[Path]:
        """Return the files whose content has changed."""
        return [
            path
            for path, (status, digest) in self._states.items()
            if _get_status(path) != status and _hash_file(path) != digest
        ]


def _get_status(path: Path) -> tuple[int, int] | None:
    try:
        return (status := path.stat()).st_size, status.st_mtime_ns
    except OSError:
        return None


def _hash_file(path: Path) -> Fingerprint:
    return compute_fingerprint({}, [path], path.parent, None)
